import os

import pytest

from tests.support import tables

# No test may look for a cloud's metadata service, or use credentials that the machine has.
os.environ |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ |= {"AWS_ENDPOINT": "http://127.0.0.1:9", "AWS_REGION": "us-east-1", "AWS_ALLOW_HTTP": "true"}


@pytest.fixture
def rows():
    return tables.mixed()

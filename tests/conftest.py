import os

import pytest

from tests.support import tables

# No test may look for a cloud's metadata service, or use credentials that the machine has.
os.environ |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ |= {"AWS_ENDPOINT": "http://127.0.0.1:9", "AWS_REGION": "us-east-1", "AWS_ALLOW_HTTP": "true"}
os.environ["LINKFIT_KERNELS"] = "wait"  # Otherwise what a test runs would depend on the cache.


@pytest.fixture(params=["written out", "compiled"])
def either_cpu_path(request, monkeypatch):
    """Small tables would otherwise never reach the kernels."""
    if request.param == "compiled":
        monkeypatch.setattr("linkfit.engine.cpu.backend.MOST_WRITTEN", 0)


@pytest.fixture
def rows():
    return tables.mixed()

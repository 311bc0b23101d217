from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest
from moto.server import ThreadedMotoServer

import linkfit as lf
from linkfit.service.imports import allowed_files
from linkfit_scorer.errors import AccessError, NotFoundError, StateError, UnavailableError
from tests.support.tables import fit, mixed


@pytest.fixture(scope="module")
def models():
    return [fit(mixed(50, seed), model_id=f"m{seed}").to_bytes() for seed in range(6)]


@pytest.fixture(scope="module")
def s3_endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://127.0.0.1:%d" % server.get_host_and_port()[1]  # noqa: UP031
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_ENDPOINT", s3_endpoint)
    client = boto3.client(
        "s3", endpoint_url=s3_endpoint, aws_access_key_id="test", aws_secret_access_key="test", region_name="us-east-1"
    )
    name = f"bucket-{abs(hash(tmp_path))}"
    client.create_bucket(Bucket=name)
    return client, name


@pytest.fixture(params=["folder", "s3"])
def registry(request, tmp_path):
    if request.param == "folder":
        return lf.Registry(tmp_path / "registry")
    _, name = request.getfixturevalue("bucket")
    return lf.Registry(f"s3://{name}/models")


def test_publishers_at_once_get_versions_of_their_own(registry, models):
    with ThreadPoolExecutor(6) as pool:
        versions = list(pool.map(lambda data: lf.Registry(registry.location).publish("m", data), models))
    assert sorted(versions) == registry.versions("m") == [1, 2, 3, 4, 5, 6]
    assert [registry.read("m", version) for version in versions] == models


def test_aliases_move_and_roll_back(registry, models):
    for data in models[:3]:
        registry.publish("m", data)
    for version in (1, 3):
        registry.set_alias("m", "production", version)
    assert registry.entry("m").aliases == {"latest": 3, "production": 3}
    assert (registry.rollback("m", "production"), registry.rollback("m", "latest")) == (1, 2)
    assert registry.load("m", "production").model_id == "m0" and registry.resolve("m") == 2
    with pytest.raises(StateError, match="no version before"):
        registry.rollback("m", "production")
    assert registry.publish("m", models[3]) == registry.resolve("m") == 4


def test_a_deleted_number_is_never_used_again(registry, models):
    for data in models[:2]:
        registry.publish("m", data)
    registry.set_alias("m", "production", 2)
    with pytest.raises(StateError, match="points at version 2"):
        registry.delete("m", 2)
    registry.delete("m", "production")
    registry.delete("m", 2)
    assert registry.publish("m", models[2]) == 3
    with pytest.raises(NotFoundError, match="no version 2"):
        registry.load("m", 2)


@pytest.fixture
def three_versions(models, tmp_path):
    registry = lf.Registry(tmp_path / "registry")
    for data in models[:3]:
        registry.publish("m", data)
    return registry


def test_latest_leaves_a_version_that_is_deleted(three_versions):
    assert three_versions.rollback("m", "latest") == 2
    three_versions.delete("m", 2)
    assert three_versions.resolve("m") == 3


def test_a_rollback_passes_over_deleted_versions_and_repeated_moves(three_versions):
    for version in (1, 2, 3, 3):
        three_versions.set_alias("m", "production", version)
    three_versions.delete("m", 2)
    assert three_versions.rollback("m", "production") == 1


def test_a_long_history_forgets_its_oldest_moves(three_versions, monkeypatch):
    monkeypatch.setattr("linkfit_scorer.registry._HISTORY", 2)
    for version in (1, 2, 3, 1):
        three_versions.set_alias("m", "production", version)
    assert three_versions.history("m", "production") == [2, 3, 1]


def test_an_alias_cannot_be_a_number(three_versions):
    with pytest.raises(lf.ParameterError, match="Use a word"):
        three_versions.set_alias("m", "2", 1)


def test_a_lost_folder_is_not_an_empty_registry(three_versions, tmp_path):
    (tmp_path / "registry").rename(tmp_path / "elsewhere")
    with pytest.raises(UnavailableError, match="folder is gone"):
        three_versions.names()


@pytest.mark.parametrize("name", ["../out", "a/b", "/etc", "..", "", "a\\b", "a\0", ".hidden", "x" * 200])
def test_a_name_cannot_leave_the_registry(name, models, tmp_path):
    registry = lf.Registry(tmp_path / "registry")
    for attempt in (
        lambda: registry.publish(name, models[0]),
        lambda: registry.load(name),
        lambda: registry.delete(name, 1),
    ):
        with pytest.raises(lf.ParameterError):
            attempt()
    assert [path.name for path in tmp_path.rglob("*")] == ["registry"]


def test_only_whole_models_are_published(registry, models):
    with pytest.raises(lf.ModelFileError):
        registry.publish("m", models[0][:-1])
    assert registry.names() == []


def test_imports_from_a_bucket_stay_within_the_allowed_prefix(bucket):
    client, name = bucket
    for key in ("open/one.csv", "open/set/a.csv", "open/set/b.csv", "opener/secret.csv"):
        client.put_object(Bucket=name, Key=key, Body=b"x,y\n1,2\n")
    allowed = [f"s3://{name}/open"]
    assert [len(lf.read(allowed_files(f"s3://{name}/open/{key}", allowed, 99))) for key in ("one.csv", "set")] == [1, 2]
    for key in ("opener/secret.csv", "open/../opener/secret.csv"):
        with pytest.raises(AccessError):
            allowed_files(f"s3://{name}/{key}", allowed, 99)


def test_the_tenth_version_comes_after_the_ninth(registry, models):
    for _ in range(11):
        registry.publish("m", models[0])
    assert registry.versions("m") == list(range(1, 12)) and registry.resolve("m") == 11


def test_latest_does_not_return_to_a_version_that_was_rolled_back(registry, models):
    for data in models[:3]:
        registry.publish("m", data)
    assert registry.rollback("m", "latest") == 2
    registry.publish("m", models[3])
    assert registry.history("m", "latest") == [1, 2, 4]

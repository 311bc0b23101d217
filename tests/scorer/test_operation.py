"""The scorer over time: new models, failures, several workers, and who may call it."""

import os
import signal
import ssl
import threading
import urllib.error
import urllib.request

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import linkfit as lf
from linkfit_scorer.errors import AuthenticationError, LimitError, NotFoundError, UnavailableError
from linkfit_scorer.service.cache import ModelCache
from tests.support.processes import Load, Service, eventually, run, self_signed
from tests.support.tables import fit, mixed

ROW = {"a": 1.0}


@pytest.fixture
def registry(tmp_path):
    """Version k of "m" predicts k."""
    registry = lf.Registry(tmp_path / "registry")
    model = fit(mixed(30), x=["a"])
    for version in (1, 2, 3):
        registry.publish("m", model.with_coefficients({"Intercept": 0, "a": version}).to_bytes())
    registry.set_alias("m", "production", 1)
    return registry


def scorer(registry, *arguments):
    return Service("linkfit-scorer", "--registry", registry.location, "--poll-seconds=0.02", *arguments)


def is_ready(address):
    with grpc.insecure_channel(address) as channel:
        return health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status == 1


def test_fifty_alias_moves_and_a_sigterm_fail_no_request(registry):
    with (
        scorer(registry, "--max-connection-age=1") as first,
        scorer(registry) as second,
        lf.ScorerClient([first.address, second.address]) as client,
    ):
        with Load(lambda: client.score("m", ROW, version="production")) as load:
            for move in range(50):
                version = registry.set_alias("m", "production", 1 + (move + 1) % 3)
                eventually(
                    lambda version=version: load.errors or (load.results and load.results[-1].version == version)
                )
                if move == 25:
                    assert second.stop() == 0
        assert not load.errors and len(load.results) > 50
        assert all(scores.predict[0] == pytest.approx(scores.version) for scores in load.results)


def test_the_last_good_model_outlives_corruption_and_a_lost_registry(registry, tmp_path):
    with scorer(registry, "--metrics-port=0") as service, lf.ScorerClient(service.address) as client:
        eventually(lambda: service.events("ready"))
        (tmp_path / "registry/m/versions/4.linkfit").write_bytes(b"rubbish")
        eventually(lambda: service.metrics().get('linkfit_registry_failures_total{reason="corrupt"}'))
        assert client.score("m", ROW).version == ModelCache(registry, 9, 10**9).get("m").version == 3
        (tmp_path / "registry").rename(tmp_path / "away")
        eventually(lambda: service.metrics().get('linkfit_registry_failures_total{reason="unreachable"}'))
        assert client.score("m", ROW, version="production").version == 1 and is_ready(service.address)
        (tmp_path / "away").rename(tmp_path / "registry")
        registry.publish("m", registry.read("m", 1))
        eventually(lambda: client.score("m", ROW).version == 5)
        assert {event["reason"] for event in service.events("cannot follow the registry")} == {"corrupt", "unreachable"}


def test_the_cache_is_bounded_and_forgets_deleted_versions(registry, monkeypatch):
    reads = []
    read = registry.read

    def recorded_read(name, version):
        reads.append(version)
        return read(name, version)

    monkeypatch.setattr(registry, "read", recorded_read)
    for limits, expected in (((2, 10**9), [1, 2, 3, 2]), ((9, 1), [1, 2, 1, 3, 1, 2])):
        cache = ModelCache(registry, *limits)
        reads.clear()
        for version in "121312":
            cache.get("m", version)
        assert reads == expected
    registry.delete("m", 2)
    cache.refresh()
    with pytest.raises(NotFoundError):
        cache.get("m", "2")


def test_ready_only_once_the_named_models_load_and_not_while_draining(registry):
    with (
        scorer(registry, "--model=m:staging", "--drain-delay=1") as service,
        lf.ScorerClient(service.address) as client,
    ):
        eventually(lambda: service.events("cannot follow the registry"))
        assert not is_ready(service.address)
        registry.set_alias("m", "staging", 2)
        eventually(lambda: is_ready(service.address))
        finish = threading.Event()

        def batches():
            yield ROW
            finish.wait(20)
            yield ROW

        stream = client.score_stream("m", batches())
        next(stream)
        service.process.terminate()
        eventually(lambda: not is_ready(service.address))
        with pytest.raises(UnavailableError):
            eventually(lambda: not lf.ScorerClient(service.address, timeout=0.2).score("m", ROW))
        finish.set()
        assert next(stream).version == 3


def test_too_many_requests_in_flight_are_refused(registry):
    with scorer(registry, "--max-in-flight=1") as service, lf.ScorerClient(service.address) as client:
        finish = threading.Event()
        stream = client.score_stream("m", (ROW for first in (True, False) if first or finish.wait(20)))
        next(stream)
        with pytest.raises(LimitError, match="in flight"):
            client.score("m", ROW)
        finish.set()
        assert len(list(stream)) == 1 and client.score("m", ROW).version == 3


def test_workers_share_a_port_are_replaced_and_sum_their_metrics(registry):
    with scorer(registry, "--workers=2", "--metrics-port=0", "--http-port=0") as service:
        eventually(lambda: len(service.events("ready")) == 2)
        for _ in range(12):
            with lf.ScorerClient(service.address) as client:
                client.score("m", ROW)
        assert service.metrics()['linkfit_rows_total{model="m"}'] == 12
        os.kill(service.ports["workers"][0], signal.SIGKILL)
        eventually(lambda: len(service.events("ready")) == 3)
        assert lf.ScorerClient(service.address).score("m", ROW).version == 3
        clash = run("linkfit-scorer", "--registry", registry.location, "--workers=2", "--port", service.ports["port"])
        assert clash.returncode == 2 and "in use" in clash.stderr
        assert service.stop() == 0


def test_mutual_tls_and_tokens_guard_both_ports(registry, tmp_path):
    cert, key = self_signed(tmp_path)
    client_cert, client_key = self_signed(tmp_path, "client")
    tokens = tmp_path / "tokens"
    tokens.write_text("first\nsecond\n")
    security = ["--tls-cert", cert, "--tls-key", key, "--tls-client-ca", client_cert, "--token-file", tokens]
    with scorer(registry, "--http-port=0", *security) as service:

        def over_grpc(token, **options):
            files = {"ca": cert, "cert": client_cert, "key": client_key} | options
            return lf.ScorerClient(service.address, timeout=1, token=token, **files).score("m", ROW)

        def over_http(token, has_certificate=True):
            context = ssl.create_default_context(cafile=cert)
            if has_certificate:
                context.load_cert_chain(client_cert, client_key)
            request = urllib.request.Request(
                f"https://127.0.0.1:{service.ports['http_port']}/v2/models/m",
                headers={"Authorization": f"Bearer {token}"},
            )
            try:
                return urllib.request.urlopen(request, context=context).status
            except urllib.error.HTTPError as error:
                return error.code

        assert over_grpc("second").version == 3 and (over_http("first"), over_http("wrong")) == (200, 401)
        for token in (None, "firs", "first second"):
            with pytest.raises(AuthenticationError):
                over_grpc(token)
        with pytest.raises(UnavailableError):
            over_grpc("first", cert=None, key=None)
        with pytest.raises(OSError):
            over_http("first", has_certificate=False)
        tokens.write_text("third\n")
        eventually(lambda: over_http("third") == 200)
        assert over_http("first") == 401


def test_listening_beyond_loopback_needs_authentication(registry):
    refused = run("linkfit-scorer", "--registry", registry.location, "--host", "0.0.0.0")
    assert refused.returncode == 2 and "--allow-unauthenticated" in refused.stderr

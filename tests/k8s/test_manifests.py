import re
import tomllib
from contextlib import ExitStack
from functools import cache

import grpc
import kubernetes_validate
import pytest
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc

import linkfit as lf
from tests.support.processes import ROOT, Load, Service, eventually, free_port, run, self_signed
from tests.support.tables import X, mixed

OVERLAYS = sorted(path.name for path in (ROOT / "k8s/overlays").iterdir())
VERSION = kubernetes_validate.latest_version()


@cache
def rendered(overlay):
    done = run("kubectl", "kustomize", ROOT / "k8s/overlays" / overlay)
    assert done.returncode == 0, done.stderr
    return list(yaml.safe_load_all(done.stdout))


def named(overlay, kind, name):
    return next(one for one in rendered(overlay) if one["kind"] == kind and one["metadata"]["name"].startswith(name))


def pods(overlay):
    for resource in rendered(overlay):
        if resource["kind"] in ("Deployment", "StatefulSet"):
            yield resource["spec"]["template"]["spec"]
        elif resource["kind"] == "DaskCluster":
            yield from (resource["spec"][part]["spec"] for part in ("scheduler", "worker"))


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_overlays_are_strictly_valid_and_restricted(overlay):
    built_in = [one for one in rendered(overlay) if not re.search("dask.org|coreos.com", one["apiVersion"])]
    as_pods = [{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, "spec": pod} for pod in pods(overlay)]
    for resource in built_in + as_pods:
        kubernetes_validate.validate(resource, VERSION, strict=True)
    for pod in pods(overlay):
        (container,) = pod["containers"]
        assert (
            pod["securityContext"]["runAsNonRoot"]
            and pod["securityContext"]["seccompProfile"]["type"] == "RuntimeDefault"
        )
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert container["resources"]["requests"] and container["image"].endswith(lf.__version__)
        assert all(
            volume.keys() <= {"name", "secret", "emptyDir", "persistentVolumeClaim"} for volume in pod["volumes"]
        )
        assert {mount["name"] for mount in container["volumeMounts"]} <= {
            "data",
            *(volume["name"] for volume in pod["volumes"]),
        }
        assert ("nvidia.com/gpu" in container["resources"]["limits"]) <= ("cuda" in container["image"])
    assert named(overlay, "ConfigMap", "linkfit")["data"]["LINKFIT_REGISTRY"]


def test_the_validator_notices_an_unknown_field():
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(named("trial", "Service", "scorer") | {"specs": {}}, VERSION, strict=True)


def test_the_drain_fits_the_grace_period():
    for pod in pods("trial"):
        drain = [float(one.split("=")[1]) for one in pod["containers"][0]["args"] if one.startswith("--drain")]
        assert 0 < sum(drain) < pod["terminationGracePeriodSeconds"]


def test_dockerfiles_pass_hadolint_and_the_scorer_has_only_its_own_dependencies():
    done = run("hadolint", *(ROOT / "k8s/images").glob("*.Dockerfile"))
    assert done.returncode == 0, done.stdout
    own = (ROOT / "k8s/images/scorer-requirements.txt").read_text().split()
    assert own == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"][: len(own)]
    assert not re.search("pandas|scipy|numba", " ".join(own))


def test_every_flag_and_variable_in_the_manifests_and_compose_file_exists():
    helps = {
        name: run(*command, "--help").stdout
        for name, command in {"scorer": ["linkfit-scorer"], "trainer": ["linkfit", "trainer"]}.items()
    }
    for name, service in yaml.safe_load((ROOT / "k8s/compose.yaml").read_text())["services"].items():
        variables = ["--" + one.removeprefix("LINKFIT_").lower().replace("_", "-") for one in service["environment"]]
        arguments = [
            one
            for overlay in OVERLAYS
            for pod in pods(overlay)
            if pod["containers"][0]["name"] == name
            for one in pod["containers"][0]["args"]
        ]
        assert all(
            re.search(one.split("=")[0] + r"\s", helps[name]) for one in [*service["command"], *variables, *arguments]
        )


def start(kind, name, root):
    """The manifest's own command, arguments and environment. Only its paths, ports and host are moved."""
    (container,) = named("trial", kind, name)["spec"]["template"]["spec"]["containers"]
    ports = {str(one["containerPort"]): str(free_port()) for one in container["ports"]}
    mounts = "|".join(mount["mountPath"] for mount in container["volumeMounts"])

    def moved(text):
        text = re.sub(f"(^|=)({mounts})", lambda match: f"{match[1]}{root}{match[2]}", text)
        return re.sub(r"(?<=port=)\d+", lambda match: ports[match[0]], text).replace("0.0.0.0", "127.0.0.1")

    (source,) = container["envFrom"]
    environment = {
        key: moved(value) for key, value in named("trial", "ConfigMap", source["configMapRef"]["name"])["data"].items()
    }
    service = Service(*container["command"], *map(moved, container["args"]), env=environment)

    def probe(kind):
        target = container[kind]["grpc"]
        with grpc.insecure_channel(f"127.0.0.1:{ports[str(target['port'])]}") as channel:
            return (
                health_pb2_grpc.HealthStub(channel)
                .Check(health_pb2.HealthCheckRequest(service=target.get("service", "")))
                .status
                == 1
            )

    service.probe, service.restart = probe, lambda: Service(*service.process.args, env=environment)
    return service


def test_the_manifests_own_commands_train_score_and_roll(tmp_path):
    for folder in ("secrets/tls", "secrets/tokens", "registry"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "secrets/tokens/tokens").write_text("sesame")
    security, rows = {"ca": self_signed(tmp_path / "secrets/tls")[0], "token": "sesame"}, mixed()
    with ExitStack() as stack:
        trainer, *replicas = (
            stack.enter_context(start(*one, tmp_path))
            for one in [("StatefulSet", "trainer"), *[("Deployment", "scorer")] * 2]
        )
        for service in (trainer, *replicas):
            assert (
                service.probe("startupProbe")
                and service.probe("livenessProbe")
                and eventually(lambda service=service: service.probe("readinessProbe"))
            )
        expected = (
            lf.Client(trainer.address, **security)
            .train(lf.GLM(), X, "real", rows, name="m")
            .predict(rows[:3])["predict"]
            .tolist()
        )
        for replica in replicas:
            assert lf.ScorerClient(replica.address, **security).score("m", rows[:3]).predict.tolist() == expected
        client, old = lf.ScorerClient([replica.address for replica in replicas], **security), replicas[0]
        with Load(lambda: client.score("m", rows[:3]).predict.tolist()) as load:
            load.more()
            old.process.terminate()
            eventually(lambda: not old.probe("readinessProbe"))
            assert old.probe("livenessProbe") and old.process.wait(30) == 0
            new = stack.enter_context(old.restart())
            eventually(lambda: new.metrics().get('linkfit_rows_total{model="m"}'))
        assert not load.errors and all(result == expected for result in load.results)
        exposed = "".join([*trainer.metrics(), *new.metrics()])
        for service in (trainer, replicas[1], new):
            service.process.terminate()
    alerts = str(named("monitoring", "PrometheusRule", "linkfit"))
    assert {name for name in re.findall(r"linkfit_\w+", alerts) if name not in exposed} <= {
        "linkfit_registry_failures_total",
        "linkfit_unseen_levels_total",
        "linkfit_unmatched_numbers_total",
        "linkfit_invalid_values_total",
    }

"""The project as a whole: its layers, its generated files, its wheel and its examples."""

import ast
import graphlib
import json
import re
import shutil
import subprocess
import zipfile

import numpy as np
import pytest

from linkfit.families.catalog import FAMILIES
from tests.support.processes import ROOT, Service, program, run
from tests.support.tables import X, fit, mixed, one_of_each, with_gaps

# Each may import only those before it.
TRAINER = (
    "linalg engine families penalties solvers data columns derived terms design metrics inference parameters formula "
    "results fitting postestimation rating algorithms report estimators service cli"
)
LAYERS = ["linkfit_proto", "linkfit_scorer", "linkfit_exporters", *(f"linkfit.{name}" for name in TRAINER.split())]


def imports():
    paths = [path for top in ("scorer", "exporters", "trainer") for path in (ROOT / top).rglob("*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts[1:]): path for path in paths}
    for module, path in modules.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                found |= {
                    f"{node.module}.{one.name}" if f"{node.module}.{one.name}" in modules else node.module
                    for one in node.names
                }
            elif isinstance(node, ast.Import):
                found |= {one.name for one in node.names}
        yield module, found


def source_trees():
    for top in ("scorer", "exporters", "trainer"):
        for path in (ROOT / top).rglob("*.py"):
            yield path.relative_to(ROOT).as_posix(), ast.parse(path.read_text())


def layer(module):
    return next(
        (k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")),
        2.5 if module.split(".")[0] == "linkfit" else -1,
    )


def test_imports_point_one_way_and_form_no_cycle():
    graph = dict(imports())
    upward = [
        (module, name)
        for module, names in graph.items()
        for name in names
        if layer(module) != 2.5 and layer(name) > layer(module)
    ]
    assert not upward and len(graph) > 100
    graphlib.TopologicalSorter(graph).prepare()


def test_the_scorer_and_the_help_load_nothing_heavy():
    for module, barred in (
        (
            "linkfit_scorer.service.workers, linkfit_scorer.service.http, linkfit_scorer.client",
            "linkfit|pandas|scipy|numba|pyarrow",
        ),
        ("linkfit.cli", "numpy|pydantic|grpc"),
    ):
        loaded = run("python", "-c", f"import sys, {module}; print(*sys.modules)", check=True).stdout.split()
        assert not [name for name in loaded if re.fullmatch(barred, name)]


def test_generated_files_are_current_and_the_protos_pass_buf(tmp_path):
    run("python", ROOT / "proto/generate.py", tmp_path, check=True)
    fresh = {path.name: path.read_text() for path in tmp_path.rglob("*_pb2*")}
    assert fresh == {path.name: path.read_text() for path in (ROOT / "proto/linkfit_proto").glob("*_pb2*")}
    assert run("buf", "lint", cwd=ROOT / "proto").returncode == 0
    assert run("python", ROOT / "docs/generate.py", "--check").returncode == 0, "run `make generate`"


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    run("python", "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT, check=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    assert {
        "linkfit/engine/cuda/kernels.cu",
        "linkfit/report/templates/report.html",
        "linkfit_proto/trainer_pb2.py",
    } <= names
    assert {f"{name}/py.typed" for name in ("linkfit", *LAYERS[:3])} <= names


@pytest.mark.parametrize(
    ("name", "expected"),
    [("demo", "They agree."), ("glm", "District.4"), ("gam", "Smooths"), ("anova", "wool:tension"), ("hglm", "654.94")],
)
def test_examples_run(name, expected):
    done = run("python", ROOT / f"examples/{name}.py")
    assert done.returncode == 0 and expected in done.stdout, done.stderr


def test_node_scores_onnx_and_trains_from_the_protos(tmp_path):
    folder, rows = (
        shutil.copytree(ROOT / "examples/node", tmp_path / "node", ignore=shutil.ignore_patterns("node_modules")),
        mixed(),
    )
    run("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier", cwd=folder, check=True)

    def node(*arguments):
        return json.loads(subprocess.check_output([program("node"), *map(str, arguments)], cwd=folder, timeout=120))

    held = with_gaps(rows[:20])
    (tmp_path / "rows.json").write_text(json.dumps(held.astype(object).where(held.notna(), None).to_dict("records")))
    for model in one_of_each(rows).values():
        outputs, expected = (
            node("score-onnx.mjs", model.export(tmp_path / "model.onnx"), tmp_path / "rows.json"),
            model.predict(held),
        )
        np.testing.assert_allclose(
            outputs["probabilities"][1::2] if model.classes else outputs["predict"], expected.iloc[:, -1], rtol=1e-10
        )
    rows[[*X, "real"]].to_csv(tmp_path / "rows.csv", index=False)
    with Service("linkfit", "serve", "--data-dir", tmp_path / "data") as service:
        reply = node(
            "train.mjs",
            service.address,
            ROOT / "proto",
            tmp_path / "rows.csv",
            "real",
            json.dumps(rows[X].iloc[0].to_dict()),
        )
    assert reply["predictions"] == pytest.approx(fit(rows).predict(rows[:1])["predict"].tolist())


def test_only_the_families_spell_a_familys_name():
    """The reader of format 1 must know the names that it stored, and two kinds of response are named alike."""
    allowed = (
        "trainer/linkfit/families/",
        "scorer/linkfit_scorer/model/format1.py",
        "scorer/linkfit_scorer/model/messages.py",
    )
    spelled = [
        (path, node.value)
        for path, tree in source_trees()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value in FAMILIES and not path.startswith(allowed)
    ]
    assert not spelled


def test_no_inner_function_takes_seven_arguments():
    """Commands and the methods that users call keep the arguments that they were released with."""
    public = (
        "trainer/linkfit/cli/",
        "trainer/linkfit/h2o/",
        "trainer/linkfit/sklearn.py",
        "trainer/linkfit/service/client.py",
    )
    crowded = [
        (path, node.name)
        for path, tree in source_trees()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and not path.startswith(public)
        if len({argument.arg for argument in node.args.args + node.args.kwonlyargs} - {"self", "cls"}) >= 7
    ]
    client, model = "scorer/linkfit_scorer/client.py", "scorer/linkfit_scorer/model/model.py"
    assert set(crowded) <= {(client, "score"), (client, "score_stream"), (model, "score")}  # Users call these.


def test_the_architecture_page_names_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    paths = [
        path.as_posix() for top in ("scorer", "exporters", "trainer", "tests") for path in (ROOT / top).rglob("*.py")
    ]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert len(named) > 30
    assert not [name for name in named if not any(path.endswith(f"/{name}") for path in paths)]

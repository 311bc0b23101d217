"""An export that holds one wrong constant is not written."""

from dataclasses import replace
from itertools import product

import numpy as np
import onnxruntime
import pytest

import linkfit_exporters
from linkfit_exporters import onnx, python, sql
from linkfit_scorer.errors import InternalError, UnsupportedError
from linkfit_scorer.model.columns import Categorical, Numeric
from linkfit_scorer.model.links import Link
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Binary, Multinomial, Ordinal, Regression
from linkfit_scorer.model.terms import Piecewise, Product, Radial

TARGETS = ["onnx", "float32", "py", "sql"]
TOWNS = 600
BINARY = Binary(Link("logit"), ("no", "yes"), 0.3)
ORDINAL = Ordinal(Link("logit"), ("low", "middle", "high"), (-0.5, 0.7))


def make_model(response=BINARY, intercept=0.2):
    random = np.random.default_rng(5)
    columns = (
        Numeric("income", 700.0, markers=("-999",)),
        Numeric("age", 40.0),
        Numeric("height", 1.7),
        Categorical("town", tuple(f"t{k}" for k in range(TOWNS)), fill=3),
        Categorical("plan", ("a", "b", "c"), skip_missing=True),
    )
    breaks = np.array([20.0, 45.0, 70.0])
    terms = (
        Product((), ("income",), (690.0,), np.array([0.01])),
        Product(("town",), (), (), random.normal(0, 0.3, (TOWNS, 1))),
        Product(("town", "plan"), (), (), random.normal(0, 0.1, (TOWNS, 3, 1))),
        Piecewise("age", breaks, np.append(20, breaks), np.full(4, 25.0), random.normal(0, 0.2, (4, 3, 1))),
        Radial(
            ("height",), np.array([1.7]), np.array([0.2]), np.array([[-1.0], [0.0], [1.0]]),
            np.array([[0.02], [-0.04], [0.02]]), np.array([[1]]), np.array([[0.1]]),
        ),
    )  # fmt: skip
    return Model(columns, np.array([intercept]), terms, response, "exposure")


def with_part(model, field, position, **changes):
    parts = list(getattr(model, field))
    parts[position] = replace(parts[position], **changes)
    return replace(model, **{field: tuple(parts)})


def with_entry(model, position, field, index, change):
    array = getattr(model.terms[position], field).copy()
    array[index] += change
    return with_part(model, "terms", position, **{field: array})


FAULTS = {
    "intercept": lambda model: replace(model, intercept=model.intercept + 0.01),
    "numeric fill": lambda model: with_part(model, "columns", 0, fill=705.0),
    "level fill": lambda model: with_part(model, "columns", 3, fill=4),
    "skipping": lambda model: with_part(model, "columns", 4, skip_missing=False),
    "marker": lambda model: with_part(model, "columns", 0, markers=("-998",)),
    "coefficient": lambda model: with_entry(model, 0, "table", 0, 0.0005),
    "center": lambda model: with_part(model, "terms", 0, centers=(691.0,)),
    "one level": lambda model: with_entry(model, 1, "table", 417, 0.02),
    "one cell": lambda model: with_entry(model, 2, "table", (233, 1), 0.02),
    "knot": lambda model: with_entry(model, 3, "breaks", 1, 0.5),
    "outer piece": lambda model: with_entry(model, 3, "coefficients", (3, 1), 0.1),
    "radial knot": lambda model: with_entry(model, 4, "knots", 2, 0.05),
    "threshold": lambda model: replace(model, response=replace(BINARY, threshold=0.302)),
    "label": lambda model: replace(model, response=replace(BINARY, classes=("no", "oui"))),
}


def export(model, target):
    return linkfit_exporters.render(model, "onnx" if target == "float32" else target, float32=target == "float32")


def assert_caught(model, faulty, target, monkeypatch):
    """The exporter writes the faulty model, while its check knows the right one."""
    module, name = {"py": (python, "_write"), "sql": (sql, "_write")}.get(target, (onnx, "_build"))
    write = getattr(module, name)
    monkeypatch.setattr(module, name, lambda _, *options: write(faulty, *options))
    with pytest.raises(UnsupportedError if target == "float32" else InternalError, match=r"disagrees|0\.1%"):
        export(model, target)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("response", [BINARY, ORDINAL, Regression(Link("inverse")), Regression(Link("power", 0.5))])
def test_a_right_export_passes_even_where_probes_cross_a_pole(response, target):
    assert export(make_model(response), target)


# The labels of a float32 export are indices, so it has no text that could be wrong.
@pytest.mark.parametrize(
    ("fault", "target"), [case for case in product(FAULTS, TARGETS) if case != ("label", "float32")]
)
def test_one_wrong_constant_is_caught(fault, target, monkeypatch):
    assert_caught(make_model(), FAULTS[fault](make_model()), target, monkeypatch)


@pytest.mark.parametrize("target", TARGETS)
def test_a_wrong_threshold_between_ordered_classes_is_caught(target, monkeypatch):
    faulty = make_model(replace(ORDINAL, thresholds=(-0.5, 0.71)))
    assert_caught(make_model(ORDINAL), faulty, target, monkeypatch)


@pytest.mark.parametrize("target", TARGETS)
def test_an_offset_that_counts_twice_is_caught(target, monkeypatch):
    model = make_model(Regression(Link("log")))
    doubled = (Product((), ("exposure",), (0.0,), np.array([2.0])),)
    columns = (*model.columns, model.inputs()[-1])
    faulty = replace(model, columns=columns, terms=model.terms + doubled, offset_column=None)
    assert_caught(model, faulty, target, monkeypatch)


@pytest.mark.parametrize("target", TARGETS)
def test_a_wrong_level_is_caught_where_the_link_would_clip_it(target, monkeypatch):
    model = make_model(Binary(Link("log"), ("no", "yes")), intercept=8.0)
    assert_caught(model, FAULTS["one level"](model), target, monkeypatch)


@pytest.mark.parametrize("target", ["onnx", "py", "sql"])
def test_the_label_of_a_rare_class_is_checked(target, monkeypatch):
    slopes = Product((), ("x",), (0.0,), np.array([0.0, 0.1, 1.0]))
    model = Model((Numeric("x", 0.0),), np.array([0.0, 0.0, -9.0]), (slopes,), Multinomial(("a", "b", "rare")))
    assert_caught(model, replace(model, response=Multinomial(("a", "b", "raer"))), target, monkeypatch)


@pytest.mark.parametrize("target", TARGETS)
def test_a_wrong_threshold_is_caught_in_a_model_of_factors_alone(target, monkeypatch):
    columns = tuple(Categorical(name, tuple("abcdefghij"), 0) for name in "xyz")
    terms = tuple(Product((name,), (), (), np.arange(10.0)[:, None] / 10**k) for k, name in enumerate("xyz"))
    model = Model(columns, np.array([-4.555]), terms, replace(BINARY, threshold=0.5))
    assert_caught(model, replace(model, response=replace(BINARY, threshold=0.502)), target, monkeypatch)


@pytest.mark.parametrize("fill", [700.0, -700.0])
def test_float32_keeps_a_constant_that_equals_a_guard_and_still_guards(fill):
    slope = Product((), ("x",), (0.0,), np.array([0.001]))
    model = Model((Numeric("x", fill),), np.zeros(1), (slope,), Regression(Link("log")))
    session = onnxruntime.InferenceSession(export(model, "float32"))
    filled, huge = session.run(None, {"x": np.array([[np.nan], [5e5]], np.float32)})[0].ravel()
    assert filled == pytest.approx(np.exp(fill / 1000), rel=1e-6) and 1e30 < huge < np.inf


def test_float32_is_refused_for_a_column_that_it_cannot_resolve():
    slope = Product((), ("seconds",), (1.7e9,), np.array([0.5]))
    with pytest.raises(UnsupportedError, match="centre the column"):
        export(Model((Numeric("seconds", 1.7e9),), np.ones(1), (slope,), Regression(Link("log"))), "float32")

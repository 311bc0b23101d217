"""The kernels that are written from the families' formulas, against NumPy's run of those formulas."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy import special

from linkfit.engine import passes
from linkfit.engine.cpu.backend import CPU
from linkfit.engine.cuda import formulas
from linkfit.engine.cuda.backend import CUDA
from linkfit.engine.cuda.formula_source import OPTIONS, shared_source
from linkfit.engine.cuda.placement import DeviceShards
from linkfit.engine.executors.local import LocalShards
from linkfit.engine.loss_graph import formula_graph
from linkfit.engine.row_losses import SquaredDistance
from linkfit.engine.shard import Layout, Shard
from linkfit.families.base import Shape
from linkfit.families.binomial import BinomialShares
from linkfit.families.catalog import FAMILIES
from linkfit.families.classes import Multinomial, OrdinalHinge
from linkfit.families.counts import NegativeBinomial
from linkfit.families.links import Log, power_link
from linkfit.families.tweedie import Tweedie
from linkfit_scorer.expressions.operations import Operation
from tests.support.gpu import compiled_by_nvrtc, needs_cuda_tools, use_stand_in

pytestmark = needs_cuda_tools

ROWS = 300  # They fill one block of threads, and part of another.
WILD_ETAS = [0.0, -0.5, 2.0, 40.0, -40.0, 800.0, -800.0, np.inf, -np.inf, np.nan]


@dataclass(frozen=True)
class Unrecordable:
    """SciPy's functions are no operations."""

    predictors = 1

    def loss_and_score(self, y, eta):
        return (special.gammaln(eta + 2) - y * eta)[:, 0], special.psi(eta + 2) - y

    def curvature(self, y, eta, expected):
        yield (0, 0), special.expit(eta[0])


LOSSES = [
    *(kind.of(link, Shape(0.4, 1.5, 0.0), 4) for kind in FAMILIES.values() for link in kind.links.values()),
    *map(BinomialShares, BinomialShares.links.values()),
    *(Tweedie(power_link(q), p) for p, q in [(0, 1), (1, 0), (2, -1), (3, 0.5), (-1, 1)]),
    OrdinalHinge(3),
    SquaredDistance(1.0),
    Unrecordable(),
]


def name_of(loss):
    link = getattr(loss, "link", None)
    return "-".join(map(str, [type(loss).__name__, link and link.name, getattr(loss, "power", loss.predictors)]))


def each_operation(y, eta):
    unary = np.negative, np.abs, np.sqrt, np.exp, np.expm1, np.log, np.log1p, np.floor, np.sin, np.cos
    binary = np.add, np.subtract, np.multiply, np.divide, np.minimum, np.maximum, np.float_power
    conditions = eta < y, eta <= y, eta == y, (eta < y) & (y < 1), (eta < y) | (y < 1), ~(eta < y)
    return [
        *(function(eta) for function in unary),
        *(function(eta, y) for function in binary),
        *(function(y, eta) for function in binary),
        *(condition.astype(np.float64) for condition in conditions),
        np.where(eta < y, eta, np.inf),
    ]


@pytest.fixture(scope="module")
def definitions():
    curvatures = [formulas.curvature_source(loss, expected) for loss in LOSSES for expected in (False, True)]
    sources = [*map(formulas.loss_source, LOSSES), *(kernel.source for kernel in curvatures if kernel)]
    sources.append(formulas.row_formula_source(each_operation))
    return {source.name: source.definition for source in sources if source}


@pytest.fixture(scope="module")
def compiled(definitions):
    from tests.support import cupy_stand_in

    cupy_stand_in.compile_together(shared_source(), definitions.values())


@pytest.fixture
def stand_in(compiled, monkeypatch):
    return use_stand_in(monkeypatch)


def response_for(loss, random, count):
    if loss.predictors > 1:
        return random.integers(getattr(loss, "classes", 4), size=count).astype(float)
    if getattr(loss, "is_classifier", False):
        return random.integers(2, size=count).astype(float)
    y = random.uniform(0.1, 0.9, count)
    if hasattr(loss, "support") and loss.support.holds(0.0):
        y[::3] = 0.0
    return y


def shard_and_coefficients(loss, has_weights=True):
    """There are three fits, all with means within the family's range."""
    random = np.random.default_rng(0)
    weights = random.uniform(0.5, 2, ROWS) if has_weights else None
    offset = random.uniform(-0.05, 0.05, ROWS) if has_weights else None
    stored = (random.uniform(-1, 1, ROWS),)
    shard = Shard(Layout(stored=[(0.0, 1.0)]), CPU, response_for(loss, random, ROWS), weights, offset, stored)
    raw = random.uniform(-0.05, 0.05, (3, loss.predictors, 2))
    if loss.predictors > 1:
        raw[..., 0] += np.linspace(-1, 1, loss.predictors)
    else:
        raw[..., 0] += loss.link(np.array(0.4)) if hasattr(loss, "link") else 0.4
    return shard, raw


def on_both_devices(function, shard, **arguments):
    task = partial(function, stored=np.arange(1), **arguments)
    return DeviceShards(LocalShards([shard])).sum(task), task(shard)


def assert_same_gradients(loss, shard, raw):
    on_gpu, on_cpu = on_both_devices(passes.loss_and_gradient, shard, loss=loss, raw=raw)
    assert np.isfinite(on_cpu[0]).all()
    np.testing.assert_allclose(on_gpu[0], on_cpu[0], rtol=1e-12)
    np.testing.assert_allclose(on_gpu[1], on_cpu[1], rtol=1e-12, atol=1e-11)


def assert_same_grams(loss, shard, raw, expected):
    on_gpu, on_cpu = on_both_devices(passes.gram, shard, loss=loss, raw=raw, expected=expected, single=False)
    assert list(on_gpu) == list(on_cpu)
    for pair, sums in on_cpu.items():
        np.testing.assert_allclose(on_gpu[pair].dense, sums.dense, rtol=1e-12, atol=1e-11, equal_nan=False)


def test_every_family_and_link_has_kernels():
    for loss in LOSSES:
        if isinstance(loss, Unrecordable):
            assert formulas.loss_source(loss) is None and formulas.curvature_source(loss, False) is None
        elif not isinstance(loss, OrdinalHinge):
            assert formulas.loss_source(loss), loss
            assert formulas.curvature_source(loss, False) and formulas.curvature_source(loss, True), loss


@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_passes_equal_numpys(loss, stand_in):
    for has_weights in (True, False):
        shard, raw = shard_and_coefficients(loss, has_weights)
        assert_same_gradients(loss, shard, raw)
        for expected in (False, True):
            assert_same_grams(loss, shard, raw[0], expected)


@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_a_trial_step_is_not_finite_where_numpy_says_so(loss, stand_in):
    """A solver takes a sum that is not finite as a step too far, whether it is infinite or NaN."""
    shard, raw = shard_and_coefficients(loss)
    raw = np.repeat(raw[:1], len(WILD_ETAS), axis=0)
    raw[:, 0, 0] = WILD_ETAS
    on_gpu, on_cpu = on_both_devices(passes.loss_and_gradient, shard, loss=loss, raw=raw)
    is_valid = np.isfinite(on_cpu[0] + on_cpu[1].sum(axis=(1, 2)))
    assert not is_valid.all()
    np.testing.assert_array_equal(np.isfinite(on_gpu[0]), np.isfinite(on_cpu[0]))
    np.testing.assert_array_equal(np.isfinite(on_gpu[0] + on_gpu[1].sum(axis=(1, 2))), is_valid)
    np.testing.assert_allclose(on_gpu[0][is_valid], on_cpu[0][is_valid], rtol=1e-11)
    np.testing.assert_allclose(on_gpu[1][is_valid], on_cpu[1][is_valid], rtol=1e-10, atol=1e-10)


@np.errstate(all="ignore")
def test_each_operation_equals_numpys(stand_in):
    recorded = {node.operation for node in formula_graph(each_operation).nodes}
    assert recorded >= {operation for operation in Operation if operation.function}
    y, eta = (grid.ravel() for grid in np.meshgrid([0.0, 2.0, np.nan], [*WILD_ETAS, 1e-20]))
    results = CUDA.fused_formula(each_operation, stand_in.asarray(y), stand_in.asarray(eta))
    np.testing.assert_allclose([result.get() for result in results], each_operation(y, eta), rtol=1e-14)


def test_losses_add_up_over_full_blocks_of_threads(stand_in, monkeypatch):
    monkeypatch.setattr(stand_in, "most_threads", 1024)
    loss = SquaredDistance(1.0)
    assert_same_gradients(loss, *shard_and_coefficients(loss))


@pytest.mark.parametrize("loss", [NegativeBinomial(Log(), 0.4), Multinomial(4)], ids=name_of)
def test_passes_add_up_over_blocks_of_rows(loss, stand_in, monkeypatch):
    monkeypatch.setattr("linkfit.engine.cuda.backend._BLOCK_VALUES", 1)
    shard, raw = shard_and_coefficients(loss)
    assert_same_gradients(loss, shard, raw)
    assert_same_grams(loss, shard, raw[0], expected=False)


@pytest.mark.parametrize(("classes", "is_fused"), [(64, True), (65, False)])
def test_a_multinomial_has_a_kernel_up_to_64_classes(classes, is_fused, stand_in):
    loss = Multinomial(classes)
    assert (formulas.loss_source(loss) is not None) == is_fused
    assert_same_gradients(loss, *shard_and_coefficients(loss))


def test_a_multinomials_curvature_has_a_kernel_up_to_16_classes():
    assert formulas.curvature_source(Multinomial(16), False)
    assert formulas.curvature_source(Multinomial(17), False) is None


def test_a_search_for_a_shape_compiles_one_kernel():
    for family in (partial(NegativeBinomial, Log()), partial(Tweedie, Log())):
        first, second = (formulas.loss_source(family(shape)) for shape in (1.31, 1.77))
        assert first.code == second.code and first.constants != second.constants


@pytest.mark.parametrize(
    "across_rows",
    [lambda eta: eta[0], lambda eta: eta[None][..., :1], lambda eta: eta.sum(axis=0), lambda eta: eta[None].max(-1)],
)
def test_a_formula_that_mixes_rows_is_not_recorded(across_rows):
    assert formula_graph(lambda y, eta: [y - across_rows(eta)]) is None


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_the_kernels_compile_with_nvrtc(architecture, definitions):
    """Optimizing them all would take twelve times as long, so that is done for every operation and for the widest."""
    code = shared_source() + "".join(definitions.values())
    binary = compiled_by_nvrtc(code, [*OPTIONS, "--Ofast-compile=max"], architecture)
    assert all(name.encode() in binary for name in definitions)
    for source in (formulas.row_formula_source(each_operation), formulas.loss_source(Multinomial(64))):
        assert source.name.encode() in compiled_by_nvrtc(source.code, OPTIONS, architecture)

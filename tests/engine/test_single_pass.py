"""The one-kernel pass, against the same formulas run by NumPy."""

from dataclasses import dataclass, replace

import numba
import numpy as np
import pytest
from scipy import sparse, stats

from linkfit.engine import passes
from linkfit.engine.cpu.backend import CPU, CpuBackend
from linkfit.engine.cpu.kernels import elementary
from linkfit.engine.cpu.program import program_of
from linkfit.engine.shard import Layout, Shard, SparseRows
from linkfit.families.classes import Multinomial, Ordinal, OrdinalHinge
from linkfit.families.counts import Poisson
from linkfit.families.links import Identity, Log
from linkfit.metrics.ranking import sort_by_keys
from tests.support.tables import FAMILIES, fit, mixed

IN_THE_KERNEL = [
    "gaussian",
    "gaussian-log",
    "binomial",
    "quasibinomial",
    "fractionalbinomial",
    "poisson",
    "negativebinomial",
    "gamma-log",
    "tweedie",
    "cloglog",
    "gamma",
    "tweedie-root",
    "probit",
]


class BlockByBlock(CpuBackend):
    def single_pass(self, *arguments):
        return None


@pytest.mark.parametrize("name", IN_THE_KERNEL)
def test_each_family_gets_numpys_loss_and_gradient(name):
    column, params = FAMILIES[name]
    rows, random = mixed(10_001), np.random.default_rng(0)
    record = fit(rows[:500], column, **params).record
    layout = Layout(sparse_width=5, stored=zip(random.normal(size=7), random.uniform(1, 2, 7), strict=True))
    codes = random.integers(5, size=(1, len(rows)), dtype=np.uint32)
    plain = Shard(
        layout, CPU, rows[column].to_numpy(float), stored=tuple(random.normal(size=(7, len(rows)))), codes=codes
    )
    full = replace(plain, weights=rows["w"].to_numpy(float), offset=rows["exposure"].to_numpy() / 100)
    for shard, count, stored in ((plain, 1, np.arange(7)), (full, 3, np.array([0, 2, 5])), (full, 9, np.arange(7))):
        raw = random.normal(0, 0.005, (count, 1, 6 + len(stored)))
        raw[..., 5], raw[..., 7] = record.null_intercepts[0], 0.0
        found = CPU.single_pass(shard, record.family, raw, stored, True)
        expected = passes.loss_and_gradient(replace(shard, backend=BlockByBlock()), record.family, raw, stored)
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-12)
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("link", Ordinal.links)
def test_an_ordinal_loss_runs_in_the_kernel_and_needs_rising_thresholds(link):
    random = np.random.default_rng(0)
    x, y = random.normal(size=60_000), random.integers(4, size=60_000)
    shard = Shard(Layout(stored=[(0.0, 1.0)]), CPU, y.astype(float), stored=(x,))
    thresholds = np.array([[-1.0, 0.0, 1.0], [-1.0, 1.0, 0.5]])
    raw = np.stack([thresholds, np.full((2, 3), 0.2)], axis=-1)
    losses, _ = CPU.single_pass(shard, Ordinal(Ordinal.links[link], 4), raw, np.arange(1), True)
    cdf = {"ologit": stats.logistic, "oprobit": stats.norm, "ologlog": stats.gumbel_l}[link].cdf
    ends = np.array([-np.inf, *thresholds[0], np.inf])
    expected = -np.log(cdf(ends[y + 1] + 0.2 * x) - cdf(ends[y] + 0.2 * x)).sum()
    assert losses.tolist() == [pytest.approx(expected, rel=1e-12), np.inf]


@pytest.mark.parametrize("vectors", [1, 4, 8, 11])
def test_sparse_input_gets_the_gradient_of_its_dense_form(vectors):
    random = np.random.default_rng(0)
    matrix = sparse.random_array((3001, 70), density=0.1, format="csr", rng=random)
    rows = SparseRows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32) + np.uint32(5), matrix.data)
    codes = random.integers(5, size=(1, 3001), dtype=np.uint32)
    shard = Shard(Layout(sparse_width=75), CPU, random.poisson(1, 3001).astype(float), codes=codes, sparse=rows)
    raw = random.normal(0, 0.1, (vectors, 1, 76))
    z = np.column_stack([np.eye(5)[codes[0]], matrix.toarray(), np.ones(3001)])
    _, gradients = CPU.single_pass(shard, Poisson(Log()), raw, np.arange(0), True)
    np.testing.assert_allclose(gradients[:, 0], (np.exp(raw[:, 0] @ z.T) - shard.y) @ z, atol=1e-10)


@pytest.mark.parametrize("kind", [Multinomial, OrdinalHinge])
@pytest.mark.parametrize(("classes", "fits", "spread"), [(3, 1, 0.3), (7, 3, 0.3), (64, 1, 0.3), (4, 2, 400.0)])
def test_classes_get_numpys_loss_and_gradient(kind, classes, fits, spread):
    random, rows, stored = np.random.default_rng(0), 10_001, np.arange(7)
    shard = Shard(
        Layout(sparse_width=5, stored=zip(random.normal(size=7), random.uniform(1, 2, 7), strict=True)),
        CPU,
        random.integers(classes, size=rows).astype(float),
        weights=random.uniform(size=rows),
        stored=tuple(random.normal(size=(7, rows))),
        codes=random.integers(5, size=(1, rows), dtype=np.uint32),
    )
    raw, family = random.normal(0, spread, (fits, classes, 13)), kind(classes)
    found = CPU.single_pass(shard, family, raw, stored, True)
    expected = passes.loss_and_gradient(replace(shard, backend=BlockByBlock()), family, raw, stored)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-12)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-11, atol=1e-9)


def test_a_mean_outside_the_familys_range_has_an_infinite_loss():
    x = np.linspace(-1, 1, 60_000)
    shard = Shard(Layout(stored=[(0.0, 1.0)]), CPU, np.zeros(len(x)), stored=(x,))
    inside_and_outside = np.array([[[2.0, 1.0]], [[0.99, 1.0]]])
    losses, _ = CPU.single_pass(shard, Poisson(Identity()), inside_and_outside, np.arange(1), False)
    assert losses.tolist() == [pytest.approx(2 * len(x)), np.inf]


@pytest.mark.parametrize(
    "formula",
    [
        np.sin,
        lambda eta: np.select([eta], [1], 0),
        lambda eta: eta.clip(0),
        lambda eta: 2**eta,
        lambda eta: eta if eta == 0 else -eta,
        lambda eta: eta.astype(int),
        lambda eta: eta.sum(axis=-1),
    ],
)
def test_unknown_formulas_are_left_to_numpy(formula):
    @dataclass(frozen=True)
    class Loss:
        function: object
        predictors = 1

        def loss_and_score(self, y, eta):
            return self.function(eta[:, 0]) - y, eta

    assert program_of(Loss(np.exp)) is not None
    assert program_of(Loss(formula)) is None


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_elementary_functions_are_within_three_units_of_numpys(name):
    random, function = np.random.default_rng(0), getattr(elementary, name)
    edges = [0.0, 1.0, -1.0, -2.0, 5e-324, 1e-310, 709.7, 709.8, -745.0, -746.0, 1.7e308, np.inf, -np.inf, np.nan]
    x = np.concatenate([edges, random.uniform(-750, 750, 20_000), random.normal(size=20_000)])
    x = np.append(x, 10.0 ** random.uniform(-300, 300, 20_000))
    with np.errstate(all="ignore"):
        found, expected = numba.vectorize(lambda value: function(value))(x), getattr(np, name)(x)
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~is_finite], expected[~is_finite])
    np.testing.assert_array_max_ulp(found[is_finite], expected[is_finite], 3)


@pytest.mark.parametrize("bits", [1, 20, 40, 64])
def test_many_keys_sort_with_their_weights(bits):
    keys = np.random.default_rng(bits).integers(2**bits, size=150_000, dtype=np.uint64)
    np.testing.assert_array_equal(sort_by_keys(keys.copy())[0], np.sort(keys))
    ordered, places = sort_by_keys(keys.copy(), np.arange(len(keys), dtype=float))
    np.testing.assert_array_equal(ordered, np.sort(keys))
    np.testing.assert_array_equal(keys[places.astype(int)], ordered)
    assert len(np.unique(places)) == len(keys)

"""What a pass over a shard costs on a GPU, in launches, transfers and waits. docs/scaling.md has the same counts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from linkfit.engine import passes
from linkfit.engine.coefficient_map import CoefficientMap, Entries
from linkfit.engine.cpu.backend import CPU
from linkfit.engine.cuda import transfers
from linkfit.engine.cuda.placement import DeviceShards
from linkfit.engine.executors.local import LocalShards
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.shard import Layout, Shard
from linkfit.families.binomial import Binomial
from linkfit.families.classes import Multinomial, Ordinal
from linkfit.families.counts import NegativeBinomial, Poisson
from linkfit.families.links import Log, Probit
from linkfit.families.tweedie import Tweedie
from linkfit.linalg.grouped import GroupPattern, GroupShape
from linkfit.solvers.mixed.rows import MixedRows, Position
from linkfit.solvers.mixed.sums import OfDeterminant, OfEffects, OfFixed, OfGram, OfTheta
from tests.support.gpu import needs_cuda_tools, use_stand_in

pytestmark = needs_cuda_tools

LEVELS = 3  # of the factor, and of each group
WIDTH = LEVELS + 3  # with the intercept and two numeric columns
STORED = np.arange(2)
SIMPLE_AND_INTRICATE = [Poisson(Log()), Tweedie(Log(), 1.5)]


@pytest.fixture
def stand_in(monkeypatch):
    return use_stand_in(monkeypatch)


@pytest.fixture
def cost(stand_in):
    def of_pass(run):
        stand_in.calls.clear()
        run()
        return tuple(stand_in.calls[kind] for kind in ("launches", "uploads", "downloads", "waits"))

    return of_pass


def resident_shard(rows, groups=1):
    """It has weights, an offset, a factor, two numeric columns and a random intercept for each group."""
    random = np.random.default_rng(0)
    codes, *levels = random.integers(LEVELS, size=(1 + groups, rows), dtype=np.uint32)
    cells = levels if groups == 1 else [*levels, levels[0] * LEVELS + levels[1]]
    weights, offset, *stored = random.uniform(0.5, 1, (4, rows))
    layout = Layout(sparse_width=LEVELS, stored=[(0.0, 1.0)] * 2)
    shard = Shard(layout, CPU, random.integers(2, size=rows).astype(float), weights, offset, stored, codes=codes[None])
    shards = DeviceShards(LocalShards([replace(shard, random_columns=np.ones((groups, rows)), cells=np.array(cells))]))
    shards.sum(len)
    return shards, layout


def gradient_pass(shards, family, fits=1, **options):
    raw = np.zeros((fits, family.predictors, WIDTH))
    return partial(shards.sum, partial(passes.loss_and_gradient, loss=family, raw=raw, stored=STORED, **options))


def gram_pass(shards, family):
    raw = np.zeros((family.predictors, WIDTH))
    return partial(shards.sum, partial(passes.gram, loss=family, raw=raw, stored=STORED, expected=False, single=False))


def mixed_passes(family, rows, groups=1):
    shards, layout = resident_shard(rows, groups)
    columns = np.arange(WIDTH)
    coefficient_map = CoefficientMap.of(layout, 1, Entries(columns, columns, np.ones(WIDTH)), WIDTH)
    cells = {(0, 1): np.array(np.divmod(np.arange(LEVELS**2), LEVELS))} if groups == 2 else {}
    pattern = GroupPattern((GroupShape(1, LEVELS),) * groups, cells)
    mixed_rows = MixedRows(ShardedLoss(shards, coefficient_map, family, 1.0), pattern)
    position = Position(family, np.zeros(WIDTH), np.zeros(pattern.size))
    covariances = {pair: np.ones((1, 1, count)) for pair, count in pattern.cell_counts.items()}
    kinds = {
        "modes": [OfEffects()],
        "Newton step": [OfEffects(), OfFixed(), OfGram()],
        "gradient": [OfFixed(), OfDeterminant(covariances, with_theta=False)],
        "theta": [OfFixed(), OfDeterminant(covariances, with_theta=True), OfTheta()],
    }
    return {name: partial(mixed_rows.sums, position, summands) for name, summands in kinds.items()}


@pytest.mark.parametrize("rows", [50, 5000])
@pytest.mark.parametrize("family", SIMPLE_AND_INTRICATE, ids=lambda family: family.name)
def test_a_pass_costs_the_same_whatever_the_rows_and_the_formulas(family, rows, cost):
    shards, _ = resident_shard(rows)
    assert cost(gradient_pass(shards, family)) == (9, 1, 1, 0)
    assert cost(gradient_pass(shards, family, fits=5)) == (9, 1, 1, 0)
    assert cost(gradient_pass(shards, family, wants_gradient=False)) == (6, 1, 1, 0)
    assert cost(gram_pass(shards, family)) == (11, 1, 1, 0)


def test_classes_share_a_gradients_launches_and_each_pair_adds_to_a_grams(cost):
    shards, _ = resident_shard(50)
    assert cost(gradient_pass(shards, Multinomial(4))) == (9, 1, 1, 0)
    assert cost(gram_pass(shards, Multinomial(4))) == (4 + 7 * 10, 1, 1, 0)


@pytest.mark.parametrize("rows", [50, 5000])
@pytest.mark.parametrize("family", SIMPLE_AND_INTRICATE, ids=lambda family: family.name)
def test_a_mixed_models_pass_costs_the_same_whatever_the_rows_and_the_formulas(family, rows, cost):
    run = mixed_passes(family, rows)
    assert cost(run["modes"]) == (17, 2, 1, 0)
    assert cost(run["Newton step"]) == (32, 2, 1, 0)
    assert cost(run["gradient"]) == (30, 2, 1, 0)


def test_more_blocks_and_groups_add_no_transfer_and_no_wait(cost, monkeypatch):
    monkeypatch.setattr("linkfit.engine.cuda.backend._BLOCK_VALUES", 1)
    family = Poisson(Log())
    shards, _ = resident_shard(600)
    assert cost(gradient_pass(shards, family)) == (3 + 7 * 3, 1, 1, 0)
    assert cost(gram_pass(shards, family))[1:] == (1, 1, 0)
    run = mixed_passes(family, 600, groups=2)
    assert {cost(run[kind])[1:] for kind in ("modes", "Newton step", "gradient")} == {(2, 1, 0)}


def test_the_pass_for_theta_does_not_wait(cost):
    _, uploads, downloads, waits = cost(mixed_passes(NegativeBinomial(Log(), 0.4), 50)["theta"])
    assert (uploads, downloads, waits) == (2, 1, 0)


@pytest.mark.parametrize("family", [Binomial(Probit()), Ordinal(Probit(), 3), Multinomial(3)], ids=str)
def test_array_code_does_not_wait_either(family, cost, monkeypatch):
    monkeypatch.setattr("linkfit.engine.cuda.formulas.loss_source", lambda loss: None)
    monkeypatch.setattr("linkfit.engine.cuda.formulas.curvature_source", lambda loss, expected: None)
    shards, _ = resident_shard(50)
    assert cost(gradient_pass(shards, family))[1:] == (1, 1, 0)
    assert cost(gram_pass(shards, family))[1:] == (1, 1, 0)


def test_arrays_travel_together_by_type_and_large_ones_alone(stand_in, monkeypatch):
    monkeypatch.setattr(transfers, "_MOST_JOINED_BYTES", 100)
    small = np.arange(6.0).reshape(2, 3).T, np.array(2.5), np.zeros((0, 2))
    value = {"small": small, "counts": [np.arange(3), "text"], "large": np.arange(20.0)}
    returned = transfers.download(stand_in, transfers.upload(stand_in, value))
    np.testing.assert_equal(returned, value)
    assert returned["counts"][0].dtype == np.int64 and isinstance(returned["small"][1], float)
    assert (stand_in.calls["uploads"], stand_in.calls["downloads"]) == (3, 3)

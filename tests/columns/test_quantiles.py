"""Quantiles from shards equal those of the whole column."""

import numpy as np
import pytest

from linkfit.columns.quantiles import SortedColumn, Weighted
from linkfit.engine.executors.local import LocalShards


@pytest.mark.parametrize("seed", range(12))
def test_quantiles_equal_numpys_however_the_rows_are_split(seed):
    generator = np.random.default_rng(seed)
    count = int(generator.choice([2, 7, 300, 20_000]))
    values = generator.lognormal(size=count).round(generator.choice([0, 8]))
    weights = generator.integers(1, 9, count).astype(float)
    parts = np.split(np.arange(count), np.sort(generator.integers(0, count, seed % 5)))
    shares = np.array([0, 0.1, 0.25, 0.5, 0.9, 1])

    unweighted = SortedColumn.of(LocalShards(Weighted(np.append(values[part], np.nan)) for part in parts))
    np.testing.assert_allclose(unweighted.quantiles(shares), np.quantile(values, shares), rtol=1e-13)
    weighted = SortedColumn.of(LocalShards(Weighted(values[part], weights[part]) for part in parts))
    expected = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(weighted.reaching(shares * weights.sum()), expected)

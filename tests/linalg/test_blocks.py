"""A matrix in blocks behaves as the same matrix written out."""

import numpy as np
import pytest

from linkfit.linalg.blocks import BlockMatrix, Cholesky, LeadingBlock
from linkfit.linalg.diagonal import DiagonalBlock
from linkfit.linalg.symmetric import Submatrix


def gram_in_blocks(seed):
    """X'X in blocks and written out, for a factor whose levels are scattered among numeric columns."""
    random = np.random.default_rng(seed)
    levels, dense = np.split(random.permutation(12), [7])
    levels.sort()
    dense.sort()
    x = random.normal(size=(60, 12))
    x[:, levels] = np.eye(7)[np.arange(60) % 7]
    gram = x.T @ x
    leading = LeadingBlock(levels, DiagonalBlock(gram[levels, levels]), gram[np.ix_(levels, dense)])
    return BlockMatrix(dense, gram[np.ix_(dense, dense)], leading), gram


@pytest.mark.parametrize("seed", range(5))
def test_arithmetic_in_blocks_equals_that_of_the_whole(seed):
    blocks, gram = gram_in_blocks(seed)
    random = np.random.default_rng(seed)
    vectors = random.normal(size=(12, 3))
    ridge = random.uniform(size=12)
    keep = random.uniform(size=12) < 0.6
    added = Submatrix(blocks.dense_positions[1:3], np.array([[2.0, 1.0], [1.0, 3.0]]))
    expected = gram + np.diag(ridge)
    expected[np.ix_(added.positions, added.positions)] += added.matrix

    np.testing.assert_allclose(blocks @ vectors, gram @ vectors)
    np.testing.assert_allclose((blocks + blocks * 2.0).dense(), 3 * gram)
    np.testing.assert_allclose(blocks.plus(ridge, (added,)).dense(), expected)
    np.testing.assert_allclose(blocks.subset(keep).dense(), gram[np.ix_(keep, keep)])


@pytest.mark.parametrize("seed", range(5))
def test_eliminating_the_leading_block_equals_factoring_the_whole(seed):
    blocks, gram = gram_in_blocks(seed)
    cholesky = Cholesky(blocks)
    np.testing.assert_allclose(cholesky.inverse(), np.linalg.inv(gram), atol=1e-12)
    np.testing.assert_allclose(cholesky.inverse_diagonal(), np.linalg.inv(gram).diagonal())
    assert cholesky.log_determinant() == pytest.approx(np.linalg.slogdet(gram)[1])

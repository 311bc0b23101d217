"""Matrices of random effects, and their sparse factorization, against the same matrices written out."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag

from linkfit.linalg.grouped import GroupedMatrix, GroupPattern, GroupShape
from linkfit.linalg.sparse.structure import TooMuchFill


def pattern_of(codes, effects):
    shapes = tuple(GroupShape(size, int(levels.max()) + 1) for size, levels in zip(effects, codes, strict=True))
    pairs = combinations(range(len(codes)), 2)
    return GroupPattern(shapes, {(k, m): np.unique([codes[k], codes[m]], axis=1) for k, m in pairs})


def model_matrix(random, pattern, codes):
    parts = []
    for shape, levels in zip(pattern.shapes, codes, strict=True):
        parts += [random.normal(size=(len(levels), 1)) * np.eye(shape.levels)[levels] for _ in range(shape.effects)]
    return np.hstack(parts)


def in_pattern(pattern, dense):
    blocks = {}
    for (k, m), count in pattern.cell_counts.items():
        shape = pattern.shapes[k].effects, pattern.shapes[m].effects, count
        blocks[k, m] = dense[tuple(pattern.entries((k, m)))].reshape(shape)
    return GroupedMatrix(pattern, blocks)


def groupings(random):
    rows = np.arange(1200)
    shuffled = random.permutation(301)
    return {
        "one": ([rows % 40], [3]),
        "small": ([rows % 7, rows % 11], [2, 2]),
        "crossed": ([random.integers(levels, size=1200) for levels in (60, 200, 9)], [1, 2, 3]),
        "nested": ([rows // 120, rows // 12, rows // 4], [2, 1, 1]),
        "chain": ([rows // 3, shuffled[(rows + 2) // 4]], [1, 1]),
    }


@pytest.mark.parametrize("kind", ["one", "small", "crossed", "nested", "chain"])
def test_the_factorization_equals_the_dense_one(kind):
    random = np.random.default_rng(0)
    codes, effects = groupings(random)[kind]
    pattern = pattern_of(codes, effects)
    z = model_matrix(random, pattern, codes)
    roots = [random.normal(size=(size, size)) for size in effects]
    large_root = block_diag(*(np.kron(one, np.eye(s.levels)) for one, s in zip(roots, pattern.shapes, strict=True)))
    root = block_diag(*roots)
    matrix = in_pattern(pattern, z.T @ z)
    system = large_root.T @ z.T @ z @ large_root + np.eye(pattern.size)
    right = random.normal(size=(pattern.size, 3))

    factor = matrix.sandwiched(root).factor_plus_identity()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(system)[1], rel=1e-12)
    np.testing.assert_allclose(matrix @ right, z.T @ z @ right, atol=1e-9)
    np.testing.assert_allclose(pattern.transformed(root, right), large_root @ right, atol=1e-12)
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(system, right), atol=1e-10)
    inverse = factor.selected_inverse()
    for pair, blocks in in_pattern(pattern, np.linalg.inv(system)).blocks.items():
        np.testing.assert_allclose(inverse.blocks[pair], blocks, atol=1e-10)

    step = 1e-6 * block_diag(*(random.normal(size=(size, size)) for size in effects))
    above, below = (matrix.sandwiched(root + s).factor_plus_identity().log_determinant for s in (step, -step))
    assert (matrix.trace_gradient(root, inverse) * step).sum() == pytest.approx((above - below) / 4, rel=1e-5)


@pytest.mark.parametrize("kind", ["one", "small", "crossed", "nested"])
def test_a_matrix_that_is_not_definite_has_no_factorization(kind):
    random = np.random.default_rng(0)
    codes, effects = groupings(random)[kind]
    pattern = pattern_of(codes, effects)
    z = model_matrix(random, pattern, codes)
    for position in (0, -1):
        dense = z.T @ z
        dense[position, position] = -2.0
        with np.errstate(invalid="ignore"):
            assert in_pattern(pattern, dense).factor_plus_identity() is None


def test_what_is_left_is_dense_or_sparse_by_its_fill():
    random = np.random.default_rng(0)
    rows = np.arange(120_000)
    crossed = pattern_of([random.integers(500, size=len(rows)), rows // 30], [1, 1]).structure
    assert crossed.dense_count == 500
    assert pattern_of([rows // 6, rows // 3], [1, 1]).structure.dense_count < 50


def test_an_order_is_found_that_keeps_the_fill_low():
    """The first of 20,001 levels meets all the others, so eliminating it first would fill in everything."""
    pupils = np.repeat(np.arange(40_000), 2)
    teachers = np.where(np.arange(80_000) % 2, 1 + pupils // 2, 0)
    assert len(pattern_of([pupils, teachers], [1, 1]).structure.rows) < 200_000


def test_too_much_fill_is_refused():
    random = np.random.default_rng(0)
    pattern = pattern_of([np.arange(300_000) // 10, random.integers(20_000, size=300_000)], [1, 1])
    with pytest.raises(TooMuchFill):
        _ = pattern.structure

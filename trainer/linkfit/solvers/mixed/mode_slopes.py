"""How the conditional modes of the random effects move with the fixed effects."""

from linkfit.arrays import Array
from linkfit.linalg.grouped import Factorization, GroupPattern

_MOST_KEPT = 500_000  # values, which add 4 MB to a model file


def mode_slopes(pattern: GroupPattern, root: Array, factor: Factorization, zwx: Array) -> Array:
    """Return du / db = -L M^-1 L' Z'WX, as (all effects, fixed effects). `factor` is that of M = L'Z'WZ L + I."""
    return -pattern.transformed(root, factor.solve(pattern.transformed(root.T, zwx)))


def are_worth_keeping(pattern: GroupPattern, fixed_effects: int) -> bool:
    """Only prediction intervals use them, which without them are a little too wide."""
    return pattern.size * fixed_effects <= _MOST_KEPT

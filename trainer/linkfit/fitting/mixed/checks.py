"""Refuses the mixed models that cannot be fitted as asked, and warns of variances that the data cannot tell apart."""

from itertools import combinations

from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.limits import check_memory
from linkfit.linalg.grouped import GroupPattern
from linkfit.linalg.sparse.structure import MOST_DENSE, TooMuchFill
from linkfit.parameters import HGLMParams
from linkfit.progress import warn
from linkfit.terms.random import RandomDesign
from linkfit_scorer.errors import DataError, LimitError, UnsupportedError
from linkfit_scorer.names import listing, quote

_BYTES_PER_SUM = 8 * 10  # Threads and solvers hold about ten copies.
_BYTES_PER_FACTOR_VALUE = 8 * 3  # Two factorizations and an inverse can exist at once.


def check_settings(params: HGLMParams, random: RandomDesign) -> None:
    if params.method == "em" and len(random.terms) > 1:
        raise UnsupportedError(f'method="em" takes one random term, not {listing(random.written_terms)}.')
    for name in ("initial_random_effects", "initial_t_matrix"):
        if getattr(params, name) is not None and len(random.groups) > 1:
            raise UnsupportedError(f"{name} is only for a model with one group. tau_u_var_init works with several.")
    if params.quadrature_points > 1 and random.terms != [slice(0, 1)]:
        raise UnsupportedError(
            f"quadrature_points above 1 needs a single random effect, such as (1 | group), but the model has "
            f"{listing(random.written_terms)}. Leave it out, for Laplace's approximation."
        )


def check_identified(params: HGLMParams, objective: Objective, random: RandomDesign, pattern: GroupPattern) -> None:
    data = objective.data
    has_repeated_rows = params.weights_kind == "frequency" and data.weight > data.count
    for group in random.groups:
        if objective.family.is_least_squares and group.shape.levels == data.count and not has_repeated_rows:
            raise DataError(
                f"Every group in {quote(group.name)} has one row, so group and residual variance cannot be told apart."
            )
    for (k, first), (m, second) in combinations(enumerate(random.groups), 2):
        have_same_rows = first.shape.levels == second.shape.levels == pattern.cell_counts[k, m]
        if have_same_rows and not set(first.names).isdisjoint(second.names):
            warn(
                f"{quote(first.name)} and {quote(second.name)} group the rows alike, so only the sum of their "
                "variances is known, and its split is arbitrary. Leave one out."
            )


def check_size(objective: Objective, plan: Plan, random: RandomDesign, pattern: GroupPattern) -> None:
    plan.cost.check_gram("A hierarchical model", "Make the factor of many levels a group.")
    sums = pattern.size * objective.design.layout.width
    check_memory(_BYTES_PER_SUM * sums, "The sums for each group", "Use fewer fixed or random columns.")
    if not pattern.cells:
        return
    largest, *others = sorted(random.groups, key=lambda group: -group.shape.size)
    left = f"the {pattern.size - largest.shape.size:,} effects of {listing(group.name for group in others)}"
    way_out = "Merge levels of those groups, as lump() does, or leave out some of their slopes."
    try:
        values = pattern.structure.starts[-1]
    except TooMuchFill:
        raise LimitError(
            f"The groups are too large to cross. Eliminating {quote(largest.name)} leaves {left}, which are so "
            f"connected that they would take more work than the limit: that of {MOST_DENSE:,} fully crossed effects. "
            + way_out
        ) from None
    check_memory(_BYTES_PER_FACTOR_VALUE * float(values), f"Crossing {quote(largest.name)} with {left}", way_out)

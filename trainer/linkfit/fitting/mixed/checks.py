"""Refuses the mixed models that cannot be fitted as asked, and warns of variances that the data cannot tell apart."""

from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.limits import check_memory
from linkfit.linalg.grouped import GroupedMatrix, GroupPattern
from linkfit.linalg.sparse.structure import MOST_DENSE, TooMuchFill
from linkfit.parameters import HGLMParams
from linkfit.progress import warn
from linkfit.solvers.mixed.identification import unidentified
from linkfit.terms.random import RandomDesign
from linkfit_scorer.errors import DataError, LimitError, UnsupportedError
from linkfit_scorer.names import listing, quote

_BYTES_PER_SUM = 8 * 10  # Threads and solvers hold about ten copies.
_BYTES_PER_FACTOR_VALUE = 8 * 3  # Two factorizations and an inverse can exist at once.


def check_settings(params: HGLMParams, random: RandomDesign) -> None:
    if params.method == "em" and len(random.terms) > 1:
        raise UnsupportedError(f'method="em" takes one random term, not {listing(random.written_terms)}. Use "direct".')
    for name in ("initial_random_effects", "initial_t_matrix"):
        if getattr(params, name) is not None and len(random.groups) > 1:
            raise UnsupportedError(f"{name} is only for a model with one group. tau_u_var_init works with several.")
    if params.quadrature_points > 1 and random.terms != [slice(0, 1)]:
        raise UnsupportedError(
            f"quadrature_points above 1 needs a single random effect, such as (1 | group), but the model has "
            f"{listing(random.written_terms)}. Leave it out, for Laplace's approximation."
        )


def check_identified(problem: MixedProblem, zz: GroupedMatrix) -> None:
    """`zz` is Z'Z under the rows' weights, in the unit of one observation."""
    random = problem.random
    family = problem.family
    found = unidentified(zz, random.terms, problem.observations if family.has_dispersion else None)
    if not found.terms:
        return
    terms = [random.written_terms[k] for k in found.terms]
    for group in random.groups if found.includes_residual else ():
        if family.is_least_squares and group.shape.levels == problem.objective.data.count:
            raise single_rows_error(group.name)
        if group.shape.effects > group.shape.levels and any(term.written in terms for term in group.terms):
            raise DataError(
                f"{quote(group.name)} has {group.shape.levels} levels, each with {group.shape.effects} random effects "
                "and too few rows to estimate them. In a random term the group comes after the bar, as in (x | group)."
            )
    variances = " and ".join([*terms, "the residual"] if found.includes_residual else terms)
    warn(
        f"These rows cannot tell apart all the variances of {variances}, so the values given for them are arbitrary. "
        "That is so if a level has no more rows than effects, if a slope is constant within levels, or if two terms "
        "say the same. Leave out a slope or a term."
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
        structure = pattern.structure  # This plans the factorization, which the fit then reuses.
    except TooMuchFill:
        raise LimitError(
            f"The groups are too large to cross. Eliminating {quote(largest.name)} leaves {left}, which are so "
            f"connected that they would take more work than the limit: that of {MOST_DENSE:,} fully crossed effects. "
            + way_out
        ) from None
    check_memory(
        _BYTES_PER_FACTOR_VALUE * float(structure.starts[-1]), f"Crossing {quote(largest.name)} with {left}", way_out
    )


def single_rows_error(group: str) -> DataError:
    return DataError(
        f"Every level of {quote(group)} has one row, so its variance and the residual's cannot be told apart. "
        "Leave its term out."
    )

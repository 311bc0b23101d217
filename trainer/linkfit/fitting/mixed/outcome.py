"""Tells the user of a mixed model that did not converge, or that is singular."""

from dataclasses import replace

from linkfit.fitting.mixed.problem import MixedProblem
from linkfit.fitting.outcome import classifies_every_row, warn_of_outcome
from linkfit.progress import warn
from linkfit.results.record import Record
from linkfit.solvers.mixed.result import MixedFit
from linkfit.solvers.stopping import Outcome
from linkfit_scorer.names import listing


def with_outcome(record: Record, problem: MixedProblem, fit: MixedFit, outcome: Outcome) -> Record:
    """Warn, and record how the fit ended. `outcome` is the search's own verdict, which separation overrules."""
    glm_fit = problem.glm_fit
    way_out = "Merge levels, or leave the column out."
    if glm_fit.diverging is not None:  # Fixed effects that separate the rows do so whatever the random ones are.
        outcome = glm_fit.outcome
        warn_of_outcome(problem.objective, glm_fit, way_out)
    elif classifies_every_row(record.metrics["train"]):
        outcome = Outcome.DIVERGING
        groups = listing(group.name for group in record.random)
        warn(
            f"The fit did not converge: with the groups in {groups}, the model separates the response. "
            "Labels are usable, but the coefficients and variances are not. Merge groups, or use a GLM."
        )
    else:
        warn_of_outcome(problem.objective, replace(glm_fit, outcome=outcome, iterations=fit.iterations), way_out)
    was_cut_short = outcome is Outcome.ITERATIONS and problem.params.max_iterations is not None
    if outcome in (Outcome.STALLED, Outcome.ITERATIONS) and problem.family.can_leave_range and not was_cut_short:
        warn(
            "Under this link Laplace's approximation can fail, where a level's best effect puts a mean on the edge of "
            f"its range, or leaves the likelihood flat. Try {problem.family.safe_link}."
        )
    for k in fit.singular_terms:
        _warn_of_singular(problem.random.written_terms[k], problem.random.terms[k])
    return record.adding(facts={"outcome": outcome.value})


def _warn_of_singular(written: str, term: slice) -> None:
    if term.stop - term.start == 1:
        warn(f"The fit is singular: the term {written} has no variance. The fit is the same without it.")
    else:
        warn(
            f"The fit is singular: in the term {written}, some combination of the effects has no variance. "
            "Leave out a slope, or make the effects uncorrelated with ||."
        )

"""Refuses a question by name where the model gives it no meaning."""

from linkfit.arrays import Array
from linkfit.families.base import ExponentialFamily
from linkfit.inference.standard_errors import MOST_STORED
from linkfit.progress import warn
from linkfit.results import tables
from linkfit.results.record import Record
from linkfit.results.sources import sparse_inputs
from linkfit.solvers.stopping import Outcome
from linkfit_scorer.errors import StateError, UnsupportedError

_BOUNDS = ("beta_constraints", "non_negative", "linear_constraints", "monotone")


def require_no_penalty(record: Record, question: str) -> None:
    """A smoothness penalty is none in this sense, since it is part of the model."""
    if record.actual.get("lambda_"):
        raise UnsupportedError(
            f"{question} is not defined for a penalized fit, and this one has lambda {record.actual['lambda_']:.4g}. "
            "Train with lambda_=0 or with linkfit.fit, or use refit()."
        )
    if name := _first_given(record, _BOUNDS):
        way_out = "Use refit(), or train without it." if name == "monotone" else "Train without it."
        raise UnsupportedError(f"{question} is not defined for a fit with {name}. {way_out}")


def require_optimum(record: Record, question: str) -> None:
    """The coefficients must be those that fit the training rows best."""
    outcome = record.facts.get("outcome", Outcome.NOT_FITTED.value)
    if outcome == Outcome.NOT_FITTED.value:
        raise StateError(
            f"{question} needs a model that was fitted as it is, not a fold's, a fixed part, or one that was made "
            "from given values."
        )
    require_no_penalty(record, question)
    if name := _first_given(record, ("prior", "balance_classes")):
        raise UnsupportedError(f"{question} is not defined with {name}, since the model is then no fit to its rows.")
    if record.actual.get("solver") == "GRADIENT_DESCENT_SQERR":
        raise UnsupportedError(f"{question} needs a likelihood, which solver GRADIENT_DESCENT_SQERR does not maximize.")
    if outcome not in (Outcome.CONVERGED.value, Outcome.DIVERGING.value):
        warn(f"The fit {outcome}, so the result of {question} may be wrong.")


def required_covariance(record: Record, question: str) -> Array:
    """Return the covariance of the solver's vector."""
    require_no_penalty(record, question)
    if record.inference is None:
        raise StateError(f"{question} needs standard errors. Train the model with compute_p_values=True.")
    if record.inference.covariance is None:
        raise UnsupportedError(
            f"{question} needs the covariance matrix, which a model keeps only up to {MOST_STORED:,} coefficients. "
            "Merge levels with lump(), or make the largest factor a random effect. drop1 works at any size."
        )
    return tables.covariance(record)


def required_exponential_family(record: Record, question: str) -> ExponentialFamily:
    if not isinstance(record.family, ExponentialFamily):
        raise UnsupportedError(f"{question} is not defined for multinomial and ordinal models.")
    return record.family


def require_dense_columns(record: Record, question: str) -> None:
    if sparse_inputs(record):
        raise UnsupportedError(f"{question} is not offered for a model of a sparse matrix. Train it on a dense frame.")


def warn_if_separated(record: Record, question: str) -> None:
    if record.is_separated:
        warn(f"The response is separated, so the standard errors behind {question} mislead. See the fit's warning.")


def _first_given(record: Record, parameters: tuple[str, ...]) -> str | None:
    return next(filter(record.given.get, parameters), None)

"""Tests each term by fitting the model without it, as R's drop1 does."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.families.base import Totals
from linkfit.families.tweedie import Tweedie
from linkfit.fitting.mixed.refits import MixedRefits
from linkfit.fitting.submodels import estimable_among, fit_submodels, with_dropped_columns
from linkfit.inference.term_test import TermTest
from linkfit.metrics.sums import likelihood_constant
from linkfit.postestimation.requirements import require_optimum, required_covariance, warn_if_separated
from linkfit.postestimation.restored import Restored, restored
from linkfit.postestimation.terms import ModelTerm, relatives, terms_of
from linkfit.postestimation.wald import smooth_test, term_test
from linkfit.progress import report, warn
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit.results.sources import OpenRows
from linkfit_scorer.errors import StateError

_UNLIKE_DISPERSIONS = 1.3  # At this ratio a test at 5% rejects about 9 times in 100.


class Dropped(NamedTuple):
    """The model without one term."""

    deviance: float
    aic: float
    test: TermTest


def drop1(record: Record, rows: OpenRows) -> Table:
    dropped = without_each_term(record, rows)
    tests = [one.test for one in dropped.values()]
    return {
        "term": list(dropped),
        "df": [test.df for test in tests],
        "deviance": [one.deviance for one in dropped.values()],
        "aic": [one.aic for one in dropped.values()],
        "statistic": [test.statistic for test in tests],
        "p_value": [test.p_value for test in tests],
    }


def without_each_term(record: Record, rows: OpenRows) -> dict[str, Dropped]:
    """A term is dropped only if no other contains it."""
    require_optimum(record, "drop1")
    if record.design.smooths and not record.inference:
        raise StateError("drop1 of a GAM needs the tests of its smooths. Train the model with compute_p_values=True.")
    if record.has_robust_errors:
        required_covariance(fixed_part(record), "With robust errors, drop1")
        warn_if_separated(record, "drop1")
    whole = restored(record, rows, "drop1")
    terms = terms_of(record)
    droppable = [term for term in terms if not relatives(term, terms)]
    kept = [~np.isin(np.arange(len(record.beta)), term.columns) for term in droppable]
    dropped = _of_mixed_model(whole, kept) if record.random else _of_fixed_model(whole, kept)
    return {
        term.name: one._replace(test=_best_test(record, term, one.test))
        for term, one in zip(droppable, dropped, strict=True)
    }


def _best_test(record: Record, term: ModelTerm, by_deviance: TermTest) -> TermTest:
    """A rise in deviance is no chi-square if a smooth's penalty was chosen, or if the model's variance is in doubt."""
    if term.smooth:
        return smooth_test(record, term.smooth.name)
    if record.has_robust_errors and by_deviance.df:
        return term_test(fixed_part(record), [term])
    return by_deviance


def _of_fixed_model(whole: Restored, kept: Sequence[Array]) -> Iterator[Dropped]:
    """As in R, the F test divides by the mean deviance, and not by Pearson's dispersion."""
    record = whole.record
    trained = record.metrics["train"]
    deviance = trained["residual_deviance"]
    residual_df = trained["residual_degrees_of_freedom"]
    mean_deviance = deviance / residual_df if residual_df > 0 and deviance else math.nan
    dispersion, denominator_df = (mean_deviance, residual_df) if record.family.has_dispersion else (1.0, math.inf)
    if record.facts["dispersion"] > _UNLIKE_DISPERSIONS * dispersion and not record.has_robust_errors:
        warn(
            f"As in R, drop1's F test divides by the mean deviance, {dispersion:.4g}. That is well below the model's "
            f"dispersion, {record.facts['dispersion']:.4g}, so the p-values are too small. Use wald_test or compare."
        )
    other_parameters = record.parameter_count - record.complexity.coefficients
    best = whole.penalized_deviance()

    for submodel in fit_submodels(whole.params, whole.fitted, kept):
        df = record.index.size - submodel.rank
        chi_square = max(submodel.penalized_deviance - best, 0.0) / dispersion
        aic = 2 * (submodel.edf + other_parameters - _loglikelihood(whole, submodel.deviance))
        yield Dropped(submodel.deviance, aic, TermTest.of(chi_square, df, denominator_df))


def _loglikelihood(whole: Restored, deviance: float) -> float:
    """Return the log-likelihood of a fit to the same rows which has this deviance.

    It is a function of the deviance, plus a constant of the rows. The whole fit shows that constant, except for a
    Tweedie family, in which it depends on the dispersion.
    """
    family = whole.record.family
    trained = whole.record.metrics["train"]
    totals = Totals(whole.objective.data.count, whole.objective.data.weight, deviance, constant=0.0)
    if isinstance(family, Tweedie) and deviance > 0:
        of_shard = partial(likelihood_constant, family, deviance / totals.weight)
        constant = whole.objective.loss.observe(np.zeros(whole.record.index.size), of_shard)
    else:
        constant = trained["loglikelihood"] - family.loglikelihood(
            totals._replace(deviance=trained["residual_deviance"])
        )
    return family.loglikelihood(totals._replace(constant=constant))


def _of_mixed_model(whole: Restored, kept: Sequence[Array]) -> Iterator[Dropped]:
    """As in lme4, the fits are by maximum likelihood even if the model's is by REML, and the tests are chi-square."""
    record = whole.record
    if not record.design.replaced_columns:
        whole = whole.with_index_of(with_dropped_columns(whole.objective))
    refits = MixedRefits(whole.mixed_problem, whole.random_covariance, are_near=False)
    best = -2 * record.metrics["train"]["loglikelihood"]
    estimated = record.index.positions[:, 0] >= 0
    if record.given.get("reml"):
        best = refits.within(_basis(whole, estimated)).deviance

    for number, is_kept in enumerate(kept):
        report("Fitting submodels", number / len(kept))
        basis = _basis(whole, is_kept)
        deviance = refits.within(basis).deviance
        df = record.index.size - basis.shape[1]
        aic = deviance + 2 * (record.parameter_count - df)
        yield Dropped(deviance, aic, TermTest.of(max(deviance - best, 0.0), df, math.inf))


def _basis(whole: Restored, is_kept: Array) -> Array:
    """Return orthonormal columns that span the solver's vectors in which the user's other coefficients are 0."""
    design = whole.record.design
    index = whole.record.index
    is_free = is_kept[index.columns]
    if not design.replaced_columns:
        return np.eye(index.size)[:, estimable_among(whole.objective, [is_free])[0]]
    held = index.combinations(design.coefficient_rows(index.columns[~is_free]))
    return np.linalg.qr(held.T, mode="complete")[0][:, len(held) :]

"""Analysis of deviance: each term is tested by fitting the model with and without it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np
from scipy import special

from linkfit.algorithms import glm
from linkfit.algorithms.request import Request, base_specification
from linkfit.algorithms.unused_parameters import warn_of_unused_parameters
from linkfit.arrays import Array, Vector
from linkfit.columns.roles import Roles, response_of, uniform
from linkfit.data.chunk import Chunk
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.engine.loss import Loss, QuadraticLoss, along
from linkfit.models.fitting import solver
from linkfit.models.fitting.collinear import without_collinear
from linkfit.models.fitting.multistart import best_of_starts
from linkfit.models.fitting.prepare import prepare
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.training import Training
from linkfit.parameters import ANOVAParams
from linkfit.progress import recording_warnings, report, warn
from linkfit.results.record import Record, Table
from linkfit.solvers.stopping import Fit, Outcome
from linkfit_scorer.errors import LimitError, ParameterError, UnsupportedError
from linkfit_scorer.names import listing

_MOST_TERMS = 2000

Terms = frozenset[int]  # positions among the design's effects


def train(params: ANOVAParams, request: Request) -> Record:
    shared = params.as_glm()
    shared = shared if shared.is_penalized else shared.changed(remove_collinear_columns=True)
    roles = request.roles(shared)
    terms = request.predictors(shared, roles)
    if request.terms is None:
        sizes = range(1, min(params.highest_interaction_term, len(terms)) + 1)
        if sum(math.comb(len(terms), size) for size in sizes) > _MOST_TERMS:
            raise LimitError(
                f"That makes over {_MOST_TERMS:,} terms. List fewer in x, or lower highest_interaction_term."
            )
        terms = [term for size in sizes for term in combinations([name for (name,) in terms], size)]
    elif "highest_interaction_term" in params.model_fields_set:
        warn('"highest_interaction_term" has no effect with a formula, which lists the terms itself.')
    if not terms:
        raise ParameterError("An analysis of variance needs at least one predictor in x.")
    specification = replace(
        base_specification(shared, request, roles, terms), coding="sum", center_products=params.standardize
    )
    training = prepare(shared, request, specification, allows_sparse=False)
    if training.family.predictors > 1:
        raise UnsupportedError(
            "ANOVA GLM does not take the families multinomial and ordinal, "
            f"but {listing([roles.y])} has {len(training.classes)} classes."
        )
    if params.class_sampling_factors and not params.balance_classes:
        raise ParameterError("class_sampling_factors needs balance_classes=True.")
    warn_of_unused_parameters(params, training)
    record, problem = glm.fit(_balanced(training, params) if params.balance_classes else training)
    tables = {"anova": _table(record, problem, params)}
    if params.save_transformed_framekeys:
        tables["transformed"] = training.model_matrix(range(1, len(training.design.names)))
    return record.adding(tables=tables)


def _balanced(training: Training, params: ANOVAParams) -> Training:
    y, classes = training.roles.y, training.classes
    if not classes or len(params.class_sampling_factors or classes) != len(classes):
        raise ParameterError(
            "balance_classes needs a response with two classes, and a sampling factor for each or none."
        )
    counts = training.chunks.sum(lambda chunk: np.bincount(response_of(chunk, y, classes).astype(int), minlength=2))
    factors = np.array(params.class_sampling_factors or counts.max() / counts)
    factors *= min(1.0, params.max_after_balance_size * counts.sum() / (factors @ counts))
    resample = partial(_resampled, roles=training.roles, classes=classes, factors=factors, seed=training.seed)
    return replace(training, chunks=training.chunks.map(resample))


def _resampled(chunk: Chunk, roles: Roles, classes: tuple[str, ...], factors: Vector, seed: int) -> Chunk:
    copies = factors[response_of(chunk, roles.y, classes).astype(int)] + uniform(chunk.numbers(), seed)
    return chunk.take(np.repeat(np.arange(chunk.count), copies.astype(int)))


def _table(record: Record, fitted: Problem, params: ANOVAParams) -> Table:
    effects = record.design.effects
    terms = [
        next(term for term in fitted.training.specification.terms if set(term) == set(effect.columns))
        for effect in effects
    ]
    names, everything = [":".join(term) for term in terms], frozenset(range(len(terms)))
    fit = _refitted_submodels(fitted) if fitted.design.mixed_columns else _submodels(record, fitted)
    rows = []
    for k, term in enumerate(terms):
        report(f"Testing {names[k]}", k / len(terms))
        containing = {other for other in everything if set(term) <= set(terms[other])}
        others = {1: frozenset(range(k)), 2: everything - containing, 3: everything - {k}}[params.type]
        (without, lower_rank), (within, rank) = fit(others), fit(others | {k})
        rows.append((rank - lower_rank, max(without - within, 0.0) if rank > lower_rank else 0.0))
    df, ss = np.array(rows, float).reshape(-1, 2).T
    nominal = [
        math.prod(len(getattr(record.design.inputs[name], "levels", "..")) - 1 for name in term) for term in terms
    ]
    if short := [name for name, has, should in zip(names, df, nominal, strict=True) if has < should]:
        warn(
            f"Empty cells or aliasing cost degrees of freedom in {listing(short)}. Only their estimable part is tested."
        )
    if record.actual["lambda_"] or params.non_negative:
        warn("With a penalty or bounds, the tests are only approximate.")
    residual, rank = fit(everything)
    residual, residual_df = (
        record.metrics["train"]["residual_deviance"] if not params.prior else residual,
        fitted.rows - rank,
    )
    if residual_df <= 0:
        warn("There are no residual degrees of freedom, so there is no F test. Lower highest_interaction_term.")
    with np.errstate(all="ignore"):
        ms, error = ss / df, np.float64(residual) / residual_df if residual_df > 0 else np.nan
        chi_square = np.where(df > 0, ss / record.facts["dispersion"], np.nan)
        f_p_value = special.fdtrc(df, residual_df, ms / error)
        chi_square_p_value = special.chdtrc(df, chi_square)
        # The mean deviance is a poor estimate of the dispersion, above all on rare counts, so the fit's own is used.
        scaled_f_p_value = special.fdtrc(df, residual_df, chi_square / df)
        tests = {
            "f": ms / error,
            "p_value": scaled_f_p_value if record.family.has_dispersion else chi_square_p_value,
            "f_p_value": f_p_value,
            "chi_square": chi_square,
            "chi_square_p_value": chi_square_p_value,
            "partial_eta_squared": ss / (ss + residual),
        }
    table = {
        "term": [*names, "Residuals"],
        "df": np.append(df, residual_df).astype(int),
        "ss": np.append(ss, residual),
        "ms": np.append(ms, error),
    }
    return table | {
        name: np.append(values, np.nan)
        for name, values in tests.items()
        if params.compute_p_values or "p_value" not in name
    }


def _submodels(record: Record, fitted: Problem) -> Callable[[Terms], tuple[float, int]]:
    """The deviance and rank of a model with some of the terms. A column dropped from the whole may count in a part."""
    design = record.design
    is_whole = fitted.index.size == len(design.names)
    problem = fitted if is_whole else replace(fitted, index=CoefficientIndex.of(design, 1))
    solver.check_gram(problem.coefficient_map, "The analysis of deviance", "Use fewer levels or terms.")
    penalty, start = problem.penalty(record.actual["alpha"], record.actual["lambda_"]), problem.start
    hessian = problem.loss.hessian(start.coefficients)
    loss: Loss = problem.objective_loss
    if problem.family.is_least_squares and problem.uses_gram:
        # Anchored at the fit, so that a small residual keeps its digits.
        loss = QuadraticLoss(problem.loss.at([problem.index.vector(record.beta)])[0], hessian.matrix)
        start = along(loss.anchor, hessian.matrix, start.coefficients)

    @cache
    def fit(terms: Terms) -> tuple[float, int]:
        wanted = _columns_of(problem, terms)
        free = wanted.copy()
        free[wanted] = ~hessian.matrix.subset(wanted).collinear()
        own = penalty.within(wanted if record.actual["lambda_"] else free)
        found = problem.solver.minimize(loss, own, start, problem.stop, hessian if problem.uses_gram else None)
        found = best_of_starts(problem, own, found)
        _warn_if_unfinished(found)
        point = loss.at([found.coefficients])[0] if isinstance(loss, QuadraticLoss) else found.point
        return 2 * point.value / problem.loss.multiplier, int(free.sum())

    return fit


def _refitted_submodels(fitted: Problem) -> Callable[[Terms], tuple[float, int]]:
    """Fit each from scratch, since the whole fit has mixed nearly collinear columns of different terms."""
    whole = Problem.of(fitted.training)

    @cache
    def fit(terms: Terms) -> tuple[float, int]:
        part = replace(whole, index=whole.index.without(np.flatnonzero(~_columns_of(whole, terms))))
        with recording_warnings(aloud=False):
            part = without_collinear(part, part.origin)[0]
        found = best_of_starts(part, part.base_penalty, part.solve(part.base_penalty, part.start))
        _warn_if_unfinished(found)
        return 2 * part.loss.values([found.coefficients])[0] / part.loss.multiplier, part.index.size

    return fit


def _columns_of(problem: Problem, terms: Terms) -> Array:
    """A mask of the intercept and of these terms' columns."""
    wanted = np.arange(len(problem.design.names)) == 0
    for k in terms:
        wanted[problem.design.spans[k]] = True
    return wanted


def _warn_if_unfinished(fit: Fit) -> None:
    if fit.outcome not in (Outcome.CONVERGED, Outcome.DIVERGING):
        warn(f"The fit of a model without some terms did not converge: it {fit.outcome.value}.")

"""Everything that is known about a fitted model, besides how it scores. It holds no training rows unless asked to."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.data.convert import offset_markers
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.families.base import ExponentialFamily, Family
from linkfit.families.catalog import make_family
from linkfit.inference.standard_errors import Inference
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import Complexity
from linkfit.results.random_effects import RandomEffects
from linkfit.solvers.stopping import Outcome
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.model.columns import Column, Numeric
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.ranges import MeanRange
from linkfit_scorer.model.responses import Binary, Multinomial, Regression, Response
from linkfit_scorer.model.terms import Term as ScoringTerm

Table = dict[str, Any]  # columns by name
_TWO_ETAS = np.array([0.25, 0.5])  # Every link has a mean at both.


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """One entry per alpha and lambda tried. Deviances are per unit of weight."""

    alphas: Vector
    lambdas: Vector
    starts: Array  # the non-zero values of the solver's vectors, as compressed rows
    positions: Array
    values: Array
    deviances: dict[str, Vector]  # "train", and perhaps "valid", "xval" and "xval_se"
    null_deviances: dict[str, float]
    best: int

    def vector(self, point: int, size: int) -> Vector:
        """Return the solver's vector at one point of the path."""
        entries = slice(self.starts[point], self.starts[point + 1])
        vector = np.zeros(size)
        vector[self.positions[entries]] = self.values[entries]
        return vector

    def converted(self, size: int, convert: Callable[[Vector], Vector]) -> "RegularizationPath":
        """Return the path with each of its vectors converted."""
        vectors = (convert(self.vector(point, size)) for point in range(len(self.lambdas)))
        return replace(self, **compressed(vectors))


def compressed(vectors: Iterable[Vector]) -> dict[str, Any]:
    """Return the fields in which a path holds these vectors."""
    non_zero = [(np.flatnonzero(vector), vector[vector != 0]) for vector in vectors]
    positions, values = zip(*non_zero, strict=True)
    starts = np.cumsum([0, *map(len, positions)])
    return {"starts": starts, "positions": np.concatenate(positions), "values": np.concatenate(values)}


@dataclass(frozen=True, eq=False)
class Record:
    algorithm: str
    model_id: str
    given: dict[str, Any]  # the parameters that were set
    actual: dict[str, Any]  # the values used, where they were chosen or estimated
    design: Design
    index: CoefficientIndex
    beta: Array  # (design columns, linear predictors)
    null_intercepts: Vector
    complexity: Complexity
    threshold: float = 0.5
    metrics: dict[str, Metrics] = field(default_factory=dict)  # "train", "valid", "xval"
    facts: dict[str, Any] = field(default_factory=dict)  # iterations, outcome, dispersion, lambda_max and the like
    tables: Mapping[str, Table] = field(default_factory=dict)  # "history", "data", "smooths", "anova" and the like
    warnings: list[str] = field(default_factory=list)
    inference: Inference | None = None
    path: RegularizationPath | None = None
    folds: list["Record"] = field(default_factory=list)
    random: tuple[RandomEffects, ...] = ()  # of a mixed model, by group; a GAM's are among its design's smooths
    conventions: dict[str, Any] = field(default_factory=dict)  # how the training data was written
    stored_model: Model | None = None  # if it was loaded, so that it predicts from the very terms that production reads

    @cached_property
    def family(self) -> Family:
        return make_family(self.actual, len(self.design.classes))

    @property
    def has_random_effects(self) -> bool:
        return bool(self.random or self.design.random_smooths)

    @property
    def has_log_link(self) -> bool:
        response = self.response
        return not isinstance(response, Multinomial) and response.link.traits.is_logarithm

    @property
    def falls_with_eta(self) -> bool:
        """Whether a larger linear predictor means a lower response, as with the inverse link or ordered classes."""
        if self.family.has_thresholds:
            return True
        response = self.response
        return isinstance(response, Regression) and bool(np.diff(response.link.inverse.mean(_TWO_ETAS))[0] < 0)

    @property
    def parts(self) -> list["Record"]:
        """The fitted models behind a combined model or a scorecard. Such a record has only its `model` of its own."""
        return self.facts.get("parts", [])

    @property
    def is_collinear(self) -> Array:
        """A mask of the design's columns that were dropped as collinear, and not held by the model's structure."""
        is_absent = self.index.positions.max(axis=1) < 0
        is_absent[[0, *self.facts.get("held_columns", ())]] = False
        return is_absent

    @property
    def has_covariance(self) -> bool:
        return self.inference is not None and self.inference.covariance is not None

    @property
    def is_separated(self) -> bool:
        return bool(self.facts.get("outcome") == Outcome.DIVERGING.value)

    @property
    def has_robust_errors(self) -> bool:
        return self.given.get("cluster_column") is not None or self.given.get("cov_type", "model") != "model"

    @property
    def weights_are_precisions(self) -> bool:
        """Whether a row's weight divides its variance, as trials or exposures do, rather than counting repeats."""
        if self.family.has_dispersion:
            return not self.random or self.given.get("weights_kind") == "precision"
        is_share = self.family.support.highest == 1 and not self.design.classes
        return is_share or bool(self.facts.get("response_is_rate"))

    @property
    def parameter_count(self) -> float:
        """What AIC and BIC count. A smooth counts by its effective degrees of freedom."""
        return self.complexity.coefficients + self.complexity.extra + self.family.likelihood_parameters

    @cached_property
    def model(self) -> Model:
        """The part that scores, which is all that production reads."""
        if self.stored_model:
            return self.stored_model
        design = self.design
        terms, intercepts, response = self._fixed_part()
        if isinstance(response, Binary):
            response = replace(response, threshold=self.threshold)
        offset = design.roles.offset
        columns = tuple(_never_imputed(column) if column.name == offset else column for column in design.columns)
        for group in self.random:
            columns = (*columns, group.factor)
            terms = (*terms, *group.scoring_terms(design))
        derivation = design.derivation
        means = self.family.mean_bounds if isinstance(self.family, ExponentialFamily) else ()
        return Model(
            columns=columns,
            intercept=intercepts,
            terms=terms,
            response=response,
            offset_column=offset,
            algorithm=self.algorithm,
            model_id=self.model_id,
            mean_range=MeanRange(*map(float, means)),
            offset_markers=() if offset in derivation.by_column else offset_markers(offset, self.conventions),
            derivation=derivation.with_unchanged_inputs({offset, *(column.name for column in columns)}),
            best_contributions=dict(zip(*self.tables.get("best_contributions", {}).values(), strict=True)),
            higher_is_better=self.falls_with_eta,
        )

    def _fixed_part(self) -> tuple[tuple[ScoringTerm, ...], Vector, Response]:
        """An ordinal model's linear predictors share their terms, and their intercepts become its thresholds."""
        design = self.design
        if not self.family.has_thresholds:
            terms, intercepts = design.scoring_terms(self.beta)
            return terms, intercepts, self.family.response(design.classes, intercepts.tolist())
        terms, (first_threshold,) = design.scoring_terms(self.beta[:, :1])
        thresholds = np.maximum.accumulate(self.beta[0] - self.beta[0, 0] + first_threshold)
        return terms, np.zeros(1), self.family.response(design.classes, thresholds.tolist())

    @property
    def response(self) -> Response:
        """The response for metrics. Only an ordinal one needs the model's terms, which take time to build."""
        return self.model.response if self.family.has_thresholds else self.family.response(self.design.classes, ())

    def adding(self, **parts: dict[str, Any]) -> "Record":
        """Return the record with more entries in the named dicts."""
        return replace(self, **{name: getattr(self, name) | more for name, more in parts.items()})


def require_fitted(record: Record, question: str) -> None:
    if record.parts:
        raise UnsupportedError(f"{question} is for a fitted model. Ask it of one of this model's parts.")


def _never_imputed(offset: Column) -> Column:
    """A row without its offset has no prediction, even if a term reads that column too."""
    assert isinstance(offset, Numeric)
    return replace(offset, fill=math.nan)

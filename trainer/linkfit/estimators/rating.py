"""Tariffs and scorecards, as methods and models. docs/tariffs.md and docs/scorecards.md have the definitions."""

from abc import ABC, abstractmethod
from dataclasses import replace
from importlib import import_module
from typing import Any, ClassVar, Self

from linkfit.estimators import predictions
from linkfit.estimators.scoring import Scoring
from linkfit.metrics.metrics import data_frame
from linkfit.postestimation.observed import Observed
from linkfit.rating import combination, lift
from linkfit.rating.relativities import relativities
from linkfit.rating.scorecard import SCORECARD, points_table, scorecard
from linkfit.rating.stability import stability
from linkfit.report import summary
from linkfit.results.record import Record
from linkfit.results.sources import open_rows
from linkfit_scorer.errors import ParameterError


class Tariff(ABC):
    """Where a method takes `options`, they are those of `linkfit.read`, and `client`, `threads` and `memory_limit`."""

    @property
    @abstractmethod
    def record(self) -> Record: ...

    def relativities(self, level: float = 0.95, base: str = "reference") -> Any:
        """The base rate, and each level's multiplier with its limits. base="exposure" puts the largest levels at 1."""
        return data_frame(relativities(self.record, level, base))

    def lift_table(self, frame: Any, groups: int = 10, *, y: str | None = None, **options: Any) -> Any:
        """Actual and expected rates, in groups of equal exposure by expected rate. `y` is as in `gini_index`."""
        return data_frame(lift.lift_table(_observed(self.record, frame, y, options), groups))

    def gini_index(self, frame: Any, *, y: str | None = None, **options: Any) -> float:
        """How well the expected rate sorts the exposure. `y` names the response, which a combined model has none of."""
        return _observed(self.record, frame, y, options).gini()


class WithRating(Tariff):
    def scorecard(self, points: float = 600, odds: float = 50, pdo: float = 20, rounded: bool = False) -> "Scorecard":
        """A model that predicts points: so many at these odds of the first class, and `pdo` more as they double."""
        return Scorecard(scorecard(self.record, points, odds, pdo, rounded))

    def reasons(self, frame: Any, top: int = 4, **options: Any) -> Any:
        """The raw columns that raise each row's prediction most, over their best values in training."""
        return _reasons(self.record, frame, top, options)

    def stability(self, frame: Any, **options: Any) -> Any:
        """The population stability index of each raw column and of the prediction, against the training rows."""
        return data_frame(stability(self.record, open_rows(self.record, frame, options)))


class Assembled(Scoring):
    """A model that was made from fitted ones."""

    algorithm: ClassVar[str]

    def __init__(self, record: Record) -> None:
        self._record = record

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls(record)

    @property
    def record(self) -> Record:
        return self._record

    @property
    def model_id(self) -> str:
        return self._record.model_id

    @property
    def parts(self) -> list[Any]:
        """The fitted models, with all their accessors."""
        catalog = import_module("linkfit.estimators.catalog")  # It imports this module.
        return list(map(catalog.model_of, self._record.parts))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A {self.algorithm} model has no {name}. Ask it of a fitted model, such as .parts[0].")

    def summary(self) -> str:
        return summary.text(self._record)

    def __repr__(self) -> str:
        return self.summary()


class Combined(Assembled, Tariff):
    """A model whose prediction is the product of its parts'."""

    algorithm = combination.COMBINED


class Scorecard(Assembled):
    """A model that predicts points."""

    algorithm = SCORECARD

    def table(self) -> Any:
        """The points of each band, with its training rows' count, event rate and weight of evidence."""
        return data_frame(points_table(self.record))

    def reasons(self, frame: Any, top: int = 4, **options: Any) -> Any:
        """The raw columns that cost each row most points, against their best values in training."""
        return _reasons(self.record, frame, top, options)

    def stability(self, frame: Any, **options: Any) -> Any:
        """That of the fitted model, whose probabilities rank the rows as unrounded points do."""
        (fitted,) = self.record.parts
        return data_frame(stability(fitted, open_rows(fitted, frame, options)))


def combine(*models: Tariff) -> Combined:
    """Multiply models with the log link, as a frequency and a severity make a pure premium."""
    return Combined(combination.combine(_records(models, "combine(frequency, severity)")))


def double_lift(a: Tariff, b: Tariff, frame: Any, groups: int = 10, *, y: str | None = None, **options: Any) -> Any:
    """Two models' rates beside the actual ones, in groups of equal exposure by the ratio of a's rate to b's."""
    first, second = _records((a, b), "double_lift(a, b, frame)")
    of_fitted = next((one.design.roles.y for one in (first, second) if not one.parts), None)
    rows = [_observed(one, frame, y or (of_fitted if one.parts else None), options) for one in (first, second)]
    return data_frame(lift.double_lift(rows[0], rows[1], groups))


def _records(models: tuple[Tariff, ...], call: str) -> list[Record]:
    if not all(isinstance(model, Tariff) for model in models):
        raise ParameterError(f"Give the fitted or combined models themselves, as in {call}.")
    return [model.record for model in models]


def _observed(record: Record, frame: Any, y: str | None, options: dict[str, Any]) -> Observed:
    if y is not None:
        record = replace(record, design=replace(record.design, roles=replace(record.design.roles, y=y)))
    elif record.parts:
        raise ParameterError('A combined model has no response of its own. Name one, as in y="claim_cost".')
    return lift.observed(record, open_rows(record, frame, options))


def _reasons(record: Record, frame: Any, top: int, options: dict[str, Any]) -> Any:
    return predictions.by_row(predictions.reasons(record, open_rows(record, frame, options), top), frame)

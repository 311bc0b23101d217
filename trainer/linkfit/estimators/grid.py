"""`linkfit.GridSearch` trains a model for each combination of some parameters' values, and ranks the models."""

import copy
import math
import random
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, Self

from pydantic import Field

from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.estimators.base import Estimator
from linkfit.estimators.request import expected_by_call
from linkfit.metrics.metrics import HIGHER_IS_BETTER, Metrics, data_frame, has_stalled
from linkfit.options import Options, plain
from linkfit.progress import listening, relaying, warn
from linkfit.report.terminal import showing_progress
from linkfit_scorer.errors import LimitError, LinkfitError, ParameterError, StateError

_MOST_MODELS = 100_000
_MOST_COMBINATIONS = 2**62  # Combinations are drawn by number, from a range whose length must fit 64 bits.


class SearchCriteria(Options):
    strategy: Literal["Cartesian", "RandomDiscrete"] = Field(
        "Cartesian", description="Every combination in order, or in a random order."
    )
    max_models: int = Field(0, ge=0, description="Stop after this many models. 0 is no limit.")
    max_runtime_secs: float = Field(0, ge=0, description="Start no model after this long. 0 is no limit.")
    seed: int = Field(-1, description="Fixes the random order.")
    stopping_rounds: int = Field(0, ge=0, description="Stop when the best score has stalled for this many models.")
    stopping_metric: str = Field("AUTO", description="That score. AUTO is the deviance.")
    stopping_tolerance: float = Field(0.001, ge=0, description="The relative gain that counts as progress.")


class GridSearch:
    """A model for each combination of `hyper_params`. Its key "subspaces" lists dicts of values that go together."""

    def __init__(
        self, model: Estimator | type[Estimator], hyper_params: Mapping[str, Any], grid_id: str | None = None,
        search_criteria: Mapping[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.estimator = model() if isinstance(model, type) else model
        self.grid_id = grid_id or f"grid_{secrets.token_hex(4)}"
        self.criteria = SearchCriteria.of(search_criteria or {})
        self.hyper_params = plain(hyper_params)
        common = dict(self.hyper_params)
        subspaces = common.pop("subspaces", None) or [{}]
        if not isinstance(subspaces, list) or not all(isinstance(space, dict) for space in subspaces):
            raise ParameterError("subspaces must be a list of dicts of parameters.")
        self._spaces = [self._space(common | space) for space in subspaces]
        self.models: list[Estimator] = []
        self.failures: list[tuple[dict[str, Any], str]] = []
        self._combinations: dict[Estimator, dict[str, Any]] = {}

    def _space(self, given: dict[str, Any]) -> dict[str, list[Any]]:
        """Check the names of the parameters, and give each a list of values."""
        space = {
            self.estimator.params.field_name(name): values if isinstance(values, list) else [values]
            for name, values in given.items()
        }
        if not space or not all(space.values()):
            raise ParameterError("hyper_params needs at least one parameter, and at least one value for each.")
        return space

    def combinations(self) -> Iterator[dict[str, Any]]:
        """Yield the parameters of each model that the search may train, in its order."""
        criteria = self.criteria
        total = sum(map(_size, self._spaces))
        count = min(total, criteria.max_models or total)
        if count > _MOST_MODELS or total > _MOST_COMBINATIONS:
            raise LimitError(f"The grid has {total:,} models, but the limit is {_MOST_MODELS:,}. Set max_models.")
        generator = random.Random(None if criteria.seed == -1 else criteria.seed)
        numbers = generator.sample(range(total), count) if criteria.strategy == "RandomDiscrete" else range(count)
        for number in numbers:
            yield self._combination(number)

    def _combination(self, number: int) -> dict[str, Any]:
        """Combinations are numbered space after space. Within a space, the first parameter varies fastest."""
        for space in self._spaces:
            if number < _size(space):
                break
            number -= _size(space)
        combination = {}
        for name, values in space.items():
            number, position = divmod(number, len(values))
            combination[name] = values[position]
        return combination

    def train(
        self, x: Any = None, y: Any = None, training_frame: Any = None, *, validation_frame: Any = None, **options: Any
    ) -> Self:
        """This takes what an estimator's `train` takes. Files are parsed once, and all models share their folds."""
        reading = ReadOptions.of({name: options.pop(name) for name in ReadOptions.model_fields if name in options})
        if isinstance(y, str | int | None) and training_frame is not None:
            expected = expected_by_call(self.estimator.params, x, y, options.get("formula"))
            training_frame = Source.of(training_frame, reading, expected)
            if validation_frame is not None:
                validation_frame = Source.for_validation(validation_frame, training_frame, reading, expected)
        else:
            options |= reading.given()
        self._search(lambda model: model.train(x, y, training_frame, validation_frame=validation_frame, **options))
        if self.failures:
            _, first_message = self.failures[0]
            warn(
                f"{len(self.failures)} model(s) of the grid failed; `failures` has them all. The first: {first_message}"
            )
        self.models = self.get_grid().models
        return self

    def _search(self, train: Callable[[Estimator], object]) -> None:
        """Fill `models` and `failures` until a criterion says to stop. If every model fails, raise the last error."""
        criteria = self.criteria
        shared = self.estimator.params.given()
        combinations = list(self.combinations())
        if shared.get("seed") is None:  # One seed gives every model the same folds.
            shared["seed"] = secrets.randbelow(2**31)
        self.models = []
        self.failures = []
        self._combinations = {}
        deadline = time.monotonic() + (criteria.max_runtime_secs or math.inf)
        metric = "deviance" if criteria.stopping_metric == "AUTO" else criteria.stopping_metric.lower()
        best_scores: list[float] = []
        with showing_progress():
            for k, combination in enumerate(combinations):
                parameters = shared | {"model_id": f"{self.grid_id}_model_{k + 1}"} | combination
                try:
                    model = type(self.estimator)(**parameters)
                    with listening(relaying(f"Model {k + 1} of {len(combinations)}", k / len(combinations))):
                        train(model)
                except LinkfitError as error:
                    self.failures.append((combination, str(error)))
                    last_error = error
                    continue
                self.models.append(model)
                self._combinations[model] = combination
                best_model = self.get_grid(metric).models[0]
                best_scores.append(_held_out_metrics(best_model)[metric])
                if time.monotonic() > deadline:
                    break
                if has_stalled(best_scores, metric, criteria.stopping_rounds, criteria.stopping_tolerance):
                    break
        if not self.models:
            raise last_error

    def get_grid(self, sort_by: str = "deviance", decreasing: bool | None = None) -> Self:
        """Return a copy with its models best first: by cross-validation, else by validation, else by training."""
        if not self.models:
            raise StateError("The grid has not been trained. Call train first.")
        if decreasing is None:
            decreasing = sort_by.lower() in HIGHER_IS_BETTER

        def rank(model: Estimator) -> tuple[bool, float]:
            score = _held_out_metrics(model)[sort_by]
            return math.isnan(score), -score if decreasing else score

        grid = copy.copy(self)
        grid.models = sorted(self.models, key=rank)
        return grid

    @property
    def model_ids(self) -> list[str | None]:
        return [model.model_id for model in self.models]

    def summary(self, metric: str = "deviance") -> Any:
        """Tabulate each model's id, combination and score."""
        rows = [
            {"model_id": model.model_id, **self._combinations[model], metric: _held_out_metrics(model)[metric]}
            for model in self.models
        ]
        columns = dict.fromkeys(name for row in rows for name in row)
        return data_frame({name: [row.get(name) for row in rows] for name in columns})

    def __getitem__(self, position: int) -> Estimator:
        return self.models[position]

    def __len__(self) -> int:
        return len(self.models)

    def __str__(self) -> str:
        return str(self.summary())


def _size(space: dict[str, list[Any]]) -> int:
    return math.prod(map(len, space.values()))


def _held_out_metrics(model: Estimator) -> Metrics:
    metrics = model.record.metrics
    return metrics.get("xval") or metrics.get("valid") or metrics["train"]

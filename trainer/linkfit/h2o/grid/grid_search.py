"""H2O's grid search."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Self

from linkfit.estimators.grid import GridSearch
from linkfit.h2o.models import H2OModel, native_value, wrap
from linkfit.h2o.unsupported import unsupported


class H2OGridSearch:
    def __init__(
        self,
        model: Any,
        hyper_params: dict[str, Any],
        grid_id: str | None = None,
        search_criteria: dict[str, Any] | None = None,
    ) -> None:
        estimator = (model() if isinstance(model, type) else model).native
        self.native = GridSearch(estimator, _native_space(hyper_params), grid_id, search_criteria)
        self.models: list[H2OModel] = []

    def train(self, x: Any = None, y: Any = None, training_frame: Any = None, **params: Any) -> Self:
        """Other arguments are a validation_frame, or parameters for every model."""
        held = params.pop("validation_frame", None)
        self.native.estimator = type(self.native.estimator)(**self.native.estimator.params.given() | params)
        self.models = list(map(wrap, self.native.train(x, y, training_frame, validation_frame=held).models))
        return self

    def get_grid(self, sort_by: str = "deviance", decreasing: bool | None = None) -> Self:
        grid, wrapped = copy(self), {model.model_id: model for model in self.models}
        grid.native = self.native.get_grid(sort_by, decreasing)
        grid.models = [wrapped[name] for name in grid.native.model_ids]
        return grid

    def sorted_metric_table(self) -> Any:
        return self.native.summary()

    summary = sorted_metric_table

    def show(self) -> None:
        print(self)

    def __getitem__(self, position: int) -> H2OModel:
        return self.models[position]

    def __iter__(self) -> Iterator[H2OModel]:
        return iter(self.models)

    def __len__(self) -> int:
        return len(self.models)

    def __getattr__(self, name: str) -> Any:
        if name not in ("model_ids", "grid_id", "hyper_params", "failures"):
            raise unsupported("H2OGridSearch", name)
        return getattr(self.native, name)

    def __repr__(self) -> str:
        return str(self.native) if self.models else "H2OGridSearch, not trained"


def _native_space(space: dict[str, Any]) -> dict[str, Any]:
    return {
        name: list(map(_native_space, values))
        if name == "subspaces"
        else [native_value(name, one) for one in values]
        if isinstance(values, list)
        else values
        for name, values in space.items()
    }

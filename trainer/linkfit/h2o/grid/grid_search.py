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
        h2o_model = model() if isinstance(model, type) else model
        self.native = GridSearch(h2o_model.native, _native_space(hyper_params), grid_id, search_criteria)
        self.models: list[H2OModel] = []

    def train(self, x: Any = None, y: Any = None, training_frame: Any = None, **params: Any) -> Self:
        """Other arguments are a validation_frame, or parameters for every model."""
        validation_frame = params.pop("validation_frame", None)
        estimator = self.native.estimator
        self.native.estimator = type(estimator)(**estimator.params.given() | params)
        self.native.train(x, y, training_frame, validation_frame=validation_frame)
        self.models = list(map(wrap, self.native.models))
        return self

    def get_grid(self, sort_by: str = "deviance", decreasing: bool | None = None) -> Self:
        models_by_id = {model.model_id: model for model in self.models}
        grid = copy(self)
        grid.native = self.native.get_grid(sort_by, decreasing)
        grid.models = [models_by_id[model_id] for model_id in grid.native.model_ids]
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
    """Look up the frames that a grid's values name by their keys."""
    native = dict(space)
    for name, values in space.items():
        if name == "subspaces":
            native[name] = list(map(_native_space, values))
        elif isinstance(values, list):
            native[name] = [native_value(name, value) for value in values]
    return native

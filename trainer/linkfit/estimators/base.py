"""What every estimator can do: train, predict, save and export."""

import secrets
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from linkfit.algorithms.request import Request
from linkfit.data.options import ReadOptions
from linkfit.engine.executors.threads import single_threaded_blas
from linkfit.estimators import predictions
from linkfit.estimators.inference import WithInference
from linkfit.estimators.rating import WithRating
from linkfit.estimators.request import TrainArguments, make_request
from linkfit.estimators.scoring import PathLike, Scoring
from linkfit.metrics.metrics import HasMetrics, Metrics, data_frame
from linkfit.parameters import LOCAL_ONLY, PARAMS, Column
from linkfit.progress import recording_warnings
from linkfit.report import summary
from linkfit.report.terminal import showing_progress
from linkfit.results import evaluation, tables
from linkfit.results.record import Record, Table
from linkfit.results.sources import open_rows, source_for
from linkfit.solvers.stopping import Outcome
from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import StateError

if TYPE_CHECKING:
    from linkfit.report.plots import Plots


_SETS = {"train": "training", "valid": "a validation_frame", "xval": "nfolds or a fold_column"}


class Estimator(HasMetrics, Scoring, WithInference, WithRating):
    algorithm: ClassVar[str]

    def __init__(self, **params: Any) -> None:
        """docs/parameters.md lists the parameters."""
        self.params = PARAMS[self.algorithm].of(params)
        self._record: Record | None = None

    @classmethod
    def of(cls, record: Record) -> Self:
        estimator = cls(**record.given)
        estimator._record = record
        return estimator

    def train(
        self,
        x: Sequence[Column] | None = None,
        y: Any = None,
        training_frame: Any = None,
        *,
        validation_frame: Any = None,
        formula: str | None = None,
        client: Any = None,
        **options: Any,
    ) -> Self:
        """Fit afresh. `client` is a Dask client. `options` are those of `linkfit.read`, or parameters for this fit."""
        call = TrainArguments(x, y, formula, training_frame, validation_frame, client, options)
        with recording_warnings() as fit_warnings, showing_progress(), single_threaded_blas():
            params, request = make_request(self.params, call)
            record = self._fit(params, request)
        identity: dict[str, Any] = {
            "algorithm": self.algorithm,
            "given": {name: value for name, value in params.given().items() if name not in LOCAL_ONLY},
            "conventions": request.sources.training.conventions.given(),
        }
        name = params.model_id or f"{self.algorithm}_{secrets.token_hex(4)}"
        folds = [replace(fold, model_id=f"{name}_cv_{k + 1}", **identity) for k, fold in enumerate(record.folds)]
        record = record.adding(facts={"formula": formula}) if formula else record
        self._record = replace(record, model_id=name, warnings=fit_warnings, folds=folds, **identity)
        if params.export_checkpoints_dir:
            self.save_in(params.export_checkpoints_dir)
        return self

    @staticmethod
    @abstractmethod
    def _fit(params: Any, request: Request) -> Record: ...

    @property
    def record(self) -> Record:
        if self._record is None:
            raise StateError("The model has not been trained. Call train first.")
        return self._record

    @property
    def model_id(self) -> str | None:
        return self._record.model_id if self._record else self.params.model_id

    @property
    def actual_params(self) -> dict[str, Any]:
        """Every parameter, with the value that was used, chosen or estimated."""
        record = self.record
        used = dict(PARAMS[self.algorithm].of(record.given))
        chosen = {name: value for name, value in record.actual.items() if name in used}
        return used | chosen | {"model_id": record.model_id, "response_column": record.design.roles.y}

    @property
    def warnings(self) -> list[str]:
        return list(self.record.warnings)

    @property
    def converged(self) -> bool:
        return bool(self.record.facts.get("outcome") == Outcome.CONVERGED.value)

    @property
    def classes(self) -> list[str]:
        return list(self.record.design.classes)

    def residuals(self, frame: Any, kind: str = "deviance", *, seed: int | None = None, **options: Any) -> Any:
        """ "deviance", "pearson", "response" or "working" residuals, as R defines them, or "quantile" residuals.

        The last are randomized where the response is discrete. They depend only on `seed` and the row's position.
        """
        parts = predictions.residuals(self.record, open_rows(self.record, frame, options), kind, seed)
        return predictions.by_row(parts, frame)["residual"]

    def model_performance(
        self,
        test_data: Any = None,
        train: bool = False,
        valid: bool = False,
        xval: bool = False,
        *,
        offset: bool = True,
        **options: Any,
    ) -> Metrics:
        if test_data is None:
            return self._for_sets(lambda metrics: metrics, train, valid, xval)
        source = source_for(self.record, test_data, ReadOptions.of(options))
        return evaluation.evaluate(
            self.record, source, source.executor(len(source.names)), offset, self.params.custom_metric_func
        )

    def coef(self) -> dict[str, Any]:
        return tables.named(self.record, self.record.design.original(self.record.beta))

    def coef_norm(self) -> dict[str, Any]:
        """For numeric columns with mean 0 and standard deviation 1."""
        return tables.named(self.record, self.record.design.standardized(self.record.beta))

    def coef_names(self) -> list[str]:
        return list(tables.flat_names(self.record))

    def coef_with_p_values(self) -> Any:
        tables.critical_value(self.record, 0.95)
        return data_frame(tables.coefficients(self.record))

    def varimp(self) -> Any:
        """The sizes of the standardized coefficients, largest first."""
        return data_frame(tables.importance(self.record))

    def derived_columns(self) -> Any:
        """Each expression that the model computes, with its raw columns and what it learned from the training rows."""
        return data_frame(tables.derived_columns(self.record))

    def dispersion(self) -> float:
        return self._fact("dispersion")

    def num_iterations(self) -> int:
        return self._fact("iterations")

    def default_threshold(self) -> float:
        if len(self.record.design.classes) != 2:
            raise StateError("Only a model of two classes has a threshold.")
        return self.record.threshold

    def scoring_history(self) -> Any:
        return data_frame(self._table("history", "its own fit"))

    def summary(self) -> str:
        return summary.text(self.record)

    @property
    def plot(self) -> "Plots":
        """Figures, such as `model.plot.coefficients()`. They need the extra "plot"."""
        from linkfit.report.plots import Plots

        return Plots(self.record)

    def report(self, path: PathLike | None = None, frame: Any = None, **options: Any) -> str:
        """One self-contained HTML page, also written to `path`. A `frame` adds metrics and plots of its rows."""
        from linkfit.report.page import page

        source = None if frame is None else source_for(self.record, frame, ReadOptions.of(options))
        with showing_progress():
            html = page(self.record, source)
        if path is not None:
            with replacing(path) as file:
                file.write(html.encode(errors="replace"))
        return html

    def __str__(self) -> str:
        return self.summary() if self._record else repr(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.params.given().items())})"

    def _repr_html_(self) -> str | None:
        from linkfit.report.notebook import fragment

        return fragment(self.record) if self._record else None

    def _for_sets(self, read: Callable[[Metrics], Any], train: bool, valid: bool, xval: bool) -> Any:
        chosen = [name for name, is_asked in zip(_SETS, (train, valid, xval), strict=True) if is_asked] or ["train"]
        for name in set(chosen) - self.record.metrics.keys():
            raise StateError(f"The model has no {name} metrics. They come from {_SETS[name]}.")
        values = {name: read(self.record.metrics[name]) for name in chosen}
        return values if len(values) > 1 else values[chosen[0]]

    def _table(self, name: str, needs: str) -> Table:
        if name not in self.record.tables:
            raise StateError(f"The model does not have that table. It comes from {needs}.")
        return self.record.tables[name]

    def _fact(self, name: str) -> Any:
        if name not in self.record.facts:
            raise StateError(f"The model has no {name}, since it is a fold's or was made from given coefficients.")
        return self.record.facts[name]

"""`linkfit.GLM`"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from linkfit.algorithms import glm
from linkfit.arrays import Array
from linkfit.engine.executors.threads import single_threaded_blas
from linkfit.estimators.base import Estimator
from linkfit.metrics.metrics import data_frame
from linkfit.postestimation.refit import refit
from linkfit.progress import recording_warnings
from linkfit.report.terminal import showing_progress
from linkfit.results import tables
from linkfit.results.record import Record, RegularizationPath
from linkfit.results.sources import open_rows
from linkfit_scorer.errors import ParameterError, StateError


class GLM(Estimator):
    """A generalized linear model, with an elastic net penalty unless `lambda_=0`."""

    algorithm = "glm"
    _fit = staticmethod(glm.train)

    def lambda_best(self) -> float:
        return float(self.record.actual["lambda_"])

    def alpha_best(self) -> float:
        return float(self.record.actual["alpha"])

    def lambda_max(self) -> float:
        """The least lambda that leaves every penalized coefficient at 0."""
        return self._fact("lambda_max")

    def lambda_1se(self) -> float:
        """The largest lambda whose cross-validated deviance is within one standard error of the best."""
        path = self._path
        if "xval" not in path.deviances:
            raise StateError("lambda_1se needs cross-validation: set nfolds or a fold_column.")
        limit = path.deviances["xval"][path.best] + path.deviances["xval_se"][path.best]
        return float(path.lambdas[(path.deviances["xval"] <= limit) & (path.alphas == path.alphas[path.best])].max())

    def regularization_path(self) -> dict[str, Any]:
        record = self.record
        path = self._path
        betas = [self._beta_at(point) for point in range(len(path.lambdas))]
        explained = {
            name: 1 - path.deviances[name] / null
            for name, null in path.null_deviances.items()
            if null and name in path.deviances
        }
        return {
            "lambdas": path.lambdas.tolist(),
            "alphas": path.alphas.tolist(),
            "coefficients": [tables.named(record, record.design.original(beta)) for beta in betas],
            "coefficients_std": [tables.named(record, record.design.standardized(beta)) for beta in betas],
            **{
                f"explained_deviance_{name}": explained[name].tolist() if name in explained else None
                for name in ("train", "valid")
            },
            **{f"deviance_{name}": values.tolist() for name, values in path.deviances.items()},
        }

    def at_lambda(self, lambda_: float, alpha: float | None = None) -> Self:
        """The model at one point of the path. It predicts and exports, but has no training metrics."""
        path = self._path
        alpha = self.alpha_best() if alpha is None else alpha
        points = np.flatnonzero(np.isclose(path.lambdas, lambda_, rtol=1e-6, atol=0) & (path.alphas == alpha))
        if not len(points):
            raise ParameterError(
                f"The path has no lambda {lambda_} with alpha {alpha}. regularization_path() lists them."
            )
        return self._made(self._beta_at(points[0]), None, {"lambda_": float(path.lambdas[points[0]]), "alpha": alpha})

    def refit(self, frame: Any, **options: Any) -> Self:
        """The same model without its penalty, and with standard errors. Dropped terms and fused levels stay so."""
        with recording_warnings() as fit_warnings, showing_progress(), single_threaded_blas():
            record = refit(self.record, open_rows(self.record, frame, options))
        return self.of(replace(record, warnings=fit_warnings))

    def with_coefficients(self, coefficients: dict[str, Any], threshold: float | None = None) -> Self:
        """A model with some or all coefficients replaced, given as `coef()` gives them."""
        if threshold is not None and not 0 <= threshold <= 1:
            raise ParameterError(f"threshold must be from 0 to 1, not {threshold}.")
        return self._made(
            self.record.design.internal(tables.changed_coefficients(self.record, coefficients)), threshold, {}
        )

    @staticmethod
    def makeGLMModel(model: "GLM", coefs: dict[str, Any], threshold: float = 0.5) -> "GLM":
        """H2O's name for `with_coefficients`."""
        return model.with_coefficients(coefs, threshold)

    @staticmethod
    def getGLMRegularizationPath(model: "GLM") -> dict[str, Any]:
        """H2O's name for `regularization_path`."""
        return model.regularization_path()

    def variance_inflation_factors(self) -> dict[str, float]:
        record = self.record
        if record.inference is None or record.inference.inflation is None:
            raise StateError(
                "Variance inflation factors need compute_p_values=True, an intercept and at most two classes."
            )
        return dict(zip(record.design.names[1:], record.inference.inflation[1:].tolist(), strict=True))

    def cross_validation_metrics_summary(self) -> Any:
        return data_frame(self._table("folds", "nfolds or a fold_column"))

    def cross_validation_models(self) -> list[Self]:
        if not self.record.folds:
            raise StateError("The model has no folds' models. They come from nfolds and keep_cross_validation_models.")
        return [self.of(fold) for fold in self.record.folds]

    def cross_validation_holdout_predictions(self) -> Any:
        return data_frame(self._table("holdout_predictions", "keep_cross_validation_predictions=True"))

    def cross_validation_fold_assignment(self) -> Any:
        """Folds count from 0. A row that was not used has -1."""
        return data_frame(self._table("fold_assignment", "keep_cross_validation_fold_assignment=True"))

    @property
    def _path(self) -> RegularizationPath:
        if self.record.path is None:
            raise StateError("The model has no path, since it is a fold's or was made from given coefficients.")
        return self.record.path

    def _beta_at(self, point: int) -> Array:
        """The intercepts get the shift that `prior`, or a multinomial's centring, gave the chosen model."""
        record = self.record
        path = self._path
        beta = record.index.table(path.vector(point, record.index.size))
        chosen = record.index.table(path.vector(path.best, record.index.size))
        beta[0] += record.beta[0] - chosen[0]
        beta[1:] += np.where(record.index.positions < 0, record.beta, 0.0)[1:]  # These are fixed.
        if record.family.has_slopes_by_class and record.index.positions[1:, 0].max(initial=-1) >= 0:
            beta[0] -= record.design.original(beta)[0].mean()
        return beta

    def _made(self, beta: Array, threshold: float | None, actual: dict[str, Any]) -> Self:
        record = self.record
        complexity = replace(record.complexity, coefficients=int(np.count_nonzero(record.index.vector(beta))))
        # Nothing that was measured on the fit holds for other coefficients.
        made = Record(
            algorithm=record.algorithm,
            model_id=f"{record.model_id}_made",
            given=record.given,
            actual=record.actual | actual,
            design=record.design,
            index=record.index,
            beta=beta,
            null_intercepts=record.null_intercepts,
            complexity=complexity,
            threshold=record.threshold if threshold is None else threshold,
            conventions=record.conventions,
        )
        return self.of(made)

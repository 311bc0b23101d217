"""GLMs and GAMs as scikit-learn estimators. They need the extra "sklearn".

Defaults follow scikit-learn's habits rather than H2O's: no penalty for regressors, and a slight ridge for
classifiers, which keeps separable classes finite. `params` takes any other linkfit parameter.
"""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_consistent_length, check_is_fitted, validate_data

from linkfit.arrays import Array
from linkfit.data.formats.memory import ColumnTable
from linkfit.estimators.gam import GAM
from linkfit.estimators.glm import GLM
from linkfit.families.continuous import Gaussian
from linkfit_scorer.errors import DataError
from linkfit_scorer.names import distinct

__all__ = ["GAMClassifier", "GAMRegressor", "GLMClassifier", "GLMRegressor"]

_FEWEST_TO_SMOOTH = 10  # distinct values


class _Wrapper(BaseEstimator):  # type: ignore[misc]
    _kind: ClassVar[type[GLM]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.sparse = True, self._kind is GLM
        return tags

    def _fit(self, table: ColumnTable, y: Any, weights: Any, offset: Any) -> None:
        if table.rows < 2:
            raise DataError("A model cannot be fitted to 1 sample.")
        given = self.get_params()
        params = (given.pop("params") or {}) | given
        params["lambda_"] = params.pop("alpha")
        l1_share = params.pop("l1_ratio")
        if l1_share or params["lambda_"] or params.get("lambda_search"):  # the defaults ask for no penalty at all
            params["alpha"] = l1_share
        names = distinct(["y", "weight", "offset"], table.names)
        columns = {names[0]: y}
        if weights is not None:
            columns[names[1]], params["weights_column"] = _check_sample_weight(weights, np.zeros(table.rows)), names[1]
            if not columns[names[1]].any():
                raise DataError("Every sample weight is zero.")
        if offset is not None:
            columns[names[2]], params["offset_column"] = np.asarray(offset, float), names[2]
        used = None if weights is None else columns[names[1]] > 0
        kind, params = self._specified(params, table, used)
        smoothed = [table.names[one] if isinstance(one, int) else one for one in params.get("gam_columns", ())]
        self.model_ = kind(**params).train(
            [name for name in table.names if name not in smoothed], names[0], table.having(columns)
        )
        self.n_iter_ = max(self.model_.num_iterations(), 1)

    def _specified(
        self, params: dict[str, Any], table: ColumnTable, used: Array | None
    ) -> tuple[type[GLM], dict[str, Any]]:
        return self._kind, params

    def _table(self, x: Any, reset: bool) -> ColumnTable:
        """A data frame keeps its categoricals; anything else becomes a matrix of numbers."""
        if isinstance(x, pd.DataFrame) and x.size:
            validate_data(self, x, reset=reset, skip_check_array=True)
        else:
            x = validate_data(
                self, x, reset=reset, accept_sparse=self._kind is GLM and "csr", ensure_all_finite="allow-nan"
            )
        if reset:
            self._names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])]))
        if sparse.issparse(x):
            return ColumnTable({}, x.shape[0], x, tuple(self._names))
        columns = (column for _, column in x.items()) if isinstance(x, pd.DataFrame) else x.T
        return ColumnTable(dict(zip(self._names, columns, strict=True)), x.shape[0])

    def _predicted(self, x: Any, offset: Any) -> Any:
        check_is_fitted(self)
        table, name = self._table(x, reset=False), self.model_.record.design.roles.offset
        if offset is not None and name is None:
            raise DataError("The model was fitted without an offset.")
        is_own = name is not None and name in table.names  # from `params`, as a column of X
        given = {} if offset is None else {str(name): np.asarray(offset, float)}
        return self.model_.predict(table.having(given), offset=is_own or offset is not None)

    def _checked(self, x: Any, y: Any, **options: Any) -> tuple[ColumnTable, Array]:
        y = validate_data(self, y=y, **options)
        table = self._table(x, reset=True)
        check_consistent_length(np.zeros(table.rows), y)
        return table, y

    def _by_column(self, coefficients: dict[str, float]) -> list[float]:
        """One per column of X if all are numeric, with 0 for a dropped one; else as the model names them."""
        slopes = dict(list(coefficients.items())[1:])
        return (
            [slopes.get(name, 0.0) for name in self._names]
            if slopes.keys() <= set(self._names)
            else list(slopes.values())
        )

    def __getstate__(self) -> dict[str, Any]:
        """A fitted model is pickled as its model file, which later releases can read."""
        state = dict(super().__getstate__())
        return state | ({"model_": state["model_"].to_bytes()} if "model_" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        from linkfit.estimators.catalog import from_bytes

        super().__setstate__(state | ({"model_": from_bytes(state["model_"])} if "model_" in state else {}))


class _Regressor(RegressorMixin, _Wrapper):  # type: ignore[misc]
    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        table, y = self._checked(X, y, y_numeric=True)
        self._fit(table, y.astype(float), sample_weight, offset)
        coefficients = self.model_.coef()
        self.intercept_, self.coef_ = coefficients["Intercept"], np.array(self._by_column(coefficients))
        return self

    def predict(self, X: Any, offset: Any = None) -> Array:
        return self._predicted(X, offset)["predict"].to_numpy(copy=True)


class _Classifier(ClassifierMixin, _Wrapper):  # type: ignore[misc]
    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        table, y = self._checked(X, y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self._fit(table, pd.Categorical(codes), sample_weight, offset)
        coefficients = self.model_.coef()
        sets = list(coefficients.values()) if self.model_.record.family.has_slopes_by_class else [coefficients]
        self.intercept_, self.coef_ = (
            np.array([next(iter(one.values())) for one in sets]),
            np.array(list(map(self._by_column, sets))),
        )
        return self

    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        """A class whose rows all had weight 0 gets probability 0."""
        predicted = self._predicted(X, offset)
        return predicted.reindex(columns=[f"p{code}" for code in range(len(self.classes_))], fill_value=0.0).to_numpy(
            float, copy=True
        )

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The most probable class, as scikit-learn expects, rather than by linkfit's threshold."""
        best = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[best]


class GLMRegressor(_Regressor):
    """As in scikit-learn, `alpha` is the penalty's strength (linkfit's lambda_) and `l1_ratio` its L1 share."""

    _kind = GLM

    def __init__(
        self, *, family: str = Gaussian.name, link: str = "family_default", alpha: float = 0.0, l1_ratio: float = 0.0,
        standardize: bool = False, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.family, self.link, self.alpha, self.l1_ratio = family, link, alpha, l1_ratio
        self.standardize, self.params = standardize, params


class GLMClassifier(_Classifier):
    _kind = GLM

    def __init__(
        self, *, family: str = "AUTO", link: str = "family_default", alpha: float = 1e-4, l1_ratio: float = 0.0,
        standardize: bool = False, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.family, self.link, self.alpha, self.l1_ratio = family, link, alpha, l1_ratio
        self.standardize, self.params = standardize, params


class _Additive(_Wrapper):
    """`gam_columns` holds names or positions. By default, every numeric column with enough values is smoothed."""

    _kind = GAM

    def _specified(
        self, params: dict[str, Any], table: ColumnTable, used: Array | None
    ) -> tuple[type[GLM], dict[str, Any]]:
        smoothed, knots = params.pop("gam_columns"), params.pop("num_knots")
        params.setdefault("standardize", False)
        if smoothed is None:
            numeric = {
                name: np.asarray(column)
                for name, column in table.columns.items()
                if getattr(column.dtype, "kind", "") in "fiu"
            }
            counts = {
                name: len(np.unique(values if used is None else values[used])) for name, values in numeric.items()
            }
            # A curve for every column needs several rows for each of its knots.
            enough = max(_FEWEST_TO_SMOOTH, 5 * len(counts))
            smoothed = [
                name for name, count in counts.items() if count >= enough and name != params.get("offset_column")
            ]
        return (
            (GAM, params | {"gam_columns": smoothed, "num_knots": [knots] * len(smoothed)})
            if len(smoothed)
            else (GLM, params)
        )


class GAMRegressor(_Additive, _Regressor):
    def __init__(
        self, *, gam_columns: Any = None, num_knots: int = 10, family: str = Gaussian.name,
        link: str = "family_default", alpha: float = 0.0, l1_ratio: float = 0.0, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.gam_columns, self.num_knots, self.family, self.link = gam_columns, num_knots, family, link
        self.alpha, self.l1_ratio, self.params = alpha, l1_ratio, params


class GAMClassifier(_Additive, _Classifier):
    def __init__(
        self, *, gam_columns: Any = None, num_knots: int = 10, family: str = "AUTO", link: str = "family_default",
        alpha: float = 1e-4, l1_ratio: float = 0.0, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.gam_columns, self.num_knots, self.family, self.link = gam_columns, num_knots, family, link
        self.alpha, self.l1_ratio, self.params = alpha, l1_ratio, params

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

_FEWEST_TO_SMOOTH = 10  # By default, a column with fewer distinct values than this stays linear.
_VALUES_PER_SMOOTH = 5  # Each further smooth raises that bar, since every curve needs several rows for each knot.


class _Wrapper(BaseEstimator):  # type: ignore[misc]
    """Turns scikit-learn's X, y and parameters into a table and a linkfit estimator, which it keeps as `model_`."""

    _estimator_class: ClassVar[type[GLM]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = self._estimator_class is GLM
        return tags

    def _fit(self, table: ColumnTable, y: Any, weights: Any, offset: Any) -> None:
        if table.rows < 2:
            raise DataError("A model cannot be fitted to 1 sample.")
        params = self._linkfit_params()
        y_name, weights_name, offset_name = distinct(["y", "weight", "offset"], table.names)
        columns = {y_name: y}
        has_weight = None
        if weights is not None:
            weights = _check_sample_weight(weights, np.zeros(table.rows))
            if not weights.any():
                raise DataError("Every sample weight is zero.")
            columns[weights_name] = weights
            params["weights_column"] = weights_name
            has_weight = weights > 0
        if offset is not None:
            columns[offset_name] = np.asarray(offset, float)
            params["offset_column"] = offset_name
        estimator_class, params = self._choose_estimator(params, table, has_weight)
        gam_columns = params.get("gam_columns", ())
        smoothed = [table.names[column] if isinstance(column, int) else column for column in gam_columns]
        names = [*table.names, *params.get("derived", ())]
        linear = [name for name in names if name not in smoothed and name != params.get("exposure_column")]
        self.model_ = estimator_class(**params).train(linear, y_name, table.having(columns))
        self.n_iter_ = max(self.model_.num_iterations(), 1)

    def _linkfit_params(self) -> dict[str, Any]:
        """scikit-learn's alpha is linkfit's lambda_, and its l1_ratio is linkfit's alpha."""
        given = self.get_params()
        further = given.pop("params") or {}
        params = further | given
        params["lambda_"] = params.pop("alpha")
        l1_ratio = params.pop("l1_ratio")
        if l1_ratio or params["lambda_"] or params.get("lambda_search"):  # Without a penalty, alpha is left unset.
            params["alpha"] = l1_ratio
        return params

    def _choose_estimator(
        self, params: dict[str, Any], table: ColumnTable, has_weight: Array | None
    ) -> tuple[type[GLM], dict[str, Any]]:
        """Return the class to fit and its parameters. `has_weight` marks the rows that count, if not all do."""
        return self._estimator_class, params

    def _table(self, x: Any, reset: bool) -> ColumnTable:
        """A data frame keeps its categoricals; anything else becomes a matrix of numbers."""
        if isinstance(x, pd.DataFrame) and x.size:
            validate_data(self, x, reset=reset, skip_check_array=True)
        else:
            sparse_format = "csr" if self._estimator_class is GLM else False
            x = validate_data(self, x, reset=reset, accept_sparse=sparse_format, ensure_all_finite="allow-nan")
        if reset:
            self._names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(x.shape[1])]))
        if sparse.issparse(x):
            return ColumnTable({}, x.shape[0], x, tuple(self._names))
        columns = (column for _, column in x.items()) if isinstance(x, pd.DataFrame) else x.T
        return ColumnTable(dict(zip(self._names, columns, strict=True)), x.shape[0])

    def _predicted(self, x: Any, offset: Any) -> Any:
        check_is_fitted(self)
        table = self._table(x, reset=False)
        offset_name = self.model_.record.design.roles.offset
        if offset is not None and offset_name is None:
            raise DataError("The model was fitted without an offset.")
        is_offset_in_x = offset_name is not None and offset_name in table.names  # `params` may name a column of X.
        added = {} if offset is None else {str(offset_name): np.asarray(offset, float)}
        return self.model_.predict(table.having(added), offset=is_offset_in_x or offset is not None)

    def _checked(self, x: Any, y: Any, **options: Any) -> tuple[ColumnTable, Array]:
        y = validate_data(self, y=y, **options)
        table = self._table(x, reset=True)
        check_consistent_length(np.zeros(table.rows), y)
        return table, y

    def _slopes(self, coefficients: dict[str, float]) -> list[float]:
        """If X is all numbers, list a slope per column, with 0 for a dropped one. Otherwise keep the model's order."""
        slopes = dict(list(coefficients.items())[1:])
        if slopes.keys() <= set(self._names):
            return [slopes.get(name, 0.0) for name in self._names]
        return list(slopes.values())

    def __getstate__(self) -> dict[str, Any]:
        """A fitted model is pickled as its model file, which later releases can read."""
        state = dict(super().__getstate__())
        if "model_" in state:
            state["model_"] = state["model_"].to_bytes()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        from linkfit.estimators.catalog import from_bytes

        if "model_" in state:
            state = state | {"model_": from_bytes(state["model_"])}
        super().__setstate__(state)


class _Regressor(RegressorMixin, _Wrapper):  # type: ignore[misc]
    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        table, y = self._checked(X, y, y_numeric=True)
        self._fit(table, y.astype(float), sample_weight, offset)
        coefficients = self.model_.coef()
        self.intercept_ = coefficients["Intercept"]
        self.coef_ = np.array(self._slopes(coefficients))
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
        by_class = list(coefficients.values()) if self.model_.record.family.has_slopes_by_class else [coefficients]
        self.intercept_ = np.array([next(iter(named.values())) for named in by_class])
        self.coef_ = np.array([self._slopes(named) for named in by_class])
        return self

    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        """A class whose rows all had weight 0 gets probability 0."""
        predicted = self._predicted(X, offset)
        columns = [f"p{code}" for code in range(len(self.classes_))]
        return predicted.reindex(columns=columns, fill_value=0.0).to_numpy(float, copy=True)

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Pick the most probable class, as scikit-learn expects, rather than use linkfit's threshold."""
        best = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[best]


class GLMRegressor(_Regressor):
    """As in scikit-learn, `alpha` is the penalty's strength (linkfit's lambda_) and `l1_ratio` its L1 share."""

    _estimator_class = GLM

    def __init__(
        self, *, family: str = Gaussian.name, link: str = "family_default", alpha: float = 0.0, l1_ratio: float = 0.0,
        standardize: bool = False, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.family = family
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.params = params


class GLMClassifier(_Classifier):
    _estimator_class = GLM

    def __init__(
        self, *, family: str = "AUTO", link: str = "family_default", alpha: float = 1e-4, l1_ratio: float = 0.0,
        standardize: bool = False, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.family = family
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.params = params


class _Additive(_Wrapper):
    """`gam_columns` holds names or positions. By default, every numeric column with enough values is smoothed."""

    _estimator_class = GAM

    def _choose_estimator(
        self, params: dict[str, Any], table: ColumnTable, has_weight: Array | None
    ) -> tuple[type[GLM], dict[str, Any]]:
        """With nothing to smooth, the model is a GLM."""
        smoothed = params.pop("gam_columns")
        num_knots = params.pop("num_knots")
        params.setdefault("standardize", False)
        if smoothed is None:
            smoothed = [name for name in _smoothable(table, has_weight) if name != params.get("offset_column")]
        if len(smoothed) == 0:
            return GLM, params
        return GAM, params | {"gam_columns": smoothed, "num_knots": [num_knots] * len(smoothed)}


def _smoothable(table: ColumnTable, has_weight: Array | None) -> list[str]:
    """List the numeric columns that have enough distinct values, among the rows that count."""
    distinct_counts = {}
    for name, column in table.columns.items():
        if getattr(column.dtype, "kind", "") in "fiu":
            values = np.asarray(column)
            distinct_counts[name] = len(np.unique(values if has_weight is None else values[has_weight]))
    enough = max(_FEWEST_TO_SMOOTH, _VALUES_PER_SMOOTH * len(distinct_counts))
    return [name for name, count in distinct_counts.items() if count >= enough]


class GAMRegressor(_Additive, _Regressor):
    def __init__(
        self, *, gam_columns: Any = None, num_knots: int = 10, family: str = Gaussian.name,
        link: str = "family_default", alpha: float = 0.0, l1_ratio: float = 0.0, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.gam_columns = gam_columns
        self.num_knots = num_knots
        self.family = family
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.params = params


class GAMClassifier(_Additive, _Classifier):
    def __init__(
        self, *, gam_columns: Any = None, num_knots: int = 10, family: str = "AUTO", link: str = "family_default",
        alpha: float = 1e-4, l1_ratio: float = 0.0, params: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.gam_columns = gam_columns
        self.num_knots = num_knots
        self.family = family
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.params = params

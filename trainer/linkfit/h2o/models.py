"""H2O's four estimators. Each holds a native one as `native`, and reshapes its answers."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import pandas as pd

from linkfit.estimators.anova import ANOVAGLM
from linkfit.estimators.base import Estimator
from linkfit.estimators.gam import GAM
from linkfit.estimators.glm import GLM
from linkfit.estimators.hglm import HGLM
from linkfit.h2o.frame import H2OFrame, get_frame
from linkfit.h2o.results import AT_THRESHOLDS, RENAMED, H2OTwoDimTable, at_thresholds, in_h2o_shape
from linkfit.h2o.unsupported import no_java, unsupported
from linkfit.report import summary
from linkfit.results import curves, tables
from linkfit_scorer.errors import NotFoundError
from linkfit_scorer.names import quote

MODELS: "weakref.WeakValueDictionary[str, H2OModel]" = weakref.WeakValueDictionary()

_FRAME_PARAMETERS = ("beta_constraints", "plug_values", "initial_random_effects", "initial_t_matrix")
_DATA_ARGUMENTS = ("training_frame", "validation_frame", "response_column")  # H2O's constructors take these too.


def get_model(model_id: str) -> "H2OModel":
    if model_id not in MODELS:
        raise NotFoundError(f"There is no model {quote(model_id)}. A model lives as long as a variable refers to it.")
    return MODELS[model_id]


def native_value(name: str, value: Any) -> Any:
    """Where H2O takes the key of a frame, look the frame up."""
    if name == "knot_ids" and isinstance(value, list):
        return [get_frame(knots) if isinstance(knots, str) else knots for knots in value]
    return get_frame(value) if name in _FRAME_PARAMETERS and isinstance(value, str) else value


def wrap(native: Estimator) -> "H2OModel":
    """Put a fitted estimator in the H2O class that stands for it."""
    classes = (H2OGeneralizedLinearEstimator, H2OGeneralizedAdditiveEstimator, H2OANOVAGLMEstimator, H2OHGLMEstimator)
    h2o_class = next(candidate for candidate in classes if candidate.kind is type(native))
    model = h2o_class()
    model._adopt(native)
    return model


class H2OModel:
    """As in H2O, assigning to an attribute sets a parameter. So the class sets its own state through `super`."""

    kind: ClassVar[type[Estimator]]
    native: Any
    _data: dict[str, Any]
    _folds: list["H2OModel"]

    def __init__(self, **params: Any) -> None:
        data = {name: params.pop(name) for name in _DATA_ARGUMENTS if name in params}
        native_params = {name: native_value(name, value) for name, value in params.items()}
        super().__setattr__("native", self.kind(**native_params))
        super().__setattr__("_data", data)
        super().__setattr__("_folds", [])

    def train(
        self, x: Any = None, y: Any = None, training_frame: Any = None, offset_column: Any = None,
        fold_column: Any = None, weights_column: Any = None, validation_frame: Any = None, **params: Any,
    ) -> Self:  # fmt: skip
        if y is None:
            y = self._data.get("response_column")
        if training_frame is None:
            training_frame = self._data.get("training_frame")
        if validation_frame is None:
            validation_frame = self._data.get("validation_frame")
        roles = {"offset_column": offset_column, "fold_column": fold_column, "weights_column": weights_column}
        self._adopt(self.native.train(x, y, training_frame, validation_frame=validation_frame, **roles, **params))
        return self

    def _adopt(self, native: Estimator) -> None:
        """Hold a fitted estimator, and let `get_model` find it and the models of its folds."""
        folds = [wrap(native.of(fold)) for fold in native.record.folds]
        super().__setattr__("native", native)
        super().__setattr__("_folds", folds)
        MODELS[native.record.model_id] = self

    def predict(self, test_data: Any) -> H2OFrame:
        predicted = self.native.predict(test_data).reset_index(drop=True)
        if classes := self.native.classes:
            predicted["predict"] = pd.Categorical(predicted["predict"], classes)
        return H2OFrame.over(predicted)

    def coef(self) -> dict[str, Any]:
        return self._by_class(self.native.coef(), "coefs_class_")

    def coef_norm(self) -> dict[str, Any]:
        return self._by_class(self.native.coef_norm(), "std_coefs_class_")

    def _by_class(self, coefficients: dict[str, Any], prefix: str) -> dict[str, Any]:
        """H2O keys the coefficients of several classes by a prefix and the class's number."""
        if not self.native.record.family.has_slopes_by_class:
            return coefficients
        return {f"{prefix}{number}": of_class for number, of_class in enumerate(coefficients.values())}

    def pprint_coef(self) -> None:
        print(self._model_json["output"]["coefficients_table"])

    def varimp(self, use_pandas: bool = False) -> Any:
        return self.native.varimp() if use_pandas else H2OTwoDimTable(self.native.varimp()).cell_values

    def scoring_history(self, as_data_frame: bool = True) -> Any:
        return self.native.scoring_history() if as_data_frame else H2OTwoDimTable(self.native.scoring_history())

    def summary(self) -> H2OTwoDimTable:
        record = self.native.record
        row = {
            "family": record.actual["family"],
            "link": record.actual["link"],
            "regularization": summary.facts(record).get("Penalty", "none"),
            "number_of_predictors_total": len(record.design.names) - 1,
            "number_of_active_predictors": int(record.beta[1:].any(axis=1).sum()),
            "number_of_iterations": record.facts.get("iterations"),
        }
        return H2OTwoDimTable(pd.DataFrame([row]))

    def show(self) -> None:
        print(self)

    def std_coef_plot(self, num_of_features: int = 30, server: bool = False, save_plot_path: str | None = None) -> Any:
        figure = self.native.plot.standardized_coefficients(num_of_features)
        if save_plot_path:
            figure.savefig(save_plot_path)
        return figure

    varimp_plot = std_coef_plot

    def get_xval_models(self) -> list["H2OModel"]:
        return list(self._folds)

    cross_validation_models = get_xval_models

    def cross_validation_holdout_predictions(self) -> H2OFrame:
        return H2OFrame.over(self.native.cross_validation_holdout_predictions())

    def cross_validation_fold_assignment(self) -> H2OFrame:
        return H2OFrame.over(self.native.cross_validation_fold_assignment())

    def training_model_metrics(self) -> dict[str, float]:
        return dict(self.native.model_performance().numbers)

    @property
    def actual_params(self) -> dict[str, Any]:
        """H2O gives lambda and alpha as lists."""
        actual = self.native.actual_params
        if "alpha" not in actual:
            return dict(actual)
        return actual | {"lambda": [actual["lambda_"]], "alpha": [actual["alpha"]]}

    @property
    def params(self) -> dict[str, Any]:
        return {name: {"actual": value} for name, value in self.actual_params.items()}

    @property
    def _model_json(self) -> dict[str, Any]:
        table = H2OTwoDimTable(pd.DataFrame(tables.coefficients(self.native.record)))
        return {"output": {"coefficients_table": table, "model_summary": self.summary()}}

    def download_mojo(self, *arguments: Any, **options: Any) -> None:
        raise no_java("download_mojo")

    def download_pojo(self, *arguments: Any, **options: Any) -> None:
        raise no_java("download_pojo")

    def __getattr__(self, name: str) -> Any:
        """Any other name is a metric at thresholds, a native accessor with its tables reshaped, or a parameter."""
        if name.startswith("_") or name == "native":
            raise AttributeError(name)
        if name.lower() in AT_THRESHOLDS:
            return self._threshold_accessor(AT_THRESHOLDS[name.lower()])
        native_name = RENAMED.get(name, name)
        if native_name in dir(self.native):
            member = getattr(self.native, native_name)
            if not callable(member):
                return member
            return lambda *arguments, **options: in_h2o_shape(member(*arguments, **options))
        if name in type(self.native.params).model_fields:
            return getattr(self.native.params, name)
        raise unsupported(type(self).__name__, name)

    def _threshold_accessor(self, criterion: str) -> Callable[..., Any]:
        def accessor(thresholds: Any = None, train: bool = False, valid: bool = False, xval: bool = False) -> Any:
            read = partial(at_thresholds, criterion=criterion, thresholds=thresholds)
            return self.native._for_sets(read, train, valid, xval)

        return accessor

    def __setattr__(self, name: str, value: Any) -> None:
        params = self.native.params
        change = {params.field_name(name): native_value(name, value)}
        self.native.params = params.changed(**change)

    def __repr__(self) -> str:
        return str(self.native)


class H2OGeneralizedLinearEstimator(H2OModel):
    kind = GLM

    @staticmethod
    def getGLMRegularizationPath(model: H2OModel) -> dict[str, Any]:
        return model.native.regularization_path()

    @staticmethod
    def makeGLMModel(model: H2OModel, coefs: dict[str, Any], threshold: float = 0.5) -> H2OModel:
        labels = {f"coefs_class_{k}": label for k, label in enumerate(model.native.classes)}
        coefficients = {labels.get(name, name): value for name, value in coefs.items()}
        return wrap(model.native.with_coefficients(coefficients, threshold))

    @staticmethod
    def getLambdaBest(model: H2OModel) -> float:
        return model.native.lambda_best()

    @staticmethod
    def getLambdaMax(model: H2OModel) -> float:
        return model.native.lambda_max()

    @staticmethod
    def getAlphaBest(model: H2OModel) -> float:
        return model.native.alpha_best()


class H2OGeneralizedAdditiveEstimator(H2OGeneralizedLinearEstimator):
    kind = GAM

    def get_knot_locations(self, gam_column: str | None = None) -> Any:
        record = self.native.record
        if gam_column is None:
            return record.actual["knots"]
        return curves.curve_of(curves.find_smooths(record, gam_column)[0]).knots_as_given


class H2OANOVAGLMEstimator(H2OModel):
    kind = ANOVAGLM

    def result(self) -> H2OFrame:
        """H2O's table has no row for the residuals, and its p-values are those of the F tests."""
        actual = self.native.actual_params
        table = self.native.result().iloc[:-1]
        table = table.assign(family=actual["family"], link=actual["link"])
        table = table.drop(columns="p_value", errors="ignore")
        table = table.rename(columns={"term": "predictors_interactions", "f_p_value": "p_value"})
        columns = ["predictors_interactions", "family", "link", "ss", "df", "ms", "f", "p_value"]
        return H2OFrame.over(table.filter(columns))

    def summary(self) -> H2OTwoDimTable:
        return H2OTwoDimTable(self.result().data)


class H2OHGLMEstimator(H2OModel):
    kind = HGLM

    def matrix_T(self) -> list[list[float]]:
        return self.native.matrix_T().to_numpy().tolist()

    def icc(self) -> list[float]:
        return list(self.native.icc().values())

    def level_2_names(self) -> list[str]:
        return list(self.native.coefs_random())

    def scoring_history_valid(self, as_data_frame: bool = True) -> Any:
        """It has only the final model's row: iterations work on the groups' sums, and never see validation rows."""
        numbers = self.native.model_performance(valid=True).numbers
        row = pd.DataFrame([{"iteration": self.native.num_iterations(), **numbers}])
        return row if as_data_frame else H2OTwoDimTable(row)

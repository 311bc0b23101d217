"""Every parameter of every algorithm. Names and defaults are H2O's; its -1 for "automatic" is accepted too."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from linkfit.families.catalog import FAMILIES, LINK_NAMES, MIXED_FAMILY_NAMES
from linkfit.families.continuous import Gaussian
from linkfit.limits import parse_size
from linkfit.options import Names, OneOrMore, Options

Column = str | int
Columns = Annotated[list[Column], OneOrMore]
Automatic = BeforeValidator(lambda value: None if value in (-1, "-1") else value)
AutomaticOrZero = BeforeValidator(lambda value: None if value in (-1, 0, "-1", "0") else value)
# A frame arrives as a dict of columns, whose order would not survive a trip to a server.
Rows = BeforeValidator(
    lambda value: list(map(list, zip(*value.values(), strict=True))) if isinstance(value, dict) else value
)
Share = Annotated[float, Field(ge=0, le=1)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
BasisNumber = Annotated[int, Field(ge=0, le=5)]
KnotCount = Annotated[int, Field(ge=2, le=2000)]
PenaltyWeights = NotNegative | list[NotNegative | None] | None


def _existing_power(power: float) -> float:
    if 0 < power < 1:
        raise ValueError("tweedie_variance_power cannot be between 0 and 1, where no distribution exists.")
    return power


VariancePower = Annotated[Finite, AfterValidator(_existing_power)]

# The choices come from the catalog, which a type checker cannot read.
if TYPE_CHECKING:
    FamilyName = str
    LinkName = str
    MixedFamilyName = str
    RandomFamilyName = str
else:
    FamilyName = Literal["AUTO", *FAMILIES]
    LinkName = Literal["family_default", *LINK_NAMES]
    MixedFamilyName = Literal["AUTO", *MIXED_FAMILY_NAMES]
    RandomFamilyName = Literal[Gaussian.name]

# Each would let a remote caller run code or touch a file on the server.
LOCAL_ONLY = ("custom_metric_func", "export_checkpoints_dir")

STRUCTURE = ("fused", "grouped", "monotone", "fixed", "linear_constraints")

# The parameter that lists, for every smooth, each of these fields of a smooth term.
SMOOTH_LISTS = {
    "basis": "bs",
    "knot_count": "num_knots",
    "knots": "knots",
    "order": "spline_orders",
    "is_rising": "splines_non_negative",
    "scale": "scale",
}


class _Common(Options):
    synonyms: ClassVar[Mapping[str, str]] = {"lambda": "lambda_", "Lambda": "lambda_"}

    model_id: str | None = Field(None, description="A name for the model.")
    weights_column: Column | None = Field(None, description="Each row's weight. Rows of weight 0 are left out.")
    offset_column: Column | None = Field(None, description="A column that is added to the linear predictor.")
    exposure_column: Column | None = Field(
        None, description="Each row's exposure, such as years at risk. Its logarithm is added to the offset."
    )
    derived: dict[str, str] = Field(
        {}, description="`{name: expression}`: columns that the model computes, and that other parameters can name."
    )
    ignored_columns: Columns = Field([], description="Columns that are not predictors.")
    ignore_const_cols: bool = Field(
        True, description="Leave out columns that have a single value, unless one stands in for the intercept."
    )
    missing_values_handling: Literal["MeanImputation", "Skip", "PlugValues"] = Field(
        "MeanImputation",
        description="Fill missing predictors with the mean or commonest level, skip their rows, or plug values in.",
    )
    plug_values: dict[str, Any] = Field({}, description="For PlugValues: `{column: value}`, or a frame of one row.")
    seed: Annotated[Annotated[int, Field(ge=0)] | None, Automatic] = Field(
        None, description="Fixes random choices. Without it, folds and resampling differ from run to run."
    )
    max_iterations: Annotated[Count | None, AutomaticOrZero] = Field(
        None, description="The most steps of the solver, for each lambda."
    )
    max_runtime_secs: NotNegative = Field(0, description="Stop after this long, with a warning. 0 is no limit.")
    score_each_iteration: bool = Field(False, description="Add metrics to every row of the scoring history.")
    custom_metric_func: Callable[..., float] | None = Field(
        None, description="`f(actual, predicted, weights)`, on arrays of all rows. It is not saved with the model."
    )
    export_checkpoints_dir: Annotated[str, BeforeValidator(str)] | None = Field(
        None, description="A folder in which each finished model is saved."
    )
    device: Literal["auto", "cpu", "cuda"] = Field(
        "auto", description='"auto" uses a GPU if there is one and the data is large.'
    )
    threads: Annotated[Count | None, Automatic] = Field(
        None, description="CPU threads; by default all cores. The model does not depend on it."
    )
    memory_limit: Annotated[int, BeforeValidator(parse_size)] | None = Field(
        None,
        description='Stream rows from disk if they need more than this, such as "2GB". '
        "By default a quarter of the memory.",
    )

    def as_glm(self) -> "GLMParams":
        """Return the part that the shared steps of fitting understand."""
        fields = type(self).model_fields
        shared = {name: getattr(self, name) for name in GLMParams.model_fields if name in fields}
        differing = {name for name in shared if fields[name].default != GLMParams.model_fields[name].default}
        return GLMParams.of({name: shared[name] for name in shared if name in differing | self.model_fields_set})


class _Generalized(_Common):
    family: FamilyName = Field("AUTO", description="AUTO is gaussian, binomial or multinomial, by the response.")
    link: LinkName = Field("family_default", description="The link function. It must be one of the family's.")
    tweedie_variance_power: VariancePower = Field(
        0, description="p in the variance mu^p. No distribution has 0 < p < 1."
    )
    tweedie_link_power: Finite = Field(1, description="q in the link mu^q. 0 is the log link.")
    theta: Positive = Field(1e-10, description="The negative binomial's variance is mu + theta mu^2.")
    solver: Literal[
        "AUTO", "IRLSM", "L_BFGS", "COORDINATE_DESCENT", "COORDINATE_DESCENT_NAIVE", "GRADIENT_DESCENT_LH",
        "GRADIENT_DESCENT_SQERR",
    ] = Field("AUTO", description="AUTO picks by the problem's shape.")  # fmt: skip
    alpha: Annotated[list[Share], OneOrMore, Field(min_length=1)] | None = Field(
        None, description="The L1 share of the penalty, or several to try. By default 0.5, or 0 with L_BFGS."
    )
    lambda_: Annotated[list[NotNegative], OneOrMore, Field(min_length=1)] | None = Field(
        None, description="The strength of the penalty, or several to try. By default a small one; 0 turns it off."
    )
    lambda_search: bool = Field(False, description="Fit a path of lambdas from lambda_max down.")
    nlambdas: Annotated[Count | None, Automatic] = Field(
        None, description="The length of that path: 100, or 30 if alpha is 0."
    )
    early_stopping: bool = Field(True, description="End the path once five lambdas in a row bring no gain.")
    stopping_rounds: int = Field(
        0, ge=0, description="Stop when the moving average of this many scores stalls. 0 is off."
    )
    stopping_metric: Literal[
        "AUTO", "deviance", "logloss", "MSE", "RMSE", "MAE", "RMSLE", "AUC", "AUCPR", "lift_top_group",
        "misclassification", "mean_per_class_error", "custom", "custom_increasing",
    ] = Field("AUTO", description="That score, on validation rows if any. AUTO is the deviance.")  # fmt: skip
    stopping_tolerance: NotNegative = Field(0.001, description="The relative gain that counts as progress.")
    standardize: bool = Field(
        True, description="Penalize the coefficients of numeric columns on the scale of their standard deviation."
    )
    compute_p_values: bool = Field(
        False, description="Compute standard errors and p-values. It needs a fit with no penalty."
    )
    non_negative: bool = Field(False, description="Keep every coefficient but the intercept at or above 0.")
    prior: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, AutomaticOrZero] = Field(
        None, description="The true share of the second class, if the rows were sampled. It shifts the intercept."
    )


class GLMParams(_Generalized):
    refused: ClassVar[Mapping[str, str]] = {
        "HGLM": "Use linkfit.HGLM.",
        "checkpoint": "Fits start afresh; `lambda_` takes a list for warm starts.",
        "calc_like": "The log-likelihood and AIC are always computed.",
        "balance_classes": "Use `weights_column`, or `prior`.",
    }

    intercept: bool = Field(True, description="Fit an intercept.")
    interactions: Columns = Field([], description="Columns of which every pair interacts.")
    interaction_pairs: list[tuple[Column, Column]] = Field([], description="Pairs of columns that interact.")
    reference_levels: dict[str, Any] | Literal["most_frequent"] = Field(
        {},
        description="`{column: level}`: the level that gets no coefficient. "
        '"most_frequent" works for one column or all.',
    )
    lambda_min_ratio: Annotated[Annotated[float, Field(gt=0, le=1)] | None, Automatic] = Field(
        None, description="Where the path ends, over lambda_max: 1e-4, or 1e-2 with few rows per column."
    )
    max_active_predictors: Annotated[Count | None, Automatic] = Field(
        None, description="End the path before more coefficients than this are non-zero."
    )
    penalty_factors: dict[str, NotNegative] = Field(
        {}, description="`{column or coefficient: factor}`, which multiplies its penalty."
    )
    obj_reg: Annotated[Positive | None, Automatic] = Field(
        None, description="The factor of the loss in the objective; by default 1 / sum of weights."
    )
    beta_constraints: dict[str, list[Any]] | None = Field(
        None, description="A table of `names`, with `lower_bounds`, `upper_bounds`, or `beta_given` and `rho`."
    )
    linear_constraints: dict[str, list[Any]] | None = Field(
        None,
        description="A table of `names`, `values`, `types` and `constraint_numbers`. For each number, the sum of value "
        "times coefficient, plus the row named `constant`, is 0 (`Equal`) or at most 0 (`LessThanEqual`).",
    )
    fixed: dict[str, Finite] = Field(
        {}, description="`{coefficient: value}`, on the link scale and in the data's units."
    )
    monotone: dict[str, Literal["up", "down"]] = Field(
        {}, description='`{term: "up" or "down"}`, for bands, an ordered factor, a slope or a smooth.'
    )
    fused: Names = Field([], description="Terms whose neighbouring levels the penalty merges, rather than shrinks.")
    grouped: bool = Field(False, description="Let the lasso keep or drop each term as a whole.")
    remove_collinear_columns: bool = Field(
        False, description="Drop collinear columns even from a penalized fit, and allow p-values with them."
    )
    objective_epsilon: Annotated[NotNegative | None, Automatic] = Field(
        None, description="Also stop when the objective changes by less than this share."
    )
    beta_epsilon: Annotated[NotNegative | None, Automatic] = Field(
        None, description="Also stop when no standardized coefficient changes by this much."
    )
    gradient_epsilon: Annotated[NotNegative | None, Automatic] = Field(
        None, description="Also stop when the gradient is below this everywhere."
    )
    nfolds: int = Field(0, ge=0, description="The number of cross-validation folds.")
    fold_assignment: Literal["AUTO", "Random", "Modulo", "Stratified"] = Field(
        "AUTO", description="How rows get their fold. AUTO is Random."
    )
    fold_column: Column | None = Field(None, description="A column that gives each row's fold.")
    keep_cross_validation_models: bool = Field(True, description="Keep each fold's model.")
    keep_cross_validation_predictions: bool = Field(False, description="Keep each row's held-out prediction.")
    keep_cross_validation_fold_assignment: bool = Field(False, description="Keep each row's fold.")
    cov_type: Literal["model", "HC0", "HC1"] = Field("model", description="HC0 and HC1 give robust standard errors.")
    cluster_column: Column | None = Field(
        None, description="Gives standard errors that allow for correlation within its values."
    )
    firth: bool = Field(
        False,
        description="Apply Firth's correction, which keeps logistic and Poisson estimates finite.",
    )
    dispersion_parameter_method: Literal["pearson", "deviance", "ml"] = Field(
        "pearson", description="How the dispersion is estimated."
    )
    estimate_theta: bool = Field(False, description="Estimate the negative binomial's theta by maximum likelihood.")
    fix_tweedie_variance_power: bool = Field(
        True, description="If false, estimate the variance power by maximum likelihood."
    )

    def as_glm(self) -> "GLMParams":
        return self

    @property
    def wants_inference(self) -> bool:
        return self.compute_p_values or self.cov_type != "model" or self.cluster_column is not None

    @property
    def is_constrained(self) -> bool:
        """Whether an inequality, or an equation of several coefficients, rules out the usual standard errors."""
        return bool(self.beta_constraints or self.non_negative or self.linear_constraints or self.monotone)

    @property
    def alphas(self) -> list[float]:
        return self.alpha or [0.0 if self.solver == "L_BFGS" else 0.5]

    @property
    def estimates_shape(self) -> bool:
        return self.estimate_theta or not self.fix_tweedie_variance_power

    @property
    def is_penalized(self) -> bool:
        if self.lambda_search:
            return True
        return not (self.wants_inference or self.firth) if self.lambda_ is None else any(self.lambda_)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.solver == "COORDINATE_DESCENT_NAIVE" and self.device == "cuda":
            raise ValueError('Solver COORDINATE_DESCENT_NAIVE does not run on device="cuda".')
        if self.nfolds == 1:
            raise ValueError("nfolds cannot be 1. Give 0 for no cross-validation, or at least 2.")
        if self.nfolds and self.fold_column is not None:
            raise ValueError("Give nfolds or fold_column, not both.")
        if self.wants_inference and (self.is_penalized or self.is_constrained):
            raise ValueError(
                "Standard errors (compute_p_values, cov_type, cluster_column) are not valid with a penalty or bounds. "
                "Set lambda_ to 0, and leave out lambda_search and the constraints. "
                "Or fit without errors, and then use refit()."
            )
        if self.firth and (self.is_penalized or self.is_constrained or self.fixed):
            raise ValueError("firth is a penalty of its own. Leave out lambda_, lambda_search and any constraints.")
        if self.firth and self.solver not in ("AUTO", "IRLSM"):
            raise ValueError('firth needs solver "AUTO" or "IRLSM".')
        if bool(self.plug_values) != (self.missing_values_handling == "PlugValues"):
            raise ValueError('plug_values and missing_values_handling="PlugValues" go together. Give both or neither.')
        return self


def _described(name: str) -> str | None:
    """Another algorithm's parameter of this name means what the GLM's does."""
    return GLMParams.model_fields[name].description


def _in_order_of_smooths(knots: Any) -> Any:
    if isinstance(knots, dict):
        raise ValueError(
            "Give a list with an entry for each smooth, in their order. A cyclic one's ends are its period."
        )
    return knots


class GAMParams(GLMParams):
    refused: ClassVar[Mapping[str, str]] = {
        **GLMParams.refused,
        "method": 'Use `smoothing`, which is "REML" by default.',
        "firth": "It is for a GLM, in which ns(x, df) can stand for a smooth.",
    }

    lambda_: Annotated[list[NotNegative], OneOrMore, Field(min_length=1)] | None = Field(
        [0.0], description="The strength of an elastic net penalty, on top of the smoothness penalty."
    )
    standardize: bool = Field(False, description=_described("standardize"))
    tweedie_link_power: Finite = Field(0, description=_described("tweedie_link_power"))
    gam_columns: Annotated[list[Columns], OneOrMore] = Field(
        [], description="The columns to smooth. A list of several is one thin plate spline, or a tensor product."
    )
    bs: Annotated[list[BasisNumber | list[BasisNumber]], OneOrMore] | None = Field(
        None,
        description="For each smooth: 0 cubic, 1 thin plate, 2 monotone, 3 M-spline, 4 cyclic, 5 random effect. "
        "A list of 0 and 4, with one for each column, makes a tensor product.",
    )
    num_knots: Annotated[list[KnotCount | list[KnotCount | None] | None], OneOrMore] | None = Field(
        None, description="For each smooth; by default 10. A tensor product has 5 in each margin, or a list."
    )
    knots: Annotated[list[Annotated[list[Any] | None, Rows]], BeforeValidator(_in_order_of_smooths)] | None = Field(
        None,
        description="For each smooth: its knots, or None. A thin plate's are rows of numbers, and a tensor product's "
        "a list for each margin. Two knots of a cyclic smooth are its period.",
    )
    knot_ids: list[Annotated[list[Any] | None, Rows]] | None = Field(
        None, description="H2O's name for `knots`, given as frames."
    )
    spline_orders: Annotated[list[Annotated[int, Field(ge=-1, le=10)]], OneOrMore] | None = Field(
        None,
        description="For each smooth; by default 3. It is the degree for bs=2, and one more than the degree for bs=3.",
    )
    splines_non_negative: Annotated[list[bool], OneOrMore] | None = Field(
        None, description="For each smooth: whether bs=2 rises (the default) or falls."
    )
    scale: Annotated[list[PenaltyWeights | dict[str, PenaltyWeights]], OneOrMore] | None = Field(
        None,
        description="For each smooth: the weight of its penalty, or a list with one for each. None has it chosen. "
        "The curves of a factor's levels may each have their own, in a dict by their names.",
    )
    select: bool = Field(False, description="Penalize each smooth's straight part too, so that it can vanish.")
    smoothing: Literal["REML", "GCV"] = Field("REML", description="How a missing `scale` is chosen.")
    standardize_tp_gam_cols: bool = Field(False, description="Measure a thin plate's distances in standard deviations.")
    scale_tp_penalty_mat: bool = Field(False, description="Normalize a thin plate's penalty as the other kinds' are.")
    keep_gam_cols: bool = Field(
        False, description="Keep the training rows' basis columns, for `transformed_columns()`."
    )


class ANOVAParams(_Generalized):
    lambda_: Annotated[list[NotNegative], OneOrMore, Field(min_length=1)] | None = Field(
        [0.0], description="The strength of a penalty. With one, the tests are only approximate."
    )
    early_stopping: bool = Field(False, description=_described("early_stopping"))
    standardize: bool = Field(
        True, description="Centre numeric columns before products are formed, and penalize on their scale."
    )
    compute_p_values: bool = Field(
        True, description="Compute the p-values of the terms and, without a penalty, of the coefficients."
    )
    highest_interaction_term: Count = Field(2, description="The most predictors in one term.")
    type: Annotated[Literal[1, 2, 3], BeforeValidator(lambda value: value or 3)] = Field(
        3, description="The type of the sums of squares."
    )
    save_transformed_framekeys: bool = Field(False, description="Keep the model matrix, for `transformed_columns()`.")
    balance_classes: bool = Field(False, description="Resample the rows so that both classes are equally common.")
    class_sampling_factors: list[Positive] | None = Field(
        None, description="With balance_classes: how often to repeat each class's rows instead."
    )
    max_after_balance_size: Positive = Field(
        5.0, description="The most rows after balancing, relative to those before."
    )

    def as_glm(self) -> GLMParams:
        is_unconstrained = not (self.lambda_search or any(self.lambda_ or ()) or self.non_negative)
        shared = _Common.as_glm(
            self.model_copy(update={"compute_p_values": self.compute_p_values and is_unconstrained})
        )
        # Empty cells make columns collinear, and the table then tests what is estimable.
        return shared if shared.is_penalized else shared.changed(remove_collinear_columns=True)


class HGLMParams(_Common):
    refused: ClassVar[Mapping[str, str]] = {
        "lambda_": "Hierarchical models have no penalty.",
        "nfolds": "Give a validation_frame.",
        "firth": "It is for a GLM. Merge the levels that separate the response, or make their factor a group.",
        "nAGQ": "Use `quadrature_points`.",
        "weights": "Use `weights_column`.",
    }

    family: MixedFamilyName = Field("AUTO", description="AUTO is gaussian or binomial, by the response.")
    link: LinkName = Field("family_default", description=_described("link"))
    tweedie_variance_power: VariancePower = Field(0, description=_described("tweedie_variance_power"))
    tweedie_link_power: Finite = Field(0, description=_described("tweedie_link_power"))
    theta: Positive = Field(1e-10, description=_described("theta"))
    estimate_theta: bool = Field(False, description=_described("estimate_theta"))
    reference_levels: dict[str, Any] | Literal["most_frequent"] = Field({}, description=_described("reference_levels"))
    rand_family: Annotated[list[RandomFamilyName], OneOrMore] = Field(
        [Gaussian.name], description="The random effects' family. Only gaussian exists."
    )
    group_column: Column | None = Field(None, description="Names each row's group. A formula can have several.")
    random_columns: Columns = Field([], description="Columns whose slope varies by group.")
    random_intercept: bool = Field(True, description="Let the intercept vary by group.")
    intercept: bool = Field(True, description="Fit a fixed intercept.")
    method: Literal["direct", "em"] = Field(
        "direct", description='"direct" maximizes the profiled likelihood; "em" is plain EM.'
    )
    reml: bool = Field(False, description="Maximize the restricted likelihood (gaussian, direct).")
    weights_kind: Literal["frequency", "precision"] = Field(
        "frequency",
        description="A row of weight w stands for w rows, or has 1 / w of the dispersion, as in lme4.",
    )
    quadrature_points: int = Field(
        1, ge=1, le=100, description="For one scalar effect: the points of adaptive quadrature. 1 is Laplace's method."
    )
    df_method: Literal["normal", "satterthwaite"] = Field(
        "normal", description='"satterthwaite" gives the fixed effects of a Gaussian model t tests, as lmerTest does.'
    )
    em_epsilon: Positive = Field(
        0.001, description="EM stops when no estimate changes by this much, in units of the residual's spread."
    )
    max_iterations: Annotated[Annotated[int, Field(ge=0)] | None, Automatic] = Field(
        None, description="The most steps. 0 fits nothing, and gives the coefficients' names."
    )
    initial_fixed_effects: list[Finite] | None = Field(
        None, description="Starting values, in the order of `coef_names()`."
    )
    initial_random_effects: Annotated[list[Any] | None, Rows] = Field(
        None, description="Starting values: a row per group, a column per random effect."
    )
    initial_t_matrix: Annotated[list[Any] | None, Rows] = Field(
        None, description="The starting covariance of the random effects."
    )
    tau_u_var_init: NotNegative = Field(0, description="The starting variance of each random effect. 0 has it chosen.")
    tau_e_var_init: NotNegative = Field(
        0, description="The starting residual variance, or dispersion. 0 has it chosen."
    )
    gen_syn_data: bool = Field(
        False, description="Fit nothing: take the starting values as the model, which `simulate` draws from."
    )

    @property
    def is_fitted(self) -> bool:
        """Otherwise the starting values are the model."""
        return not (self.gen_syn_data or self.max_iterations == 0)

    @property
    def has_starting_covariance(self) -> bool:
        return self.initial_t_matrix is not None or self.initial_random_effects is not None or bool(self.tau_u_var_init)

    def as_glm(self) -> GLMParams:
        return super().as_glm().changed(lambda_=0)


Params = GLMParams | ANOVAParams | HGLMParams
PARAMS: dict[str, type[Params]] = {"glm": GLMParams, "gam": GAMParams, "anova": ANOVAParams, "hglm": HGLMParams}

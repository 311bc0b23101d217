"""The solvers that a user can name, what each would cost on the data at hand, and which of them AUTO takes."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from linkfit.arrays import Array
from linkfit.families.base import ExponentialFamily
from linkfit.families.binomial import Binomial
from linkfit.families.classes import Ordinal
from linkfit.families.counts import Poisson
from linkfit.fitting.cost import Cost
from linkfit.fitting.objective import Objective
from linkfit.limits import check_memory
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit.terms.parametric.effects import MatrixEffect
from linkfit.terms.parametric.steps import SteppedFactor
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import quote

_FEW_COEFFICIENTS = 100  # for which ADMM ends before coordinate descent has loaded its compiled loops
_MOST_PIVOTED = 3000  # coefficients, whose Hessian is written out and inverted
_MOST_FACTORED_ROWS = 4000
_BYTES_PER_DENSE_VALUE = 8 * 10  # Such a fit writes its Hessian out, and holds about ten copies.


class _Count(NamedTuple):
    """A typical number for one fit, and for each further lambda of a path."""

    first: float
    further: float


_NEWTON_PASSES = _Count(8, 1)
_NEWTON_HESSIANS = _Count(2.5, 0.15)
_FACTORIZATIONS = _Count(0, 1)  # besides those of new Hessians
_LASSO_FACTORIZATIONS = 3  # that the first fit adds while it finds which coefficients are 0
_LEAST_SQUARES_PASSES = 2
_LBFGS_PASSES = _Count(18, 6)
_LBFGS_LASSO_PASSES = _Count(60, 15)
_DESCENT_PASSES = _Count(60, 4)
_ROOT_HESSIAN_COST = 10  # times that, for each linear predictor, where working sets do not apply
_GRADIENT_DESCENT_PASSES = _Count(300, 100)
_USUAL_LAMBDAS = 100

_FAR_LONGER = 5  # times AUTO's estimate
_NOTICEABLE = 5e9  # values, which take some seconds to read


class Method(StrEnum):
    """The values are those of the parameter `solver`."""

    IRLSM = "IRLSM"
    COORDINATE_DESCENT = "COORDINATE_DESCENT"
    NAIVE_DESCENT = "COORDINATE_DESCENT_NAIVE"  # on the model matrix itself, and not on a Gram matrix
    L_BFGS = "L_BFGS"
    GRADIENT_DESCENT = "GRADIENT_DESCENT_LH"
    HINGE_DESCENT = "GRADIENT_DESCENT_SQERR"  # on a squared hinge loss, in place of the likelihood

    @property
    def uses_gram(self) -> bool:
        return self in (Method.IRLSM, Method.COORDINATE_DESCENT)

    @property
    def is_gradient_descent(self) -> bool:
        return self in (Method.GRADIENT_DESCENT, Method.HINGE_DESCENT)


@dataclass(frozen=True)
class MethodChoice:
    params: GLMParams
    objective: Objective
    cost: Cost

    def checked(self) -> Method:
        """Return the user's method, or else the best one. Refuse what cannot work, and warn of what would be slow."""
        params = self.params
        method = self.best() if params.solver == "AUTO" else Method(params.solver)
        if self._ties_coefficients:
            self._check_ties(method)
        if params.firth:
            self._check_firth()
        if params.solver != "AUTO":
            self._check_forced(method)
            self._warn_if_slow(method)
        return method

    def best(self) -> Method:
        cost = self.cost
        if self._ties_coefficients or gains_from_pivots(self.objective):
            return Method.IRLSM
        without_gram = self._best_without_gram()
        if not cost.fits_gram or (cost.is_wide and without_gram is Method.NAIVE_DESCENT) or self.suits_row_space:
            return without_gram
        is_tiny = cost.coefficients <= _FEW_COEFFICIENTS and cost.is_small and not self.params.lambda_search
        with_gram = Method.IRLSM if self._has_quadratic_penalty or is_tiny else Method.COORDINATE_DESCENT
        if is_tiny or self._needs_gram_anyway:
            return with_gram
        return min(with_gram, without_gram, key=self.passes)

    def passes(self, method: Method) -> float:
        """Return an estimate of the whole fit, in passes for a gradient."""
        params = self.params
        lambdas = (params.nlambdas or _USUAL_LAMBDAS) if params.lambda_search else len(params.lambda_ or (0,))

        def along_path(first: float, further: float) -> float:
            return first + further * (lambdas - 1)

        if method.is_gradient_descent:
            return along_path(*_GRADIENT_DESCENT_PASSES)
        if method is Method.L_BFGS:
            return along_path(*(_LBFGS_PASSES if self._has_quadratic_penalty else _LBFGS_LASSO_PASSES))
        if method is Method.NAIVE_DESCENT:
            slowdown = 1 if suits_working_sets(self.objective) else _ROOT_HESSIAN_COST * self.cost.predictors
            return along_path(*_DESCENT_PASSES) * slowdown
        is_least_squares = self.objective.family.is_least_squares
        factorizations = along_path(*_FACTORIZATIONS) + (0 if self._has_quadratic_penalty else _LASSO_FACTORIZATIONS)
        of_factorizations = factorizations * self.cost.factorization_in_passes
        if is_least_squares:
            return _LEAST_SQUARES_PASSES + self.cost.hessian_in_passes + of_factorizations
        return (
            along_path(*_NEWTON_PASSES)
            + along_path(*_NEWTON_HESSIANS) * self.cost.hessian_in_passes
            + of_factorizations
        )

    @property
    def suits_row_space(self) -> bool:
        """Whether it is a ridge on more dense columns than rows, of which there are few enough to factor."""
        cost = self.cost
        if not (cost.is_wide and cost.rows <= _MOST_FACTORED_ROWS and cost.can_gather_rows and self._is_local):
            return False
        is_ridge = self.params.is_penalized and self._has_quadratic_penalty and not self.params.firth
        has_one_predictor = cost.predictors == 1
        return (
            is_ridge
            and has_one_predictor
            and suits_working_sets(self.objective)
            and bool(has_dense_column(self.objective).all())
        )

    @property
    def _is_local(self) -> bool:
        return self.objective.data.shards.in_memory and self.objective.data.device == "cpu"

    def _best_without_gram(self) -> Method:
        if self._has_quadratic_penalty or not self._is_local:
            return Method.L_BFGS
        if suits_working_sets(self.objective):
            # On many rows of dense columns, one matrix product for all classes beats a sweep for each.
            is_one_in_memory = self.cost.predictors == 1 and self.cost.can_gather_rows
            has_few_entries = self.cost.is_wide or self.cost.matrix_entries or is_one_in_memory
            return Method.NAIVE_DESCENT if has_few_entries else Method.L_BFGS
        return Method.NAIVE_DESCENT if self.objective.design.smooths and self.cost.can_gather_rows else Method.L_BFGS

    @property
    def _has_quadratic_penalty(self) -> bool:
        has_lasso = self.params.is_penalized and any(self.params.alphas)
        return self.objective.constraints.is_quadratic and not has_lasso

    @property
    def _needs_gram_anyway(self) -> bool:
        """For collinear columns, standard errors, smoothness or a second start. Newton's method then adds little."""
        params = self.params
        family = self.objective.family
        looks_for_collinearity = not params.is_penalized and family.predictors == 1
        is_convex = family.has_convex_loss if isinstance(family, ExponentialFamily) else family.has_slopes_by_class
        has_smooths = bool(self.objective.design.smooths)
        return (
            looks_for_collinearity or params.wants_inference or params.estimates_shape or has_smooths or not is_convex
        )

    @property
    def _ties_coefficients(self) -> bool:
        """Whether the penalty is more than a sum over single coefficients."""
        has_groups = self.params.is_penalized and any(self.params.alphas) and self.objective.elastic_net.has_groups
        return has_groups or self.objective.constraints.linear is not None

    def _check_ties(self, method: Method) -> None:
        what = "A fit with groups, or with constraints on several coefficients,"
        if method is not Method.IRLSM:
            raise ParameterError(f'{what} needs solver "AUTO" or "{Method.IRLSM}".')
        size = self.objective.index.size + len(self.objective.constraints.linear or ())
        check_memory(_BYTES_PER_DENSE_VALUE * size**2, what, "Use fewer levels.")

    def _check_firth(self) -> None:
        if not self.objective.family.takes_firth:
            raise UnsupportedError(
                f"firth is only for family {quote(Binomial.name)} with the logit link, and {quote(Poisson.name)} with "
                "the log link."
            )
        self.cost.check_gram("firth", "Use fewer levels, or a small lambda_ instead.")

    def _check_forced(self, method: Method) -> None:
        if method.is_gradient_descent and not self.objective.family.has_thresholds:
            raise ParameterError(f"Solver {quote(method.value)} is only for family {quote(Ordinal.name)}.")
        if method.uses_gram:
            self.cost.check_gram(f"Solver {method}", f'Use solver="{Method.L_BFGS}" or "{Method.NAIVE_DESCENT}".')
        if method is Method.NAIVE_DESCENT and not (self.cost.is_wide and suits_working_sets(self.objective)):
            self.cost.check_gathered_rows(f"Solver {method}", f'Use solver="{Method.L_BFGS}".')

    def _warn_if_slow(self, method: Method) -> None:
        """The squared hinge is another loss, so AUTO would not give the same model."""
        if method is Method.HINGE_DESCENT or self.objective.data.training.specification.is_fold:
            return
        best = self.best()
        times = self.passes(method) / self.passes(best)
        if times >= _FAR_LONGER and self.passes(method) * self.cost.least_pass_values >= _NOTICEABLE:
            rounded = float(f"{times:.1g}")
            warn(
                f"Solver {quote(method.value)} may take about {rounded:,.0f} times as long on this data as "
                f'{quote(best.value)}, which solver="AUTO" would use. For the same penalty they give the same model.'
            )


def gains_from_pivots(objective: Objective) -> bool:
    has_steps = any(isinstance(effect, SteppedFactor) for effect in objective.design.effects)
    return has_steps and objective.index.size <= _MOST_PIVOTED


def has_dense_column(objective: Objective) -> Array:
    """Return a mask of the coefficients whose columns have a value in every row."""
    effects = objective.design.effects
    are_dense = [effect.storage == "stored" or isinstance(effect, MatrixEffect) for effect in effects]
    return np.repeat([True, *are_dense], [1, *(len(effect.names) for effect in effects)])[objective.index.columns]


def suits_working_sets(objective: Objective) -> bool:
    """Whether each coefficient has a plain column of one linear predictor. A multinomial must be penalized."""
    design = objective.design
    index = objective.index
    has_all_classes = objective.family.predictors == 1 or (
        objective.family.has_slopes_by_class and (index.positions[1:, 0] >= 0).any()
    )
    return bool(has_all_classes) and not (design.smooths or design.replaced_columns or index.has_ties)

"""Which solver suits a problem's shape."""

from linkfit.arrays import Vector
from linkfit.engine.coefficient_map import CoefficientMap
from linkfit.limits import check_memory
from linkfit.solvers.first_order import LBFGS, GradientDescent
from linkfit.solvers.newton import CHEAP_HESSIAN, COSTLY_HESSIAN, Newton
from linkfit.solvers.path import Solver
from linkfit.solvers.quadratic import cholesky_or_admm, coordinate_descent
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote

GRAM_SOLVERS = ("IRLSM", "COORDINATE_DESCENT")
NAIVE = "COORDINATE_DESCENT_NAIVE"
HINGE = "GRADIENT_DESCENT_SQERR"

_MOST_GRAM_VALUES = 3e7  # beyond this, forming and factoring Gram matrices loses to many cheap passes
_MOST_GATHERED = 1e8  # values of the model matrix that the naive solver may hold
_FEW_COEFFICIENTS = 100  # for which ADMM ends before coordinate descent has loaded its compiled loops
_SMALL = 2e6  # values of the model matrix for which a pass costs no more than the code around it


def gram_values(basis: CoefficientMap) -> float:
    """The size of the sums of a Gram pass, or of the matrix made from them."""
    layout, pairs = basis.layout, basis.predictors * (basis.predictors + 1) / 2
    return max(pairs * layout.width * (layout.width - layout.pivot_width), basis.size * (basis.size - len(basis.pivot)))


def is_small(basis: CoefficientMap, rows: int) -> bool:
    return rows * (basis.layout.dense_width + 10) * basis.predictors < _SMALL


def fits_gram(basis: CoefficientMap) -> bool:
    return gram_values(basis) <= _MOST_GRAM_VALUES


def check_gram(basis: CoefficientMap, what: str, way_out: str) -> None:
    check_memory(8 * 12 * gram_values(basis), f"{what} for {basis.size:,} coefficients", way_out)


def choose(
    asked: str, family: str, basis: CoefficientMap, rows: int, is_smooth: bool, is_local: bool, is_path: bool
) -> str:
    """`is_smooth`: there is no L1 penalty and no bound. `is_local`: the rows are in this process's memory."""
    gathered = rows * (basis.layout.dense_width + 10) * basis.predictors**2
    if asked.startswith("GRADIENT_DESCENT") and family != "ordinal":
        raise ParameterError(f'Solver {quote(asked)} is only for family "ordinal".')
    if asked in GRAM_SOLVERS:
        check_gram(basis, f"Solver {asked}", f'Use solver="L_BFGS" or "{NAIVE}".')
    if asked == NAIVE:
        check_memory(48 * gathered, f"Solver {asked}", 'Use solver="L_BFGS".')
    if asked != "AUTO":
        return asked
    is_wide = basis.size - len(basis.pivot) > max(rows, 500)
    if not is_smooth and is_local and gathered <= _MOST_GATHERED and (is_wide or not fits_gram(basis)):
        return NAIVE
    is_tiny = basis.size <= _FEW_COEFFICIENTS and is_small(basis, rows) and not is_path
    return "L_BFGS" if not fits_gram(basis) else "IRLSM" if is_smooth or is_tiny else "COORDINATE_DESCENT"


def make(name: str, curvatures: Vector, small: bool, is_quadratic: bool) -> Solver:
    if name == "L_BFGS":
        return LBFGS(curvatures)
    if name.startswith("GRADIENT_DESCENT"):
        return GradientDescent(curvatures)
    inner = cholesky_or_admm if name == "IRLSM" else coordinate_descent
    return Newton(inner, CHEAP_HESSIAN if small else COSTLY_HESSIAN, is_quadratic)

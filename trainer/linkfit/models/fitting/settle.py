"""Settles all that must be known before the coefficients: collinear columns, the family's shape and the smoothness."""

from typing import NamedTuple

from linkfit.engine.loss import Hessian, Point
from linkfit.models.fitting import search
from linkfit.models.fitting.collinear import without_collinear
from linkfit.models.fitting.problem import Problem
from linkfit.models.fitting.shape import estimate_shape
from linkfit.models.fitting.smoothing import choose_scales, with_provisional_scales
from linkfit.models.fitting.warm import warm_start


class Settled(NamedTuple):
    problem: Problem
    start: Point | None = None  # near the unpenalized optimum, if that came as a by-product
    hessian: Hessian | None = None
    iterations: int = 0  # that led to `start`


def settle(problem: Problem) -> Settled:
    params = problem.params
    problem = with_provisional_scales(problem)
    start = None if params.is_penalized else warm_start(problem, problem.base_penalty)
    reduced, hessian = without_collinear(problem, problem.origin if start is None else start.coefficients)
    if reduced is not problem:
        problem, start = reduced, None
    criterion = getattr(params, "smoothing", "")
    if params.estimate_theta or not params.fix_tweedie_variance_power:
        for _ in range(2 if problem.smoothness else 1):  # each of the two choices bears a little on the other
            problem = choose_scales(problem, problem.start, criterion)[0]
            alpha = problem.alphas[0]
            gradient = search.steepest(problem)[0] if params.is_penalized else 0.0
            problem = estimate_shape(problem, alpha, search.lambdas(problem, alpha, gradient)[-1])
        start, hessian = None, None
    if not problem.smoothness:
        return Settled(problem, start, hessian)
    chosen, start, rounds = choose_scales(problem, start or problem.start, criterion)
    return Settled(chosen, start, None if rounds else hessian, rounds)

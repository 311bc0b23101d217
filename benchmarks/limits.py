"""The engine's passes on the `dense` workload, against what this machine can do on two threads."""

import timeit
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from workloads import WORKLOADS

from linkfit.algorithms import glm
from linkfit.algorithms.request import Request
from linkfit.data.source import Source
from linkfit.engine.executors.threads import single_threaded_blas
from linkfit.engine.loss import Accuracy
from linkfit.fitting.plan import set_up
from linkfit.fitting.prepare import Sources, prepare
from linkfit.parameters import GLMParams


def best(call):
    return min(timeit.repeat(call, number=1, repeat=7))


def main():
    workload = WORKLOADS["dense"]
    params = GLMParams.of(workload.params | {"threads": 2})
    request = Request(Sources(Source(workload.frame())), "y")
    objective, _ = set_up(params, prepare(params, request.sources, glm.specify(params, request)))
    near_null = objective.null_coefficients + 0.01  # A column whose coefficient is 0 would be read only once.
    pool = ThreadPoolExecutor(2)
    values, halves = workload.rows * workload.numerics, [np.ones(25_000_000) for _ in range(4)]
    stream = best(lambda: list(pool.map(np.dot, halves[:2], halves[2:])))
    gradient = best(lambda: objective.loss.at([near_null]))
    print(f"gradient pass {8e-9 * values / gradient:5.1f} GB/s of {0.8 / stream:.1f} GB/s")
    operations = 1e-9 * workload.rows * (workload.numerics + 1) ** 2
    for grade, dtype in ((Accuracy.SINGLE, np.float32), (Accuracy.EXACT, np.float64)):
        block = np.ones((workload.numerics + 1, 5000), dtype)
        syrk = best(lambda block=block: list(pool.map(lambda _: block @ block.T, range(workload.rows // 5000))))
        gram = best(lambda grade=grade: objective.loss.hessian(near_null, grade))
        print(f"{dtype.__name__} Gram  {operations / gram:5.1f} GFLOP/s of {operations / syrk:.1f} GFLOP/s")


if __name__ == "__main__":
    with single_threaded_blas():
        main()

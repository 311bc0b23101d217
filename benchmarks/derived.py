"""What derived columns cost: the `insurance` workload with five of them, beside the same model on precomputed ones.

The two take turns, and each ratio is the median over those pairs, since the machine's speed drifts.
"""

import statistics
import time
from functools import partial

import numpy as np
import pandas as pd
from workloads import WORKLOADS

import linkfit as lf

DERIVED = {
    "size": "log(v0 + 10)",
    "square": "v1^2",
    "capped": "pmin(pmax(v2, -1), 1)",
    "banded": "cut(v3, c(-Inf, -1, 0, 1, Inf))",
    "deciles": "band(v4, 10)",
}
FIT_PAIRS = 15
SCORING_PAIRS = 200
ROWS_PER_TURN = 50


def precomputed(frame, model):
    """The same columns by pandas, with the breaks that the model learned."""
    deciles = model.record.design.inputs["deciles"].levels
    inner_breaks = [float(level.split(",")[1][:-1]) for level in deciles[:-1]]
    return frame.assign(
        size=np.log(frame["v0"] + 10),
        square=frame["v1"] ** 2,
        capped=frame["v2"].clip(-1, 1),
        banded=pd.cut(frame["v3"], [-np.inf, -1, 0, 1, np.inf], labels=list("abcd")),
        deciles=pd.cut(frame["v4"], [-np.inf, *inner_breaks, np.inf], labels=list("abcdefghij")),
    )


def compare(title, with_derived, without, pairs, calls=1):
    def seconds(call):
        started = time.perf_counter()
        for _ in range(calls):
            call()
        return (time.perf_counter() - started) / calls

    timings = [(seconds(with_derived), seconds(without)) for _ in range(pairs)]
    ours, plain = (1000 * statistics.median(column) for column in zip(*timings, strict=True))
    ratio = statistics.median(first / second for first, second in timings)
    print(f"{title:24} derived {ours:8.3f} ms   precomputed {plain:8.3f} ms   ratio {ratio:.2f}")


def main():
    workload = WORKLOADS["insurance"]
    raw = workload.frame()
    x = [*DERIVED, *workload.x[len(DERIVED) :]]

    def fit(frame, **more):
        return lf.GLM(**workload.params, threads=2, **more).train(x, "y", frame)

    derived = fit(raw, derived=DERIVED)
    prepared = precomputed(raw, derived)
    plain = fit(prepared)
    print(f"deviances {derived.residual_deviance():.4f} and {plain.residual_deviance():.4f}")
    compare("fit", partial(fit, raw, derived=DERIVED), partial(fit, prepared), FIT_PAIRS)

    models = [model.record.model for model in (derived, plain)]
    row = {name: [value] for name, value in prepared.iloc[0].items()}
    compare("one row, Model.score", *(partial(model.score, row) for model in models), SCORING_PAIRS, ROWS_PER_TURN)
    compare("one row, predict", *(partial(model.predict, prepared[:1]) for model in (derived, plain)), SCORING_PAIRS)


if __name__ == "__main__":
    main()

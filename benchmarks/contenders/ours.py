import os

import numpy as np
from harness import half_deviance, main, penalty

import linkfit as lf


def linkfit(task, frame):
    def fit():
        estimator = getattr(lf, task.algorithm)(**task.params, threads=2, device=task.device)
        if task.formula:
            return estimator.train(formula=task.formula, training_frame=frame)
        if task.matrix is not None:
            return estimator.train(None, frame["y"], task.matrix)
        return estimator.train(task.x, "y", frame)

    def objective(model):
        if task.algorithm == "ANOVAGLM":
            return float(model.result()["ss"].sum())
        if task.algorithm == "HGLM":
            return -model.loglikelihood()
        if "nfolds" in task.params or "fold_column" in task.params:
            return model.mean_residual_deviance(xval=True) / 2
        predicted = model.predict(frame if task.matrix is None else task.matrix).to_numpy()
        mean = predicted[:, 1:] if task.family in ("multinomial", "ordinal") else predicted[:, -1]
        loss = half_deviance(task, frame, mean.astype(float))
        if not task.lambdas[-1]:
            return loss
        coefficients = model.coef_norm() if task.params.get("standardize", True) else model.coef()
        sets = coefficients.values() if task.family == "multinomial" else [coefficients]
        return loss + penalty(task, np.array([list(one.values())[1:] for one in sets]))

    if not hasattr(task, "is_first"):
        os.environ["LINKFIT_KERNELS"] = "wait"
        fit()  # It loads the compiled kernels, which the peers have done on import.
    return fit, objective


if __name__ == "__main__":
    main({"linkfit": linkfit})

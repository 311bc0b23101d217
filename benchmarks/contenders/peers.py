"""The Python peers. Each gets the input form and the solver that suit it best; building that form is timed."""

import atexit
import os
import socket
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from harness import free_port, half_deviance, main, penalty


def _factors(task, frame):
    return [name for name in task.x or () if frame[name].dtype.kind != "f"]


def _offset(task, frame):
    return frame[task.params["offset_column"]].to_numpy() if "offset_column" in task.params else None


def _matrix(task, frame):
    from scipy import sparse

    if task.matrix is not None:
        return task.matrix
    factors = _factors(task, frame)
    dense = frame[[name for name in task.x if name not in factors]].to_numpy()
    if task.lambdas[-1] and task.params.get("standardize", True):
        dense = (dense - dense.mean(axis=0)) / dense.std(axis=0, ddof=1)
    if not factors:
        return dense
    rows = np.arange(len(frame) + 1)
    dummies = [sparse.csr_matrix((np.ones(len(frame)), frame[name].cat.codes, rows)) for name in factors]
    return sparse.hstack(
        [sparse.csr_matrix(dense), *(one if task.lambdas[-1] else one[:, 1:] for one in dummies)], "csr"
    )


def glum(task, frame, solver="auto"):
    import glum

    search, offset = len(task.lambdas) > 1, _offset(task, frame)
    options = {"family": task.family, "solver": solver, "drop_first": not task.lambdas[-1], "max_iter": 1000}
    if task.family == "tweedie":
        options |= {"family": glum.TweedieDistribution(1.5), "link": "log"}
    weights = frame.get(task.params.get("weights_column"))
    options |= {"l1_ratio": task.params.get("alpha", 0), "gradient_tol": 1e-6, "robust": False}

    def columns():
        if task.matrix is not None:
            return task.matrix
        chosen = frame[task.x]
        if text := [name for name in _factors(task, frame) if not hasattr(frame[name], "cat")]:
            chosen = chosen.astype(dict.fromkeys(text, "category"))
        if not (task.lambdas[-1] and task.params.get("standardize", True)):
            return chosen
        numeric = chosen.select_dtypes("number")
        return chosen.assign(**(numeric - numeric.mean()) / numeric.std())

    def fit():
        if "nfolds" in task.params:
            from sklearn.model_selection import PredefinedSplit

            folds = PredefinedSplit(np.arange(len(frame)) % task.params["nfolds"])
            model = glum.GeneralizedLinearRegressorCV(alphas=task.lambdas, cv=folds, **options)
        else:
            model = glum.GeneralizedLinearRegressor(
                alpha=task.lambdas if search else task.lambdas[0], alpha_search=search, **options
            )
        errors = {"store_covariance_matrix": True} if task.params.get("compute_p_values") else {}
        return model.fit(columns(), frame["y"], weights, offset, **errors)

    def objective(model):
        if "nfolds" in task.params:
            return float(model.deviance_path_.mean(axis=0).min() / 2)
        return half_deviance(task, frame, model.predict(columns(), offset=offset)) + penalty(task, model.coef_)

    return fit, objective


def scikit_learn(task, frame, solver):
    from sklearn import linear_model

    offset, strength = _offset(task, frame), task.lambdas[-1]
    exposure = np.ones(len(frame)) if offset is None else np.exp(offset)
    options = {"solver": solver, "tol": 1e-6, "max_iter": 2000}

    def fit():
        if task.family == "gaussian":
            return linear_model.Ridge(strength * len(frame), tol=1e-6).fit(_matrix(task, frame), frame["y"])
        if task.family == "poisson":  # an offset is a weight on the rate
            return linear_model.PoissonRegressor(alpha=strength, **options).fit(
                _matrix(task, frame), frame["y"] / exposure, exposure
            )
        inverse = 1 / (strength * len(frame)) if strength else np.inf
        return linear_model.LogisticRegression(C=inverse, **options).fit(_matrix(task, frame), frame["y"])

    def objective(model):
        x = _matrix(task, frame)
        mean = model.predict(x) * exposure if task.family in ("poisson", "gaussian") else model.predict_proba(x)
        return half_deviance(task, frame, mean[:, 1] if task.family == "binomial" else mean) + penalty(
            task, model.coef_
        )

    return fit, objective


def statsmodels(task, frame, is_general=False):
    import statsmodels.api as sm

    discrete = sm.Probit if task.params.get("link") == "probit" else sm.Logit

    def fit():
        x = _matrix(task, frame)
        x = sm.add_constant(x.toarray() if _factors(task, frame) else x)
        y = frame["y"].to_numpy()
        return sm.GLM(y, x, sm.families.Binomial()).fit() if is_general else discrete(y, x).fit(disp=False)

    return fit, lambda model: half_deviance(task, frame, model.predict())


def adelie(task, frame):
    import adelie as ad
    from scipy.special import expit, softmax

    offset = _offset(task, frame)
    options = {"lmda_path": np.array(task.lambdas, float), "early_exit": False, "progress_bar": False, "n_threads": 2}

    def fit():
        x, y = _matrix(task, frame), frame["y"]
        matrix = ad.matrix.sparse(x.tocsc(), n_threads=2) if hasattr(x, "tocsc") else np.asfortranarray(x)
        y = np.eye(len(y.cat.categories))[y.cat.codes] if task.family == "multinomial" else y.to_numpy(float)
        family, alpha = getattr(ad.glm, task.family)(y), task.params.get("alpha", 0)
        return x, ad.grpnet(matrix, family, alpha=alpha, offsets=offset, penalty=np.ones(x.shape[1]), **options)

    def objective(fitted):
        x, state = fitted
        b = state.betas[-1].toarray().reshape(x.shape[1], -1).squeeze()
        eta = x @ b + state.intercepts[-1] + (0 if offset is None else offset)
        means = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp, "multinomial": partial(softmax, axis=1)}
        mean = means[task.family]
        return half_deviance(task, frame, mean(eta)) + penalty(task, b)

    return fit, objective


def pygam(task, frame):
    """With its default smoothing. Its search for a better one would multiply the time by eleven."""
    import pygam

    smooths = task.params["gam_columns"]
    x = np.column_stack([frame[smooths].to_numpy(), frame[task.x[0]].cat.codes])
    terms = sum((pygam.s(j, n_splines=20) for j in range(len(smooths))), pygam.f(len(smooths)))
    return lambda: pygam.LogisticGAM(terms).fit(x, frame["y"]), lambda model: half_deviance(
        task, frame, model.predict_mu(x)
    )


def start_h2o():
    """On loopback, alone, and with usage reporting off."""
    os.environ["DO_NOT_TRACK"] = "1"
    import h2o

    port, folder = free_port(), Path(tempfile.mkdtemp())
    (folder / "nodes").write_text(f"127.0.0.1:{port}\n")
    jar = Path(h2o.__file__).parent / "backend/bin/h2o.jar"
    options = f"-ip 127.0.0.1 -web_ip 127.0.0.1 -port {port} -nthreads 2 -flatfile {folder}/nodes -ice_root {folder}"
    server = subprocess.Popen(["java", "-Xmx12g", "-jar", jar, *options.split()], stdout=subprocess.DEVNULL)
    atexit.register(server.kill)
    for _ in range(600):
        with socket.socket() as probe:
            if not probe.connect_ex(("127.0.0.1", port)):
                break
        time.sleep(0.1)
    h2o.connect(url=f"http://127.0.0.1:{port}", verbose=False)
    h2o.no_progress()
    return h2o, server.pid


def h2o_glm(task, frame):
    """Timed from a frame that the server has parsed already."""
    h2o, pid = start_h2o()
    from h2o import estimators

    rows, params = h2o.import_file(task.csv), dict(task.params)
    if task.family in ("binomial", "multinomial"):
        rows["y"] = rows["y"].asfactor()
    if task.algorithm == "GAM":  # it cannot choose the smoothness
        params |= {"scale": [1e-4] * len(params["gam_columns"]), "lambda_": 0}
    kinds = {"GLM": "GeneralizedLinear", "GAM": "GeneralizedAdditive", "ANOVAGLM": "ANOVAGLM", "HGLM": "HGLM"}

    def fit():
        model = getattr(estimators, f"H2O{kinds[task.algorithm]}Estimator")(**params)
        model.train(x=task.x, y="y", training_frame=rows)
        return model

    def objective(model):
        if task.algorithm in ("ANOVAGLM", "HGLM"):
            return None
        if "nfolds" in params:
            return model.residual_deviance(xval=True) / (2 * len(frame))
        coefficients = model.coef_norm() if params.get("standardize", True) and task.lambdas[-1] else model.coef()
        sets = coefficients.values() if task.family == "multinomial" else [coefficients]
        slopes = [value for one in sets for name, value in one.items() if name != "Intercept"]
        return model.residual_deviance() / (2 * len(frame)) + penalty(task, slopes)

    return fit, objective, pid


if __name__ == "__main__":
    main({
        "glum": glum,
        "glum L-BFGS": partial(glum, solver="lbfgs"),
        "scikit-learn L-BFGS": partial(scikit_learn, solver="lbfgs"),
        "scikit-learn Newton": partial(scikit_learn, solver="newton-cholesky"),
        "scikit-learn Newton-CG": partial(scikit_learn, solver="newton-cg"),
        "statsmodels": statsmodels,
        "statsmodels GLM": partial(statsmodels, is_general=True),
        "adelie": adelie,
        "pyGAM": pygam,
        "h2o": h2o_glm,
    })  # fmt: skip

"""Smooths as the guide defines them, written out densely from SciPy's splines, and models with every kind."""

import warnings
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, null_space

import linkfit as lf

# The right side of a formula for each new kind, on the columns of `tables.mixed`.
KINDS = {
    "te": "te(u, a, k=4)",
    "te of three": "te(u, a, b, k=3)",
    "ti": "s(u, k=5) + s(a, k=4) + ti(u, a, k=4)",
    "cyclic": "s(u, bs='cc', k=6, period=c(0.1, 0.9))",
    "cyclic margin": "te(u, a, bs=c('cc', 'cr'), k=c(5, 3))",
    "by a factor": "colour + s(u, by=colour, k=5)",
    "by a number": "s(u, by=b, k=5)",
    "surface by a factor": "te(u, a, by=size, k=3)",
    "thin plate by a factor": "s(u, a, by=size, k=8)",
    "M-spline by a number": "s(u, by=a, bs='ms', k=4)",
    "monotone by a factor": "s(a, by=size, bs='is', k=3)",
    "expressions": "te(log(b), sqrt(u), k=3) + s(a, by=cut(b, c(-Inf, 50, Inf)), k=4)",
    "random": "s(u, k=5) + s(group, bs='re') + (0 + a | group) + (1 | colour:size)",
}


def gam(formula, rows, **params):
    with warnings.catch_warnings(action="ignore", category=lf.FitWarning):
        return lf.GAM(**params).train(formula=formula, training_frame=rows)


class Dense(NamedTuple):
    columns: np.ndarray
    penalties: list

    def centred(self):
        free = null_space(self.columns.mean(axis=0)[None])
        return Dense(self.columns @ free, [free.T @ penalty @ free for penalty in self.penalties])

    def times(self, by):
        return self._replace(columns=self.columns * np.asarray(by, float)[:, None])

    def selected(self):
        null = null_space(sum(penalty / abs(penalty).max() for penalty in self.penalties), rcond=1e-10)
        return self._replace(penalties=[*self.penalties, null @ null.T])

    def normalized(self):
        size = abs(self.columns).sum(axis=1).max() ** 2
        return self._replace(penalties=[one * size / abs(one).sum(axis=1).max() for one in self.penalties])


def cubic(x, count, period=None):
    """With a period it is cyclic."""
    knots = np.linspace(*period, count) if period else np.quantile(x, np.linspace(0, 1, count))
    heights = np.eye(count - 1)[[*range(count - 1), 0]] if period else np.eye(count)
    spline = CubicSpline(knots, heights, bc_type="periodic" if period else "natural")
    # Simpson's rule is exact for the square of a second derivative that is a straight line.
    ends = spline(knots, 2)
    middles = (ends[1:] + ends[:-1]) / 2
    lengths = np.diff(knots) / 6
    penalty = sum(times * one.T * lengths @ one for times, one in [(1, ends[1:]), (4, middles), (1, ends[:-1])])
    return Dense(spline(x), [penalty])


def tensor(*margins):
    def rowwise(left, right):
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    identities = [np.eye(margin.columns.shape[1]) for margin in margins]
    penalties = [
        reduce(np.kron, [*identities[:j], margin.penalties[0], *identities[j + 1 :]])
        for j, margin in enumerate(margins)
    ]
    return Dense(reduce(rowwise, [margin.columns for margin in margins]), penalties)


def levels(factor):
    columns = pd.get_dummies(factor).to_numpy(float)
    return Dense(columns, [np.eye(columns.shape[1])])


def side_by_side(fixed, smooths):
    """Return the model matrix, and each penalty on all its columns."""
    blocks = [fixed, *(smooth.columns for smooth in smooths)]
    zeros = [np.zeros((block.shape[1],) * 2) for block in blocks]
    penalties = [
        block_diag(*zeros[:k], penalty, *zeros[k + 1 :])
        for k, smooth in enumerate(smooths, 1)
        for penalty in smooth.penalties
    ]
    return Dense(np.hstack(blocks), penalties)


def least_squares(model, y, smoothing_parameters):
    """Return the fitted values, the degrees of freedom and the REML criterion."""
    x = model.columns
    penalty = sum(weight * one for weight, one in zip(smoothing_parameters, model.penalties, strict=True))
    rank = np.linalg.matrix_rank(sum(one / abs(one).max() for one in model.penalties), tol=1e-9)
    solved = np.linalg.solve(x.T @ x + penalty, x.T)
    fitted = x @ (solved @ y)
    determinants = np.linalg.slogdet(x.T @ x + penalty)[1] - np.log(np.linalg.eigvalsh(penalty)[-rank:]).sum()
    return fitted, np.trace(solved @ x), (len(y) - x.shape[1] + rank) * np.log(y @ (y - fitted)) + determinants

"""A model's smooths as tables of their values, with pointwise bands."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.families.base import ExponentialFamily
from linkfit.results.baseline import baseline
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit.results.tables import critical_value
from linkfit.terms.kinds import SMOOTH_FUNCTIONS
from linkfit.terms.smooths.effects import CurveEffect, Smooth, SmoothEffect
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote, suggestion

CURVE_POINTS = 200

_SURFACE_POINTS = 1600  # in all
_SCALES = ("link", "response")
_MGCV_LABEL = re.compile(rf"(?:{'|'.join(SMOOTH_FUNCTIONS)})\((.+)\)")


def check_scale(scale: str) -> None:
    if scale not in _SCALES:
        raise ParameterError(f"scale cannot be {quote(scale)}. Choose from {listing(_SCALES)}.")


def find_smooths(record: Record, name: str) -> list[Smooth]:
    """Return the smooth of this name, or those of all the levels of a term.

    Where that is unambiguous, a smooth is also found by its columns, as in "s(x)", or by the raw column behind them.
    """
    smooths = record.design.smooths
    if named := [smooth for smooth in smooths if smooth.name == name]:
        return named
    label = _MGCV_LABEL.fullmatch(str(name))
    wanted = [part.strip() for part in label[1].split(",")] if label else [name]
    sources_of = record.design.derivation.sources_of
    spellings: tuple[Callable[[SmoothEffect], bool], ...] = (
        lambda effect: [effect.name] == wanted,
        lambda effect: list(_covariates(effect)) == wanted or ["_".join(_covariates(effect))] == wanted,
        lambda effect: sources_of(_covariates(effect)) == wanted,
    )
    for is_spelled in spellings:
        found = [smooth for smooth in smooths if is_spelled(smooth.effect)]
        if len({smooth.effect for smooth in found}) == 1:
            return found
        if found:
            raise ParameterError(f"{quote(name)} could be several smooths: {listing(one.name for one in found)}.")
    raise ParameterError(f"There is no smooth {quote(name)}. {suggestion(name, [one.name for one in smooths])}")


def only_term(record: Record) -> list[Smooth]:
    """Return the smooths of the model's one term with a curve."""
    curves = record.design.curves
    if len({smooth.effect for smooth in curves}) != 1:
        names = listing(dict.fromkeys(smooth.effect.name for smooth in curves)) or "none"
        raise ParameterError(f"Name the smooth to draw. The model has {names}, and its report draws them all.")
    return curves


def _covariates(effect: SmoothEffect) -> tuple[str, ...]:
    return effect.covariates if isinstance(effect, CurveEffect) else ()


def curve_of(smooth: Smooth) -> CurveEffect:
    if not isinstance(smooth.effect, CurveEffect):
        raise UnsupportedError(f"{quote(smooth.name)} is a random effect, which has no curve. Use random_effects().")
    return smooth.effect


def grid(curve: CurveEffect, points: int = CURVE_POINTS) -> Array:
    """Return (points, covariates) that span the knots. The first covariate varies fastest."""
    dimensions = len(curve.covariates)
    per_axis = points if dimensions == 1 else round(_SURFACE_POINTS ** (1 / dimensions))
    axes = [np.linspace(knots.min(), knots.max(), per_axis) for knots in curve.knots_by_covariate]
    return np.stack([axis.ravel() for axis in np.meshgrid(*axes)], axis=1)


@dataclass(frozen=True, eq=False)
class Curves:
    """On the link scale, a curve is the smooth's share of the linear predictor.

    On the response scale it is the mean of a row at the baseline, with no offset.
    """

    record: Record  # without random effects, since a band needs only the others' covariance
    confidence: float  # the level of the bands
    scale: str

    @staticmethod
    def of(record: Record, confidence: float, scale: str) -> "Curves":
        check_scale(scale)
        if scale == "response" and not isinstance(record.family, ExponentialFamily):
            raise UnsupportedError('The smooths of multinomial and ordinal models are shown only with scale="link".')
        return Curves(fixed_part(record), confidence, scale)

    def table(self, smooths: list[Smooth], at: Any, points: int = CURVE_POINTS) -> Table:
        """Tabulate the smooths of one term at the same places, by default on a grid over their knots."""
        curve = curve_of(smooths[0])
        places = (
            grid(curve, points)
            if at is None
            else _places(at, [self.record.design.inputs[name] for name in curve.covariates])
        )
        inputs = dict(zip(curve.covariates, places.T, strict=True))
        basis = curve.basis(inputs)
        classes = self.record.design.classes if self.record.family.has_slopes_by_class else (None,)
        parts = []
        for smooth in smooths:
            for predictor, label in enumerate(classes):
                labels = {"level": smooth.level, "class": label}
                results = {key: np.full(len(basis), text, object) for key, text in labels.items() if text is not None}
                results |= self._estimates(smooth, basis, predictor)
                parts.append(dict(zip(distinct(inputs, results), inputs.values(), strict=True)) | results)
        return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}

    def partial_residuals(self, smooth: Smooth, shares: Array, residuals: Array) -> Array:
        """Add working residuals to the smooth's shares of eta. On the response scale they move along the tangent."""
        if self.scale == "link":
            return shares + residuals
        mean = self._mean(shares + baseline(self.record, smooth) @ self.record.beta[:, 0])
        return mean.mu + mean.slope * residuals

    def _estimates(self, smooth: Smooth, basis: Array, predictor: int) -> Table:
        record = self.record
        others = baseline(record, smooth) if self.scale == "response" else np.zeros(len(record.beta))
        columns = np.append(np.flatnonzero(others), np.arange(smooth.span.start, smooth.span.stop))
        rows = np.hstack([np.tile(others[others != 0], (len(basis), 1)), basis])
        eta = rows @ record.beta[columns, predictor]
        errors = self._errors(rows, record.index.positions[columns, predictor])
        width = critical_value(record, self.confidence) * errors if record.inference else errors
        if self.scale == "link":
            return {"effect": eta, "std_error": errors, "lower": eta - width, "upper": eta + width}
        mean = self._mean(eta)
        lower, upper = np.sort([self._mean(eta - width).mu, self._mean(eta + width).mu], axis=0)
        return {"effect": mean.mu, "std_error": abs(mean.slope) * errors, "lower": lower, "upper": upper}

    @np.errstate(all="ignore")
    def _mean(self, eta: Array) -> Any:
        assert isinstance(self.record.family, ExponentialFamily)
        return self.record.family.link.mean(eta)

    def _errors(self, rows: Array, positions: Array) -> Array:
        """Return sqrt(x'Vx) for each row x. A position of -1 is a coefficient that was not estimated."""
        inference = self.record.inference
        if inference is None or inference.covariance is None:
            return np.full(len(rows), np.nan)
        estimated = positions[positions >= 0]
        x = rows[:, positions >= 0]
        return np.sqrt(abs(((x @ inference.covariance[np.ix_(estimated, estimated)]) * x).sum(axis=1)))


def _places(at: Any, columns: list[Any]) -> Array:
    """Return (places, covariates), from one covariate's values, rows of them for several, or a frame of the covariates.

    The model's own columns read them, so a date counts in days.
    """
    names = [column.name for column in columns]
    is_table = isinstance(at, dict) or hasattr(at, "columns")
    named = [name for name in names if is_table and name in list(at)]
    if named == names:
        cells = [np.ravel(at[name]) for name in names]
    else:
        rows = np.atleast_1d(np.asarray(at))
        is_flat = (rows.ndim == 1 or len(names) == 1) and not rows.size % len(names)
        # A frame with other names is read by position, unless one of its names says otherwise.
        is_readable = not (named or isinstance(at, dict)) and (is_flat or rows.shape[-1] == len(names))
        cells = list(rows.reshape(-1, len(names)).T) if is_readable else []
    if len(set(map(len, cells))) != 1:
        raise ParameterError(f"at must hold values of {listing(names)}, as rows or as a frame of those columns.")
    return np.column_stack(
        [replace(one, markers=()).numbers(values) for one, values in zip(columns, cells, strict=True)]
    )

"""A model's smooths as tables of their values, with pointwise bands."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.families.base import ExponentialFamily
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit.results.tables import critical_value
from linkfit.terms.parametric.effects import FactorEffect
from linkfit.terms.smooths.effects import CurveEffect, Smooth, SmoothEffect
from linkfit.terms.smooths.varying import VaryingCurve
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote, suggestion

SCALES = ("link", "response")

_SURFACE_POINTS = 1600  # in the grid of a smooth of several columns
_MGCV_LABEL = re.compile(r"(?:s|te|ti)\((.+)\)")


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
    raise ParameterError(f"There is no smooth {quote(name)}. {suggestion(name, [one.name for one in smooths])}")


def _covariates(effect: SmoothEffect) -> tuple[str, ...]:
    return effect.covariates if isinstance(effect, CurveEffect) else ()


def curve_of(smooth: Smooth) -> CurveEffect:
    if not isinstance(smooth.effect, CurveEffect):
        raise UnsupportedError(f"{quote(smooth.name)} is a random effect, which has no curve. Use random_effects().")
    return smooth.effect


def grid(curve: CurveEffect, points: int) -> Array:
    """Return (points, covariates) that span the knots. The first covariate varies fastest."""
    dimensions = len(curve.covariates)
    per_axis = points if dimensions == 1 else round(_SURFACE_POINTS ** (1 / dimensions))
    axes = [np.linspace(knots.min(), knots.max(), per_axis) for knots in curve.knots_by_covariate]
    return np.stack([axis.ravel() for axis in np.meshgrid(*axes)], axis=1)


@dataclass(frozen=True, eq=False)
class Curves:
    """On the link scale, a curve is the smooth's share of the linear predictor.

    On the response scale it is the mean at a baseline: that of the reference levels and of the numeric terms' means,
    with no offset and every other smooth at 0. The curve of a level includes that level's own coefficient.
    """

    record: Record  # without random effects, since a band needs only the others' covariance
    level: float
    scale: str

    @staticmethod
    def of(record: Record, level: float, scale: str) -> "Curves":
        if scale not in SCALES:
            raise ParameterError(f"scale cannot be {quote(scale)}. Choose from {listing(SCALES)}.")
        if scale == "response" and not isinstance(record.family, ExponentialFamily):
            raise UnsupportedError('The smooths of multinomial and ordinal models are shown only with scale="link".')
        return Curves(fixed_part(record), level, scale)

    def table(self, smooths: list[Smooth], at: Any, points: int) -> Table:
        """Tabulate the smooths of one term at the same places, by default on a grid over their knots."""
        curve = curve_of(smooths[0])
        places = grid(curve, points) if at is None else _places(at, curve)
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
        mean = self._mean(shares + self._baseline(smooth) @ self.record.beta[:, 0])
        return mean.mu + mean.slope * residuals

    def _estimates(self, smooth: Smooth, basis: Array, predictor: int) -> Table:
        record = self.record
        baseline = self._baseline(smooth) if self.scale == "response" else np.zeros(len(record.beta))
        columns = np.append(np.flatnonzero(baseline), np.arange(smooth.span.start, smooth.span.stop))
        rows = np.hstack([np.tile(baseline[baseline != 0], (len(basis), 1)), basis])
        eta = rows @ record.beta[columns, predictor]
        errors = self._errors(rows, record.index.positions[columns, predictor])
        width = critical_value(record, self.level) * errors if record.inference else errors
        if self.scale == "link":
            return {"effect": eta, "std_error": errors, "lower": eta - width, "upper": eta + width}
        mean = self._mean(eta)
        lower, upper = np.sort([self._mean(eta - width).mu, self._mean(eta + width).mu], axis=0)
        return {"effect": mean.mu, "std_error": abs(mean.slope) * errors, "lower": lower, "upper": upper}

    def _baseline(self, smooth: Smooth) -> Array:
        """Return it as a combination of beta."""
        design = self.record.design
        row = np.eye(1, len(design.names))[0]
        if isinstance(smooth.effect, VaryingCurve) and smooth.level is not None:
            code = smooth.effect.levels.index(smooth.level)
            for effect, span in zip(design.effects, design.spans, strict=True):
                if isinstance(effect, FactorEffect) and effect.columns == (smooth.effect.by,):
                    row[span] = effect.row_of(code)
        return design.combinations_of(row[None])[0]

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


def _places(at: Any, curve: CurveEffect) -> Array:
    """They are numbers for one covariate, rows of numbers for several, or a frame that has the covariates."""
    names = curve.covariates
    try:
        is_table = isinstance(at, dict) or (hasattr(at, "columns") and set(names) <= set(at.columns))
        places = np.column_stack([at[name] for name in names]) if is_table else at
        return np.asarray(places, float).reshape(-1, len(names))
    except (KeyError, TypeError, ValueError):
        raise ParameterError(f"at must hold values of {listing(names)}, as rows of numbers or as a frame.") from None

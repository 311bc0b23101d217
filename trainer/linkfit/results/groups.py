"""A model's random effects by group, whether it fitted them as a mixed model's or as a GAM's smooths."""

import math
from collections import defaultdict

import numpy as np

from linkfit.results.random_effects import NO_RANDOM_EFFECTS, RandomEffects
from linkfit.results.record import Record
from linkfit.terms.smooths.effects import Smooth
from linkfit.terms.smooths.random import RandomSmooth
from linkfit_scorer.errors import StateError


def groups_of(record: Record) -> tuple[RandomEffects, ...]:
    by_group: dict[str, list[Smooth]] = defaultdict(list)
    for smooth in record.design.random_smooths:
        by_group[_random(smooth).group].append(smooth)
    return record.random or tuple(_from_smooths(record, smooths) for smooths in by_group.values())


def required_groups(record: Record) -> tuple[RandomEffects, ...]:
    if groups := groups_of(record):
        return groups
    raise StateError(NO_RANDOM_EFFECTS)


def _from_smooths(record: Record, smooths: list[Smooth]) -> RandomEffects:
    """A multinomial model has each effect for every class but its reference, all with one variance."""
    design = record.design
    by_class = record.family.has_slopes_by_class
    classes = {k: f".{name}" for k, name in enumerate(design.classes)} if by_class else {0: ""}
    parts = [(smooth, k) for smooth in smooths for k in classes if record.index.positions[smooth.span, k].max() >= 0]
    coefficients = design.original(record.beta)
    errors = record.inference.std_errors if record.inference else np.full(coefficients.shape, np.nan)
    variances = np.column_stack([errors[smooth.span, k] ** 2 for smooth, k in parts])
    first = _random(smooths[0])
    return RandomEffects(
        name=first.group,
        factor=first.factor,
        names=[_random(smooth).effect_name + classes[k] for smooth, k in parts],
        sources=[_random(smooth).sources for smooth, _ in parts],
        term_sizes=(1,) * len(parts),
        centers=np.zeros(len(parts)),
        scales=np.array([_random(smooth).unit for smooth, _ in parts]),
        effects=np.column_stack([coefficients[smooth.span, k] for smooth, k in parts]),
        variances=variances[:, :, None] * np.eye(len(parts)),
        covariance=np.diag([_variance(record, smooth) for smooth, _ in parts]),
        residual_variance=record.facts.get("dispersion", math.nan),
    )


def _variance(record: Record, smooth: Smooth) -> float:
    """It is the dispersion over the smoothing parameter, which is 2 scale / obj_reg."""
    table = record.tables.get("smooths")
    if table is None:
        return math.nan
    scale = table["scale"][table["smooth"].index(smooth.name)]
    return float(record.facts["dispersion"] * record.actual["obj_reg"] / (2 * scale)) if scale else math.inf


def _random(smooth: Smooth) -> RandomSmooth:
    assert isinstance(smooth.effect, RandomSmooth)
    return smooth.effect

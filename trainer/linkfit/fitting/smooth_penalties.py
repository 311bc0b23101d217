"""Each smooth's penalties on the solver's coefficients, with the weights that the user has given them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from linkfit.arrays import Array
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.linalg.symmetric import Submatrix
from linkfit.penalties.quadratic import QuadraticPenalty
from linkfit.terms.kinds import RandomTerm, Scales
from linkfit.terms.smooths.effects import Smooth
from linkfit.terms.smooths.roughness import Roughness
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote, suggestion

T = TypeVar("T")


class PlacedRoughness(NamedTuple):
    positions: Array  # in the solver's vector
    roughness: Roughness


class PenalizedSmooth(NamedTuple):
    smooth: Smooth
    by_predictor: list[PlacedRoughness]  # for each linear predictor with coefficients of its own, less any dropped
    given: tuple[float | None, ...]  # each penalty's scale, or None where it is to be chosen
    has_null_penalty: bool  # from `select`, as its last

    @property
    def positions(self) -> Array:
        return np.concatenate([np.zeros(0, np.intp), *(positions for positions, _ in self.by_predictor)])

    @property
    def is_diagonal(self) -> bool:
        return all(roughness.directions is None for _, roughness in self.by_predictor)

    def largest_eigenvalue(self, penalty: int) -> float:
        """It is 0 if the penalty touches no coefficient."""
        return max((float(roughness.eigenvalues[penalty].max()) for _, roughness in self.by_predictor), default=0.0)


def penalized_smooths(design: Design, index: CoefficientIndex, is_fold: bool) -> list[PenalizedSmooth]:
    penalized = []
    for smooth in design.smooths:
        term = design.term_of[smooth.effect]
        whole = smooth.effect.roughness
        has_null_penalty = not isinstance(term, RandomTerm) and term.can_vanish and bool(whole.is_null.any())
        by_predictor = []
        for positions in index.groups(smooth.span):
            roughness = whole.among(index.columns[positions] - smooth.span.start)
            roughness = roughness.with_null_penalty() if has_null_penalty else roughness
            by_predictor.append(PlacedRoughness(positions, roughness))
        given = _given_scales(smooth, _scales_of(smooth, design, is_fold), len(whole.eigenvalues), has_null_penalty)
        penalized.append(PenalizedSmooth(smooth, by_predictor, given, has_null_penalty))
    return penalized


def _scales_of(smooth: Smooth, design: Design, is_fold: bool) -> Scales:
    term = design.term_of[smooth.effect]
    if not isinstance(term.scale, Mapping):
        return term.scale
    names = [other.name for other in design.smooths if design.term_of[other.effect] is term]
    if not is_fold and (unknown := sorted(term.scale.keys() - set(names))):  # A fold may lack a level.
        raise ParameterError(f"scale names {quote(unknown[0])}, which is no smooth. {suggestion(unknown[0], names)}")
    return term.scale.get(smooth.name)


def _given_scales(smooth: Smooth, scales: Scales, count: int, has_null_penalty: bool) -> tuple[float | None, ...]:
    """One number serves for every margin. The penalty on the null space is chosen, unless a list ends with its own."""
    listed = list(scales) if isinstance(scales, Sequence) else [scales] * count
    if len(listed) not in (count, count + has_null_penalty):
        raise ParameterError(
            f"The smooth {quote(smooth.name)} has {count + has_null_penalty} penalty(ies), but its scale has "
            f"{len(listed)} value(s)."
        )
    return (*listed, *[None] * (count + has_null_penalty - len(listed)))


def with_roughness(
    quadratic: QuadraticPenalty, smooths: Sequence[PenalizedSmooth], scales: Sequence[Sequence[float]]
) -> QuadraticPenalty:
    """Add scale * b'Sb for each penalty of each smooth."""
    ridge = np.zeros(len(quadratic.ridge))
    for smooth, its_scales in zip(smooths, scales, strict=True):
        for positions, roughness in smooth.by_predictor:
            if roughness.directions is None:
                ridge[positions] = 2 * roughness.total(its_scales)
            else:
                quadratic = quadratic.plus_submatrix(Submatrix(positions, 2 * roughness.matrix(its_scales)))
    return quadratic.plus_ridge(ridge)


def as_given(values: Sequence[T]) -> T | list[T]:
    """Parameters take a single value without a list around it."""
    return values[0] if len(values) == 1 else list(values)

"""A fitted model's terms, as its formula has them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from linkfit.arrays import Array
from linkfit.design.design import Design
from linkfit.results.groups import groups_of
from linkfit.results.record import Record
from linkfit.terms.effect import INTERCEPT
from linkfit.terms.smooths.effects import CurveEffect, Smooth
from linkfit_scorer.names import distinct

_MOST_WRITTEN = 12  # terms, in a formula that the user did not write


@dataclass(frozen=True, eq=False)
class ModelTerm:
    name: str
    variables: tuple[str, ...]  # A basis such as poly(x, 3) is one variable.
    raw_columns: tuple[str, ...]
    columns: Array  # of the design
    smooth: Smooth | None = None

    def is_within(self, other: "ModelTerm") -> bool:
        """Whether it is marginal to the other, as a is to a:b, and s(x) to ti(x, z)."""
        are_both_parametric = self.smooth is None and other.smooth is None
        are_both_curves = self._is_curve and other._is_curve
        return (are_both_parametric or are_both_curves) and set(self.variables) < set(other.variables)

    @property
    def _is_curve(self) -> bool:
        return self.smooth is not None and isinstance(self.smooth.effect, CurveEffect)


def terms_of(record: Record) -> list[ModelTerm]:
    """List the parametric terms, and then a term for each row of the table of smooths."""
    design = record.design
    written = record.tables.get("terms", {"term": [], "variables": []})  # Release 0.1.0 did not store it.
    spellings = {frozenset(names): (term, tuple(names)) for term, names in zip(*written.values(), strict=True)}
    terms = []
    for in_design, columns in design.columns_by_variables.items():
        name, variables = spellings.get(frozenset(in_design), (":".join(in_design), in_design))
        terms.append(ModelTerm(name, variables, _raw_columns(design, variables), np.array(columns)))
    names = distinct((smooth.name for smooth in design.smooths), taken=(term.name for term in terms))
    for name, smooth in zip(names, design.smooths, strict=True):
        variables = smooth.effect.columns
        spanned = np.arange(smooth.span.start, smooth.span.stop)
        terms.append(ModelTerm(name, variables, _raw_columns(design, variables), spanned, smooth))
    return terms


def _raw_columns(design: Design, variables: Iterable[str]) -> tuple[str, ...]:
    first_columns = {derived.name: derived.columns[0] for derived in design.derivation.derived}
    return tuple(design.derivation.sources_of(first_columns.get(name, name) for name in variables))


def relatives(term: ModelTerm, terms: Sequence[ModelTerm]) -> list[ModelTerm]:
    """Return the terms of a higher order that contain it."""
    return [other for other in terms if term.is_within(other)]


def formula_of(record: Record) -> str:
    """Return the formula that the user wrote, or else one that outlines the model."""
    if "formula" in record.facts:
        return str(record.facts["formula"])
    design = record.design
    parts = [] if design.has_intercept else ["0"]
    parts += [term.name for term in terms_of(record) if term.smooth is None]
    parts += dict.fromkeys(f"s({', '.join(smooth.effect.columns)})" for smooth in design.curves)
    if len(parts) > _MOST_WRITTEN:
        parts[_MOST_WRITTEN:] = [f"({len(parts) - _MOST_WRITTEN:,} more terms)"]
    for group in groups_of(record):
        slopes = [name for name in group.names if name != INTERCEPT]
        parts.append(f"({' + '.join(['1' if INTERCEPT in group.names else '0', *slopes])} | {group.name})")
    parts += [f"offset({design.roles.offset})"] if design.roles.offset else []
    return f"{design.roles.y} ~ {' + '.join(parts) or '1'}"

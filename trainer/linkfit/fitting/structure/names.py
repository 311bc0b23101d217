"""Finds the columns of a design that a parameter names."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.design.design import Design
from linkfit.design.specification import Specification
from linkfit.design.spellings import plain_spellings
from linkfit.progress import warn
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote, suggestion


def located(
    design: Design, named: Iterable[tuple[str, Any]], parameter: str, specification: Specification
) -> list[tuple[Array, Any]]:
    """A name is that of a coefficient, or of a column or term with several. The more specific name wins."""
    named = list(named)
    if not named:
        return []
    named = [(_in_fold(name, specification), value) for name, value in named]
    columns_by_name = _columns_by_name(design)
    for spelling, name in plain_spellings(name for name, _ in named).items():
        if spelling in columns_by_name:
            columns_by_name.setdefault(name, columns_by_name[spelling])
    for name, _ in named:
        if name in columns_by_name:
            continue
        is_learned = any(derived.learned and derived.name in name for derived in design.derivation.derived)
        if specification.is_fold and is_learned:
            warn(f"{parameter} names {quote(name)}, which this fold lacks, since it has learned other levels.")
        elif not specification.is_fold:  # A fold passes over a level that its rows lack.
            raise ParameterError(
                f"{parameter} names {quote(name)}, which has no coefficient. {suggestion(name, columns_by_name)}"
            )
    found = [(columns_by_name[name], value) for name, value in named if name in columns_by_name]
    return sorted(found, key=lambda pair: len(pair[0]), reverse=True)


def _columns_by_name(design: Design) -> dict[str, Array]:
    derived = design.derivation.by_column
    by_term = defaultdict[str, list[int]](list)
    for effect, span in zip(design.effects, design.spans, strict=True):
        variables = [derived[name].name if name in derived else name for name in effect.columns]
        for name in {"_".join(effect.columns), "_".join(variables)}:
            by_term[name] += range(span.start, span.stop)
    of_coefficients = {name: [j] for j, name in enumerate(design.names)}
    spelled = {spelling: of_coefficients[name] for spelling, name in plain_spellings(design.names).items()}
    return {name: np.array(columns) for name, columns in (by_term | spelled | of_coefficients).items()}


def _in_fold(name: str, specification: Specification) -> str:
    """Return a coefficient's name with each band replaced by the fold's own."""
    for column, bands in specification.bands_of_fold.items():
        named_band = next((band for band in bands if band in name), None)
        if column in name and named_band:
            name = name.replace(named_band, bands[named_band], 1)
    return name

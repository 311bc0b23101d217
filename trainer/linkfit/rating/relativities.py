"""The relativities of a model with the log link, or of a product of such models."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from linkfit.arrays import Array
from linkfit.rating.combination import content_of
from linkfit.rating.tariff import TariffTerm, tariff_of
from linkfit.results import tables
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit_scorer.errors import ParameterError, StateError, UnsupportedError
from linkfit_scorer.names import distinct, listing, quote

_BASES = ("reference", "exposure")


def relativities(record: Record, level: float, base: str) -> Table:
    tables.check_level(level)
    if base not in _BASES:
        raise ParameterError(f"base cannot be {quote(base)}. Choose from {listing(_BASES)}.")
    parts = record.parts or [record]
    if not all(part.has_log_link for part in parts):
        raise UnsupportedError("Relativities multiply, so they need a model with the log link.")
    fixed_parts = list(map(fixed_part, parts))
    tariff = _merged(parts, [part.index.size for part in fixed_parts])
    if base == "exposure":
        tariff = _on_most_exposure(tariff)

    values = np.concatenate([term.values for term in tariff])
    margins = np.full(len(values), np.nan)
    if all(part.has_covariance for part in fixed_parts):
        # The parts are independent, as the likelihoods of frequency and severity are.
        covariance = block_diag(*map(tables.covariance, fixed_parts))
        critical_value = max(tables.critical_value(part, level) for part in fixed_parts)
        margins = critical_value * np.concatenate([_errors(term, covariance) for term in tariff])
    names = distinct(term.name for term in tariff)
    with np.errstate(over="ignore"):
        return {
            "term": [name for name, term in zip(names, tariff, strict=True) for _ in term.levels],
            "level": [name for term in tariff for name in term.levels],
            "relativity": np.exp(values),
            "lower": np.exp(values - margins),
            "upper": np.exp(values + margins),
            "exposure": np.concatenate([term.exposure for term in tariff]),
        }


def _merged(parts: list[Record], sizes: list[int]) -> list[TariffTerm]:
    """Terms with the same name and levels multiply into one, which has the first part's exposure."""
    merged: dict[tuple[object, ...], TariffTerm] = {}
    for k, part in enumerate(parts):
        for term in tariff_of(part, "relativities"):
            if term.combinations is not None:
                padding = ((0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :])))
                term = replace(term, combinations=np.pad(term.combinations, padding))
            # A column such as scale(x) has learned another meaning in each part.
            derived = filter(None, map(part.design.derivation.by_column.get, term.numbers))
            key = (term.name, term.levels, *map(content_of, derived))
            merged[key] = merged[key].plus(term) if key in merged else term
    return list(merged.values())


def _on_most_exposure(tariff: list[TariffTerm]) -> list[TariffTerm]:
    """Move each table's value at its level of most exposure into the base."""
    base, *terms = tariff
    if np.isnan(base.totals).any():
        raise StateError('base="exposure" needs the exposure of each level, which this model lacks. Train it again.')
    for k, term in enumerate(terms):
        if term.is_lookup:
            largest = term.at(int(term.exposure.argmax()))
            base = base.plus(largest)
            terms[k] = term.plus(largest, times=-1.0)
    return [base, *terms]


def _errors(term: TariffTerm, covariance: Array) -> Array:
    if term.combinations is None:
        return np.full(len(term.levels), np.nan)
    return np.sqrt(abs(((term.combinations @ covariance) * term.combinations).sum(axis=1)))

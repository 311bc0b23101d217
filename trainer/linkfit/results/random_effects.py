"""The estimates of a mixed model's random terms, and what is read from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.design.design import Design
from linkfit.linalg.grouped import consecutive
from linkfit.terms.random import GroupColumns, RandomColumn, Sources, TermColumns, random_product, source_levels
from linkfit_scorer.errors import ParameterError, StateError
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import listing, quote, suggestion

RESIDUAL = "Residual"
NO_RANDOM_EFFECTS = "The model has no random effects. They come from a term such as (1 | group)."


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Those of one group, in the columns' own units."""

    name: str  # of the group, as the user wrote it
    factor: Categorical
    names: list[str]  # of the effects
    sources: list[Sources]
    term_sizes: tuple[int, ...]  # Effects of different terms are uncorrelated.
    centers: Vector  # with `scales`, how the fit standardized each effect's column
    scales: Vector
    effects: Array  # (levels, effects)
    variances: Array  # (levels, effects, effects), given the data
    covariance: Array  # T
    residual_variance: float  # or the dispersion, which is the same for every group
    mode_slopes: Array | None = None  # (levels, effects, solver's vector): how they move with the fixed effects

    @property
    def columns(self) -> GroupColumns:
        """The columns that these effects were fitted on."""
        columns = list(map(RandomColumn, self.names, self.sources, self.centers.tolist(), self.scales.tolist()))
        terms = [TermColumns(self.name, columns[term]) for term in consecutive(list(self.term_sizes))]
        return GroupColumns(self.name, self.factor, terms)

    def scoring_terms(self, design: Design) -> list[Product]:
        """The effects that multiply the same columns share one table, by the group and by their factors."""
        inputs = Inputs(design.inputs)
        terms: dict[tuple[str, ...], Product] = {}
        for sources, values in zip(self.sources, self.effects.T, strict=True):
            term = random_product(self.factor.name, sources, source_levels(sources, inputs), values[:, None])
            same = terms.get(term.columns)
            terms[term.columns] = replace(term, table=term.table + same.table) if same else term
        return list(terms.values())

    @np.errstate(all="ignore")  # An effect without variance has no correlations.
    def correlations(self) -> list[dict[str, float]]:
        """Return each effect's correlation with the earlier ones of its term."""
        deviations = np.sqrt(self.covariance.diagonal())
        matrix = np.clip(self.covariance / np.outer(deviations, deviations), -1.0, 1.0)
        return [
            {self.names[j]: float(matrix[i, j]) for j in range(term.start, i)}
            for term in consecutive(list(self.term_sizes))
            for i in range(term.start, term.stop)
        ]


def find_group(groups: Sequence[RandomEffects], name: str | None) -> RandomEffects:
    """The name may be left out if there is one group. a:b is also found as b:a."""
    if not groups:
        raise StateError(NO_RANDOM_EFFECTS)
    names = [group.name for group in groups]
    if name is None:
        if len(groups) > 1:
            raise ParameterError(f"The model has several groups. Give one of {listing(names)} as group.")
        return groups[0]
    if name in names:
        return groups[names.index(name)]
    for group in groups:
        if _factors_in(group.name) == _factors_in(str(name)):
            return group
    raise ParameterError(f"There is no group {quote(name)}. The model has {listing(names)}.")


def find_effect(groups: Sequence[RandomEffects], group: str | None, effect: str | None) -> tuple[RandomEffects, str]:
    """Without a group, it is the first that has the effect. An effect that is a group's name means its first one."""
    candidates = groups if groups and group is None else [find_group(groups, group)]
    for candidate in candidates:
        if effect is None or effect in candidate.names:
            return candidate, effect or candidate.names[0]
    for candidate in candidates:
        if effect == candidate.name:
            return candidate, candidate.names[0]
    names = [name for candidate in candidates for name in candidate.names]
    raise ParameterError(f"There is no random effect {quote(effect)}. {suggestion(str(effect), names)}")


def _factors_in(name: str) -> list[str]:
    return sorted(part.strip() for part in name.split(":"))


def variance_components(groups: Sequence[RandomEffects], residual_variance: float | None) -> dict[str, Any]:
    """Tabulate each effect's variance, and its correlations in a column for each effect that they are with."""
    rows: list[tuple[str, str, float, dict[str, float]]] = []
    for group in groups:
        by_effect = zip(group.names, group.covariance.diagonal(), group.correlations(), strict=True)
        rows += [(group.name, *row) for row in by_effect]
    if residual_variance is not None:
        rows.append((RESIDUAL, "", residual_variance, {}))
    group_names, effects, variances, correlations_by_row = zip(*rows, strict=True)
    table: dict[str, Any] = {"group": list(group_names), "effect": list(effects)}
    table |= {"variance": np.array(variances), "sd": np.sqrt(variances)}
    for other in dict.fromkeys(name for correlations in correlations_by_row for name in correlations):
        table[f"correlation with {other}"] = np.array([one.get(other, np.nan) for one in correlations_by_row])
    return table


def conditional_modes(group: RandomEffects) -> dict[str, Any]:
    """Tabulate each effect in each level, with its variance given the data."""
    variances = group.variances.diagonal(axis1=1, axis2=2).T.ravel()
    levels = list(group.factor.levels)
    return {
        "group": [group.name] * len(variances),
        "level": levels * len(group.names),
        "effect": [name for name in group.names for _ in levels],
        "estimate": group.effects.T.ravel(),
        "variance": variances,
        "sd": np.sqrt(abs(variances)),
    }

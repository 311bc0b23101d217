"""The family that suits the response, and the response's classes if it has any."""

import re
from functools import partial
from typing import Any

import numpy as np

from linkfit.columns.roles import Roles, refuse, response_of
from linkfit.columns.rows import UsableRows
from linkfit.data.chunk import Chunk, as_floats
from linkfit.families.base import ExponentialFamily, Family, Shape
from linkfit.families.binomial import Binomial, BinomialShares, FractionalBinomial
from linkfit.families.catalog import FAMILIES, automatic_family, link_name, make_family
from linkfit.families.links.probabilities import Logit
from linkfit.limits import MAX_CLASSES
from linkfit.parameters import GLMParams
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, LimitError, ParameterError, UnsupportedError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import listing, quote

_NUMBER = re.compile(r"(^-)?[0-9]+(\.[0-9]+)?")
_ROUNDED = 0.05  # how far successes may be from a whole number, since shares are often given to a few digits


def needs_classes(family: str) -> bool:
    """Whether even a response of numbers is to be read as classes."""
    return family in FAMILIES and FAMILIES[family].has_many_classes


def choose_family(params: GLMParams, rows: UsableRows) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the family's settings, as `make_family` takes them, and the response's classes."""
    kind, classes = _family_and_classes(params.family, rows)
    _check_classes(kind, rows.roles.y, classes)
    shape = {name: getattr(params, name) for name in Shape._fields}
    settings = {"family": kind.name, "link": link_name(kind.name, params.link), **shape}
    family = make_family(settings, len(classes))
    if isinstance(family, ExponentialFamily):  # A link that no scorer could hold fails before the fit.
        family.link.for_scoring(family.mean_bounds)
    _check_parameters(params, family, settings["link"], rows.roles)
    if not classes:
        _check_support(family, rows)
    if family.has_thresholds:
        _warn_of_guessed_order(rows, classes)
    if isinstance(family, BinomialShares) and not has_whole_counts(rows, classes):
        _warn_of_fractional_successes(rows.roles)
    return settings, classes


def _warn_of_fractional_successes(roles: Roles) -> None:
    if roles.weights is None:
        way_out = "Give the trials as weights_column"
    else:
        way_out = f"If {quote(roles.weights)} holds the trials, the shares may just be rounded. If not, give the trials"
    warn(
        f"{quote(roles.y)} holds shares, so the weights are the numbers of trials, but the successes are "
        f"not whole numbers. {way_out}, or use a GLM of family {quote(FractionalBinomial.name)}."
    )


def has_whole_counts(rows: UsableRows, classes: tuple[str, ...]) -> bool:
    """Whether each row's response times its weight is a whole number, as successes and events are."""
    return not rows.chunks.sum(partial(_fractional_counts, roles=rows.roles, classes=classes))


def _fractional_counts(chunk: Chunk, roles: Roles, classes: tuple[str, ...]) -> int:
    y = response_of(chunk, roles.y, classes)
    weights = roles.weights_of(chunk)
    counts = y if weights is None else y * weights
    return int((abs(counts - np.round(counts)) > _ROUNDED * np.minimum(counts, 1.0)).sum())


def _family_and_classes(name: str, rows: UsableRows) -> tuple[type[Family], tuple[str, ...]]:
    y = rows.roles.y
    asked = FAMILIES.get(name)  # None is AUTO.
    if y in rows.summaries.categorical:
        classes = rows.categorical(y).levels
        return asked or automatic_family(max(len(classes), 2)), classes
    if asked and asked.fewest_classes is None:
        return asked, ()
    values = sorted(set().union(*rows.chunks.each(partial(_few_values, name=y))))
    if asked:
        return asked, tuple(map(level_name, asked.classes_among(values)))
    kind = automatic_family(classes=0)
    if values == [0, 1]:
        warn(
            f"{quote(y)} holds only 0 and 1, but is fitted as {kind.name}. "
            f"Set family={quote(Binomial.name)} to classify."
        )
    return kind, ()


def _few_values(chunk: Chunk, name: str) -> set[float]:
    """Return up to three of the distinct values."""
    values = as_floats(chunk.columns[name])
    if len(values) and ((values == 0) | (values == 1)).all():
        return {float(values.min()), float(values.max())}
    distinct = set[float]()
    while len(values) and len(distinct) < 3:
        distinct.add(float(values[0]))
        values = values[values != values[0]]
    return distinct


def _check_classes(kind: type[Family], y: str, classes: tuple[str, ...]) -> None:
    if not classes:
        return
    family = kind.name
    fewest = kind.fewest_classes
    if fewest is None:
        raise DataError(
            f"Column {quote(y)} is categorical, with {listing(classes, 3)}, but family {quote(family)} needs numbers."
        )
    if len(classes) > MAX_CLASSES:
        raise LimitError(f"Column {quote(y)} has {len(classes):,} classes, but the limit is {MAX_CLASSES:,}.")
    most = MAX_CLASSES if kind.has_many_classes else 2
    if not fewest <= len(classes) <= most:
        needs = f"at least {fewest}" if most > 2 else "2"
        raise DataError(
            f"Column {quote(y)} has {len(classes)} class(es), {listing(classes)}, "
            f"but family {quote(family)} needs {needs}."
        )


def _check_parameters(params: GLMParams, family: Family, link: str, roles: Roles) -> None:
    if family.has_many_classes and not params.intercept:
        raise UnsupportedError(f"Family {quote(family.name)} does not work with intercept=False.")
    if family.has_slopes_by_class and roles.offset:
        raise UnsupportedError(f"Family {quote(family.name)} does not work with an offset_column.")
    if params.prior and (link != Logit.name or not params.intercept):
        raise ParameterError("prior shifts the intercept of a logit, so it needs that link and an intercept.")


def _check_support(family: Family, rows: UsableRows) -> None:
    y = rows.roles.y
    support = family.support
    reason = f"family {quote(family.name)} needs {support}"
    rows.chunks.sum(lambda chunk: refuse(chunk, y, ~support.holds(as_floats(chunk.columns[y])), reason))


def _warn_of_guessed_order(rows: UsableRows, classes: tuple[str, ...]) -> None:
    y = rows.roles.y
    if rows.readings[y].order or _are_numbered(classes):
        return
    order = " < ".join(map(quote, classes[:10]))
    warn(
        f"The classes of {quote(y)} are taken in alphabetical order: {order}. "
        "Give their order in `levels`, or make the column an ordered categorical."
    )


def _are_numbered(classes: tuple[str, ...]) -> bool:
    """Whether they differ only in a number, which rises: 1, 2, 3, or "stage 1", "stage 2", "stage 3"."""
    numbers = [_NUMBER.search(label) for label in classes]
    values = [float(number[0]) for number in numbers if number]
    is_one_pattern = len({_NUMBER.sub("", label, count=1) for label in classes}) == 1
    return is_one_pattern and len(values) == len(classes) and values == sorted(values)

"""The family that suits the response, and the response's classes if it has any."""

import re
from functools import partial

import numpy as np

from linkfit.columns.roles import Roles, refuse, response_of
from linkfit.data.chunk import Chunk, as_floats
from linkfit.families.base import Family, Shape
from linkfit.families.binomial import Binomial, BinomialShares, FractionalBinomial
from linkfit.families.catalog import FAMILIES, automatic_family, link_name
from linkfit.limits import MAX_CLASSES
from linkfit.models.fitting.training import Training
from linkfit.progress import warn
from linkfit_scorer.errors import DataError, LimitError, ParameterError, UnsupportedError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import listing, quote

_NUMBER = re.compile(r"(^-)?[0-9]+(\.[0-9]+)?")
_ROUNDED = 0.05  # how far successes may be from a whole number, since shares are often given to a few digits


def needs_classes(family: str) -> bool:
    """Whether even a response of numbers is to be read as classes."""
    return family in FAMILIES and FAMILIES[family].has_many_classes


def with_family(training: Training) -> Training:
    params = training.params
    kind, classes = _family_and_classes(training)
    _check_classes(kind, training.roles.y, classes)
    shape = {name: getattr(params, name) for name in Shape._fields}
    actual = {"family": kind.name, "link": link_name(kind.name, params.link), **shape}
    training = training.same_rows(classes=classes, actual=actual)
    _check_parameters(training)
    if not classes:
        _check_support(training)
    if kind.has_thresholds:
        _warn_of_guessed_order(training)
    if isinstance(training.family, BinomialShares) and not has_whole_counts(training):
        _warn_of_fractional_successes(training.roles)
    return training


def _warn_of_fractional_successes(roles: Roles) -> None:
    if roles.weights is None:
        way_out = "Give the trials as weights_column"
    else:
        way_out = f"If {quote(roles.weights)} holds the trials, the shares may just be rounded. If not, give the trials"
    warn(
        f"{quote(roles.y)} holds shares, so the weights are the numbers of trials, but the successes are "
        f"not whole numbers. {way_out}, or use family {quote(FractionalBinomial.name)}."
    )


def has_whole_counts(training: Training) -> bool:
    """Whether each row's response times its weight is a whole number, as successes and events are."""
    return not training.chunks.sum(partial(_fractional_counts, roles=training.roles, classes=training.classes))


def _fractional_counts(chunk: Chunk, roles: Roles, classes: tuple[str, ...]) -> int:
    y = response_of(chunk, roles.y, classes)
    weights = roles.weights_of(chunk)
    counts = y if weights is None else y * weights
    return int((abs(counts - np.round(counts)) > _ROUNDED * np.minimum(counts, 1.0)).sum())


def _family_and_classes(training: Training) -> tuple[type[Family], tuple[str, ...]]:
    y = training.roles.y
    asked = FAMILIES.get(training.params.family)  # None is AUTO.
    if y in training.summaries.categorical:
        classes = training.categorical(y).levels
        return asked or automatic_family(max(len(classes), 2)), classes
    if asked and asked.fewest_classes is None:
        return asked, ()
    values = sorted(set().union(*training.chunks.each(partial(_few_values, name=y))))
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
    """Up to three of the distinct values."""
    values = as_floats(chunk.columns[name])
    found = set[float]()
    while len(values) and len(found) < 3:
        found.add(float(values[0]))
        values = values[values != values[0]]
    return found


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


def _check_parameters(training: Training) -> None:
    params = training.params
    family = training.family
    if family.has_many_classes and not params.intercept:
        raise UnsupportedError(f"Family {quote(family.name)} does not work with intercept=False.")
    if family.has_slopes_by_class and training.roles.offset:
        raise UnsupportedError(f"Family {quote(family.name)} does not work with an offset_column.")
    if params.prior and (training.actual["link"] != "logit" or not params.intercept):
        raise ParameterError("prior shifts the intercept of a logit, so it needs that link and an intercept.")


def _check_support(training: Training) -> None:
    y = training.roles.y
    support = training.family.support
    reason = f"family {quote(training.actual['family'])} needs {support}"
    training.chunks.sum(lambda chunk: refuse(chunk, y, ~support.holds(as_floats(chunk.columns[y])), reason))


def _warn_of_guessed_order(training: Training) -> None:
    y = training.roles.y
    if training.readings[y].order or _are_numbered(training.classes):
        return
    order = " < ".join(map(quote, training.classes[:10]))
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

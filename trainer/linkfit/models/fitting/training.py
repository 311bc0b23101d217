"""From what the user gave to the rows that a fit works on."""

import math
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkfit.data.chunk import Chunk, Role, as_floats
from linkfit.data.evidence import Reading
from linkfit.data.source import Source
from linkfit.design.design import Design
from linkfit.design.inputs import levels_of
from linkfit.design.profile import Profile, profile
from linkfit.design.recipe import MOST_FREQUENT, Recipe
from linkfit.design.rows import Roles, refuse, usable
from linkfit.engine.executors.base import Executor, Shards
from linkfit.families.base import Family
from linkfit.families.catalog import FAMILIES, link_name
from linkfit.limits import MAX_CLASSES, check_memory
from linkfit.models.parameters import Column, GLMParams
from linkfit.models.record import Table, family_of
from linkfit.models.scoring import hold
from linkfit.progress import report, warn
from linkfit_scorer.errors import DataError, LimitError, ParameterError, UnsupportedError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.model.columns import Categorical
from linkfit_scorer.names import listing, quote

_MANY_CLASSES = ("multinomial", "ordinal")


@dataclass(frozen=True)
class Request:
    source: Source
    y: Column
    x: Sequence[Column] | None = None
    validation: Source | None = None
    terms: Sequence[tuple[str, ...]] | None = None  # from a formula, instead of x
    client: Any = None

    def roles(self, params: GLMParams, group: Column | None = None) -> Roles:
        given = params.weights_column, params.offset_column, params.fold_column, group
        roles = Roles(self.source.find(self.y), *(None if one is None else self.source.find(one) for one in given))
        own = replace(roles, group=None).names
        if len(set(own)) < len(own) or roles.group in (roles.y, roles.offset or roles.y, roles.weights or roles.y):
            raise ParameterError(
                f"The response, weights, offset, fold and group columns must differ: {listing(roles.names)}."
            )
        return roles

    def predictors(self, params: GLMParams, roles: Roles) -> list[tuple[str, ...]]:
        """The terms that x or the formula lists, less the columns that have another role or are ignored."""
        source = self.source
        barred = {roles.y, roles.weights, roles.offset, roles.fold, *map(source.find, params.ignored_columns)}
        if self.terms is not None:
            terms = [tuple(map(source.find, term)) for term in self.terms]
        elif self.x is None:
            terms = [(name,) for name in source.names if name not in (source.row_names, roles.group)]
        else:
            terms = [(source.find(name),) for name in self.x]
        return [term for term in dict.fromkeys(terms) if barred.isdisjoint(term)]


@dataclass(frozen=True, eq=False)
class Training:
    params: GLMParams
    recipe: Recipe
    chunks: Shards[Chunk]  # the usable rows
    readings: dict[str, Reading]
    source_rows: int
    executor: Executor
    seed: int
    started: float
    classes: tuple[str, ...] = ()
    actual: dict[str, Any] = field(default_factory=dict)  # the family and its shape
    validation: Shards[Chunk] | None = None
    validation_roles: Roles | None = None

    @property
    def roles(self) -> Roles:
        return self.recipe.roles

    @property
    def family(self) -> Family:
        return family_of(self.actual, len(self.classes))

    @property
    def deadline(self) -> float:
        return self.started + (self.params.max_runtime_secs or math.inf)

    @cached_property
    def profile(self) -> Profile:
        return self.chunks.sum(self.profiler)

    @property
    def profiler(self) -> Callable[[Chunk], Profile]:
        names = dict.fromkeys([*self.recipe.columns, *self.roles.names])
        return partial(profile, names=names, roles=self.roles, sparse_width=len(self.recipe.sparse_names))

    @cached_property
    def design(self) -> Design:
        return self.recipe.build(self.chunks, self.profile, self.readings, self.classes)

    def categorical(self, name: str) -> Categorical:
        return Categorical(name, levels_of(name, self.profile.categorical[name], self.readings[name]))

    def same_rows(self, **changes: Any) -> "Training":
        """With changes that leave the profile as it is."""
        changed = replace(self, **changes)
        vars(changed)["profile"] = self.profile
        return changed

    def model_matrix(self, columns: Sequence[int]) -> Table:
        """Some of the design's columns on the user's scale, with NaN in the rows that were not used."""
        design = self.design
        check_memory(24 * self.source_rows * len(columns), "Keeping the transformed columns", "Do not keep them.")
        picks = np.zeros((len(design.names), len(columns)))
        picks[columns, np.arange(len(columns))] = 1.0
        matrix, theta = np.full((len(columns), self.source_rows), np.nan), design.internal(picks)
        for numbers, blocks in self.chunks.each(lambda chunk: (chunk.numbers(), list(design.times(chunk, theta)))):
            matrix[:, numbers] = np.hstack([matrix[:, :0], *blocks])
        return {design.names[column]: values for column, values in zip(columns, matrix, strict=True)}

    def summary(self) -> Table:
        """Of each column, for reports."""
        known = self.profile
        names = list(dict.fromkeys([*self.roles.names, *self.recipe.columns]))
        return {
            "column": names,
            "type": [self.readings[name].kind for name in names],
            "missing": [known.missing(name) for name in names],
            "mean": [known.numeric[name].mean if name in known.numeric else math.nan for name in names],
            "sd": [known.numeric[name].sd if name in known.numeric else math.nan for name in names],
            "levels": [
                int((known.categorical[name].weights > 0).sum()) if name in known.categorical else None
                for name in names
            ],
        }


def base_recipe(params: GLMParams, request: Request, roles: Roles, terms: Sequence[tuple[str, ...]]) -> Recipe:
    find, references = request.source.find, params.reference_levels
    plugs = {
        find(name): value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in params.plug_values.items()
    }
    constrained = map(str, (params.beta_constraints or {}).get("names", ()))
    return Recipe(
        roles,
        tuple(terms),
        has_intercept=params.intercept,
        is_centred=params.intercept and "Intercept" not in constrained,
        coding="all" if params.is_penalized else "reference",
        references={} if isinstance(references, str) else {find(name): level for name, level in references.items()},
        skip_missing=params.missing_values_handling == "Skip",
        plug_values={name: value for name, value in plugs.items() if level_name(value)},
        drop_constant=params.ignore_const_cols,
    )


def prepare(params: GLMParams, request: Request, recipe: Recipe, allows_sparse: bool = True) -> Training:
    started, source, roles = time.monotonic(), request.source, recipe.roles
    report("Reading")
    wanted = dict.fromkeys(recipe.columns, Role()) | dict.fromkeys(roles.names, Role("numeric"))
    wanted |= {name: Role("categorical") for name in (roles.fold, roles.group) if name is not None}
    wanted[roles.y] = Role("categorical" if params.family in _MANY_CLASSES else "auto")
    singles = [term for term in recipe.terms if len(term) == 1]
    busy = {*roles.names, *replace(recipe, terms=tuple(term for term in recipe.terms if len(term) > 1)).columns}
    executor = source.executor(len(wanted), params.threads, params.memory_limit, request.client)
    frame = source.hold(wanted, executor, {name for (name,) in singles if allows_sparse} - busy)
    sparse = set(frame.sparse_names)
    recipe = replace(
        recipe, terms=tuple(term for term in recipe.terms if term[0] not in sparse), sparse_names=frame.sparse_names
    )
    if params.reference_levels == MOST_FREQUENT:
        factors = [name for name in recipe.columns if frame.readings[name].kind == "categorical"]
        recipe = replace(recipe, references=dict.fromkeys(factors, MOST_FREQUENT))
    complete = recipe.columns if recipe.skip_missing else ()
    chunks = frame.chunks.map(partial(usable, roles=roles, complete=complete))
    seed = secrets.randbelow(2**31) if params.seed is None else params.seed
    training = Training(params, recipe, chunks, frame.readings, frame.rows, executor, seed, started)
    if not training.profile.rows:
        needs = f"a value of {quote(roles.y)}, a weight above 0" + (" and no missing predictor" if complete else "")
        raise DataError(f"None of the {frame.rows:,} rows can be used. A row needs {needs}.")
    training = _with_family(training)
    return _with_validation(training, request.validation, complete) if request.validation else training


def _with_family(training: Training) -> Training:
    params, y = training.params, training.roles.y
    is_categorical = y in training.profile.categorical
    classes = training.categorical(y).levels if is_categorical else ()
    name = params.family
    if name == "AUTO":
        name = "gaussian" if not classes else "binomial" if len(classes) <= 2 else "multinomial"
    if not is_categorical and (name in ("binomial", "quasibinomial") or params.family == "AUTO"):
        values = sorted(set().union(*training.chunks.each(partial(_few_values, name=y))))
        if name == "gaussian" and values == [0, 1]:
            warn(f'{quote(y)} holds only 0 and 1, but is fitted as gaussian. Set family="binomial" to classify.')
        if name == "binomial" or (name == "quasibinomial" and values == [0, 1]):
            classes = ("0", "1") if len(values) > 1 else (level_name(values[0]),)
        elif name == "quasibinomial" and len(values) == 2 and not 0 <= values[0] <= values[1] <= 1:
            classes = tuple(map(level_name, values))
    _check_classes(name, y, classes)
    actual = {key: getattr(params, key) for key in ("theta", "tweedie_variance_power", "tweedie_link_power")}
    training = training.same_rows(
        classes=classes, actual={"family": name, "link": link_name(name, params.link), **actual}
    )
    if name in _MANY_CLASSES and (not params.intercept or (name == "multinomial" and training.roles.offset)):
        raise UnsupportedError(
            f"Family {quote(name)} does not work with {'an offset_column' if params.intercept else 'intercept=False'}."
        )
    if not classes:
        support = training.family.support
        reason = f"family {quote(name)} needs {support}"
        training.chunks.sum(lambda chunk: refuse(chunk, y, ~support.holds(as_floats(chunk.columns[y])), reason))
    return training


def _few_values(chunk: Chunk, name: str) -> set[float]:
    """Up to three of the distinct values."""
    values, found = as_floats(chunk.columns[name]), set[float]()
    while len(values) and len(found) < 3:
        found.add(float(values[0]))
        values = values[values != values[0]]
    return found


def _check_classes(family: str, y: str, classes: tuple[str, ...]) -> None:
    if not classes:
        return
    if not FAMILIES[family].is_classifier and family != "quasibinomial":
        raise DataError(
            f"Column {quote(y)} is categorical, with {listing(classes, 3)}, but family {quote(family)} needs numbers."
        )
    if len(classes) > MAX_CLASSES:
        raise LimitError(f"Column {quote(y)} has {len(classes):,} classes, but the limit is {MAX_CLASSES:,}.")
    fewest, most = (3 if family == "ordinal" else 2), (MAX_CLASSES if family in _MANY_CLASSES else 2)
    if not fewest <= len(classes) <= most:
        needs = f"at least {fewest}" if most > 2 else "2"
        raise DataError(
            f"Column {quote(y)} has {len(classes)} class(es), {listing(classes)}, "
            f"but family {quote(family)} needs {needs}."
        )


def _with_validation(training: Training, source: Source, complete: tuple[str, ...]) -> Training:
    """Read with the training rows' types. Folds and clusters are not needed, and weights may be absent."""
    known, recipe = training.roles, training.recipe
    roles = Roles(known.y, known.weights if known.weights in source.names else None, known.offset)
    names = [*recipe.columns, *roles.names, *([known.group] if known.group in source.names else [])]
    wanted = {name: Role(training.readings[name].kind, training.readings[name].real) for name in names}  # type: ignore[arg-type]
    wanted |= dict.fromkeys(recipe.sparse_names, Role("numeric"))
    try:
        frame = hold(source, wanted, training.executor, recipe.sparse_names)
        chunks = frame.chunks.map(partial(usable, roles=roles, complete=complete))
        if frame.sparse_names != recipe.sparse_names:
            raise DataError("It must be sparse in the same columns as the training frame.")
        if not chunks.sum(lambda chunk: chunk.count):
            raise DataError("None of its rows can be used.")
    except DataError as error:
        raise DataError(f"In the validation frame: {error}") from None
    return training.same_rows(validation=chunks, validation_roles=roles)

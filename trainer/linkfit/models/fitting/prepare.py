"""From a request to the rows that a fit works on, and the family that suits their response."""

import secrets
import time
from dataclasses import replace
from functools import partial

from linkfit.data.chunk import Chunk, Role, as_floats
from linkfit.data.source import Source
from linkfit.design.recipe import MOST_FREQUENT, Recipe
from linkfit.design.rows import Roles, refuse, usable
from linkfit.families.catalog import FAMILIES, link_name
from linkfit.limits import MAX_CLASSES
from linkfit.models.fitting.request import Request
from linkfit.models.fitting.training import Training
from linkfit.models.parameters import GLMParams
from linkfit.models.scoring import hold
from linkfit.progress import report, warn
from linkfit_scorer.errors import DataError, LimitError, UnsupportedError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import listing, quote

_MANY_CLASSES = ("multinomial", "ordinal")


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

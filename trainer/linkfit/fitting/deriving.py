"""The order in which a fit's derived columns are learned and computed.

The response and the weights come first, since they decide which rows count. Predictors learn from just those rows.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from linkfit.columns.roles import Roles, usable
from linkfit.data.chunk import Chunk
from linkfit.data.source import Frame
from linkfit.derived.chunks import ColumnAdder, Derivations, readings_of, with_derived_roles
from linkfit.derived.compiler import Use
from linkfit.derived.learning import Learned, Learner
from linkfit.derived.syntax import call_of, column, factored_column
from linkfit.design.specification import Specification
from linkfit.engine.executors.base import Shards
from linkfit.families.catalog import FAMILIES
from linkfit.fitting.training import Training
from linkfit.progress import recording_warnings, warn
from linkfit.terms.kinds import ParametricTerm, RandomTerm, Term
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.names import quote


class DerivedFrame(NamedTuple):
    frame: Frame
    specification: Specification  # with a term for each column of a basis
    derivations: Derivations = Derivations()
    learner: Learner | None = None  # of the predictors, if folds must learn them anew


def with_derived_columns(frame: Frame, specification: Specification, family: str) -> DerivedFrame:
    if not specification.definitions:
        return DerivedFrame(frame, specification)
    specification = _with_factors_as_roles(specification, frame)
    _warn_of_factor_and_number(specification, frame)
    roles = specification.roles
    role_uses, predictor_uses = _uses(specification, family)
    of_roles = Learner(specification.definitions, role_uses, frame.readings).learn(frame.chunks).derivation
    chunks = with_derived_roles(frame.chunks, of_roles, roles.weights)
    chunks = chunks.map(partial(usable, roles=Roles(roles.y, roles.weights), complete=specification.complete))

    learner = Learner(specification.definitions, predictor_uses, frame.readings, roles.weights)
    chunks, learned, expanded = _with_predictors(chunks, learner, specification)
    readings = frame.readings | readings_of(of_roles) | readings_of(learned.derivation)
    return DerivedFrame(
        frame=replace(frame, chunks=chunks, readings=readings),
        specification=expanded,
        derivations=Derivations(learned.derivation, of_roles),
        learner=learner if learned.has_read_rows else None,
    )


def _with_factors_as_roles(specification: Specification, frame: Frame) -> Specification:
    """Folds or clusters whose column an expression needs as numbers become factor(column)."""
    roles = specification.roles
    numbers = [name for name in (roles.fold, roles.cluster) if name and name in frame.readings]
    calls = {name: call_of("factor", column(name)) for name in numbers if frame.readings[name].kind != "categorical"}
    if not calls:
        return specification
    renamed: dict[str | None, str] = {name: call.text for name, call in calls.items()}
    roles = replace(roles, fold=renamed.get(roles.fold, roles.fold), cluster=renamed.get(roles.cluster, roles.cluster))
    definitions = {**specification.definitions, **{call.text: call for call in calls.values()}}
    return replace(specification, roles=roles, definitions=definitions)


def _warn_of_factor_and_number(specification: Specification, frame: Frame) -> None:
    columns = set(specification.columns)
    for name in columns.intersection(specification.definitions):
        raw = factored_column(specification.definitions[name])
        if raw in columns and raw in frame.readings and frame.readings[raw].kind != "categorical":
            warn(
                f"As in R, {quote(raw)} stays a number outside {quote(name)}. For a factor throughout, write C({raw})."
            )


def _with_predictors(
    chunks: Shards[Chunk], learner: Learner, specification: Specification
) -> tuple[Shards[Chunk], Learned, Specification]:
    """Rows that lack a derived value may be skipped. The transforms then learn again, without them."""
    with recording_warnings(aloud=False) as messages:
        learned = learner.learn(chunks)
    expanded = _expanded(specification, learned)
    kept = _computed(chunks, learned.derivation, expanded)
    if learned.has_read_rows and 0 < kept.sum(_count) < chunks.sum(_count):
        learned = learner.learn(kept)
        return _computed(kept, learned.derivation, expanded), learned, expanded
    for message in messages:
        warn(message)
    return kept, learned, expanded


def _computed(chunks: Shards[Chunk], derivation: Derivation, specification: Specification) -> Shards[Chunk]:
    return chunks.map(partial(_usable_with, ColumnAdder(derivation), specification.roles, specification.complete))


def _usable_with(adder: ColumnAdder, roles: Roles, complete: tuple[str, ...], chunk: Chunk) -> Chunk:
    return usable(adder.refusing_invalid(chunk, complete), roles, complete)


def relearned(training: Training, chunks: Shards[Chunk]) -> Training:
    """Return the training of a fold that holds in these rows."""
    if training.learner is None:
        return replace(training, rows=training.rows.resampled(chunks))
    of_all_rows = training.derivations.of_predictors
    derivation = training.learner.learn_for_fold(chunks, of_all_rows)
    rows = training.rows.resampled(_computed(chunks, derivation, training.specification))
    return replace(
        training,
        specification=_with_bands_of_fold(training.specification, of_all_rows, derivation),
        rows=replace(rows, readings=rows.readings | readings_of(derivation)),
        derivations=training.derivations._replace(of_predictors=derivation),
    )


def _with_bands_of_fold(specification: Specification, of_all_rows: Derivation, of_fold: Derivation) -> Specification:
    """A parameter that names the third band of all rows means the third band of a fold, whatever its edges."""
    bands = {
        whole.name: dict(zip(whole.levels, own.levels, strict=True))
        for whole, own in zip(of_all_rows.derived, of_fold.derived, strict=True)
        if len(whole.levels) == len(own.levels) and whole.levels and whole.levels[0].startswith(("(", "["))
    }

    def for_fold(by_column: Mapping[str, Any]) -> dict[str, Any]:
        return {name: bands.get(name, {}).get(str(level), level) for name, level in by_column.items()}

    coding = replace(specification.coding, references=for_fold(specification.coding.references))
    missing = replace(specification.missing, plugs=for_fold(specification.missing.plugs))
    return replace(specification, coding=coding, missing=missing, bands_of_fold=bands)


def _count(chunk: Chunk) -> int:
    return chunk.count


def _uses(specification: Specification, family: str) -> tuple[dict[str, Use], dict[str, Use]]:
    """Return the derived columns that only training needs, and those that scoring needs too."""
    roles = specification.roles
    by_role: dict[str | None, Use] = {
        roles.weights: Use.NUMBERS,
        roles.offset: Use.NUMBERS,
        roles.fold: Use.CLASSES,
        roles.cluster: Use.CLASSES,
        roles.y: _use_of_response(family),
    }
    by_role.update(dict.fromkeys(specification.group_columns, Use.CLASSES))

    def derived_among(names: list[str | None]) -> dict[str, Use]:
        return {name: by_role.get(name, Use.TERM) for name in names if name and name in specification.definitions}

    for_training = derived_among([roles.y, roles.weights, roles.fold, roles.cluster])
    return for_training, derived_among([*specification.columns, roles.offset, *specification.group_columns])


def _use_of_response(family: str) -> Use:
    if family not in FAMILIES:  # It is to be chosen by the response.
        return Use.RESPONSE
    if FAMILIES[family].has_many_classes:
        return Use.CLASSES
    return Use.NUMBERS if FAMILIES[family].fewest_classes is None else Use.RESPONSE


def _expanded(specification: Specification, learned: Learned) -> Specification:
    bases = {derived.name: derived.columns for derived in learned.derivation.derived if len(derived.columns) > 1}
    terms: list[Term] = []
    for term in specification.terms:
        if bases.keys().isdisjoint(term.columns):
            terms.append(term)
        elif isinstance(term, ParametricTerm):
            terms += _by_column(term, bases)
        elif isinstance(term, RandomTerm):
            terms.append(replace(term, slopes=tuple(one for slope in term.slopes for one in _by_column(slope, bases))))
        else:
            basis = next(name for name in term.columns if name in bases)
            raise ParameterError(f"{quote(basis)} has several columns, so it cannot be smoothed.")
    coding = specification.coding
    if coding.contrasts == "all":  # Otherwise the first level is the reference anyway.
        coding = replace(coding, references=learned.references | dict(coding.references))
    return replace(specification, terms=tuple(terms), coding=coding)


def _by_column(term: ParametricTerm, bases: Mapping[str, tuple[str, ...]]) -> list[ParametricTerm]:
    """Return a term for each column of its bases. As in R, the first variable's columns vary fastest."""
    by_variable = [bases.get(name, (name,)) for name in term.columns]
    return [ParametricTerm(columns[::-1], term.columns) for columns in product(*by_variable[::-1])]

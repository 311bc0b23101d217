"""The order in which a fit's derived columns are learned and computed.

The response and the weights come first, since they decide which rows count. Predictors learn from just those rows.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

from linkfit.columns.roles import Roles, usable
from linkfit.data.chunk import Chunk
from linkfit.data.source import Frame
from linkfit.derived.chunks import Derivations, WithDerived, readings_of
from linkfit.derived.compiler import Use
from linkfit.derived.learning import Learned, Learner
from linkfit.design.specification import Specification
from linkfit.engine.executors.base import Shards
from linkfit.families.catalog import FAMILIES
from linkfit.fitting.training import Training
from linkfit.progress import recording_warnings, warn
from linkfit.terms.kinds import ParametricTerm, RandomTerm, Term
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.names import listing, quote


class WithColumns(NamedTuple):
    frame: Frame
    specification: Specification  # with a term for each column of a basis
    derivations: Derivations = Derivations()
    learner: Learner | None = None  # of the predictors, if folds must learn them anew


def with_derived_columns(frame: Frame, specification: Specification, family: str) -> WithColumns:
    if not specification.definitions:
        return WithColumns(frame, specification)
    roles = specification.roles
    role_uses, predictor_uses = _uses(specification, family)
    of_roles, _ = Learner(specification.definitions, role_uses, frame.readings).learn(frame.chunks)
    chunks = frame.chunks
    if of_roles:
        chunks = chunks.map(partial(WithDerived(of_roles).refusing_invalid, weights=roles.weights))
    chunks = chunks.map(partial(usable, roles=Roles(roles.y, roles.weights), complete=specification.complete))

    learner = Learner(specification.definitions, predictor_uses, frame.readings, roles.weights)
    chunks, learned, expanded = _with_predictors(chunks, learner, specification)
    of_predictors = learned.derivation
    if clashing := of_predictors.by_column.keys() & frame.readings.keys():
        raise ParameterError(f"The derived column {listing(clashing)} has the name of a raw one. Rename one of them.")
    readings = frame.readings | readings_of(of_roles) | readings_of(of_predictors)
    return WithColumns(
        frame=replace(frame, chunks=chunks, readings=readings),
        specification=expanded,
        derivations=Derivations(of_predictors, of_roles),
        learner=learner if _has_learned(of_predictors) else None,
    )


def _with_predictors(
    chunks: Shards[Chunk], learner: Learner, specification: Specification
) -> tuple[Shards[Chunk], Learned, Specification]:
    """Rows that lack a derived value may be skipped. The transforms then learn again, without them."""
    with recording_warnings(aloud=False) as messages:
        learned = learner.learn(chunks)
    expanded = _expanded(specification, learned)
    derived = _computed(chunks, learned.derivation, expanded)
    if _has_learned(learned.derivation) and 0 < derived.sum(_count) < chunks.sum(_count):
        learned = learner.learn(derived)
        return _computed(derived, learned.derivation, expanded), learned, expanded
    for message in messages:
        warn(message)
    return derived, learned, expanded


def _computed(chunks: Shards[Chunk], derivation: Derivation, specification: Specification) -> Shards[Chunk]:
    return chunks.map(partial(_usable_with, WithDerived(derivation), specification.roles, specification.complete))


def _usable_with(with_derived: WithDerived, roles: Roles, complete: tuple[str, ...], chunk: Chunk) -> Chunk:
    return usable(with_derived.refusing_invalid(chunk, complete), roles, complete)


def relearned(training: Training, chunks: Shards[Chunk]) -> Training:
    """Return the training of a fold that holds in these rows."""
    if training.learner is None:
        return replace(training, rows=training.rows.resampled(chunks))
    derivation = training.learner.learn_for_fold(chunks, training.derivations.of_predictors)
    rows = training.rows.resampled(_computed(chunks, derivation, training.specification))
    rows = replace(rows, readings=rows.readings | readings_of(derivation))
    return replace(training, rows=rows, derivations=training.derivations._replace(of_predictors=derivation))


def _has_learned(derivation: Derivation) -> bool:
    return any(derived.learned for derived in derivation.derived)


def _count(chunk: Chunk) -> int:
    return chunk.count


def _uses(specification: Specification, family: str) -> tuple[dict[str, Use], dict[str, Use]]:
    """Return the derived columns that only training needs, and those that scoring needs too."""
    roles = specification.roles
    by_role = {
        roles.weights: Use.NUMBERS,
        roles.offset: Use.NUMBERS,
        roles.fold: Use.CLASSES,
        roles.group: Use.CLASSES,
        roles.y: _use_of_response(family),
    }
    group = roles.group if specification.random else None
    clusters = None if specification.random else roles.group

    def derived_among(names: list[str | None]) -> dict[str, Use]:
        return {name: by_role.get(name, Use.TERM) for name in names if name and name in specification.definitions}

    for_training = derived_among([roles.y, roles.weights, roles.fold, clusters])
    return for_training, derived_among([*specification.columns, roles.offset, group])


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
        by_variable = [bases.get(name, (name,)) for name in term.columns]
        if bases.keys().isdisjoint(term.columns):
            terms.append(term)
        elif isinstance(term, ParametricTerm):
            # As in R, the first variable's columns vary fastest.
            terms += [ParametricTerm(columns[::-1], term.columns) for columns in product(*by_variable[::-1])]
        elif isinstance(term, RandomTerm):
            terms.append(replace(term, columns=tuple(name for columns in by_variable for name in columns)))
        else:
            basis = next(name for name in term.columns if name in bases)
            raise ParameterError(f"{quote(basis)} has several columns, so it cannot be smoothed.")
    coding = specification.coding
    if coding.contrasts == "all":  # Otherwise the first level is the reference anyway.
        coding = replace(coding, references=learned.references | dict(coding.references))
    return replace(specification, terms=tuple(terms), coding=coding)

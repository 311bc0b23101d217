"""The product of models with the log link, as one model whose terms are all of theirs.

The parts saw different rows. So a column may have other levels in each, be imputed otherwise, or be banded elsewhere.
The product reads each raw column once, and gives each part its own view of it as a derived column.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from linkfit.postestimation.requirements import require_dense_columns
from linkfit.rating.assembly import assembled
from linkfit.results.record import Record
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.expressions.evaluation import evaluate
from linkfit_scorer.expressions.recording import Recorder
from linkfit_scorer.expressions.tables import look_up
from linkfit_scorer.model.columns import Categorical, Column, Numeric
from linkfit_scorer.model.derivation import VALUE, Derivation, Derived
from linkfit_scorer.model.messages import derivation_message
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Regression
from linkfit_scorer.model.terms import Patches, Piecewise, Product, Radial, Term, Varying
from linkfit_scorer.names import distinct, quote

COMBINED = "combined"


def combine(records: Sequence[Record]) -> Record:
    if len(records) < 2:
        raise ParameterError("combine needs at least two models, such as one of frequency and one of severity.")
    parts = [part for record in records for part in (record.parts if record.algorithm == COMBINED else [record])]
    for part in parts:
        if part.parts or not (part.has_log_link and isinstance(part.model.response, Regression)):
            raise UnsupportedError(
                f"combine multiplies counts and amounts with the log link, which {quote(part.model_id)} lacks. "
                'Train it with link="log".'
            )
        require_dense_columns(part, "combine")
    parts.sort(key=lambda part: not part.model.offset_column)  # The first part gives the exposure.
    model = parts[0].model
    for part in parts[1:]:
        model = _product(model, part.model, part.design.roles.y)
    name = "_times_".join(part.model_id for part in parts)
    return assembled(replace(model, algorithm=COMBINED, model_id=name, best_contributions={}), parts)


def _product(first: Model, second: Model, label: str) -> Model:
    """`label` marks those of the second model's columns that the first has with another meaning."""
    shared = _shared_inputs(first, second)
    first = _through_derivation(first, shared)
    second = _with_distinct_names(first, _through_derivation(second, shared), label)
    columns = [*first.columns, *second.columns]
    terms = [*first.terms, *second.terms]
    if second.offset_column:  # Only the first is the exposure, which offset=False leaves out.
        columns += second.term_columns()
        terms.append(Product((), (second.offset_column,), (0.0,), np.ones(1)))
    derivations = (second.derivation, first.derivation)
    derivation = Derivation(
        inputs=tuple((second.derivation.inputs_by_name | first.derivation.inputs_by_name).values()),
        derived=tuple({one.columns: one for part in derivations for one in part.derived}.values()),
        ranges={**second.derivation.ranges, **first.derivation.ranges},
        lumped=first.derivation.lumped | second.derivation.lumped,
    )
    return replace(
        first,
        columns=tuple({column.name: column for column in columns}.values()),
        intercept=first.intercept + second.intercept,
        terms=tuple(terms),
        derivation=derivation,
    )


def _shared_inputs(first: Model, second: Model) -> dict[str, Column]:
    """Return one way to read each raw column that the two models do not already read alike."""
    of_first = {column.name: column for column in first.inputs()}
    shared: dict[str, Column] = {}
    for column in second.inputs():
        name = column.name
        other = of_first.get(name)
        is_derived_from = name in first.derivation.inputs_by_name or name in second.derivation.inputs_by_name
        if other is None or (_alike(column, other) and not is_derived_from):
            continue
        if _how_read(column) != _how_read(other):
            raise UnsupportedError(
                f"The models read {quote(name)} differently: as a number, a date or a factor, or with other markers of "
                "missing values. Train them with the same options, or write factor() in a formula."
            )
        if isinstance(column, Categorical) and isinstance(other, Categorical):
            levels = tuple(dict.fromkeys([*other.levels, *column.levels]))
            shared[name] = replace(other, levels=levels, fill=None, skip_missing=True)
        else:
            shared[name] = replace(column, fill=np.nan)  # type: ignore[arg-type]
    return shared


def _alike(one: Column, other: Column) -> bool:
    return repr(one) == repr(other)  # A fill of NaN does not equal itself.


def _how_read(column: Column) -> tuple[object, ...]:
    return type(column), getattr(column, "is_date", False), set(column.markers), column.decimal_comma


def _through_derivation(model: Model, shared: Mapping[str, Column]) -> Model:
    """Return the same model, which reads these raw columns through its derivation, and in the shared way."""
    own = model.derivation
    direct = [column for column in model.term_columns() if column.name in shared.keys() - own.by_column.keys()]
    through = Derivation(tuple(direct)).with_unchanged_inputs(shared).derived
    before = {column.name: column for column in (*direct, *own.inputs)}
    # A range only says where an export is checked and a curve is tabulated.
    points = {one.name: (float(np.nan_to_num(one.fill)),) * 2 for one in direct if isinstance(one, Numeric)}
    derivation = Derivation(
        inputs=tuple(shared.get(name, column) for name, column in before.items()),
        derived=tuple(_recoding(derived, before, shared) for derived in (*own.derived, *through)),
        ranges={**points, **own.ranges},  # type: ignore[dict-item]
        lumped=own.lumped,
    )
    return replace(model, derivation=derivation)


def _recoding(derived: Derived, before: Mapping[str, Column], shared: Mapping[str, Column]) -> Derived:
    """Put a look-up from the shared levels to the expression's own in front of it."""
    recorder = Recorder()
    inputs = {key: recorder.input(key) for key in derived.graph.input_keys}
    for name, part in inputs:
        own = before[name]
        wider = shared.get(name)
        if part == VALUE and isinstance(own, Categorical) and isinstance(wider, Categorical):
            position = {level: code for code, level in enumerate(own.levels)}
            codes = [position.get(level, len(position)) for level in wider.levels] + [len(position)]
            inputs[name, part] = look_up(np.array(codes, float), inputs[name, part])
    return replace(derived, graph=recorder.graph(evaluate(derived.graph, inputs)))


def _with_distinct_names(first: Model, second: Model, label: str) -> Model:
    """Rename those of the second model's derived columns whose names mean something else in the first."""
    of_first = {column.name: column for column in first.term_columns()}
    differing = {one.name for one in second.term_columns() if not _alike(one, of_first.get(one.name, one))}
    taken = [*of_first, *first.derivation.by_column, *first.derivation.inputs_by_name]
    names: dict[str, str] = {}
    expressions = []
    for derived in second.derivation.derived:
        namesakes = filter(None, map(first.derivation.by_column.get, derived.columns))
        is_other = any(content_of(one) != content_of(derived) for one in namesakes)
        is_raw_in_first = any(name in taken and name not in first.derivation.by_column for name in derived.columns)
        if is_other or is_raw_in_first or differing.intersection(derived.columns):
            columns = distinct((f"{name} for {label}" for name in derived.columns), taken=taken)
            names |= dict(zip(derived.columns, columns, strict=True))
            derived = replace(derived, name=f"{derived.name} for {label}", columns=tuple(columns))
        expressions.append(derived)
    return replace(
        second,
        columns=tuple(replace(column, name=names.get(column.name, column.name)) for column in second.columns),
        terms=tuple(_renamed(term, names) for term in second.terms),
        offset_column=second.offset_column and names.get(second.offset_column, second.offset_column),
        derivation=replace(second.derivation, derived=tuple(expressions)),
    )


def content_of(derived: Derived) -> bytes:
    return derivation_message(Derivation(derived=(derived,))).SerializeToString(deterministic=True)


def _renamed(term: Term, names: Mapping[str, str]) -> Term:
    def new(*columns: str) -> tuple[str, ...]:
        return tuple(names.get(name, name) for name in columns)

    match term:
        case Product():
            return replace(term, factors=new(*term.factors), numerics=new(*term.numerics))
        case Piecewise():
            return replace(term, column=new(term.column)[0])
        case Patches():
            return replace(term, axes=tuple(axis._replace(column=new(axis.column)[0]) for axis in term.axes))
        case Radial():
            return replace(term, columns=new(*term.columns))
        case Varying():
            return replace(term, curve=_renamed(term.curve, names), by=new(term.by)[0])  # type: ignore[arg-type]

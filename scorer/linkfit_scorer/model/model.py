"""The NumPy scorer. Python's `predict`, the command line and the scoring service all end here."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from linkfit_scorer.errors import DataError, ScoringWarning
from linkfit_scorer.expressions.operations import Value
from linkfit_scorer.model.cells import NOTHING_MATCHED
from linkfit_scorer.model.columns import Array, Categorical, Column, Encoded, Numeric, Values
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.model.evaluator import Evaluator
from linkfit_scorer.model.ranges import MeanRange, eta_range, outside
from linkfit_scorer.model.reasons import NO_REASON, check_reasons, ranked_reasons, reason_names
from linkfit_scorer.model.responses import Response
from linkfit_scorer.model.terms import Term
from linkfit_scorer.names import distinct, find_column, listing, quote

_BLOCK_ROWS = 16_384  # temporaries of this length stay in cache
_NO_ROWS = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Rows:
    """Rows as terms read them: imputed numbers and level codes."""

    count: int
    data: dict[str, Array]
    offset: Array | None = None
    skipped: Array | None = None
    missing: Counter[str] = field(default_factory=Counter)
    unseen: Counter[str] = field(default_factory=Counter)
    invalid: Mapping[str, int] = field(default_factory=dict)
    unmatched: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Scores:
    """Predictions for some rows. A missing prediction is NaN, and a missing label is None."""

    predict: Array  # means, or labels as objects
    classes: tuple[str, ...] = ()
    probabilities: Array | None = None  # (rows, classes)
    contributions: dict[str, Array] = field(default_factory=dict)  # each (rows, predictors)
    missing: Mapping[str, int] = field(default_factory=dict)
    unseen: Mapping[str, int] = field(default_factory=dict)
    version: int | None = None  # in the registry, when a service did the scoring
    out_of_range: int = 0  # the number of rows whose prediction is outside the family's range
    invalid: Mapping[str, int] = field(default_factory=dict)  # rows without a prediction, by the expression at fault
    unmatched: Mapping[str, int] = field(default_factory=dict)  # by each column of text levels that got only numbers
    reasons: dict[str, Array] = field(default_factory=dict)  # raw columns' names as objects, or None

    @property
    def warnings(self) -> list[str]:
        return [unmatched_warning(name) for name in self.unmatched]

    def warn(self) -> None:
        for message in self.warnings:
            warnings.warn(message, ScoringWarning, stacklevel=3)

    def columns(self) -> dict[str, Array]:
        probabilities = () if self.probabilities is None else self.probabilities.T
        return dict(zip(output_names(self.classes), [self.predict, *probabilities], strict=True)) | self.reasons


def unmatched_warning(column: str) -> str:
    return f"Column {quote(column)} {NOTHING_MATCHED}"


def output_names(classes: tuple[str, ...]) -> list[str]:
    return distinct(["predict", *(f"p{name}" for name in classes)])


@dataclass(frozen=True, eq=False)
class Model:
    """prediction = response(intercept + sum of terms + offset)"""

    columns: tuple[Column, ...]  # that terms read; each is raw, or is among the derivation's
    intercept: Array  # (predictors,)
    terms: tuple[Term, ...]
    response: Response
    offset_column: str | None = None
    algorithm: str = "glm"
    model_id: str = ""
    mean_range: MeanRange = field(default_factory=MeanRange)
    offset_markers: tuple[str, ...] = ()  # further spellings of a missing offset
    derivation: Derivation = field(default_factory=Derivation)
    best_contributions: Mapping[str, float] = field(default_factory=dict)  # of the linear predictor, by raw column
    higher_is_better: bool = False  # as points are, and a risk or a price is not

    def inputs(self, offset: bool = True) -> tuple[Column, ...]:
        """The raw columns that scoring reads."""
        return self._inputs[bool(offset)]

    def term_columns(self, offset: bool = True) -> tuple[Column, ...]:
        """The columns that the terms and the offset read, raw or derived."""
        is_separate_column = self.offset_column and not self.offset_is_predictor
        return (*self.columns, self._offset_input) if offset and is_separate_column else self.columns

    def derived_columns(self, offset: bool = True) -> list[Column]:
        return [column for column in self.term_columns(offset) if column.name in self.derivation.by_column]

    @cached_property
    def offset_is_predictor(self) -> bool:
        """Whether terms read the offset's column too. Scoring without the offset then still needs that column."""
        return any(column.name == self.offset_column for column in self.columns)

    def score(
        self,
        data: Mapping[str, Values],
        *,
        offset: bool = True,
        contributions: bool = False,
        reject_unseen: bool = False,
        count: int | None = None,
        first_row: int = 0,
        reasons: int = 0,
    ) -> Scores:
        """Score `{column: values}`. Columns match by name, and others are ignored. It issues the result's warnings."""
        rows = self.encode(data, offset=offset, reject_unseen=reject_unseen, count=count, first_row=first_row)
        scores = self.scores_of(rows, contributions, reasons)
        if rows.unmatched:
            scores.warn()
        return scores

    def scores_of(self, rows: Rows, contributions: bool = False, reasons: int = 0) -> Scores:
        eta = self.linear_predictor(rows)
        predict, probabilities = self.respond(eta)
        return Scores(
            predict=predict,
            classes=self.response.classes,
            probabilities=probabilities,
            contributions=self.contributions(rows) if contributions else {},
            missing=rows.missing,
            unseen=rows.unseen,
            out_of_range=len(self.rows_out_of_range(eta)),
            invalid=rows.invalid,
            unmatched=rows.unmatched,
            reasons=self.reasons(rows, reasons) if reasons else {},
        )

    def encode(
        self,
        data: Mapping[str, Values],
        *,
        offset: bool = True,
        reject_unseen: bool = False,
        count: int | None = None,
        first_row: int = 0,
    ) -> Rows:
        """`count` is needed only if `data` has no columns; `first_row` shifts the row numbers in errors."""
        values = {}
        for_derivation: dict[str, Encoded] = {}
        skipped = None
        missing = Counter[str]()
        unseen = Counter[str]()
        unmatched = {}
        derivation = self.derivation
        for column in self.inputs(offset):
            name = column.name
            given = data[self._find(name, data)]
            if count is None:
                count = len(given)
            if len(given) != count:
                raise DataError(f"Column {quote(name)} has {len(given)} values, but there are {count} rows.")
            if isinstance(column, Categorical):
                encoded = column.encode(given, first_row, reject_unseen and name not in derivation.lumped)
            else:
                encoded = column.encode(given, first_row)
            if encoded.missing:
                missing[name] = encoded.missing
            if encoded.unseen and name not in derivation.lumped:
                unseen[name] = encoded.unseen
            if encoded.unmatched:
                unmatched[name] = encoded.unmatched
            if name in derivation.inputs_by_name:
                for_derivation[name] = encoded
            else:
                values[name] = encoded.values
                skipped = _either(skipped, encoded.skipped)
        if count is None:
            count = len(next(iter(data.values()), ()))

        invalid: Mapping[str, int] = {}
        if for_derivation:
            derived = self._evaluators[bool(offset)](for_derivation, count)
            values |= derived.values
            skipped = _either(skipped, derived.skipped)
            invalid = derived.invalid
            if derived.unseen:
                unseen |= self._count_unseen(derived.unseen, reject_unseen, first_row)
        offsets = values[self.offset_column] if offset and self.offset_column else None
        return Rows(count, values, offsets, skipped, missing, unseen, invalid, unmatched)

    def _count_unseen(self, masks: Mapping[str, Array], reject: bool, first_row: int) -> Counter[str]:
        """Count a derived level that training did not see under its raw column, if it has only one."""
        counts = Counter[str]()
        for name, is_unseen in masks.items():
            if reject:
                row = first_row + int(is_unseen.argmax()) + 1
                raise DataError(f"In row {row}, {quote(name)} has a level that the model has not seen.")
            sources = self.derivation.sources_of([name])
            counts |= Counter({sources[0] if len(sources) == 1 else name: int(is_unseen.sum())})
        return counts

    def linear_predictor(self, rows: Rows) -> Array:
        """(predictors, rows), with NaN where the prediction is missing."""
        eta = np.empty((len(self.intercept), rows.count))
        eta[:] = self.intercept[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, rows.count, _BLOCK_ROWS):
                data = rows.data
                if rows.count > _BLOCK_ROWS:
                    data = {name: values[start : start + _BLOCK_ROWS] for name, values in data.items()}
                self.add_terms(eta[:, start : start + _BLOCK_ROWS], data)
            if rows.offset is not None:
                eta += rows.offset
        if rows.skipped is not None:
            eta[:, rows.skipped] = math.nan
        return eta

    def add_terms(self, eta: Value, data: Mapping[str, Value]) -> None:
        """Add each term to eta (predictors, rows), in place."""
        for term in self.terms:
            eta += term.evaluate(data)

    def respond(self, eta: Array) -> tuple[Array, Array | None]:
        """Means; or labels and (rows, classes) probabilities."""
        with np.errstate(invalid="ignore"):
            value, probabilities = self.response.predict(list(eta))
        if not probabilities:
            return value, None
        table = np.array(probabilities).T
        return self._labels[np.where(np.isnan(table[:, 0]), -1, value).astype(np.intp)], table

    def rows_out_of_range(self, eta: Array) -> Array:
        """The positions of the rows whose linear predictor gives no mean within the family's range."""
        return _NO_ROWS if self._eta_range is None else outside(eta[0], self._eta_range).nonzero()[0]

    def contributions(self, rows: Rows) -> dict[str, Array]:
        """Additive shares of the linear predictor, by raw column. A term of several is split equally among them."""
        shape = (rows.count, len(self.intercept))
        shares = {column.name: np.zeros(shape) for column in self.inputs(offset=rows.offset is not None)}

        def split(value: Array, columns: Sequence[str]) -> None:
            sources = self.derivation.sources_of(columns)
            for name in sources:
                shares[name] += value / len(sources)

        for term in self.terms:
            split(term.evaluate(rows.data).T, term.columns)
        if rows.offset is not None and self.offset_column:
            split(rows.offset[:, None], [self.offset_column])
        shares = {distinct(["Intercept"], taken=shares)[0]: self.intercept + np.zeros(shape), **shares}
        if rows.skipped is not None:
            for share in shares.values():
                share[rows.skipped] = math.nan
        return shares

    def reasons(self, rows: Rows, top: int) -> dict[str, Array]:
        """The raw columns that cost each row most, against their best values in training."""
        check_reasons(self, top)
        names = np.array([*self.best_contributions, None], object)
        positions = np.vstack(ranked_reasons(self, rows.data, top)).astype(np.intp)
        if rows.skipped is not None:
            positions[:, rows.skipped] = NO_REASON
        return dict(zip(reason_names(top), names[positions], strict=True))

    def _find(self, name: str, data: Mapping[str, Values]) -> str:
        return name if name in data else self.find_input(name, list(data))

    def find_input(self, name: str, available: list[str]) -> str:
        """The available column that stands for the input `name`. One input never stands in for another."""
        others = self._input_names - {name}
        candidates = [candidate for candidate in available if candidate not in others]
        try:
            return find_column(name, candidates)
        except DataError as error:
            message = str(error)
        if not candidates:
            given = f"only {listing(available)}" if available else "no columns"
            message = f"There is no column {quote(name)}, which the model needs. The rows have {given}."
        if name in self._input_names and all(column.name != name for column in self.inputs(offset=False)):
            message += " It is the model's offset; you can also predict without it."
        raise DataError(message)

    @cached_property
    def _inputs(self) -> dict[bool, tuple[Column, ...]]:
        """Without the offset, and with it."""
        return {offset: self._raw_columns(self.term_columns(offset)) for offset in (False, True)}

    def _raw_columns(self, columns: tuple[Column, ...]) -> tuple[Column, ...]:
        if not self.derivation:
            return columns
        by_name = {column.name: column for column in columns} | self.derivation.inputs_by_name
        return tuple(by_name[name] for name in self.derivation.sources_of(column.name for column in columns))

    @cached_property
    def _evaluators(self) -> dict[bool, Evaluator]:
        return {offset: Evaluator(self.derivation, self.derived_columns(offset)) for offset in (False, True)}

    @cached_property
    def _offset_input(self) -> Numeric:
        decimal_comma = any(column.decimal_comma for column in self.columns)
        return Numeric(self.offset_column or "", markers=self.offset_markers, decimal_comma=decimal_comma)

    @cached_property
    def _eta_range(self) -> tuple[float, float] | None:
        return eta_range(self.response, self.mean_range)

    @cached_property
    def _input_names(self) -> frozenset[str]:
        return frozenset(column.name for column in self.inputs())

    @cached_property
    def _labels(self) -> Array:
        return np.array([*self.response.classes, None], object)


def _either(mask: Array | None, other: Array | None) -> Array | None:
    if other is None:
        return mask
    return other if mask is None else mask | other

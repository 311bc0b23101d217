"""The model matrix, as effects side by side. It turns chunks into shards, and coefficients into the scorer's terms.

Coefficients come in three forms. The user's are in the columns' own units. `beta` is for centred and scaled columns,
and is what solvers find. Raw coefficients, one for each raw column of a shard, are what a pass over the rows takes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, get_args

import numpy as np

from linkfit.arrays import Array, Vector
from linkfit.columns.inputs import Inputs
from linkfit.columns.roles import FOLD, Roles, response_of
from linkfit.data.chunk import Chunk
from linkfit.deferred import Deferred
from linkfit.design.joint_tables import JointTable, joint_tables
from linkfit.engine.coefficient_map import Entries
from linkfit.engine.cpu.backend import CPU
from linkfit.engine.passes import linear_predictors
from linkfit.engine.shard import Layout, Shard
from linkfit.linalg.dense import unit_vectors
from linkfit.linalg.grouped import consecutive
from linkfit.terms.effect import INTERCEPT, Effect, Storage
from linkfit.terms.kinds import CurveTerm, RandomTerm
from linkfit.terms.parametric.effects import FactorEffect, SparseEffect
from linkfit.terms.smooths.effects import CurveEffect, Smooth, SmoothEffect
from linkfit.terms.smooths.random import RandomSmooth
from linkfit_scorer.model.columns import Categorical, Coded, Column
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.model.terms import Term as ScoringTerm
from linkfit_scorer.names import distinct

_LEADING_LEVELS = 400  # From here on, a factor's block of the Hessian is kept as a diagonal.
_LEADING_RANDOM_LEVELS = 50  # That pays sooner for a random effect, whose variance takes many factorizations.


@dataclass(frozen=True, eq=False)
class Design:
    """Its columns are the intercept, whether or not the model has one, and then each effect's."""

    roles: Roles
    classes: tuple[str, ...]
    columns: Sequence[Column]  # During a fit, those of a matrix are not among them.
    effects: Sequence[Effect]
    has_intercept: bool
    allows_leading_factor: bool
    allows_joint_tables: bool = False
    derivation: Derivation = field(default_factory=Derivation)  # of the columns that scoring needs
    role_derivation: Derivation = field(default_factory=Derivation)  # of the response, weights, folds and clusters
    term_of: Mapping[Effect, CurveTerm | RandomTerm] = field(default_factory=dict)  # each smooth effect's, in training

    @cached_property
    def names(self) -> list[str]:
        return distinct([INTERCEPT, *(name for effect in self.effects for name in effect.names)])

    @cached_property
    def spans(self) -> list[slice]:
        """Each effect's columns."""
        _intercept, *spans = consecutive([1, *(len(effect.names) for effect in self.effects)])
        return spans

    @cached_property
    def smooths(self) -> list[Smooth]:
        """Random effects come last, among these and among all the columns."""
        smooths = []
        for effect, span in zip(self.effects, self.spans, strict=True):
            if isinstance(effect, SmoothEffect):
                smooths += effect.smooths(span)
        names = distinct([smooth.name for smooth in smooths])
        return [replace(smooth, name=name) for smooth, name in zip(smooths, names, strict=True)]

    @cached_property
    def curves(self) -> list[Smooth]:
        return [smooth for smooth in self.smooths if isinstance(smooth.effect, CurveEffect)]

    @cached_property
    def random_smooths(self) -> list[Smooth]:
        return [smooth for smooth in self.smooths if isinstance(smooth.effect, RandomSmooth)]

    @property
    def fixed_columns(self) -> int:
        """The number of columns before those of the random effects."""
        return self.random_smooths[0].span.start if self.random_smooths else len(self.names)

    @cached_property
    def is_smooth(self) -> Array:
        """A mask of the columns that belong to a smooth."""
        mask = np.zeros(len(self.names), bool)
        for smooth in self.smooths:
            mask[smooth.span] = True
        return mask

    @cached_property
    def columns_by_variables(self) -> dict[tuple[str, ...], list[int]]:
        """The columns of each parametric term. A basis such as poly(x, 3) is one variable."""
        derived = self.derivation.by_column
        columns: dict[tuple[str, ...], list[int]] = {}
        for effect, span in zip(self.effects, self.spans, strict=True):
            if effect.storage == "sparse":
                columns |= {(name,): [column] for column, name in enumerate(effect.names, span.start)}
            elif not isinstance(effect, SmoothEffect):
                variables = dict.fromkeys(derived[name].name if name in derived else name for name in effect.columns)
                columns.setdefault(tuple(variables), []).extend(range(span.start, span.stop))
        return columns

    @cached_property
    def raw_numbers(self) -> list[str]:
        """The raw numeric columns behind the dense terms and the offset."""
        columns = self.inputs | self.derivation.inputs_by_name
        sparse = {name for effect in self.effects if effect.storage == "sparse" for name in effect.columns}
        names = self.derivation.sources_of(filter(None, [*self.inputs, self.roles.offset]))
        return [name for name in names if name not in sparse and not isinstance(columns.get(name), Categorical)]

    @property
    def original_design(self) -> "Design":
        """The design that holds the user's own columns."""
        return self

    @cached_property
    def for_record(self) -> "Design":
        """The design with all that scoring needs of a matrix's columns."""
        matrix = next((effect for effect in self.effects if isinstance(effect, SparseEffect)), None)
        if matrix is None or matrix.names[0] in self.inputs:
            return self
        columns = Deferred(partial(_with_input_columns, self.columns, matrix))
        return replace(self, columns=columns, effects=Deferred(partial(_effects_in_a_record, self.effects)))

    def without_last(self, effects: int) -> "Design":
        return replace(self, effects=self.effects[:-effects])

    @cached_property
    def scales(self) -> Vector:
        return np.concatenate([[1.0], *(effect.scales for effect in self.effects)])

    @cached_property
    def centers(self) -> Vector:
        return np.concatenate([[0.0], *(effect.centers for effect in self.effects)])

    @cached_property
    def mean_squares(self) -> Vector:
        return np.concatenate([[1.0], *(effect.mean_squares for effect in self.effects)])

    def original(self, beta: Array) -> Array:
        """Map beta (columns, ...) to the user's coefficients."""
        coefficients = beta / self.scales[:, None]
        coefficients[0] -= self.centers @ coefficients
        return coefficients

    def internal(self, coefficients: Array) -> Array:
        """Map the user's coefficients to beta."""
        beta = coefficients * self.scales[:, None]
        beta[0] += self.centers @ coefficients
        return beta

    def standardized(self, beta: Array) -> Array:
        """Map beta to the coefficients of columns with mean 0 and standard deviation 1."""
        means = np.concatenate([[0.0], *(effect.means for effect in self.effects)])
        coefficients = beta.copy()
        coefficients[0] += (means - self.centers) / self.scales @ beta
        return coefficients

    def original_gradient(self, gradient: Array) -> Array:
        """From a gradient by beta (columns, ...) to one by the standardized coefficients of the user's columns."""
        return gradient

    def combinations_of(self, rows: Array) -> Array:
        """From combinations (rows, columns) of the effects' own coefficients to the same combinations of beta."""
        return rows

    def coefficient_rows(self, columns: Array) -> Array:
        """Return the user's coefficients of these columns as combinations (rows, columns) of beta."""
        rows = unit_vectors(len(self.names), columns).T / self.scales
        rows[columns == 0] = self.original_design.intercept_weights
        return self.combinations_of(rows)

    def original_variances(self, variances: Vector, covariances_with: Callable[[Array], Array]) -> Vector:
        """From the variances of beta to those of the standardized coefficients of the user's columns.

        `covariances_with` gives the covariances of all of beta with its entries at some columns.
        """
        return variances

    @cached_property
    def intercept_weights(self) -> Vector:
        """The intercept on the user's scale, as a combination of beta."""
        weights = -self.centers / self.scales
        weights[0] = 1.0
        return weights

    @cached_property
    def replaced_columns(self) -> dict[int, Vector]:
        """Each of the user's columns that the design does not hold as it is, as a combination of those that it does."""
        return {}

    def log_jacobian(self, columns: Array) -> float:
        """log det of `internal`, for a model with just these columns."""
        return float(np.log(self.scales[columns]).sum())

    def scoring_terms(self, beta: Array) -> tuple[tuple[ScoringTerm, ...], Vector]:
        """Return the scorer's terms and intercepts for beta (columns, predictors)."""
        terms = []
        intercepts = beta[0].copy()
        for effect, span in zip(self.effects, self.spans, strict=True):
            effect_terms, constant = effect.scoring_terms(beta[span])
            terms += effect_terms
            intercepts += constant
        return tuple(terms), intercepts

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            sparse_width=self._starts[None],
            leading_width=self._leading_factor.width if self._leading_factor else 0,
            bands=[effect.band for effect in self._stored_as("band")],
            tensors=[effect.shape for effect in self._stored_as("tensor")],
            stored=[(effect.center, effect.scale) for effect in self._stored_as("stored")],
            computed=[(effect.width, effect.compute) for effect in self._stored_as("computed")],
        )

    @cached_property
    def entries(self) -> Entries:
        """The map from the design's columns to the raw ones."""
        blocks = [Entries.of(np.ones((1, 1)))]
        corners = [(self._starts[None], 0)]  # each block's first raw column and first column of the design
        for effect, span in zip(self.effects, self.spans, strict=True):
            joint = self._joint_tables.get(effect)
            blocks.append(joint.entries_of(effect) if joint else effect.entries)  # type: ignore[arg-type]
            corners.append((self._starts[joint or effect], span.start))
        rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        first_rows, first_columns = np.array(corners).repeat([len(block.rows) for block in blocks], axis=0).T
        return Entries(rows + first_rows, columns + first_columns, values)

    def shard(self, chunk: Chunk, complete: frozenset[str] = frozenset()) -> Shard:
        """`complete` names numeric columns that are known to have no missing value."""
        return replace(
            self.encode_inputs(chunk, complete),
            y=response_of(chunk, self.roles.y, self.classes),
            weights=self.roles.weights_of(chunk),
            offset=self.roles.offset_of(chunk),
            folds=chunk.columns.get(FOLD),  # type: ignore[arg-type]
        )

    def times(self, chunk: Chunk, beta: Array) -> Iterator[Array]:
        """The model matrix times beta (columns, vectors), as blocks (vectors, rows)."""
        return (eta[:, 0] for _, eta in linear_predictors(self.encode_inputs(chunk), self.raw(beta)))

    def raw(self, beta: Array) -> Array:
        """From beta (columns, vectors) to the raw coefficients that a pass takes, (vectors, 1, raw columns)."""
        return (self.entries.matrix((self.layout.width, len(self.names))) @ beta).T[:, None]

    def encode_inputs(self, chunk: Chunk, complete: frozenset[str] = frozenset()) -> Shard:
        """Return a shard of just the predictors."""
        values = Inputs(self.inputs, complete).of(chunk)
        codes, positions = self._codes_and_positions(chunk, values)
        stored = tuple(effect.encode(values) for effect in self._stored_as("stored"))
        inputs = tuple(effect.encode(values) for effect in self._stored_as("computed"))
        shard = Shard(
            self.layout, CPU, np.zeros(chunk.count), stored=stored, inputs=inputs, codes=codes, positions=positions
        )
        if tensors := self._stored_as("tensor"):
            tensor_codes, margins = zip(*(effect.encode(values) for effect in tensors), strict=True)
            starts = np.array([[self._starts[effect]] for effect in tensors], np.uint32)
            shard = replace(shard, tensor_codes=np.array(tensor_codes, np.uint32) + starts, margins=np.vstack(margins))
        for effect in self._stored_as("sparse"):
            shard = replace(shard, sparse=chunk.sparse.shifted(self._starts[effect]))
        return shard

    def _codes_and_positions(self, chunk: Chunk, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return each row's raw column in every factor and then in every band, and its position in every band."""
        factors = self._stored_as("factor")
        bands = self._stored_as("band")
        codes = np.empty((len(factors) + len(bands), chunk.count), np.uint32)
        positions = np.empty((len(bands), chunk.count))
        for k, effect in enumerate(factors):
            start = np.uint32(self._starts[effect])
            given = {name: chunk.columns[name] for name in effect.columns}
            is_additive = len(given) == 1 or isinstance(effect, JointTable)
            if is_additive and all(isinstance(one, Coded) and len(one.levels) < chunk.count for one in given.values()):
                self._add_up_levels(effect, given, start, codes[k])  # type: ignore[arg-type]
            else:
                codes[k] = effect.encode(values) + start
        for k, effect in enumerate(bands):
            codes[len(factors) + k], positions[k] = effect.encode(values)
            codes[len(factors) + k] += np.uint32(self._starts[effect])
        return codes, positions

    def _add_up_levels(self, effect: Any, given: dict[str, Coded], start: np.uint32, out: Array) -> None:
        """Encoding the levels rather than the rows leaves one lookup for each row and factor."""
        for number, (name, cells) in enumerate(given.items()):
            column = self.inputs[name]
            assert isinstance(column, Categorical)
            levels = np.append(column.codes_by_level(cells), -1)
            levels[levels < 0] = column.fallback
            table = effect.encode(dict.fromkeys(given, np.zeros(1, np.intp)) | {name: levels})
            if number:
                out += table.take(cells.codes)
            else:
                (table + start).take(cells.codes, out=out, mode="wrap")

    @cached_property
    def inputs(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    @cached_property
    def _leading_factor(self) -> Effect | None:
        factors = list(filter(_can_lead, self.effects))
        return max(factors, key=lambda factor: factor.width) if factors and self.allows_leading_factor else None

    @cached_property
    def _joint_tables(self) -> dict[Effect, JointTable]:
        if not self.allows_joint_tables or self._leading_factor:  # Its levels would each keep a sum for every cell.
            return {}
        found = joint_tables(one for one in self.effects if isinstance(one, FactorEffect))
        return {member: joint for joint in found for member in joint.members}

    def _stored_as(self, storage: Storage) -> list[Any]:
        return self._by_storage[storage]

    @cached_property
    def _by_storage(self) -> dict[Storage, list[Any]]:
        units = dict.fromkeys(self._joint_tables.get(effect, effect) for effect in self.effects)
        found: dict[Storage, list[Any]] = {storage: [] for storage in get_args(Storage)}
        for unit in sorted(units, key=lambda unit: unit is not self._leading_factor):
            found[unit.storage].append(unit)
        return found

    @cached_property
    def _starts(self) -> dict[Effect | JointTable | None, int]:
        """The first raw column of each effect, and under None that of the intercept."""
        factor, band, tensor, sparse, stored, computed = self._by_storage.values()
        ordered = [*factor, *band, *tensor, *sparse, None, *stored, *computed]
        return dict(zip(ordered, accumulate([0, *(one.width if one else 1 for one in ordered)]), strict=False))


def _with_input_columns(columns: Sequence[Column], matrix: SparseEffect) -> tuple[Column, ...]:
    return (*columns, *matrix.input_columns())


def _effects_in_a_record(effects: Sequence[Effect]) -> tuple[Effect, ...]:
    in_parts = (effect.in_a_record() if isinstance(effect, SparseEffect) else [effect] for effect in effects)
    return tuple(part for parts in in_parts for part in parts)


def _can_lead(effect: Effect) -> bool:
    """Whether its block of the Hessian is diagonal, and large enough to be kept so."""
    if isinstance(effect, RandomSmooth):
        return effect.storage == "factor" and effect.width > _LEADING_RANDOM_LEVELS
    return isinstance(effect, FactorEffect) and effect.width > _LEADING_LEVELS and effect.is_diagonal

"""All that the user has said about a model's columns, before any row is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from linkfit.columns.roles import Roles
from linkfit.derived.learning import Definitions
from linkfit.terms.kinds import CurveTerm, Group, ParametricTerm, RandomTerm, SparseTerm, Term

MOST_FREQUENT = "most_frequent"


@dataclass(frozen=True)
class Coding:
    """How parametric terms become columns."""

    has_intercept: bool = True
    is_centred: bool = True  # That needs an intercept which is free to absorb the shift.
    contrasts: Literal["reference", "all", "sum"] = "reference"
    references: Mapping[str, Any] = field(default_factory=dict)  # a level or MOST_FREQUENT, by factor
    centres_products: bool = False  # Numeric columns are then centred before they are multiplied.
    drops_constants: bool = True
    drops_aliased_cells: bool = False  # R's coding of a:b alone has one cell too many, which is then no error.
    labels: Mapping[str, str] = field(default_factory=dict)  # what coefficients call a column, if not by its name

    def term_name(self, variables: tuple[str, ...]) -> str:
        return ":".join(self.labels.get(name, name) for name in variables)


@dataclass(frozen=True)
class MissingValues:
    """By default a missing value is imputed."""

    are_skipped: bool = False
    plugs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Specification:
    roles: Roles
    terms: tuple[Term, ...]
    coding: Coding
    missing: MissingValues
    definitions: Definitions = field(default_factory=dict)  # of the derived columns
    is_fold: bool = False  # A fold's rows may lack a level or a coefficient that the user has named.
    bands_of_fold: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by column, and by band of all rows
    random_as_smooths: bool = False  # A GAM fits its random terms as penalized columns.

    @cached_property
    def parametric(self) -> list[ParametricTerm]:
        return [term for term in self.terms if isinstance(term, ParametricTerm)]

    @cached_property
    def smooths(self) -> list[CurveTerm]:
        return [term for term in self.terms if isinstance(term, CurveTerm)]

    @cached_property
    def random(self) -> list[RandomTerm]:
        return [term for term in self.terms if isinstance(term, RandomTerm)]

    @property
    def is_mixed(self) -> bool:
        return bool(self.random) and not self.random_as_smooths

    @property
    def groups(self) -> list[Group]:
        return list(dict.fromkeys(term.group for term in self.random))

    @property
    def group_columns(self) -> list[str]:
        return [group.column for group in self.groups]

    @property
    def described_groups(self) -> list[str]:
        """The groups' columns, and the raw ones behind them whose missing values are plugged."""
        plugged = (name for group in self.groups for name in group.factors if name in self.missing.plugs)
        return [*self.group_columns, *(name for name in plugged if name not in self.definitions)]

    @cached_property
    def sparse_term(self) -> SparseTerm | None:
        return next((term for term in self.terms if isinstance(term, SparseTerm)), None)

    @property
    def sparse_columns(self) -> tuple[str, ...]:
        return self.sparse_term.columns if self.sparse_term else ()

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The dense columns that its terms read."""
        dense_terms = [term for term in self.terms if not isinstance(term, SparseTerm)]
        return tuple(dict.fromkeys(name for term in dense_terms for name in term.columns))

    @property
    def complete(self) -> tuple[str, ...]:
        """The columns in which a missing value leaves its row out."""
        if not self.missing.are_skipped:
            return ()
        return (*self.columns, *self.group_columns, *filter(None, [self.roles.offset]))

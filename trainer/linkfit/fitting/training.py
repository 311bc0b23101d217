"""What a fit starts from: a specification, the usable rows, and the family of their response."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from linkfit.columns.left_out import LeftOut
from linkfit.columns.roles import Roles
from linkfit.columns.rows import UsableRows
from linkfit.data.chunk import Chunk
from linkfit.derived.chunks import Derivations
from linkfit.derived.learning import Learner
from linkfit.design.specification import Specification
from linkfit.engine.executors.base import Shards
from linkfit.families.base import Family
from linkfit.families.catalog import make_family
from linkfit.results.record import Table


class HeldOut(NamedTuple):
    """Rows that a model is measured on, but not fitted to."""

    chunks: Shards[Chunk]
    roles: Roles


@dataclass(frozen=True, eq=False)
class Training:
    specification: Specification
    rows: UsableRows
    classes: tuple[str, ...]  # of the response, if it has any
    family_settings: Mapping[str, Any]  # as `make_family` takes them
    validation: HeldOut | None
    seed: int
    started: float  # on the monotonic clock
    derivations: Derivations
    learner: Learner | None  # of the derived predictors, if they take anything from the rows
    left_out: LeftOut | None = None

    @property
    def roles(self) -> Roles:
        return self.specification.roles

    @cached_property
    def family(self) -> Family:
        return make_family(self.family_settings, len(self.classes))

    def description(self) -> Table:
        names = [*self.roles.names, *self.specification.described_groups, *self.specification.columns]
        return self.rows.description(list(dict.fromkeys(names)))

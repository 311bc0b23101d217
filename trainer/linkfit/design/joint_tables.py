"""Effects of a few small factors share one code per row: the cell of their joint table.

A row of a * b * c then costs a pass one lookup, not seven. Each effect becomes a map from coefficients to cells.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.coefficient_map import Entries
from linkfit.terms.effect import Storage
from linkfit.terms.parametric.effects import FactorEffect

# Columns that a layout may gain, before its Gram matrix costs more than the lookups save.
_MOST_PER_LOOKUP = 150
_MOST_IN_ALL = 400
_MOST_CELLS = 512


@dataclass(frozen=True, eq=False)
class JointTable:
    """To a layout, this is one effect. Its members multiply the same numeric columns, or none."""

    members: tuple[FactorEffect, ...]

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Each factor's levels, and one more for "no level"."""
        return {name: size + 1 for one in self.members for name, size in zip(one.factors, one.shape, strict=True)}

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.sizes, *self.members[0].numerics)

    @property
    def storage(self) -> Storage:
        return self.members[0].storage

    @property
    def band(self) -> tuple[int, int]:
        return self.members[0].band

    @property
    def width(self) -> int:
        return math.prod(self.sizes.values())

    def encode(self, values: Mapping[str, Array]) -> Any:
        codes: Any = np.uint32(0)
        stride = self.width
        for name, size in self.sizes.items():
            stride //= size
            codes = codes + np.arange(0, size * stride, stride, dtype=np.uint32).take(values[name])
        return self.members[0].beside_numerics(codes, values)

    def entries_of(self, member: FactorEffect) -> Entries:
        """The map from a member's coefficients to the cells."""
        levels = dict(zip(self.sizes, np.indices(list(self.sizes.values())).reshape(len(self.sizes), -1), strict=True))
        return Entries.of(member.entries.dense((member.width, len(member.names)))[member.codes(levels)])

    @property
    def added(self) -> int:
        """How many more raw columns it has than its members apart."""
        return self.width - sum(one.width for one in self.members) if len(self.members) > 1 else 0

    def joined(self, effect: FactorEffect, room: int) -> "JointTable | None":
        """Return this table with one more member, if that adds at most `room` raw columns."""
        first = self.members[0]
        larger = JointTable((*self.members, effect))
        is_alike = (effect.numerics, effect.origins, effect.scale) == (first.numerics, first.origins, first.scale)
        if self.sizes.keys().isdisjoint(effect.factors):  # With an overlap, more effects would likely join for free.
            room = min(room, _MOST_PER_LOOKUP)
        return larger if is_alike and larger.width <= _MOST_CELLS and larger.added - self.added <= room else None


def joint_tables(effects: Iterable[FactorEffect]) -> list[JointTable]:
    """Join the effects greedily, from the largest table down. An effect that joins no other is left out."""
    joints: list[JointTable] = []
    for effect in sorted(effects, key=lambda one: -math.prod(one.shape)):
        room = _MOST_IN_ALL - sum(joint.added for joint in joints)
        for k, joint in enumerate(joints):
            if larger := joint.joined(effect, room):
                joints[k] = larger
                break
        else:
            joints.append(JointTable((effect,)))
    return [joint for joint in joints if len(joint.members) > 1]

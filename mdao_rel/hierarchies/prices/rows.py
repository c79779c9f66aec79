"""What is known of a hierarchy at one design: its objective and its constraints, linearised."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.hierarchies.chain.views import View

# The targets of each system's modes.
Levels = Mapping[str, Array]


class Key(NamedTuple):
    """A side of an entry of a constraint, or without a side a mode of a requirement."""

    name: str
    entry: int = 0
    side: float = 0.0


@dataclass(frozen=True, eq=False)
class Row:
    """A part of the objective, or a margin that must not be negative.

    `gradient` is to the scaled design at `columns`, and `scale` is the change that counts as one
    unit of an index. A mode has a row at each of its design points, all with one `key`, and loses
    `slope` for each unit by which its target rises. `stations` say how a row follows from the
    view's outputs: each has a weight, the view's inputs, and the place of an output.
    """

    key: Key
    view: View
    value: float
    columns: Indices
    gradient: Array
    scale: float
    noise: float
    stations: Sequence[tuple[float, Array, int]]
    is_equality: bool = False
    slope: float = 0.0
    # What a search that ended short of its design point may have left.
    error: float = 0.0

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def is_mode(self) -> bool:
        return not self.key.side

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.gradient))

    @property
    def violation(self) -> float:
        return violation(self.value, self.is_equality)

    @property
    def tolerance(self) -> float:
        return max(thresholds.INDEX_TOLERANCE * self.scale, thresholds.NOISE_WIDTH * self.noise)

    @property
    def is_missed(self) -> bool:
        return bool(self.violation > self.tolerance)

    def expected(self, step: Array, before: Levels, after: Levels) -> float:
        """Its value by its plane, after a step and a change of the targets."""
        value = self.value + self.gradient @ step[self.columns]
        if self.is_mode and self.name in before:
            value -= self.slope * (after[self.name] - before[self.name])[self.key.entry]
        return float(value)


def violation(value: float, is_equality: bool) -> float:
    return abs(value) if is_equality else max(-value, 0.0)


@dataclass(frozen=True, eq=False)
class SystemPlanes:
    """A system's modes at one design: their alphas, and what their turning adds to its gradient."""

    alpha: Array
    turning: Array
    # Its index at the modes' targets above the one that is required, and what that may be off by.
    slack: float
    tolerance: float


@dataclass(frozen=True, eq=False)
class Standing:
    """One analysed design. `z` is the scaled one, and `required` has each requirement's index."""

    p: Array
    z: Array
    levels: Levels
    required: Mapping[str, float]
    points: Mapping[View, DesignPoints]
    parts: Sequence[Row]
    rows: Sequence[Row]
    systems: Mapping[str, SystemPlanes]

    @cached_property
    def objective(self) -> float:
        """The sum that is minimised."""
        return sum(part.value for part in self.parts)

    @cached_property
    def slopes(self) -> Array:
        """The objective's gradient, and the sum of the sizes of its parts' gradients."""
        slopes = np.zeros((2, len(self.z)))
        for part in self.parts:
            slopes[:, part.columns] += part.gradient, np.abs(part.gradient)
        return slopes

    @cached_property
    def by_key(self) -> dict[Key, list[Row]]:
        rows: dict[Key, list[Row]] = {}
        for row in self.rows:
            rows.setdefault(row.key, []).append(row)
        return rows

    def like(self, row: Row) -> Row:
        """The row here that stands for one at another design."""
        own = self.by_key[row.key]
        if len(own) == 1:
            return own[0]
        return min(own, key=lambda other: float(np.linalg.norm(other.gradient - row.gradient)))

    @property
    def missed(self) -> list[str]:
        """The names of the requirements and constraints that are not met."""
        short = [n for n, own in self.systems.items() if own.slack < -own.tolerance]
        return list(dict.fromkeys([*(row.name for row in self.rows if row.is_missed), *short]))


def gradient_matrix(rows: Sequence[Row], size: int) -> Array:
    matrix = np.zeros((len(rows), size))
    for k, row in enumerate(rows):
        matrix[k, row.columns] = row.gradient
    return matrix

"""The single-loop performance measure as a component."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.methods.searches import snapped

# A target beyond this is a driver's trial and no design, so the model is not run so far out.
_FARTHEST = 10.0


class Role(IntEnum):
    """Where a row of the single-loop measure runs the model."""

    OWN = 0  # at target * start
    SHARED = 1  # at its anchor, which several rows may have in common
    MEANS = 2  # at the means, where the objective is run anyway
    NONE = 3  # nowhere: the row is a spare


# NumPy compares with a plain number several times as fast as with a member of an enum.
_OWN, _SHARED, _MEANS, _NONE = map(float, Role)


class _Frozen(NamedTuple):
    """The rows without a search. What `radius` leaves of a target is `beyond`, at `slope`."""

    rows: Indices
    role: Array
    points: Array
    radius: Array
    beyond: Array
    start: Array
    slope: Array


class PerformanceMeasureComp(InverseFormComp):
    """The single-loop `performance`: each margin at `target` times the direction `start`.

    It takes one run for each mode and no search, and equals inverse FORM once `start` is the
    `direction` that inverse FORM gives. Directions are inputs, not memory, so recorded inputs
    give recorded outputs; whoever owns the component updates them between runs of the driver.
    A row whose `start` is zero is solved by inverse FORM instead.

    A row with `role` 1 or 2 needs no run of its own. It is the margin at its `anchor` (1) or at
    the means (2), plus `offset - slope * target`. A row with role 3 is a spare, and gives 1.
    """

    def setup(self) -> None:
        super().setup()
        count, size = self._shape
        self._add_own_input("role", np.zeros(count), "Where each row is run")
        self._add_own_input("anchor", np.zeros(self._shape), "The point of a shared run")
        self._add_own_input("offset", np.zeros(count), "Added to the margin of a shared run")
        self._add_own_input("slope", np.ones(count), "Margin lost per unit of target")
        self._add_own_input("search", 0.0, "1 to search from `start` in place of one run there")
        rows, entries = np.arange(count), np.arange(count * size)
        self._own_partials = []
        for of, wrt, block_rows, columns in (
            ("performance", "offset", rows, rows),
            ("performance", "slope", rows, rows),
            ("performance", "start", rows.repeat(size), entries),
            ("performance", "anchor", rows.repeat(size), entries),
            ("direction", "start", entries, entries),
        ):
            self._own_partials.append((self.own_name(of), self.own_name(wrt)))
            self.declare_partials(*self._own_partials[-1], rows=block_rows, cols=columns)

    def _roles(self, inputs: Any) -> tuple[Array, Marks]:
        """Each row's role, and whether it is searched."""
        role, start, search = self._read(inputs, "role", "start", "search")
        role, is_unset = role.round(), (start * start).sum(axis=1) < 0.25
        return role, (role == _OWN) & (is_unset | (search > 0.5))

    def _searched_rows(self, inputs: Any) -> Indices:
        return self._roles(inputs)[1].nonzero()[0]

    def _frozen(self, inputs: Any, roles: Array, is_searched: Marks) -> _Frozen | None:
        rows = ((roles != _NONE) & ~is_searched).nonzero()[0]
        if len(rows) == 0:
            return None
        role = roles[rows]
        target, start, anchor, slope = (
            values[rows] for values in self._read(inputs, "target", "start", "anchor", "slope")
        )
        radius = target.clip(-_FARTHEST, _FARTHEST) * (role == _OWN)
        points = snapped(radius[:, None] * start + (role == _SHARED)[:, None] * anchor)
        return _Frozen(rows, role, points, radius, target - radius, start, slope)

    def compute(self, inputs: Any, outputs: Any) -> None:
        performance, direction = self._read(outputs, "performance", "direction")
        performance[:], direction[:] = 1.0, 0.0
        roles, is_searched = self._roles(inputs)
        if is_searched.any():
            super().compute(inputs, outputs)
        if frozen := self._frozen(inputs, roles, is_searched):
            rows, at_means = frozen.rows, frozen.role == _MEANS
            values = self._margins(inputs).mode_values(frozen.points, self._modes[rows], at_means)
            offset = inputs[self.own_name("offset")][rows]
            performance[rows] = values + offset - frozen.slope * frozen.beyond
            direction[rows] = frozen.start

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        roles, is_searched = self._roles(inputs)
        to_p, to_target, *turning = (
            self._searched_partials(inputs) if is_searched.any() else self._zero_partials()
        )
        blocks = [partials[key].reshape(len(roles), -1) for key in self._own_partials]
        for block in blocks:
            block.fill(0.0)
        if frozen := self._frozen(inputs, roles, is_searched):
            rows, role = frozen.rows, frozen.role
            gradients, to_p[rows] = self._margins(inputs).mode_derivatives(
                frozen.points, self._modes[rows], role == _MEANS
            )
            follows = (role == _OWN) & (frozen.beyond == 0)
            outwards = (gradients * frozen.start).sum(axis=1)
            to_target[rows] = np.where(follows, outwards, -frozen.slope)
            to_offset, to_slope, to_start, to_anchor, direction_to_start = blocks
            to_offset[rows] = direction_to_start[rows] = 1.0
            to_slope[rows, 0] = -frozen.beyond
            to_start[rows] = frozen.radius[:, None] * gradients
            to_anchor[rows] = (role == _SHARED)[:, None] * gradients
        self._set_partials(partials, to_p, to_target, *turning)

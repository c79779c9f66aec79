"""The single-loop performance measure as a component."""

from enum import IntEnum
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.methods.searches import snapped
from mdao_rel.models.bound import Margins

# A target beyond this is a driver's trial and no design, so the model is not run so far out.
_FARTHEST = 10.0


class Role(IntEnum):
    """Where a row of the single-loop measure runs the model."""

    OWN = 0  # at target * start
    SHARED = 1  # at its anchor, which several rows may have in common
    MEANS = 2  # at the means, where the objective is run anyway
    NONE = 3  # nowhere: the row is a spare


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
        performance = self.own_name("performance")
        for name in ("offset", "slope"):
            self.declare_partials(performance, self.own_name(name), rows=rows, cols=rows)
        for name in ("start", "anchor"):
            self.declare_partials(
                performance, self.own_name(name), rows=rows.repeat(size), cols=entries
            )
        self.declare_partials(
            self.own_name("direction"), self.own_name("start"), rows=entries, cols=entries
        )

    def _searched_rows(self, inputs: Any) -> Indices:
        role, start, search = self._read(inputs, "role", "start", "search")
        is_unset = np.linalg.norm(start, axis=1) < 0.5
        return np.flatnonzero((role.round() == Role.OWN) & (is_unset | (search > 0.5)))

    def _frozen(self, inputs: Any) -> tuple[Margins, Indices, Array, Array, Array]:
        """The rows without a search, their roles, their points, and the target that is left.

        What a row's point does not cover of its target is charged at its slope.
        """
        is_frozen = inputs[self.own_name("role")].round() != Role.NONE
        is_frozen[self._searched_rows(inputs)] = False
        rows = np.flatnonzero(is_frozen)
        role, target, start, anchor = (
            values[rows] for values in self._read(inputs, "role", "target", "start", "anchor")
        )
        role = role.round()
        radius = np.where(role == Role.OWN, np.clip(target, -_FARTHEST, _FARTHEST), 0.0)
        points = radius[:, None] * start + (role == Role.SHARED)[:, None] * anchor
        return self._margins(inputs), rows, role, snapped(points), target - radius

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs[self.own_name("performance")] = 1.0
        outputs[self.own_name("direction")] = 0.0
        if np.all(inputs[self.own_name("role")] == Role.NONE):
            return
        super().compute(inputs, outputs)
        margins, rows, role, points, beyond = self._frozen(inputs)
        start, offset, slope = (v[rows] for v in self._read(inputs, "start", "offset", "slope"))
        at_points = margins.mode_values(points, self._modes[rows], role == Role.MEANS)
        outputs[self.own_name("performance")][rows] = at_points + offset - slope * beyond
        outputs[self.own_name("direction")][rows] = start

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        to_p, to_target, turn_p, turn_target = self._searched_partials(inputs)
        margins, rows, role, points, beyond = self._frozen(inputs)
        target, start, slope = (v[rows] for v in self._read(inputs, "target", "start", "slope"))
        to_p[rows] = margins.sensitivities(points, self._modes[rows], role == Role.MEANS)
        gradients, moves = np.zeros_like(points), role != Role.MEANS
        gradients[moves] = margins.mode_gradients(points[moves], self._modes[rows[moves]])
        follows = (role == Role.OWN) & (beyond == 0)
        to_target[rows] = np.where(follows, np.sum(gradients * start, axis=1), -slope)
        self._set_partials(partials, to_p, to_target, turn_p, turn_target)
        for of, wrt, values in (
            ("performance", "offset", np.ones((len(rows), 1))),
            ("performance", "slope", -beyond[:, None]),
            ("performance", "start", (target - beyond)[:, None] * gradients),
            ("performance", "anchor", (role == Role.SHARED)[:, None] * gradients),
            ("direction", "start", np.ones_like(start)),
        ):
            every_row = np.zeros((len(self._modes), values.shape[1]))
            every_row[rows] = values
            partials[self.own_name(of), self.own_name(wrt)] = every_row.ravel()

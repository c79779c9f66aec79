"""The single-loop performance measure as a component."""

from enum import IntEnum
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.correction import CorrectingComp
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.methods.form.searches import snapped

# A target beyond this is a driver's trial and no design, so the model is not run so far out.
_FARTHEST = 10.0


class Role(IntEnum):
    """Where a row of the single-loop measure runs the model."""

    OWN = 0  # at target * start
    SHARED = 1  # at the point `anchor`, which several rows may have in common
    MEANS = 2  # at the means, where the objective is run anyway
    NONE = 3  # nowhere: the row is a spare


class _Plan:
    """Which rows are searched and which are frozen, and where each frozen one is run.

    What the `radius` of its point leaves of a row's target is `beyond`, and is charged at `slope`.
    """

    def __init__(
        self, role: Array, search: Array, target: Array, start: Array, shared: Array, slope: Array
    ) -> None:
        role, is_unset = role.round(), np.linalg.norm(start, axis=1) < 0.5
        is_searched = (role == Role.OWN) & (is_unset | (search > 0.5))
        self.searched = np.flatnonzero(is_searched)
        self.frozen = rows = np.flatnonzero((role != Role.NONE) & ~is_searched)
        role, target, self.start, self.slope = role[rows], target[rows], start[rows], slope[rows]
        is_own, self.at_means = role == Role.OWN, role == Role.MEANS
        self.is_shared = (role == Role.SHARED)[:, None]
        self.radius = (target.clip(-_FARTHEST, _FARTHEST) * is_own)[:, None]
        self.points = snapped(self.radius * self.start + self.is_shared * shared[rows])
        self.beyond = target - self.radius[:, 0]
        self.follows_target = is_own & (self.beyond == 0)


class PerformanceMeasureComp(InverseFormComp, CorrectingComp):
    """The single-loop `performance`: each margin at `target` times the direction `start`.

    It takes one run for each mode and no search, and equals inverse FORM once `start` is the
    `direction` that inverse FORM gives. Directions are inputs, not memory, so recorded inputs
    give recorded outputs; whoever owns the component updates them between runs of the driver.
    A row whose `start` is zero is solved by inverse FORM instead.

    A row with `role` 1 or 2 needs no run of its own. It is the margin at its `anchor` (1) or at
    the means (2), plus `offset - slope * target`. A row with role 3 is a spare, and gives 1.
    Wherever no search is made, the margin is multiplied by `gain`, and `tilt` times the
    parameters is added. With those, one run can give many rows their own values and slopes.

    Parameters
    ----------
    **kwargs
        The options of `InverseFormComp`.

    Raises
    ------
    ConvergenceError
        From a run, if the model fails or a search finds no point.
    """

    def setup(self) -> None:
        super().setup()
        count, size = self._shape
        self._add_own_input("role", np.zeros(count), "Where each row is run")
        self._add_own_input("anchor", np.zeros(self._shape), "The point of a shared run")
        self._add_own_input("offset", np.zeros(count), "Added to the margin of a shared run")
        self._add_own_input("slope", np.ones(count), "Margin lost per unit of target")
        self._add_own_input("search", 0.0, "1 to search from `start` in place of one run there")
        self._add_correction(count, "performance")
        rows, entries = np.arange(count), np.arange(count * size)
        self._latest_plan: tuple[bytes, _Plan] | None = None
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

    def _plan(self, inputs: Any) -> _Plan:
        """It follows from inputs that seldom change while a driver runs, so the latest is kept."""
        given = self._read(inputs, "role", "search", "target", "start", "anchor", "slope")
        key, latest = b"".join([values.tobytes() for values in given]), self._latest_plan
        if latest is None or latest[0] != key:
            latest = self._latest_plan = key, _Plan(*given)
        return latest[1]

    def _searched_rows(self, inputs: Any) -> Indices:
        return self._plan(inputs).searched

    def compute(self, inputs: Any, outputs: Any) -> None:
        performance, direction = self._read(outputs, "performance", "direction")
        performance[:], direction[:] = 1.0, 0.0
        plan = self._plan(inputs)
        if len(plan.searched):
            super().compute(inputs, outputs)
        if len(rows := plan.frozen):
            limit_state, offset = self._limit_state(inputs), inputs[self.own_name("offset")][rows]
            values = limit_state.mode_values(plan.points, self._modes[rows], plan.at_means)
            performance[rows] = (
                self._corrected(inputs, rows, values) + offset - plan.slope * plan.beyond
            )
            direction[rows] = plan.start

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        plan = self._plan(inputs)
        found = self._searched_partials(inputs) if len(plan.searched) else self._zero_partials()
        to_p, to_target, *of_alpha = found
        blocks = [partials[key].reshape(len(to_p), -1) for key in self._own_partials]
        for block in blocks:
            block.fill(0.0)
        values = np.zeros(0)
        if len(rows := plan.frozen):
            limit_state, where = (
                self._limit_state(inputs),
                (plan.points, self._modes[rows], plan.at_means),
            )
            values, slopes = limit_state.mode_values(*where), limit_state.mode_derivatives(*where)
            gradients, to_p[rows] = self._corrected_slopes(inputs, rows, *slopes)
            outwards = (gradients * plan.start).sum(axis=1)
            to_target[rows] = np.where(plan.follows_target, outwards, -plan.slope)
            to_offset, to_slope, to_start, to_anchor, direction_to_start = blocks
            to_offset[rows] = direction_to_start[rows] = 1.0
            to_slope[rows, 0] = -plan.beyond
            to_start[rows] = plan.radius * gradients
            to_anchor[rows] = plan.is_shared * gradients
        self._set_correction_partials(inputs, partials, "performance", rows, values)
        self._set_partials(partials, to_p, to_target, *of_alpha)

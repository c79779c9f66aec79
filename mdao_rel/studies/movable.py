"""A study's design problem, as the surrogates move it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import thresholds, tracking
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.loop import Loop
from mdao_rel.results.results import Estimate
from mdao_rel.studies.candidate import Candidate, Movable
from mdao_rel.studies.optimum import estimates_at
from mdao_rel.surrogates.descent import Linearized


def movable_study(
    loop: Loop,
    state: CycleState,
    as_candidate: Callable[[CycleState, dict[str, Estimate]], Candidate[CycleState]],
) -> Movable[CycleState] | None:
    """None if there are integers, which only the study's own driver can choose."""
    space, bound, start = loop.space, loop.driven.bound, state.points.design
    if any(variable.declared.is_integer for variable in space.variables):
        return None
    is_free, skipped = space.lower < space.upper, 2 * len(space.columns)
    # An equality has one row, and an inequality one for each end.
    ends = [np.r_[c.lower <= c.upper, c.lower < c.upper] for c in space.constraints]
    is_equality = np.concatenate([[], *(np.tile(c.lower == c.upper, 2) for c in space.constraints)])
    is_bounded = [np.isfinite(np.r_[c.lower, c.upper]) for c in space.constraints]
    is_kept = np.concatenate([[], *map(np.logical_and, ends, is_bounded)]).astype(bool)
    tolerance = max(thresholds.INDEX_TOLERANCE, thresholds.NOISE_WIDTH * state.noise())

    def linearized(p: Array) -> Linearized:
        design = bound.at(p)
        return Linearized(
            (-space.downhill(design) / space.scales)[is_free],
            space.rooms(design)[skipped:][is_kept],
            (space.normals(design)[skipped:] / space.scales)[is_kept][:, is_free],
            thresholds.CONSTRAINT_SHARE * tolerance * space.constraint_scales(design)[is_kept],
            is_equality[is_kept].astype(bool),
        )

    def settled(p: Array) -> Candidate[CycleState]:
        """With its first-order estimates, as the last case."""
        nonlocal state
        before, state = state.points, replace(state, driver_runs=state.driver_runs + 1)
        try:
            return recorded(tracking.carried(before, bound.at(p)))
        except ConvergenceError:  # the model fails to run at a design point
            return recorded(tracking.started(before.constraints, bound.at(p)))

    def recorded(points: DesignPoints) -> Candidate[CycleState]:
        loop.driven.record(own := replace(state, points=points), points.parameters)
        return as_candidate(own, estimates_at(bound, own))

    whole = bound, np.arange(len(start.p))
    return Movable(
        start.p,
        space.columns[is_free],
        np.array([space.lower, space.upper])[:, is_free],
        space.scales[is_free],
        linearized,
        dict.fromkeys(state.points.required, whole),
        settled,
        lambda: bound.evaluator.spent,
    )

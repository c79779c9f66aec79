"""Modes with several design points, by the exchange method of semi-infinite programming.

A mode must be safe at every point as far out as its target. So any such point at which it was
once worst gives a valid constraint, and keeps the driver from going back to a design that fails
there. Those that come to hold the design lead to design points of their own.
"""

from dataclasses import replace

import numpy as np

from mdao_rel.components.performance import Role
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints, PointState
from mdao_rel.methods.form.confirmation import at_origin
from mdao_rel.methods.form.searches import DesignPoint, Status, snapped


def with_leads(points: DesignPoints, jump: float) -> DesignPoints:
    """Add the places from which a search may find a design point that is not yet followed.

    These are the earlier points that hold the design, and for a mode that has had several, the
    one to which its slope at the origin leads. Earlier points with much to spare are no longer run.
    """
    several = [state for state in points.primary if points.has_several(state)]
    if not several:
        return points
    origin, limit_state = at_origin(points.limit_state), points.limit_state
    fresh = [PointState(s.constraint, origin[points.mode(s)], Role.OWN) for s in several]
    states, earlier = list(points.states), []
    for state in [*points.earlier, *fresh]:
        k, alpha, level = state.constraint, state.point.alpha, points.least_index(state.constraint)
        is_new = _is_distinct(state, states, jump)
        if (
            state.role is Role.OWN
            and is_new
            and 0 < level < thresholds.FARTHEST_INDEX
            and alpha.any()
        ):
            u, slope = snapped(level * alpha), points.states[k].point.slope
            value = limit_state._values_of(u[None], [(0, mode := points.mode(state))])[0, mode]
            if value < thresholds.HOLDING_SPARE * slope:
                lead = DesignPoint(u, float(value), -(slope or 1.0) * alpha, Status.ESTIMATED)
                states.append(PointState(k, lead, Role.OWN, distrusts_origin=True, planned=lead))
                continue
            if not value < thresholds.SPARE_INDEX * slope:
                state = replace(state, role=Role.NONE)
        earlier += [state] * (not any(state.point is own.point for own in fresh))
    return replace(points, states=tuple(states), earlier=tuple(earlier))


def sorted_out(points: DesignPoints, jump: float) -> DesignPoints:
    """Drop points that have merged or are far off, and remember the places that they have left."""
    kept, left = list(points.primary), []
    for state in sorted(points.secondary, key=lambda state: state.point.beta):
        if not points.is_close(state):
            left.append(replace(state, role=Role.NONE))
        elif _is_distinct(state, kept, jump):
            kept.append(state)
    for state in points.states:
        k = state.constraint
        if state.planned is not None and points.constraints.polarity[k] > 0:
            before = PointState(k, state.planned, Role.OWN)
            was_far_off = state.planned.status is Status.ESTIMATED and not state.planned.u.any()
            least = thresholds.JUMP_ANGLE if was_far_off else jump
            if points.target(state) > 0 and _least_angle(before, kept) > least:
                left.append(before)
    earlier: list[PointState] = []
    for state in sorted([*left, *points.earlier], key=lambda state: state.role is Role.NONE):
        if _is_distinct(state, [*kept, *earlier], jump):
            earlier.append(state)
    return replace(points, states=tuple(kept), earlier=tuple(earlier))


def close_rivals(points: DesignPoints, confirmed: list[PointState]) -> list[PointState]:
    """The points of modes with several that the confirmation has taken for one."""
    rivals: list[PointState] = []
    for state in filter(points.has_several, points.states):
        is_apart = _is_distinct(state, confirmed + rivals, thresholds.SMALL_JUMP_ANGLE)
        is_merged = not _is_distinct(state, confirmed, thresholds.JUMP_ANGLE)
        if state.point.status is Status.FOUND and is_apart and is_merged:
            rivals.append(replace(state, distrusts_origin=True))
    return rivals


def _is_distinct(state: PointState, others: list[PointState], jump: float) -> bool:
    return _least_angle(state, others) > min(jump, thresholds.DISTINCT_ANGLE)


def _least_angle(state: PointState, others: list[PointState]) -> float:
    alphas = [other.point.alpha for other in others if other.constraint == state.constraint]
    return min((float(np.linalg.norm(state.point.alpha - own)) for own in alphas), default=np.inf)

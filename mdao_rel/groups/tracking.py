"""How design points follow the design: estimated, searched for, and at last confirmed.

Each function takes a `DesignPoints` record and returns the next.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.components.performance import Role
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints, PointState
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.methods.form.confirmation import SearchPlan, at_origin, confirm_design_points
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.first_order import sharing_radii
from mdao_rel.methods.form.inverse import find_performance_point
from mdao_rel.methods.form.searches import (
    MAX_INDEX,
    DesignPoint,
    Margin,
    Status,
    run_together,
    snapped,
)
from mdao_rel.methods.form.sharing import leaders
from mdao_rel.models.design import Design


def started(constraints: ModeConstraints, design: Design) -> DesignPoints:
    """Every mode linearised at the origin."""
    origin = at_origin(design.limit_state) if len(constraints) else []
    if any(np.isnan(origin[mode].value) for mode in constraints.modes):
        raise design.limit_state.failure(" at the starting design")
    states = (PointState(k, origin[mode]) for k, mode in enumerate(constraints.modes))
    return DesignPoints(constraints, constraints.targets, design, tuple(states))


def _with(points: DesignPoints, changed: Mapping[PointState, PointState]) -> DesignPoints:
    return replace(points, states=tuple(changed.get(state, state) for state in points.states))


def _weighed(points: DesignPoints) -> DesignPoints:
    """Allow each mode of a system a distance from its design point, by how much it matters."""
    constraints, estimates = points.constraints, points.estimates()
    radii = np.full(len(constraints), np.inf)
    radii[: constraints.fixed] = thresholds.FINEST_RADIUS
    for system in constraints.systems:
        own = constraints.of[system.name]
        radii[own] = np.minimum(radii[own], sharing_radii(estimates[system.name].dbeta_dbeta))
    return _with(points, {s: replace(s, radius=radii[s.constraint]) for s in points.states})


def _runs(points: DesignPoints, sharing: float = 0.0) -> Iterator[tuple[PointState, Array, bool]]:
    """Where to run each near point, and whether that run is its alone."""
    if near := points.near():
        wanted = np.array([points.wanted(state) for state in near])
        radii = np.maximum([state.radius for state in near], sharing)
        company = np.bincount(leader := leaders(wanted, radii))
        for state, first in zip(near, leader, strict=True):
            yield state, wanted[first], bool(company[first] == 1)


def planned(points: DesignPoints, sharing: float = 0.0, *, at_means: bool = False) -> DesignPoints:
    """Choose where each mode is run. Those within `sharing` of each other get one run."""
    points = _weighed(points)
    plan = {s: replace(s, role=Role.MEANS, shared_point=None, planned=None) for s in points.states}
    for state, u, is_alone in () if at_means else _runs(points, sharing):
        role, shared = (Role.OWN, None) if is_alone else (Role.SHARED, u)
        plan[state] = replace(state, role=role, shared_point=shared, planned=state.point)
    return _with(points, plan)


def linearized(points: DesignPoints, design: Design, targets: Array) -> tuple[DesignPoints, float]:
    """Linearise each mode where the driver last ran it, which costs nothing more.

    Also returns how far the design points that matter now seem to lie from those runs.
    """
    u, farthest = np.zeros((len(points.states), design.limit_state.size)), thresholds.FARTHEST_INDEX
    for k, state in enumerate(points.states):
        if state.role is Role.OWN:
            own = state.constraint
            target = targets[own] if own < len(targets) else points.target(state)
            u[k] = snapped(np.clip(target, -farthest, farthest) * state.point.alpha)
        elif state.shared_point is not None:
            u[k] = state.shared_point
    modes = np.array([points.mode(state) for state in points.states])
    values = design.limit_state.mode_values(u, modes)
    gradients = np.nan_to_num(design.limit_state.mode_gradients(u, modes))
    states = (
        replace(state, point=DesignPoint(u[k], float(values[k]), gradients[k], Status.ESTIMATED))
        for k, state in enumerate(points.states)
    )
    points = _weighed(replace(points, design=design, confirmed={}, states=tuple(states)))
    weights = {s: min(1.0, thresholds.LEADING_RADIUS / s.radius) for s in points.near()}
    moves = [weight * np.linalg.norm(points.wanted(s) - s.point.u) for s, weight in weights.items()]
    return points, float(max(moves, default=0.0))


def moved(points: DesignPoints, design: Design, found: Mapping[int, DesignPoint]) -> DesignPoints:
    """At a new design, ready for a search, with the points that components have `found` there."""
    origin, changed = at_origin(design.limit_state) if points.states else [], {}
    for k, state in enumerate(points.states):
        if k in found:
            changed[state] = replace(state, point=found[k])
        elif not points.is_near(state):
            changed[state] = replace(state, point=origin[points.mode(state)])
    return replace(_with(points, changed), design=design, confirmed={})


def _starts(points: DesignPoints) -> Iterator[tuple[PointState, Array]]:
    """The near points, each with a run already made that is good enough, or else a new one."""
    for state, u, _ in _runs(points):
        is_there = np.linalg.norm(points.wanted(state) - state.point.u) <= state.radius
        yield state, state.point.u if is_there else u


def searched(points: DesignPoints, roughness: float = 0.0) -> DesignPoints:
    """Follow each near point to its local design point, to within `roughness` at best."""
    starts, searches, limit_state = list(_starts(points)), [], points.limit_state
    for state, start in starts:
        margin, beta = Margin(limit_state, points.mode(state)), points.target(state)
        tolerance = max(state.radius, roughness)
        searches.append(
            find_performance_point(margin, beta, start * beta, tolerance, check_saddle=False)
            if points.is_fixed(state)
            else find_design_point(margin, start, tolerance, check_saddle=False)
        )
    ends = zip(starts, run_together(limit_state, searches), strict=True)
    changed = {s: replace(s, point=end) for (s, _), end in ends if end.status is not Status.STALLED}
    return with_secondary_points(_with(points, changed))


def with_secondary_points(points: DesignPoints) -> DesignPoints:
    """Drop secondary points that have merged with their primary, and keep any it jumped from.

    Every alpha gives a valid constraint, so an old one can only keep the driver from going back
    to a design that fails there.
    """
    angles = {s: _angle(s.point, points.states[s.constraint].point) for s in points.secondary}
    kept = {s.constraint: s for s, angle in angles.items() if angle > thresholds.DISTINCT_ANGLE}
    for k, state in enumerate(points.primary):
        left, target = state.planned, points.target(state)
        if left is None or k in kept or points.constraints.polarity[k] < 1 or target <= 0:
            continue
        if _angle(left, state.point) > thresholds.JUMP_ANGLE:
            # Its margin there is not known at this design, only that it is no worse.
            beta = max(state.point.beta if np.isfinite(state.point.beta) else 0.0, target)
            point = DesignPoint(snapped(beta * left.alpha), 0.0, left.gradient, Status.ESTIMATED)
            kept[k] = PointState(k, point, distrusts_origin=True)
    return replace(points, states=(*points.primary, *kept.values()))


def confirmed(points: DesignPoints) -> DesignPoints:
    """Find every mode's index at this design, test each point, and look for others.

    The nearest becomes a mode's primary point, and a distinct second one its secondary.
    """
    if not points.states:
        return points
    points = _weighed(points)
    found = confirm_design_points(points.limit_state, _search_plans(points))
    primary, secondary = [], []
    for k, state in enumerate(points.primary):
        nearest, *others = found[points.mode(state)]
        primary.append(replace(state, point=nearest))
        distinct = [other for other in others if _angle(other, nearest) > thresholds.DISTINCT_ANGLE]
        if points.is_near(primary[-1]) and nearest.beta > 0 and points.constraints.polarity[k] > 0:
            secondary += [PointState(k, other, distrusts_origin=True) for other in distinct[:1]]
    return replace(points, states=(*primary, *secondary), confirmed=found)


def _search_plans(points: DesignPoints) -> dict[int, SearchPlan]:
    starts: dict[int, list[Array]] = {}
    for state, start in _starts(points):
        is_found = state.point.status is Status.FOUND
        starts.setdefault(points.mode(state), []).append(state.point.u if is_found else start)
    for state in points.states[: points.constraints.fixed]:
        if abs(state.point.beta) < MAX_INDEX:  # go straight to a distant one
            starts.setdefault(points.mode(state), [state.point.beta * state.point.alpha])
    plans: dict[int, SearchPlan] = {}
    for state in points.states:
        known = plans.get(mode := points.mode(state), SearchPlan((), np.inf, -np.inf))
        plans[mode] = SearchPlan(
            starts.get(mode, ()),
            min(known.tolerance, max(state.radius, thresholds.CONFIRMATION_RADIUS)),
            max(known.screening_index, points.constraints.screening_index[state.constraint]),
        )
    return plans


def _angle(first: DesignPoint, second: DesignPoint) -> float:
    return float(np.linalg.norm(first.alpha - second.alpha))

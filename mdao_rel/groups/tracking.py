"""How design points follow the design: estimated, searched for, and at last confirmed.

Each function takes a `DesignPoints` record and returns the next.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.components.performance import Role
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import exchange, thresholds
from mdao_rel.groups.design_points import DesignPoints, PointState
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.methods.form.branched_point import followed
from mdao_rel.methods.form.challenges import distinct
from mdao_rel.methods.form.conditioning import conditioned_points
from mdao_rel.methods.form.confirmation import (
    SearchPlan,
    at_origin,
    confirm_design_points,
    require_found,
)
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.first_order import screening_index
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


def linearized(points: DesignPoints, design: Design, targets: Array) -> tuple[DesignPoints, float]:
    """Linearise each mode where the driver last ran it, or where the run at the means stood for.

    Also returns how far the design points that matter now seem to lie from there.
    """
    points, farthest = replace(points, design=design, confirmed={}), thresholds.FARTHEST_INDEX
    where = dict.fromkeys(points.states, np.zeros(design.limit_state.size))
    for k, state in enumerate(points.states):
        if state.role is Role.OWN:
            is_measured = state.constraint < len(targets) and (
                k == state.constraint or state in points.rivals(len(targets))
            )
            target = targets[state.constraint] if is_measured else points.target(state)
            where[state] = snapped(np.clip(target, -farthest, farthest) * state.point.alpha)
        elif state.shared_point is not None:
            where[state] = state.shared_point
    where |= _where_foreseen(points)
    points = _with_branches(points.with_states(points.linearized_at(where))).weighed()
    weights = {s: min(1.0, thresholds.LEADING_RADIUS / s.radius) for s in points.near()}
    moves = [weight * np.linalg.norm(points.wanted(s) - s.point.u) for s, weight in weights.items()]
    return points, float(max(moves, default=0.0))


def _where_foreseen(points: DesignPoints) -> dict[PointState, Array]:
    """For the states that the run at the means stood in for, shared points where they now are."""
    states = [state for state in points.states if state.correction]
    if not states:
        return {}
    aims = [points.target(state, points.foreseen(state)) * state.point.alpha for state in states]
    radii = [max(state.radius, state.correction.sharing) for state in states if state.correction]
    shared = snapped(np.array(aims))[leaders(np.array(aims), np.array(radii))]
    return dict(zip(states, shared, strict=True))


def misfit(points: DesignPoints) -> float:
    """How far the run at the means was from foreseeing the indices that matter."""
    gaps = (
        abs(state.point.beta - points.foreseen(state)) * (thresholds.LEADING_RADIUS / radius) ** 2
        for state in points.near()
        if state.correction and (radius := max(state.radius, thresholds.LEADING_RADIUS))
    )
    return max(gaps, default=0.0)


def moved(points: DesignPoints, design: Design, found: Mapping[int, DesignPoint]) -> DesignPoints:
    """At a new design, ready for a search, with the points that components have `found` there."""
    is_far = any(k not in found and not points.is_near(s) for k, s in enumerate(points.states))
    origin, changed = at_origin(design.limit_state) if is_far else [], {}
    for k, state in enumerate(points.states):
        if k in found:
            changed[state] = replace(state, point=found[k])
        elif not points.is_near(state):
            changed[state] = replace(state, point=origin[points.mode(state)])
    return _with_branches(replace(points.with_states(changed), design=design, confirmed={}))


def _with_branches(points: DesignPoints) -> DesignPoints:
    """Bring the planes that hold the modes' branches to the present design."""
    limit_state, modes, searches = points.limit_state, points.constraints.modes.tolist(), []
    if limit_state.cases is not None:
        return _with_cases(points)
    for mode, before in points.branched.items():
        main = points.states[k := modes.index(mode)].point
        searches.append(followed(Margin(limit_state, mode), before, main.u, points.goal(k)))
    branched = dict(zip(points.branched, run_together(limit_state, searches), strict=True))
    for mode, point in branched.items():
        require_found(limit_state, mode, point)
    return replace(points, branched=branched)


def _with_cases(points: DesignPoints) -> DesignPoints:
    """Likewise for the cases of discrete inputs, which count from the start."""
    limit_state, primary = points.limit_state, {points.mode(s): s for s in points.primary}
    local = partial(find_design_point, tolerance=thresholds.CONFIRMATION_RADIUS, check_saddle=False)
    near = [mode for mode, state in primary.items() if points.is_near(state)]
    searches = [local(Margin(limit_state, mode), primary[mode].point.u) for mode in near]
    mains = {mode: state.point for mode, state in primary.items()}
    with suppress(ConvergenceError):
        ends = zip(near, run_together(limit_state, searches), strict=True)
        mains |= {mode: end for mode, end in ends if end.status is not Status.STALLED}
    targets = {mode: points.goal(state.constraint) for mode, state in primary.items()}
    return replace(
        points, branched=conditioned_points(limit_state, mains, targets, points.branched)
    )


def _starts(
    points: DesignPoints, states: Sequence[PointState], roughness: float = 0.0
) -> Iterator[tuple[PointState, Array]]:
    """Each state with a run already made that is good enough, or else a new one."""
    for state, u, _ in points.runs(states, roughness):
        distance = np.linalg.norm(points.wanted(state) - state.point.u)
        # From a run at its target, a search only descends. Where its slope leads may be better.
        is_at_target = points.is_fixed(state) and np.isclose(
            np.linalg.norm(state.point.u), abs(points.target(state))
        )
        is_near = distance <= max(state.radius, roughness)
        yield state, state.point.u if is_near or is_at_target else u


def searched(
    points: DesignPoints, roughness: float = 0.0, jump: float = thresholds.JUMP_ANGLE
) -> DesignPoints:
    """Follow each near point to its local design point, to within `roughness` at best.

    A point that has turned by more than `jump` has left a place that is worth remembering.
    """
    starts, limit_state = list(_starts(points, points.near(), roughness)), points.limit_state
    searches = []
    for state, start in starts:
        margin, beta = Margin(limit_state, points.mode(state)), points.target(state)
        tolerance = max(state.radius, roughness)
        searches.append(
            find_performance_point(margin, beta, start * beta, tolerance, check_saddle=False)
            if points.is_fixed(state)
            else find_design_point(margin, start, tolerance, check_saddle=False)
        )
    ends = zip(starts, run_together(limit_state, searches), strict=True)
    changed = {}
    for (state, _), end in ends:
        if end.status is not Status.STALLED or points.is_fixed(state):
            changed[state] = replace(state, point=bounding(end, points.target(state)))
    return exchange.sorted_out(points.with_states(changed), jump)


def bounding(end: DesignPoint, target: float) -> DesignPoint:
    """The end of a search. One that stalled on a target's sphere still bounds the design."""
    if end.status is not Status.STALLED:
        return end
    return DesignPoint(end.u, end.value, -end.u * end.slope / target, Status.ESTIMATED)


def confirmed(points: DesignPoints) -> DesignPoints:
    """Find every mode's index at this design, test each point, and look for others.

    The nearest becomes a mode's primary point, and any distinct others its secondary ones.
    """
    if not points.states:
        return points
    points = points.weighed()
    return _with_confirmed(points, confirm_design_points(points.limit_state, _search_plans(points)))


def _with_confirmed(points: DesignPoints, found: Mapping[int, list[DesignPoint]]) -> DesignPoints:
    primary, secondary, polarity = [], [], points.constraints.polarity
    for k, state in enumerate(points.primary):
        nearest, *others = (point for point in found[points.mode(state)] if not point.is_equivalent)
        primary.append(replace(state, point=nearest))
        if points.is_near(primary[-1]) and nearest.beta > 0 and polarity[k] > 0:
            secondary += [PointState(k, own, Role.OWN, distrusts_origin=True) for own in others]
    secondary += exchange.close_rivals(points, primary + secondary) if points.secondary else []
    branched = {mode: own[0] for mode, own in found.items() if own[0].is_equivalent}
    return replace(points, states=(*primary, *secondary), confirmed=found, branched=branched)


def carried(points: DesignPoints, design: Design) -> DesignPoints:
    """Confirmed points at a design nearby. Each is searched for again, but no others are.

    That serves a design whose true probabilities are checked. One that is lost is confirmed anew.
    """
    limit_state, before = design.limit_state, points.confirmed
    points, origin = moved(points, design, {}), at_origin(limit_state)
    each = (
        (mode, point) for mode, own in before.items() for point in own if not point.is_equivalent
    )
    known = [(mode, point) for mode, point in each if point.status is Status.FOUND]
    local = partial(find_design_point, tolerance=thresholds.CONFIRMATION_RADIUS, check_saddle=False)
    searches = [local(Margin(limit_state, mode), point.u) for mode, point in known]
    found: dict[int, list[DesignPoint]] = {}
    for (mode, old), new in zip(known, run_together(limit_state, searches), strict=True):
        found.setdefault(mode, []).append(replace(new, doubted=old.doubted))
    if not before or any(p.status is Status.STALLED for own in found.values() for p in own):
        return confirmed(points)
    for mode, own in before.items():
        main = next(point for point in own if not point.is_equivalent)
        far = origin[mode] if main.status is Status.ESTIMATED else main
        branched = [points.branched[mode]] if mode in points.branched else []
        found[mode] = branched + distinct(found.get(mode, [far]))
    return _with_confirmed(points, found)


def _search_plans(points: DesignPoints) -> dict[int, SearchPlan]:
    starts: dict[int, list[Array]] = {}
    for state, start in _starts(points, points.near()):
        is_found = state.point.status is Status.FOUND
        starts.setdefault(points.mode(state), []).append(state.point.u if is_found else start)
    plans: dict[int, SearchPlan] = {}
    idle = [s for s in points.primary if points.is_fixed(s) and not points.is_near(s)]
    for state in points.states:
        k, mode, goal = state.constraint, points.mode(state), points.goal(state.constraint)
        tolerance = max(state.radius, thresholds.CONFIRMATION_RADIUS)
        farthest, enough = points.constraints.screening_index[k], goal + thresholds.RARE_IN_A_SYSTEM
        if points.is_fixed(state):
            farthest, enough = screening_index(max(goal, 0.0)), goal
            farthest = farthest if len(idle) > thresholds.MOST_IDLE_SEARCHES else MAX_INDEX
            if abs(state.point.beta) < farthest:  # go straight to a distant one
                starts.setdefault(mode, [state.point.beta * state.point.alpha])
        leads = [snapped(goal * s.point.alpha) for s in points.earlier if points.mode(s) == mode]
        if known := plans.get(mode):
            tolerance = min(known.tolerance, tolerance)
            farthest = max(known.screening_index, farthest)
            goal, enough = max(known.target, goal), max(known.enough, enough)
        has_kinks = any(s.point.is_on_kink for s in points.states if points.mode(s) == mode)
        plans[mode] = SearchPlan((), tolerance, farthest, leads, goal, enough, has_kinks)
    return {mode: replace(plan, starts=starts.get(mode, ())) for mode, plan in plans.items()}

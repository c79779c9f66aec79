"""Confirmed design points for many modes at once, at few runs for those that matter little."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.form import challenges
from mdao_rel.methods.form.branched_point import branched_point
from mdao_rel.methods.form.branches import (
    WEAK,
    Findings,
    explore_flat_inputs,
    flat_inputs,
    groups_by_mode,
)
from mdao_rel.methods.form.conditioning import conditioned_points
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.inverse import find_by_radii, find_performance_point
from mdao_rel.methods.form.probes import away_from
from mdao_rel.methods.form.searches import (
    DesignPoint,
    Margin,
    Search,
    Status,
    run_together,
    snapped,
)
from mdao_rel.methods.form.sharing import leaders
from mdao_rel.methods.limit_state import LimitStateFunction

# Probes stand this far beyond the nearest design point, so that each sees a wide cone.
_BEYOND = 1.5
# A mode that cannot matter is run within this share of its distance, and searched to this distance.
_FAR_SHARE, _FAR_TOLERANCE = 0.35, 0.5
# A branch whose threshold is this far beyond an index holds under 3% of that probability.
_RARE_BRANCH = 0.9
# Branches that lower an index by less are not counted.
_TELLING_BRANCH = 2e-3
# Modes within this of their target are challenged closely, and share that within the same distance.
_CLOSE = 0.5


@dataclass(frozen=True)
class SearchPlan:
    """How to look for one mode's design point.

    Without `starts`, a mode that is linearised beyond the screening index gets no search of its
    own unless the probes show that the linearisation cannot be trusted. `leads` are places where
    it had a design point before. `target` is the index that is asked of it or of its system, and
    where a search fails it is `enough` to show that failure is no nearer than that.
    """

    starts: Sequence[Array] = ()
    tolerance: float = 1e-3
    screening_index: float = np.inf
    leads: Sequence[Array] = ()
    target: float = np.nan
    enough: float = np.inf
    has_kinks: bool = False


def at_origin(limit_state: LimitStateFunction) -> list[DesignPoint]:
    """Every mode's linearisation at the origin."""
    origin = np.zeros((1, limit_state.size))
    values = limit_state.values(origin, gradients_follow=True)[0]
    gradients = np.nan_to_num(limit_state.gradients(origin)[0])
    return [
        DesignPoint(origin[0], float(value), gradient, Status.ESTIMATED)
        for value, gradient in zip(values, gradients, strict=True)
    ]


def require_found(limit_state: LimitStateFunction, mode: int, point: DesignPoint) -> None:
    if point.status is Status.STALLED:
        cause = (
            "The output may jump or be noisy there. Smooth it, or analyse it with "
            "search='global' or by sampling."
        )
        if limit_state.last_failure:
            cause = (
                f"Model runs failed, the latest with: {limit_state.last_failure}. Make the "
                "model valid as far as its limit, or have it return a failing value where it is "
                "not."
            )
        raise ConvergenceError(
            f"The search for the design point of {limit_state.names[mode]!r} stalled "
            f"{np.linalg.norm(point.u):.3g} standard deviations out. {cause}"
        )


def confirm_design_points(
    limit_state: LimitStateFunction, plans: Mapping[int, SearchPlan]
) -> dict[int, list[DesignPoint]]:
    """The design points found for each mode, nearest first.

    Each search ends with a test for a saddle. A few probes, shared by all modes, then look for
    failure that the design points do not explain: beside them, in other directions, and along the
    inputs that have no slope. That finds most second design points in few variables, and
    guarantees nothing in many. A plane that also holds a mode's branches, or the cases of its
    discrete inputs, comes before its points.
    """
    origin = at_origin(limit_state)
    near = {m: p for m, p in plans.items() if p.starts or not origin[m].beta > p.screening_index}
    found = {mode: [origin[mode]] for mode in plans} | _search(limit_state, near)
    nearest = min((points[0] for points in found.values()), key=_probe_priority)
    index = min(abs(nearest.beta), 6.0)
    probes = snapped((index + _BEYOND) * away_from(nearest.alpha * np.copysign(1, nearest.beta)))
    values = limit_state.values(probes)
    targets = {m: index if np.isnan(plan.target) else plan.target for m, plan in plans.items()}
    findings = _explore(limit_state, origin, found, max(targets.values()) + _RARE_BRANCH)
    for mode, own in findings.items():
        values[_in_branches(limit_state, probes, own), mode] = np.nan
    far = [mode for mode in plans if mode not in near]
    doubted = [m for m in far if not _stays_far(origin[m], probes, values[:, m], plans[m])]
    found |= _far_points(limit_state, origin, {mode: plans[mode] for mode in doubted})
    turned = _turned_probes(limit_state, origin, found, targets)

    def challenged(mode: int) -> Search[list[DesignPoint]]:
        margin, plan, points = Margin(limit_state, mode), plans[mode], found[mode]
        tolerance, own = min(plan.tolerance, 0.01), findings[mode]
        if mode in turned:
            points = yield from challenges.follow_turned_probes(
                margin, points, *turned[mode], tolerance
            )
        if (radius := min(points[0].beta, targets[mode] + 1)) > _CLOSE and origin[mode].value > 0:
            for lead in plan.leads:
                points = yield from challenges.search_from(margin, lead, radius, points, tolerance)
            for ramp in own.ramps:
                points = yield from challenges.follow_ramp(margin, ramp, radius, points, tolerance)
        if mode in near or mode in doubted:
            given = margin, origin[mode], points, probes, values[:, mode], tolerance
            points = yield from challenges.follow_wide_probes(*given)
        close = [p for p in points if p.status is Status.FOUND and _CLOSE < p.beta < radius + 1]
        if len(close) > 1 and mode in turned:
            crossed = challenges.crossed_probes(close, limit_state.axes.moves)
            points = yield from challenges.follow_turned_probes(
                margin, points, close[0].u, crossed, tolerance
            )
        if points[0].status is Status.STALLED:
            points = [(yield from _from_the_sphere(margin, points[0], plan))]
        require_found(limit_state, mode, points[0])
        return (yield from _with_branches(margin, points, own, targets[mode]))

    found = dict(zip(plans, run_together(limit_state, [*map(challenged, plans)]), strict=True))
    return _with_cases(limit_state, found, {mode: plan.target for mode, plan in plans.items()})


def _with_cases(
    limit_state: LimitStateFunction,
    found: dict[int, list[DesignPoint]],
    targets: Mapping[int, float],
) -> dict[int, list[DesignPoint]]:
    """Branches are looked for in the likeliest case alone, so with cases they become doubts."""
    points = {mode: [p for p in own if not p.branches] for mode, own in found.items()}
    mains = {mode: own[0] for mode, own in points.items()}
    for mode, plane in conditioned_points(limit_state, mains, targets, {}).items():
        triggers = (trigger.name for branch in found[mode][0].branches for trigger in branch)
        doubted = (*plane.doubted, *found[mode][0].doubted, *triggers)
        found[mode] = [replace(plane, doubted=doubted), *points[mode]]
    return found


def _probe_priority(point: DesignPoint) -> tuple[bool, float]:
    return point.beta < 0, abs(point.beta)


def _search(
    limit_state: LimitStateFunction, plans: Mapping[int, SearchPlan]
) -> dict[int, list[DesignPoint]]:
    origin = [np.zeros(limit_state.size)]
    starts = [(mode, start) for mode, plan in plans.items() for start in plan.starts or origin]
    searches = [_searched(Margin(limit_state, mode), start, plans[mode]) for mode, start in starts]
    found: dict[int, list[DesignPoint]] = {mode: [] for mode in plans}
    for (mode, _), point in zip(starts, run_together(limit_state, searches), strict=True):
        found[mode].append(point)
    return {mode: challenges.distinct(points) for mode, points in found.items()}


def _searched(margin: Margin, start: Array, plan: SearchPlan) -> Search[DesignPoint]:
    try:
        if plan.has_kinks and start.any() and (yield from margin.value(0 * start)) > 0:
            point = yield from find_by_radii(margin, start, plan.tolerance)
            if point.status is Status.FOUND and point.is_on_kink:
                return point
        return (yield from find_design_point(margin, start, plan.tolerance))
    except ConvergenceError:  # the model fails before its limit, which may be far enough off
        if np.isinf(plan.enough):
            raise
        return DesignPoint(plan.enough * unit(start), np.inf, 0 * start, Status.STALLED)


def _from_the_sphere(margin: Margin, stalled: DesignPoint, plan: SearchPlan) -> Search[DesignPoint]:
    """The worst point at the distance that is enough, unless a search stalled nearer than that."""
    if not np.linalg.norm(stalled.u) > plan.enough - 0.05:
        return stalled
    point = yield from find_performance_point(margin, plan.enough, stalled.u, plan.tolerance)
    # A single point of support means that the model did not run that far out.
    if point.status is Status.STALLED or len(point.support) == 1:
        return stalled
    if abs(point.beta - plan.enough) < 0.05:
        return point
    return replace(point, status=Status.ESTIMATED) if point.value > 0 else stalled


def _stays_far(origin: DesignPoint, probes: Array, values: Array, plan: SearchPlan) -> bool:
    """Whether a mode keeps screened out even if it bends far more than the probes show."""
    deviation = np.abs(values - origin.value - probes @ origin.gradient)
    # A probe moves all variables a little, and so sees only a share of a bend in one of them.
    share = 1 / min(len(origin.u), 10)
    largest = np.max(deviation, initial=0, where=~np.isnan(deviation))
    bend = largest / (share * probes[0] @ probes[0])
    radius = plan.screening_index
    return bool(origin.value - radius * origin.slope - bend * radius**2 > 0)


def _far_points(
    limit_state: LimitStateFunction, origin: Sequence[DesignPoint], plans: Mapping[int, SearchPlan]
) -> dict[int, list[DesignPoint]]:
    """Modes that look far off but bend: linearised at shared points, and searched if not so far."""
    if not plans:
        return {}
    radii = np.array([plan.screening_index for plan in plans.values()])
    guesses = snapped(radii[:, None] * [origin[mode].alpha for mode in plans])
    shared = guesses[leaders(guesses, _FAR_SHARE * radii)]

    def search(mode: int, start: Array) -> Search[list[DesignPoint]]:
        margin, plan = Margin(limit_state, mode), plans[mode]
        point = yield from margin.linearized(start)
        is_aligned = point.alpha @ unit(start) > 1 - _FAR_SHARE**2
        if is_aligned and point.value > 0 and point.beta > plan.screening_index:
            return [replace(point, status=Status.ESTIMATED)]
        point = yield from _searched(margin, start, replace(plan, tolerance=_FAR_TOLERANCE))
        if point.status is Status.FOUND and point.beta < plan.screening_index:
            point = yield from _searched(margin, point.u, plan)
        return [point]

    return dict(zip(plans, run_together(limit_state, [*map(search, plans, shared)]), strict=True))


def _turned_probes(
    limit_state: LimitStateFunction,
    origin: Sequence[DesignPoint],
    found: Mapping[int, Sequence[DesignPoint]],
    targets: Mapping[int, float],
) -> dict[int, tuple[Array, Array]]:
    """For each mode that is close to its target, a design point that it shares, and its probes."""
    close = [
        mode
        for mode, (point, *_) in found.items()
        if point.status is Status.FOUND and _CLOSE < point.beta < targets[mode] + _CLOSE
    ]
    close.sort(key=lambda mode: found[mode][0].beta)
    points, moves = [found[mode][0] for mode in close], limit_state.axes.moves
    first = leaders(np.array([point.u for point in points]), np.full(len(close), _CLOSE))
    probes = {k: challenges.turned_probes(points[k], origin[close[k]], moves) for k in set(first)}
    return {mode: (points[k].u, probes[k]) for mode, k in zip(close, first, strict=True)}


def _explore(
    limit_state: LimitStateFunction,
    origin: Sequence[DesignPoint],
    found: Mapping[int, Sequence[DesignPoint]],
    radius: float,
) -> dict[int, Findings]:
    """What lies along the inputs to which a mode that is safe at the origin has no slope."""
    planes, is_safe = {m: (origin[m], found[m][0]) for m in found}, [p.value > 0 for p in origin]
    flat = {m: flat_inputs(limit_state, m, *planes[m], share=WEAK) & is_safe[m] for m in found}
    idle = np.all([flat_inputs(limit_state, m, *planes[m]) for m in found], axis=0)
    searches = [
        explore_flat_inputs(Margin(limit_state, m), origin[m], groups, idle & is_safe[m], radius)
        for m, groups in groups_by_mode(flat).items()
    ]
    return dict(zip(found, run_together(limit_state, searches), strict=True))


def _in_branches(limit_state: LimitStateFunction, u: Array, findings: Findings) -> Indices:
    inside = np.zeros(len(u), dtype=bool)
    for branch in findings.branches:
        normals = limit_state.axes.normals
        inside |= np.all([t.side * u @ normals[t.input] > t.inner for t in branch], axis=0)
    return np.flatnonzero(inside)


def _with_branches(
    margin: Margin, points: list[DesignPoint], findings: Findings, target: float
) -> Search[list[DesignPoint]]:
    doubted = tuple(findings.unexplained)
    if findings.branches:
        try:
            both = yield from branched_point(margin, points[0], findings.branches, target)
        except ConvergenceError:  # the model does not run in a branch
            both = replace(points[0], status=Status.STALLED, branches=tuple(findings.branches))
        if both.status is Status.STALLED:
            doubted += tuple(trigger.name for branch in both.branches for trigger in branch)
        elif both.beta < points[0].beta - _TELLING_BRANCH:
            points = [both, *points]
    return [replace(points[0], doubted=doubted), *points[1:]] if doubted else points

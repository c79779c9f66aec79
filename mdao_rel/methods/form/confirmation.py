"""Confirmed design points for many modes at once, at few runs for those that matter little."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.form.curvature import share_left
from mdao_rel.methods.form.design_point import SAME_POINT, find_design_point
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
_FAR_TOLERANCE = 0.5


@dataclass(frozen=True)
class SearchPlan:
    """How to look for one mode's design point.

    Without `starts`, a mode that is linearised beyond the screening index gets no search of its
    own unless the probes show that the linearisation cannot be trusted.
    """

    starts: Sequence[Array] = ()
    tolerance: float = 1e-3
    screening_index: float = np.inf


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

    Each search ends with a test for a saddle. A few probes, shared by all modes, then look in
    other directions for failure that the design points do not explain. That finds most second
    design points in few variables, and guarantees nothing in many.
    """
    origin = at_origin(limit_state)
    near = {m: p for m, p in plans.items() if p.starts or not origin[m].beta > p.screening_index}
    found = {mode: [origin[mode]] for mode in plans} | _search(limit_state, near)
    nearest = min((points[0] for points in found.values()), key=_probe_priority)
    radius = min(abs(nearest.beta), 6.0) + _BEYOND
    probes = snapped(radius * away_from(nearest.alpha * np.copysign(1, nearest.beta)))
    values = limit_state.values(probes)
    far = [mode for mode in plans if mode not in near]
    doubted = [m for m in far if not _stays_far(origin[m], probes, values[:, m], plans[m])]
    found |= _search(limit_state, _shared_plans(origin, doubted, plans))
    searched = [*near, *doubted]
    searches = [
        _follow_probes(Margin(limit_state, m), origin[m], found[m], probes, values[:, m], plans[m])
        for m in searched
    ]
    found |= dict(zip(searched, run_together(limit_state, searches), strict=True))
    for mode in searched:
        require_found(limit_state, mode, found[mode][0])
    return found


def _probe_priority(point: DesignPoint) -> tuple[bool, float]:
    return point.beta < 0, abs(point.beta)


def _search(
    limit_state: LimitStateFunction, plans: Mapping[int, SearchPlan]
) -> dict[int, list[DesignPoint]]:
    origin = [np.zeros(limit_state.size)]
    starts = [(mode, start) for mode, plan in plans.items() for start in plan.starts or origin]
    searches = [find_design_point(Margin(limit_state, m), u, plans[m].tolerance) for m, u in starts]
    found: dict[int, list[DesignPoint]] = {mode: [] for mode in plans}
    for (mode, _), point in zip(starts, run_together(limit_state, searches), strict=True):
        found[mode].append(point)
    return {mode: distinct(points) for mode, points in found.items()}


def distinct(points: Sequence[DesignPoint]) -> list[DesignPoint]:
    """The different design points among the results of searches, nearest first."""
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda point: abs(point.beta)):
        is_new = all(np.linalg.norm(point.u - other.u) > SAME_POINT for other in kept)
        if point.status is Status.FOUND and is_new:
            kept.append(point)
    return kept or [max(points, key=lambda point: point.status is Status.STALLED)]


def _stays_far(origin: DesignPoint, probes: Array, values: Array, plan: SearchPlan) -> bool:
    """Whether a mode keeps screened out even if it bends far more than the probes show."""
    deviation = np.abs(values - origin.value - probes @ origin.gradient)
    # A probe moves all variables a little, and so sees only a share of a bend in one of them.
    share = 1 / min(len(origin.u), 10)
    largest = np.max(deviation, initial=0, where=~np.isnan(deviation))
    bend = largest / (share * probes[0] @ probes[0])
    radius = plan.screening_index
    return bool(origin.value - radius * origin.slope - bend * radius**2 > 0)


def _shared_plans(
    origin: Sequence[DesignPoint], modes: Sequence[int], plans: Mapping[int, SearchPlan]
) -> dict[int, SearchPlan]:
    if not modes:
        return {}
    radii = {m: min(origin[m].beta, plans[m].screening_index + 1) for m in modes}
    guesses = np.array([radii[m] * origin[m].alpha for m in modes])
    shared = guesses[leaders(guesses, np.full(len(modes), _FAR_TOLERANCE))]
    return {m: SearchPlan([start], _FAR_TOLERANCE) for m, start in zip(modes, shared, strict=True)}


def _follow_probes(
    margin: Margin,
    origin: DesignPoint,
    points: list[DesignPoint],
    probes: Array,
    values: Array,
    plan: SearchPlan,
) -> Search[list[DesignPoint]]:
    """Search again from each probe that is much nearer failure than the known points explain."""
    side, height = np.copysign(1, origin.value), abs(origin.value)
    for k in np.argsort(side * values)[:3]:
        known = [point for point in points if point.status is Status.FOUND]
        # The share of the origin's margin that is left at the probe, and that a plane would leave.
        left = side * values[k] / height if height else 1.0
        expected = float(share_left(known, probes[k]))
        if (left <= 0 and expected > 0.25) or left < min(0.4, expected - 0.5):
            start = probes[k] * min(1.0, 1 / (1 - left) ** 0.5)
            other = yield from find_design_point(
                margin, start, min(plan.tolerance, 0.01), known=[point.u for point in known]
            )
            points = distinct([*points, other]) if other.status is Status.FOUND else points
        if left <= 0 and abs(points[0].beta) > np.linalg.norm(probes[k]):
            return [replace(points[0], u=probes[k], status=Status.STALLED)]
    if points[0].status is Status.FOUND and plan.screening_index < np.inf:
        # A mode that was let off lightly as far away, and is not, gets a proper search.
        is_rough = np.linalg.norm(points[0].u - points[0].beta * points[0].alpha) > 0.05
        if is_rough and not plan.starts and points[0].beta < plan.screening_index:
            points[0] = yield from find_design_point(margin, points[0].u, plan.tolerance)
    return points

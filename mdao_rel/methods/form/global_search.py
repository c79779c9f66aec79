"""The search for all design points that matter: runs all around, and descents from the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.challenges import distinct
from mdao_rel.methods.form.confirmation import require_found
from mdao_rel.methods.form.curvature import share_left
from mdao_rel.methods.form.design_point import SAME_POINT, crossing, find_design_point
from mdao_rel.methods.form.first_order import screening_index
from mdao_rel.methods.form.jumps import descend_without_slopes
from mdao_rel.methods.form.probes import scouts_around
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status, run_together
from mdao_rel.methods.limit_state import LimitStateFunction

MOST_POINTS = 24
_NO_INDEX = 6.0
_TOLERANCE = 1e-3
_MOST_POLISHED = 4


@dataclass(frozen=True)
class Regions:
    """Design points, nearest first, and other points just past the surface.

    A descent stalled from each of `stalls`. From `flanks` it led back to a known point, whose
    region therefore bends around the origin.
    """

    points: list[DesignPoint]
    stalls: list[Array]
    flanks: list[Array]


def all_design_points(
    limit_state: LimitStateFunction, modes: Sequence[int], *, in_series: bool
) -> dict[int, list[DesignPoint]]:
    """For each mode, the design points that add to its probability, nearest first."""
    each = [Margin(limit_state, mode) for mode in modes]
    firsts = run_together(limit_state, [find_design_point(margin) for margin in each])
    # Only the nearest modes matter to a series, and the others can then share their scouts.
    within = min(abs(first.beta) for first in firsts) + 1 if in_series else np.inf
    searches = [_all_points(m, first, within) for m, first in zip(each, firsts, strict=True)]
    found = run_together(limit_state, searches)
    for mode, points in zip(modes, found, strict=True):
        require_found(limit_state, mode, points[0])
    return dict(zip(modes, found, strict=True))


def _all_points(margin: Margin, first: DesignPoint, within: float) -> Search[list[DesignPoint]]:
    regions = yield from find_regions(margin, [first], _TOLERANCE, within=within)
    points = regions.points
    polished: list[Array] = []
    for stall in sorted(regions.stalls, key=np.linalg.norm)[:_MOST_POLISHED]:
        if all(unit(stall) @ unit(other) < 0.9 for other in polished):
            points.append((yield from descend_without_slopes(margin, stall)))
            polished.append(points[-1].u)
    # Where both kinds of search came to one place, the one with slopes is the more exact.
    smooth = [point.u for point in points if not point.on_jump]
    points = [p for p in points if not (p.on_jump and _is_beside(p, smooth))]
    points = distinct(points or [first])
    farthest = screening_index(abs(points[0].beta))
    return [point for point in points if point is points[0] or abs(point.beta) < farthest]


def _is_beside(point: DesignPoint, others: Sequence[Array]) -> bool:
    beside = (other for other in others if np.linalg.norm(point.u - other) < 2 * SAME_POINT)
    return any(np.linalg.norm(other) < abs(point.beta) + _TOLERANCE for other in beside)


def find_regions(
    margin: Margin,
    known: Sequence[DesignPoint],
    tolerance: float,
    *,
    patience: int = 4,
    within: float = np.inf,
    least_index: float = 0.0,
    explained: Sequence[Array] = (),
    or_broken: bool = False,
) -> Search[Regions]:
    """Add to the `known` design points those to which the scouts lead.

    The search ends after `patience` descents in a row that bring nothing new. Regions with an
    index above `within` are of no interest, nor are the half-spaces beyond the points `explained`.
    Scouts go out at least as far as for `least_index`, however near the known points are.
    With `or_broken`, the edges of regions in which the model fails to run count as stalls.
    """
    at_origin = yield from margin.value(np.zeros(margin.limit_state.size))
    # From here on "failure" is the side of the surface on which the origin is not.
    outward = replace(margin, sign=margin.sign * (1.0 if at_origin > 0 else -1.0))
    points = [point for point in known if point.status is Status.FOUND]
    stalls: list[Array] = []
    flanks: list[Array] = []
    scouted = np.inf
    while True:
        centres = [*explained, *(point.u for point in points), *stalls]
        nearest = min((float(np.linalg.norm(c)) for c in centres), default=_NO_INDEX)
        index = min(within, max(nearest, least_index))
        if index > scouted - 1:
            return Regions(sorted(points, key=lambda point: abs(point.beta)), stalls, flanks)
        scouted = index
        scouts = scouts_around(margin.limit_state.size, index)
        left = (yield from outward.values(scouts)) / (abs(at_origin) or 1.0)
        is_broken = np.isnan(left) & or_broken
        left[is_broken] = -1.0
        tried: list[Array] = []
        fruitless = 0
        while fruitless < patience and len(points) + len(stalls) < MOST_POINTS:
            centres = [*explained, *(point.u for point in points), *stalls]
            k = _next_lead(scouts, left, share_left(points, scouts), centres, tried)
            if k is None:
                break
            tried.append(scouts[k])
            if is_broken[k]:
                stalls.append((yield from crossing(outward, scouts[k], or_broken=True)))
                continue
            start = (yield from crossing(outward, scouts[k])) if left[k] <= 0 else scouts[k]
            others = [*explained, *(point.u for point in points)]
            point = yield from find_design_point(
                margin, start, tolerance, known=others, look_around=False
            )
            is_new = all(np.linalg.norm(point.u - other) > SAME_POINT for other in others)
            fruitless += 1
            if point.status is Status.FOUND and is_new:
                points.append(point)
                fruitless = 0 if abs(point.beta) < index + 2 else fruitless
            # A descent that ends farther out than it began has jumped over its region.
            has_jumped = np.linalg.norm(point.u) > np.linalg.norm(start) + 0.05
            if left[k] <= 0 and (has_jumped or (point.status is not Status.FOUND and is_new)):
                stalls.append(start)
            elif left[k] <= 0 and not is_new:
                flanks.append(start)


def _next_lead(
    scouts: Array, left: Array, foreseen: Array, centres: Sequence[Array], tried: Sequence[Array]
) -> int | None:
    """The scout that the known regions explain least, or None if they explain them all.

    `left` is the share of the origin's margin that remains at each scout, and `foreseen` the
    share that the known curvature accounts for.
    """
    expected = np.ones(len(scouts))
    for centre in centres:
        expected = np.minimum(expected, 1 - scouts @ centre / max(float(centre @ centre), 1e-9))
    has_failed = (left <= 0) & (expected > 0.05)
    promising = np.minimum(0.6, np.minimum(expected, foreseen) - 0.3)
    is_start = has_failed | ((left > 0) & (left < promising))
    nearness = np.full(len(scouts), -1.0)
    for other in [*centres, *tried]:
        nearness = np.maximum(nearness, unit(scouts) @ unit(other))
    for other in tried:
        is_start &= unit(scouts) @ unit(other) < 0.98
    if not is_start.any():
        return None
    radii = np.linalg.norm(scouts, axis=1)
    merit = 4 * has_failed - nearness - radii / radii.max() - np.clip(left, 0, 1)
    return int(np.argmax(np.where(is_start, merit, -np.inf)))

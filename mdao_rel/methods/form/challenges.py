"""Runs that challenge a design point, by looking for failure that is nearer somewhere else."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.branches import WEAK
from mdao_rel.methods.form.curvature import share_left, turned
from mdao_rel.methods.form.design_point import SAME_POINT, crossing, find_design_point
from mdao_rel.methods.form.inverse import find_by_radii, find_performance_point
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status, snapped

_MOST_TURNS, _MOST_CROSSINGS = 6, 60
# Turns by less than this angle would land within the reach of the search itself.
_LEAST_TURN = 0.15
# A margin that rises by less than this share of what its plane foresees may fall again nearby.
# Where it has a kink or several design points, a slighter sign of another is worth following.
_LOW_RISE, _LOW_RISE_OF_SEVERAL = 0.4, 0.85
# A rival that is telling lies a sixth of the way to a probe or more, and leaves at most this share
# of a smooth rise. Runs at these shares of the way then show whether there is one.
_DOUBTFUL_RISE, _PART_WAYS = 0.7, np.array([0.35, 0.7])
# A first descent is this rough, and is followed up if it ends within this of failure.
_ROUGH, _RIVAL = 0.1, 1.0
# The known design points explain a margin that they foresee to this share of that at the origin.
_EXPLAINED = 0.02


def _is_new(u: Array, known: Sequence[Array]) -> bool:
    return all(np.linalg.norm(u - other) > SAME_POINT for other in known)


def distinct(points: Sequence[DesignPoint]) -> list[DesignPoint]:
    """The different design points among the results of searches, nearest first."""
    kept: list[DesignPoint] = []
    for point in sorted(points, key=lambda point: abs(point.beta)):
        if point.status is Status.FOUND and _is_new(point.u, [other.u for other in kept]):
            kept.append(point)
    return kept or [max(points, key=lambda point: point.status is Status.STALLED)]


def turned_probes(point: DesignPoint, origin: DesignPoint, moves: Array) -> Array:
    """Points as far out as a design point, each turned towards one of its leading inputs.

    A table or a clip can grow steeper just beyond the value that an input has at the design
    point. One more lies where the slope at the origin leads, if that is elsewhere. An aggregate
    blends its terms at the origin, so an input that has faded since may mark one on the far side.
    """
    outward, axes = unit(point.u), unit(moves)
    cosines, before = axes @ outward, axes @ origin.alpha
    # Inputs that are weak at both places are explored from the origin instead.
    is_strong = np.abs(cosines) > WEAK * np.abs(cosines).max()
    has_faded = ~is_strong & (np.abs(before) > WEAK * np.abs(before).max())
    weights = np.where(has_faded, before, cosines * is_strong)
    leading = [k for k in np.argsort(-np.abs(weights))[:_MOST_TURNS] if weights[k]]
    aims = [(np.sign(weights[k]) * axes[k], 2 / 3) for k in leading]
    if origin.slope and origin.alpha @ outward < 0.9:
        aims.append((origin.alpha, 1.0))
    elif has_faded.any():
        aims.append((origin.alpha, 2.0))
    probes = []
    for aim, share in aims:
        angle = share * np.arccos(np.clip(aim @ outward, -1, 1))
        if angle > _LEAST_TURN and (sideways := aim - (aim @ outward) * outward).any():
            probes.append(turned(point.u, unit(sideways), angle))
    return np.array(probes).reshape(-1, len(outward))


def crossed_probes(points: Sequence[DesignPoint], moves: Array) -> Array:
    """Points that mix a mode's design points, where a further term of a maximum may hide.

    Each is turned half way to its leading inputs and to each other point, given the inputs that
    only the others have, and stripped of each of its lesser inputs.
    """
    axes, outward = unit(moves), unit(np.array([point.u for point in points]))
    cosines = outward @ axes.T
    strongest = cosines[np.argmax(np.abs(cosines), axis=0), np.arange(len(axes))]
    is_missing = (np.abs(strongest) > _LEAST_TURN) & (np.abs(cosines) < 0.5 * np.abs(strongest))
    aims = [outward[k] + (strongest - cosines[k])[j] * axes[j] for k, j in np.argwhere(is_missing)]
    aims += [first + second for first, second in combinations(outward, 2) if first @ second > -0.9]
    for own, weights in zip(outward, cosines, strict=True):
        leading = [j for j in np.argsort(-np.abs(weights))[:4] if abs(weights[j]) > _LEAST_TURN]
        aims += [own + np.sign(weights[j]) * axes[j] for j in leading]
        aims += [own - weights[j] * axes[j] for j in leading[1:]]
    every = max(-(-len(aims) // _MOST_CROSSINGS), 1)
    return snapped(points[0].beta * unit(np.reshape(aims[::every], (-1, outward.shape[1]))))


def _arc(start: Array, end: Array, shares: Array) -> Array:
    """Points on the way from one direction to another, as far out as the second."""
    mixed = np.outer(1 - shares, unit(start)) + np.outer(shares, unit(end))
    return snapped(float(np.linalg.norm(end)) * unit(mixed))


def _descent(margin: Margin, start: Array, known: Sequence[Array]) -> Search[DesignPoint]:
    """A rough descent over a sphere. One that ends at a known point may have leapt a dip."""
    radius = float(np.linalg.norm(start))
    low = yield from find_performance_point(margin, radius, start, _ROUGH, check_saddle=False)
    if _is_new(low.u, known):
        return low
    way = _arc(start, low.u, np.array([0.25, 0.5, 0.75]))
    values = np.r_[(yield from margin.value(start)), (yield from margin.values(way)), low.value]
    rims = np.minimum(values[:-2], values[2:]) - 2 * margin.limit_state.noise[margin.mode]
    if not len(dips := np.flatnonzero(values[1:-1] < rims)):
        return low
    dip, width = way[dips[np.argmin(values[dips + 1])]], float(np.linalg.norm(way[1] - way[0]))
    search = find_performance_point(
        margin, radius, dip, _ROUGH, check_saddle=False, longest=width / 2
    )
    return (yield from search)


def search_from(
    margin: Margin, towards: Array, radius: float, points: list[DesignPoint], tolerance: float
) -> Search[list[DesignPoint]]:
    """The design points, with any new one that a descent over a sphere leads to."""
    known = [point.u * radius / np.linalg.norm(point.u) for point in points if point.u.any()]
    start = snapped(radius * unit(towards))
    if not _is_new(start, known) or np.isnan((yield from margin.value(start))):
        return points
    low = yield from _descent(margin, start, known)
    is_lower = low.beta < min(points[0].beta, radius) - _ROUGH**2 - 3 * margin.beta_noise(low.slope)
    if not (is_lower or (_is_new(low.u, known) and low.value < _RIVAL * low.slope)):
        return points
    other = yield from find_by_radii(margin, low.u, tolerance)
    if other.status is not Status.FOUND:
        other = yield from find_design_point(margin, low.u, tolerance, look_around=False)
    if other.status is Status.FOUND and other.beta > 0:
        return distinct([*points, other])
    # A failure has been seen that no design point accounts for.
    return [replace(low, status=Status.STALLED)] if is_lower and low.value < 0 else points


def follow_ramp(
    margin: Margin, ramp: Array, radius: float, points: list[DesignPoint], tolerance: float
) -> Search[list[DesignPoint]]:
    """Search from where a slope that begins farther out leads, or from the way round to it."""
    height, value = yield from margin.values(np.array([0 * ramp, ramp]))
    known = [point for point in points if point.status is Status.FOUND]
    # A point with no slope along the ramp has its bend in other directions.
    known = [p if abs(p.alpha @ unit(ramp)) > 0.1 else replace(p, bulge=0.0) for p in known]
    if known and share_left(known, ramp) < max(value / height, 0) + _EXPLAINED:
        return points
    there = yield from margin.linearized(ramp)
    if 0 < there.beta < radius:
        led = yield from search_from(margin, there.alpha, radius, points, tolerance)
        if led is not points:
            return led
    nearest, shares = points[0], np.array([[0.4], [0.6], [0.8], [0.95]])
    arc = snapped(radius * unit(np.sqrt(1 - shares**2) * nearest.alpha + shares * unit(ramp)))
    values = yield from margin.values(arc)
    is_on_ramp = values < nearest.value + (arc - nearest.u) @ nearest.gradient
    start = arc[
        np.argmin(np.nan_to_num(values, nan=np.inf) + np.where(is_on_ramp, 0, np.ptp(values)))
    ]
    return (yield from search_from(margin, start, radius, points, tolerance))


def follow_turned_probes(
    margin: Margin, points: list[DesignPoint], centre: Array, probes: Array, tolerance: float
) -> Search[list[DesignPoint]]:
    """Search again from each probe at which the margin has risen less than its planes foresee.

    The probes were turned from `centre`. Modes that share it also share the runs on the way.
    """
    values = (yield from margin.values(probes)) if len(probes) else np.zeros(0)
    for k in np.argsort(values):
        planes = [point for point in points if point.status is Status.FOUND]
        rise = min(
            (p.value + p.gradient @ (probes[k] - p.u)) * (1 + np.clip(p.bulge, -1, 0))
            for p in planes
        )
        share = _LOW_RISE_OF_SEVERAL if len(planes) > 1 or planes[0].is_on_kink else _LOW_RISE
        radius, noise = float(np.linalg.norm(probes[k])), 2 * margin.limit_state.noise[margin.mode]
        if values[k] < share * rise - noise:
            points = yield from search_from(margin, probes[k], radius, points, tolerance)
        elif values[k] < _DOUBTFUL_RISE * rise * (1 + np.clip(planes[0].bulge, 0, 1)) - noise:
            # A smooth margin keeps its share of the plane's rise all the way, and a dip does not.
            way, plane = _arc(centre, probes[k], _PART_WAYS), planes[0]
            smooth = plane.value + (np.vstack([way, probes[k]]) - plane.u) @ plane.gradient
            least = _LOW_RISE * values[k] * smooth[:-1] / smooth[-1] - noise
            is_low = (yield from margin.values(way)) < least
            for start in way[is_low]:
                points = yield from search_from(margin, start, radius, points, tolerance)
        if points[0].status is Status.STALLED:
            break
    return points


def follow_wide_probes(
    margin: Margin,
    origin: DesignPoint,
    points: list[DesignPoint],
    probes: Array,
    values: Array,
    tolerance: float,
) -> Search[list[DesignPoint]]:
    """Search again from each probe that is much nearer failure than the known points explain."""
    side, height = np.copysign(1, origin.value), abs(origin.value)
    for k in np.argsort(side * values)[:3]:
        known = [point for point in points if point.status is Status.FOUND]
        # The share of the origin's margin that is left at the probe, and that a plane would leave.
        left = side * values[k] / height if height else 1.0
        expected = float(share_left(known, probes[k]))
        if (left <= 0 < expected and expected - left > 0.25) or left < min(0.4, expected - 0.5):
            start = snapped(probes[k] * min(1.0, 1 / (1 - left) ** 0.5))
            other = yield from find_design_point(
                margin, start, tolerance, known=[p.u for p in known]
            )
            if other.status is not Status.FOUND and left <= 0 < side:
                # A steep margin puts that start short of the ridge, so begin at the surface.
                start = yield from crossing(margin, probes[k])
                other = yield from find_design_point(
                    margin, start, tolerance, known=[p.u for p in known]
                )
            points = distinct([*points, other]) if other.status is Status.FOUND else points
        elif known and side > 0 and left < min(0.95, expected - 1):  # it falls where it should rise
            radius = min(known[0].beta, float(np.linalg.norm(probes[k])))
            points = yield from search_from(margin, probes[k], radius, points, tolerance)
        if left <= 0 and abs(points[0].beta) > np.linalg.norm(probes[k]):
            return [replace(points[0], u=probes[k], status=Status.STALLED)]
    return points

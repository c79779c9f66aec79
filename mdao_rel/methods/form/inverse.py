"""Inverse FORM's search: the worst point of a margin on the sphere of a target index.

It starts from the advanced mean value step of Wu, Millwater and Cruse (1990).
"""

from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.curvature import shape_at, turned
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.probes import away_from
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Status, snapped


def find_performance_point(
    margin: Margin,
    beta: float,
    alpha: Array | None = None,
    tolerance: float = 1e-3,
    *,
    check_saddle: bool = True,
) -> Search[DesignPoint]:
    """Where the margin is least at distance `beta`, or greatest if `beta` is negative.

    The search starts at `beta * alpha`, by default along the gradient at the origin. The
    value found is the margin's quantile, to first order.
    """
    origin = np.zeros(margin.limit_state.size)
    if abs(beta) < 1e-9:
        return (yield from margin.linearized(origin))
    lowered = replace(margin, sign=float(np.sign(beta)))
    if alpha is None or not alpha.any():
        yield from margin.value(origin)
        alpha = -np.nan_to_num((yield from margin.gradient(origin)))
    start = snapped(beta * unit(alpha))
    if start.any() and np.isnan((yield from lowered.value(start))):
        return (yield from _short_of_failed_runs(margin, start))
    if not start.any():
        scouts = snapped(abs(beta) * away_from(start, 4))
        values = np.nan_to_num((yield from lowered.values(scouts)), nan=np.inf)
        start = scouts[np.argmin(values)]
    point = yield from _descend(lowered, start, tolerance)
    for _ in range(4 * check_saddle):
        sideways = (yield from shape_at(lowered, point)).way_off
        if sideways is None:
            break
        other = yield from _descend(lowered, turned(point.u, sideways, 0.5), tolerance)
        if not other.value < point.value:
            break
        point = other
    point = point.seen_from(lowered)
    if point.status is Status.STALLED:
        return (yield from _by_levels(margin, beta, point, tolerance))
    return point


def _short_of_failed_runs(margin: Margin, wanted: Array) -> Search[DesignPoint]:
    """The margin at a point where the model fails, extrapolated from as far out as it runs.

    The worst point that does run could be on the safe side, and would make the design look sound.
    """
    for share in (0.85, 0.7, 0.5, 0.25, 0.0):
        u = snapped(share * wanted)
        if not np.isnan(value := (yield from margin.value(u))):
            gradient = yield from margin.gradient(u)
            if not np.isnan(gradient).any():
                expected = float(value + gradient @ (wanted - u))
                return DesignPoint(wanted, expected, gradient, support=((1.0, u),))
    raise margin.limit_state.failure(f" on the way to the target index of {margin.name!r}")


def _misalignment(point: DesignPoint) -> Array:
    """The part of the gradient along the sphere, as the distance that it asks u to move."""
    outward = unit(point.u)
    return np.linalg.norm(point.u) * (point.alpha - (point.alpha @ outward) * outward)


def _descend(margin: Margin, start: Array, tolerance: float) -> Search[DesignPoint]:
    """BFGS on the sphere. Its first step is the classical one, and every step must descend."""
    value = yield from margin.value(start)
    point = DesignPoint(start, value, (yield from margin.gradient(start)))
    if np.isnan(value) or np.isnan(point.slope):
        raise margin.limit_state.failure(f" at the target index of {margin.name!r}")
    pairs: list[tuple[Array, Array]] = []
    for _ in range(60):
        pull, outward = _misalignment(point), unit(point.u)
        if np.linalg.norm(pull) <= margin.tolerances(tolerance, point.u, point.slope)[1]:
            return point
        step = _two_loop(pairs, pull) if pairs else pull / max(float(point.alpha @ outward), 0.3)
        following = yield from _line_search(margin, point, step - (step @ outward) * outward)
        if following is None and not pairs:
            break
        if following is None:
            pairs = []
            continue
        move, change = following.u - point.u, pull - _misalignment(following)
        if np.linalg.norm(move) < 1e-3 * np.linalg.norm(change):
            break  # a kink
        if move @ change < 0.05 * move @ move:  # a nearly flat sphere asks for long steps
            change = 0.25 * move
        pairs, point = [*pairs[-9:], (move, change)], following
    near = np.linalg.norm(_misalignment(point)) < 0.02
    return point if near else replace(point, status=Status.STALLED)


def _two_loop(pairs: list[tuple[Array, Array]], pull: Array) -> Array:
    """The limited-memory BFGS inverse applied to a vector."""
    step, weights = pull.copy(), []
    for move, change in reversed(pairs):
        weights.append(move @ step / (move @ change))
        step -= weights[-1] * change
    for (move, change), weight in zip(pairs, reversed(weights), strict=True):
        step += (weight - change @ step / (move @ change)) * move
    return step


def _line_search(margin: Margin, point: DesignPoint, step: Array) -> Search[DesignPoint | None]:
    radius = float(np.linalg.norm(point.u))
    descent = float(point.gradient @ step)
    slack = 2 * point.slope * (margin.beta_noise(point.slope) + 1e-10) + 1e-14 * abs(point.value)
    length = min(1.0, 3 * radius / (float(np.linalg.norm(step)) + 1e-300))
    for _ in range(8 if descent < 0 else 0):
        trial = snapped(radius * unit(point.u + length * step))
        value = yield from margin.value(trial)
        if value <= point.value + 1e-4 * length * descent + slack:
            gradient = yield from margin.gradient(trial)
            if not np.isnan(gradient).any() and not np.array_equal(trial, point.u):
                return DesignPoint(trial, value, gradient)
        rise = value - point.value - length * descent
        length *= float(np.clip(-descent * length / (2 * rise), 0.1, 0.5)) if rise > 0 else 0.5
    return None


def _by_levels(
    margin: Margin, beta: float, stalled: DesignPoint, tolerance: float
) -> Search[DesignPoint]:
    """Newton's method on the level whose FORM index is beta, since FORM can stop on a kink."""
    point, level = stalled, stalled.value
    for _ in range(10):
        shifted = replace(margin, level=level)
        found = yield from find_design_point(shifted, point.u, tolerance, check_saddle=False)
        if found.status is not Status.FOUND:
            break
        level += (found.beta - beta) * found.slope
        point = replace(found, u=snapped(beta * found.alpha), value=level)
        if abs(found.beta - beta) < max(tolerance, 1e-4):
            return point
    return stalled

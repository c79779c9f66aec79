"""Inverse FORM's search: the worst point of a margin on the sphere of a target index.

It starts from the advanced mean value step of Wu, Millwater and Cruse (1990).
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.bundle import proximal_step
from mdao_rel.methods.form.curvature import shape_at, turned
from mdao_rel.methods.form.design_point import crossing
from mdao_rel.methods.form.probes import away_from
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Search, Status, snapped

# A curvature, times the radius, beyond which a change of the gradient is taken for a kink.
_SHARP = 6.0
# On a kink, the value is found to the square of this distance at best.
_KINK_TOLERANCE = 3e-3
# A face is trusted less by this share of the sphere's own curvature, the farther off it was seen.
_LOCALITY = 0.05
_OFF_KINK = 3e-5


def find_performance_point(
    margin: Margin,
    beta: float,
    alpha: Array | None = None,
    tolerance: float = 1e-3,
    *,
    check_saddle: bool = True,
    longest: float = np.inf,
) -> Search[DesignPoint]:
    """Where the margin is least at distance `beta`, or greatest if `beta` is negative.

    The search starts at `beta * alpha`, by default along the gradient at the origin. The
    value found is the margin's quantile, to first order. No smooth step exceeds `longest`.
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
    point = yield from _descend(lowered, start, tolerance, longest)
    if point.slope == 0 and point.value < 0 < beta:
        return (yield from _short_of_a_plateau(margin, point))
    for _ in range(4 * check_saddle):
        sideways = (yield from shape_at(lowered, point)).way_off
        if sideways is None:
            break
        other = yield from _descend(lowered, turned(point.u, sideways, 0.5), tolerance)
        if not other.value < point.value:
            break
        point = other
    return point.seen_from(lowered)


def find_by_radii(margin: Margin, start: Array, tolerance: float) -> Search[DesignPoint]:
    """A design point by Newton's method on the radius at which the least margin is zero.

    The margin must be positive at the origin. This crosses kinks and plateaus in fewer runs than
    FORM's own search, and never leaves its start for a better place.
    """
    radius = float(np.linalg.norm(start))
    for _ in range(8):
        point = yield from find_performance_point(
            margin, radius, start, tolerance, check_saddle=False
        )
        if len(point.support) == 1 or not 0 < point.beta < MAX_INDEX:
            break
        if abs(point.beta - radius) < max(tolerance, 3 * margin.beta_noise(point.slope)):
            return point
        radius, start = float(np.clip(point.beta, radius / 2, radius + 2)), point.u
    return replace(point, status=Status.STALLED)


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


def _short_of_a_plateau(margin: Margin, flat: DesignPoint) -> Search[DesignPoint]:
    """The margin where it fails and is clipped, extrapolated from its limit to keep a slope."""
    if (yield from margin.value(0 * flat.u)) <= 0:
        return flat
    edge = yield from margin.linearized((yield from crossing(margin, flat.u, 0.05)))
    if not edge.gradient @ flat.u < 0:
        return flat
    expected = float(edge.value + edge.gradient @ (flat.u - edge.u))
    return DesignPoint(flat.u, expected, edge.gradient, support=((1.0, edge.u),))


def _misalignment(point: DesignPoint) -> Array:
    """The part of the gradient along the sphere, as the distance that it asks u to move."""
    outward = unit(point.u)
    return np.linalg.norm(point.u) * (point.alpha - (point.alpha @ outward) * outward)


def _descend(
    margin: Margin, start: Array, tolerance: float, longest: float = np.inf
) -> Search[DesignPoint]:
    """BFGS on the sphere. Its first step is the classical one, and every step must descend."""
    value = yield from margin.value(start)
    point = DesignPoint(start, value, (yield from margin.gradient(start)))
    if np.isnan(value) or np.isnan(point.slope):
        raise margin.limit_state.failure(f" at the target index of {margin.name!r}")
    pairs: list[tuple[Array, Array]] = []
    seen = [point]
    for _ in range(40):
        pull, outward = _misalignment(point), unit(point.u)
        if np.linalg.norm(pull) <= margin.tolerances(tolerance, point.u, point.slope)[1]:
            return point
        step = _two_loop(pairs, pull) if pairs else pull / max(float(point.alpha @ outward), 0.3)
        step = step - (step @ outward) * outward
        step *= min(1.0, longest / (float(np.linalg.norm(step)) + 1e-300))
        following = yield from _line_search(margin, point, step)
        if following is None:
            break
        seen.append(following)
        move, change = following.u - point.u, pull - _misalignment(following)
        if _SHARP * np.linalg.norm(move) < np.linalg.norm(change):
            break
        if move @ change < 0.05 * move @ move:  # a nearly flat sphere asks for long steps
            change = 0.25 * move
        pairs, point = [*pairs[-9:], (move, change)], following
    return (yield from _descend_faces(margin, seen[-4:], max(tolerance, _KINK_TOLERANCE)))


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
    for _ in range(3 if descent < 0 else 0):
        trial = snapped(radius * unit(point.u + length * step))
        value = yield from margin.value(trial)
        if value <= point.value + 1e-4 * length * descent + slack:
            gradient = yield from margin.gradient(trial)
            if not np.isnan(gradient).any() and not np.array_equal(trial, point.u):
                return DesignPoint(trial, value, gradient)
        rise = value - point.value - length * descent
        length *= float(np.clip(-descent * length / (2 * rise), 0.1, 0.5)) if rise > 0 else 0.5
    return None


def _descend_faces(
    margin: Margin, faces: list[DesignPoint], tolerance: float
) -> Search[DesignPoint]:
    """A bundle method on the sphere, for a margin with kinks, noise or a very sharp valley."""
    best = min(faces, key=lambda face: face.value)
    radius, firmness, is_clear = float(np.linalg.norm(best.u)), 1.0, False
    for _ in range(30 + 2 * min(len(best.u), 15)):
        outward, slope = unit(best.u), float(np.max([face.slope for face in faces]))
        gradients = np.array([face.gradient for face in faces])
        errors = _errors(best, faces, slope)
        across = gradients - np.outer(gradients @ outward, outward)
        stiffness = max(float(-best.gradient @ outward), 0.3 * slope) / radius
        step, weights = proximal_step(-errors, across, stiffness)
        along = margin.tolerances(tolerance, best.u, slope)[1]
        enough = slope * (min(along, 0.1) ** 2 / radius + 2 * margin.beta_noise(slope))
        enough += 1.5 * _OFF_KINK * np.linalg.norm(across, axis=1).max()
        if -np.max(across @ step - errors) <= enough:
            if is_clear or not (places := _clear_of_the_kink(faces, weights)):
                return _on_faces(best, faces, weights)
            for k, u in places.items():
                if not np.isnan((face := (yield from margin.linearized(u))).slope):
                    best, faces[k] = face if faces[k] is best else best, face
            is_clear = True
            continue
        if firmness > 1:
            step, weights = proximal_step(-errors, across, firmness * stiffness)
        promised = -np.max(across @ step - errors)
        # The step aims at the kink itself, where differences would mix the slopes of its faces.
        aside = _OFF_KINK * unit(across[np.argmax(weights)] - weights @ across)
        trial = yield from margin.linearized(snapped(radius * unit(best.u + step + aside)))
        if np.isnan(trial.value + trial.slope):
            firmness *= 4
            continue
        if trial.value < best.value - 0.05 * promised:
            best, firmness = trial, max(firmness / 2, 1.0)
        elif _errors(best, [trial], slope)[0] > trial.gradient @ step + 0.5 * promised:
            firmness *= 3  # its face is too far off to hold the next step back
        if firmness > 1e6:
            break
        faces = [f for f, weight in zip(faces, weights, strict=True) if weight > 0 or f is best]
        faces.append(trial)
    return replace(best, status=Status.STALLED)


def _clear_of_the_kink(faces: list[DesignPoint], weights: Array) -> dict[int, Array]:
    """Places a little way onto those faces that were seen from the kink itself."""
    meeting, places = np.flatnonzero(weights > 1e-6).tolist(), {}
    for k, j in permutations(meeting, 2):
        own, other = faces[k], faces[j]
        fold, size = own.gradient - other.gradient, np.linalg.norm(own.gradient - other.gradient)
        height = own.value - other.value - other.gradient @ (own.u - other.u)
        if size > 0.02 * own.slope and abs(height) < 0.3 * _OFF_KINK * size:
            places[k] = snapped(own.u + _OFF_KINK * fold / size)
    return places


def _errors(best: DesignPoint, faces: list[DesignPoint], slope: float) -> Array:
    """How far below the best point each face is taken to pass."""
    gaps = best.u - np.array([face.u for face in faces])
    planes = [face.value + face.gradient @ gap for face, gap in zip(faces, gaps, strict=True)]
    far_off = _LOCALITY * slope / np.linalg.norm(best.u) * (gaps**2).sum(axis=1)
    return np.maximum(np.abs(best.value - np.array(planes)), far_off)


def _on_faces(best: DesignPoint, faces: list[DesignPoint], weights: Array) -> DesignPoint:
    """The point with the weighted gradient of the faces that meet in it."""
    meeting = [(float(w), face) for w, face in zip(weights, faces, strict=True) if w > 1e-6]
    gradient = np.sum([weight * face.gradient for weight, face in meeting], axis=0)
    is_kink = any(np.linalg.norm(face.alpha + unit(gradient)) > 0.02 for _, face in meeting)
    support = tuple((weight, face.u) for weight, face in meeting)
    return replace(best, gradient=gradient, support=support * is_kink)

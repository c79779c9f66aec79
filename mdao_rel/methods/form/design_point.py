"""FORM's search for the design point: the point of a margin's zero surface nearest the origin.

Its steps are those of Hasofer and Lind (1974) and Rackwitz and Fiessler (1978), with the merit
function of Zhang and Der Kiureghian (1995) and a quasi-Newton estimate of the curvature.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.curvature import Shape, shape_at, turned
from mdao_rel.methods.form.cutting_planes import descend_kink
from mdao_rel.methods.form.probes import away_from, has_ties, nudged
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Search, Status, snapped
from mdao_rel.methods.quasi_newton import damped_bfgs

_LONGEST_STEP = 9.0
_SCOUT_RADII = (3.5, 9.0)
# A search that can get no nearer is accepted within this; its index is then good to the square.
_GOOD_ENOUGH = 0.02
SAME_POINT = 0.3


def find_design_point(
    margin: Margin,
    start: Array | None = None,
    tolerance: float = 1e-3,
    *,
    check_saddle: bool = True,
    known: Sequence[Array] = (),
    look_around: bool = True,
) -> Search[DesignPoint]:
    """A local design point, from `start` or the origin.

    `tolerance` is a distance in standard deviations; the index is good to about its square.
    The search gives up, as STALLED, when it comes upon a point that is already `known`, or
    when it leads nowhere and is not to `look_around`.
    """
    origin = np.zeros(margin.limit_state.size)
    at_origin = yield from margin.value(origin)
    if np.isnan(at_origin):
        raise margin.limit_state.failure(" at the medians of its random inputs")
    sign = 1.0 if at_origin > 0 else -1.0
    search = _Descent(replace(margin, sign=sign * margin.sign), abs(at_origin), tolerance, known)
    point = yield from search.descend(origin if start is None else snapped(start))
    if point.status is not Status.FOUND and look_around and not search.met_known:
        point = yield from search.recover(point)
    for _ in range(6):
        if point.status is not Status.FOUND:
            break
        restart = yield from search.nearer_start(point, check_saddle)
        if restart is None:
            break
        other = yield from search.descend(restart)
        if other.status is Status.FOUND and 0 <= other.beta < abs(point.beta) - 1e-6:
            point = other
        else:
            if search.refutes(point):
                nearer = point.u if search.nearest_failure is None else search.nearest_failure
                point = replace(point, u=nearer, status=Status.STALLED)
            break
    point = replace(point, value=sign * point.value, gradient=sign * point.gradient)
    return replace(point, bend=search.shape.bend, bulge=search.shape.bulge)


def crossing(
    margin: Margin, failing: Array, precision: float = 0.25, *, or_broken: bool = False
) -> Search[Array]:
    """A failing point near the surface, between the safe origin and a failing point.

    With `or_broken`, a failed run counts as failing.
    """
    low, high = 0.0, 1.0
    while (high - low) * np.linalg.norm(failing) > precision:
        middle = (low + high) / 2
        value = (yield from margin.values(snapped(middle * failing)[None]))[0]
        is_past = value <= 0 or (or_broken and np.isnan(value))
        low, high = (low, middle) if is_past else (middle, high)
    return snapped(high * failing)


class _Descent:
    """Sequential quadratic programming on a margin that is positive at the origin."""

    def __init__(
        self, margin: Margin, at_origin: float, tolerance: float, known: Sequence[Array]
    ) -> None:
        self._margin, self._at_origin = margin, at_origin
        self._tolerance, self._known = tolerance, known
        self.nearest_failure: Array | None = None
        self.met_known = False
        self.shape = Shape()

    def _value(self, u: Array) -> Search[float]:
        value = yield from self._margin.value(u)
        self._note(u, value)
        return value

    def _note(self, u: Array, value: float) -> None:
        nearest = self.nearest_failure
        if value <= 0 and (nearest is None or u @ u < nearest @ nearest):
            self.nearest_failure = u

    def _linearize(self, u: Array) -> Search[DesignPoint]:
        """The linearisation at u, or on the way to the origin if the model fails there."""
        for shrink in (1.0, 0.7, 0.4, 0.0):
            point = snapped(shrink * u)
            value = yield from self._value(point)
            if not np.isnan(value):
                gradient = yield from self._margin.gradient(point)
                if not np.isnan(gradient).any():
                    return DesignPoint(point, value, gradient)
        # As for a cone at its tip: no slope is defined, so look around instead.
        return DesignPoint(point, value, np.zeros_like(point))

    def _within(self, point: DesignPoint, tolerance: float) -> bool:
        if point.slope == 0:
            return False
        off_surface, along = self._margin.tolerances(tolerance, point.u, point.slope)
        sideways = point.u - (point.alpha @ point.u) * point.alpha
        is_on_surface = abs(point.value) <= off_surface * point.slope
        return is_on_surface and float(np.linalg.norm(sideways)) <= along

    def _is_known(self, point: DesignPoint) -> bool:
        """Whether the search has come upon a known point, or its next step would."""
        foot = point.beta * point.alpha if point.slope else point.u
        gaps = ((np.linalg.norm(point.u - u), np.linalg.norm(foot - u)) for u in self._known)
        return any(own < SAME_POINT or ahead < SAME_POINT / 3 for own, ahead in gaps)

    def descend(self, start: Array, *, may_nudge: bool = True) -> Search[DesignPoint]:
        point = yield from self._linearize(start)
        history, curvature = [point], None
        for _ in range(60):
            if self._is_known(point):
                self.met_known = True
                return replace(point, status=Status.STALLED)
            if self._within(point, self._tolerance):
                return point
            if abs(point.beta) > MAX_INDEX and (len(history) == 1 or abs(point.beta) > 1e3):
                return replace(point, status=Status.STALLED)
            step, multiplier = _newton_step(point, curvature)
            following = yield from self._line_search(point, step, multiplier)
            if following is None and curvature is not None and len(history) < 30:
                curvature = None
                continue
            if following is None:
                break
            history.append(following)
            move = following.u - point.u
            turn = np.linalg.norm(following.alpha - point.alpha)
            if turn > 0.05 and np.linalg.norm(move) < 0.02 * turn:
                break  # a kink
            # The first long step says little about the curvature near the surface.
            if len(history) > 2 or np.linalg.norm(move) < 1:
                change = move + multiplier * (following.gradient - point.gradient)
                curvature = _updated(curvature, move, change)
            point = following
        for point in reversed(history):
            if self._within(point, max(_GOOD_ENOUGH, self._tolerance)):
                return point
        if may_nudge and has_ties(history[-1].u):
            return (yield from self.descend(nudged(history[-1].u, 0.1), may_nudge=False))
        on_kink = yield from descend_kink(self._margin, history, self._tolerance)
        return on_kink or replace(history[-1], status=Status.STALLED)

    def _line_search(
        self, point: DesignPoint, step: Array, multiplier: float
    ) -> Search[DesignPoint | None]:
        u = point.u
        penalty = 2 * max(abs(multiplier), float(np.linalg.norm(u)) / point.slope)
        merit = 0.5 * u @ u + penalty * abs(point.value)
        descent = u @ step - penalty * abs(point.value)
        # The margin's noise, and the grid that points are snapped to.
        slack = 2 * penalty * point.slope * (self._margin.beta_noise(point.slope) + 1e-10)
        length = min(1.0, max(_LONGEST_STEP, np.linalg.norm(u)) / (np.linalg.norm(step) + 1e-300))
        for attempt in range(9):
            trial = snapped(u + length * step)
            value = (yield from self._value(trial)) if trial @ trial < MAX_INDEX**2 else np.nan
            goal = merit + 1e-4 * length * descent + slack
            excess = 0.5 * trial @ trial + penalty * abs(value) - goal
            # A step along a curved surface leaves it. Step back onto it before judging the step.
            drift = (value - (1 - length) * point.value) / point.slope
            if excess > 0 and attempt == 0 and abs(drift) < 0.3 * length * np.linalg.norm(step):
                trial = snapped(trial + drift * point.alpha)
                value = yield from self._value(trial)
                excess = 0.5 * trial @ trial + penalty * abs(value) - goal
            if excess <= 0 and not np.array_equal(trial, u):
                gradient = yield from self._margin.gradient(trial)
                if not np.isnan(gradient).any():
                    return DesignPoint(trial, value, gradient)
            shrink = -descent * length / (2 * (excess - descent * length)) if excess > 0 else 0.5
            length *= float(np.clip(shrink, 0.2, 0.5))
        return None

    def _crossing(self, failing: Array) -> Search[Array]:
        """A point near the surface, between the origin and a failing point."""
        point = yield from crossing(self._margin, failing)
        self._note(point, 0.0)
        return point

    def recover(self, stalled: DesignPoint) -> Search[DesignPoint]:
        """Look around for failure where the gradient is zero or has led nowhere."""
        origin = yield from self._linearize(np.zeros_like(stalled.u))
        directions = away_from(np.zeros_like(origin.u), 4)
        if origin.slope:
            directions = np.vstack([origin.alpha, directions])
        scouts = snapped(np.concatenate([radius * directions for radius in _SCOUT_RADII]))
        values = np.nan_to_num((yield from self._margin.values(scouts)), nan=np.inf)
        for scout, value in zip(scouts, values, strict=True):
            self._note(scout, value)
        # Beyond what the slope at the origin accounts for, unless that slope itself leads far.
        expected = self._at_origin + scouts @ origin.gradient * (origin.beta > MAX_INDEX)
        promising = (values < expected - 0.01 * self._at_origin) & (values < self._at_origin)
        distances = np.linalg.norm(scouts, axis=1).round(6)
        order = np.lexsort((values, distances * (values <= 0), values > 0))
        starts = [scouts[k] for k in order if promising[k] or values[k] <= 0][:3]
        if self.nearest_failure is None and origin.slope == 0:
            for scout in scouts[: len(directions)][np.isinf(values[: len(directions)])]:
                yield from self._approach_failed_run(scout)
        if self.nearest_failure is not None:
            starts.insert(0, self.nearest_failure)
        if origin.slope == 0 and np.any(np.isfinite(values) & (values != self._at_origin)):
            starts.append(nudged(origin.u, 0.1))
        for start in {start.tobytes(): start for start in starts}.values():
            if (yield from self._value(start)) <= 0:
                start = yield from self._crossing(start)
            point = yield from self.descend(start)
            if point.status is Status.FOUND or self.met_known:
                return point
        if self.nearest_failure is not None:
            return stalled
        is_near = abs(stalled.beta) < _SCOUT_RADII[-1]
        if np.isinf(values).all() or (np.isinf(values).any() and is_near):
            margin = self._margin
            raise margin.limit_state.failure(f" before {margin.name!r} reached its limit")
        return replace(stalled, status=Status.UNREACHABLE)

    def _approach_failed_run(self, broken: Array) -> Search[None]:
        """Look for failure between the origin and a point at which the model gives no answer."""
        low, high = 0.0, 1.0
        for _ in range(5):
            middle = (low + high) / 2
            value = yield from self._value(snapped(middle * broken))
            low, high = (low, middle) if np.isnan(value) else (middle, high)

    def refutes(self, point: DesignPoint) -> bool:
        """Whether a run has shown that failure lies nearer than this point."""
        nearest = self.nearest_failure
        allowance = 0.01 + self._tolerance**2 + 3 * self._margin.beta_noise(point.slope)
        return point.beta < -allowance or (
            nearest is not None and float(np.linalg.norm(nearest)) < point.beta - allowance
        )

    def nearer_start(self, point: DesignPoint, check_saddle: bool) -> Search[Array | None]:
        """Where to search again, if there is a sign that this point is not the nearest."""
        radius = float(np.linalg.norm(point.u))
        if point.beta < 0 and radius > 0.05:  # the far side of a failure region
            inside = snapped(point.u - min(0.05, radius / 4) * unit(point.u))
            yield from self._value(inside)
        if self.refutes(point) and self.nearest_failure is not None:
            return (yield from self._crossing(self.nearest_failure))
        self.shape = Shape()
        if check_saddle:
            off_plane = self._at_origin - point.value + float(point.gradient @ point.u)
            looks_flat = abs(off_plane) < 1e-4 * self._at_origin
            self.shape = yield from shape_at(self._margin, point, looks_flat=looks_flat)
        sideways = self.shape.way_off
        if sideways is None:
            return None
        sides = np.array([turned(point.u, sideways, angle) for angle in (0.5, -0.5)])
        values = np.nan_to_num((yield from self._margin.values(sides)), nan=np.inf)
        return sides[np.argmin(values)]


def _newton_step(point: DesignPoint, curvature: Array | None) -> tuple[Array, float]:
    """The step to the nearest point of the linearised surface, and its Lagrange multiplier."""
    pull, push = point.u, point.gradient
    if curvature is not None:
        pull, push = np.linalg.solve(curvature, np.column_stack([pull, push])).T
    multiplier = float((point.value - point.gradient @ pull) / (point.gradient @ push))
    return -(pull + multiplier * push), multiplier


def _updated(curvature: Array | None, move: Array, change: Array) -> Array | None:
    """The curvature after a step. None is the identity."""
    updated = damped_bfgs(np.eye(len(move)) if curvature is None else curvature, move, change)
    # Steps across a jump or a plateau can make it singular.
    is_sound = np.trace(updated) < 1e8 and np.linalg.eigvalsh(updated)[0] > 1e-7
    return updated if is_sound else None

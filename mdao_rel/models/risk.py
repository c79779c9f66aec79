"""The expected cost of a failure event at one design, with its derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import ConvergenceError
from mdao_rel.events.algebra import Event
from mdao_rel.methods.form import first_order
from mdao_rel.methods.form.confirmation import SearchPlan, at_origin, confirm_design_points
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.joint_point import linearized_jointly
from mdao_rel.methods.form.linearized import LinearizedEvent
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Margin, Status, run_together
from mdao_rel.models.design import Design
from mdao_rel.probability.distribution import hazard

Points = Mapping[int, Sequence[DesignPoint]]

# So many design points of one mode are kept as starts.
MOST_STARTS = 4
_TOLERANCE = 1e-4
# Where the model fails before its limit, it is enough that failure is no nearer than this.
_FAR_ENOUGH = 8.0
_LEAST_COST = 1e-300
# A plane whose turning by a radian moves the index by less is not worth a gradient of the model.
_LEAST_PULL = 1e-3
# A sampled share of the failures is mostly noise below this.
_SMALL_SHARE = 0.01
_FITS, _LARGEST_SHIFT = 6, 1.5


@dataclass(frozen=True, eq=False)
class PricedEvent:
    """Its cost is `factor`, times the output at the place `cost_row` if that is not None.

    A requirement that is no event has an `index` of its own.
    """

    event: Event
    modes: Indices
    factor: float
    cost_row: int | None
    index: Callable[[Array, Array], first_order.FirstOrder] | None

    def cost_at(self, design: Design) -> float:
        if self.cost_row is None:
            return self.factor
        return self.factor * float(design.outputs_at_means()[self.cost_row])


@dataclass(frozen=True, eq=False)
class IndexCorrection:
    """What makes a first-order index the true one, near the parameters `anchor`.

    Each mode's index gets its entry of `shifts`, and then the event's gets `offset`, and `tilt` in
    its gradient. Far from the anchor the tilt means nothing, so it adds at most one.
    """

    shifts: Array | float = 0.0
    offset: float = 0.0
    tilt: Array | float = 0.0
    anchor: Array | float = 0.0

    def at(self, p: Array) -> tuple[float, float]:
        """Its value, and the share of the tilt that is left in its gradient."""
        added = float(np.tanh(np.sum(self.tilt * (p - self.anchor))))
        return self.offset + added, 1 - added**2


class Risk:
    """`cost` times the probability of `beta`, which is the first-order index with a correction.

    Searches begin at `starts` (starts, modes, variables), or at the origin where those are zero.
    Unless it `confirms` its design points, each mode has only the one that its first start finds.
    """

    def __init__(
        self,
        priced: PricedEvent,
        design: Design,
        starts: Array,
        confirms: bool,
        correction: IndexCorrection,
    ) -> None:
        self.priced, self._design, self._limit_state = priced, design, design.limit_state
        self._starts = dict(zip(priced.modes.tolist(), starts.swapaxes(0, 1), strict=True))
        self.points, is_confirmed = (
            (self._screened(self._confirmed), True) if confirms else self._plain()
        )
        self.linear = self._nearest(self.points)
        if is_confirmed and priced.index is None:
            points = [self.points[mode] for mode in self._starts]
            regions = LinearizedEvent.of_regions(priced.event, [*self._starts], points)
            self.linear = linearized_jointly(self._limit_state, regions)
        self._owners = np.argmax(self.linear.modes[:, None] == priced.modes, axis=1)
        self._found = self._shifted(correction.shifts)
        # With the modes' shifts, and without the rest of the correction.
        self.first_order_beta = float(np.clip(self._found.beta, -MAX_INDEX, MAX_INDEX))
        added, self.tilt_share = correction.at(design.p)
        self.beta, self.correction = self.first_order_beta + added, correction
        self.cost = priced.cost_at(design)
        if np.isnan(self.cost + self.beta):
            raise design.exact.failure()
        self.pf, self.hazard = float(special.ndtr(-self.beta)), float(hazard(self.beta))
        self.log_value = float(np.log(max(self.cost, _LEAST_COST)) + special.log_ndtr(-self.beta))

    def _plain(self) -> tuple[Points, bool]:
        """The points by the cheapest means that works, and whether that was confirmation."""
        with suppress(ConvergenceError):
            points = self._screened(self._searched)
            if all(point.status is not Status.STALLED for (point,) in points.values()):
                return points, False
        with suppress(ConvergenceError):
            return self._screened(self._confirmed), True
        # A very safe design may have its limit where the model does not run. The planes at the
        # origin serve a driver that passes through, and no result is given without confirmation.
        origin = at_origin(self._limit_state)
        return {mode: [origin[mode]] for mode in self._starts}, False

    def _nearest(self, points: Points) -> LinearizedEvent:
        priced, planes = self.priced, [points[mode][0] for mode in self._starts]
        return LinearizedEvent(priced.event, priced.modes, planes, index=priced.index)

    def _shifted(self, shifts: Array | float) -> first_order.FirstOrder:
        beta, alpha = first_order.planes_of(self.linear.planes)
        beta = beta + np.broadcast_to(shifts, len(self._starts))[self._owners]
        if self.linear.index is not None:
            return self.linear.index(beta, alpha)
        return first_order.event_first_order(self.linear.event, beta, alpha)

    def shifts_for(self, importance: Array) -> Array:
        """The shifts that give each mode this probability of having failed, given the event.

        They put the ridges of the index, where one mode takes over from another, in their places.
        """
        shifts, modes = np.zeros(len(importance)), [*self._starts]
        beta = np.clip([self.points[mode][0].beta for mode in modes], 0, MAX_INDEX)
        for _ in range(_FITS):
            own = self.linear.by_mode(self._shifted(shifts).importance, modes)
            ratios = np.log((importance + _SMALL_SHARE) / (own + _SMALL_SHARE))
            shifts = np.clip(shifts - ratios / hazard(beta), -_LARGEST_SHIFT, _LARGEST_SHIFT)
        return shifts

    def shift_gradient(self) -> Array:
        """The derivatives of `beta` to the shifts."""
        telling = self._telling()
        weights = self._found.dbeta_dbeta[telling]
        return np.bincount(self._owners[telling], weights, len(self._starts)).astype(float)

    def _screened(self, find: Callable[[float], Points]) -> Points:
        """What `find` gives, for an index beyond which a mode cannot matter to the event."""
        if len(self._starts) == 1 or self.priced.index is not None:
            return find(np.inf)

        def farthest(points: Points) -> float:
            return first_order.screening_index(max(self._nearest(points).solve().beta, 0))

        origin = at_origin(self._limit_state)
        points = find(first := farthest({mode: [origin[mode]] for mode in self._starts}))
        return find(second) if (second := farthest(points)) > first + 1 else points

    def _searched(self, farthest: float) -> Points:
        limit_state, starts = self._limit_state, {m: own[0] for m, own in self._starts.items()}
        origin = at_origin(limit_state) if farthest < np.inf else []
        far = {m: [origin[m]] for m in starts if origin and origin[m].beta > farthest}
        near = {m: start for m, start in starts.items() if m not in far or start.any()}
        searches = [
            find_design_point(Margin(limit_state, m), u, _TOLERANCE, check_saddle=not u.any())
            for m, u in near.items()
        ]
        found = zip(near, run_together(limit_state, searches), strict=True)
        return far | {mode: [point] for mode, point in found}

    def _confirmed(self, farthest: float) -> Points:
        plans = {
            mode: SearchPlan([u for u in own if u.any()], _TOLERANCE, farthest, enough=_FAR_ENOUGH)
            for mode, own in self._starts.items()
        }
        points = confirm_design_points(self._limit_state, plans)
        # A plane that holds branches has the slope of a chord to its target, and here a tangent
        # is wanted.
        targets = {mode: own[0].beta for mode, own in points.items() if own[0].is_equivalent}
        if not targets:
            return points
        plans |= {mode: replace(plans[mode], target=beta) for mode, beta in targets.items()}
        again = confirm_design_points(self._limit_state, plans)
        return points | {m: again[m] for m in targets if again[m][0].beta < targets[m] + 1e-3}

    def ends(self) -> Array:
        """Its design points, as the starts for a design nearby."""
        ends = np.zeros((MOST_STARTS, len(self._starts), self._limit_state.size))
        for k, mode in enumerate(self._starts):
            plain = [p for p in self.points[mode] if not p.is_equivalent]
            found = [p.u for p in plain if p.status is Status.FOUND]
            for place, u in enumerate(found[:MOST_STARTS]):
                ends[place, k] = u
        return ends

    def _telling(self) -> list[int]:
        """The planes that move the index."""
        is_finite = abs(self.first_order_beta) < MAX_INDEX
        each = enumerate(zip(self._found.dbeta_dbeta, self.linear.planes, strict=True))
        return [k for k, (weight, p) in each if is_finite and weight and np.isfinite(p.beta)]

    @cached_property
    def first_order_gradient(self) -> Array:
        limit_state, telling = self._limit_state, self._telling()
        if not telling:
            return np.zeros(len(limit_state.p))
        modes, planes = self.linear.modes[telling], [self.linear.planes[k] for k in telling]
        each = first_order.index_gradients(limit_state, modes, planes)
        gradient: Array = self._found.dbeta_dbeta[telling] @ each
        # The design also turns the planes, and so changes how much their failures overlap.
        pulls = first_order.pulls_on(planes, self._found.dbeta_ddirection[telling])
        is_smooth = np.array([not p.support for p in planes]) & (limit_state.noise[modes] == 0)
        turning = np.flatnonzero(is_smooth & (np.linalg.norm(pulls, axis=1) > _LEAST_PULL))
        if not len(turning):
            return gradient
        turned = modes[turning], [planes[k] for k in turning], pulls[turning]
        return gradient + first_order.alpha_term(limit_state, *turned)

    @property
    def index_gradient(self) -> Array:
        return self.first_order_gradient + self.tilt_share * self.correction.tilt

    @cached_property
    def log_gradient(self) -> Array:
        """The derivatives of `log_value` to the parameters."""
        gradient: Array = -self.hazard * self.index_gradient
        if (row := self.priced.cost_row) is None or self.cost <= _LEAST_COST:
            return gradient
        if np.isnan(to_cost := self._design.jacobian_at_means()[row]).any():
            raise self._design.exact.failure()
        return gradient + self.priced.factor * to_cost / self.cost

    def margin_weights(self) -> Iterator[tuple[float, Array, int]]:
        """The derivative of `log_value` to a margin, with the point u and the mode of each."""
        for k in self._telling():
            plane = self.linear.planes[k]
            weight = -self.hazard * self._found.dbeta_dbeta[k] / plane.slope
            for share, u in plane.evaluation_points:
                yield share * weight, u, int(self.linear.modes[k])

"""What is known, at one design, of the design point (MPP) of every mode constraint."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.performance import Role
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_space import Slack
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.methods.form import first_order
from mdao_rel.methods.form.searches import DesignPoint, snapped
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.models.design import Design
from mdao_rel.probability.distribution import log_normal_density

_ALPHA_STEP = 0.02


@dataclass(frozen=True, eq=False)
class PointState:
    """One design point of one mode constraint, and how the model is run for it."""

    constraint: int
    point: DesignPoint
    role: Role = Role.MEANS
    shared_point: Array | None = None
    # How far from the design point its run may be, which grows as the mode matters less.
    radius: float = thresholds.FINEST_RADIUS
    # Set where the linearisation at the origin says nothing of this point, or has misled before.
    distrusts_origin: bool = False
    # The point as the driver last had it.
    planned: DesignPoint | None = None


@dataclass(frozen=True, eq=False)
class DesignPoints:
    """`states` has one for each mode constraint, in order, and then any secondary design points.

    `required` is the index that each requirement is to reach, and `confirmed` holds all design
    points of each mode once they have been confirmed at this design.
    """

    constraints: ModeConstraints
    required: Mapping[str, float]
    design: Design
    states: tuple[PointState, ...]
    confirmed: Mapping[int, Sequence[DesignPoint]] = field(default_factory=dict)
    # The margin that one unit of each mode constraint's index is worth.
    margin_scales: Array = field(default_factory=lambda: np.zeros(0))
    # A system's index is costly, so the latest is handed on to the copies of this record.
    _latest: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def limit_state(self) -> LimitStateFunction:
        return self.design.limit_state

    @property
    def primary(self) -> tuple[PointState, ...]:
        return self.states[: len(self.constraints)]

    @property
    def secondary(self) -> tuple[PointState, ...]:
        return self.states[len(self.constraints) :]

    @property
    def parameters(self) -> Array:
        return self.design.p

    @property
    def nearest(self) -> list[DesignPoint]:
        """For each mode constraint, its point of least index."""
        return [state.point for state in self.worst()]

    def worst(self) -> list[PointState]:
        worst = list(self.primary)
        for state in self.secondary:
            k = state.constraint
            worst[k] = min(worst[k], state, key=lambda own: own.point.beta)
        return worst

    def mode(self, state: PointState) -> int:
        return int(self.constraints.modes[state.constraint])

    def is_fixed(self, state: PointState) -> bool:
        return state.constraint < self.constraints.fixed

    def target(self, state: PointState) -> float:
        """The index at which a point is to be run: its requirement's, or else its own."""
        if self.is_fixed(state):
            return self.required[self.constraints.singles[state.constraint].name]
        limit = self.constraints.screening_index[state.constraint] + 1
        return float(np.clip(state.point.beta, -limit, limit))

    def wanted(self, state: PointState) -> Array:
        return snapped(self.target(state) * state.point.alpha)

    def is_close(self, state: PointState) -> bool:
        """Whether its index is low enough for the mode to matter."""
        limit = self.constraints.screening_index[state.constraint]
        if self.is_fixed(state):
            limit = self.target(state) + thresholds.SPARE_INDEX
        return state.point.slope != 0 and state.point.beta < limit

    def is_near(self, state: PointState) -> bool:
        """Whether it needs runs near its design point, rather than the plane at the origin."""
        return self.is_close(state) or (state.distrusts_origin and state.point.slope != 0)

    def near(self) -> list[PointState]:
        return list(filter(self.is_near, self.states))

    def estimates(self) -> dict[str, first_order.FirstOrder]:
        """The first-order estimate of each requirement."""
        points, (known, estimates) = self.nearest, self._latest.get("estimates", ([], {}))
        if len(known) != len(points) or any(map(operator.is_not, known, points)):
            estimates = {}
            for c in self.constraints.declared:
                own = [points[k] for k in self.constraints.of[c.name]]
                estimates[c.name] = c.requirement._first_order(*first_order.planes_of(own))
            self._latest["estimates"] = points, estimates
        return dict(estimates)

    def indices(self) -> dict[str, float]:
        return {name: estimate.beta for name, estimate in self.estimates().items()}

    def index_gradients(self, states: Sequence[PointState] | None = None) -> Array:
        """The derivatives of each index to the parameters, by default of the nearest points."""
        states = self.worst() if states is None else states
        modes = self.constraints.modes[[state.constraint for state in states]]
        return first_order.index_gradients(self.limit_state, modes, [s.point for s in states])

    def slacks(self) -> dict[str, Slack]:
        """Each requirement's index above its target, with its gradient."""
        gradients, of = self.index_gradients(), self.constraints.of
        return {
            name: (found.beta - self.required[name], found.dbeta_dbeta @ gradients[of[name]])
            for name, found in self.estimates().items()
        }

    def is_past_a_peak(self) -> bool:
        """Whether a mode that is far too weak fails, or is safer, where it is about to be run.

        A pole or a resonance then lies in between, and the run there would mislead the driver.
        """
        own = [state for state in self.states if state.role is Role.OWN]
        if not (weak := [s for s in own if s.point.beta < self.target(s) - thresholds.FAR_SHORT]):
            return False
        rows = self.limit_state.values(np.array([*map(self.wanted, weak)]), gradients_follow=True)
        return any(not g[self.mode(s)] < s.point.value for s, g in zip(weak, rows, strict=True))

    def model_noise(self) -> float:
        """The noise of the model as an error in an index."""
        states = [s for s in self.worst() if abs(s.point.beta) < thresholds.FARTHEST_INDEX]
        errors = [self.limit_state.noise[self.mode(s)] / s.point.slope for s in states]
        return max(errors, default=0.0)

    def sampling_noise(self) -> float:
        """Likewise for a system near its target whose probability is only roughly sampled."""
        found, near = self.estimates().items(), thresholds.NEAR_TARGET
        active = [own for name, own in found if abs(own.beta - self.required[name]) < near]
        error = max((own.error / np.exp(log_normal_density(own.beta)) for own in active), default=0)
        varying = thresholds.VARYING_SHARE * (error - thresholds.ROUGH_INDEX)
        return float(np.clip(varying, 0, thresholds.MOST_SAMPLING_NOISE))

    def alpha_term(self, name: str) -> Array | None:
        """What the sensitivity of the alphas adds to the gradient of a system's index.

        It takes one gradient of the model for each mode whose alpha matters. It is left out, as
        None, where too many do or the model is noisy.
        """
        own: Indices = self.constraints.of[name]
        points, weights = [self.nearest[k] for k in own], self.estimates()[name].dbeta_ddirection
        alphas = np.array([point.alpha for point in points])
        pulls = weights - (weights * alphas).sum(axis=1, keepdims=True) * alphas
        sizes = np.linalg.norm(pulls, axis=1) * [np.isfinite(point.beta) for point in points]
        matter = np.flatnonzero(sizes > max(0.01 * sizes.max(), 1e-3))
        is_noisy = self.limit_state.noise[self.constraints.modes[own]].any()
        if len(matter) > thresholds.MOST_ALPHA_MODES or is_noisy:
            return None
        modes, at = self.constraints.modes[own[matter]], self.limit_state.sensitivities
        u = np.array([points[k].u for k in matter]).reshape(len(matter), self.limit_state.size)
        beside = snapped(u + _ALPHA_STEP * pulls[matter] / sizes[matter, None])
        change = at(beside, modes) - at(u, modes)
        return -np.array([sizes[k] / (_ALPHA_STEP * points[k].slope) for k in matter]) @ change

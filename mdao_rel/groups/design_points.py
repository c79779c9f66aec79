"""What is known, at one design, of the design point (MPP) of every mode constraint."""

import operator
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.components.performance import Role
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_space import Slack
from mdao_rel.groups.mode_constraints import ModeConstraints
from mdao_rel.methods.form import first_order
from mdao_rel.methods.form.searches import DesignPoint, Status, snapped
from mdao_rel.methods.form.sharing import leaders
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.models.design import Design
from mdao_rel.probability.distribution import log_normal_density

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Correction:
    """Makes `gain * margin + tilt @ p + offset`, at the means, a mode's index times its slope.

    Afterwards the mode is run within `sharing` of its design point.
    """

    gain: float
    tilt: Array
    offset: float
    sharing: float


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
    correction: Correction | None = None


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
    # Where modes had design points before. The driver runs those that have a role.
    earlier: tuple[PointState, ...] = ()
    # For each mode with branches, the plane that holds its whole probability.
    branched: Mapping[int, DesignPoint] = field(default_factory=dict)
    # For each system whose risk has been allocated, the least indices of its modes.
    floors: Mapping[str, Array] = field(default_factory=dict)
    # A system's index is costly, so the latest is handed on to the copies of this record.
    _latest: dict[Hashable, Any] = field(default_factory=dict, repr=False)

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

    @cached_property
    def binding(self) -> list[PointState]:
        """Every point that must reach its target, beginning with one for each mode constraint.

        The likeliest of several cases need not: the plane of them all takes its place.
        """
        states = list(self.states)
        for k, mode in enumerate(self.constraints.modes.tolist()) if self.branched else ():
            if (plane := self.branched.get(mode)) is not None and plane.cases:
                states[k] = PointState(k, plane)
            elif plane is not None:
                states.append(PointState(k, plane))
        return states

    def worst(self) -> list[PointState]:
        worst = self.binding[: len(self.constraints)]
        for state in self.binding[len(worst) :]:
            k = state.constraint
            worst[k] = min(worst[k], state, key=lambda own: own.point.beta)
        return worst

    def rivals(self, measured: int) -> list[PointState]:
        """The first secondary point of each of the `measured` constraints that has any."""
        return [
            *{s.constraint: s for s in self.secondary[::-1] if s.constraint < measured}.values()
        ]

    def has_several(self, state: PointState) -> bool:
        """Whether its mode has, or has had, a design point elsewhere."""
        return any(other.constraint == state.constraint for other in self.secondary + self.earlier)

    def with_states(self, changed: Mapping[PointState, PointState]) -> Self:
        return replace(self, states=tuple(changed.get(state, state) for state in self.states))

    def mode(self, state: PointState) -> int:
        return int(self.constraints.modes[state.constraint])

    def is_fixed(self, state: PointState) -> bool:
        return state.constraint < self.constraints.fixed

    def goal(self, constraint: int) -> float:
        """The highest index that is required of a mode constraint, or of a system that it is in."""
        return float(self._levels[0][constraint])

    def least_index(self, constraint: int) -> float:
        """The index below which a mode must not fall: its target, its floor, or else its own."""
        return (
            self.target(self.states[constraint])
            if np.isnan(floor := self._levels[1][constraint])
            else float(floor)
        )

    @cached_property
    def _levels(self) -> Array:
        levels = np.full((2, len(self.constraints)), np.nan)
        for name, own in self.constraints.of.items():
            levels[0, own] = np.fmax(levels[0, own], self.required[name])
            levels[1, own] = np.fmax(levels[1, own], self.floors.get(name, np.nan))
        return levels

    @cached_property
    def is_in_series(self) -> Marks:
        """The mode constraints whose failure alone fails a system."""
        marks = np.zeros(len(self.constraints), dtype=bool)
        for system in self.constraints.systems:
            own = self.constraints.of[system.name]
            marks[own] |= system.requirement._critical_modes(np.zeros(len(own))).all()
        return marks

    def target(self, state: PointState, index: float | None = None) -> float:
        """How far out a point is to be run: at its target, near its floor, or else at its index."""
        if self.is_fixed(state):
            return self.goal(state.constraint)
        index = state.point.beta if index is None else index
        floor = self._levels[1][state.constraint]
        limit = self.constraints.screening_index[state.constraint] + 1
        return float(np.clip(floor if index < floor + 1 else index, -limit, limit))

    def wanted(self, state: PointState) -> Array:
        return snapped(self.target(state) * state.point.alpha)

    def foreseen(self, state: PointState) -> float:
        """The index that a state's correction gives it at this design."""
        assert state.correction is not None and state.planned is not None
        own, margin = state.correction, self.limit_state.values_at_means()[self.mode(state)]
        return (
            float(own.gain * margin + own.tilt @ self.parameters + own.offset) / state.planned.slope
        )

    def runs(
        self, states: Sequence[PointState], sharing: float = 0.0
    ) -> Iterator[tuple[PointState, Array, bool]]:
        """Where to run each state, and whether that run is its alone."""
        if states:
            wanted = np.array([self.wanted(state) for state in states])
            radii = np.maximum([state.radius for state in states], sharing)
            company = np.bincount(leader := leaders(wanted, radii))
            for state, first in zip(states, leader, strict=True):
                yield state, wanted[first], bool(company[first] == 1)

    def linearized_at(self, where: Mapping[PointState, Array]) -> dict[PointState, PointState]:
        """Some states, with their planes at these points. One on a kink keeps its faces."""
        if not where:
            return {}
        u, modes = np.array([*where.values()]), np.array([*map(self.mode, where)])
        values = self.limit_state.mode_values(u, modes).tolist()
        gradients, changed = np.nan_to_num(self.limit_state.mode_gradients(u, modes)), {}
        for k, state in enumerate(where):
            point = DesignPoint(u[k], values[k], gradients[k], Status.ESTIMATED)
            if state.point.is_on_kink and u[k].any():
                point = replace(point, gradient=state.point.gradient, support=state.point.support)
            changed[state] = replace(state, point=point)
        return changed

    def weighed(self) -> Self:
        """Allow each mode of a system a distance from its design point, by how much it matters."""
        constraints, estimates = self.constraints, self.estimates()
        radii = np.full(len(constraints), np.inf)
        radii[: constraints.fixed] = thresholds.FINEST_RADIUS
        for system in constraints.systems:
            own, weights = constraints.of[system.name], estimates[system.name].dbeta_dbeta
            radii[own] = np.minimum(radii[own], first_order.sharing_radii(weights))
        return self.with_states({s: replace(s, radius=radii[s.constraint]) for s in self.states})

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

    def holding(self) -> list[PointState]:
        """The points that matter to a requirement without slack."""
        matters = np.zeros(len(self.constraints), dtype=bool)
        for name, found in self.estimates().items():
            if found.beta < self.required[name] + thresholds.ACTIVE_SLACK:
                matters[self.constraints.of[name]] |= np.abs(found.dbeta_dbeta) > 1e-3
        least = [point.beta + thresholds.ACTIVE_SLACK for point in self.nearest]
        near = (state for state in self.near() if matters[state.constraint])
        return [state for state in near if state.point.beta < least[state.constraint]]

    def remembered(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, unless it has been made for these very points before."""
        points, (known, made) = self.nearest, self._latest.get(key, ([], None))
        if made is None or len(known) != len(points) or any(map(operator.is_not, known, points)):
            self._latest[key] = points, (made := make())
        return made

    def estimates(self) -> dict[str, first_order.FirstOrder]:
        """The first-order estimate of each requirement."""

        def make() -> dict[str, first_order.FirstOrder]:
            (beta, alpha), of = first_order.planes_of(self.nearest), self.constraints.of
            each = ((c.name, c.requirement._first_order) for c in self.constraints.declared)
            return {name: index(beta[of[name]], alpha[of[name]]) for name, index in each}

        return dict(self.remembered("estimates", make))

    def indices(self) -> dict[str, float]:
        return {name: estimate.beta for name, estimate in self.estimates().items()}

    def index_gradients(self, states: Sequence[PointState] | None = None) -> Array:
        """The derivatives of each index to the parameters, by default of the nearest points."""
        states = self.worst() if states is None else states
        modes = self.constraints.modes[[state.constraint for state in states]]
        return first_order.index_gradients(self.limit_state, modes, [s.point for s in states])

    def slacks(self, but: Collection[str] = ()) -> dict[str, Slack]:
        """Each requirement's index above its target, with its gradient.

        A mode's other design points have one each. So have the modes of a system whose risk is
        allocated: those at their floors are as far short as the system is.
        """
        worst, of, slacks = self.worst(), self.constraints.of, {}
        binding = set(self.binding)
        states = [*worst, *(s for s in self.states if s in binding and s not in worst)]
        gradients = self.index_gradients(states)
        for name, found in self.estimates().items():
            slack, own = found.beta - self.required[name], of[name].tolist()
            if name in but:
                continue
            if name not in self.floors:
                slacks[name] = slack, found.dbeta_dbeta @ gradients[own]
            for k, state in enumerate(states):
                if state.constraint in own and name in self.floors:
                    spare = state.point.beta - self.floors[name][own.index(state.constraint)]
                    slacks[f"{name}:{k}"] = max(spare, 0.0) + slack, gradients[k]
                elif k >= len(worst) and state.constraint in own and self.is_fixed(state):
                    slacks[f"{name}:{k}"] = state.point.beta - self.required[name], gradients[k]
        return slacks

    def is_past_a_peak(self) -> bool:
        """Whether a mode that is far too weak fails, or is safer, where it is about to be run.

        A pole or a resonance then lies in between, and the run there would mislead the driver.
        """
        own = [state for state in self.states if state.role is Role.OWN or state.correction]
        reach = {s: max(s.point.beta, float(np.linalg.norm(s.point.u))) for s in own}
        if not (weak := [s for s in own if reach[s] < self.target(s) - thresholds.FAR_SHORT]):
            return False
        u = np.array([*map(self.wanted, weak)])
        rows = self.limit_state._values_of(u, enumerate(map(self.mode, weak)))
        return any(not g[self.mode(s)] < s.point.value for s, g in zip(weak, rows, strict=True))

    def is_on_a_plateau(self) -> bool:
        """Whether a mode fails where it is about to be run, and has no slope or no value there."""
        own = [s for s in self.states if s.role is Role.OWN and s.point.beta < self.target(s)]
        try:
            there = self.linearized_at({state: self.wanted(state) for state in own}).values()
        except ConvergenceError:
            return True
        return any(state.point.slope == 0 and state.point.value < 0 for state in there)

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
        None, where too many do, the model is noisy or the index has a kink.
        """
        own: Indices = self.constraints.of[name]
        points, weights = [self.nearest[k] for k in own], self.estimates()[name].dbeta_ddirection
        pulls = first_order.pulls_on(points, weights)
        sizes = np.linalg.norm(pulls, axis=1)
        matter = np.flatnonzero(sizes > max(0.01 * sizes.max(), 1e-3))
        is_noisy = self.limit_state.noise[self.constraints.modes[own]].any()
        if len(matter) > thresholds.MOST_ALPHA_MODES or is_noisy or name in self.floors:
            return None
        modes, turning = self.constraints.modes[own[matter]], [points[k] for k in matter]
        return first_order.alpha_term(self.limit_state, modes, turning, pulls[matter])

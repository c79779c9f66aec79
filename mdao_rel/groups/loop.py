"""The one loop: it runs a driver again and again, until its design has been confirmed."""

from dataclasses import replace
from itertools import cycle

import numpy as np

from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import thresholds, tracking
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.driving import DrivenProblem
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.groups.optimality import Optimality


class Loop:
    """Each step takes a frozen `CycleState` and returns the next. The loop itself keeps nothing."""

    most_oscillations = thresholds.MOST_OSCILLATIONS

    def __init__(self, driven: DrivenProblem, judge: Optimality) -> None:
        self.driven, self.judge, self.space = driven, judge, driven.space

    def cycles(self, state: CycleState) -> CycleState:
        """Take the five steps in turn, until one of them gives a verdict."""
        state = state.begun()
        for step in cycle((self.prepare, self.drive, self.update, self.test, self.confirm)):
            if (state := step(state)).message:
                break
        return state

    def prepare(self, state: CycleState) -> CycleState:
        """Scale the problem, and choose where each mode is run and how closely to solve."""
        if self._is_spent(state):
            return self._given_up(state)
        points, movement = state.points, state.movement if state.cycles else 0.0
        self.space.measure_scales(points.design, points.index_gradients(points.near()))
        objective, is_first = self.space.scaled_objective(points.design), state.driver_runs == 0
        sharing = min(thresholds.SHARING_PER_MOVEMENT * movement, thresholds.WIDEST_SHARING)
        points = tracking.planned(points, sharing, at_means=is_first)
        if state.began_safe and not state.formulation._searches and points.is_past_a_peak():
            return state.failed("The design has come too near a peak of a limit state.")
        rough = min(thresholds.PRECISION_PER_MOVEMENT * movement**2, thresholds.ROUGHEST_PRECISION)
        if is_first and not state.formulation._searches:
            rough = thresholds.FIRST_PRECISION
        precision = max(thresholds.FINEST_PRECISION, thresholds.NOISE_SHARE * state.noise(), rough)
        return replace(state, points=points, objective_before=objective, precision=precision)

    def drive(self, state: CycleState) -> CycleState:
        """Freeze the points in the formulation's inputs, and run the driver."""
        return replace(self.driven.run(state), cycles=state.cycles + 1)

    def update(self, state: CycleState) -> CycleState:
        """Bring the design points to the driver's design, and fall back if they do not settle."""
        before, state = state, self._followed(state)
        if name := self.space.runaway(state.points.design):
            message = f"The objective improves without end. Bound {name!r}."
            return replace(state.failed(message), may_restart=False)
        state = replace(state, oscillations=state.oscillations + _oscillates(state, before))
        if state.oscillations >= self.most_oscillations:
            state = state.fallen_back()
        fast = thresholds.FAST_RATIO * before.movement
        if before.formulation._reuses_runs and thresholds.FAR_MOVEMENT < state.movement < fast:
            return replace(state, is_searched=False)
        roughness = min(thresholds.SEARCH_PER_MOVEMENT * state.movement, thresholds.ROUGHEST_SEARCH)
        try:
            points = tracking.searched(state.points, roughness)
            return replace(state, points=points, is_searched=True)
        except ConvergenceError as error:
            return _unconfirmed(state, error)

    def test(self, state: CycleState) -> CycleState:
        """Count the progress, and see whether the design is feasible and optimal."""
        if not state.is_searched:
            return replace(state, is_candidate=False)
        state = replace(state, setbacks=0 if state.driver_converged else state.setbacks + 1)
        state = replace(state, stalls=state.stalls + 1 if self.judge.has_stalled(state) else 0)
        try:
            is_near = state.stalls or state.movement < thresholds.FAR_MOVEMENT
            if is_near and self.judge.shortfalls(state):
                state = self._restored(state)
            if self.judge.shortfalls(state):
                return replace(state, is_candidate=False)
            return self.judge.tested(state)
        except ConvergenceError as error:
            return _unconfirmed(state, error)

    def confirm(self, state: CycleState) -> CycleState:
        """Confirm every design point of a candidate, and succeed if it is still the optimum."""
        if not state.is_candidate:
            return state
        try:
            state = replace(state, points=tracking.confirmed(state.points))
            if state.points.design.responses_hold() and not self.judge.shortfalls(state):
                state = self.judge.retested(state)
                if state.is_candidate:
                    return replace(state, success=True, message=self.judge.success_message(state))
        except ConvergenceError as error:
            return _unconfirmed(state, error)
        return replace(state, stalls=0)

    def start(self, formulation: Formulation) -> CycleState:
        """The state at the problem's present design, brought within its bounds."""
        space, p, constraints = self.space, self.driven.parameters(), self.driven.group.constraints
        space.restart_scaling()
        p[space.columns] = np.clip(p[space.columns], space.lower, space.upper)
        self.driven.set_design(p)
        points = tracking.started(constraints, self.driven.bound.at(p))
        return CycleState(formulation if len(constraints) else FORMULATIONS["ria"], points)

    def optimize(self, start: CycleState) -> CycleState:
        """Run the cycles, and run them again where that is known to help.

        Frozen points can lead far astray from a poor start, so after a failure the double loop
        gets its turn from the same start. A population gets a second look close to its design.
        """
        state = self.cycles(start)
        if not state.success and state.may_restart and not start.formulation._searches:
            self.driven.set_design(start.points.design.p)
            points = tracking.started(start.points.constraints, start.points.design)
            points = replace(points, required=start.points.required)
            wary = tuple(replace(s, distrusts_origin=points.is_fixed(s)) for s in points.states)
            again = CycleState(state.fallen_back().formulation, replace(points, states=wary))
            state = self.cycles(replace(again, driver_runs=state.driver_runs, may_restart=False))
        return self._narrowed(state) if state.success and self.judge.is_rough else state

    def _narrowed(self, best: CycleState) -> CycleState:
        """Search again close to a design that a population has left well short of an optimum."""
        space, limit, gained = self.space, np.inf, np.inf
        for narrowing in range(thresholds.MOST_NARROWINGS + 1):
            gain, length = space.descent(best.points.design, best.points.slacks())
            # On a curved constraint, slopes promise more than is there.
            if min(gain, gained) < thresholds.POPULATION_GAIN:
                return best
            if narrowing == thresholds.MOST_NARROWINGS:
                break
            limit = min(2 * length, limit / 2, thresholds.POPULATION_BOX)
            other = replace(self.cycles(replace(best, move_limit=limit)), move_limit=np.inf)
            before, after = (space.scaled_objective(s.points.design) for s in (best, other))
            gained = before - after
            if not other.success or gained < 0:
                best = replace(best, driver_runs=other.driver_runs)
                self.driven.record(best, best.points.design.p)
                return best
            best = other
        doubt = " It was still improving: start again from it, or try 'ga+slsqp'."
        return replace(best, message=best.message + doubt)

    def _followed(self, state: CycleState) -> CycleState:
        """The state at the problem's design, with what the driver's last run there has shown."""
        design, group = self.driven.bound.at(self.driven.parameters()), self.driven.group
        if state.formulation._searches:
            points = tracking.moved(state.points, design, group.searched_points())
            return replace(state, points=points, movement=0.0)
        points, movement = tracking.linearized(state.points, design, group.measured_targets())
        return replace(state, points=points, movement=movement)

    def _restored(self, state: CycleState) -> CycleState:
        """Step onto the constraints, where a driver has stopped just short of them."""
        p = self.space.restored(state.points.design, state.points.slacks())
        if p is None or self.driven.is_raw:
            return state
        self.driven.record(state, p)
        return replace(state, points=tracking.searched(self._followed(state).points))

    def _is_spent(self, state: CycleState) -> bool:
        if self.driven.is_gradient_free:
            is_stuck = state.stalls >= 1 or state.cycles >= thresholds.MOST_CYCLES_WITHOUT_GRADIENTS
        else:
            is_stuck = state.stalls >= thresholds.MOST_STALLS
        is_stuck |= state.setbacks >= thresholds.MOST_SETBACKS
        return state.cycles >= thresholds.MOST_CYCLES or (state.cycles > 1 and is_stuck)

    def _given_up(self, state: CycleState) -> CycleState:
        try:
            state.points.design.responses_hold()
            state = replace(state, points=tracking.confirmed(state.points))
        except ConvergenceError as error:
            return _unconfirmed(state, error)
        return state.failed(self.judge.failure_message(state))


def _oscillates(state: CycleState, before: CycleState) -> bool:
    """Whether a cycle has failed to bring the design points nearer to rest."""
    least = max(thresholds.OSCILLATION_RATIO * before.movement, thresholds.OSCILLATION_FLOOR)
    return state.driver_converged and state.movement > least


def _unconfirmed(state: CycleState, error: ConvergenceError) -> CycleState:
    return state.failed(f"The design could not be confirmed. {error}")

"""The one loop: it runs a driver again and again, until its design has been confirmed."""

from contextlib import suppress
from dataclasses import replace
from itertools import cycle

import numpy as np

from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import allocation, exchange, planning, thresholds, tracking
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.design_points import DesignPoints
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
            try:
                state = step(state)
            except ConvergenceError as error:
                if state.driver_runs == 0:  # not even the start can be evaluated
                    raise
                state = self._unconfirmed(state, error)
            if state.message:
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
        points = planning.planned(self._allocated(state), sharing, at_means=is_first)
        if state.formulation._takes_corrections and not is_first:
            scales = np.zeros(len(points.parameters))
            scales[self.space.columns] = self.space.scales
            is_spent = not state.may_correct or state.cycles > thresholds.MOST_CORRECTED_CYCLES
            with suppress(ConvergenceError):  # where the model fails, it gives no correction
                points = planning.through_the_means(points, scales, sharing, only_kinks=is_spent)
        if state.began_safe and not state.formulation._searches and points.is_past_a_peak():
            return state.failed("The design has come too near a peak of a limit state.")
        if not state.formulation._searches and points.is_on_a_plateau():
            state = state.fallen_back()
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
        # A search within each iteration would jump between a mode's design points, where frozen
        # ones hold them all.
        spare = thresholds.EXCHANGE_OSCILLATIONS * bool(state.points.secondary)
        if state.oscillations >= self.most_oscillations + spare:
            state = state.fallen_back()
        fast = thresholds.FAST_RATIO * before.movement
        if state.oscillations or any(s.point.is_on_kink for s in state.points.states):
            state.points.design.examine_again()
        is_quick = thresholds.FAR_MOVEMENT < state.movement < fast and not state.points.secondary
        if before.formulation._reuses_runs and is_quick:
            return replace(state, is_searched=False)
        roughness = min(thresholds.SEARCH_PER_MOVEMENT * state.movement, thresholds.ROUGHEST_SEARCH)
        led = exchange.with_leads(state.points, jump := max(self._jump_angle(state), roughness))
        points = tracking.searched(led, roughness, jump)
        # Places that hold the design, and yet all lead to one point, lie on a concave limit state.
        is_concave = len(led.earlier) < len(state.points.earlier) and not points.secondary
        if is_concave and state.movement > thresholds.CONCAVE_MOVEMENT:
            state = replace(state, oscillations=0).fallen_back()
        if is_concave and state.formulation._searches:  # which finds that point by itself
            points = replace(points, earlier=())
        has_new_points = len(points.states) > len(state.points.states)
        return replace(state, points=points, is_searched=True, has_new_points=has_new_points)

    def test(self, state: CycleState) -> CycleState:
        """Count the progress, and see whether the design is feasible and optimal."""
        if not state.is_searched:
            return replace(state, is_candidate=False, promised_gain=0.0)
        state = replace(state, setbacks=0 if state.driver_converged else state.setbacks + 1)
        stalls = state.stalls
        state = replace(state, stalls=stalls + 1 if self.judge.has_stalled(state) else 0)
        has_met_kinks = state.has_met_kinks or self.judge.has_broken_its_promise(state)
        state = replace(state, has_met_kinks=has_met_kinks)
        is_near = state.stalls or state.movement < thresholds.FAR_MOVEMENT
        if is_near and self.judge.shortfalls(state):
            state = self._restored(state)
            state = replace(
                state, stalls=stalls + 1 if self.judge.has_stalled(state) else state.stalls
            )
        state = replace(state, promised_gain=0.0)
        if state.formulation._searches and self.judge.is_lost(state):
            # Its searches may be jumping between design points that it has not been given.
            state = replace(state, points=tracking.confirmed(state.points))
        if self.judge.shortfalls(state):
            if self.judge.is_out_of_reach(state):
                # From a safe start, the driver must have leapt something on its way here.
                return replace(
                    self._given_up(state), may_restart=state.may_restart and state.began_safe
                )
            return replace(state, is_candidate=False)
        return self.judge.tested(state)

    def confirm(self, state: CycleState) -> CycleState:
        """Confirm every design point of a candidate, and succeed if it is still the optimum."""
        if not state.is_candidate:
            return state
        before, state = state, replace(state, points=tracking.confirmed(state.points))
        if state.points.design.responses_hold() and not self.judge.shortfalls(state):
            state = self.judge.retested(state, before)
            if state.is_candidate:
                return replace(state, success=True, message=self.judge.success_message(state))
        return replace(state, stalls=0, has_new_points=True)

    def start(self, formulation: Formulation) -> CycleState:
        """The state at the problem's present design, brought within its bounds."""
        space, p, constraints = self.space, self.driven.parameters(), self.driven.group.constraints
        space.restart_scaling()
        p[space.columns] = np.clip(p[space.columns], space.lower, space.upper)
        self.driven.set_design(p)
        points = tracking.started(constraints, self.driven.bound.at(p))
        return CycleState(formulation if len(constraints) else FORMULATIONS["ria"], points)

    def _followed(self, state: CycleState) -> CycleState:
        """The state at the problem's design, with what the driver's last run there has shown."""
        design, group = self.driven.bound.at(self.driven.parameters()), self.driven.group
        if state.formulation._searches:
            points = tracking.moved(state.points, design, group.searched_points())
            return replace(state, points=points, movement=0.0)
        points, movement = tracking.linearized(state.points, design, group.measured_targets())
        misfit = tracking.misfit(points)
        fits = misfit <= max(thresholds.MISFIT_RATIO * state.misfit, thresholds.MISFIT_FLOOR)
        state = replace(state, may_correct=state.may_correct and fits, misfit=misfit or np.inf)
        return replace(state, points=points, movement=movement)

    def _allocated(self, state: CycleState) -> DesignPoints:
        """The points, with floors for each system that the driver cannot follow as one index."""
        points, is_first = state.points, state.driver_runs == 0
        names = (
            [
                system.name
                for system in points.constraints.systems
                if allocation.can_be_allocated(points, system)
                and (
                    (system.name in points.floors and state.driver_runs > 1)
                    or state.setbacks > 1
                    # Far from the optimum, one floor for all serves as well, and costs less.
                    or (is_first and len(system.requirement.modes) > thresholds.MOST_FREE_TARGETS)
                    or allocation.has_a_kink(points, self.space, system)
                )
            ]
            if not self.driven.is_gradient_free
            else []
        )
        if not names:
            return replace(points, floors={})
        return replace(
            points, floors=allocation.allocate(points, self.space, names, evenly=is_first).floors
        )

    def _restored(self, state: CycleState) -> CycleState:
        """Step onto the constraints, where a driver has stopped just short of them."""
        p = self.space.restored(state.points.design, state.points.slacks())
        if p is None or self.driven.is_raw:
            return state
        self.driven.record(state, p)
        moved = exchange.with_leads(self._followed(state).points, self._jump_angle(state))
        return replace(state, points=tracking.searched(moved, jump=self._jump_angle(state)))

    def _jump_angle(self, state: CycleState) -> float:
        """The turn of a design point beyond which its old place is worth remembering."""
        is_unsettled = self._should_be_at_rest(state) or state.points.secondary
        return thresholds.SMALL_JUMP_ANGLE if is_unsettled else thresholds.JUMP_ANGLE

    def _should_be_at_rest(self, state: CycleState) -> bool:
        is_slow = state.oscillations > 0 or state.cycles > thresholds.SLOW_CYCLES
        return is_slow and not state.formulation._searches

    def _is_spent(self, state: CycleState) -> bool:
        if self.driven.is_gradient_free:
            is_stuck = state.stalls >= 1 or state.cycles >= thresholds.MOST_CYCLES_WITHOUT_GRADIENTS
        else:
            is_stuck = state.stalls >= thresholds.MOST_STALLS
        is_stuck |= state.setbacks >= thresholds.MOST_SETBACKS
        return state.cycles >= thresholds.MOST_CYCLES or (state.cycles > 1 and is_stuck)

    def _given_up(self, state: CycleState) -> CycleState:
        state.points.design.responses_hold()
        state = replace(state, points=tracking.confirmed(state.points))
        return state.failed(self.judge.failure_message(state))

    def _unconfirmed(self, state: CycleState, error: ConvergenceError) -> CycleState:
        """End at the last design whose points are known."""
        self.driven.set_design(state.points.design.p)
        return state.failed(f"The design could not be confirmed. {error}")


def _oscillates(state: CycleState, before: CycleState) -> bool:
    """Whether a cycle has failed to bring the design points nearer to rest."""
    least = max(thresholds.OSCILLATION_RATIO * before.movement, thresholds.OSCILLATION_FLOOR)
    return state.driver_converged and state.movement > least and not before.has_new_points

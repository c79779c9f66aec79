"""Runs a driver again and again, until the design that it finds has been confirmed."""

from dataclasses import replace

import numpy as np
from openmdao.core.driver import RecordingDebugging

from mdao_rel.errors import ConvergenceError
from mdao_rel.groups.formulations import SingleLoopGroup
from mdao_rel.groups.steps import NO_GAIN, Outcome, Steps
from mdao_rel.groups.tracker import Tracker
from mdao_rel.models.bound import Margins

_MOST_CYCLES = 30
_MOST_FROZEN_CYCLES = 10
_MOST_NARROWINGS = 3
_POPULATION_GAIN = 2e-3
_FINEST_PRECISION = 1e-7  # of the scaled objective


class Cycles(Steps):
    """One optimisation, which can be run again after `required` has changed."""

    _began_safe = _has_retried = False
    _narrowings = 0
    _before: Margins | None = None

    def run(self) -> Outcome:
        """Optimise from the present design.

        Frozen directions can lead far astray from a poor start. If they end in failure, the
        double loop gets its turn from the same start.
        """
        start = self._tracker.margins
        self._began_safe = all(
            s.beta >= self.required[n] for n, s in self._tracker.standings().items()
        )
        outcome = self._attempt()
        if outcome.success or not (len(self._rows) and self._group.freezes) or self._has_retried:
            return outcome
        self._has_retried = self._searches = True
        self._reach, self._failed_runs = np.inf, 0
        self._set_design(start.p)
        self._tracker = Tracker(self._rows, self.required, start)
        for track in self._tracker.tracks[: self._rows.fixed]:
            track.distrusts_origin = True
        return self._attempt()

    def _attempt(self) -> Outcome:
        tracker, moved, is_driver_done = self._tracker, np.inf, False
        idle = swings = setbacks = 0
        for cycle in range(_MOST_CYCLES):
            is_first = self.count == 0
            self._space.measure_scales(tracker.margins, tracker.index_gradients(tracker.near()))
            objective = self._space.scaled_objective(tracker.margins)
            tracker.plan(min(0.1 * moved, 0.5) * bool(cycle), at_means=is_first)
            if self._began_safe and not self._searches and tracker.is_past_a_peak():
                return self._outcome(False, "The design has come too near a peak of a limit state.")
            was_following = tracker.is_following()
            precision = self._precision(moved * bool(cycle), is_first)
            is_driver_done, is_held_back = self._drive(precision)
            moved, earlier = self._follow(), moved
            if name := self._space.runaway(tracker.margins):
                self._has_retried = True
                return self._outcome(False, f"The objective improves without end. Bound {name!r}.")
            # Frozen directions swing to and fro on a strongly concave limit state.
            swings += is_driver_done and was_following and moved > max(0.7 * earlier, 0.05)
            self._searches |= len(self._rows) > 0 and (swings >= 2 or cycle >= _MOST_FROZEN_CYCLES)
            self._freezes_moments &= cycle < _MOST_FROZEN_CYCLES
            if (
                isinstance(self._group, SingleLoopGroup)
                and tracker.can_coast
                and 0.1 < moved < 0.5 * earlier
            ):
                continue  # the gradients that the driver asked for are improving the directions
            change = self._space.scaled_objective(tracker.margins) - objective
            was_free = not is_held_back and precision <= 0.3 * max(self._resolution(), self._blur())
            idle = idle + 1 if abs(change) < self._resolution() and was_free else 0
            setbacks = 0 if is_driver_done else setbacks + 1
            try:
                tracker.search(min(0.03 * moved, 0.1))
                if (idle or moved < 0.1) and self._shortfalls():
                    self._restore()
                if not self._shortfalls() and self._is_optimal(is_driver_done, idle):
                    tracker.confirm()
                    is_sound = tracker.margins.responses_hold() and not self._shortfalls()
                    if is_sound and self._stays_optimal(is_driver_done, idle):
                        return self._narrowed(self._outcome(True, self._success_message()))
                    idle = 0
            except ConvergenceError as error:
                return self._outcome(False, f"The design could not be confirmed. {error}")
            is_spent = (idle >= 1 or cycle >= 4) if self._gradient_free else idle >= 3
            if cycle and (is_spent or setbacks >= 6):
                break
        return self._failure(is_driver_done)

    def _narrowed(self, best: Outcome) -> Outcome:
        """Search again close to a design that a population has left well short of an optimum."""
        space, reserves = self._space, list(self._reserves().values())
        if not self._gradient_free or any(v.declared.is_integer for v in space.variables):
            return best
        gain = space.gain(best.margins, reserves)
        if self._before is not None:  # on a curved constraint, slopes promise more than is there
            gain = min(
                gain, space.scaled_objective(self._before) - space.scaled_objective(best.margins)
            )
        if gain < _POPULATION_GAIN:
            return best
        if self._narrowings < _MOST_NARROWINGS:
            self._narrowings, self._before = self._narrowings + 1, best.margins
            length = space.descent_length(best.margins, reserves)
            self._reach = min(2 * length, 0.5 * self._reach, 0.1)
            other = self._attempt()
            self._reach, self._before = np.inf, None
            if other.success and space.scaled_objective(other.margins) <= space.scaled_objective(
                best.margins
            ):
                return other
            self._set_design(best.margins.p)
            self._tracker.revisit(best.margins, {})
            self._tracker.search()
            self._tracker.confirm()
            self._install()
            self._problem.model.run_solve_nonlinear()
            return replace(best, cycles=self.count)
        doubt = " It was still improving: start again from it, or try 'ga+slsqp'."
        return replace(best, message=best.message + doubt)

    def _resolution(self) -> float:
        """The least change of the scaled objective that counts as progress."""
        return max(1e-4 if self._gradient_free else NO_GAIN, 0.3 * self._blur())

    def _precision(self, moved: float, is_first: bool) -> float:
        """How closely a cycle is worth solving, given how far off its frozen points may be."""
        if self._searches or not len(self._rows):
            return max(_FINEST_PRECISION, 0.3 * self._blur())
        # The first cycle is the cheapest place to travel down a flat valley, and to learn it.
        rough = 1e-6 if is_first else min(1e-4 * moved**2, 1e-5)
        return max(_FINEST_PRECISION, rough, 0.3 * self._blur())

    def _restore(self) -> None:
        """Step onto the constraints, where a driver has stopped just short of them."""
        p = self._space.restored(self._tracker.margins, list(self._reserves().values()))
        if p is not None and not self._raw:
            self._install()
            self._set_design(p)
            driver = self._problem.driver
            with RecordingDebugging(driver._get_name(), self.count, driver):
                self._problem.model.run_solve_nonlinear()
            self._follow()
            self._tracker.search()

    def _success_message(self) -> str:
        # A kink at the optimum, or constraints that a user added to the problem, hide the
        # optimality conditions from this check.
        found = "The optimum" if self._is_stationary else "The best design that the driver found"
        if not len(self._rows):
            return f"{found} meets every constraint. No reliability requirement was set."
        return f"{found} meets every requirement to first order, at confirmed design points."

    def _failure(self, is_driver_done: bool) -> Outcome:
        try:
            self._tracker.margins.responses_hold()
            self._tracker.confirm()
        except ConvergenceError as error:
            return self._outcome(False, f"The design could not be confirmed. {error}")
        if shortfalls := self._shortfalls():
            remedy = (
                "Widen the bounds, lower the target or the scatter, or start from a safer design."
            )
            is_met_at_means = not self._space.violations(self._tracker.margins, 1e-3)
            if self._began_safe and len(self._rows) and is_met_at_means:
                remedy = (
                    "The start looked safe, so the driver may have leapt a peak of a limit state: "
                    "try method='ria', or bounds that keep to this side of it."
                )
            missed = "; ".join(shortfalls)
            return self._outcome(
                False, f"No design was found that meets the targets: {missed}. {remedy}"
            )
        cause = "the design kept changing" if is_driver_done else "the driver did not converge"
        return self._outcome(
            False,
            f"The design meets its targets but may not be the best: {cause} in {self.count} "
            "cycles. Start again from it, or try another method or driver.",
        )

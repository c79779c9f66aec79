"""Runs a driver again and again, until the design that it finds has been confirmed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import RecordingDebugging

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.drivers.base import Advice, VectorDriver
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.formulations import RbdoGroup, SingleLoopGroup
from mdao_rel.groups.frozen_inputs import install
from mdao_rel.groups.tracker import Tracker
from mdao_rel.methods.searches import DesignPoint
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.models.inputs import openmdao_name

_MOST_CYCLES = 30
_MOST_FROZEN_CYCLES = 10
_SLOW_CYCLES = 5
_MOST_FAILED_RUNS = 12
# In units of the scaled objective, which a design variable's whole size changes by about one.
_FINEST_PRECISION = 1e-7
_NO_GAIN = 1e-6
_SMALL_GAIN = 2e-5


@dataclass(frozen=True)
class Outcome:
    """The last design, as `margins`, and its design points by mode if they were confirmed."""

    success: bool
    message: str
    margins: Margins
    points: dict[int, list[DesignPoint]]
    is_confirmed: bool
    cycles: int
    # Each requirement's index as the driver saw it, and how far that is above the one required.
    indices: dict[str, float]
    reserves: dict[str, float]
    # For each system, the turning of the directions as a share of its index's gradient.
    turning: dict[str, float]


class Cycles:
    """One optimisation. `required` holds the index that each requirement is held to."""

    def __init__(
        self,
        problem: om.Problem,
        bound: BoundModel,
        space: DesignSpace,
        group: RbdoGroup,
        run_driver: Callable[..., Any],
        case_prefix: str | None,
    ) -> None:
        self._problem, self._bound, self._space, self._group = problem, bound, space, group
        self._run_driver, self._prefix = run_driver, f"{case_prefix}_" if case_prefix else ""
        self._rows = group.options["rows"]
        self._gradient_free = group.options["gradient_free"]
        self._raw = isinstance(problem.driver, om.SimpleGADriver | om.DifferentialEvolutionDriver)
        self.required = {r.name: r.beta for r in self._rows.requirements}
        self.count = self._failed_runs = 0
        # How far, in scales, the driver may move the design: limited after a failed model run.
        self._reach = np.inf
        self._searches = len(self._rows) > 0 and not group.freezes
        self._turns = self._is_stationary = self._has_retried = False
        self._freezes_moments = not self._gradient_free
        self._turning: dict[str, float] = {}
        space.restart_scaling()
        p = self._parameters()
        p[space.columns] = np.clip(p[space.columns], space.lower, space.upper)
        self._set_design(p)
        self._tracker = Tracker(self._rows, self.required, bound.at(p))

    def _parameters(self) -> Array:
        variables = self._bound.parameters.variables
        return self._bound.parameters.join(
            {n: self._problem.get_val(openmdao_name(n), v.units) for n, v in variables.items()}
        )

    def _set_design(self, p: Array) -> None:
        values = self._bound.parameters.split(p)
        for variable in (quantity.variable for quantity in self._space.variables):
            self._problem.set_val(
                openmdao_name(variable.name), values[variable.name], variable.units
            )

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
                        return self._outcome(True, self._success_message())
                    idle = 0
            except ConvergenceError as error:
                return self._outcome(False, f"The design could not be confirmed. {error}")
            is_spent = (idle >= 1 or cycle >= 4) if self._gradient_free else idle >= 3
            if cycle and (is_spent or setbacks >= 6):
                break
        return self._failure(is_driver_done)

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

    def _install(self) -> None:
        space, tracker = self._space, self._tracker
        space.responses.install(self._problem, tracker.margins, self._freezes_moments)
        if len(self._rows):
            install(self._problem, self._group, tracker, space, self._searches, self._turns)

    def _drive(self, precision: float) -> tuple[bool, bool]:
        """Run the driver. Returns whether it converged, and whether a move limit held it back."""
        space, margins = self._space, self._tracker.margins
        design = margins.p[space.columns]
        if isinstance(driver := self._problem.driver, VectorDriver):
            integers = [v.variable.name for v in space.variables if v.declared.is_integer]
            is_parallel = self._bound.evaluator.resources.workers.executor is not None
            driver.advice = Advice(
                precision,
                self.count == 0,
                frozenset(map(openmdao_name, integers)),
                self._prefetch if is_parallel else None,
            )
        while True:
            reach = self._reach * space.scales
            box = np.maximum(space.lower, design - reach), np.minimum(space.upper, design + reach)
            space.apply(self._problem.model, margins, box, self._raw)
            self._install()
            self.count += 1
            try:
                result = self._run_driver(case_prefix=f"{self._prefix}cycle{self.count}")
                break
            except ConvergenceError:
                self._failed_runs += 1
                distance = np.max(np.abs(self._parameters()[space.columns] - design) / space.scales)
                if distance == 0 and not self._searches and len(self._rows):
                    self._searches = True  # a search steps back from a point where the model fails
                elif distance == 0 or self._failed_runs > _MOST_FAILED_RUNS:
                    raise
                else:
                    self._reach = 0.5 * min(self._reach, distance)
                self._set_design(margins.p)
            finally:
                space.apply(self._problem.model, margins, (space.lower, space.upper), self._raw)
        is_held_back = np.any(np.abs(self._parameters()[space.columns] - design) > 0.999 * reach)
        self._reach *= 1.5 if is_held_back else 1.0
        return bool(result.success), bool(is_held_back)

    def _prefetch(self, designs: list[dict[str, Array]]) -> None:
        """Make the runs that these designs will ask for, all at once, and let memory keep them."""

        def visit(design: dict[str, Array]) -> None:
            with suppress(ConvergenceError):
                for comp in comps:
                    inputs = present[comp] | design
                    comp.compute(inputs, {n: v.copy() for n, v in blanks[comp].items()})

        comps = list(self._problem.model.system_iter(typ=ModelComp))
        present, blanks = ({c: _by_name(c, which) for c in comps} for which in (0, 1))
        self._bound.evaluator.resources.side_by_side([partial(visit, d) for d in designs])

    def _follow(self) -> float:
        """Bring the tracker to the driver's design. Returns how far its points have yet to move."""
        margins = self._bound.at(self._parameters())
        if self._searches or not len(self._rows):
            self._tracker.revisit(margins, self._group.searched_points() if len(self._rows) else {})
            return 0.0
        has_targets = self._group.measured > 0
        targets = self._problem.get_val("reliability.targets.beta") if has_targets else np.zeros(0)
        return self._tracker.refresh(margins, targets)

    def _blur(self) -> float:
        """The error in an index that no cycle can remove.

        Sampling is often smoother than its stated error, so it is blamed only for slow progress.
        """
        sampling = self._tracker.sampling_blur() if self.count >= _SLOW_CYCLES else 0.0
        return max(self._tracker.model_blur(), sampling)

    def _resolution(self) -> float:
        """The least change of the scaled objective that counts as progress."""
        return max(1e-4 if self._gradient_free else _NO_GAIN, 0.3 * self._blur())

    def _shortfalls(self) -> list[str]:
        """A phrase for each requirement and constraint that the design does not meet."""
        tolerance = max(1e-3 if self._gradient_free else 1e-4, 3 * self._blur())
        missed = [
            f"{name!r} reaches beta = {standing.beta:.4g} of the {self.required[name]:.4g} required"
            for name, standing in self._tracker.standings().items()
            if not standing.beta >= self.required[name] - tolerance
        ]
        return missed + self._space.violations(self._tracker.margins, 0.1 * tolerance)

    def _reserves(self) -> dict[str, tuple[float, Array]]:
        """Each requirement's index above its target with its gradient, and likewise for rivals."""
        tracker, rows = self._tracker, self._rows
        gradients = tracker.index_gradients(tracker.worst())
        reserves = {
            name: (
                standing.beta - self.required[name],
                standing.dbeta_dbeta @ gradients[rows.of[name]],
            )
            for name, standing in tracker.standings().items()
        }
        contested = {rival.row for rival in tracker.tracks[len(rows) :] if rival.row < rows.fixed}
        tracks = [track for track in tracker.tracks if track.row in contested]
        for k, (track, gradient) in enumerate(
            zip(tracks, tracker.index_gradients(tracks), strict=True)
        ):
            reserves[f"{k} of a contested row"] = track.point.beta - tracker.target(track), gradient
        return reserves

    def _is_optimal(self, is_driver_done: bool, idle: int) -> bool:
        """Whether the optimality conditions hold, or the driver can do no more from here."""
        if self._gradient_free:
            return is_driver_done
        gain = self._space.gain(self._tracker.margins, list(self._reserves().values()))
        # Where the objective is sharply curved, the gain promises more than a step can win.
        enough = max(
            _NO_GAIN * (1000 if idle else self._leniency()), self._blur() * (10 if idle else 1)
        )
        self._is_stationary = gain < enough
        return self._is_stationary or (idle >= 2 and is_driver_done)

    def _leniency(self) -> float:
        """An objective that is large beside what the design can change needs fewer digits."""
        return float(np.clip(abs(self._space.scaled_objective(self._tracker.margins)), 1, 40))

    def _stays_optimal(self, is_driver_done: bool, idle: int) -> bool:
        """Whether the design is still optimal with its confirmed points and their turning."""
        if self._gradient_free:
            return True
        margins, reserves = self._tracker.margins, self._reserves()
        frozen_gain = self._space.gain(margins, list(reserves.values()))
        if frozen_gain > _SMALL_GAIN and not self._is_optimal(is_driver_done, idle):
            return False
        standings = self._tracker.standings()
        for system in self._rows.systems:
            reserve, gradient = reserves[system.name]
            turning = (
                None
                if reserve > 0.01
                else self._tracker.turning(standings[system.name], self._rows.of[system.name])
            )
            if turning is not None:
                reserves[system.name] = reserve, gradient + turning
                whole, part = (
                    np.linalg.norm(g[self._space.columns] * self._space.scales)
                    for g in (gradient, turning)
                )
                self._turning[system.name] = float(part / (whole or 1.0))
        if (
            self._turns
            or self._space.gain(margins, list(reserves.values())) < frozen_gain + 5 * _SMALL_GAIN
        ):
            return True
        self._turns = self._searches = True
        return False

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
            if self._began_safe and len(self._rows):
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

    def _outcome(self, success: bool, message: str) -> Outcome:
        tracker = self._tracker
        latest = {int(m): [t.point] for m, t in zip(self._rows.modes, tracker.worst(), strict=True)}
        points, is_confirmed = tracker.confirmed or latest, bool(tracker.confirmed)
        indices = {name: standing.beta for name, standing in tracker.standings().items()}
        reserves = {name: beta - self.required[name] for name, beta in indices.items()}
        return Outcome(
            success,
            message,
            tracker.margins,
            points,
            is_confirmed,
            self.count,
            indices,
            reserves,
            self._turning,
        )


def _by_name(comp: om.ExplicitComponent, which: int) -> dict[str, Array]:
    """A copy of a component's inputs (0) or outputs (1)."""
    vector = comp.get_nonlinear_vectors()[which]
    return {name: np.array(vector[name]) for name in vector}

"""The steps of a cycle: run the driver, follow its design with the design points, judge it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.drivers.base import Advice, VectorDriver
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.formulations import RbdoGroup
from mdao_rel.groups.frozen_inputs import install
from mdao_rel.groups.tracker import Tracker
from mdao_rel.methods.searches import DesignPoint
from mdao_rel.models.bound import BoundModel, Margins
from mdao_rel.models.inputs import openmdao_name

_SLOW_CYCLES = 5
_MOST_FAILED_RUNS = 12
# In units of the scaled objective, which a design variable's whole size changes by about one.
NO_GAIN = 1e-6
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


class Steps:
    """A problem with its design points. `required` holds each requirement's index to be met."""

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
        self._turns = self._is_stationary = False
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

    def _shortfalls(self, slack: float | None = None) -> list[str]:
        """A phrase for each requirement missed by more than `slack`, and for each constraint."""
        usual = 1e-3 if self._gradient_free else 1e-4
        tolerance = max(usual if slack is None else slack, 3 * self._blur())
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
            NO_GAIN * (1000 if idle else self._leniency()), self._blur() * (10 if idle else 1)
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

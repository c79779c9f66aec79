"""A study's OpenMDAO problem: its optimisation, the correction of its targets, and its result."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel import openmdao_internals as internals
from mdao_rel.drivers.names import is_gradient_free
from mdao_rel.errors import ConvergenceError, InputError, warn
from mdao_rel.groups import restarts, thresholds
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.driving import DrivenProblem
from mdao_rel.groups.expected_cost import PricedSpace
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.formulations import FORMULATIONS, without_gradients
from mdao_rel.groups.loop import Loop
from mdao_rel.groups.mode_constraints import ModeConstraints, ReliabilityConstraint
from mdao_rel.groups.optimality import Optimality
from mdao_rel.groups.reliability_group import ReliabilityGroup
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.groups.root import RootGroup
from mdao_rel.models.design import Design
from mdao_rel.models.openmdao.model import require_serial_openmdao
from mdao_rel.progress import Progress
from mdao_rel.reports.page import report_html
from mdao_rel.results.results import Estimate, OptimizationResult, split_figures
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.candidate import Candidate
from mdao_rel.studies.checks import Verification
from mdao_rel.studies.compiling import Compiled
from mdao_rel.studies.failure_costs import require_positive_cost
from mdao_rel.studies.goals import Goals
from mdao_rel.studies.movable import movable_study
from mdao_rel.studies.optimum import (
    Optimum,
    estimates_at,
    joint_corrections,
    note_on_unused,
    result_at,
)
from mdao_rel.variables import openmdao_name

Summary = Callable[[OptimizationResult], Mapping[str, Any]]


def _design_of(state: CycleState) -> Design:
    return state.points.design


class StudyProblem(om.Problem):
    """An `om.Problem` whose `run_driver` repeats the driver until the design is confirmed.

    Components keep nothing between runs, so it is between runs of the driver that the points
    which they take as inputs are brought up to date. `result` then holds what `Study.optimize`
    would have returned.
    """

    def __init__(
        self,
        compiled: Compiled,
        formulation: Formulation,
        summaries: Sequence[Summary],
        **options: Any,
    ) -> None:
        require_serial_openmdao()
        # Every recorded case must hold every output, whether or not the driver needs it.
        super().__init__(RootGroup([compiled.bound]), group_by_pre_opt_post=False, **options)
        self._bound, self._unused = compiled.bound, compiled.unused
        self._formulation, self._summaries = formulation, summaries
        self._space: DesignSpace
        self._risks: Sequence[FollowedRisk] = ()
        if priced := [own for own in compiled.constraints if own.cost]:
            self._space = space = PricedSpace(self._bound, compiled.declarations, priced)
            self._risks = space.risks
        else:
            self._space = DesignSpace(self._bound, compiled.declarations)
        self._constraints = ModeConstraints(compiled.constraints, self._bound.modes)
        self._group = ReliabilityGroup(model=self._bound, constraints=self._constraints)
        if len(self._constraints):
            parameters = [openmdao_name(name) for name in self._bound.parameters.slices]
            self.model.add_subsystem("reliability", self._group, promotes_inputs=parameters)
        with suppress(ConvergenceError):  # a start that fails is reported by the run
            self._space.set_aside_repeats(self._bound)
        self._space.declare(self.model)
        self._verification: Verification | None = None
        self._define: Callable[[], dict[str, Any] | None] = lambda: None
        self.result: OptimizationResult | None = None

    def setup(self, *args: Any, **kwargs: Any) -> Any:
        integers = [v.declared.name for v in self._space.variables if v.declared.is_integer]
        if integers and not self.driver.supports["integer_design_vars"]:
            raise InputError(
                f"{integers[0]!r} is an integer, which this driver cannot vary. "
                "Use 'ga', 'de' or 'ga+slsqp'."
            )
        is_blind = self._is_gradient_free = is_gradient_free(self.driver)
        self._in_use = without_gradients(self._formulation) if is_blind else self._formulation
        if self._bound.inputs.cases.laws:  # only this one searches in every case
            self._in_use = FORMULATIONS["ria"]
        self._in_use._lay_out(self._group)
        # Only gradients need the points themselves; an index is good to the square of this.
        tolerance = thresholds.FINEST_RADIUS if is_blind else 1e-4
        optimizes = bool(self.driver.supports["optimization"])
        options = {"free_targets": not is_blind, "tolerance": tolerance, "optimizes": optimizes}
        self._group.options.update(options)
        # An optimum is held by at most one point for each design variable.
        further = min(len(self._space.columns) + 2, thresholds.MOST_FURTHER_POINTS)
        self._group.options["further_points"] = further
        return super().setup(*args, **kwargs)

    def run_driver(self, case_prefix: str | None = None, reset_iter_counts: bool = True) -> Any:
        """Optimise, confirm the design points, and warn if the design does not meet its targets."""
        if not self.driver.supports["optimization"]:
            return super().run_driver(case_prefix, reset_iter_counts)
        result = self._solve(case_prefix)
        if not result.success:
            warn(result.message, 2)
        return self.driver.result

    def _report_html(self) -> str | None:
        if self.result is None:
            return None
        data = {**self.result.to_dict(), "definition": self._define()}
        return report_html(data, [], internals.problem_name(self))

    def _loop(self, case_prefix: str | None = None) -> Loop:
        driven = DrivenProblem(self, self._bound, self._space, self._group, case_prefix)
        return Loop(driven, Optimality(self._space, driven.is_gradient_free))

    def _solve(self, case_prefix: str | None = None) -> OptimizationResult:
        self.result, space, evaluator = None, self._space, self._bound.evaluator
        self.final_setup()
        space.adopt_bounds(self.model)
        if len(self._constraints):
            self._group.adopt_bounds()
        with self.model.managed_by_loop():
            optimize = partial(self._candidate, loop := self._loop(case_prefix))
            quantiles = [(own, _design_of) for own in space.responses.quantiles.values()]
            risks = [(own, _design_of) for own in self._risks]
            goals = Goals(quantiles, risks, self._constraints.declared, optimize)
            goals.forget()
            start = loop.start(self._in_use)
            for risk in self._risks:
                require_positive_cost(risk, start.points.design)
            found = goals.reached(optimize(start, {}), self._verification)
            state = replace(found.state, success=found.success, message=found.message)
            if risks and self._verification is not None and found.success:
                # The last case is to have the checked probabilities in its objective.
                state = replace(state, driver_runs=state.driver_runs + 1)
                loop.driven.record(state, state.points.parameters)
        estimates = found.estimates
        evaluator.check_cache()
        if len(self._constraints):
            self._group.show(state.points, {name: own.beta for name, own in estimates.items()})
        self.driver.result.success = state.success
        state = replace(state, message=state.message + note_on_unused(self._unused))
        result = result_at(self._bound, space, state, estimates, self._formulation.name)
        for summarize in self._summaries:
            values, plots = split_figures({**result.values, **result.plots, **summarize(result)})
            result = replace(result, values=values, plots=plots)
        self.result = result
        return result

    def _candidate(
        self, loop: Loop, start: CycleState, goals: dict[str, float]
    ) -> Candidate[CycleState]:
        return self._as_candidate(loop, *self._first_order_optimum(loop, start.requiring(goals)))

    def _as_candidate(
        self, loop: Loop, state: CycleState, estimates: dict[str, Estimate]
    ) -> Candidate[CycleState]:
        points = state.points

        def pose(own: ReliabilityConstraint) -> AnalysisProblem:
            problem = AnalysisProblem(self._bound, points.design, own.requirement, own.label)
            problem._points = points.confirmed or None
            return problem

        indices = {name: estimate.beta for name, estimate in estimates.items()}
        slacks = {name: state.slack(name) for name in estimates}
        found = Candidate(state, state.success, state.message, estimates, indices, slacks, pose)
        if self._verification is None or self._is_gradient_free:
            return found
        return replace(found, movable=movable_study(loop, state, partial(self._as_candidate, loop)))

    def _first_order_optimum(self, loop: Loop, state: CycleState) -> Optimum:
        """The optimum at which each requirement's first-order estimate meets the one required."""
        evaluator, goals = self._bound.evaluator, dict(state.points.required)
        for _ in range(thresholds.MOST_JOINT_ROUNDS):
            with Progress("Optimising") as progress:
                evaluator.watch = lambda: progress.update(
                    note=f"{evaluator.evaluations} model runs"
                )
                try:
                    state = restarts.optimize(loop, state)
                finally:
                    evaluator.watch = lambda: None
            if state.success and (violated := self._added_violations()):
                cause = (
                    f"The design violates {violated[0]!r}, which was added to the built problem."
                )
                state = state.failed(cause)
            estimates = estimates_at(self._bound, state)
            if not (state.success and (corrected := joint_corrections(state, estimates, goals))):
                return state, estimates
            state = state.requiring(corrected)
        names = ", ".join(map(repr, corrected))
        return state.failed(f"The joint design points of {names} did not settle."), estimates

    def _added_violations(self) -> list[str]:
        """The constraints that were added to this problem, and that its last run does not meet."""
        own = set(map(self._space.output_name, self._space.constraints))
        values, violated = self.driver.get_constraint_values(driver_scaling=False), []
        for name, meta in self.model.get_constraints().items():
            for side, sign in (("lower", 1), ("upper", -1), ("equals", 1), ("equals", -1)):
                is_own = name in own or name.startswith("reliability:")
                if not is_own and (end := meta[side]) is not None:
                    scaler = 1.0 if meta["total_scaler"] is None else meta["total_scaler"]
                    size = np.where(np.abs(end) > 0, np.abs(end), 1 / np.abs(scaler))
                    violated += [name] * (not np.all(sign * (end - values[name]) <= 1e-4 * size))
        return violated

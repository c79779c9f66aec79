"""The OpenMDAO side of a cycle: write the frozen state into a problem, and run its driver."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import openmdao.api as om

from mdao_rel import openmdao_internals as internals
from mdao_rel.arrays import Array
from mdao_rel.components.base import ModelComp
from mdao_rel.drivers import nsga2
from mdao_rel.drivers.base import Advice, VectorDriver
from mdao_rel.drivers.foreign import advised
from mdao_rel.drivers.names import is_gradient_free
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import thresholds
from mdao_rel.groups.cycle import CycleState
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.reliability_group import ReliabilityGroup
from mdao_rel.methods.form.first_order import sensitivities
from mdao_rel.models.bound import BoundModel
from mdao_rel.variables import openmdao_name


class DrivenProblem:
    """A problem that has been set up."""

    def __init__(
        self,
        problem: om.Problem,
        bound: BoundModel,
        space: DesignSpace,
        group: ReliabilityGroup,
        case_prefix: str | None = None,
    ) -> None:
        self.problem, self.bound, self.space, self.group = problem, bound, space, group
        self._prefix = f"{case_prefix}_" if case_prefix else ""
        # OpenMDAO's population drivers mix scaled values with unscaled bounds.
        self.is_raw = isinstance(problem.driver, om.SimpleGADriver | om.DifferentialEvolutionDriver)
        self.is_gradient_free = is_gradient_free(problem.driver)
        if dict(problem.driver.options.items()).get("optimizer") == "NSGA2":
            nsga2.allow_repeated_runs()
        if "singular_jac_behavior" in problem.driver.options:
            problem.driver.options["singular_jac_behavior"] = "ignore"  # spare rows are constant

    def parameters(self) -> Array:
        variables = self.bound.parameters.variables
        return self.bound.parameters.join(
            {n: self.problem.get_val(openmdao_name(n), v.units) for n, v in variables.items()}
        )

    def set_design(self, p: Array) -> None:
        values = self.bound.parameters.split(p)
        for variable in (quantity.variable for quantity in self.space.variables):
            name = variable.name
            self.problem.set_val(openmdao_name(name), values[name], variable.units)

    def _freezes_moments(self, state: CycleState) -> bool:
        return not self.is_gradient_free and state.cycles <= thresholds.MOST_FROZEN_CYCLES

    def _install(self, state: CycleState) -> None:
        points, formulation, space = state.points, state.formulation, self.space
        space.responses.install(self.problem, points.design, self._freezes_moments(state))
        if primary := [own.point for own in points.primary]:
            # Kept clear of zero, for a mode without scatter.
            to_p = sensitivities(points.limit_state, points.constraints.modes, primary)
            least = 1e-4 * np.linalg.norm(to_p[:, space.columns] * space.scales, axis=1)
            scales = np.maximum([point.slope for point in primary], least)
            points = replace(points, margin_scales=np.where(scales > 0, scales, 1.0))
            inputs = formulation._inputs(points, formulation._searches)
            self.group.install(points, inputs, formulation._differentiates_alpha)

    def run(self, state: CycleState) -> CycleState:
        """Run the driver, and again within a shorter move limit whenever the model fails."""
        space, design = self.space, state.points.design
        start, whole = design.p[space.columns], (space.lower, space.upper)
        advice = self._advice(state)
        if isinstance(driver := self.problem.driver, VectorDriver):
            driver.advice = advice
        while True:
            limit = state.move_limit * space.scales
            box = np.maximum(space.lower, start - limit), np.minimum(space.upper, start + limit)
            space.apply(self.problem.model, design, box, self.is_raw)
            self._install(state)
            state = replace(state, driver_runs=state.driver_runs + 1)
            try:
                prefix = f"{self._prefix}cycle{state.driver_runs}"
                with advised(driver, advice):
                    result = om.Problem.run_driver(self.problem, prefix)
                break
            except ConvergenceError as error:
                state = replace(state, failed_runs=state.failed_runs + 1)
                distance = np.max(np.abs(self.parameters()[space.columns] - start) / space.scales)
                # Where a frozen point fails at once, a search would step back from it.
                if distance == 0 and (searching := state.fallen_back()) is not state:
                    state = searching
                elif distance == 0 or state.failed_runs > thresholds.MOST_FAILED_RUNS:
                    self.set_design(design.p)
                    return state.failed(f"The driver could not go on. {error}")
                else:
                    limited = thresholds.MOVE_LIMIT_CUT * min(state.move_limit, distance)
                    state = replace(state, move_limit=limited)
                self.set_design(design.p)
            finally:
                space.apply(self.problem.model, design, whole, self.is_raw)
        is_held = bool(np.any(np.abs(self.parameters()[space.columns] - start) > 0.999 * limit))
        state = replace(state, driver_converged=bool(result.success), was_held_back=is_held)
        grown = state.move_limit * thresholds.MOVE_LIMIT_GROWTH
        return replace(state, move_limit=grown) if is_held else state

    def record(self, state: CycleState, p: Array) -> None:
        """Run a design that no driver chose, as a case of the present cycle."""
        self._install(state)
        self.set_design(p)
        with internals.driver_case(self.problem.driver, state.driver_runs):
            self.problem.model.run_solve_nonlinear()

    def _advice(self, state: CycleState) -> Advice:
        integers = [v.variable.name for v in self.space.variables if v.declared.is_integer]
        is_parallel = self.bound.evaluator.resources.workers.executor is not None
        names, is_first = frozenset(map(openmdao_name, integers)), state.driver_runs == 0
        prefetch = self._prefetch if is_parallel else None
        kinks = state.has_met_kinks or state.stalls > 0
        return Advice(state.precision, is_first, names, prefetch, expects_kinks=kinks)

    def _prefetch(self, designs: list[dict[str, Array]]) -> None:
        """Make the runs that these designs will ask for, all at once, and let memory keep them."""

        def visit(design: dict[str, Array]) -> None:
            with suppress(ConvergenceError):
                for comp, (inputs, outputs) in comps.items():
                    comp.compute(inputs | design, {n: v.copy() for n, v in outputs.items()})

        comps = {}
        for comp in self.problem.model.system_iter(typ=ModelComp):
            comps[comp] = [{n: np.array(v[n]) for n in v} for v in comp.get_nonlinear_vectors()[:2]]
        self.bound.evaluator.resources.side_by_side([partial(visit, d) for d in designs])

"""The OpenMDAO problem that cascades moments, and has the chained models judge its design."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdao_rel.errors import InputError
from mdao_rel.groups.root import RootGroup
from mdao_rel.hierarchies.definition import Recorded, define_hierarchy
from mdao_rel.hierarchies.moments.checking import Check
from mdao_rel.hierarchies.moments.compiling import Compilation
from mdao_rel.hierarchies.moments.coordinator import Setting
from mdao_rel.hierarchies.moments.correlation import PARAMETER
from mdao_rel.hierarchies.moments.driver import CascadeDriver, fill
from mdao_rel.hierarchies.moments.solver import ElementSolver
from mdao_rel.hierarchies.prices.confirmation import Verdict
from mdao_rel.hierarchies.prices.result import Coordination, assemble, posed
from mdao_rel.hierarchies.problem import HierarchyProblem
from mdao_rel.results.hierarchy import HierarchyResult
from mdao_rel.studies.candidate import Candidate
from mdao_rel.studies.optimum import estimates_at, joint_corrections
from mdao_rel.studies.verification import verify
from mdao_rel.variables import openmdao_name


class MomentsProblem(HierarchyProblem):
    def __init__(self, compiled: Compilation, **options: Any) -> None:
        elements = compiled.tree.elements
        super().__init__(RootGroup([own.bound for own in elements.values()]), elements, **options)
        self._compiled = compiled
        for label, (_, quantity) in compiled.design_vars().items():
            if quantity.declared.is_integer:
                raise InputError(
                    f"{label!r} is an integer, and multipliers cannot coordinate those. Use the "
                    "default method, with driver='ga' for its element."
                )
        setting = Setting(compiled.resources.side_by_side, self.options["work_dir"], _corrects)
        fill(self, compiled.tree, setting, self._finish)

    @property
    def _given(self) -> set[str]:
        """The moments and constants, which a replay takes from today's studies."""
        return {
            f"{element.name}.{openmdao_name(name)}"
            for element in self._compiled.tree.elements.values()
            for name in element.bound.parameters.slices.keys()
            - {PARAMETER, *(v.variable.name for v in element.space.variables)}
        }

    def _define(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        compiled, first = self._compiled, self._compiled.tree.paying[0].space
        recorded = Recorded(first.sense, first.objective_units)
        for label, (element, own) in compiled.design_vars().items():
            recorded.design_vars[label] = own, f"{element.name}.{own.openmdao_name}"
        for element in compiled.top_down():
            name, space = element.name, element.space
            for own in space.constraints:
                path = f"{name}.{space.output_name(own)}"
                recorded.constraints[f"{name}.{own.declared.label}"] = own, path
            for r in element.constraints.declared:
                variable, entry = getattr(self.model, name).reliability.index_output(r.name)
                recorded.requirements[f"{name}.{r.name}"] = (
                    r,
                    f"{name}.reliability.{variable}",
                    entry,
                )
        return define_hierarchy(
            compiled.structure, self._elements, compiled.links, recorded, settings
        )

    def _adopt_bounds(self) -> None:
        for name, element in self._compiled.tree.elements.items():
            element.space.adopt_bounds(group := getattr(self.model, name))
            if len(element.constraints):
                group.reliability.adopt_bounds()

    def _solve(self, case_prefix: str | None = None, reset: bool = True) -> HierarchyResult:
        result = super()._solve(case_prefix, reset)
        for name, solver in self.driver.coordinator.solvers.items():
            if solver.element.constraints.declared:
                getattr(self.model, name).reliability.show(
                    solver.state.points, solver.state.points.indices()
                )
        return result

    def _finish(self, driver: CascadeDriver) -> bool:
        coordinator = driver.coordinator
        verdict = driver.coordinate()
        check = Check(self._compiled, coordinator.solvers, self.options["work_dir"])

        def candidate(success: bool, message: str) -> Candidate[Verdict]:
            judged, assumed, slacks = check.judged(), {}, {}
            for name, solver in coordinator.solvers.items():
                for own, beta in solver.state.points.indices().items():
                    assumed[f"{name}.{own}"] = beta
                    slacks[f"{name}.{own}"] = solver.state.slack(own)
            estimates = {
                name: replace(own, details={**own.details, "assumed_beta": assumed[name]})
                for name, own in judged.estimates.items()
            }
            pose = partial(posed, check.analyst, judged)
            return Candidate(judged, success, message, estimates, assumed, slacks, pose)

        def again(_: Verdict, goals: Mapping[str, float]) -> Candidate[Verdict]:
            for name, solver in coordinator.solvers.items():
                own = {n: goals[f"{name}.{n}"] for n in solver.state.points.required}
                solver.element.constraints.retarget(own)
                solver.state = solver.state.requiring(own)
            return candidate(*driver.coordinate())

        found = candidate(*verdict)
        if found.success and self._verification is not None:
            requirements = [own.constraint for own in check.analyst.demands.values()]
            found = verify(self._verification, requirements, found, again)
        found, prices = check.concluded(found, is_sampled=self._verification is not None)
        history = np.array(
            [[c.objective, c.consistency, c.stationarity] for c in coordinator.history]
        )
        errors = {"largest gap": history[:, 1], "stationarity": history[:, 2]}
        responses = coordinator.gaps.sides(coordinator.solvers)[1]
        coupled = coordinator.gaps.layout, responses, coordinator.open_gaps, coordinator.multipliers
        for name, element in self._compiled.tree.elements.items():
            check.analyst.whole.chain.elements[name].bound.evaluator.charge(element.bound.evaluator)
        coordination = Coordination("moments", history[:, 0], errors, *coupled, prices)
        result = assemble(check.analyst, found.state.standing, found, coordination)
        self.result = replace(result, objective=coordinator.objective())
        return result.success


def _corrects(solver: ElementSolver) -> bool:
    """Offset a system's target by what its modes' joint design points add, as a study does."""
    goals = {system.name: system.beta for system in solver.element.constraints.systems}
    estimates = estimates_at(solver.element.bound, solver.state) if goals else {}
    corrected = joint_corrections(solver.state, estimates, goals)
    solver.state = solver.state.requiring(corrected)
    return bool(corrected)

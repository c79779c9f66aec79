"""One optimisation to a mission's reliability, as a study of an ordinary OpenMDAO problem.

The single loop, with the members' indices as design variables, follows Bala Subramaniyan, Pan and
Du (2019).
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing.assessment import Assessment, assess_with
from mdao_rel_load_sharing.components import component_for, fragility_of
from mdao_rel_load_sharing.modelling import MemberModel, component_name
from mdao_rel_load_sharing.solver import MissionSolver
from mdao_rel_load_sharing.system import Mission

INDEX = "mission.beta"
_MOST_CYCLES = 8
# Beyond this index a load case hardly matters, and the model is not run so far out.
_FAR = 8.0


class MissionProblem:
    """`base()` gives the rest of the design problem, to which members and mission are added."""

    def __init__(
        self, members: MemberModel, mission: Mission, base: Callable[[], om.Problem]
    ) -> None:
        self._members, self._mission, self._base = members, mission, base
        self._solver, self._model = MissionSolver(members.system, mission.rate), members.at(None)
        is_down = self._solver.states.is_down
        fewest = self._solver.states.failed[is_down].sum(axis=1).min()
        if members.system.rule == "paper" and (mission.loads or np.inf) < fewest:
            raise mr.InputError(
                f"Under the paper's rule no design fails in fewer than {fewest} loads. "
                "Use rule='redrawn' or 'kept'."
            )

    def build(self, beta: float, *, frozen: bool = False) -> om.Problem:
        """The problem before `setup()`. Unless frozen, every run searches every design point."""
        problem, system = self._base(), self._members.system
        members = self._members.group(self._model, self._solver, frozen=frozen)
        units = self._members.units
        mission = component_for(system, self._mission, given=members.given, units=units)
        promoted = members.options["parameters"]
        problem.model.add_subsystem("members", members, promotes_inputs=promoted)
        problem.model.add_subsystem("mission", mission)
        problem.model.connect("members.table", f"mission.{members.given}")
        problem.model.add_constraint(INDEX, lower=beta)
        return problem

    def ready(self, problem: om.Problem, *, gradients: bool = True) -> om.Problem:
        # Without derivatives, a study spares a genetic algorithm a linearisation at each design.
        problem.setup(derivatives=gradients)
        with warnings.catch_warnings():
            if not gradients:  # OpenMDAO would say that nothing has partials
                warnings.simplefilter("ignore", om.DerivativesWarning)
            problem.final_setup()
        return problem

    def design_of(self, problem: om.Problem) -> dict[str, Any]:
        variables = self._members.design_vars
        return {component_name(name): each.read(problem) for name, each in variables.items()}

    def move(self, problem: om.Problem, design: Mapping[str, Any]) -> None:
        for name, variable in self._members.design_vars.items():
            if component_name(name) in design:
                variable.assign(problem, design[component_name(name)])

    def assess(self, nested: om.Problem, design: Mapping[str, Any]) -> Assessment:
        self.move(nested, design)
        nested.run_model()
        given, table = nested.model.members.given, nested.get_val("members.table")
        return assess_with(self._solver, self._mission, fragility_of(self._solver, given, table))

    def single_loop(self, nested: om.Problem, beta: float, driving: Mapping[str, Any]) -> int:
        """Move `nested` to the optimum by optimising at frozen alphas; returns the cycles.

        The design points, and so the unit vectors alpha, are searched again between cycles. A
        cycle that goes astray is dropped, and what is left falls to the nested problem.
        """
        frozen = self.ready(self.build(beta, frozen=True))
        design: Mapping[str, Any] = self.design_of(nested)
        nested.run_model()
        for cycle in range(1, _MOST_CYCLES + 1):
            alphas = nested.model.members.alphas()
            self.move(frozen, design)
            frozen.model.members.freeze(alphas)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", mr.ReliabilityWarning)
                    study = self._allocating(frozen, nested.get_val("members.table"))
                    result = study.optimize(**driving)
                if result.success:
                    self.move(nested, result.design)
                    nested.run_model()
            except om.AnalysisError:
                self.move(nested, design)
                return cycle
            if not result.success:
                return cycle
            design = result.design
            changes = np.linalg.norm(np.subtract(nested.model.members.alphas(), alphas), axis=-1)
            if abs(nested.get_val(INDEX)[0] - beta) < 2e-3 or changes.max() < 0.01:
                break
        return cycle

    def _allocating(self, frozen: om.Problem, table: Any) -> mr.Study:
        """The paper's single loop: the index of each load case is a design variable."""
        members = frozen.model.members
        if members.given == "strength":
            return mr.Study(frozen)
        frozen.set_val("members.table", np.minimum(table, _FAR))
        study, free = mr.Study(frozen), np.flatnonzero(table > -_FAR)
        if len(free):
            study.add_design_var("members.table", lower=-_FAR - 1, upper=_FAR + 1, indices=free)
        for k, (path, point) in enumerate(members.points.items()):
            # Under the paper's rule a weaker member can look safer, so no index may lag behind.
            bound: dict[str, Any] = {"equals": 0.0} if table[k] < _FAR else {"lower": 0.0}
            if k in free:
                study.add_constraint(f"members.{path}.{point.own_name('performance')}", **bound)
        return study

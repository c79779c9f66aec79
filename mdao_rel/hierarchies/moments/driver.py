"""A hierarchy as an OpenMDAO problem: a group for each element, and a driver that coordinates."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.components import GapsComp, TotalComp
from mdao_rel.hierarchies.moments.coordinator import Coordinator, Setting
from mdao_rel.hierarchies.moments.correlation import Correlations
from mdao_rel.hierarchies.moments.elements import Element, Tree
from mdao_rel.hierarchies.moments.solver import ElementSolver
from mdao_rel.hierarchies.problem import CoordinatingDriver
from mdao_rel.variables import Layout, Variable, openmdao_name

# Coordinates with a driver, checks the design, and says whether that has succeeded.
Finish = Callable[["CascadeDriver"], bool]


class ElementGroup(om.Group):
    """One element: its `design`, its `targets` for its children, and what follows from them."""

    def initialize(self) -> None:
        self.options.declare("element", types=Element, recordable=False)

    def setup(self) -> None:
        element: Element = self.options["element"]
        own: dict[str, om.IndepVarComp] = defaultdict(om.IndepVarComp)
        for quantity in element.space.variables:
            variable = quantity.variable
            is_target = variable.name.removesuffix(":std") in element.received
            name, comp = quantity.openmdao_name, own["targets" if is_target else "design"]
            comp.add_output(name, np.atleast_1d(variable.value), units=variable.units)
            self.add_design_var(name, **quantity.bounds, **quantity.selection)
        for name, copy in element.copies.items():
            own["targets"].add_output(name, copy.value.ravel(), units=copy.units)
            self.add_design_var(name)
        for name in (name for name in ("design", "targets") if name in own):
            self.add_subsystem(name, own[name], promotes=["*"])
        element.add_analysis(self)


def _add_gaps(model: om.Group, tree: Tree) -> Layout:
    gaps = Layout(
        Variable(openmdao_name(c.variable.name), c.variable.value.ravel(), c.variable.units)
        for c in tree.couplings
    )
    model.add_subsystem("gaps", GapsComp(gaps=gaps))
    multipliers = model.add_subsystem("multipliers", om.IndepVarComp())
    for name, coupling in zip(gaps.variables, tree.couplings, strict=True):
        for side, end in (("target", coupling.target), ("response", coupling.response)):
            source, given = f"{end.element}.{end.source}", f"gaps.{name}:{side}"
            model.connect(source, given, src_indices=end.entries, flat_src_indices=True)
        model.add_constraint(f"gaps.{name}", equals=0.0)
        multipliers.add_output(name, np.zeros(coupling.variable.value.size))
    return gaps


def _add_total(model: om.Group, tree: Tree) -> None:
    first = tree.paying[0].space
    terms = {f"part_{k}": element for k, element in enumerate(tree.paying)}
    signs = [element.space.sense * first.sense for element in tree.paying]
    model.add_subsystem("total", TotalComp(signs=signs, units=first.objective_units))
    for name, element in terms.items():
        objective = element.space.objective
        source = f"{element.name}.{element.space.output_name(objective)}"
        entries = objective.entries.ravel()
        model.connect(source, f"total.{name}", src_indices=entries, flat_src_indices=True)
    model.add_objective("total.objective", scaler=first.sense)


def fill(problem: om.Problem, tree: Tree, setting: Setting, finish: Finish) -> None:
    """Give an empty problem its model and driver. The gaps are declared as constraints."""
    correlations = Correlations(tree)
    for name, element in reversed(tree.elements.items()):
        problem.model.add_subsystem(name, ElementGroup(element=element))
    gaps = _add_gaps(problem.model, tree)
    _add_total(problem.model, tree)
    problem.driver = CascadeDriver(tree, correlations, gaps, setting, finish)


class CascadeDriver(CoordinatingDriver):
    """Coordinates the elements, each in a problem of its own, and records a case for each cycle.

    The last case is the final design, with its gaps closed.
    """

    def __init__(
        self, tree: Tree, correlations: Correlations, gaps: Layout, setting: Setting, finish: Finish
    ) -> None:
        super().__init__()
        self._tree, self._correlations, self._gaps = tree, correlations, gaps
        self._setting, self._finish = setting, finish

    def _start(self, element: Element) -> Array:
        parameters, read = element.bound.parameters, self.problem.get_val
        paths = {name: f"{element.name}.{openmdao_name(name)}" for name in parameters.slices}
        variables = parameters.variables.items()
        return parameters.join({name: read(paths[name], v.units) for name, v in variables})

    def run(self) -> Any:
        self.result.reset()
        starts = {name: self._start(element) for name, element in self._tree.elements.items()}
        self.coordinator = Coordinator(self._tree, self._correlations, starts, self._setting)
        return not self._finish(self)

    def coordinate(self) -> tuple[bool, str]:
        """Run the cycles from where they stand."""
        verdict = self.coordinator.run(self._show if self.is_watched else lambda: None)
        self._show()
        return verdict

    def _show(self) -> None:
        """Copy the state of the coordination into the model, run it and record it."""
        problem = self.problem
        for solver in self.coordinator.solvers.values():
            _copy_inputs(solver, problem)
        for name, values in self._gaps.split(self.coordinator.multipliers).items():
            problem.set_val(f"multipliers.{name}", values)
        self.run_case()


def _copy_inputs(solver: ElementSolver, problem: om.Problem) -> None:
    """Give an element's group the independent variables of the element's own problem."""
    values = solver.independent_variables() | solver.copies
    for name, value in values.items():
        problem.set_val(f"{solver.element.name}.{name}", value)

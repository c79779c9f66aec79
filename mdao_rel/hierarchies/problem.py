"""A hierarchy's OpenMDAO problem: which coordinates its elements and gathers their result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import openmdao.api as om

from mdao_rel.errors import InputError, warn
from mdao_rel.groups.root import RootGroup
from mdao_rel.hierarchies.cascade.coordinator import Coordinator, Setting
from mdao_rel.hierarchies.cascade.correlation import PARAMETER
from mdao_rel.hierarchies.cascade.problem import CascadeDriver, fill
from mdao_rel.hierarchies.cascade.solver import ElementSolver
from mdao_rel.hierarchies.skew import with_skew_warning
from mdao_rel.hierarchies.tree import Compilation
from mdao_rel.models.openmdao.model import require_serial_openmdao
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.results.results import OptimizationResult, Value, split_figures
from mdao_rel.results.text import table, words_for
from mdao_rel.studies.optimum import estimates_at, joint_corrections, note_on_unused, result_at
from mdao_rel.variables import openmdao_name, plain


@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchyResult(OptimizationResult):
    """The result of target cascading, with names such as "wing.t" and "wing.mass:mean".

    It has the fields of `OptimizationResult` too. The objective, the reliability and `responses`
    are those of `design` itself, with every target replaced by its response. `cycles` counts the
    rounds through all elements.

    Attributes
    ----------
    responses : mapping
        The value of each coupling.
    gaps : mapping
        Target minus response, as the last cycle left them.
    multipliers : mapping
        The multiplier of each gap, negative where the parent would pay for less.
    element_objectives, element_evaluations : mapping
        Each element's part of `objective` and of `evaluations`.
    """

    responses: Mapping[str, Value] = field(repr=False)
    gaps: Mapping[str, Value] = field(repr=False)
    multipliers: Mapping[str, Value] = field(repr=False)
    element_objectives: Mapping[str, float] = field(repr=False)
    element_evaluations: Mapping[str, int] = field(repr=False)

    def __str__(self) -> str:
        body, _, runs = super().__str__().rpartition("\n")
        columns = self.responses, self.gaps, self.multipliers
        couplings = [[name, *(words_for(c[name]) for c in columns)] for name in self.gaps]
        elements = [
            [name, words_for(self.element_objectives.get(name, "")), str(count)]
            for name, count in self.element_evaluations.items()
        ]
        lines = [body, *table([["Coupling", "value", "last gap", "multiplier"], *couplings]), ""]
        return "\n".join([*lines, *table([["Element", "objective", "runs"], *elements]), "", runs])


class HierarchyProblem(om.Problem):
    """After `run_driver`, `result` holds what `Hierarchy.optimize` would have returned."""

    def __init__(self, compiled: Compilation, **options: Any) -> None:
        require_serial_openmdao()
        root = RootGroup([element.bound for element in compiled.tree.elements.values()])
        super().__init__(root, group_by_pre_opt_post=False, **options)
        self._compiled = compiled
        self.result: HierarchyResult | None = None
        for label, (_, quantity) in compiled.design_vars().items():
            if quantity.declared.is_integer:
                raise InputError(
                    f"{label!r} is an integer, and multipliers cannot coordinate those. Use "
                    "method='all-in-one' with the driver 'ga+slsqp'."
                )
        side_by_side, work_dir = compiled.resources.side_by_side, self.options["work_dir"]
        fill(self, compiled.tree, Setting(side_by_side, work_dir, self._corrects))

    @property
    def _given(self) -> set[str]:
        """The moments and constants, which a replay takes from today's studies."""
        return {
            f"{element.name}.{openmdao_name(name)}"
            for element in self._compiled.tree.elements.values()
            for name in element.bound.parameters.slices.keys()
            - {PARAMETER, *(v.variable.name for v in element.space.variables)}
        }

    def run_driver(self, case_prefix: str | None = None, reset_iter_counts: bool = True) -> Any:
        """Coordinate the elements, and warn if that does not succeed."""
        if not isinstance(self.driver, CascadeDriver):
            return super().run_driver(case_prefix, reset_iter_counts)
        result = self._solve(case_prefix, reset_iter_counts)
        if not result.success:
            warn(result.message, 2)
        return self.driver.result

    def _solve(self, case_prefix: str | None = None, reset: bool = True) -> HierarchyResult:
        self.result, elements = None, self._compiled.tree.elements
        self.final_setup()
        groups = {name: getattr(self.model, name) for name in elements}
        for name, element in elements.items():
            element.space.adopt_bounds(groups[name])
            if len(element.constraints):
                groups[name].reliability.adopt_bounds()
        with self.model.managed_by_loop():
            success = bool(super().run_driver(case_prefix, reset).success)
        for element in elements.values():
            element.bound.evaluator.check_cache()
        self.result = self._assemble(self.driver.coordinator, success, self.driver.message)
        for name, solver in self.driver.coordinator.solvers.items():
            if declared := solver.element.constraints.declared:
                found = self.result.reliability
                indices = {c.name: found[f"{name}.{c.name}"].beta for c in declared}
                groups[name].reliability.show(solver.state.points, indices)
        return self.result

    def _corrects(self, solver: ElementSolver) -> bool:
        """Offset a system's target by what its modes' joint design points add, as a study does."""
        goals = {system.name: system.beta for system in solver.element.constraints.systems}
        estimates = estimates_at(solver.element.bound, solver.state) if goals else {}
        corrected = joint_corrections(solver.state, estimates, goals)
        solver.state = solver.state.requiring(corrected)
        return bool(corrected)

    def _assemble(self, coordinator: Coordinator, success: bool, message: str) -> HierarchyResult:
        solvers = {e.name: coordinator.solvers[e.name] for e in self._compiled.top_down()}
        own = {name: self._own_result(solver, success, message) for name, solver in solvers.items()}
        figures = _plots(coordinator)
        for name, result in own.items():
            for summarize in self._compiled.declared[name].study._summaries:
                figures |= {f"{name}.{key}": value for key, value in summarize(result).items()}
        values, plots = split_figures(figures)

        def gathered(kind: str) -> dict[str, Any]:
            return {f"{e}.{n}": v for e, r in own.items() for n, v in getattr(r, kind).items()}

        def by_coupling(flat: Any) -> dict[str, Value]:
            return {name: plain(part) for name, part in coordinator.gaps.layout.split(flat).items()}

        design = gathered("design")
        added = ((name, result.message.removeprefix(message)) for name, result in own.items())
        notes = [f" In {name!r}:{note}" for name, note in added if note]
        return HierarchyResult(
            success=success,
            message=message + note_on_unused(self._unused()) + "".join(notes),
            objective=coordinator.objective(),
            design={label: design[label] for label in self._compiled.design_vars()},
            reliability=gathered("reliability"),
            constraints=gathered("constraints"),
            method="cascade",
            cycles=len(coordinator.history),
            evaluations=sum(result.evaluations for result in own.values()),
            gradient_evaluations=sum(result.gradient_evaluations for result in own.values()),
            failed_runs=sum(result.failed_runs for result in own.values()),
            values=values,
            plots=plots,
            responses=by_coupling(coordinator.gaps.sides(coordinator.solvers)[1]),
            gaps=by_coupling(coordinator.open_gaps),
            multipliers=by_coupling(coordinator.multipliers),
            element_objectives={n: r.objective for n, r in own.items() if np.isfinite(r.objective)},
            element_evaluations={name: result.evaluations for name, result in own.items()},
        )

    def _unused(self) -> list[str]:
        return [
            f"{element.name}.{label}"
            for element in self._compiled.top_down()
            for label in self._compiled.declared[element.name].study._limit_states
            if label not in element.bound.modes.labels
        ]

    def _own_result(self, solver: ElementSolver, success: bool, message: str) -> OptimizationResult:
        """An element's part, as its own summaries expect it."""
        bound, solvers = solver.element.bound, self.driver.coordinator.solvers
        estimates = {
            name: with_skew_warning(estimate, solver, solvers)
            for name, estimate in estimates_at(bound, solver.state).items()
        }
        state = replace(solver.state, success=success, message=message)
        return result_at(bound, solver.space, state, estimates, "cascade")


def _plots(coordinator: Coordinator) -> dict[str, Any]:
    history = coordinator.history
    cycles = np.arange(1, len(history) + 1)
    objective = Series("sum over the elements", cycles, [cycle.objective for cycle in history])
    residuals = [
        Series("largest gap", cycles, [cycle.consistency or np.nan for cycle in history]),
        Series("stationarity", cycles, [cycle.stationarity or np.nan for cycle in history]),
        Series("tolerance", cycles[[0, -1]], [1, 1], "dashed"),
    ]
    title, axis = "Consistency and stationarity", "multiples of the tolerance"
    return {
        "history": Plot("Objective during the coordination", "cycle", "objective", [objective]),
        "convergence": Plot(title, "cycle", axis, residuals, log_y=True),
    }

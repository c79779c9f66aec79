"""The Group that holds a design problem's reliability constraints, in any formulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import special

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.assessment import AssessmentComp
from mdao_rel.components.base import ModesComp
from mdao_rel.components.further import FurtherPointsComp
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.components.performance import PerformanceMeasureComp, Role
from mdao_rel.components.readout import ReadoutComp
from mdao_rel.components.system import RequirementComp
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import series
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.mode_constraints import ModeConstraints, ReliabilityConstraint
from mdao_rel.groups.planning import further_inputs
from mdao_rel.methods.form.searches import MAX_INDEX, DesignPoint, Status
from mdao_rel.models.bound import BoundModel
from mdao_rel.variables import openmdao_name

_BOUND_BY_POLARITY = {1: "lower", -1: "upper", 0: "equals"}
# Drivers take no constraint without a bound, so one that floors replace gets this.
_NO_BOUND = -1e6


class ReliabilityGroup(om.Group):
    """Constraints on the performance of the first `measured` modes, and on the index of the rest.

    Where a system's modes are measured, their targets are design variables and the system's index
    is that of the targets. Many such variables slow a driver down, and one without gradients
    could never keep them consistent; the modes then give their indices directly.

    By itself the group searches for every design point in every run. A loop then freezes them.
    """

    def initialize(self) -> None:
        declare = self.options.declare
        declare("model", types=BoundModel, recordable=False)
        declare("constraints", types=ModeConstraints, recordable=False)
        declare("index_component", recordable=False, desc="Makes the component that gives indices.")
        declare("measure_component", None, recordable=False, desc="Likewise for performances.")
        declare("free_targets", True, desc="Whether the driver can choose a system's targets.")
        declare("optimizes", True, desc="Whether the driver optimises at all.")
        declare("tolerance", 1e-4, desc="How near the searches come to their points.")
        declare("further_points", 3, desc="How many more design points it can hold for the driver.")
        declare("prefix", "", desc="Keeps its aliases apart from those of other groups.")

    @property
    def constraints(self) -> ModeConstraints:
        constraints: ModeConstraints = self.options["constraints"]
        return constraints

    def setup(self) -> None:
        constraints, count = self.constraints, len(self.constraints)
        self._parameters = [openmdao_name(name) for name in self.options["model"].parameters.slices]
        is_few = count - constraints.fixed <= thresholds.MOST_FREE_TARGETS
        self.measured = count if self.options["free_targets"] and is_few else constraints.fixed
        self.measured *= self.options["measure_component"] is not None
        self._searchers: dict[str, tuple[ModesComp, slice]] = {}
        self._systems: dict[str, RequirementComp] = {}
        # The aliases of the constraints on performances, with their modes, and of those on indices.
        self._scaled: dict[str, Indices] = {}
        self._bounded: dict[str, str] = {}
        if self.measured:
            self._add_measures()
        if self.measured < count:
            self._add_indices()
        for number, system in enumerate(constraints.systems, start=1):
            self._add_system(f"system_{number}", system)
        self._further = FurtherPointsComp(
            model=self.options["model"], rows=self.options["further_points"]
        )
        self.add_subsystem("further", self._further, promotes_inputs=self._parameters)
        self.add_constraint(
            f"further.{self._own('performance')}", lower=0.0, alias=self._alias("further:points")
        )

    def _own(self, name: str) -> str:
        return f"{name}_" if name in self._parameters else name

    def _add_searcher(self, name: str, make: Any, part: slice) -> ModesComp:
        options = {key: self.options[key] for key in ("model", "tolerance")}
        comp: ModesComp = make(limit_states=self.constraints.names[part], **options)
        self.add_subsystem(name, comp, promotes_inputs=self._parameters)
        self._searchers[name] = comp, part
        return comp

    def _add_readout(self, name: str, count: int, sources: Mapping[str, str]) -> None:
        self.add_subsystem(name, ReadoutComp(shape=(count, self.options["model"].inputs.size)))
        for read, source in sources.items():
            self.connect(source, f"{name}.{read}")

    def _add_indices(self) -> None:
        constraints, first, own = self.constraints, self.measured, self._own
        comp = self._add_searcher("form", self.options["index_component"], slice(first, None))
        free = [np.nan] * (len(constraints) - constraints.fixed)
        comp.options["target"] = np.append([c.beta for c in constraints.singles], free)[first:]
        for k, single in list(enumerate(constraints.singles))[first:]:
            self._require(single, f"form.{own('beta')}", indices=[k])
        sources = {"target": f"form.{own('beta')}", "direction": f"form.{own('direction')}"}
        self._add_readout("from_form", len(constraints) - first, sources)

    def _add_measures(self) -> None:
        constraints, count, own = self.constraints, self.measured, self._own
        every, targets = np.arange(count), np.zeros(len(constraints))
        for declared in reversed(constraints.declared):
            targets[constraints.of[declared.name]] = declared.beta
        self.add_subsystem("targets", om.IndepVarComp("beta", targets[:count]))
        if len(free := every[constraints.fixed :]) and self.options["optimizes"]:
            # An index is worth far less of the objective than a design variable, and less still
            # the more modes share the risk.
            self.add_design_var("targets.beta", indices=free, ref=3.0 * np.sqrt(len(free)))
        self._add_searcher("measure", self.options["measure_component"], slice(count))
        for k, single in enumerate(constraints.singles):
            self._constrain_performance("measure", single.name, every[[k]], 1)
        for polarity, side in _BOUND_BY_POLARITY.items():
            chosen = free[constraints.polarity[free] == polarity]
            self._constrain_performance("measure", f"modes:{side}", chosen, polarity)
        # Where a mode has a secondary design point, a driver must see both or it will alternate.
        self._add_searcher("rivals", PerformanceMeasureComp, slice(count))
        self._constrain_performance("rivals", "rivals", every, 1)
        self.set_input_defaults(f"rivals.{own('role')}", np.full(count, float(Role.NONE)))
        self._add_searcher("assess", AssessmentComp, slice(count))
        for name in ("measure", "rivals", "assess"):
            self.connect("targets.beta", f"{name}.{own('target')}")
        self.connect(f"measure.{own('performance')}", f"assess.{own('performance')}")
        self.connect(f"measure.{own('direction')}", f"assess.{own('measured_direction')}")
        reads = {"target": "index", "performance": "excess", "direction": "alpha"}
        self._add_readout("from_measure", count, {k: f"assess.{own(v)}" for k, v in reads.items()})

    def _constrain_performance(self, comp: str, name: str, modes: Indices, polarity: int) -> None:
        if len(modes):
            alias, bound = self._alias(name), {_BOUND_BY_POLARITY[polarity]: 0.0}
            output = f"{comp}.{self._own('performance')}"
            self.add_constraint(output, indices=modes, alias=alias, **bound)
            self._scaled[alias] = modes

    def _alias(self, name: str) -> str:
        return f"{self.options['prefix']}reliability:{name}"

    def _require(self, constraint: ReliabilityConstraint, output: str, **options: object) -> None:
        self._bounded[alias := self._alias(constraint.name)] = constraint.name
        self.add_constraint(output, lower=constraint.beta, alias=alias, **options)

    def _add_system(self, name: str, system: ReliabilityConstraint) -> None:
        requirement, modes = system.requirement, self.constraints.of[system.name]
        size = self.options["model"].inputs.size
        event = series(requirement.modes)
        comp = RequirementComp(requirement._first_order, event=event, num_random=size)
        self._systems[system.name] = self.add_subsystem(name, comp)
        beta, alpha = f"assess.{self._own('index')}", f"assess.{self._own('alpha')}"
        if modes[0] >= self.measured:
            modes = modes - self.measured
            beta, alpha = f"form.{self._own('beta')}", f"form.{self._own('direction')}"
        self.connect(beta, f"{name}.component_beta", src_indices=modes)
        self.connect(alpha, f"{name}.direction", src_indices=om.slicer[modes, :])
        self._require(system, f"{name}.beta")
        self.add_constraint(f"{name}.spare", lower=0.0, alias=self._alias(f"{system.name}:floors"))

    def index_output(self, name: str) -> tuple[str, int]:
        """The output, and the entry of it, that shows a requirement's index."""
        systems = [system.name for system in self.constraints.systems]
        if name in systems:
            return f"system_{systems.index(name) + 1}.beta", 0
        k = int(self.constraints.of[name][0])
        comp, first = ("from_measure", 0) if k < self.measured else ("from_form", self.measured)
        return f"{comp}.beta", k - first

    def measured_targets(self) -> Array:
        """The index at which each measured mode was last run."""
        return np.asarray(self.get_val("targets.beta")) if self.measured else np.zeros(0)

    def searched_points(self) -> dict[int, DesignPoint]:
        """The point of each mode constraint that was searched for in the latest run."""
        searchers = self._searchers if len(self.constraints) else {}
        return {
            (part.start or 0) + k: point
            for name, (comp, part) in searchers.items()
            if name in ("measure", "form")
            for k, point in comp._latest_points().items()
        }

    def freeze(self) -> None:
        """Let the inputs and the screening of far modes stand in for searches."""
        for comp, part in self._searchers.values():
            comp.options["horizon"] = self.constraints.screening_index[part]
            comp._takes_stalled_points = isinstance(comp, InverseFormComp)
        for system in self._systems.values():
            system._warns = False  # the estimate at the final design tells what matters
        if self.measured:
            self.set_val(f"assess.{self._own('search')}", 0.0)

    def install(
        self, points: DesignPoints, inputs: Mapping[str, Mapping[str, Any]], with_alpha: bool
    ) -> None:
        """Set up the next run of the driver. `inputs` have a row for every mode constraint."""
        for name, (comp, part) in self._searchers.items():
            comp.options["turning"] = with_alpha
            for own, value in inputs.get(name, {}).items():
                is_by_mode = np.ndim(value) and part != slice(0, None)
                try:
                    rows = np.asarray(value)[part] if is_by_mode else value
                    comp.set_val(comp.own_name(own), rows)
                except KeyError:
                    raise unknown_name("frozen input", own, comp.get_io_metadata("input")) from None
                except ValueError as error:
                    raise InputError(f"The frozen input {own!r} does not fit: {error}") from None
        for own, value in further_inputs(
            points, self.measured, self.options["further_points"]
        ).items():
            self._further.set_val(self._own(own), value)
        for name, system in self._systems.items():
            system.set_val(
                "allocated", max(points.required[name], 0) if name in points.floors else -1
            )
            system.set_val("floors", points.floors.get(name, 0.0))
        self._set_required({**points.required, **dict.fromkeys(points.floors, _NO_BOUND)})
        if count := self.measured:
            self.set_val("targets.beta", [points.target(state) for state in points.states[:count]])
            self.set_val("from_measure.slope", points.margin_scales[:count])
        for alias, modes in self._scaled.items():  # so that each counts in units of its index
            self.set_constraint_options(alias, scaler=1 / points.margin_scales[modes])

    def _set_required(self, required: Mapping[str, float]) -> None:
        for alias, name in self._bounded.items():
            self.set_constraint_options(alias, lower=required[name])

    def release(self) -> None:
        """Have every mode searched for again, so that the outputs are right at any design."""
        for comp, _ in self._searchers.values():
            comp.options.update({"horizon": np.inf, "turning": True})
            comp._reset_own_inputs(but="target")
            comp._takes_stalled_points = False
        self._further._reset_own_inputs()
        for system in self._systems.values():
            system._warns = True
            system.set_val("allocated", -1.0)
        if self.measured:
            self.set_val(f"rivals.{self._own('role')}", float(Role.NONE))
        self._set_required(self.constraints.targets)

    def show(self, points: DesignPoints, indices: Mapping[str, float]) -> None:
        """Replace the estimates that a driver left with confirmed figures, or else with NaN."""
        outputs, nearest = self.get_nonlinear_vectors()[1], points.nearest
        is_known = [bool(points.confirmed) and p.status is not Status.ESTIMATED for p in nearest]
        beta = np.where(is_known, np.clip([p.beta for p in nearest], -MAX_INDEX, MAX_INDEX), np.nan)
        u = beta[:, None] * [point.alpha for point in nearest]
        shown: dict[str, Array | float] = {
            f"system_{k}": indices[system.name] if points.confirmed else np.nan
            for k, system in enumerate(self.constraints.systems, start=1)
        }
        for name in self._searchers.keys() & {"measure", "form"}:
            part = self._searchers[name][1]
            shown[f"from_{name}"] = beta[part]
            outputs[f"from_{name}.design_point"] = u[part]
        for comp, index in shown.items():
            outputs[f"{comp}.beta"], outputs[f"{comp}.pf"] = index, special.ndtr(-index)
        for name in ("beta", "pf") if "form" in self._searchers else ():
            outputs[f"form.{self._own(name)}"] = outputs[f"from_form.{name}"]

    def adopt_bounds(self) -> None:
        """Take as targets the indices that the user has set as bounds of the constraints."""
        for meta in self.get_constraints(recurse=False).values():
            ends = {s: meta[s] for s in _BOUND_BY_POLARITY.values() if meta[s] is not None}
            if (alias := meta["alias"]) in self._bounded and ends.keys() == {"lower"}:
                self.constraints.retarget({self._bounded[alias]: float(np.ravel(ends["lower"])[0])})
            elif alias in self._bounded or (alias in self._scaled and np.any([*ends.values()])):
                raise InputError(
                    f"The bounds of {alias!r} were changed, but they are those of a margin at its "
                    "target. Set the target in add_reliability_constraint, and build again."
                )

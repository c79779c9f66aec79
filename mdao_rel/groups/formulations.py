"""The reliability constraints of a design problem, in four formulations.

Each group takes the model's parameters as inputs and declares its own constraints. By itself it
searches every design point in every run. `ReliabilityProblem` then freezes or warm-starts them.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import openmdao.api as om
from scipy import special

from mdao_rel.arrays import Array, Indices
from mdao_rel.components.assessment import AssessmentComp
from mdao_rel.components.base import ModesComp
from mdao_rel.components.form import FormComp
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.components.performance import PerformanceMeasureComp, Role
from mdao_rel.components.readout import ReadoutComp
from mdao_rel.components.single_loop_form import SingleLoopFormComp
from mdao_rel.components.system import SystemReliabilityComp
from mdao_rel.errors import InputError
from mdao_rel.groups.requirements import Requirement, Rows
from mdao_rel.methods.searches import REACH, DesignPoint, Status
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.inputs import openmdao_name

_MOST_FREE_TARGETS = 20
_BOUND_BY_POLARITY = {1: "lower", -1: "upper", 0: "equals"}


class RbdoGroup(om.Group):
    """Constraints on the performance of the first `measured` rows, and on the index of the rest.

    Where a system's rows are measured, their targets are design variables and the system's index
    is that of the targets. Many such variables slow a driver down, and one without gradients
    could never keep them consistent; the rows then give their indices directly. For a driver
    without gradients nothing is frozen either.
    """

    measure_class: ClassVar[type[InverseFormComp] | None]

    def initialize(self) -> None:
        self.options.declare("model", types=BoundModel, recordable=False)
        self.options.declare("rows", types=Rows, recordable=False)
        self.options.declare("gradient_free", default=False, types=bool)
        self.options.declare("optimizes", default=True, types=bool)

    def setup(self) -> None:
        rows: Rows = self.options["rows"]
        self._parameters = [openmdao_name(name) for name in self.options["model"].parameters.slices]
        gradient_free = self.options["gradient_free"]
        has_free_targets = not gradient_free and len(rows) - rows.fixed <= _MOST_FREE_TARGETS
        self.measured = (
            0 if self.measure_class is None else len(rows) if has_free_targets else rows.fixed
        )
        self.freezes = self.measure_class is PerformanceMeasureComp and not gradient_free
        self.searchers: dict[str, ModesComp] = {}
        self._scaled: dict[str, Indices] = {}
        self._bounded: dict[str, str] = {}
        self._horizons: dict[str, Array] = {}
        if self.measured:
            self._add_measures(rows)
        if self.measured < len(rows):
            kind = SingleLoopFormComp if self.freezes else FormComp
            self._add_searcher("form", kind, slice(self.measured, None))
            for row, single in list(enumerate(rows.singles))[self.measured :]:
                self._require(single, f"form.{self._own('beta')}", indices=[row])
            targets = [single.beta for single in rows.singles] + [np.nan] * (len(rows) - rows.fixed)
            self.searchers["form"].options["target"] = np.array(targets[self.measured :])
        self._add_readouts(len(rows))
        for number, system in enumerate(rows.systems, start=1):
            self._add_system(f"system_{number}", system, rows.of[system.name])

    def _own(self, name: str) -> str:
        return f"{name}_" if name in self._parameters else name

    def _add_searcher(self, name: str, kind: type[ModesComp], part: slice) -> None:
        rows = self.options["rows"]
        self.searchers[name] = kind(
            model=self.options["model"],
            limit_states=rows.names[part],
            # Only gradients need the points themselves; an index is good to the square of this.
            tolerance=3e-3 if self.options["gradient_free"] else 1e-4,
        )
        self._horizons[name] = rows.horizon[part]
        self.add_subsystem(name, self.searchers[name], promotes_inputs=self._parameters)

    def _add_measures(self, rows: Rows) -> None:
        count, every = self.measured, np.arange(self.measured)
        targets = np.zeros(count)
        for requirement in reversed(rows.requirements):
            own = rows.of[requirement.name]
            targets[own[own < count]] = requirement.beta
        self.add_subsystem("targets", om.IndepVarComp("beta", targets))
        if count > rows.fixed and self.options["optimizes"]:
            free = every[rows.fixed :]
            # An index is worth far less of the objective than a design variable, and less still
            # the more modes share the risk.
            self.add_design_var("targets.beta", indices=free, ref=3.0 * np.sqrt(len(free)))
        kind = PerformanceMeasureComp if self.freezes else InverseFormComp
        self._add_searcher("measure", kind, slice(count))
        self.connect("targets.beta", f"measure.{self._own('target')}")
        for row, single in enumerate(rows.singles):
            self._constrain_performance("measure", f"reliability:{single.name}", every[[row]], 1)
        for polarity, side in _BOUND_BY_POLARITY.items():
            chosen = every[(every >= rows.fixed) & (rows.polarity[:count] == polarity)]
            self._constrain_performance("measure", f"reliability:modes:{side}", chosen, polarity)
        # Where a mode has two design points, a driver must see both or it will alternate.
        self._add_searcher("rivals", PerformanceMeasureComp, slice(count))
        self.connect("targets.beta", f"rivals.{self._own('target')}")
        self._constrain_performance("rivals", "reliability:rivals", every, 1)
        self.set_input_defaults(f"rivals.{self._own('role')}", np.full(count, float(Role.NONE)))

    def _add_readouts(self, count: int) -> None:
        size, measured = self.options["model"].inputs.size, self.measured
        if measured:
            self._add_searcher("assess", AssessmentComp, slice(measured))
            self.add_subsystem("from_measure", ReadoutComp(shape=(measured, size)))
            own = self._own
            for source, given, output, read in (
                ("targets.beta", "target", "index", "target"),
                (f"measure.{own('performance')}", "performance", "excess", "performance"),
                (f"measure.{own('direction')}", "measured_direction", "alpha", "direction"),
            ):
                self.connect(source, f"assess.{own(given)}")
                self.connect(f"assess.{own(output)}", f"from_measure.{read}")
        if measured < count:
            self.add_subsystem("from_form", ReadoutComp(shape=(count - measured, size)))
            self.connect(f"form.{self._own('beta')}", "from_form.target")
            self.connect(f"form.{self._own('direction')}", "from_form.direction")

    def index_output(self, name: str) -> tuple[str, int]:
        """The output, and the entry of it, that shows a requirement's index."""
        rows = self.options["rows"]
        for number, system in enumerate(rows.systems, start=1):
            if system.name == name:
                return f"system_{number}.beta", 0
        row = int(rows.of[name][0])
        return (
            ("from_measure.beta", row)
            if row < self.measured
            else ("from_form.beta", row - self.measured)
        )

    def _constrain_performance(self, comp: str, alias: str, rows: Indices, polarity: int) -> None:
        if len(rows):
            bound = {_BOUND_BY_POLARITY[polarity]: 0.0}
            self.add_constraint(
                f"{comp}.{self._own('performance')}", indices=rows, alias=alias, **bound
            )
            self._scaled[alias] = rows

    def _require(self, requirement: Requirement, output: str, **options: object) -> None:
        alias = self._bounded[requirement.name] = f"reliability:{requirement.name}"
        self.add_constraint(output, lower=requirement.beta, alias=alias, **options)

    def _add_system(self, name: str, system: Requirement, rows: Indices) -> None:
        comp = SystemReliabilityComp(
            event=system.event,
            names=list(system.event.names),
            num_random=self.options["model"].inputs.size,
        )
        self.add_subsystem(name, comp)
        if rows[0] < self.measured:
            beta, direction = f"assess.{self._own('index')}", f"assess.{self._own('alpha')}"
        else:
            rows = rows - self.measured
            beta, direction = f"form.{self._own('beta')}", f"form.{self._own('direction')}"
        self.connect(beta, f"{name}.component_beta", src_indices=rows)
        self.connect(direction, f"{name}.direction", src_indices=om.slicer[rows, :])
        self._require(system, f"{name}.beta")

    def searched_points(self) -> dict[int, DesignPoint]:
        """The point of each row that was searched in the latest run."""
        found: dict[int, DesignPoint] = {}
        for name, first in (("measure", 0), ("form", self.measured)):
            if comp := self.searchers.get(name):
                found |= {first + row: point for row, point in comp._latest_points().items()}
        return found

    def freeze(self) -> None:
        """Let the inputs and the screening of far modes stand in for searches."""
        for name, horizon in self._horizons.items():
            self.searchers[name].options["horizon"] = horizon
        if self.measured:
            self.set_val(f"assess.{self._own('search')}", 0.0)

    def release(self) -> None:
        """Have every mode searched for again, so that the outputs are right at any design."""
        for name, comp in self.searchers.items():
            comp.options.update({"horizon": np.inf, "turning": True})
            if name != "rivals":
                comp._reset_own_inputs(but="target")
        if self.measured:
            self.set_val(f"rivals.{self._own('role')}", float(Role.NONE))
        self.set_required({r.name: r.beta for r in self.options["rows"].requirements})

    def show(
        self, points: Mapping[int, Sequence[DesignPoint]], indices: Mapping[str, float]
    ) -> None:
        """Replace the estimates that a driver left with confirmed figures, or else with NaN."""
        rows, outputs = self.options["rows"], self.get_nonlinear_vectors()[1]
        beta = np.full(len(rows), np.nan)
        alpha = np.full((len(rows), self.options["model"].inputs.size), np.nan)
        for row, mode in enumerate(rows.modes):
            if mode in points and (point := points[mode][0]).status is not Status.ESTIMATED:
                beta[row], alpha[row] = np.clip(point.beta, -REACH, REACH), point.direction
        shown: dict[str, Array | float] = {
            f"system_{k}.": indices.get(system.name, np.nan)
            for k, system in enumerate(rows.systems, start=1)
        }
        for name, part in (("measure", slice(self.measured)), ("form", slice(self.measured, None))):
            if name in self.searchers:
                shown[f"from_{name}."] = beta[part]
                outputs[f"from_{name}.design_point"] = beta[part, None] * alpha[part]
        for prefix, index in shown.items():
            outputs[f"{prefix}beta"], outputs[f"{prefix}pf"] = index, special.ndtr(-index)
        if "form" in self.searchers:
            for name in ("beta", "pf"):
                outputs[f"form.{self._own(name)}"] = outputs[f"from_form.{name}"]

    def changed_targets(self) -> dict[str, float]:
        """The indices that the user has set as bounds of this group's constraints."""
        declared = {meta["alias"]: meta for meta in self.get_constraints(recurse=False).values()}
        name_of = {self._alias(alias): name for name, alias in self._bounded.items()}
        targets = {}
        for alias, meta in declared.items():
            ends = {
                side: meta[side] for side in ("lower", "upper", "equals") if meta[side] is not None
            }
            if alias in name_of and ends.keys() == {"lower"}:
                targets[name_of[alias]] = float(np.ravel(ends["lower"])[0])
            elif alias in name_of or (
                alias in map(self._alias, self._scaled) and np.any([*ends.values()])
            ):
                raise InputError(
                    f"The bounds of {alias!r} were changed, but they are those of a margin at its "
                    "target. Set the target in add_reliability_constraint, and build again."
                )
        return targets

    def _alias(self, alias: str) -> str:
        return alias

    def set_scales(self, scales: Array) -> None:
        """Make each row's constraint count in units of its index."""
        for alias, rows in self._scaled.items():
            self.set_constraint_options(alias, scaler=1 / scales[rows])

    def set_required(self, required: Mapping[str, float]) -> None:
        """Set the bound of each requirement that is constrained by its index."""
        for name, alias in self._bounded.items():
            self.set_constraint_options(alias, lower=required[name])


class SingleLoopGroup(RbdoGroup):
    """One run for each mode, at its target index in a direction that earlier runs have given."""

    measure_class = PerformanceMeasureComp


class SoraGroup(RbdoGroup):
    """Sequential optimisation and reliability assessment: whole searches between optimisations."""

    measure_class = PerformanceMeasureComp


class PmaGroup(RbdoGroup):
    """The double loop over inverse FORM."""

    measure_class = InverseFormComp


class RiaGroup(RbdoGroup):
    """The double loop over FORM."""

    measure_class = None


FORMULATIONS: dict[str, type[RbdoGroup]] = {
    "single-loop": SingleLoopGroup,
    "sora": SoraGroup,
    "pma": PmaGroup,
    "ria": RiaGroup,
}

"""From a model's limit states to the input of a mission component, by the core's components."""

from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array
from mdao_rel_load_sharing.fragility import STRENGTH_INDICES
from mdao_rel_load_sharing.strength import StrengthComp


class MembersGroup(om.Group):
    """One evaluation point, a component, for each load case, or for each kind.

    With `cases`, the output `table` holds each case's index by FORM. If `frozen`, those indices
    are free instead, and each point gives its margin at that index. Without `cases`, `table` holds
    strengths: the loads at which the margins at `STRENGTH_INDICES` are zero. A point whose `start`
    is set to a unit vector alpha runs the model there and makes no search.
    """

    def initialize(self) -> None:
        for name in ("model", "parameters", "kinds", "cases", "load", "units", "frozen"):
            self.options.declare(name, recordable=False)

    @property
    def given(self) -> str:
        """The input of a mission component that `table` is for."""
        return "strength" if self.options["cases"] is None else "member_beta"

    def setup(self) -> None:
        cases, units, is_frozen = (self.options[name] for name in ("cases", "units", "frozen"))
        self.points: dict[str, Any] = {}
        if cases is None:
            shared = {name: self.options[name] for name in ("parameters", "load", "units")}
            for kind in self.options["kinds"]:
                measure = self._method(mr.PerformanceMeasureComp, kind)
                self._add_point(StrengthComp(measure=measure, **shared))
            gather = _Gather(shape=(len(self.points), len(STRENGTH_INDICES)), units=units)
            self.add_subsystem("gather", gather, promotes_outputs=["table"])
            return
        loads = om.IndepVarComp("load", [load for _, load in cases], units=units)
        self.add_subsystem("cases", loads)
        if is_frozen:
            allocated = om.IndepVarComp("table", np.zeros(len(cases)))
            self.add_subsystem("allocated", allocated, promotes=["table"])
        method = mr.PerformanceMeasureComp if is_frozen else mr.FormComp
        for kind, _ in cases:
            self._add_point(self._method(method, kind))
        if not is_frozen:
            gather = _Gather(shape=(len(cases),), units=None)
            self.add_subsystem("gather", gather, promotes_outputs=["table"])

    def _method(self, method: Any, kind: str) -> Any:
        return method(model=self.options["model"], limit_states=kind, turning=False, tolerance=1e-5)

    def _add_point(self, point: om.ExplicitComponent) -> None:
        name = f"site_{len(self.points)}"
        self.points[name] = self.add_subsystem(name, point)

    def configure(self) -> None:
        load = self.options["load"]
        for k, (name, point) in enumerate(self.points.items()):
            if len(point.mode_names) > 1:
                raise mr.InputError(
                    "A kind of member is one limit state with one bound, but one stands for "
                    f"{point.mode_names}. Name an entry, or let the model return the least of the "
                    "member's margins."
                )
            self.promotes(name, inputs=self.options["parameters"])
            if self.options["cases"] is None:
                self.connect(f"{name}.{point.own_name('strength')}", f"gather.{name}")
                continue
            self.connect("cases.load", f"{name}.{load}", src_indices=[k])
            if self.options["frozen"]:
                self.connect("table", f"{name}.{point.own_name('target')}", src_indices=[k])
            else:
                self.connect(f"{name}.{point.own_name('beta')}", f"gather.{name}")

    def alphas(self) -> list[Array]:
        return [point.get_val(point.own_name("direction")).copy() for point in self.points.values()]

    def freeze(self, alphas: list[Array]) -> None:
        for point, alpha in zip(self.points.values(), alphas, strict=True):
            point.set_val(point.own_name("start"), alpha)


class _Gather(om.ExplicitComponent):
    """The evaluation points' outputs, as the rows of one array."""

    def initialize(self) -> None:
        self.options.declare("shape")
        self.options.declare("units")

    def setup(self) -> None:
        table = np.zeros(self.options["shape"])
        self.add_output("table", table, units=self.options["units"])
        for k, rows in enumerate(np.arange(table.size).reshape(len(table), -1)):
            self.add_input(f"site_{k}", shape=len(rows), units=self.options["units"])
            self.declare_partials("table", f"site_{k}", rows=rows, cols=rows - rows[0], val=1.0)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["table"] = inputs.asarray().reshape(self.options["shape"])

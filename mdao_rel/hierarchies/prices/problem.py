"""The OpenMDAO problem whose driver coordinates a hierarchy by prices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.views import embedded
from mdao_rel.hierarchies.chain.whole import Whole
from mdao_rel.hierarchies.definition import define_hierarchy
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.descent import Cycle
from mdao_rel.hierarchies.prices.model import HierarchyGroup
from mdao_rel.hierarchies.prices.solving import solve
from mdao_rel.hierarchies.prices.variables import DesignVector
from mdao_rel.hierarchies.problem import CoordinatingDriver, HierarchyProblem
from mdao_rel.hierarchies.structure import Drivers
from mdao_rel.variables import openmdao_name


class PricesDriver(CoordinatingDriver):
    def run(self) -> bool:
        self.result.reset()
        return not self.problem._coordinate()


class PricesProblem(HierarchyProblem):
    """`method` is the name by which the coordination was asked for."""

    def __init__(self, whole: Whole, drivers: Drivers, method: str, **options: Any) -> None:
        self._whole, self._drivers, self._method = whole, drivers, method
        self._analyst = Analyst(whole, DesignVector(whole, whole.parameters.values))
        super().__init__(HierarchyGroup(self._analyst), whole.chain.elements, **options)
        self.driver = PricesDriver()

    @property
    def _given(self) -> set[str]:
        """The moments and constants, which a replay takes from today's studies."""
        designed = self._analyst.design.variables
        return {path for name, path in self.model.paths.items() if name not in designed}

    def _define(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        chain, settings = self._whole.chain, {**settings, "coordination": "prices"}
        return define_hierarchy(
            chain.structure, chain.elements, chain.links, self.model.recorded, settings
        )

    def _adopt_bounds(self) -> None:
        model, recorded, bounded = self.model, self.model.recorded, dict[str, Quantity]()
        declared = {
            meta["name"]: meta
            for getter in (model.get_design_vars, model.get_constraints)
            for meta in getter(recurse=False).values()
            if not meta.get("alias")
        }
        for label, (own, path) in (recorded.design_vars | recorded.constraints).items():
            bounded[label] = own.with_bounds(declared[path])
        self._analyst = Analyst(
            self._whole, DesignVector(self._whole, model.parameters(), bounded), bounded
        )
        lowest = {
            name: declared[path]["lower"] for name, (_, path, _) in recorded.requirements.items()
        }
        self._analyst.retarget({name: float(np.ravel(own)[0]) for name, own in lowest.items()})

    def _coordinate(self) -> bool:
        watch = self._show if self.driver.is_watched else lambda cycle: None
        given = self._drivers, self._verification, self.options["work_dir"], self._method
        try:
            self.result = solve(self._analyst, self.model.parameters(), *given, watch, self._show)
        finally:
            for _, path, _ in self.model.recorded.requirements.values():
                self.set_val(path.removesuffix("beta") + "frozen", 0.0)
        return self.result.success

    def _show(self, cycle: Cycle) -> None:
        """Copy a cycle into the model, run it and record it."""
        model, standing, analyst = self.model, cycle.standing, self._analyst
        values, couplings = self._whole.parameters.split(standing.p), model.couplings
        for label in analyst.design.variables:
            self.set_val(model.paths[label], values[label])
        multipliers = couplings.layout.split(couplings.multipliers(cycle))
        for label, target in couplings.layout.split(couplings.targets(cycle)).items():
            self.set_val(f"multipliers.{openmdao_name(label)}", multipliers[label].ravel())
            for path, entries in model.targets[label]:
                units = couplings.layout.variables[label].units
                whole = np.array(self.get_val(path, units))
                whole.flat[entries] = target.ravel()
                self.set_val(path, whole, units)
        for group in (own for own in model.groups.values() if own.has_statistics):
            group.view.responses.install(group.analysis, group.view.within(standing.p), True)
        for name, risk in self._whole.risks.items():
            risk.install(analyst.demands[name].view.within(standing.p))
        for name, (_, path, _) in model.recorded.requirements.items():
            demand, points = analyst.demands[name], []
            for view, k in demand.places:
                own = (s.point for s in standing.points[view].states if s.constraint == k)
                nearest = min(own, key=lambda point: point.beta)
                points.append(embedded(nearest, view.embedding(demand.view, standing.p)))
            comp = path.removesuffix("beta")
            self.set_val(f"{comp}frozen", 1.0)
            self.set_val(f"{comp}point", [point.u for point in points])
            self.set_val(f"{comp}gradient", [p.gradient * np.isfinite(p.beta) for p in points])
        self.driver.run_case()

"""A design problem whose objective includes the expected costs of failures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import openmdao.api as om
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.components.risk import ExpectedCostComp
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.responses import Responses
from mdao_rel.groups.risks import FollowedRisk
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration, Declarations
from mdao_rel.models.design import Design
from mdao_rel.variables import Variable

_DRIVEN = "objective:with_risk"
# The output of the problem that has the objective with its risks, and never a logarithm.
TOTAL = "expected_cost.total"


class _PricedResponses(Responses):
    """Its last entry is what the driver gets: the objective with the risks, or their logarithm.

    A probability that is the whole objective changes by orders of magnitude in a step.
    """

    def __init__(
        self,
        bound: BoundModel,
        declarations: Declarations,
        priced: Sequence[ReliabilityConstraint],
    ) -> None:
        super().__init__(bound, list(declarations.statistics.values()))
        self.plain, self._sense, units, stated = None, 0.0, None, None
        for declared in declarations.objectives.values():
            self.plain, self._sense = self.objective(declared)
            units = self.plain.variable.units
            stated = self.plain.units or units
        if self.plain is None:
            units = stated = units_of_costs(bound, priced)
        self._driven = Variable(_DRIVEN, np.zeros(()), units if self.plain else None)
        self._units = units
        self.risks = [FollowedRisk(bound, own, units, stated) for own in priced]

    def locate(self, name: str) -> tuple[Variable, int]:
        if name == _DRIVEN:
            return self._driven, self._bound.outputs.size + self._layout.size
        return super().locate(name)

    def _logs(self, design: Design) -> Array:
        return np.array([risk.at(design).log_value for risk in self.risks])

    def values(self, design: Design) -> Array:
        values, driven = super().values(design), special.logsumexp(self._logs(design))
        if self.plain is not None:
            driven = values[self.plain.places[0]] + self._sense * np.exp(driven)
        return np.append(values, driven)

    def risk_gradients(self, design: Design) -> Array:
        """What each risk adds to the gradient of the last entry."""
        logs = self._logs(design)
        weights = special.softmax(logs) if self.plain is None else self._sense * np.exp(logs)
        return np.array([risk.at(design).log_gradient for risk in self.risks]) * weights[:, None]

    def jacobian(self, design: Design) -> Array:
        jacobian, driven = super().jacobian(design), self.risk_gradients(design).sum(axis=0)
        if self.plain is not None:
            driven += jacobian[self.plain.places[0]]
        return np.vstack([jacobian, driven])

    def add_to(self, group: om.Group, labelled: Mapping[str, str]) -> None:
        rest = {label: name for label, name in labelled.items() if name != _DRIVEN}
        plain_label = "objective:without_risk"
        super().add_to(
            group, rest | ({plain_label: self.plain.declared.name} if self.plain else {})
        )
        adder, output = TOTAL.split(".")
        for number, risk in enumerate(self.risks, start=1):
            name = f"risk_{number}"
            group.add_subsystem(name, risk.component(), promotes_inputs=self._parameters)
            group.connect(f"{name}.{self.own_name('log_risk')}", f"{adder}.log_risk_{number}")
        comp = ExpectedCostComp(count=len(self.risks), sense=self._sense, units=self._units)
        driven = output if self.plain else "log_total"
        group.add_subsystem(adder, comp, promotes_outputs=[(driven, self.own_name(_DRIVEN))])
        if self.plain is not None:
            entry = {"src_indices": self.plain.entries.ravel(), "flat_src_indices": True}
            group.connect(self.own_name(plain_label), f"{adder}.objective", **entry)

    def install(self, problem: om.Problem | om.Group, design: Design, frozen: bool) -> None:
        super().install(problem, design, frozen)
        for risk in self.risks:
            risk.install(design)


def units_of_costs(bound: BoundModel, priced: Sequence[ReliabilityConstraint]) -> str | None:
    """Those of the first cost that has any, which serve where there is no objective."""
    outputs = (own.cost.amount for own in priced if own.cost)
    each = (bound.output(name).units for name in outputs if isinstance(name, str))
    return next(filter(None, each), None)


class PricedSpace(DesignSpace):
    """`plain` is the objective as it was declared, if there is one."""

    def __init__(
        self,
        bound: BoundModel,
        declarations: Declarations,
        priced: Sequence[ReliabilityConstraint],
    ) -> None:
        self._priced = responses = _PricedResponses(bound, declarations, priced)
        self.plain, self.risks, driven = responses.plain, responses.risks, Declaration(_DRIVEN)
        if self.plain is not None:
            driven = replace(driven, units=self.plain.units, scaling=self.plain.declared.scaling)
        super().__init__(bound, replace(declarations, objectives={_DRIVEN: driven}), responses)

    @property
    def total_label(self) -> str:
        sign = "+" if self.sense > 0 else "-"
        return f"{self.plain.declared.label} {sign} risk" if self.plain else "risk"

    @property
    def total_name(self) -> str:
        """The output that has the objective with its risks."""
        return self.output_name(self.objective) if self.plain else TOTAL

    def measure_scales(self, design: Design, index_gradients: Array) -> None:
        super().measure_scales(design, index_gradients)
        self._objective_scale = self._scale_at(design)

    def downhill(self, design: Design) -> Array:
        """By the scale at this very design: a cycle may have cut a risk a millionfold."""
        return -self._objective(design)[1] / self._scale_at(design)

    def _scale_at(self, design: Design) -> float:
        """The objective is scaled by its parts, whose gradients cancel at the optimum."""
        risks = self._priced.risk_gradients(design)[:, self.columns] * self.scales
        value, gradient = self._objective(design)
        parts = np.vstack([risks, self.sense * gradient - risks.sum(axis=0)])
        size = float(np.linalg.norm(parts, axis=1).sum())
        if self.plain is None:  # a change of the logarithm is a relative one
            return max(size, 1.0)
        assert self._first_scales is not None
        risk = sum(float(np.exp(own.at(design).log_value)) for own in self.risks)
        return max(size, risk, 0.03 * min(abs(value), self._first_scales[1])) or 1.0

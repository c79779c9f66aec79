"""An event with a failure cost, as it is followed from design to design, and at last confirmed."""

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.components.risk import RiskComp
from mdao_rel.errors import InputError
from mdao_rel.groups import thresholds
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.groups.requirement import EventRequirement
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.design import Design
from mdao_rel.models.risk import MOST_STARTS, IndexCorrection, PricedEvent, Risk
from mdao_rel.variables import Variable, difference_units


class FollowedRisk:
    """The risk of a `constraint` that has a cost, in the `units` of the objective.

    A cost that is a number and has no units of its own is in `stated_units`.
    """

    def __init__(
        self,
        bound: BoundModel,
        constraint: ReliabilityConstraint,
        units: str | None,
        stated_units: str | None,
    ) -> None:
        assert constraint.cost is not None
        self.bound, self.constraint, self.units = bound, constraint, difference_units(units)
        cost, requirement, row = constraint.cost.amount, constraint.requirement, None
        own_units = constraint.cost.units or stated_units
        if isinstance(cost, str):
            output = bound.output(cost)
            if output.value.size != 1:
                raise InputError(f"The failure cost {cost!r} has {output.value.size} entries.")
            cost, row = 1.0, bound.outputs.slices[output.name].start
            own_units = output.units or own_units
        modes = np.array([bound.modes.position[name] for name in requirement.modes])
        index = None if isinstance(requirement, EventRequirement) else requirement._first_order
        factor = cost * self._conversion(own_units)
        self.priced = PricedEvent(requirement._event, modes, factor, row, index)
        self.forget()

    def _conversion(self, units: str | None) -> float:
        if units is None or self.units is None:
            return 1.0
        try:
            return Variable("", np.zeros(()), self.units).conversion_from(units)[0]
        except InputError:
            raise InputError(
                f"The failure cost of {self.constraint.label!r} is in {units!r}, which does not "
                f"convert to the objective's {self.units!r}."
            ) from None

    def forget(self) -> None:
        self._starts = np.zeros((MOST_STARTS, len(self.priced.modes), self.bound.inputs.size))
        # Only confirmation takes the cases of discrete inputs.
        self._confirms, self._correction = bool(self.bound.inputs.cases.laws), IndexCorrection()
        self._latest: tuple[object, Risk] | None = None

    def at(self, design: Design) -> Risk:
        key = design.p.tobytes(), self.bound.memory, self._confirms, self._correction
        if self._latest is None or self._latest[0] != key:
            risk = Risk(self.priced, design, self._starts, self._confirms, self._correction)
            self._latest, self._starts = (key, risk), risk.ends()
        return self._latest[1]

    def confirmed(self, design: Design) -> Risk:
        """The first-order risk at confirmed design points."""
        self.at(design)
        return Risk(self.priced, design, self._starts, True, IndexCorrection())

    def confirm(self, design: Design) -> bool:
        """Whether plain searches have missed something. If so, every run confirms from now on."""
        if self._confirms:
            return False
        plain, confirmed = self.at(design), self.confirmed(design)
        if (
            abs(confirmed.beta - np.clip(plain.linear.solve().beta, -MAX_INDEX, MAX_INDEX))
            > thresholds.RISK_TOLERANCE
        ):
            self._confirms, self._starts = True, confirmed.ends()
        return self._confirms

    def correct(self, design: Design, beta: float, gradient: Array | None = None) -> None:
        """Make its index `beta` at this design, with this gradient or else the one that it has."""
        risk = self.at(design)
        tilt = (risk.index_gradient if gradient is None else gradient) - risk.first_order_gradient
        offset = beta - risk.first_order_beta
        self._correction = IndexCorrection(self._correction.shifts, offset, tilt, design.p)

    def apportion(self, design: Design, importance: Array) -> None:
        """Shift the modes' indices to have these importances, and keep the event's index."""
        risk = self.at(design)
        self._correction = IndexCorrection(risk.shifts_for(importance))
        self.correct(design, risk.beta)

    def component(self) -> RiskComp:
        self._comp = RiskComp(model=self.bound, priced=self.priced, units=self.units)
        return self._comp

    def install(self, design: Design) -> None:
        """Have its component give what it gives."""
        self.at(design)
        inputs = {
            "start": self._starts,
            "confirms": float(self._confirms),
            **vars(self._correction),
        }
        for name, value in inputs.items():
            self._comp.set_val(self._comp.own_name(name), value)

"""Reliability allocation: the cheapest component reliabilities that meet a system's goal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, as_number
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import Event, as_event
from mdao_rel.events.diagram import Diagram
from mdao_rel.hierarchies.hierarchy import Hierarchy
from mdao_rel.hierarchies.structure import DeclaredElement
from mdao_rel.models.function import FunctionModel
from mdao_rel.probability.marginals import Normal
from mdao_rel.studies.study import Study

_TOP = "system"


@dataclass(frozen=True)
class _Component:
    name: str
    cost: Callable[[float], float]
    std: float
    lower: float
    upper: float
    start: float

    def cost_at(self, reliability: float) -> float:
        """Costs count at the means only, so beyond the bounds any finite value will do."""
        value = self.cost(float(min(max(reliability, self.lower), self.upper)))
        if isinstance(value, float) and isfinite(value):  # sampling comes here very often
            return value
        return as_number(value, f"The cost of {self.name!r} at a reliability of {reliability:g}")

    def cost_slope(self, reliability: float) -> float:
        if self.lower == self.upper:
            return 0.0
        reliability = min(max(reliability, self.lower), self.upper)
        step = 1e-5 * max(min(reliability, 1 - reliability), 1e-4)
        below, above = max(reliability - step, self.lower), min(reliability + step, self.upper)
        return (self.cost_at(above) - self.cost_at(below)) / (above - below)


@dataclass(frozen=True)
class _Subsystem:
    event: Event
    lower: float | None
    upper: float | None


class _Block:
    """The reliability of an event's independent parts together, and the cost of its components."""

    def __init__(self, event: Event, components: Mapping[str, _Component]) -> None:
        self._diagram, self._components = Diagram(event), components

    def _reliability(self, parts: Array) -> Array:
        # The polynomial itself, without a range check: a normal variable may pass one.
        return self._diagram._sweep(1 - parts, parts, False)[self._diagram._root]

    def values(self, **parts: Array) -> dict[str, Array]:
        stacked = np.array([parts[name] for name in self._diagram.names])
        cost = np.zeros(stacked.shape[1:])
        for name, component in self._components.items():
            cost += [component.cost_at(value) for value in parts[name].tolist()]
        return {"reliability": self._reliability(stacked), "cost": cost}

    def slopes(self, **parts: Array) -> dict[str, dict[str, float]]:
        names = self._diagram.names
        at = np.array([np.ravel(parts[name]) for name in names])
        # It is linear in each part, so the slope is the difference between working and failed.
        working, failed = (np.where(np.eye(len(names)), state, at) for state in (1.0, 0.0))
        slopes = self._reliability(working) - self._reliability(failed)
        cost = {n: c.cost_slope(float(np.ravel(parts[n])[0])) for n, c in self._components.items()}
        return {"reliability": dict(zip(names, slopes.tolist(), strict=True)), "cost": cost}


class ReliabilityAllocation(Hierarchy):
    """The cheapest mean reliabilities of components with which a system reaches its goal.

    Parameters
    ----------
    event : str or Event
        The system's failure, over the names of components and subsystems, which fail independently.
        It becomes the element "system", and each subsystem one of its own.
    reliability : float
        The goal for the system's reliability.
    confidence : float
        The probability, at least 0.5, with which it must be reached.

    Raises
    ------
    InputError
        If either number is no such probability.
    """

    def __init__(self, event: str | Event, *, reliability: float, confidence: float) -> None:
        super().__init__()
        self._confidence = _probability(confidence, "confidence")
        if confidence < 0.5:
            raise InputError(
                f"confidence is the chance of reaching the goal, at least 0.5; not {confidence}."
            )
        goal = _probability(reliability, "reliability")
        self._subsystems = {_TOP: _Subsystem(as_event(event), goal, None)}
        self._components: dict[str, _Component] = {}

    def add_component(
        self,
        name: str,
        cost: Callable[[float], float],
        *,
        std: float,
        lower: float,
        upper: float,
        val: float | None = None,
    ) -> None:
        """Add a component whose mean reliability is to be chosen.

        Parameters
        ----------
        name : str
            A word, as the events have it.
        cost : callable
            The cost as a function of the mean reliability.
        std : float
            The deviation of the true reliability, which is normal around the mean.
        lower, upper : float
            The bounds of the mean.
        val : float, optional
            Where the mean starts, by default halfway.

        Raises
        ------
        InputError
            If the name is taken, or a number is out of its range.
        """
        self._check_new(name)
        if not callable(cost):
            raise InputError(
                f"The cost of {name!r} is a function of its reliability, not {cost!r}."
            )
        lower, upper = (_probability(end, f"A bound of {name!r}") for end in (lower, upper))
        start = (lower + upper) / 2 if val is None else as_number(val, f"val of {name!r}")
        if not lower <= start <= upper:
            raise InputError(
                f"{name!r} needs lower <= val <= upper, not {lower}, {start}, {upper}."
            )
        if not 0 <= (std := as_number(std, f"The std of {name!r}")) < 0.5:
            raise InputError(f"The std of {name!r} is a probability from 0 to 0.5, not {std}.")
        self._components[name] = _Component(name, cost, std, lower, upper, start)

    def add_subsystem(
        self,
        name: str,
        event: str | Event,
        *,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        """Add a subsystem by its failure.

        Parameters
        ----------
        name : str
            A word, as the events have it.
        event : str or Event
            Its failure, over components and further subsystems.
        lower, upper : float, optional
            Bounds that its reliability must keep, each at the confidence.

        Raises
        ------
        InputError
            If the name is taken, or the bounds are no rising probabilities.
        """
        self._check_new(name)
        ends = [e if e is None else _probability(e, f"A bound of {name!r}") for e in (lower, upper)]
        if lower is not None and upper is not None and lower >= upper:
            raise InputError(f"The lower bound of {name!r} must be below its upper bound.")
        self._subsystems[name] = _Subsystem(as_event(event), *ends)

    def _check_new(self, name: str) -> None:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"A part's name is a word such as 'pump_1', not {name!r}.")
        if name in self._components or name in self._subsystems:
            raise InputError(f"The name {name!r} is taken. Give this part another.")

    def _parents(self) -> dict[str, str]:
        parents: dict[str, str] = {}
        known = [*self._components, *list(self._subsystems)[1:]]
        for name, subsystem in self._subsystems.items():
            for part in subsystem.event.names:
                if part not in known:
                    raise unknown_name(f"component or subsystem in {name!r}:", part, known)
                if parents.setdefault(part, name) != name:
                    raise InputError(
                        f"{part!r} is in both {parents[part]!r} and {name!r}, which then do not "
                        "fail independently. Write them as one event, in which a name may repeat."
                    )
        for part in (name for name in known if name not in parents):
            raise InputError(f"No event names {part!r}. Add it to one, or leave it out.")
        return parents

    def _study(self, subsystem: _Subsystem) -> Study:
        names = subsystem.event.names
        components = {name: self._components[name] for name in names if name in self._components}
        block = _Block(subsystem.event, components)
        study = Study(FunctionModel(block.values, block.slopes, vectorized=True))
        for name, part in components.items():
            study.add_design_var(name, part.start, lower=part.lower, upper=part.upper)
            study.add_random_var(name, Normal(std=part.std))
        for name in names:
            if name not in components:
                study.add_design_var(name, lower=0, upper=1)
        if components:
            study.add_objective("cost")
        beta = float(special.ndtri(self._confidence))
        for side, end in (("lower", subsystem.lower), ("upper", subsystem.upper)):
            if end is not None:
                limit: dict[str, Any] = {side: end}
                study.add_limit_state("reliability", alias=side, **limit)
                study.add_reliability_constraint(side, beta=beta)
        return study

    def _declared(self) -> dict[str, DeclaredElement]:
        parents, built = self._parents(), Hierarchy()
        for name, subsystem in self._subsystems.items():
            responses = {} if name == _TOP else {"reliability": name}
            study = self._study(subsystem)
            built.add_element(name, study, parent=parents.get(name), responses=responses)
        return built._elements | self._elements


def _probability(value: float, label: str) -> float:
    if not 0 < (number := as_number(value, label)) < 1:
        raise InputError(f"{label} is a probability between 0 and 1, not {value!r}.")
    return number

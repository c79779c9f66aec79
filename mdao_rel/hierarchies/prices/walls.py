"""Where a model has failed, so that one element's wall does not hold back all the others."""

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.chain.network import Use
from mdao_rel.hierarchies.prices.analysis import Analyst


class Walls:
    """For each variable and side, the nearest scaled value at which a model is known to fail."""

    def __init__(self, analyst: Analyst) -> None:
        self._analyst = analyst
        self.forget()
        self._failed_runs = self._counts()

    def forget(self) -> None:
        self._failing = np.outer([-np.inf, np.inf], np.ones(self._analyst.design.size))

    def _counts(self) -> dict[str, int]:
        elements = self._analyst.whole.chain.elements
        return {name: own.bound.evaluator.failed_runs for name, own in elements.items()}

    def room(self, p: Array) -> Array:
        """The steps to the bounds, or halfway to the walls."""
        design = self._analyst.design
        (below, above), (lowest, highest) = design.room(p), (self._failing - design.scaled(p)) / 2
        return np.array([np.maximum(below, lowest), np.minimum(above, highest)])

    def learn(self, p: Array, failing: Array) -> bool:
        """Note the variables that make an element fail when moved alone. Says if any do."""
        whole, design = self._analyst.whole, self._analyst.design
        counts, is_found = self._counts(), False
        here, there = design.scaled(p), design.scaled(failing)
        for name in (name for name, count in counts.items() if count > self._failed_runs[name]):
            element = whole.chain.elements[name]
            x, inputs = whole.element_at(element, p).transform.means, element.bound.inputs
            for own in element.own_variables:
                variable = design.variables[whole.chain.signal_of(element, own.declared.name)]
                factor, offset = own.variable.conversion_from(variable.quantity.variable.units)
                places, points = inputs.layout.positions(own.variable.name, own.entries), []
                for place, column in zip(places, variable.columns, strict=True):
                    points.append(x.copy())
                    points[-1][place] = (failing[design.places[column]] + offset) * factor
                outputs = whole.chain.own_stages[name].run(np.array(points), Use.KEPT)
                for column in variable.columns[np.isnan(outputs).any(axis=1)]:
                    if there[column] != here[column]:
                        self._failing[int(there[column] > here[column]), column] = there[column]
                        is_found = True
        self._failed_runs = self._counts()
        return is_found

"""One element of a hierarchy as an OpenMDAO group."""

from collections.abc import Mapping

import numpy as np
import openmdao.api as om

from mdao_rel.components.moments import MomentsComp
from mdao_rel.components.responses import ResponsesComp
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.binding import Element
from mdao_rel.hierarchies.chain.stages import output_signal
from mdao_rel.hierarchies.chain.views import View
from mdao_rel.variables import Variable, openmdao_name


class ElementGroup(om.Group):
    """Its `design` and `constants` feed its model `at_means`, as do other elements' outputs.

    Its `targets` are for those outputs. Its `analysis` has what takes runs of the chain up to it:
    the deviations of the outputs that it passes on, and its statistics.
    """

    def __init__(self, element: Element, view: View) -> None:
        super().__init__()
        self.element, self.view = element, view
        self._sources: dict[str, om.IndepVarComp] = {}
        self._taken = set(map(openmdao_name, element.bound.parameters.variables))
        self.has_model = self.has_analysis = self.has_statistics = False

    def add_source(self, kind: str, variable: Variable) -> str:
        """Add an independent variable to the component of its kind, and return its path."""
        if kind not in self._sources:
            self._sources[kind] = self.add_subsystem(kind, om.IndepVarComp(), promotes=["*"])
        name, value = openmdao_name(variable.name), np.atleast_1d(variable.value)
        self._sources[kind].add_output(name, value, units=variable.units)
        return f"{self.element.name}.{name}"

    def path_of(self, label: str) -> str:
        """The path of an output of its model at the means."""
        name = openmdao_name(label)
        return f"{self.element.name}.{name}" + "_" * (name in self._taken)

    def deviation_of(self, output: str) -> str:
        signal = openmdao_name(output_signal(self.element, output))
        return f"{self.element.name}.analysis.scatter.{signal}:std"

    def add_responses(self, passed: Mapping[str, None]) -> list[tuple[Quantity, str]]:
        """Add its model and its analysis. Returns its objective and constraints, with paths."""
        element, view, labelled = self.element, self.view, dict[str, Quantity]()
        for own in filter(None, (element.objective, *element.constraints)):
            label = own.declared.label
            labelled[f"{label}:constraint" if label in labelled else label] = own
        names = {label: own.declared.name for label, own in labelled.items()}
        is_statistic = element.declarations.statistics.__contains__
        statistics = {n: f"{element.name}.{own}" for n, own in names.items() if is_statistic(own)}
        plain = {label: name for label, name in names.items() if label not in statistics}
        plain |= {f"{output}:mean": output for output in passed}
        self.has_model, self.has_statistics = bool(plain), bool(statistics)
        if self.has_model:
            comp = ResponsesComp(model=element.bound, responses=plain)
            self.add_subsystem("at_means", comp, promotes_outputs=["*"])
        self.has_analysis = bool(view.inputs.size and (passed or statistics))
        if self.has_analysis:
            self._add_analysis([output_signal(element, own)[1:] for own in passed], statistics)
        inside = f"{element.name}.analysis."
        return [
            (own, inside + view.responses.own_name(n) if n in statistics else self.path_of(n))
            for n, own in labelled.items()
        ]

    def _add_analysis(self, passed: list[str], statistics: Mapping[str, str]) -> None:
        analysis, view = self.add_subsystem("analysis", om.Group()), self.view
        if passed:
            comp = MomentsComp(model=view, responses=list(dict.fromkeys(passed)), method="taylor")
            parameters = [openmdao_name(name) for name in view.parameters.slices]
            analysis.add_subsystem("scatter", comp, promotes_inputs=parameters)
        if statistics:
            view.responses.add_to(analysis, statistics)

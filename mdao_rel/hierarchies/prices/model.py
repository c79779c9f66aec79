"""A hierarchy as an OpenMDAO model: a group for each element, connected as the elements are."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups.root import RootGroup
from mdao_rel.hierarchies.chain.all_in_one import bounded_couplings
from mdao_rel.hierarchies.chain.loop import Loop
from mdao_rel.hierarchies.chain.stages import output_signal
from mdao_rel.hierarchies.chain.views import View
from mdao_rel.hierarchies.components import GapsComp, TotalComp
from mdao_rel.hierarchies.definition import Recorded
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.components import ChainedIndexComp, PaymentComp
from mdao_rel.hierarchies.prices.couplings import Couplings, linked_members
from mdao_rel.hierarchies.prices.element_group import ElementGroup
from mdao_rel.variables import Layout, Variable, difference_units, openmdao_name

# A variable of the model, and the flat entries of it that are meant.
End = tuple[str, Indices]


class HierarchyGroup(RootGroup):
    """Each coupling's target and multiplier go to the `payment` of the element that gives it.

    `paths` has the variable of each parameter of the whole, `targets` those that hold each
    coupling's target, and `recorded` those of the design, the constraints and the requirements.
    """

    def __init__(self, analyst: Analyst) -> None:
        self._analyst, self._whole, chain = analyst, analyst.whole, analyst.whole.chain
        views = dict.fromkeys([*analyst.views, *(own.view for own in analyst.demands.values())])
        super().__init__([*(element.bound for element in chain.elements.values()), *views])
        self.couplings = Couplings(analyst)
        self.recorded = Recorded(analyst.sense, analyst.total.units)
        self.groups: dict[str, ElementGroup] = {
            name: self.add_subsystem(name, ElementGroup(element, self._whole.views[name]))
            for name, element in chain.elements.items()
        }
        self.paths: dict[str, str] = {}
        self.targets: dict[str, list[End]] = defaultdict(list)
        self._given_by: dict[str, End] = {}
        self._add_parameters()
        self._add_targets()
        self._add_total({name: self._add_model(group) for name, group in self.groups.items()})
        if self.targets:
            self._add_gaps()
        self._add_requirements()
        if chain.links or any(isinstance(stage, Loop) for stage in chain.stages.values()):
            self.linear_solver = om.DirectSolver()  # some connections run backwards

    def _add_parameters(self) -> None:
        designed = self._analyst.design.variables
        for label, variable in self._whole.parameters.variables.items():
            element, _, name = label.partition(".")
            kind = "design" if label in designed else "constants"
            self.paths[label] = self.groups[element].add_source(kind, replace(variable, name=name))
        for label, own in designed.items():
            self.add_design_var(self.paths[label], **own.quantity.bounds, **own.quantity.selection)
            self.recorded.design_vars[label] = own.quantity, self.paths[label]

    def _add_targets(self) -> None:
        for group in self.groups.values():
            for given, own in group.element.received.items():
                mean, source = group.element.bound.inputs.variable(given), self.groups[own.source]
                std = Variable(f"{mean.name}:std", 0 * mean.value, difference_units(mean.units))
                entries = np.arange(mean.value.size)
                for label, target, response in (
                    (f"{own.label}:mean", mean, source.path_of(f"{own.output}:mean")),
                    (f"{own.label}:std", std, source.deviation_of(own.output)),
                ):
                    if label in self.couplings.layout.slices:
                        self.targets[label].append((group.add_source("targets", target), entries))
                        self._given_by[label] = response, entries
        for first, member in linked_members(self._whole.chain):
            assert first.design is not None
            path, entries = self.paths[first.label], first.design.entries.ravel()
            self._given_by[member.label] = path, entries
            if member is not first:
                path = self.groups[member.element.name].add_source("targets", member.variable)
            self.targets[member.label].append((path, entries))

    def _feed(self, path: str, view: View) -> None:
        for name in view.parameters.variables:
            self.connect(self.paths[name], f"{path}.{openmdao_name(name)}")

    def _add_model(self, group: ElementGroup) -> str:
        """Add an element's responses and connect them. Returns the path of its objective."""
        element, chain, objective = group.element, self._whole.chain, ""
        for own, path in group.add_responses(chain.structure.passed[element.name]):
            if own is element.objective:
                objective = path
                continue
            bounds = own.bounds if own.declared.equals is None else {"equals": own.bounds["lower"]}
            self.add_constraint(path, **bounds, **own.selection)
            self.recorded.constraints[f"{element.name}.{own.declared.label}"] = own, path
        sources = {n: self.paths[own] for n, own in self._whole.parameter_names(element).items()}
        for given, connection in element.received.items():
            name = element.bound.inputs.variable(given).name
            sources[name] = self._given_by[f"{connection.label}:mean"][0]
        for name, source in sources.items() if group.has_model else ():
            self.connect(source, f"{element.name}.at_means.{openmdao_name(name)}")
        if group.has_analysis:
            self._feed(f"{element.name}.analysis", group.view)
        for label, _, own in bounded_couplings(chain, element):
            source, alias = sources[own.variable.name], openmdao_name(label)
            self.add_constraint(source, **own.bounds, units=own.units, alias=alias)
        return objective

    def _add_total(self, objectives: dict[str, str]) -> None:
        analyst, paying = self._analyst, self._whole.chain.paying
        signs = [analyst.sense * sense for _, sense in paying.values()]
        signs += [analyst.sense] * len(self._whole.risks)
        for k, (name, risk) in enumerate(self._whole.risks.items(), start=len(paying)):
            element, comp = name.partition(".")[0], f"risk_{k - len(paying) + 1}"
            self.groups[element].add_subsystem(comp, risk.component())
            self._feed(f"{element}.{comp}", analyst.demands[name].view)
            self.connect(f"{element}.{comp}.risk", f"total.part_{k}")
        self.add_subsystem("total", TotalComp(signs=signs, units=analyst.total.units))
        for k, (name, (own, _)) in enumerate(paying.items()):
            self._connect_entries((objectives[name], own.entries.ravel()), f"total.part_{k}")
        self.add_objective("total.objective", scaler=analyst.sense)

    def _connect_entries(self, end: End, target: str) -> None:
        self.connect(end[0], target, src_indices=end[1], flat_src_indices=True)

    def _add_gaps(self) -> None:
        multipliers, owed = om.IndepVarComp(), defaultdict(list)
        for label, own in self.couplings.layout.variables.items():
            name, element = openmdao_name(label), label.partition(".")[0]
            owed[element].append(Variable(name, own.value.ravel(), own.units))
            multipliers.add_output(name, np.zeros(own.value.size))
            self.connect(f"multipliers.{name}", f"{element}.payment.{name}:price")
            for comp in ("gaps", f"{element}.payment"):
                self._connect_entries(self.targets[label][0], f"{comp}.{name}:target")
                self._connect_entries(self._given_by[label], f"{comp}.{name}:response")
        for element, variables in owed.items():
            self.groups[element].add_subsystem("payment", PaymentComp(responses=Layout(variables)))
        self.add_subsystem("gaps", GapsComp(gaps=Layout(v for own in owed.values() for v in own)))
        self.add_subsystem("multipliers", multipliers)

    def _add_requirements(self) -> None:
        """An element's stand in its group, and the hierarchy's own beside the groups."""
        counts: Counter[str] = Counter()
        for name, demand in self._analyst.demands.items():
            is_own = name in self._whole.chain.structure.requirements
            host = "" if is_own else name.partition(".")[0]
            counts[host] += 1
            own = f"requirement_{counts[host]}"
            while is_own and own in self.groups:
                own += "_"
            comp = ChainedIndexComp(model=demand.view, requirement=demand.constraint.requirement)
            self.groups.get(host, self).add_subsystem(own, comp)
            self._feed(path := f"{host}.{own}".lstrip("."), demand.view)
            self.add_constraint(f"{path}.beta", lower=demand.constraint.beta)
            self.recorded.requirements[name] = demand.constraint, f"{path}.beta", 0

    def parameters(self) -> Array:
        """Those of the whole, as the model has them."""
        return self._whole.parameters.join({n: self.get_val(own) for n, own in self.paths.items()})

    def _run(self) -> None:
        """Each loop is solved first, so that one pass through its groups finds it closed."""
        chain = self._whole.chain
        for view in (v for v in self._analyst.views if isinstance(v.network.stages[-1], Loop)):
            design = view.within(self.parameters())
            signals = view.network.layout.split(view.signals(design.transform.means))
            for group in map(self.groups.__getitem__, view.owners):
                for output in chain.structure.passed[group.element.name]:
                    if np.isnan(value := signals[output_signal(group.element, output)]).any():
                        raise design.exact.failure()
                    self.set_val(group.path_of(f"{output}:mean"), value)
        super()._run()

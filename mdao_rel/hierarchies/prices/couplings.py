"""The couplings' means and deviations, their targets, and what they are worth."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ReliabilityError
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.network import Pricing
from mdao_rel.hierarchies.chain.stages import output_signal
from mdao_rel.hierarchies.links import Member
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.descent import Cycle
from mdao_rel.hierarchies.prices.shares import priced
from mdao_rel.hierarchies.structure import Connection
from mdao_rel.methods.moments import PMI_INDEX, PMI_WEIGHTS
from mdao_rel.models.design import ModelLimitState
from mdao_rel.models.moments import TaylorMoments, moments_of
from mdao_rel.variables import Layout, Variable, difference_units


def linked_members(chain: Chain) -> Iterator[tuple[Member, Member]]:
    """Each member of a linking variable that is designed, after its first member."""
    for first, *others in (link.members for link in chain.links):
        if first.design is not None:
            yield from ((first, member) for member in (first, *others))


class Couplings:
    """The couplings as one vector.

    `layout` has a mean for each passed output, a deviation if anything random can reach it, and
    each member of a linking variable. `passed` has the first connection of each output.
    """

    def __init__(self, analyst: Analyst) -> None:
        self._analyst, whole = analyst, analyst.whole
        self.passed: dict[str, Connection] = {}
        for connection in whole.chain.structure.connections:
            self.passed.setdefault(connection.label, connection)
        variables = []
        for label, own in self.passed.items():
            output = whole.chain.elements[own.source].bound.output(own.output)
            variables.append(replace(output, name=f"{label}:mean"))
            if whole.views[own.source].inputs.size:
                variables.append(
                    Variable(f"{label}:std", output.value, difference_units(output.units))
                )
        for first, member in linked_members(whole.chain):
            assert first.design is not None
            value = first.variable.value.ravel()[first.design.entries]
            variables.append(Variable(member.label, value, first.variable.units))
        self.layout = Layout(variables)

    def _outputs(self, own: Connection, p: Array) -> ModelLimitState:
        whole = self._analyst.whole
        view = whole.views[own.source]
        name = output_signal(whole.chain.elements[own.source], own.output)
        return view.within(p).exact.with_modes(view.entries_of([name[1:]]))

    def _joined(self, moments: dict[str, tuple[Array, Array]], p: Array) -> Array:
        design, values = self._analyst.design, dict[str, Array]()
        for label, (mean, std) in moments.items():
            values |= {f"{label}:mean": mean, f"{label}:std": std}
        for first, member in linked_members(self._analyst.whole.chain):
            values[member.label] = p[design.places[design.variables[first.label].columns]]
        return self.layout.join(values)

    def _first_order(self, own: Connection, p: Array) -> tuple[Array, Array]:
        outputs = self._outputs(own, p)
        if not outputs.size:
            return (mean := outputs.values_at_means()), 0 * mean
        found = TaylorMoments(outputs)
        return found.mean, found.std

    def first_order(self, p: Array) -> Array:
        """The couplings by their slopes at the means, which a cycle has anyway."""
        return self._joined({n: self._first_order(own, p) for n, own in self.passed.items()}, p)

    def moments(self, p: Array) -> Array:
        """The couplings by three points along each variable, after Rahman and Xu (2004)."""
        moments = {}
        for label, own in self.passed.items():
            outputs = self._outputs(own, p)
            axes = PMI_INDEX * np.eye(outputs.size)
            values = outputs.values(np.vstack([np.zeros(outputs.size), axes, -axes]))
            changes = (values[1:] - values[0]).reshape(2, outputs.size, values.shape[1])
            shifts, squares = (PMI_WEIGHTS[1] * (changes**k).sum(axis=0) for k in (1, 2))
            moments[label] = (
                values[0] + shifts.sum(axis=0),
                np.sqrt((squares - shifts**2).sum(axis=0)),
            )
            if np.isnan(values).any():
                moments[label] = self._first_order(own, p)
            elif outputs.input_cases.laws:  # three points miss the steps
                with suppress(ReliabilityError):
                    found = moments_of(outputs, "pmi", np.zeros(0), 0)
                    moments[label] = found.mean, found.std
        return self._joined(moments, p)

    def targets(self, cycle: Cycle) -> Array:
        """What the step to a cycle's design was to make of each mean. A deviation was to stay."""
        analyst, before, after = self._analyst, cycle.before, cycle.standing
        design, moments = analyst.design, {}
        change = np.zeros(len(before.p))
        change[design.places] = (after.z - before.z) * design.units(before.p)
        for label, own in self.passed.items():
            outputs, (mean, std) = self._outputs(own, before.p), self._first_order(own, before.p)
            to_x = outputs.gradients_at_inputs(outputs.transform.means[None])[0]
            slopes = outputs.transform.gradient_at_means(to_x)
            moments[label] = mean + slopes @ change[analyst.whole.views[own.source].places], std
        return self._joined(moments, after.p)

    def multipliers(self, cycle: Cycle) -> Array:
        """Minus what the Lagrangian would gain from each coupling through the inputs that it feeds.

        For a member of a linking variable, it is what the Lagrangian gains through that member.
        """
        standing, chain = cycle.standing, self._analyst.whole.chain
        paid = [(0, -price, standing.like(row)) for row, price in cycle.plan.prices.rows]
        seen: dict[str, list[Pricing]] = {}
        for _, pricing in priced([*((0, 1.0, part) for part in standing.parts), *paid]):
            seen.setdefault(pricing.element, []).append(pricing)
        # Each element's inputs at the points where it is run, and their prices there.
        points = {name: np.array([at.inputs for at in own]) for name, own in seen.items()}
        prices = {name: np.array([at.input_prices[0] for at in own]) for name, own in seen.items()}
        values = {
            n: own.ravel() for n, own in self.layout.split(self.first_order(standing.p)).items()
        }
        found = {name: 0 * value for name, value in values.items()}
        for name in seen:
            inputs = chain.elements[name].bound.inputs
            for given, connection in chain.elements[name].received.items():
                mean, std = f"{connection.label}:mean", f"{connection.label}:std"
                part = inputs.layout.slices[(variable := inputs.variable(given)).name]
                factor, offset = variable.conversion_from(self.layout.variables[mean].units)
                worth = factor * prices[name][:, part]
                found[mean] -= worth.sum(axis=0)
                if std in found:
                    apart = points[name][:, part] / factor - offset - values[mean]
                    found[std] -= (worth * apart).sum(axis=0) / np.where(
                        values[std], values[std], np.inf
                    )
        for first, member in linked_members(chain):
            if (name := member.element.name) in seen and member.design is not None:
                layout = member.element.bound.inputs.layout
                columns = layout.positions(member.variable.name, member.design.entries)
                factor, offset = member.variable.conversion_from(first.variable.units)
                nominal = (values[member.label] + offset) * factor
                gains = chain.own_stages[name].gains(points[name], columns, nominal)
                found[member.label] = factor * (prices[name][:, columns] * gains).sum(axis=0)
        for _, price, row in paid:  # the bounds that a receiver has put on its input
            source, is_bound, _ = row.name.partition(":bounds")
            if is_bound and f"{source}:mean" in found:
                found[f"{source}:mean"][row.key.entry] -= price * row.key.side
        return self.layout.join(found)

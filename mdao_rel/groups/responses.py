"""What the objective and the constraints can name: outputs at the means, and statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import openmdao.api as om

from mdao_rel.arrays import Array
from mdao_rel.components.moments import MomentsComp
from mdao_rel.components.quantile import QuantileComp
from mdao_rel.components.responses import ResponsesComp
from mdao_rel.errors import InputError
from mdao_rel.groups.quantiles import FollowedQuantile
from mdao_rel.groups.quantity import Quantity, resolve_quantity
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration, Statistic
from mdao_rel.models.design import Design
from mdao_rel.models.moments import Moments, moments_of, pmi_directions
from mdao_rel.variables import Layout, Variable, difference_units, openmdao_name


@dataclass
class _Followed:
    """One output's moments by one method, with the PMI directions last found for them."""

    statistic: Statistic
    directions: Array
    latest: tuple[object, Moments] | None = None


class Responses:
    """All responses as one flat vector: the model's outputs, then the statistics."""

    def __init__(self, bound: BoundModel, statistics: Sequence[Statistic]) -> None:
        self._bound = bound
        self.statistics = {statistic.name: statistic for statistic in statistics}
        self._followed: dict[str, _Followed] = {}
        self._comp_of: dict[str, str] = {}
        self.quantiles: dict[str, FollowedQuantile] = {}
        self._quantile_comps: dict[str, FollowedQuantile] = {}
        variables = []
        comps: dict[tuple[str, str, int], str] = {}
        for statistic in statistics:
            output = bound.output(statistic.of)
            units = output.units if statistic.mean == 1 else difference_units(output.units)
            variables.append(replace(output, name=statistic.name, units=units))
            if statistic.level is not None:
                self.quantiles[statistic.name] = FollowedQuantile(bound, statistic)
                continue
            key = statistic.of, statistic.method, statistic.order
            comp = comps.setdefault(key, f"moments_{len(comps) + 1}")
            self._comp_of[statistic.name] = comp
            shape = 2, output.value.size, bound.inputs.size
            self._followed.setdefault(comp, _Followed(statistic, np.zeros(shape)))
        self._layout = Layout(variables)
        self._parameters = [openmdao_name(name) for name in bound.parameters.slices]

    def locate(self, name: str) -> tuple[Variable, int]:
        """A response and where it starts in the vector."""
        if name in self.statistics:
            start = self._bound.outputs.size + self._layout.slices[name].start
            return self._layout.variables[name], start
        output = self._bound.output(name)
        return output, self._bound.outputs.slices[output.name].start

    def resolve(self, declared: Declaration) -> Quantity:
        """A constraint or an objective, with its places in the vector."""
        units, statistic = declared.units, self.statistics.get(declared.name)
        if statistic is not None and statistic.mean != 1:
            if statistic.mean and units != self.units_of(statistic.of):
                _require_no_offset(statistic, units, self.units_of(statistic.of))
            units = difference_units(units)
        return resolve_quantity(declared, *self.locate(declared.name), units)

    def objective(self, declared: Declaration) -> tuple[Quantity, float]:
        """An objective, and its sense: 1 if it is minimised, and -1 if it is maximised."""
        objective = self.resolve(declared)
        if objective.entries.size != 1:
            raise InputError(
                f"The objective {declared.label!r} has {objective.entries.size} entries. "
                "Pick one with index."
            )
        return objective, -1.0 if (s := objective.scaler) is not None and s[0] < 0 else 1.0

    def units_of(self, name: str) -> str | None:
        return self.locate(name)[0].units

    def own_name(self, label: str) -> str:
        """The name in the OpenMDAO problem of the response with this label."""
        name = openmdao_name(label)
        return f"{name}_" if name in self._parameters else name

    def _moments(self, design: Design, statistic: Statistic) -> Moments:
        followed = self._followed[self._comp_of[statistic.name]]
        key = design.p.tobytes(), self._bound.memory
        if followed.latest is None or followed.latest[0] != key:
            entries = design.exact.with_modes(self._bound.entries_of([statistic.of]))
            if statistic.method == "pmi":
                followed.directions = pmi_directions(entries, followed.directions, 1e-3)
            moments = moments_of(entries, statistic.method, followed.directions, statistic.order)
            followed.latest = key, moments
        return followed.latest[1]

    def values(self, design: Design) -> Array:
        """The responses, with PMI's directions searched anew for these parameters."""
        parts = [design.outputs_at_means()]
        for statistic in self.statistics.values():
            if quantile := self.quantiles.get(statistic.name):
                parts.append(quantile.at(design).values)
                continue
            moments = self._moments(design, statistic)
            parts.append(statistic.mean * moments.mean + statistic.std * moments.std)
        return np.concatenate(parts)

    def jacobian(self, design: Design) -> Array:
        parts = [design.jacobian_at_means()]
        for statistic in self.statistics.values():
            if quantile := self.quantiles.get(statistic.name):
                parts.append(quantile.at(design).derivatives())
                continue
            to_mean, to_std = self._moments(design, statistic).derivatives()
            parts.append(statistic.mean * to_mean + statistic.std * to_std)
        return np.concatenate(parts)

    def add_to(self, group: om.Group, labelled: Mapping[str, str]) -> None:
        """Add the components that give each label's response."""
        plain = {label: name for label, name in labelled.items() if name not in self.statistics}
        if plain:
            comp = ResponsesComp(model=self._bound, responses=plain)
            group.add_subsystem("at_means", comp, promotes=["*"])
        for name, followed in self._followed.items():
            first = followed.statistic
            options = {"responses": [first.of], "method": first.method, "order": first.order}
            comp = MomentsComp(model=self._bound, **options)
            group.add_subsystem(name, comp, promotes_inputs=self._parameters)
        combined = [(label, name) for label, name in labelled.items() if name in self.statistics]
        for number, (label, response) in enumerate(combined, start=1):
            statistic, variable = self.statistics[response], self._layout.variables[response]
            shape, name = variable.value.shape or (1,), f"statistic_{number}"
            if response in self.quantiles:
                self._quantile_comps[name] = self.quantiles[response]
                comp = QuantileComp(model=self._bound, statistic=statistic)
                value = self.own_name("value"), self.own_name(label)
                group.add_subsystem(
                    name, comp, promotes_inputs=self._parameters, promotes_outputs=[value]
                )
                continue
            comp = om.ExecComp(
                f"value = {statistic.mean!r} * mean + {statistic.std!r} * std",
                has_diag_partials=True,
                value={"shape": shape, "units": variable.units},
                mean={"shape": shape, "units": self._bound.output(statistic.of).units},
                std={"shape": shape, "units": difference_units(variable.units)},
            )
            group.add_subsystem(name, comp, promotes_outputs=[("value", self.own_name(label))])
            for moment in ("mean", "std"):
                source = self.own_name(f"{statistic.of}:{moment}")
                group.connect(f"{self._comp_of[statistic.name]}.{source}", f"{name}.{moment}")

    def install(self, problem: om.Problem | om.Group, design: Design, frozen: bool) -> None:
        """Give the components PMI's directions at these parameters, or have them search."""
        self.values(design)
        for name, followed in self._followed.items():
            problem.set_val(f"{name}.{self.own_name('start')}", followed.directions * frozen)
        for name, quantile in self._quantile_comps.items():  # which search in every run
            problem.set_val(f"{name}.{self.own_name('start')}", quantile.directions)


def _require_no_offset(statistic: Statistic, units: str | None, own: str | None) -> None:
    if units is not None and (difference_units(units), difference_units(own)) != (units, own):
        raise InputError(
            f"{statistic.name!r} takes {statistic.mean:g} times a temperature, so it does not "
            f"convert from {own!r} to {units!r}. Give it in {own!r}."
        )

"""A model's declared inputs as flat vectors: x for the model, p for parameters, u for chance.

The parameters are the values of the declared inputs, and those of the distributions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices, as_numbers
from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.methods.limit_state import Case
from mdao_rel.models.cases import InputCases
from mdao_rel.models.declarations import (
    CopulaDeclaration,
    Correlation,
    Dependence,
    InputDeclaration,
    RandomDeclaration,
)
from mdao_rel.models.dependence import correlated_pairs, in_their_order, joined_by_copulas
from mdao_rel.models.model import Model
from mdao_rel.models.transform import InputMap, IsoprobabilisticTransform
from mdao_rel.probability.conditional import Child, Conditional, Conditioned
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.field import RandomField
from mdao_rel.probability.joint import Independent, JointDistribution
from mdao_rel.probability.nataf import Nataf
from mdao_rel.probability.stepped import Stepped
from mdao_rel.variables import Layout, Variable, difference_units, split_entry, spread


def _joined(parts: Any) -> Indices:
    return np.concatenate([np.zeros(0, dtype=np.intp), *map(np.ravel, parts)])


class RandomInputs:
    """`columns` are the places in x of the random entries, and `size` is the length of u.

    Entries with a marginal distribution come first, in x and in u, and `marginals` joins them.
    """

    def __init__(
        self,
        model: Model,
        inputs: Sequence[InputDeclaration],
        random: Sequence[RandomDeclaration],
        dependences: Sequence[Dependence],
    ) -> None:
        self._model = model
        self.by_key: dict[str, Variable] = {}
        random = in_their_order(random, lambda name: model.find_input(name)[0])
        for declared in inputs:
            self._declare_input(declared)
        for chance in random:
            self._declare_random(chance)
        self.layout = Layout(self.by_key.values())
        blocks = [self.positions(chance.name, chance.indices) for chance in random]
        self.columns = _joined(blocks)
        self.random_names = [
            name if model.find_part(name) else self.variable(name).name
            for name in (chance.name for chance in random)
        ]
        self.labels = [self.layout.label(column) for column in self.columns]
        if len(set(self.labels)) < len(self.labels):
            twice = next(label for label in self.labels if self.labels.count(label) > 1)
            raise InputError(f"{twice!r} has two distributions. Declare it random once.")
        varied = [self.positions(d.name, d.indices, d.flat_indices).ravel() for d in inputs]
        self.varied = np.unique(_joined(varied))
        # An integer has no derivative, and a model need not run between two of them.
        whole = _joined(self.positions(d.name) for d in inputs if d.is_integer)
        fixed = _joined(b for c, b in zip(random, blocks, strict=True) if not c.is_centred)
        for column in np.intersect1d(self.varied, fixed):
            raise InputError(
                f"{self.layout.label(column)!r} is to be varied, but its distribution has a fixed "
                "mean. Leave the mean out, as in Normal(std=0.1), to centre it on the value."
            )
        given = zip((chance.distribution for chance in random), blocks, strict=True)
        marginals = [(own, block.size) for own, block in given if isinstance(own, Distribution)]
        self._marginal_count = sum(count for _, count in marginals)
        pairs = correlated_pairs(
            [d for d in dependences if isinstance(d, Correlation)], self._entries
        )
        joined = [own for own in dependences if isinstance(own, CopulaDeclaration)]
        copulas = joined_by_copulas(joined, self._entries, pairs, self.labels)
        self.marginals = Nataf(marginals, pairs, self.labels, copulas)
        self._map = self._lay_out(inputs, varied, random, blocks)
        self.size = self._map.distribution.dimension
        self.cases = InputCases(self.marginals, self.size)
        smooth = np.delete(self.columns, self.cases.discrete)
        self.moving = np.union1d(np.setdiff1d(self.varied, whole), smooth)
        first = IsoprobabilisticTransform(self._map, self.parameters.values)
        # The inputs whose steps first order cannot condition on.
        self.unconditioned = list(self.cases.dependent)
        if isinstance(first.distribution, Conditioned):
            laws = zip(self._children[0], first.distribution.laws(first.q), strict=True)
            self.unconditioned += [own.label for own, law in laws if isinstance(law, Stepped)]

    def variable(self, name: str) -> Variable:
        return self.by_key[self._model.find_input(name)[0]]

    def units_of(self, name: str, units: str | None) -> str | None:
        """The units in which values are meant that are given under this name."""
        return units or self._model.find_input(name)[2] or self.variable(name).units

    def positions(self, name: str, indices: Any = None, flat: bool = False) -> Indices:
        """The places in x of some entries of an input, in the shape of the selection."""
        start = self.layout.slices[self.variable(name).name].start
        return start + self.entries(name, indices, flat)

    def entries(self, name: str, indices: Any = None, flat: bool = False) -> Indices:
        """The flat entries of `variable(name)` that a name and an index into it stand for."""
        if (part := self._model.find_part(name)) is None:
            return self.variable(name).select(indices, flat)
        picked = Variable(name, np.zeros(part[1].shape)).select(indices, flat)
        return np.asarray(part[1].ravel()[picked])

    def _conversion(self, name: str, units: str | None = None) -> tuple[float, float]:
        return self.variable(name).conversion_from(self.units_of(name, units))

    def as_named(self, name: str, x: Array, indices: Any = None, units: str | None = None) -> Array:
        """An input's value in x, by default with the entries and units that its name has."""
        factor, offset = self._conversion(name, units)
        return x[self.positions(name, indices)] / factor - offset

    def unit_factor(self, parameter: str) -> float:
        """The change of a parameter for one of the units that the model has for its name."""
        return self._conversion(parameter)[0] if parameter in self.layout.variables else 1.0

    def _whole_name(self, name: str) -> str:
        return (self._model.find_part(name) or (name,))[0]

    def _declare_input(self, declared: InputDeclaration) -> None:
        name, value = declared.name, declared.value
        key, state, _ = self._model.find_input(name)
        if key not in self.by_key:
            if state is None:
                whole = value is not None and declared.indices is None
                default = self._model.default(name)
                if default is None or (whole and np.size(np.asarray(value)) > 1):
                    default = value
                if default is None:
                    raise InputError(f"{name!r} needs a value to start from. Give it as val.")
                state = Variable(name, default, declared.units)
            whole_name = self._whole_name(name)
            is_all = declared.indices is None and whole_name == name
            is_integer = state.is_integer or (declared.is_integer and is_all)
            self.by_key[key] = replace(state, name=whole_name, is_integer=is_integer)
        variable = self.by_key[key]
        factor, offset = self._conversion(name, declared.units)
        if value is not None:
            entries = self.entries(name, declared.indices, declared.flat_indices)
            is_selection = declared.follows_indices and value.shape == entries.shape
            if value.shape == self.entries(name).shape and not is_selection:
                entries = self.entries(name)
            values = variable.value.copy()
            given = spread(value, entries, f"The value of {name!r}")
            values.flat[entries.ravel()] = (given + offset) * factor
            self.by_key[key] = replace(variable, value=values)

    def _declare_random(self, chance: RandomDeclaration) -> None:
        name, own = chance.name, chance.distribution
        key, state, _ = self._model.find_input(name)
        if key not in self.by_key:
            if state is None:
                value = self._model.default(name)
                if not chance.is_centred and chance.indices is None:
                    value = np.zeros(self._shape_from(chance, value))
                if value is None:
                    raise InputError(
                        f"{name!r} has no value for {own!r} to be centred on or to pick entries "
                        "from. Give a mean for all of it, or declare it as a design variable, or "
                        "give it a default in the function."
                    )
                state = Variable(name, value, chance.units)
            self.by_key[key] = replace(state, name=self._whole_name(name))
        elif state is None and self.by_key[key].units is None:
            self.by_key[key] = replace(self.by_key[key], units=chance.units)
        if state is not None and state.is_integer:
            raise InputError(f"{name!r} is discrete in the model, so it cannot be random.")
        self.by_key[key] = replace(self.by_key[key], is_integer=False)

    @staticmethod
    def _shape_from(chance: RandomDeclaration, default: Array | None) -> tuple[int, ...]:
        """The shape of a function's input, from its default and its distribution."""
        own, shapes = chance.distribution, [() if default is None else default.shape]
        if isinstance(own, Distribution):
            shapes += [moment.shape for moment in own._moments()]
        elif (
            isinstance(own, JointDistribution)
            and default is None
            and chance.members == 1
            and own.size > 1
        ):
            shapes.append((own.size,))
        return max(shapes, key=lambda shape: (len(shape), shape))

    def _least_size(self, inputs: Sequence[InputDeclaration], varied: Sequence[Indices]) -> Array:
        start = np.abs(self.layout.values)
        least = np.where(start > 0, 0.01 * start, 1.0)
        for declared, columns in zip(inputs, varied, strict=True):
            factor, offset = self._conversion(declared.name, declared.units)
            lower, upper = ((end + offset) * factor for end in declared.span or (np.inf, np.inf))
            if lower <= 0 <= upper and 0 < upper - lower < 1e15:
                by_range = np.minimum(0.01 * (upper - lower), np.maximum(start[columns], 1))
                least[columns] = np.maximum(0.01 * start[columns], by_range)
        return least

    def _lay_out(
        self,
        inputs: Sequence[InputDeclaration],
        varied: Sequence[Indices],
        random: Sequence[RandomDeclaration],
        blocks: Sequence[Indices],
    ) -> InputMap:
        """Set `parameters`: first the nominal values, then what the distributions were given."""
        valued = [d.name for d in inputs] + [chance.name for chance in random if chance.is_centred]
        variables = list({v.name: v for v in map(self.variable, valued)}.values())
        nominal = _joined(self.positions(variable.name) for variable in variables)
        self.parameter_of = np.full(self.layout.size, -1)
        self.parameter_of[nominal] = np.arange(count := len(nominal))
        factor, offset = np.ones(self.layout.size), np.zeros(self.layout.size)
        for chance, block in zip(random, blocks, strict=True):
            factor[block], offset[block] = self._conversion(chance.name, chance.units)
        # For each of the distributions' parameters: its place in p, and in x if it is nominal.
        sources, centres, is_centred = [], [], np.zeros(self.layout.size, dtype=bool)
        parts: list[JointDistribution] = [self.marginals]
        counts = [0]
        merged = _with_all_entries(random, blocks)
        # Each field, with its places among the random entries and among their parameters.
        self.fields: list[tuple[RandomField, Indices, slice]] = []
        self.axis_names = [(label, -1) for label in self.labels[: self.marginals.size]]
        for chance, block in merged:
            is_alone = sum(other.name == chance.name for other in random) == 1
            label = chance.name if is_alone else self.layout.label(int(block.flat[0]))
            if isinstance(chance.distribution, Distribution):
                is_centred[block] = chance.is_centred
            else:
                own = chance.distribution
                width = block.size if isinstance(own, Conditional) else own.dimension
                self.axis_names += [(f"{chance.name}{chance.indices}", k) for k in range(width)]
                if isinstance(own, Conditional):
                    continue
                parts, counts = [*parts, own], [*counts, 0]
            for name, value, units in self._given(chance, block):
                if value is None:
                    sources.append(self.parameter_of[block])
                else:
                    sources.append(np.arange(count, count := count + value.size))
                    variables.append(Variable(f"{label}:{name}", value, units))
                centres.append(block if value is None else np.full(value.size, -1))
                counts[-1] += sources[-1].size
            if isinstance(field := chance.distribution, RandomField):
                entries = np.flatnonzero(np.isin(self.columns, block))
                self.fields.append((field, entries, slice(sum(counts[:-1]), sum(counts))))
        self._joints = parts[1:], counts
        fixed = self._bind_conditionals([pair for pair in merged if pair[0].given])
        sources, centres = [*sources, self.parameter_of[fixed]], [*centres, np.full(len(fixed), -1)]
        self.parameters, centre = Layout(variables), _joined(centres)
        return InputMap(
            self._with_joints(self.marginals),
            self.layout.values,
            self._least_size(inputs, varied),
            nominal,
            self.columns,
            factor[self.columns],
            offset[self.columns],
            is_centred[self.columns],
            _joined(sources),
            np.append(factor, 1.0)[centre],
            np.append(offset, 0.0)[centre],
        )

    def _bind_conditionals(self, declared: Sequence[tuple[RandomDeclaration, Indices]]) -> Indices:
        """Set the children, and give the places in x of their parents that are not random."""
        parents: list[list[Indices]] = []
        for chance, _ in declared:
            for name in chance.given:
                is_known = self._model.find_input(name)[0] in self.by_key
                if not is_known or np.any(
                    (self.parameter_of[own := self.positions(name)] < 0)
                    & ~np.isin(own, self.columns)
                ):
                    raise InputError(
                        f"The distribution of {chance.name!r} depends on {name!r}, which is "
                        "neither random nor a design variable. Declare it, by add_input if it is "
                        "constant."
                    )
            parents.append([*map(self.positions, chance.given)])
        fixed = np.setdiff1d(_joined(own for each in parents for own in each), self.columns)
        place = np.zeros(self.layout.size, dtype=np.intp)
        place[np.r_[fixed, self.columns]] = np.arange(len(fixed) + len(self.columns))
        children = [
            Child(
                chance.name,
                chance.distribution,
                block.size,
                [np.asarray(place[own]) for own in each],
            )
            for (chance, block), each in zip(declared, parents, strict=True)
            if isinstance(chance.distribution, Conditional)
        ]
        self._children = children, len(fixed)
        return fixed

    def _with_joints(self, marginals: Nataf) -> JointDistribution:
        joints, counts = self._joints
        base = Independent([marginals, *joints], counts) if joints else marginals
        return Conditioned(base, *self._children) if self._children[0] else base

    def _given(
        self, chance: RandomDeclaration, block: Indices
    ) -> Iterator[tuple[str, Array | None, str | None]]:
        """The name, value and units of each parameter. A marginal has one for every entry."""
        own, units = chance.distribution, self.units_of(chance.name, chance.units)
        if isinstance(own, Distribution):
            if not own._parameters:
                spread(own.mean, block, f"The mean of {chance.name!r}")
        elif isinstance(own, JointDistribution) and own.size != block.size:
            raise InputError(f"{own!r} has {own.size} entries, but was given {block.size} to fill.")
        for name, value in chance.parameters.items():
            label = f"The {name} of {chance.name!r}"
            if value is None:
                yield name, None, None
            elif isinstance(own, Distribution):
                own_units = {"mean": units, "std": difference_units(units)}.get(name)
                yield name, spread(value, block, label).reshape(block.shape), own_units
            else:
                yield name, as_numbers(value, label), None

    def _entries(self, name: str) -> Indices:
        """The places in u of a random variable or of some of its entries."""
        base, index = split_entry(name)
        places = {column: k for k, column in enumerate(self.columns[: self._marginal_count])}
        try:
            columns = self.positions(base, index).ravel()
        except KeyError:
            columns = np.zeros(0, dtype=np.intp)
        if found := [places[column] for column in columns if column in places]:
            return np.array(found)
        if np.isin(columns, self.columns).any():
            raise InputError(
                f"{name!r} has a joint distribution or a Conditional, which holds its dependence."
            )
        raise unknown_name(
            "random variable in a correlation or a copula:", name, self.labels[: len(places)]
        )

    def check_scatter(self) -> None:
        """Refuse a cov around a value of zero that nothing will move, as it means no scatter."""
        mean, start = self.marginals.moments(self.at(self.parameters.values).q)[0], 0
        for marginal, count in self.marginals.marginals:
            part = slice(start, start := start + count)
            if not np.isin(self.columns[part], self.varied).any():
                marginal._check_mean(mean[part], repr(self.labels[part.start]))

    def given(self, p: Array, case: Case) -> IsoprobabilisticTransform:
        """The transform, given one case of the discrete and mixed inputs."""
        held = self._with_joints(self.marginals.held(self.cases.chosen(case)))
        return IsoprobabilisticTransform(replace(self._map, distribution=held), p)

    def at(self, p: Array) -> IsoprobabilisticTransform:
        """The transform at these parameters."""
        try:
            return IsoprobabilisticTransform(self._map, p)
        except InputError as error:  # sound when declared, so a driver has moved it here
            raise ConvergenceError(f"{error} Bound the design variables accordingly.") from None


def _with_all_entries(
    random: Sequence[RandomDeclaration], blocks: Sequence[Indices]
) -> list[tuple[RandomDeclaration, Indices]]:
    """Each distribution's first declaration, with the places in x of all that it fills."""
    merged: list[tuple[RandomDeclaration, Indices]] = []
    for chance, block in zip(random, blocks, strict=True):
        if chance.member:
            chance, block = merged[-1][0], _joined([merged.pop()[1], block])
        merged.append((chance, block))
    return merged

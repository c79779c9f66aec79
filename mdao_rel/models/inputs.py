"""How a model's inputs follow from parameters and a point of standard normal space.

The parameters are the values of the declared inputs and the moments of the distributions.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import ConvergenceError, InputError, unknown_name
from mdao_rel.models.model import Model
from mdao_rel.models.scatter import Scatter
from mdao_rel.models.variables import Layout, Variable, difference_units, split_entry, spread
from mdao_rel.probability.distribution import Distribution, ScipyDistribution
from mdao_rel.probability.nataf import Nataf, Transform


@dataclass(frozen=True)
class InputDeclaration:
    name: str
    value: Array | None
    units: str | None
    indices: Any = None
    flat_indices: bool = False
    is_integer: bool = False
    # Its least and greatest bound. Where these span zero, its size is no guide to a step.
    span: tuple[float, float] | None = None
    # True for a value in the order of `indices`, as a result has it, even if they pick every entry.
    follows_indices: bool = False


@dataclass(frozen=True)
class RandomDeclaration:
    name: str
    law: Distribution
    units: str | None
    indices: Any = None


@lru_cache(maxsize=4096)
def openmdao_name(name: str) -> str:
    """A name as one that an OpenMDAO component may give to a variable."""
    return re.sub(r"[^\w:]+", "_", name.replace(".", ":")).strip("_") or "unnamed"


class RandomInputs:
    """The declared inputs as flat vectors: x for the model, p for parameters, u for chance.

    Of the random entries, `columns` holds the places in x, and `_centre` and `_scatter` the
    places in p of the mean and of the std or cov (-1 for a SciPy law, which has neither).
    """

    def __init__(
        self,
        model: Model,
        inputs: Sequence[InputDeclaration],
        random: Sequence[RandomDeclaration],
        correlations: Sequence[tuple[str, str, Array]],
    ) -> None:
        self._model = model
        self.by_key: dict[str, Variable] = {}
        for declared in inputs:
            self._declare_input(declared)
        for chance in random:
            self._declare_random(chance)
        self.layout = Layout(self.by_key.values())
        varied = [self.positions(d.name, d.indices, d.flat_indices).ravel() for d in inputs]
        blocks = [self.positions(chance.name, chance.indices) for chance in random]
        none = np.zeros(0, dtype=np.intp)
        self.columns = np.concatenate([none, *(block.ravel() for block in blocks)])
        self.size = len(self.columns)
        self.random_names = [
            name if model.find_part(name) else self.variable(name).name
            for name in (chance.name for chance in random)
        ]
        self.labels = [self.layout.label(column) for column in self.columns]
        if len(set(self.labels)) < self.size:
            twice = next(label for label in self.labels if self.labels.count(label) > 1)
            raise InputError(f"{twice!r} has two distributions. Declare it random once.")
        self._lay_out_parameters(inputs, random, blocks)
        start = np.abs(self._constants)
        self._least_size = np.where(start > 0, 0.01 * start, 1.0)
        for declared, columns in zip(inputs, varied, strict=True):
            lower, upper = self._in_model_units(
                declared.name, declared.units, declared.span or (1, 1)
            )
            if declared.span and lower <= 0 <= upper and 0 < upper - lower < 1e15:
                by_range = np.minimum(0.01 * (upper - lower), np.maximum(start[columns], 1))
                self._least_size[columns] = np.maximum(0.01 * start[columns], by_range)
        self.varied = np.unique(np.concatenate([none, *varied]))
        # An integer has no derivative, and a model need not run between two of them.
        whole = [self.positions(d.name).ravel() for d in inputs if d.is_integer]
        self.moving = np.union1d(
            np.setdiff1d(self.varied, np.concatenate([none, *whole])), self.columns
        )
        for column in np.intersect1d(self.varied, self.columns[~self._centred]):
            raise InputError(
                f"{self.layout.label(column)!r} is to be varied, but its distribution has a fixed "
                "mean. Leave the mean out, as in Normal(std=0.1), to centre it on the value."
            )
        self._laws = [
            (chance.law, block.size) for chance, block in zip(random, blocks, strict=True)
        ]
        self._nataf = Nataf(self._laws, self._pairs(correlations), self.labels)
        self._transform(self.parameters.values)

    def variable(self, name: str) -> Variable:
        return self.by_key[self._model.find_input(name)[0]]

    def units_of(self, name: str, units: str | None) -> str | None:
        """The units in which values are meant that are given under this name."""
        return units or self._model.find_input(name)[2] or self.variable(name).units

    def positions(self, name: str, indices: Any = None, flat: bool = False) -> Indices:
        """The places in x of some entries of an input, in the shape of the selection."""
        return self.layout.slices[self.variable(name).name].start + self.entries(
            name, indices, flat
        )

    def entries(self, name: str, indices: Any = None, flat: bool = False) -> Indices:
        """The flat entries of `variable(name)` that a name and an index into it stand for."""
        if (part := self._model.find_part(name)) is None:
            return self.variable(name).select(indices, flat)
        return np.asarray(
            part[1].ravel()[Variable(name, np.zeros(part[1].shape)).select(indices, flat)]
        )

    def _in_model_units(self, name: str, units: str | None, values: Any) -> Array:
        factor, offset = self.variable(name).conversion_from(self.units_of(name, units))
        return (np.asarray(values) + offset) * factor

    def as_named(self, name: str, x: Array) -> Array:
        """An input's value in x, with the entries and units that the model has for that name."""
        factor, offset = self.variable(name).conversion_from(self.units_of(name, None))
        return x[self.positions(name)] / factor - offset

    def unit_factor(self, parameter: str) -> float:
        """The change of a parameter for one of the units that the model has for its name."""
        variable = self.layout.variables.get(parameter)
        return (
            1.0 if variable is None else variable.conversion_from(self.units_of(parameter, None))[0]
        )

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
        factor, offset = variable.conversion_from(self.units_of(name, declared.units))
        if value is not None:
            entries = self.entries(name, declared.indices, declared.flat_indices)
            is_selection = declared.follows_indices and value.shape == entries.shape
            if value.shape == self.entries(name).shape and not is_selection:
                entries = self.entries(name)
            values = variable.value.copy()
            values.flat[entries.ravel()] = (
                spread(value, entries, f"The value of {name!r}") + offset
            ) * factor
            self.by_key[key] = replace(variable, value=values)

    def _declare_random(self, chance: RandomDeclaration) -> None:
        name, law = chance.name, chance.law
        key, state, _ = self._model.find_input(name)
        if key not in self.by_key:
            if state is None:
                value = self._model.default(name)
                if law.mean is not None and chance.indices is None:
                    moments = (law.mean, law._scatter, *([] if value is None else [value]))
                    shape = max((moment.shape for moment in moments), key=lambda s: (len(s), s))
                    value = np.zeros(shape)
                if value is None:
                    raise InputError(
                        f"{name!r} has no value for {law!r} to be centred on or to pick entries "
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

    def _lay_out_parameters(
        self,
        inputs: Sequence[InputDeclaration],
        random: Sequence[RandomDeclaration],
        blocks: Sequence[Indices],
    ) -> None:
        valued = [d.name for d in inputs] + [r.name for r in random if r.law.mean is None]
        nominal = {variable.name: variable for variable in map(self.variable, valued)}
        variables = list(nominal.values())
        none = np.zeros(0, dtype=np.intp)
        self._nominal_columns = np.concatenate(
            [none, *(self.positions(n).ravel() for n in nominal)]
        )
        self.parameter_of = np.full(self.layout.size, -1)
        self.parameter_of[self._nominal_columns] = np.arange(len(self._nominal_columns))
        self._centre, self._scatter = np.full((2, self.size), -1)
        self._centred, self._relative = np.zeros((2, self.size), dtype=bool)
        self._factor, self._offset, self._fixed_mean, self._fixed_std = np.zeros((4, self.size))
        start, count = 0, len(self._nominal_columns)
        for chance, block in zip(random, blocks, strict=True):
            part, law, name = slice(start, start + block.size), chance.law, chance.name
            start = part.stop
            units = self.units_of(name, chance.units)
            self._factor[part], self._offset[part] = self.variable(name).conversion_from(units)
            self._centred[part], self._relative[part] = law.mean is None, law.cov is not None
            self._centre[part] = self.parameter_of[block.ravel()] if law.mean is None else -1
            if sum(other.name == name for other in random) > 1:
                name = self.labels[part.start]
            for moment, given, places, fixed in (
                ("mean", law.mean, self._centre, self._fixed_mean),
                (law._scatter_name, law._scatter, self._scatter, self._fixed_std),
            ):
                if given is None:
                    continue
                fixed[part] = spread(given, block, f"The {moment} of {chance.name!r}")
                if not isinstance(law, ScipyDistribution):
                    places[part] = count + np.arange(block.size)
                    count += block.size
                    own_units = {"mean": units, "std": difference_units(units)}.get(moment)
                    values = fixed[part].reshape(block.shape).copy()
                    variables.append(Variable(f"{name}:{moment}", values, own_units))
        self.parameters = Layout(variables)
        self._is_plain = ~np.isin(self._nominal_columns, self.columns)  # a value without scatter
        self._centre_factor = np.where(self._centred, self._factor, 1.0)
        self._constants = self.layout.values

    def _entries(self, name: str) -> Indices:
        """The places in u of a random variable or of some of its entries."""
        base, index = split_entry(name)
        places = {column: place for place, column in enumerate(self.columns)}
        try:
            columns = self.positions(base, index).ravel()
        except KeyError:
            columns = np.zeros(0, dtype=np.intp)
        if found := [places[column] for column in columns if column in places]:
            return np.array(found)
        raise unknown_name("random variable in a correlation:", name, self.labels)

    def _pairs(
        self, correlations: Sequence[tuple[str, str, Array]]
    ) -> dict[tuple[int, int], float]:
        pairs = {}
        for a, b, rho in correlations:
            first, second = self._entries(a), self._entries(b)
            shape, same = (len(first), len(second)), np.array_equal(first, second)
            label = f"The correlation of {a!r} and {b!r}"
            if same and len(first) == 1:
                raise InputError(f"{label} names one variable twice.")
            is_vector = min(shape) == 1 and rho.size in (1, max(shape))
            if not (rho.shape == shape or is_vector or (same and rho.size == 1)):
                raise InputError(f"{label} must be a matrix of shape {shape}, not {rho.shape}.")
            matrix = np.resize(rho, shape)
            if same and not np.allclose(matrix, matrix.T, rtol=0, atol=1e-12):
                raise InputError(f"{label} is not a symmetric matrix.")
            for (row, column), value in np.ndenumerate(matrix):
                if first[row] != second[column]:
                    i, j = sorted((int(first[row]), int(second[column])))
                    pairs[i, j] = float(value)
        return pairs

    def _transform(self, p: Array) -> Transform:
        padded = np.concatenate([p, [0.0]])
        centre, scatter = padded[self._centre], padded[self._scatter]
        mean = np.where(self._centred, centre / self._factor - self._offset, centre)
        mean = np.where(self._centre < 0, self._fixed_mean, mean)
        std = np.where(self._relative, scatter * np.abs(mean), scatter)
        std = np.where(self._scatter < 0, self._fixed_std, std)
        for law, part in self._nataf.blocks:
            if law._positive and (mean[part] <= 0).any():
                law._check_mean(mean[part], repr(self.labels[part.start + np.argmin(mean[part])]))
        for place in (std < 0).nonzero()[0]:
            raise InputError(f"The std of {self.labels[place]!r} is negative: {std[place]:g}.")
        return self._nataf.at(mean, std)

    def check_scatter(self) -> None:
        """Refuse a cov around a value of zero that nothing will move, as it means no scatter."""
        mean = self._transform(self.parameters.values).mean
        for law, part in self._nataf.blocks:
            if not np.isin(self.columns[part], self.varied).any():
                law._check_mean(mean[part], repr(self.labels[part.start]))

    def at(self, p: Array) -> Scatter:
        """The inputs' joint law at these parameters."""
        try:
            return Scatter(self, p, self._transform(p))
        except InputError as error:  # sound when declared, so a driver has moved it here
            raise ConvergenceError(f"{error} Bound the design variables accordingly.") from None

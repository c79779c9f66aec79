"""A design variable or response, resolved to its entries, bounds and scaling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from openmdao.utils.general_utils import determine_adder_scaler

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import InputError
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.modes import bounds_of
from mdao_rel.variables import Variable, openmdao_name, plain, spread


@dataclass(frozen=True)
class Quantity:
    """A declaration resolved to places in a flat vector, with bounds in the model's units."""

    declared: Declaration
    variable: Variable
    entries: Indices
    places: Indices
    lower: Array
    upper: Array
    units: str | None
    scaler: Array | None

    @property
    def openmdao_name(self) -> str:
        return openmdao_name(self.variable.name)

    def in_declared_units(self, values: Array) -> Array:
        factor, offset = self.variable.conversion_from(self.units)
        return values / factor - offset

    def scaler_for(self, scale: Array | float) -> Array:
        """OpenMDAO's scaler that makes a change of `scale`, in the model's units, count as one."""
        return np.asarray(self.variable.conversion_from(self.units)[0] / scale)

    def read(self, flat: Array) -> float | Array:
        return plain(self.in_declared_units(flat[self.places]).reshape(self.entries.shape))

    def with_bounds(self, meta: Mapping[str, Any]) -> "Quantity":
        """The quantity with the bounds in OpenMDAO's metadata, unless they are its own."""
        ends: dict[str, Any] = {side: meta.get(side) for side in ("lower", "upper", "equals")}
        start = int(self.places[0] - self.entries.flat[0])
        other = resolve_quantity(replace(self.declared, **ends), self.variable, start, self.units)
        is_same = np.allclose([other.lower, other.upper], [self.lower, self.upper], 1e-13, 0)
        return self if is_same else other

    @property
    def bounds(self) -> dict[str, Array | None]:
        ends = {"lower": self.lower, "upper": self.upper}.items()
        return {
            k: self.in_declared_units(end) if np.isfinite(end).any() else None for k, end in ends
        }

    @property
    def selection(self) -> dict[str, object]:
        if self.declared.indices is None:
            return {"units": self.units}
        return {"units": self.units, "indices": self.entries.ravel(), "flat_indices": True}


def design_variable(bound: BoundModel, declared: Declaration) -> Quantity:
    """A design variable, with its places among the parameters."""
    variable = bound.inputs.variable(declared.name)
    start = bound.parameters.slices[variable.name].start
    units = bound.inputs.units_of(declared.name, declared.units)
    return resolve_quantity(declared, variable, start, units)


def resolve_quantity(
    declared: Declaration, variable: Variable, start: int, units: str | None
) -> Quantity:
    entries = variable.select(declared.indices, declared.flat_indices)
    if declared.equals is None:
        lower, upper = bounds_of(declared, variable)
    else:
        lower = upper = spread(declared.equals, entries, f"equals of {declared.label!r}")
    factor, offset = variable.conversion_from(units)
    scaler = None
    if declared.scaling:
        keys = ("ref0", "ref", "adder", "scaler")
        try:
            _, total = determine_adder_scaler(*(declared.scaling.get(key) for key in keys))
        except ValueError as error:
            raise InputError(f"The scaling of {declared.label!r} is wrong: {error}") from None
        scaler = spread(total, entries, f"The scaling of {declared.label!r}") / factor
        if not scaler.all():
            raise InputError(f"The scaler of {declared.label!r} is zero.")
    bounds = (lower + offset) * factor, (upper + offset) * factor
    return Quantity(declared, variable, entries, start + entries.ravel(), *bounds, units, scaler)

"""Named arrays with units, their entries, and their places in a flat vector."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from openmdao.utils.units import unit_conversion, valid_units

from mdao_rel.arrays import Array, Indices, as_numbers
from mdao_rel.errors import InputError

_ENTRY = re.compile(r"(.+?)\s*\[([-\d\s,:]+)\]")


@dataclass(frozen=True)
class Variable:
    """An input or output of a model, in the model's own units."""

    name: str
    value: Array
    units: str | None = None
    is_integer: bool = False

    def select(self, indices: Any = None, flat: bool = False) -> Indices:
        """The flat positions that a NumPy index picks, in the shape that it gives."""
        positions = np.arange(self.value.size).reshape(self.value.shape)
        if indices is None:
            return positions
        try:
            return np.asarray((positions.ravel() if flat else np.atleast_1d(positions))[indices])
        except (IndexError, TypeError) as error:
            raise InputError(
                f"The index {indices!r} does not fit {self.name!r}, "
                f"which has shape {self.value.shape}: {error}."
            ) from None

    def label(self, position: int | np.intp, name: str | None = None) -> str:
        """The name of one entry, such as `stress[1,0]`."""
        name = name or self.name
        if self.value.size == 1:
            return name
        return f"{name}[{','.join(map(str, np.unravel_index(position, self.value.shape)))}]"

    def conversion_from(self, units: str | None) -> tuple[float, float]:
        """The factor and offset for which `(value + offset) * factor` is in the model's units."""
        if units is None or units == self.units:
            return 1.0, 0.0
        if self.units is None:
            raise InputError(f"{self.name!r} has no units in the model, so leave {units!r} out.")
        check_units(units, self.name)
        try:
            factor, offset = unit_conversion(units, self.units)
        except TypeError:
            raise InputError(
                f"The units {units!r} do not convert to {self.units!r}, the units of {self.name!r}."
            ) from None
        return float(factor), float(offset)


def difference_units(units: str | None) -> str | None:
    """The units of a difference or a deviation, which must not convert as a temperature does."""
    return {"degC": "K", "degF": "degR"}.get(units or "", units)


def check_units(units: str | None, name: str) -> None:
    if units is not None and not (isinstance(units, str) and valid_units(units)):
        raise InputError(f"OpenMDAO does not know the units {units!r} given for {name!r}.")


def spread(value: Any, positions: Indices, label: str, *, allow_infinite: bool = False) -> Array:
    """A number or an array as one value for each selected entry, flat."""
    numbers = as_numbers(value, label, allow_infinite=allow_infinite)
    if numbers.shape == (positions.size,) or numbers.size == positions.size == 1:
        return numbers.ravel()
    try:
        return np.broadcast_to(numbers, positions.shape).flatten()
    except ValueError:
        raise InputError(
            f"{label} has shape {numbers.shape}, but the variable has shape {positions.shape}."
        ) from None


def _slice(text: str) -> slice:
    return slice(*(int(end) if end.strip() else None for end in text.split(":")))


def split_entry(name: str) -> tuple[str, tuple[int | slice, ...] | None]:
    """`"stress[1,0:2]"` as its name and NumPy index; a plain name has no index."""
    match = _ENTRY.fullmatch(name.strip())
    if match is None:
        return name, None
    try:
        index = tuple(_slice(part) if ":" in part else int(part) for part in match[2].split(","))
    except (TypeError, ValueError):
        raise InputError(f"The index in {name!r} is malformed. Write it as in NumPy.") from None
    return match[1], index


@lru_cache(maxsize=4096)
def openmdao_name(name: str) -> str:
    """A name as one that an OpenMDAO component may give to a variable."""
    return re.sub(r"[^\w:]+", "_", name.replace(".", ":")).strip("_") or "unnamed"


class Layout:
    """Named arrays laid end to end in one flat vector."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, variable in self.variables.items():
            self.slices[name] = slice(self.size, self.size + variable.value.size)
            self.size += variable.value.size

    @property
    def values(self) -> Array:
        return self.join({name: variable.value for name, variable in self.variables.items()})

    def join(self, arrays: Mapping[str, Any]) -> Array:
        return np.concatenate([np.zeros(0), *(np.ravel(arrays[name]) for name in self.variables)])

    def split(self, flat: Array) -> dict[str, Array]:
        """The arrays by name; leading axes are kept."""
        return {
            name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + variable.value.shape)
            for name, variable in self.variables.items()
        }

    def positions(self, name: str, entries: Indices) -> Indices:
        return self.slices[name].start + entries.ravel()

    def label(self, position: int) -> str:
        name = next(name for name, part in self.slices.items() if position < part.stop)
        return self.variables[name].label(position - self.slices[name].start)

    def describe(self, flat: Array) -> str:
        """The values as a line for an error message."""
        return ", ".join(
            f"{name}={np.array2string(value, precision=10, threshold=12, max_line_width=10**4)}"
            for name, value in self.split(flat).items()
        )


def plain(values: Array) -> float | Array:
    """One value as a float, and several as a read-only array."""
    if np.size(values) == 1:
        return float(np.asarray(values).item())
    frozen = np.array(values, dtype=float)
    frozen.flags.writeable = False
    return frozen

"""All design variables of a hierarchy as one vector, and the scales in which they move."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.views import View
from mdao_rel.hierarchies.chain.whole import Whole


@dataclass(frozen=True)
class DesignVariable:
    """`columns` are its places in the vector. One that `is_shared` is a linking variable."""

    element: str
    quantity: Quantity
    columns: Indices
    is_shared: bool


class DesignVector:
    """Each entry x moves as `arcsinh(x / knee) / stretch`.

    That is its logarithm where it keeps its sign, in which the powers common in design are mild,
    and linear where it may pass through zero. `blocks` are the entries that a step moves: one for
    each element's own variables, and one for each linking variable.
    """

    def __init__(
        self, whole: Whole, p: Array, bounded: Mapping[str, Quantity] | None = None
    ) -> None:
        shared = {link.members[0].label for link in whole.chain.links}
        self.variables: dict[str, DesignVariable] = {}
        places, self.size = [np.zeros(0, dtype=np.intp)], 0
        for label, (element, own) in whole.chain.design_vars().items():
            columns = np.arange(self.size, size := self.size + own.entries.size)
            quantity, self.size = (bounded or {}).get(label, own), size
            self.variables[label] = DesignVariable(element.name, quantity, columns, label in shared)
            places.append(whole.parameters.positions(label, own.entries))
        self.places, each = np.concatenate(places), [v.quantity for v in self.variables.values()]
        self.lower = np.concatenate([np.zeros(0), *(own.lower for own in each)])
        self.upper = np.concatenate([np.zeros(0), *(own.upper for own in each)])
        sizes = [own.entries.size for own in each]
        self.is_integer = np.repeat([own.declared.is_integer for own in each], sizes).astype(bool)
        self.is_free = (self.lower < self.upper) & ~self.is_integer
        self.labels = [
            v.quantity.variable.label(entry, label)
            for label, v in self.variables.items()
            for entry in v.quantity.entries.flat
        ]
        blocks: dict[str, list[int]] = {}
        for label, v in self.variables.items():
            own_columns = v.columns[self.is_free[v.columns]].tolist()
            blocks.setdefault(label if v.is_shared else v.element, []).extend(own_columns)
        self.blocks = {name: np.array(own) for name, own in blocks.items() if own}
        self._column_of = np.full(whole.parameters.size, -1)
        self._column_of[self.places] = np.arange(self.size)
        self._choose_scales(self.within_bounds(p)[self.places])

    def _choose_scales(self, start: Array) -> None:
        size, width = np.abs(start), self.upper - self.lower
        is_guide = (width > 0) & (width < 1e3 * np.where(size > 0, size, 1.0))
        knee = np.where(is_guide, width / 4, np.where(size > 0, size, 1.0))
        knee = np.where((self.lower <= 0) & (width > 0) & (width < 1e3), width / 4, knee)
        # A size that is bounded by zero is still a size.
        keeps_sign = (self.lower >= 0) | (self.upper <= 0)
        knee = np.where(keeps_sign & (size > 0), np.minimum(knee, 0.2 * size), knee)
        nearest = np.maximum(self.lower, -self.upper)
        self._knee = np.where(nearest > 0, 1e-3 * nearest, knee)
        span = np.arcsinh(self.upper / self._knee) - np.arcsinh(self.lower / self._knee)
        self._stretch = np.where(self.is_free, np.minimum(span / 2, 1.0), 1.0)

    def within_bounds(self, p: Array) -> Array:
        x, inside = np.clip(p[self.places], self.lower, self.upper), p.copy()
        whole = np.clip(np.round(x), np.ceil(self.lower), np.floor(self.upper))
        inside[self.places] = np.where(self.is_integer, whole, x)
        return inside

    def _scaled(self, x: Array) -> Array:
        return np.arcsinh(x / self._knee) / self._stretch

    def scaled(self, p: Array) -> Array:
        return self._scaled(p[self.places])

    def units(self, p: Array) -> Array:
        """The change of each entry for a unit step."""
        return np.hypot(p[self.places], self._knee) * self._stretch

    def room(self, p: Array) -> Array:
        """The steps to the lower and to the upper bounds."""
        return self._scaled(np.array([self.lower, self.upper])) - self.scaled(p)

    def moved(self, p: Array, step: Array) -> Array:
        """An entry that is left where it is, or ends on a bound, does so exactly."""
        x, (below, above) = p[self.places], self.room(p)
        new = np.where(
            np.abs(step) < 1e-10, x, self._knee * np.sinh((self.scaled(p) + step) * self._stretch)
        )
        new = np.where(
            step <= below + 1e-8, self.lower, np.where(step >= above - 1e-8, self.upper, new)
        )
        moved = p.copy()
        moved[self.places] = np.where(self.is_free, new, x)
        return moved

    def seen_by(self, view: View) -> tuple[Indices, Indices]:
        """The places among a view's parameters that are designed, and their columns."""
        columns = self._column_of[view.places]
        return np.flatnonzero(columns >= 0), columns[columns >= 0]

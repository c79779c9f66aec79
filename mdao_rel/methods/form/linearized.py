"""An event over planes, in which one mode may be linearised at several points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.events.algebra import Event, parallel, series
from mdao_rel.methods.form.first_order import FirstOrder, first_order, planes_of
from mdao_rel.methods.form.searches import DesignPoint


@dataclass(frozen=True)
class LinearizedEvent:
    """`event.names[k]` stands for `planes[k]`, which linearises the model's mode `modes[k]`."""

    event: Event
    modes: Indices
    planes: Sequence[DesignPoint]
    warnings: tuple[str, ...] = ()
    # Gives the index from the planes' indices and alphas, where it is not that of the event.
    index: Callable[[Array, Array], FirstOrder] | None = None

    @staticmethod
    def of_regions(
        event: Event, modes: Sequence[int], points: Sequence[Sequence[DesignPoint]]
    ) -> "LinearizedEvent":
        """The event in which each mode fails beyond any of its design points."""
        # A plane that holds a mode's branches also holds the design point that follows it.
        points = [[own[0], *own[2:]] if own[0].is_equivalent else own for own in points]
        copies = {
            name: [f"{name} ({k})" for k in range(len(found))] if len(found) > 1 else [name]
            for name, found in zip(event.names, points, strict=True)
        }
        # Where the origin has failed, it is the safe state that lies beyond any of them.
        joined = {
            name: parallel(copies[name]) if found[0].beta < 0 else series(copies[name])
            for name, found in zip(event.names, points, strict=True)
        }
        if any(len(found) > 1 for found in points):
            event = event.expand(lambda name: [joined[name]])
        owners = np.repeat(modes, [len(found) for found in points])
        return LinearizedEvent(event, owners, [point for found in points for point in found])

    def solve(self) -> FirstOrder:
        if self.index is None:
            return first_order(self.event, self.planes)
        return self.index(*planes_of(self.planes))

    def by_mode(self, importance: Array, modes: Sequence[int]) -> Array:
        """Each mode's importance from those of its planes, which overlap if they are alike."""
        shares = np.zeros(len(modes))
        for k, mode in enumerate(modes):
            counted: list[Array] = []
            places = np.flatnonzero(self.modes == mode)
            for at in places[np.argsort(-importance[places])].tolist():
                alpha = self.planes[at].alpha
                overlap = max((alpha @ other for other in counted), default=0.0)
                shares[k] += importance[at] * (1 - max(overlap, 0.0) ** 2)
                counted.append(alpha)
        return np.minimum(shares, 1.0)

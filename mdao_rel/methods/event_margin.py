"""A whole event seen as one margin, so that searches for one mode also serve for systems."""

from collections.abc import Sequence

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.events.algebra import Event
from mdao_rel.methods.limit_state import LimitStateFunction, LimitStateWrapper


class EventMargin(LimitStateWrapper):
    """A limit-state function with a single mode, which fails where the event occurs.

    Each mode's margin is divided by its entry of `scales`, to make their units comparable.
    """

    def __init__(
        self, limit_state: LimitStateFunction, event: Event, scales: Array | None = None
    ) -> None:
        super().__init__(limit_state)
        self._event, self._labels, self.names = event, event.names, [str(event)]
        position = {name: k for k, name in enumerate(limit_state.names)}
        self.modes: Indices = np.array([position[name] for name in self._labels])
        self.scales = np.ones(len(self.modes)) if scales is None else scales

    @property
    def noise(self) -> Array:
        return np.max(self.inner.noise[self.modes] / self.scales, keepdims=True)

    def combine(self, by_mode: Array) -> Array:
        """The event's margin from those of its modes, as columns in the order of its names."""
        columns: Sequence[Array] = list((by_mode / self.scales).T)
        return self._event.margin(dict(zip(self._labels, columns, strict=True)))

    def deciding(self, by_mode: Array) -> tuple[Indices, Array]:
        """At each point, the mode that sets the event's margin, and the factor between the two."""
        combined, scaled = self.combine(by_mode), by_mode / self.scales
        which = np.argmin(np.abs(np.abs(scaled) - np.abs(combined)[:, None]), axis=1)
        nudged = by_mode.copy()
        rows = np.arange(len(which))
        nudged[rows, which] += 1e-9 * (np.abs(by_mode[rows, which]) + self.scales[which])
        signs = np.where(self.combine(nudged) < combined, -1.0, 1.0)
        return self.modes[which], signs / self.scales[which]

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        found = self.inner.values(u, gradients_follow=gradients_follow)
        return self.combine(found[:, self.modes])[:, None]

    def sample(self, u: Array) -> Array:
        return self.combine(self.inner.sample(u)[:, self.modes])[:, None]

    def gradients(self, u: Array) -> Array:
        modes, factors = self.deciding(self.inner.values(u)[:, self.modes])
        return (factors[:, None] * self.inner.gradients(u)[np.arange(len(u)), modes])[:, None]

    def sensitivities(self, u: Array, modes: Indices) -> Array:
        deciding, factors = self.deciding(self.inner.values(u)[:, self.modes])
        return factors[:, None] * self.inner.sensitivities(u, deciding)

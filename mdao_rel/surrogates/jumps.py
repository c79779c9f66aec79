"""Tells a jump of the model from a bend, along the lines from the medians to the near scouts.

A process would smooth a small jump away, and a dozen runs of an audit would seldom meet it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.methods.form.searches import snapped
from mdao_rel.surrogates.budget import MisfitError
from mdao_rel.surrogates.learner import Learner
from mdao_rel.surrogates.source import Data

# In deviations: a smaller drop changes little, and a drop within this length is a jump.
_LEAST_DROP, _SHORTEST = 0.1, 0.1
# The half of a stretch that holds a jump has at least this share of its drop.
_JUMP_SHARE = 0.85
_MOST_LINES, _HARMLESS_SHARE = 8, 3e-3


@dataclass(frozen=True)
class _Stretch:
    """A part of the line to a scout, with the `drops` below the trend at its `ends`."""

    name: str
    mode: int
    scout: int
    ends: tuple[float, float]
    drops: tuple[float, float]

    @property
    def drop(self) -> float:
        return self.drops[1] - self.drops[0]

    def steeper_half(self, drop: float) -> "_Stretch":
        """From the drop in its middle."""
        (near, far), (first, last), middle = self.ends, self.drops, sum(self.ends) / 2
        if drop - first > last - drop:
            return replace(self, ends=(near, middle), drops=(first, drop))
        return replace(self, ends=(middle, far), drops=(drop, last))


def check_for_jumps(
    learner: Learner, scouts: Array, runs: Data, index_of: Callable[[str], float]
) -> None:
    """Raise if a margin jumps where that matters. The scouts come in opposite halves."""
    lines = _Lines(learner, scouts, runs, index_of)
    suspects = (own for name in learner.looks for own in lines.suspects(name) if lines.matters(own))
    by_scout = {own.scout: own for own in sorted(suspects, key=lambda own: own.drop)}
    stretches = sorted(by_scout.values(), key=lambda own: -own.drop)[:_MOST_LINES]
    while stretches:
        middles = np.array([sum(own.ends) / 2 * scouts[own.scout] for own in stretches])
        data, going_on = learner.run(snapped(middles), "guard"), []
        for k, own in enumerate(stretches):
            half = own.steeper_half(lines.drops(own.name, data[[k]], own.scout)[0, own.mode])
            length = (half.ends[1] - half.ends[0]) * np.linalg.norm(scouts[own.scout])
            if half.drop > max(_JUMP_SHARE * own.drop, _LEAST_DROP) and lines.matters(half):
                if length < _SHORTEST:
                    lines.give_up(half)
                going_on.append(half)
        learner.add(data[np.array([own.ends == (0, 1) for own in stretches])])
        stretches = going_on


class _Lines:
    """The model's margins along them, each scaled to be about its own index at the medians."""

    def __init__(
        self, learner: Learner, scouts: Array, runs: Data, index_of: Callable[[str], float]
    ) -> None:
        self._learner, self._scouts, self._runs = learner, scouts, runs
        self._origin = learner.run(np.zeros((1, scouts.shape[1])), "guard")
        self._indices = {name: index_of(name) for name in learner.looks}
        self._scaling = {name: self._scaling_of(name) for name in learner.looks}

    def _scaling_of(self, name: str) -> tuple[Indices, Array]:
        own = self._learner.limit_state(name)
        margins = self._origin.values[0, own.places]
        distances = np.abs(own.in_its_terms(self._origin.values)[0]) + 1e-9
        distances *= min(self._indices[name] / distances.min(), 1.0)
        return own.places, distances / np.where(margins != 0, margins, np.inf)

    def _margins(self, name: str, data: Data) -> Array:
        places, factors = self._scaling[name]
        return data.values[:, places] * factors

    def drops(self, name: str, data: Data, scout: int) -> Array:
        """How far margins on a line lie below the straight one from the opposite scout."""
        opposite = self._runs[[scout - len(self._scouts) // 2]]
        here, back = (
            (own.x - self._origin.x) / self._learner.source.scales for own in (data, opposite)
        )
        along = (here * back).sum(axis=1, keepdims=True) / max(float((back * back).sum()), 1e-300)
        start = self._margins(name, self._origin)
        # A trend that itself rises to the opposite side is followed; a drop there is no trend.
        rise = np.maximum(np.nan_to_num(self._margins(name, opposite) - start), 0.0)
        return start + along * rise - self._margins(name, data)

    def suspects(self, name: str) -> Iterator[_Stretch]:
        is_smooth = ~self._scouts[:, self._learner.source.is_stepped].any(axis=1)
        for k in np.flatnonzero(is_smooth).tolist():
            drops = np.nan_to_num(self.drops(name, self._runs[[k]], k)[0])
            for mode in np.flatnonzero(drops > _LEAST_DROP).tolist():
                yield _Stretch(name, mode, k, (0.0, 1.0), (0.0, float(drops[mode])))

    def _left(self, own: _Stretch) -> float:
        """About how many deviations of the other inputs it takes to fail, past the jump."""
        return float(self._margins(own.name, self._origin)[0, own.mode] - own.drop)

    def matters(self, own: _Stretch) -> bool:
        near = own.ends[0] * np.linalg.norm(self._scouts[own.scout])
        share = special.ndtr(-near) * special.ndtr(-0.9 * self._left(own))
        return bool(share > _HARMLESS_SHARE * special.ndtr(-self._indices[own.name]))

    def give_up(self, own: _Stretch) -> None:
        """Leave sampling a lead to the region behind the jump."""
        edge = own.ends[1] * self._scouts[own.scout]
        failures, weights = self._learner.looks[own.name].cloud.failures()
        ahead = weights @ failures.u
        across = unit(ahead - (ahead @ unit(edge)) * unit(edge))
        self._learner.leads[own.name].append(edge + max(self._left(own), 0.0) * across)
        raise MisfitError(f"it jumps {np.linalg.norm(edge):.2g} standard deviations out")

"""Reliability requirements, and the rows that they take in a formulation's components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Indices
from mdao_rel.events.algebra import Event
from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.first_order import horizon_of, is_single_mode
from mdao_rel.models.limit_states import Modes


@dataclass(frozen=True)
class Requirement:
    """An event over failure modes, whose reliability index must be at least `beta`."""

    name: str
    event: Event
    beta: float


class Rows:
    """One row for each requirement on a single mode, then one for each mode of any system.

    The first `fixed` rows have their requirement's target. The rest have free targets.
    `polarity` is 1 where a safer mode makes every system safer, -1 for the reverse, else 0.
    """

    def __init__(self, requirements: Sequence[Requirement], modes: Modes) -> None:
        self.requirements = list(requirements)
        self.singles = [r for r in requirements if is_single_mode(r.event)]
        self.systems = [r for r in requirements if not is_single_mode(r.event)]
        self.fixed = len(self.singles)
        shared = dict.fromkeys(name for system in self.systems for name in system.event.names)
        self.names = [single.event.names[0] for single in self.singles] + list(shared)
        self.modes: Indices = np.array([modes.position[n] for n in self.names], dtype=np.intp)
        row_of = {name: self.fixed + k for k, name in enumerate(shared)}
        self.of = {single.name: np.array([row]) for row, single in enumerate(self.singles)}
        self.horizon = np.where(np.arange(len(self.names)) < self.fixed, np.inf, -np.inf)
        self.polarity = np.ones(len(self.names))
        for system in self.systems:
            rows = self.of[system.name] = np.array([row_of[name] for name in system.event.names])
            polarity = Diagram(system.event).polarity
            agrees = np.isinf(self.horizon[rows]) | (self.polarity[rows] == polarity)
            self.polarity[rows] = np.where(agrees, polarity, 0)
            self.horizon[rows] = np.maximum(self.horizon[rows], horizon_of(system.beta))

    def retarget(self, indices: Mapping[str, float], modes: Modes) -> None:
        """Give some requirements other targets. The rows stay as they are."""
        changed = [replace(r, beta=indices.get(r.name, r.beta)) for r in self.requirements]
        vars(self).update(vars(Rows(changed, modes)))

    def __len__(self) -> int:
        return len(self.names)

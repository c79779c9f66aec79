"""Requirements with their targets, and the constraint that each of their modes gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdao_rel.arrays import Indices
from mdao_rel.groups.requirement import Requirement
from mdao_rel.models.modes import Modes


@dataclass(frozen=True)
class FailureCost:
    """A number or an output's name. Without `units`, it is in those of the objective."""

    amount: float | str
    units: str | None = None


@dataclass(frozen=True)
class ReliabilityConstraint:
    """A requirement whose index must be at least `beta`. `label` is its text as it was declared.

    One with a `cost` was not declared, but is implied by that failure cost.
    """

    name: str
    requirement: Requirement
    beta: float
    label: str
    cost: FailureCost | None = None


class ModeConstraints:
    """One for each requirement on a single mode, then one for each mode of any system.

    The first `fixed` have their requirement's target, and the rest have free targets.
    `polarity` is 1 where a safer mode makes every system safer, -1 for the reverse, else 0.
    """

    def __init__(self, declared: Sequence[ReliabilityConstraint], modes: Modes) -> None:
        self.declared, self._all_modes = list(declared), modes
        self.singles = [c for c in declared if c.requirement._is_single_mode]
        self.systems = [c for c in declared if not c.requirement._is_single_mode]
        self.fixed = len(self.singles)
        shared = dict.fromkeys(name for c in self.systems for name in c.requirement.modes)
        self.names = [single.requirement.modes[0] for single in self.singles] + list(shared)
        self.modes: Indices = np.array([modes.position[n] for n in self.names], dtype=np.intp)
        place_of = {name: self.fixed + k for k, name in enumerate(shared)}
        self.of = {single.name: np.array([k]) for k, single in enumerate(self.singles)}
        self.screening_index = np.where(np.arange(len(self)) < self.fixed, np.inf, -np.inf)
        self.polarity = np.ones(len(self))
        for system in self.systems:
            own = self.of[system.name] = np.array([place_of[n] for n in system.requirement.modes])
            polarity, farthest = system.requirement._polarity(), self.screening_index[own]
            agrees = np.isinf(farthest) | (self.polarity[own] == polarity)
            self.polarity[own] = np.where(agrees, polarity, 0)
            wanted = system.requirement._screening_index(system.beta)
            self.screening_index[own] = np.maximum(farthest, wanted)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def targets(self) -> dict[str, float]:
        return {constraint.name: constraint.beta for constraint in self.declared}

    def retarget(self, indices: Mapping[str, float]) -> None:
        """Give some requirements other targets."""
        changed = [replace(c, beta=indices.get(c.name, c.beta)) for c in self.declared]
        vars(self).update(vars(ModeConstraints(changed, self._all_modes)))

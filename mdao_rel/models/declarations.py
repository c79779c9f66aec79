"""What a user states about a model, as plain records."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, as_numbers
from mdao_rel.probability.conditional import Conditional
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.joint import JointDistribution


@dataclass(frozen=True)
class Declaration:
    """A design variable, objective, constraint or limit state, as OpenMDAO's arguments give it."""

    name: str
    alias: str | None = None
    lower: Any = None
    upper: Any = None
    equals: Any = None
    indices: Any = None
    flat_indices: bool = False
    units: str | None = None
    scaling: Mapping[str, Any] = field(default_factory=dict)
    is_integer: bool = False

    @property
    def label(self) -> str:
        return self.alias or self.name

    @property
    def span(self) -> tuple[float, float] | None:
        """The least and the greatest bound, if it has both."""
        if self.lower is None or self.upper is None:
            return None
        ends, label = (self.lower, self.upper), f"A bound of {self.name!r}"
        lower, upper = (as_numbers(end, label, allow_infinite=True) for end in ends)
        return float(lower.min()), float(upper.max())


@dataclass(frozen=True)
class Statistic:
    """A response that is `mean` times the mean of an output plus `std` times its deviation.

    With a `level`, it is instead the "quantile" or the "superquantile" that `method` names.
    """

    name: str
    of: str
    mean: float
    std: float
    method: str
    order: int
    level: float | None = None


@dataclass
class Declarations:
    """What makes a model an optimisation problem, each by its label."""

    design_vars: dict[str, Declaration] = field(default_factory=dict)
    objectives: dict[str, Declaration] = field(default_factory=dict)
    constraints: dict[str, Declaration] = field(default_factory=dict)
    statistics: dict[str, Statistic] = field(default_factory=dict)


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
    """A random input. If it shares a joint distribution, it is the `member`th of `members`.

    The inputs that it `also_feeds` take its value. A conditional one depends on those `given`.
    """

    name: str
    distribution: Distribution | JointDistribution | Conditional
    units: str | None
    indices: Any = None
    member: int = 0
    members: int = 1
    also_feeds: tuple[str, ...] = ()
    given: tuple[str, ...] = ()

    @property
    def parameters(self) -> Mapping[str, Any]:
        if isinstance(own := self.distribution, Conditional):
            return {}
        return own._parameters if isinstance(own, Distribution) else own.parameters

    @property
    def is_centred(self) -> bool:
        """Whether the distribution follows the value of the input."""
        return any(value is None for value in self.parameters.values())


@dataclass(frozen=True, eq=False)
class Correlation:
    names: tuple[str, ...]
    rho: Array
    kind: str

    def is_like(self, other: "Dependence") -> bool:
        if not isinstance(other, Correlation) or self.kind != other.kind:
            return False
        return bool(np.allclose(np.sort(self.rho, axis=None), np.sort(other.rho, axis=None)))


@dataclass(frozen=True, eq=False)
class CopulaDeclaration:
    names: tuple[str, ...]
    family: Any
    tau: Any
    df: Any

    def is_like(self, other: "Dependence") -> bool:
        if not isinstance(other, CopulaDeclaration) or self.names != other.names:
            return False
        return self.family == other.family and np.array_equal(
            [self.df, *np.ravel(self.tau)], [other.df, *np.ravel(other.tau)]
        )


Dependence = Correlation | CopulaDeclaration

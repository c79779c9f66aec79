"""The interface that functions and OpenMDAO problems share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from mdao_rel.arrays import Array, Indices
from mdao_rel.models.variables import Variable

Values = Mapping[str, Any]
Derivatives = Mapping[str, Mapping[str, Any]]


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


@dataclass(frozen=True)
class Statistic:
    """A response that is `mean` times the mean of an output plus `std` times its deviation."""

    name: str
    of: str
    mean: float
    std: float
    method: str
    order: int


@dataclass
class Declarations:
    """What makes a model an optimisation problem, each by its label."""

    design_vars: dict[str, Declaration] = field(default_factory=dict)
    objectives: dict[str, Declaration] = field(default_factory=dict)
    constraints: dict[str, Declaration] = field(default_factory=dict)
    statistics: dict[str, Statistic] = field(default_factory=dict)


class Model(ABC):
    """Something that turns named inputs into named outputs, and keeps nothing between runs."""

    derivatives: Literal["supplied", "cs", "fd"] = "fd"
    vectorized = False
    # True where derivatives can only be had straight after a run at the same point.
    linearizes_by_running = False
    step: float | None = None
    # True where runs read and write files of fixed names, and so cannot share a folder.
    exchanges_files = False
    # The share of a result that may differ between sessions, as with a solver's first guess.
    repeatability = 0.0

    def refresh(self) -> Hashable:
        """Take in what the user has changed. The result differs once old runs no longer hold."""
        return None

    def declarations(self) -> Declarations:
        """The optimisation problem that the model already holds."""
        return Declarations()

    @abstractmethod
    def find_input(self, name: str) -> tuple[str, Variable | None, str | None]:
        """The key under which an input is set, its present state and the units of that name.

        The state is None where the model leaves shape, value and units to the declarations.
        """

    @abstractmethod
    def find_output(self, name: str) -> tuple[str, Variable | None]:
        """The key under which an output is read, and its state where known before any run."""

    def find_part(self, name: str) -> tuple[str, Indices] | None:
        """For an input that takes only some entries of another, that one's name and the entries."""
        return None

    def default(self, name: str) -> Array | None:
        """The value of an input without a state, if it has one of its own."""
        return None

    def check_inputs(self, keys: Sequence[str]) -> None:  # noqa: B027
        """Refuse a set of inputs that does not suffice for a run."""

    def check_outputs(self, keys: Sequence[str]) -> None:  # noqa: B027
        """Refuse outputs that a run would leave unsolved."""

    def check_can_travel(self) -> None:  # noqa: B027
        """Refuse an executor if workers cannot each have a model of their own."""

    @abstractmethod
    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        """The outputs at one point, or at several along a leading axis if vectorized."""

    @abstractmethod
    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        """The supplied derivatives at one point, after the outputs if that takes a run."""

"""What execution needs to know of a model: something that runs on flat vectors."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray

from mdao_rel.arrays import Array
from mdao_rel.variables import Layout

Numbers = NDArray[Any]  # complex for a complex step


@dataclass
class Runs:
    """What some points gave, with NaN where the model failed, and why it last did."""

    values: Numbers | None = None
    jacobians: Array | None = None
    count: int = 0
    failure: str = ""
    # The calls of the model's own derivatives.
    gradients: int = 0
    # Why the model would give no derivatives. Nothing else is then filled in but the count.
    refusal: str = ""
    # The outputs as they came, from a run made to learn their shapes.
    shapes: dict[str, Array] = field(default_factory=dict)


class Runner(Protocol):
    """Runs and linearises `model` at rows of `inputs`. It can be sent to any worker."""

    model: Any
    inputs: Layout
    outputs: Layout
    has_shapes: bool

    def run(self, points: Numbers) -> Runs:
        """The outputs. Other kinds are "first", "linearize", "linearize_rows" and "*_again"."""

    def with_shapes(self, shapes: dict[str, Array]) -> "Runner":
        """The runner for outputs whose shapes a run of the kind "first" has shown."""

    def finite(self, flat: Numbers, points: Numbers, runs: Runs) -> Numbers:
        """The outputs with NaN for every value that is not finite, which is noted as a failure."""

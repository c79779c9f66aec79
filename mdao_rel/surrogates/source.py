"""What a surrogate needs of a model at one design."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.methods.limit_state import LimitStateFunction


@dataclass(frozen=True, eq=False)
class Data:
    """Runs: inputs, margins (runs, modes), and gradients (runs, modes, inputs), NaN if unknown."""

    x: Array
    values: Array
    gradients: Array

    @staticmethod
    def without_gradients(x: Array, values: Array) -> "Data":
        return Data(x, values, np.full((*values.shape, x.shape[1]), np.nan))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Indices | Marks | slice | list[int]) -> "Data":
        return Data(self.x[rows], self.values[rows], self.gradients[rows])

    def __add__(self, other: "Data") -> "Data":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Data(*map(np.concatenate, pairs))

    @property
    def has_run(self) -> Marks:
        return np.asarray(~np.isnan(self.values).any(axis=1))

    def of_modes(self, modes: Indices) -> "Data":
        return Data(self.x, self.values[:, modes], self.gradients[:, modes])


class Source(Protocol):
    """Some modes of a model, over its physical inputs: the random ones, and any that are designed.

    `limit_state` is the model's own, and has those modes alone. `scales` say how far each input
    usually moves from `centre`.
    """

    limit_state: LimitStateFunction
    centre: Array
    scales: Array
    is_random: Marks
    # The variables of u along which an input has steps, though the model may be smooth.
    is_stepped: Marks
    # Model runs for each point, as where states are solved.
    cost: int

    @property
    def has_gradients(self) -> bool:
        """Whether they come without further runs."""

    def inputs(self, u: Array) -> Array:
        """The inputs at points of standard normal space."""

    def run(self, u: Array, *, with_gradients: bool) -> Data:
        """Run the model, as one batch."""

    def run_with_design_slopes(self, u: Array) -> Data:
        """Likewise, with the derivatives to the inputs that are not random, whatever they cost."""

    def earlier(self, first: Array) -> Data:
        """The runs in memory, and those that a cache held before any at the points `first`."""

    def gradients_to_u(self, u: Array, to_inputs: Array) -> Array:
        """Gradients (points, modes, inputs) carried to u."""

    def gradients_to_p(self, u: Array, to_inputs: Array) -> Array:
        """Gradients (points, inputs) carried to the parameters."""

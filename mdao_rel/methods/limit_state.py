"""The interface through which every method sees a model: g(u; p) for all failure modes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import ConvergenceError, model_failure

# Pairs of a point's row and a mode.
Asked = Iterable[tuple[int, int]]


class InputAxes(NamedTuple):
    """For each random input: how u moves it alone, and the unit normal to its level surfaces."""

    names: Sequence[str]
    moves: Array
    normals: Array


# Of discrete and mixed inputs: the label of each that is not in its likeliest case, and its case.
Case = tuple[tuple[str, int], ...]


class Cases(Protocol):
    """The cases of a model's discrete and mixed inputs, which have these `names`."""

    @property
    def names(self) -> Sequence[str]: ...

    def likeliest_first(self) -> Iterator[tuple[Case, float]]:
        """Each with its probability."""

    def given(self, case: Case) -> "LimitStateFunction":
        """The margins in one of them."""

    def scores(self, case: Case) -> Array:
        """About where it lies in standard normal space."""


class LimitStateFunction(ABC):
    """The safety margins of some modes over standard normal space, at fixed parameters p.

    A margin is zero or less on failure. Points are rows, and a failed run gives NaN. A subclass
    sets `names`, `p` and `size`, the length of u, and gives the three abstract methods.
    The others follow from those, and are overridden only to save runs.
    """

    names: list[str]
    size: int
    p: Array
    # If set, the margins are those of the likeliest of these, and first order adds the others.
    cases: Cases | None = None

    @abstractmethod
    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        """The margins as (points, modes). `gradients_follow` says that those are asked for next."""

    @abstractmethod
    def gradients(self, u: Array) -> Array:
        """Their derivatives to u, as (points, modes, variables)."""

    @abstractmethod
    def sensitivities(self, u: Array, modes: Indices) -> Array:
        """The derivatives to p of margin `modes[k]` at the fixed point `u[k]`."""

    @property
    def noise(self) -> Array:
        """The error of each margin: rounding, a solver's tolerance, or a surrogate's misfit."""
        return np.zeros(len(self.names))

    @property
    def difference_step(self) -> float:
        """The step of the finite differences behind `gradients`, or 0 if they are exact."""
        return 0.0

    @property
    def axes(self) -> InputAxes:
        """The model's random inputs as directions of standard normal space."""
        return InputAxes([f"u[{k}]" for k in range(self.size)], *[np.eye(self.size)] * 2)

    @property
    def last_failure(self) -> str:
        """Why the latest failed run failed, or nothing if none has."""
        return ""

    def failure(self, doing: str = "") -> ConvergenceError:
        """The error for a failed run that cannot be stepped around."""
        return model_failure(self.last_failure, doing)

    def sample(self, u: Array) -> Array:
        """As `values`, for points that will not be asked for again."""
        return self.values(u)

    def values_at_means(self) -> Array:
        """The margins where `mode_values` takes the rows that are marked `at_means`."""
        return self.values(np.zeros((1, self.size)))[0]

    def mode_values(self, u: Array, modes: Indices, at_means: Marks | None = None) -> Array:
        """Margin `modes[k]` at `u[k]`. A failed run raises.

        Rows marked `at_means` have u = 0, and may be taken at the means instead of the medians.
        """
        values = self.values(u, gradients_follow=True)[np.arange(len(u)), modes]
        if np.isnan(values).any():
            raise self.failure()
        return values

    def mode_gradients(self, u: Array, modes: Indices) -> Array:
        """The gradient of margin `modes[k]` at `u[k]`."""
        return self.gradients(u)[np.arange(len(u)), modes]

    def mode_derivatives(
        self, u: Array, modes: Indices, at_means: Marks | None = None
    ) -> tuple[Array, Array]:
        """`mode_gradients`, which are zero `at_means`, and `sensitivities` in one pass."""
        moves = 1.0 if at_means is None else ~at_means[:, None]
        return self.mode_gradients(u, modes) * moves, self.sensitivities(u, modes)

    def _values_of(self, u: Array, asked: Asked) -> Array:
        """As `values`, where the gradients that follow are only those that are `asked` for."""
        return self.values(u, gradients_follow=True)

    def _gradients_of(self, u: Array, asked: Asked) -> Array:
        """As `gradients`, but those that are not `asked` for may be NaN."""
        return self.gradients(u)

    def second_derivatives(self, u: Array, mode: int) -> tuple[Array, Array]:
        """How a margin's gradient in u changes with u and with p.

        Mixed derivatives commute, so one difference along each variable of u gives both.
        """
        step = max(self.difference_step**0.5, 1e-5)
        points = u + step * np.eye(len(u) + 1, len(u), k=-1)
        to_u, to_p = self.mode_derivatives(points, np.full(len(points), mode))
        hessian = (to_u[1:] - to_u[0]) / step
        return (hessian + hessian.T) / 2, (to_p[1:] - to_p[0]) / step


class LimitStateWrapper(LimitStateFunction):
    """A limit-state function that passes on to another whatever it does not override."""

    def __init__(self, inner: LimitStateFunction) -> None:
        self.inner, self.names, self.size, self.p = inner, inner.names, inner.size, inner.p

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        return self.inner.values(u, gradients_follow=gradients_follow)

    def gradients(self, u: Array) -> Array:
        return self.inner.gradients(u)

    def sensitivities(self, u: Array, modes: Indices) -> Array:
        return self.inner.sensitivities(u, modes)

    @property
    def noise(self) -> Array:
        return self.inner.noise

    @property
    def difference_step(self) -> float:
        return self.inner.difference_step

    @property
    def axes(self) -> InputAxes:
        return self.inner.axes

    @property
    def last_failure(self) -> str:
        return self.inner.last_failure

"""A drawn problem in numbers near one, and the truth about any design of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stress_problems import truths
from stress_problems.coupling import Coupling


@dataclass(frozen=True)
class Shape:
    """Minimise `cost(d)`, where every entry of `margins(d, x)` has the index `beta`.

    Both functions keep points on leading axes. `x` has the `laws`, and `scatter` is that of each
    design variable about its nominal value. `guess` is a design within reach of the optimum.
    """

    cost: Callable
    margins: Callable
    laws: Sequence[truths.Law]
    beta: float
    guess: np.ndarray
    scatter: truths.Law | None = None
    lower: float = 0.02
    upper: float | np.ndarray = 50.0
    # Where so many modes must fail, the event as a whole has the index.
    failures: int | None = None
    # A design's true index, where a closed form or a quadrature gives it.
    index: Callable | None = None
    # The optimum, where the family knows a better way to it.
    known_optimum: np.ndarray | None = None
    # What the study sees of the margins: spoil(margins, d, x).
    spoil: Callable | None = None
    has_derivatives: bool = True
    # The same margins through states, for a study that solves them.
    coupling: Coupling | None = None
    # Whether there are several local optima, of which any is right.
    is_multimodal: bool = False
    is_feasible: bool = True

    @property
    def size(self):
        return len(self.laws) + len(self.guess) * (self.scatter is not None)

    def inputs_at(self, design, u):
        """The random inputs, and the design as it is built."""
        x = np.column_stack([law.at(u[:, k]) for k, law in enumerate(self.laws)] or [0 * u[:, 0]])
        ratio = self.scatter.at(u[:, len(self.laws) :]) if self.scatter else np.ones((len(u), 1))
        return x, design * ratio

    def margins_at(self, design, u):
        x, sizes = self.inputs_at(design, u)
        return self.margins(sizes, x)

    def optimum_near(self, start, factor=np.inf):
        """The best design found from a start, with each variable within a factor of it."""
        bounds = np.maximum(start / factor, self.lower), np.minimum(start * factor, self.upper)
        if self.index is None:
            given = self.cost, self.margins_at, self.size, self.beta
            return truths.first_order_optimum(*given, start, *bounds)
        return truths.least_cost(self.cost, lambda d: self.index(d) - self.beta, start, *bounds)

    @cached_property
    def optimum(self):
        return self.optimum_near(self.guess) if self.known_optimum is None else self.known_optimum

    def reaches(self, design, beta):
        """Whether a design has this index: truly if that is known, and else to first order."""
        if self.index is not None:
            return self.index(design) >= beta
        rng = np.random.default_rng(1)
        least, _ = truths.worst_on_ball(
            lambda u: self.margins_at(design, u).min(axis=1), self.size, beta, rng
        )
        return least.min() > 0

"""A polynomial through a costly function on a box, on as few points as its shape allows.

This is Newton interpolation on the points of Leja (1957): each term has one point of its own, and
its coefficient is what the earlier terms miss there. Terms are added next to those that mattered,
in the dimension-adaptive manner of Gerstner and Griebel (2003).
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from mdao_rel_fuzzy.checks import Array

_MOST_DEGREE = 24
Degrees = tuple[int, ...]


@cache
def _leja() -> tuple[Array, Array]:
    """Points of [-1, 1], each as far as can be from those before, and that product of distances."""
    grid, points, products = np.cos(np.linspace(0, np.pi, 2001)), [0.0], [1.0]
    while len(points) <= _MOST_DEGREE:
        product = np.prod(grid[:, None] - points, axis=1)
        farthest = np.argmax(np.abs(product))
        points.append(grid[farthest])
        products.append(product[farthest])
    return np.array(points), np.array(products)


class Interpolant:
    """`function` maps a point to a flat array. `miss(value, guess)` is 1 at the tolerance.

    Terms are added next to each one that mattered, until none does and a few points that are
    not among the nodes agree too. `error` is the largest miss at those points, which exceeds 1
    only if `most_points` ran out first. It is infinite if the degree did.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        miss: Callable[[Array, Array], float],
        most_points: int,
    ) -> None:
        self._lower, self._upper, self._free = lower, upper, upper > lower
        self._size = int(self._free.sum())
        self._miss, self._most_points = miss, most_points
        self._function = function
        self._terms: dict[Degrees, Array] = {(0,) * self._size: self._run(np.zeros(self._size))}
        self.error = self._grow()

    def __call__(self, points: Array, columns: slice = slice(None)) -> Array:
        """The polynomial at each row."""
        lower, upper = self._lower[self._free], self._upper[self._free]
        return self._at(2 * (points[:, self._free] - lower) / (upper - lower) - 1, columns)

    def _run(self, unit: Array) -> Array:
        point, share = self._lower.copy(), (unit + 1) / 2
        point[self._free] = self._lower[self._free] * (1 - share) + self._upper[self._free] * share
        return self._function(point)

    def _at(self, unit: Array, columns: slice = slice(None)) -> Array:
        nodes, products = _leja()
        basis = np.ones((*unit.shape, len(nodes)))
        basis[..., 1:] = np.cumprod(unit[..., None] - nodes[:-1], axis=-1) / products[1:]
        degrees = np.array(list(self._terms), dtype=int)
        weights = basis[:, np.arange(self._size), degrees].prod(axis=-1)
        return weights @ np.array([term[columns] for term in self._terms.values()])

    def _grow(self) -> float:
        axes = np.eye(self._size, dtype=int)
        # Every pair of axes, and a cubic along each, before anything may be judged negligible.
        wanted = {tuple(a + b) for a, b in combinations_with_replacement(axes, 2)}
        wanted |= {tuple(3 * axis) for axis in axes}
        error = 0.0
        while wanted:
            mattered = []
            for degrees in self._with_ancestors(wanted):
                if max(degrees) > _MOST_DEGREE:
                    return np.inf
                if len(self._terms) >= self._most_points:
                    return self._checked_error()
                unit = _leja()[0][list(degrees)]
                value, guess = self._run(unit), self._at(unit[None])[0]
                self._terms[degrees] = value - guess
                if self._miss(value, guess) > 1:
                    mattered.append(degrees)
            wanted = self._successors(mattered)
            if not wanted and (error := self._checked_error()) > 1:
                wanted = self._successors(list(self._terms))
        return error

    def _successors(self, terms: list[Degrees]) -> set[Degrees]:
        axes = np.eye(self._size, dtype=int)
        return {tuple(axis + degrees) for degrees in terms for axis in axes} - self._terms.keys()

    def _with_ancestors(self, wanted: set[Degrees]) -> list[Degrees]:
        below = {term for degrees in wanted for term in np.ndindex(*np.add(degrees, 1))}
        return sorted(below - self._terms.keys(), key=lambda degrees: (sum(degrees), degrees))

    def _checked_error(self) -> float:
        """Compare at the corners where the first entry is extreme, and at two inner points."""
        axes = np.eye(self._size)
        rising = np.where(self._at(axes)[:, 0] >= self._at(-axes)[:, 0], 1.0, -1.0)
        inner = np.random.default_rng(0).uniform(-1, 1, (2, self._size))
        checks = np.vstack([rising, -rising, inner])
        guesses = zip(checks, self._at(checks), strict=True)
        return max(self._miss(self._run(unit), guess) for unit, guess in guesses)

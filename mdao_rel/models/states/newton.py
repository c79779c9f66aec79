"""Newton's method for states, damped by the natural monotonicity test of Deuflhard (2004).

That test measures steps and not gaps, so the equalities need no scales.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mdao_rel.arrays import Array, Indices, uneven_weights
from mdao_rel.models.states.equations import Equations, Point

# The last step, as a share of each state, where slopes are those of the point and where they are
# older. The outputs are corrected for that step, and so are far more exact than it.
FRESH_TOLERANCE, STALE_TOLERANCE = 1e-7, 2e-10
# A step this small that does not shrink has met the noise of the model.
_NOISE, _NOISE_OF_ROUGH_MODELS = 1e-5, 1e-2
# Slopes are renewed once steps shrink by less than this: soon if supplied, and late if differenced.
_SLOW = {"supplied": 0.05, "cs": 0.4, "fd": 0.4}
# Pivots of a matrix whose rows and columns have been scaled to one.
_SINGULAR = {"supplied": 1e-13, "cs": 1e-13, "fd": 1e-7}
# The shortest share of a step and the most steps: from a first guess, and from a known solution.
_PATIENT, _HASTY = (1e-3, 60), (0.05, 20)
_LEAST_SHARE = 1e-4


class Unsolved(Exception):
    """No solution was reached. `involved` are the states and the equations of a singular matrix."""

    def __init__(self, cause: str, involved: tuple[Indices, Indices] | None = None) -> None:
        super().__init__(cause)
        self.involved = involved


class Factors:
    """The slopes at a point, with sparse factors of those of the equalities to the states."""

    def __init__(self, equations: Equations, point: Point, method: str) -> None:
        if point.slopes is None or np.isnan(point.gaps).any():
            raise Unsolved(equations.failure or "the model gives no derivatives there")
        self.equations, self.slopes, unknowns = equations, point.slopes, equations.unknowns
        self._z = point.z
        self.to_states, self.of_gaps = self.slopes[:, unknowns.columns], self.slopes[equations.rows]
        matrix = self.to_states[equations.rows] @ sparse.diags_array(unknowns.sizes(point.z))
        self._rows = _reciprocal(abs(matrix).max(axis=1).toarray().ravel())
        matrix = sparse.diags_array(self._rows) @ matrix
        columns = _reciprocal(abs(matrix).max(axis=0).toarray().ravel())
        matrix = (matrix @ sparse.diags_array(columns)).tocsc()
        self._columns = columns * unknowns.sizes(point.z)
        try:
            self._lu = splu(matrix)
            if np.abs(self._lu.U.diagonal()).min() > _SINGULAR[method]:
                return
        except RuntimeError:
            pass
        raise Unsolved("their equalities are singular there", _null_spaces(matrix))

    def solve(self, gaps: Array) -> Array:
        """The change of the states that changes the gaps by these, for one row of them or many."""
        return self._lu.solve((gaps * self._rows).T).T * self._columns

    def adjoint(self, slopes: Array) -> Array:
        """Rows of slopes to the states, as slopes to the gaps."""
        return self._lu.solve((slopes * self._columns).T, "T").T * self._rows

    @cached_property
    def _least_sizes(self) -> Array:
        terms = abs(self.of_gaps) @ np.abs(self._z)
        spread = self.solve(np.array([terms, terms * uneven_weights(len(terms))]))
        return _LEAST_SHARE * np.abs(spread).max(axis=0)

    def sizes(self, z: Array) -> Array:
        """The states' sizes. One near zero is no more exact than the terms that it comes from."""
        return np.maximum(self.equations.unknowns.sizes(z), self._least_sizes)

    @cached_property
    def orientation(self) -> int:
        """The sign of the determinant. Two solutions that meet in a fold differ in it."""
        lu, order = self._lu, np.arange(len(self._rows))
        swaps = int(np.sum(lu.U.diagonal() < 0))
        for permutation in (lu.perm_r, lu.perm_c):
            cycles = sparse.csr_array((np.ones(len(order)), (order, permutation)))
            swaps += len(order) - connected_components(cycles)[0]
        return 1 - 2 * (swaps % 2)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def _null_spaces(matrix: sparse.csc_array) -> tuple[Indices, Indices]:
    """The columns and the rows that take part in a dependence, by inverse iteration."""
    size = matrix.shape[0]
    found = []
    for own in (matrix, matrix.T):
        shifted = splu((own.T @ own + 1e-13 * sparse.eye_array(size)).tocsc())
        vector = np.abs(shifted.solve(shifted.solve(np.sin(1.0 + np.arange(size)))))
        found.append(np.flatnonzero(vector > 1e-3 * vector.max()))
    return found[0], found[1]


@dataclass(frozen=True)
class Solution:
    """z and the outputs after the last step. `is_noisy` if the model kept that from being small."""

    z: Array
    outputs: Array
    factors: Factors
    point: Point
    is_noisy: bool = False


class Newton:
    """Solves from a start. `is_exact` asks for slopes at each iterate, and so at the solution."""

    def __init__(
        self, equations: Equations, method: str, is_rough: bool, *, is_exact: bool, is_first: bool
    ) -> None:
        self._shortest, self._most_steps = _PATIENT if is_first else _HASTY
        self._equations, self._unknowns, self._method = equations, equations.unknowns, method
        self._noise = _NOISE_OF_ROUGH_MODELS if is_rough else _NOISE
        self._is_exact = is_exact and method == "supplied"

    def _run(self, z: Array, with_slopes: bool, known: Point | None = None) -> Point:
        if with_slopes:
            return self._equations.linearized(z, known, self._method, whole=False)
        return self._equations.at(z)

    def solve(self, z: Array, factors: Factors | None, orientation: int = 0) -> Solution:
        """`factors` are those of an earlier solution, and `orientation` is to stay as it is."""
        point = self._run(z, self._is_exact or factors is None)
        if np.isnan(point.gaps).any():
            raise Unsolved(self._equations.failure)
        updates: list[tuple[Array, Array]] = []
        for _ in range(self._most_steps):
            if is_fresh := factors is None or point.slopes is not None:
                factors, updates = Factors(self._equations, point, self._method), []
                if orientation and factors.orientation != orientation:
                    raise Unsolved("the way to a solution leads past a fold")
            assert factors is not None
            inverse, sizes = _updated(factors, updates), factors.sizes(point.z)
            size = np.abs((step := -inverse(point.gaps)) / sizes).max()
            if size <= (FRESH_TOLERANCE if is_fresh else STALE_TOLERANCE):
                return self._finished(point, step, factors)
            trial, ratio = self._damped(point, step, inverse, sizes, is_fresh)
            if trial is None and is_fresh and size < self._noise:
                return replace(self._finished(point, step, factors), is_noisy=True)
            if trial is None and is_fresh:
                raise Unsolved("no step brings the equalities nearer")
            if trial is None or (ratio > _SLOW[self._method] and trial.slopes is None):
                point, factors = self._run((trial or point).z, True, trial or point), None
                continue
            if trial.slopes is None:  # Broyden's update, unless it would turn the orientation
                move = (trial.z - point.z)[self._unknowns.columns]
                image, weights = inverse(trial.gaps - point.gaps), move / sizes**2
                if weights @ image > 0.1 * weights @ move:
                    updates.append(((move - image) / (weights @ image), weights))
            point = trial
        raise Unsolved(f"{self._most_steps} steps do not settle")

    def _damped(
        self,
        point: Point,
        step: Array,
        inverse: Callable[[Array], Array],
        sizes: Array,
        is_fresh: bool,
    ) -> tuple[Point | None, float]:
        """The first point along a step from which the next is shorter, and by what ratio."""
        share = guided_share(self._equations, point.z, step)
        length = np.linalg.norm(step / sizes)
        while share > self._shortest:
            z = point.z.copy()
            z[self._unknowns.columns] += share * step
            trial = self._run(z, self._is_exact)
            ratio = float(np.linalg.norm(inverse(trial.gaps) / sizes) / length)
            if ratio < 1 - share / 4:
                return trial, ratio
            if not is_fresh or np.abs(step / sizes).max() < self._noise:
                break
            share *= 0.3
        return None, np.inf

    def _finished(self, point: Point, step: Array, factors: Factors) -> Solution:
        z, to_states = point.z.copy(), factors.to_states
        z[self._unknowns.columns] += step
        if factors.equations is not self._equations:
            return Solution(z, point.outputs, factors, point)
        outputs = point.outputs + np.nan_to_num(to_states @ step)
        # An equality that repeats those of the states is then met exactly, and not to some noise.
        outputs[np.abs(outputs) < STALE_TOLERANCE * (abs(to_states) @ self._unknowns.sizes(z))] = 0
        return Solution(z, outputs, factors, point)


def _updated(factors: Factors, updates: list[tuple[Array, Array]]) -> Callable[[Array], Array]:
    def inverse(gaps: Array) -> Array:
        step = factors.solve(gaps)
        for direction, weights in updates:
            step = step + direction * (weights @ step)
        return step

    return inverse


def guided_share(equations: Equations, z: Array, step: Array) -> float:
    """The share of a step that stops short of the bounds, unless the states have come up to them.

    A model may not run far beyond its bounds, but a solution that lies there must still be found.
    """
    unknowns = equations.unknowns
    room = np.where(step > 0, unknowns.upper, unknowns.lower) - z[unknowns.columns]
    shares = np.divide(room, step, out=np.full(len(step), np.inf), where=step != 0)
    return float(np.min(0.9 * shares[(shares > 0.15) & (shares < 1)], initial=1.0))

"""Solves states point after point, each time from the nearest solution that is known."""

from collections import deque
from contextlib import suppress

import numpy as np

from mdao_rel.arrays import Array, uneven_weights
from mdao_rel.errors import DerivativesRefused, InputError, listed
from mdao_rel.models.model import Model
from mdao_rel.models.states.equations import Equations, Unknowns
from mdao_rel.models.states.newton import (
    STALE_TOLERANCE,
    Factors,
    Newton,
    Solution,
    Unsolved,
    guided_share,
)

# Solutions that are kept as starts: those of searches, and those of samples.
_KEPT_WITH_SLOPES, _KEPT_WITHOUT = 12, 4
# The way from a known solution is halved at most this often.
_MOST_HALVINGS = 3
# Beyond this many states, differences are no remedy for wrong derivatives.
_MOST_DIFFERENCED = 200
# Samples that are solved together get a matrix each up to this size, and so many steps.
_MOST_UPDATED, _MOST_BATCH_STEPS = 12, 40


class StateSolver:
    """Earlier solutions only save runs. Every solution lies on the branch of the first.

    The first is always that at the declared inputs, so that all workers agree on the branch.
    `refusal` says why the model's own derivatives are no longer used.
    """

    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self._unknowns, self.method, self._is_rough = unknowns, model.derivatives, bool(model.step)
        self._others = np.setdiff1d(np.arange(len(unknowns.start)), unknowns.columns)
        self._first: Solution | None = None
        self._kept = deque[Solution](maxlen=_KEPT_WITHOUT), deque[Solution]([], _KEPT_WITH_SLOPES)
        self.refusal, self.starts_elsewhere = "", False

    @property
    def has_solution(self) -> bool:
        """Whether the equalities have been solved anywhere yet."""
        return self._first is not None or any(self._kept)

    def solve(self, equations: Equations, z: Array, *, with_slopes: bool) -> Solution:
        """The solution for the inputs in z. `with_slopes`, its factors hold all slopes there."""
        try:
            solution = self._solved(equations, z, with_slopes)
        except DerivativesRefused as refusal:
            self.method, self.refusal = "fd", str(refusal)
            solution = self._solved(equations, z, False)
        if with_slopes and self.method != "supplied" and not (solution.is_noisy or self.refusal):
            point = equations.linearized(solution.point.z, solution.point, self.method, whole=True)
            solution = Solution(
                solution.z, solution.outputs, Factors(equations, point, self.method), point
            )
        self._kept[with_slopes].append(solution)
        return solution

    def _solved(self, equations: Equations, z: Array, with_slopes: bool) -> Solution:
        if self._first is None:
            is_first = np.array_equal(z[self._others], self._unknowns.start[self._others])
            with suppress(*[] if is_first else [Unsolved]):
                self._first = self._from_the_guess(equations, with_slopes and is_first)
            if is_first and self._first:
                return self._first
        newton = Newton(
            equations,
            self.method,
            self._is_rough,
            is_exact=with_slopes,
            is_first=self._first is None,
        )
        if (known := self._nearest(z)) is not None:
            with suppress(Unsolved):
                return self._continued(equations, known, z, newton)
        return newton.solve(self._with_states(z, self._unknowns.start), None)

    def _from_the_guess(self, equations: Equations, with_slopes: bool) -> Solution:
        """The first solution. A guess at which the equalities are singular may only be unlucky."""
        unknowns, start = self._unknowns, self._unknowns.start
        nudged = start.copy()
        nudged[unknowns.columns] += (
            0.1 * unknowns.sizes(start) * np.abs(uneven_weights(len(unknowns.columns)))
        )
        attempts = [(self.method, start), (self.method, nudged)]
        if self.method == "supplied" and len(unknowns.columns) <= _MOST_DIFFERENCED:
            attempts.append(("fd", nudged))
        failures: list[Unsolved] = []
        for method, guess in attempts:
            try:
                is_exact = with_slopes or method == "supplied"
                solution = Newton(
                    equations, method, self._is_rough, is_exact=is_exact, is_first=True
                ).solve(guess, None)
            except Unsolved as failure:
                failures.append(failure)
                continue
            if method != self.method:
                self.method, self.refusal = method, "those of its equalities lead to no solution"
            return solution
        if all(failure.involved for failure in failures) and failures[-1].involved:
            states, rows = failures[-1].involved
            raise InputError(
                f"The equalities {listed([equations.labels[row] for row in rows])} do not "
                f"determine the states {listed(unknowns.names(states))}: their derivatives are "
                "singular. Pair each state with an equality that depends on it, and that repeats "
                "no other."
            )
        raise failures[0]

    def _nearest(self, z: Array) -> Solution | None:
        known = [*self._kept[0], *self._kept[1], *filter(None, [self._first])]
        others, scales = self._others, self._unknowns.scales[self._others]
        distances = [np.linalg.norm((own.z[others] - z[others]) / scales) for own in known]
        return known[int(np.argmin(distances))] if known else None

    def _with_states(self, z: Array, source: Array) -> Array:
        z = z.copy()
        z[..., self._unknowns.columns] = source[self._unknowns.columns]
        return z

    def _predicted_step(self, known: Solution, z: Array) -> Array:
        change = self._with_states(z, known.z) - known.z
        return -known.factors.solve((known.factors.of_gaps @ change.T).T)

    def _continued(
        self, equations: Equations, known: Solution, z: Array, newton: Newton
    ) -> Solution:
        """Go from a known solution to z, in shorter stages if need be."""
        origin, orientation, columns = known.z, known.factors.orientation, self._unknowns.columns
        reached, stage, halvings = 0.0, 1.0, 0
        while True:
            share = min(reached + stage, 1.0)
            start = self._with_states(z if share == 1 else origin + share * (z - origin), known.z)
            step = self._predicted_step(known, start)
            start[columns] += guided_share(equations, start, step) * step
            start[columns] *= 1 + 1e-3 * self.starts_elsewhere
            try:
                is_alike = known.factors.equations is equations or equations.gives_only_states
                known = newton.solve(start, known.factors if is_alike else None, orientation)
            except Unsolved:
                stage, halvings = stage / 2, halvings + 1
                if halvings > _MOST_HALVINGS:
                    raise
                continue
            if (reached := share) == 1:
                return known

    def solve_together(self, equations: Equations, z: Array) -> Array:
        """The outputs at many rows, by Broyden's method on all at once. NaN where that fails."""
        unknowns, count = self._unknowns, len(self._unknowns.columns)
        outputs = np.full((len(z), equations.outputs.size), np.nan)
        known = self._nearest(z.mean(axis=0))
        if known is None:
            return outputs
        z, rows = self._with_states(z, known.z), np.arange(len(z))
        z[:, unknowns.columns] += self._predicted_step(known, z)
        is_updated = count <= _MOST_UPDATED
        if is_updated:
            inverses = np.tile(known.factors.solve(np.eye(count)).T, (len(z), 1, 1))
        before, moves = np.zeros((2, len(z), count))
        for _ in range(_MOST_BATCH_STEPS):
            values, gaps = equations.many(z[rows])
            sizes = known.factors.sizes(z[rows])
            if is_updated:
                inverses[rows] = _broyden(inverses[rows], moves[rows], gaps - before[rows], sizes)
                steps = -np.einsum("pij,pj->pi", inverses[rows], gaps)
            else:
                steps = -known.factors.solve(gaps)
            lengths, last = (np.abs(own / sizes).max(axis=1) for own in (steps, moves[rows]))
            is_done = lengths <= STALE_TOLERANCE
            outputs[rows[is_done]] = values[is_done]
            before[rows], moves[rows] = gaps, steps
            z[rows[:, None], unknowns.columns] += steps
            if not len(rows := rows[~is_done & (lengths < np.where(last > 0, 2 * last, np.inf))]):
                break
        return outputs


def _broyden(inverses: Array, moves: Array, changes: Array, sizes: Array) -> Array:
    """Each inverse after a move. One whose orientation would turn is NaN, which ends its row."""
    images, weights = np.einsum("pij,pj->pi", inverses, changes), moves / sizes**2
    products, has_moved = (weights * images).sum(axis=1), moves.any(axis=1)
    factors = np.divide(1, products, out=np.where(has_moved, np.nan, 0.0), where=products > 0)
    rows = np.einsum("pi,pij->pj", weights, inverses) * factors[:, None]
    return inverses + (moves - images)[:, :, None] * rows[:, None, :]

"""Fixed points of many systems at once, by the method of Broyden (1965)."""

from collections.abc import Callable

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks

_MOST_SWEEPS = 60
# After this many sweeps without halving the residual, only noise is left, if it is small.
_PATIENCE = 3
# A step that makes the residual this much larger is learnt from, but not taken.
_SETBACK = 10.0
# A residual of this many times the slack is no noise.
_CLEAR = 100.0


def solve_fixed_points(
    image: Callable[[Indices, Array], Array],
    start: Array,
    inverse: Array | None,
    tolerance: Callable[[Array], Array],
    slack: float,
) -> tuple[Array, Array, Marks]:
    """For each row of `start`, a y that `image(rows, y)` repeats, and its error in tolerances.

    `inverse` estimates that of the identity less the image's Jacobian, for all rows or for each.
    An error of up to `slack` tolerances will do where it no longer falls. Where there is no
    solution, y is NaN. Last come the rows in which a step showed the estimate's sign to be wrong.
    """
    count, y = len(start), start.copy()
    residual = image(np.arange(count), y) - y
    weights = np.maximum(tolerance(y), tolerance(y + residual)) ** -2.0
    updates: list[tuple[Array, Array]] = []

    def apply(rows: Indices, vectors: Array, *, transposed: bool = False) -> Array:
        result = vectors
        if inverse is not None:
            own = inverse[rows] if len(inverse) > 1 else inverse
            result = (vectors[:, None] @ (own if transposed else own.swapaxes(1, 2)))[:, 0]
        for pair in updates:
            left, right = pair[::-1] if transposed else pair
            result = result + left[rows] * (right[rows] * vectors).sum(axis=1, keepdims=True)
        return result

    def errors(at: Array, own: Array) -> Array:
        return np.max(np.abs(own) / tolerance(at), axis=1)

    best, least = y.copy(), errors(y, residual)
    idle, lengths = np.zeros(count, dtype=int), np.ones((count, 1))
    has_turned = np.zeros(count, dtype=bool)
    for _ in range(_MOST_SWEEPS):
        is_open = (least > 1) & ~((idle >= _PATIENCE) & (least <= slack))
        if not len(rows := np.flatnonzero(is_open)):
            break
        step = lengths[rows] * apply(rows, residual[rows])
        fresh = image(rows, trial := y[rows] + step) - trial
        has_run = np.isfinite(fresh).all(axis=1)
        lengths[rows, 0] = np.where(
            has_run, np.minimum(2 * lengths[rows, 0], 1), lengths[rows, 0] / 3
        )
        idle[rows] += 1
        rows, step, trial, fresh = rows[has_run], step[has_run], trial[has_run], fresh[has_run]

        expected, along = apply(rows, residual[rows] - fresh), weights[rows] * step
        gain = (along * expected).sum(axis=1, keepdims=True)
        is_telling = np.abs(gain) > 1e-8 * (along * step).sum(axis=1, keepdims=True)
        has_turned[rows] |= (gain[:, 0] < 0) & (least[rows] > _CLEAR * slack)
        left, right = np.zeros((2, *y.shape))
        left[rows] = (step - expected) / np.where(is_telling, gain, np.inf)
        right[rows] = apply(rows, along, transposed=True)
        updates.append((left, right))

        before, after = ((weights[rows] * own**2).sum(axis=1) for own in (residual[rows], fresh))
        is_taken = (after < _SETBACK**2 * before) | (len(updates) == 1)
        lengths[rows[~is_taken]] /= 4
        y[rows[is_taken]], residual[rows[is_taken]] = trial[is_taken], fresh[is_taken]
        error = errors(trial, fresh)
        idle[rows[error < least[rows] / 2]] = 0
        is_better = error < least[rows]
        best[rows[is_better]], least[rows[is_better]] = trial[is_better], error[is_better]
    best[~(least <= np.maximum(slack, 1))] = np.nan
    return best, least, has_turned

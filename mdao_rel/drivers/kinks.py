"""A proximal bundle method, which takes over where SLSQP has met a kink.

The largest of many stresses, or a value from a table, has no one slope at the optimum. The
method keeps the slopes of several designs, and steps to the least of their upper envelope.
"""

import numpy as np

from mdao_rel.arrays import Array, Indices
from mdao_rel.drivers.base import VectorDriver
from mdao_rel.methods.bundle import proximal_step

# The price of violating a constraint by one scale, as it is raised.
_PENALTIES = (5.0, 50.0, 500.0)
# A face is trusted less by this share of the step's own cost, the farther off it was seen.
_LOCALITY = 0.02
_FINEST = 3e-7


def descend_kinks(driver: VectorDriver, start: Array, free: Indices, precision: float) -> bool:
    """Leave the model at the best design, and return whether that has converged."""
    descent = _Descent(driver, start, free, max(precision, _FINEST))
    for penalty in _PENALTIES:
        before, has_converged = descent.violation, descent.run(penalty)
        is_feasible = descent.violation < 10 * descent.precision
        if (
            is_feasible
            or not has_converged
            or (penalty > _PENALTIES[0] and descent.violation > 0.9 * before)
        ):
            break
    driver._values(descent.best)
    return has_converged and is_feasible


class _Descent:
    """Minimises the objective plus a penalty on the largest violation."""

    def __init__(self, driver: VectorDriver, start: Array, free: Indices, precision: float) -> None:
        self._driver, self._free, self.precision, self.best = driver, free, precision, start
        self._budget = 40 + 20 * len(free)
        self._at_best = driver._values(start), driver._gradients(start)[:, free]

    def _excesses(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """Zero, and each side of each constraint as a violation."""
        count = self._driver._equalities
        sides = np.r_[0, 1 : len(values), 1 : 1 + count]
        signs = np.r_[0, -np.ones(len(values) - 1), np.ones(count)]
        return signs * values[sides], signs[:, None] * slopes[sides]

    @property
    def violation(self) -> float:
        excesses, slopes = self._excesses(*self._at_best)
        return float(np.max(excesses / np.maximum(np.linalg.norm(slopes, axis=1), 1e-2)))

    def run(self, penalty: float) -> bool:
        driver, free = self._driver, self._free
        prices = penalty / np.maximum(np.linalg.norm(self._excesses(*self._at_best)[1], axis=1), 1)

        def faces_at(x: Array, values: Array, gradients: Array) -> tuple[Array, Array, Array]:
            excesses, slopes = self._excesses(values, gradients)
            where = np.broadcast_to(x[free], slopes.shape)
            return values[0] + prices * excesses, gradients[0] + prices[:, None] * slopes, where

        bundle = own = faces_at(self.best, *self._at_best)
        stiffness = 1.0
        while self._budget > 0:
            levels, slopes, where = bundle
            gaps, merit = self.best[free] - where, own[0].max()
            errors = np.abs(merit - levels - (slopes * gaps).sum(axis=1))
            errors = np.maximum(errors, _LOCALITY * stiffness * (gaps**2).sum(axis=1))
            step, weights = proximal_step(-errors, slopes, stiffness, self._box())
            promised = -np.max(slopes @ step - errors)
            if promised * np.sqrt(max(stiffness, 1.0)) < self.precision:
                return True
            trial, self._budget = self.best.copy(), self._budget - 1
            trial[free] += step
            found = driver._values(trial), driver._gradients(trial)[:, free]
            new = faces_at(trial, *found)
            is_kept = (weights > 0) | (np.arange(len(weights)) >= len(weights) - 4 * len(own[0]))
            gained, top = merit - new[0].max(), np.argmax(new[0])
            if gained > 0.05 * promised:
                self.best, self._at_best, own = trial, found, new
                stiffness = max(stiffness / 2, 0.05) if gained > 0.5 * promised else stiffness
            elif abs(merit - new[0][top] + new[1][top] @ step) > promised:
                stiffness *= 2  # its face is too far off to hold the next step back
            levels, slopes, where = (
                np.concatenate([old[is_kept], *([] if own is new else [centre]), fresh])
                for old, centre, fresh in zip(bundle, own, new, strict=True)
            )
            bundle = levels, slopes, where
        return False

    def _box(self) -> tuple[Array, Array]:
        least = self._driver._cautious_bounds(self.best)
        return (least - self.best)[self._free], (self._driver._upper - self.best)[self._free]

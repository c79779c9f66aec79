"""SciPy's other local optimisers."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize

from mdao_rel.arrays import Array
from mdao_rel.drivers.base import VectorDriver
from mdao_rel.errors import InputError
from mdao_rel.methods.bundle import least_distance

# SciPy's status for a run that its callback has ended, and a violation that does not count.
_STOPPED, _MET = 3, 1e-6


class ScipyDriver(VectorDriver):
    """COBYLA or trust-constr. `opt_settings` go to `scipy.optimize.minimize` as its options."""

    def __init__(self, optimizer: str) -> None:
        super().__init__()
        self._optimizer = optimizer
        self.supports["gradients"] = optimizer != "COBYLA"
        self.opt_settings: dict[str, Any] = {}

    def run(self) -> bool:
        start = self._begin()
        known: dict[tuple[bytes, bool], Array] = {}

        # These optimisers come back to a point for each function in turn.
        def recall(x: Array, of_gradients: bool) -> Array:
            if (key := (x.tobytes(), of_gradients)) not in known:
                known[key] = self._gradients(x) if of_gradients else self._values(x)
            return known[key]

        split, has_gradients = 1 + self._equalities, self.supports["gradients"]
        constraints = [
            optimize.NonlinearConstraint(
                lambda x, rows=rows: recall(x, False)[rows],
                0,
                upper,
                jac=(lambda x, rows=rows: recall(x, True)[rows]) if has_gradients else "2-point",
                hess=_hessian(),
            )
            for rows, upper in ((slice(1, split), 0), (slice(split, None), np.inf))
            if len(self._rows[rows])
        ]
        settings: dict[str, Any] = {"rhobeg": 0.2, "tol": 1e-5, "maxiter": 300 * (len(start) + 2)}
        if has_gradients:
            # Its test of the gradient alone can pass while the barrier still holds the design back.
            settings = {
                "gtol": 0,
                "barrier_tol": 1e-8,
                "xtol": 1e-6,
                "initial_barrier_tolerance": 1,
            }
            # Scales from a distant start can make it crawl, and the next cycle measures new ones.
            is_first, warm = self.advice.is_first_cycle, 10 * self.advice.precision
            barrier, iterations = (0.01, 80) if is_first else (warm, 160)
            settings |= {"initial_barrier_parameter": barrier, "maxiter": iterations}

        def stop_at_optimum(intermediate_result: Any) -> None:
            # Its own tests go on for hundreds of runs after there is nothing left to gain.
            x = intermediate_result.x
            if self._is_optimal(x, recall(x, False), recall(x, True)):
                raise StopIteration

        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Unknown solver options")
            warnings.filterwarnings("ignore", "delta_grad == 0.0|Singular Jacobian")
            try:
                result = optimize.minimize(
                    lambda x: recall(x, False)[0],
                    start,
                    jac=(lambda x: recall(x, True)[0]) if has_gradients else None,
                    hess=_hessian() if has_gradients else None,
                    method=self._optimizer,
                    bounds=optimize.Bounds(self._lower, self._upper),
                    constraints=constraints,
                    callback=stop_at_optimum if has_gradients else None,
                    options=settings | self.opt_settings,
                )
            except optimize.OptimizeWarning as warning:
                raise InputError(f"{warning}. See SciPy's page on {self._optimizer}.") from None
        self._values(result.x)
        return not (result.success or (has_gradients and result.status == _STOPPED))

    def _is_optimal(self, x: Array, values: Array, gradients: Array) -> bool:
        """Whether the constraints are met, and no step could gain what is worth resolving."""
        count, walls = self._equalities, np.eye(len(x))
        normals = np.vstack([gradients[1:], -gradients[1 : 1 + count], walls, -walls])
        room = np.r_[values[1:], -values[1 : 1 + count], x - self._lower, self._upper - x]
        lengths = np.linalg.norm(normals, axis=1)
        if room.min() < -_MET:
            return False
        near = (room < 2 * lengths) & (lengths > 0)
        normals, room = normals[near] / lengths[near, None], room[near].clip(0) / lengths[near]
        solved = least_distance(normals, normals @ gradients[0] - room - 1e-12)
        gain = np.inf if solved is None else gradients[0] @ (gradients[0] - solved[0])
        return bool(gain < 3 * self.advice.precision)


def _hessian() -> optimize.HessianUpdateStrategy:
    """It keeps one for each function, and BFGS would make a flat valley of their sum look steep."""
    return optimize.SR1(init_scale=0.1)

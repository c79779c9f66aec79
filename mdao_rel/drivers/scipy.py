"""SciPy's other local optimisers."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize

from mdao_rel.arrays import Array
from mdao_rel.drivers.base import VectorDriver
from mdao_rel.errors import InputError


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
            )
            for rows, upper in ((slice(1, split), 0), (slice(split, None), np.inf))
            if len(self._rows[rows])
        ]
        settings: dict[str, Any] = {"rhobeg": 0.2, "tol": 1e-5, "maxiter": 300 * (len(start) + 2)}
        if has_gradients:
            # Its test of the gradient alone can pass while the barrier still holds the design back.
            settings = {"gtol": 0, "barrier_tol": 1e-8, "xtol": 1e-6}
            # Scales from a distant start can make it crawl, and the next cycle measures new ones.
            barrier, iterations = (0.01, 80) if self.advice.is_first_cycle else (1e-4, 400)
            settings |= {"initial_barrier_parameter": barrier, "maxiter": iterations}
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Unknown solver options")
            warnings.filterwarnings("ignore", "delta_grad == 0.0|Singular Jacobian")
            try:
                result = optimize.minimize(
                    lambda x: recall(x, False)[0],
                    start,
                    jac=(lambda x: recall(x, True)[0]) if has_gradients else None,
                    method=self._optimizer,
                    bounds=optimize.Bounds(self._lower, self._upper),
                    constraints=constraints,
                    options=settings | self.opt_settings,
                )
            except optimize.OptimizeWarning as warning:
                raise InputError(f"{warning}. See SciPy's page on {self._optimizer}.") from None
        self._values(result.x)
        return not result.success

"""SciPy's local optimisers."""

import warnings
from collections import deque
from typing import Any

import numpy as np
from scipy import optimize

from mdao_rel.arrays import Array
from mdao_rel.drivers.base import VectorDriver
from mdao_rel.errors import InputError


class _Stop(Exception):
    """Leaves SciPy's optimiser from inside one of its calls."""


class SlsqpDriver(VectorDriver):
    """SLSQP, which carries what it has learnt of the curvature from one cycle to the next.

    SciPy always starts from the identity matrix, so the variables are changed to those in which
    the last run's Hessian is the identity. It also stops when stuck: on constraints that cannot
    be met, SLSQP would spend hundreds of runs within a hair of one design.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._curvature: Array | None = None  # of the Lagrangian, in unscaled terms

    def _declare_options(self) -> None:
        self.options.declare("maxiter", 200, types=int, lower=1, desc="Iterations in a cycle.")
        self.options.declare("tol", None, types=float, lower=0, desc="By default, set per cycle.")

    def run(self) -> bool:
        return not self._descend(self._begin())

    def _descend(self, start: Array) -> bool:
        free = np.flatnonzero(~self._is_integer & (self._lower < self._upper))
        self._values(start)
        if len(free) == 0:
            return True
        (objective,) = self._objs.values()
        scaling = np.outer(self._scalers[free], self._scalers[free]) / abs(
            np.ravel(1.0 if objective["total_scaler"] is None else objective["total_scaler"])[0]
        )
        is_known = self._curvature is not None and not self.advice.is_first_cycle
        hessian = self._curvature / scaling if is_known else np.eye(len(free))
        eigenvalues, vectors = np.linalg.eigh(hessian)
        eigenvalues = np.clip(eigenvalues, 1e-6, 1e5)
        basis = np.zeros((len(start), len(free)))
        basis[free] = vectors / np.sqrt(eigenvalues) if is_known else np.eye(len(free))
        run = _SlsqpRun(self, start, basis, self.options["tol"] or self.advice.precision)
        multipliers = run.solve(self.options["maxiter"], has_plain_bounds=not is_known)
        self._curvature = None
        if multipliers is not None:
            hessian = vectors * eigenvalues @ vectors.T
            for move, change in run.secants(multipliers):
                hessian = damped_bfgs(hessian, move[free], change[free])
            self._curvature = hessian * scaling
        return multipliers is not None


class _SlsqpRun:
    """One call of SLSQP in the variables z, where `x = start + basis @ z`."""

    def __init__(self, driver: SlsqpDriver, start: Array, basis: Array, precision: float) -> None:
        self._driver, self._start, self._basis, self._precision = driver, start, basis, precision
        self._recent: deque[Array] = deque(maxlen=8)
        self._trials = 0
        self._iterates: list[tuple[Array, Array]] = []

    def _x(self, z: Array) -> Array:
        x, lower, upper = self._start + self._basis @ z, self._driver._lower, self._driver._upper
        # A variable that SLSQP holds on its bound must lie on it exactly.
        return np.where(x < lower + 1e-11, lower, np.where(x > upper - 1e-11, upper, x))

    def _objective(self, z: Array) -> float:
        self._recent.append(self._x(z))
        self._trials += 1
        stands = len(self._recent) == self._recent.maxlen and np.ptp(self._recent, 0).max() < 1e-6
        if stands or self._trials > 20 + 4 * len(self._iterates):
            raise _Stop
        return float(self._values(z)[0])

    def _values(self, z: Array) -> Array:
        return self._driver._values(self._x(z))

    def _gradients(self, z: Array) -> Array:
        x = self._x(z)
        if not self._iterates or not np.array_equal(x, self._iterates[-1][0]):
            self._iterates.append((x, self._driver._gradients(x)))
        return self._iterates[-1][1] @ self._basis

    def solve(self, maxiter: int, has_plain_bounds: bool) -> Array | None:
        """Leave the model at the last iterate. Returns the multipliers if it converged."""
        driver, basis, split = self._driver, self._basis, 1 + self._driver._equalities
        constraints = [
            {
                "type": kind,
                "fun": lambda z, rows=rows: self._values(z)[rows],
                "jac": lambda z, rows=rows: self._gradients(z)[rows],
            }
            for kind, rows in (("eq", slice(1, split)), ("ineq", slice(split, None)))
            if len(driver._rows[rows])
        ]
        moves = basis.any(axis=1)
        below, above = (self._start - driver._lower)[moves], (driver._upper - self._start)[moves]
        room, normals = np.r_[below, above], np.vstack([basis[moves], -basis[moves]])
        room, normals = room[np.isfinite(room)], normals[np.isfinite(room)]
        if len(room) and not has_plain_bounds:
            walls = {"fun": lambda z: room + normals @ z, "jac": lambda z: normals}
            constraints.append({"type": "ineq", **walls})
        try:
            result = optimize.minimize(
                self._objective,
                np.zeros(basis.shape[1]),
                jac=lambda z: self._gradients(z)[0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds(-below, above) if has_plain_bounds else None,
                constraints=constraints,
                options={"maxiter": maxiter, "ftol": self._precision},
            )
        except _Stop:
            driver._values(self._iterates[-1][0])
            return None
        self._values(result.x)
        return result.multipliers[: len(driver._rows) - 1] if result.success else None

    def secants(self, multipliers: Array) -> list[tuple[Array, Array]]:
        """Each step, with the change of the Lagrangian's gradient over it."""
        points = np.array([x for x, _ in self._iterates])
        slopes = np.array([rows[0] - multipliers @ rows[1:] for _, rows in self._iterates])
        pairs = zip(np.diff(points, axis=0), np.diff(slopes, axis=0), strict=True)
        return [(move, change) for move, change in pairs if np.linalg.norm(move) > 1e-6]


def damped_bfgs(hessian: Array, move: Array, change: Array) -> Array:
    expected = hessian @ move
    predicted, measured = move @ expected, move @ change
    if measured < 0.2 * predicted:
        weight = 0.8 * predicted / (predicted - measured)
        change = weight * change + (1 - weight) * expected
    return (
        hessian
        - np.outer(expected, expected) / predicted
        + np.outer(change, change) / (move @ change)
    )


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
            settings = {"gtol": 1e-8, "barrier_tol": 1e-9, "xtol": 1e-7, "maxiter": 400}
            settings["initial_barrier_parameter"] = 0.01 if self.advice.is_first_cycle else 1e-4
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

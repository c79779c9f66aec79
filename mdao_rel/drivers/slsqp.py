"""SciPy's SLSQP, arranged to spend few model runs when it is started again and again."""

from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import optimize

from mdao_rel.arrays import Array, Indices, unit
from mdao_rel.drivers.base import VectorDriver
from mdao_rel.drivers.kinks import descend_kinks
from mdao_rel.methods.bundle import least_distance
from mdao_rel.methods.quasi_newton import damped_bfgs

# SLSQP has one tolerance for the objective and the constraints, which need not be as exact.
_CONSTRAINT_WEIGHT = 0.03
# The first ranks iterates. Along a curved constraint, progress shows only under a lighter one.
_PENALTIES = np.array([10, 0.3, 0.01])
_MOST_FRUITLESS_RESTARTS, _MOST_IDLE_ITERATIONS = 4, 12


class SlsqpDriver(VectorDriver):
    """SLSQP, which carries what it has learnt of the curvature from one cycle to the next.

    SciPy always starts from the identity matrix, so the variables are changed to those in which
    the last run's Hessian is the identity.
    """

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self._curvature: Array | None = None  # of the Lagrangian, in unscaled terms

    def _declare_options(self) -> None:
        self.options.declare("maxiter", 200, types=int, lower=1, desc="Iterations in a cycle.")
        self.options.declare("tol", None, types=float, lower=0, desc="By default, set per cycle.")

    def forget_curvature(self) -> None:
        self._curvature = None

    def run(self) -> bool:
        return not self._descend(self._begin())

    def _descend(self, start: Array) -> bool:
        """Leave the model at the last iterate, and return whether that has converged."""
        free = np.flatnonzero(~self._is_integer & (self._lower < self._upper))
        self._values(start)
        if len(free) == 0:
            return True
        (scaler,) = self.scalers("objective")
        to_objective = np.abs(1.0 if scaler is None else scaler).max()
        scaling = np.outer(self._scalers[free], self._scalers[free]) / to_objective
        is_known = self._curvature is not None and not self.advice.is_first_cycle
        hessian = self._curvature / scaling if is_known else None
        precision, budget = self.options["tol"] or self.advice.precision, self.options["maxiter"]
        least, nearest, fruitless, record = np.inf, start, 0, _Record(start)
        while True:
            run = _Run(self, start, free, hessian, record)
            ending = run.solve(precision, budget)
            hessian, budget = run.learnt_hessian(), budget - len(run.iterates)
            if ending.restart is None or budget <= 0:
                break
            # Frozen constraints may be impossible to meet, and it would restart for ever.
            violation, design = run.least_violation()
            fruitless = fruitless + 1 if violation > 0.9 * least > 1e-3 else 0
            least, nearest = (violation, design) if violation < least else (least, nearest)
            if fruitless == _MOST_FRUITLESS_RESTARTS:
                record.design = nearest
                break
            start = ending.restart
        self._curvature = hessian * scaling if ending.has_converged else None
        if not ending.has_converged:
            self._values(record.design)
        if budget > 0 and (self.advice.expects_kinks or not ending.has_converged):
            assert self._latest is not None
            return descend_kinks(self, np.frombuffer(self._latest[0]), free, precision)
        return ending.has_converged


@dataclass
class _Record:
    """The iterate of least merit over all calls of SLSQP, and how many have followed it."""

    design: Array
    merits: Array = field(default_factory=lambda: np.full(len(_PENALTIES), np.inf))
    age: int = 0

    def note(self, design: Array, objective: float, violation: float) -> None:
        merits = objective + _PENALTIES * violation
        self.age = 0 if np.any(merits < self.merits - 1e-9) else self.age + 1
        self.design = design if merits[0] < self.merits[0] else self.design
        self.merits = np.minimum(merits, self.merits)


class _Ending(Exception):
    """How a call of SLSQP ended. Raised from inside one of its calls, it ends it."""

    def __init__(self, has_converged: bool = False, restart: Array | None = None) -> None:
        self.has_converged, self.restart = has_converged, restart


class _Run:
    """One call of SLSQP in the variables z, where `x = start + basis @ z`."""

    def __init__(
        self,
        driver: SlsqpDriver,
        start: Array,
        free: Indices,
        hessian: Array | None,
        record: _Record,
    ) -> None:
        self._driver, self._start, self._free, self._record = driver, start, free, record
        self._is_plain = hessian is None
        self._hessian, root = np.eye(len(free)), np.eye(len(free))
        if hessian is not None:
            eigenvalues, vectors = np.linalg.eigh(hessian)
            # SLSQP's subproblem loses its accuracy in a badly conditioned basis.
            eigenvalues = np.clip(eigenvalues, 2e-4, 1e3)
            self._hessian, root = vectors * eigenvalues @ vectors.T, vectors / np.sqrt(eigenvalues)
        self._basis = np.zeros((len(start), len(free)))
        self._basis[self._free] = root
        self._below = (start - driver._lower)[self._free]
        self._above = (driver._upper - start)[self._free]
        room, walls = np.r_[self._below, self._above], np.vstack([root, -root])
        self._room, self._walls = room[np.isfinite(room)], walls[np.isfinite(room)]
        # Each accepted z with its values and gradients, and the points tried since the last.
        self.iterates: list[tuple[Array, Array, Array]] = []
        self._tried: list[tuple[Array, Array]] = []
        self._recent: deque[Array] = deque(maxlen=8)
        self._trials = 0
        self._designs: dict[bytes, Array] = {}  # SLSQP asks about each z many times

    def _x(self, z: Array) -> Array:
        if (key := z.tobytes()) not in self._designs:
            x = self._start + self._basis @ z
            lower, upper = self._driver._lower, self._driver._upper
            # A variable that SLSQP holds on its bound must lie on it exactly.
            x = np.where(x > upper - 1e-11, upper, x)
            self._designs[key] = np.where(x < lower + 1e-11, lower, x)
        return self._designs[key]

    def _values(self, z: Array) -> Array:
        return self._driver._values(self._x(z))

    def _objective(self, z: Array) -> float:
        if len(self._tried) == 1 and self.iterates and self._restores(*self._tried[0]):
            raise _Ending(restart=self._x(self._tried[0][0]))
        if self.iterates and (share := self._cautious_share(self.iterates[-1][0], z)) < 1:
            last = self.iterates[-1][0]
            raise _Ending(restart=self._x(last + share * (z - last)))
        # On constraints that cannot be met, SLSQP would spend hundreds of runs going nowhere.
        self._recent.append(self._x(z))
        self._trials += 1
        stands = len(self._recent) == self._recent.maxlen and np.ptp(self._recent, 0).max() < 1e-6
        # On a kink it would wander as long.
        wanders = self.iterates and self._record.age > _MOST_IDLE_ITERATIONS + len(self._free)
        if stands or wanders or self._trials > 20 + 4 * len(self.iterates):
            raise _Ending
        self._tried.append((z.copy(), self._values(z)))
        return float(self._tried[-1][1][0])

    def _cautious_share(self, last: Array, z: Array) -> float:
        """How much of a step can be taken before a positive variable has shrunk too far."""
        here, there = self._x(last), self._x(z)
        least = self._driver._cautious_bounds(here)
        falls = (there < 0.99 * least) & (least > self._driver._lower)
        return float(np.min((here - least)[falls] / (here - there)[falls], initial=1.0))

    def _restores(self, z: Array, values: Array) -> bool:
        """Whether a full step that SLSQP has refused mends the constraints at a fair price.

        Its merit function weighs a violation at just its price, so it can refuse such steps for
        ever.
        """
        last, before, gradients = self.iterates[-1]
        price = gradients[0] @ self._basis @ (z - last)
        violation = self._driver._violation
        is_affordable = values[0] - before[0] < 1.5 * price
        return bool(violation(values) < 0.3 * violation(before) and is_affordable)

    def _gradients(self, z: Array) -> Array:
        if not self.iterates or (z != self.iterates[-1][0]).any():
            self.iterates.append((z.copy(), self._values(z), self._driver._gradients(self._x(z))))
            values, self._tried = self.iterates[-1][1], []
            self._record.note(self._x(z), values[0], self._driver._violation(values))
        return self.iterates[-1][2] @ self._basis

    def solve(self, precision: float, maxiter: int) -> _Ending:
        split, weight = 1 + self._driver._equalities, _CONSTRAINT_WEIGHT
        # In the plain variables SLSQP keeps the bounds itself.
        count = 0 if self._is_plain else len(self._room)
        room, walls = self._room[:count], self._walls[:count]
        equalities = {
            "type": "eq",
            "fun": lambda z: weight * self._values(z)[1:split],
            "jac": lambda z: weight * self._gradients(z)[1:split],
        }
        inequalities = {
            "type": "ineq",
            "fun": lambda z: np.concatenate([weight * self._values(z)[split:], room + walls @ z]),
            "jac": lambda z: np.concatenate([weight * self._gradients(z)[split:], walls]),
        }
        has_inequalities = count > 0 or len(self._driver._rows) > split
        constraints = [equalities] * (split > 1) + [inequalities] * has_inequalities
        try:
            result = optimize.minimize(
                self._objective,
                np.zeros(len(self._free)),
                jac=lambda z: self._gradients(z)[0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds(-self._below, self._above) if self._is_plain else None,
                constraints=constraints,
                options={"maxiter": maxiter, "ftol": precision},
            )
        except _Ending as ending:
            return ending
        self._values(result.x)
        return _Ending(result.success)

    def least_violation(self) -> tuple[float, Array]:
        """The violation at the iterate that comes nearest the constraints, and that design."""
        violations = [self._driver._violation(values) for _, values, _ in self.iterates]
        return min(violations), self._x(self.iterates[int(np.argmin(violations))][0])

    def learnt_hessian(self) -> Array:
        """The Hessian after this run's steps, with the multipliers of its last linearisation."""
        z, values, gradients = self.iterates[-1]
        slopes, count = gradients @ self._basis, self._driver._equalities
        normals = np.vstack([slopes[1:], -slopes[1 : 1 + count], self._walls])
        room = np.r_[values[1:], -values[1 : 1 + count], self._room + self._walls @ z]
        length = np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
        offsets = np.maximum((normals @ slopes[0] - np.maximum(room, 0)) / length, -1e3) - 1e-12
        solved = least_distance(normals / length[:, None], offsets)
        if solved is None:
            return self._hessian
        weights = solved[1] / length
        multipliers = weights[: len(values) - 1]
        multipliers[:count] -= weights[len(values) - 1 :][:count]
        hessian = self._hessian
        for (first, _, before), (second, _, after) in pairwise(self.iterates):
            move = self._basis[self._free] @ (second - first)
            change = (after - before)[:, self._free]
            bend = change[0] - multipliers @ change[1:]
            # Negative curvature, damped again and again, would leave the matrix singular.
            if np.linalg.norm(move) > 1e-6 and unit(move) @ unit(bend) > 0.05:
                hessian = damped_bfgs(hessian, move, bend)
        return hessian

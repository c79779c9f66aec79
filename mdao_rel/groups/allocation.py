"""A system whose index has a kink, as constraints on each of its modes.

Where modes fail together or nearly so, the system's index is the least of theirs, rounded over a
distance as small as the angle between their alphas. No driver can follow such a corner. So the
risk is allocated between cycles instead, on the modes' planes and without runs of the model, and
the driver holds each mode to a floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

from mdao_rel.arrays import Array, Marks
from mdao_rel.groups import thresholds
from mdao_rel.groups.design_points import DesignPoints
from mdao_rel.groups.design_space import DesignSpace
from mdao_rel.groups.mode_constraints import ReliabilityConstraint
from mdao_rel.methods.bundle import least_distance
from mdao_rel.methods.form.first_order import planes_of
from mdao_rel.methods.form.searches import MAX_INDEX

# A mode adds nothing beside another whose index is lower by this many times their angle.
_SHADOW = 4.0
# The share of the probability that is set aside for all modes that are too safe to matter.
_SET_ASIDE = 1e-4
# A Newton step from this near the target ends within the second of it.
_LAST_STEP, _INDEX_TOLERANCE = 1e-3, 1e-5
# A step need be no more exact than this share of what it gains.
_STEP_SHARE = 3e-3


@dataclass(frozen=True)
class Allocation:
    """The floors of each system's modes, and what a step to them gains of the scaled objective."""

    floors: dict[str, Array]
    gain: float


def can_be_allocated(points: DesignPoints, system: ReliabilityConstraint) -> bool:
    return bool((points.constraints.polarity[points.constraints.of[system.name]] > 0).all())


def has_a_kink(points: DesignPoints, space: DesignSpace, system: ReliabilityConstraint) -> bool:
    """Whether two of its modes are far more alike in their alphas than in what the design does.

    A mode with a second design point or a branch is such a pair in itself.
    """
    own = points.constraints.of[system.name]
    has_branches = any(int(mode) in points.branched for mode in points.constraints.modes[own])
    if has_branches or any(state.constraint in own for state in points.secondary):
        return True
    planes = _Planes(points, space, system)
    sizes = np.linalg.norm(planes.slopes, axis=1)
    apart = cdist(planes.slopes, planes.slopes) / np.maximum.outer(sizes, sizes).clip(1e-300)
    is_kink = planes.angles + thresholds.SAME_MODE < thresholds.KINK_RATIO * apart
    return bool(is_kink[np.ix_(sizes > 0, sizes > 0)].any())


def allocate(
    points: DesignPoints, space: DesignSpace, names: Sequence[str], *, evenly: bool = False
) -> Allocation:
    """The floors to which the cheapest step leads, or `evenly` the same one for all modes."""
    make = partial(_allocate, points, space, names, evenly)
    return points.remembered(("allocation", evenly, *names, *points.required.values()), make)


def _allocate(
    points: DesignPoints, space: DesignSpace, names: Sequence[str], evenly: bool
) -> Allocation:
    systems = [_Planes(points, space, s) for s in points.constraints.systems if s.name in names]
    even = [system.floors(np.zeros(len(system.beta))) for system in systems]
    if evenly:
        return Allocation({s.name: floors for s, floors in zip(systems, even, strict=True)}, np.inf)
    step = _Step(points, space, systems)
    if step.to([system.necessary(own) for system, own in zip(systems, even, strict=True)]) is None:
        return _allocate(points, space, names, evenly=True)  # no allocation is within reach
    sparing = [
        s.floors(np.where(s.critical(s.beta), 0.0, -MAX_INDEX), own)
        for s, own in zip(systems, even, strict=True)
    ]
    present = [s.floors(s.beta, shift=s.target - points.indices()[s.name]) for s in systems]
    best = min(even, sparing, present, key=step.cost)
    if (refined := step.refined(best)) is not None:
        best = min(best, [s.floors(s.indices(refined)[0], shift=0) for s in systems], key=step.cost)
    solved = step.to(best)
    gain = np.inf if solved is None else float(step.downhill @ solved[0])
    return Allocation({s.name: floors for s, floors in zip(systems, best, strict=True)}, gain)


def bending(weights: Array, angles: Array) -> Array:
    """Roughly, minus the second derivatives of a system's index to those of its modes.

    `weights` are its first derivatives, and `angles` the distances between the modes' alphas.
    """
    weights = np.maximum(weights, 0.0)
    ridges = np.outer(weights, weights) * (1.5 + 2.5 / np.maximum(angles, 1e-3))
    return np.diag(ridges.sum(axis=1)) - ridges


class _Planes:
    """A system's index as a function of its modes', and theirs as planes over the scaled design."""

    def __init__(self, points: DesignPoints, space: DesignSpace, system: ReliabilityConstraint):
        self.name, self.target = system.name, points.required[system.name]
        self._requirement, own = system.requirement, points.constraints.of[system.name]
        worst = [points.worst()[k] for k in own]
        beta, self._alpha = planes_of([state.point for state in worst])
        # Each mode's nearest plane comes first, and then its others.
        states = [*worst, *(s for s in points.states if s.constraint in own and s not in worst)]
        self.owners = np.array([own.tolist().index(state.constraint) for state in states])
        self.levels = np.clip([state.point.beta for state in states], -MAX_INDEX, MAX_INDEX)
        self.gradients = points.index_gradients(states)[:, space.columns] * space.scales
        self.beta, self.slopes = self.levels[: len(beta)], self.gradients[: len(beta)]
        has_scatter = np.linalg.norm(self._alpha, axis=1) > 0
        self.angles = np.where(
            np.outer(has_scatter, has_scatter), cdist(*[self._alpha] * 2), np.inf
        )
        np.fill_diagonal(self.angles, 0.0)
        share = special.log_ndtr(-self.target) + np.log(_SET_ASIDE / len(beta))
        self._safe_enough = float(-special.ndtri_exp(share))
        self._known: dict[bytes, tuple[float, Array]] = {}

    def index(self, beta: Array) -> tuple[float, Array]:
        """The system's index and its derivatives to those of the modes."""
        if (key := beta.tobytes()) not in self._known:
            found = self._requirement._first_order(beta, self._alpha)
            weights = found.dbeta_dbeta
            self._known[key] = found.beta, weights
        return self._known[key]

    def indices(self, step: Array) -> tuple[Array, Array]:
        """The modes' indices after a step, and their gradients."""
        each = self.levels + self.gradients @ step
        order = np.lexsort((each, self.owners))
        nearest = order[np.unique(self.owners[order], return_index=True)[1]]
        return each[nearest], self.gradients[nearest]

    def critical(self, beta: Array) -> Marks:
        return self._requirement._critical_modes(beta)

    def necessary(self, floors: Array) -> Array:
        """The target, for each mode that would bring failure beside those that have no floor."""
        is_spared = floors <= -MAX_INDEX
        is_alone = self.critical(floors)
        return np.where(is_alone & (is_alone | is_spared).all(), self.target, -MAX_INDEX)

    def floors(self, beta: Array, otherwise: Array | None = None, shift: float = np.inf) -> Array:
        """Indices that just meet the target, differ as these do, and ask nothing in vain.

        `shift` is a guess at how far they lie above these.
        """
        is_critical = self.critical(beta)
        if otherwise is not None and is_critical.all():
            return otherwise
        shadows = (beta + _SHADOW * self.angles)[np.ix_(is_critical, is_critical)]
        beta = beta.copy()
        beta[is_critical] = shadows.min(axis=1, initial=np.inf)
        floors = self._shifted(beta, shift)
        if is_critical.all():
            return floors
        is_idle = ~is_critical & (self.index(floors)[1] < _SET_ASIDE)
        spared = np.where(is_idle, -MAX_INDEX, floors)
        return spared if self.index(spared)[0] > self.target - _INDEX_TOLERANCE else floors

    def _shifted(self, beta: Array, shift: float) -> Array:
        """Newton's method on one shift of all indices, within a bracket."""
        is_critical = self.critical(beta)
        if not abs(shift) < 0.5:
            shift = self.target - beta[is_critical if is_critical.any() else ...].min()
        low, high = -np.inf, np.inf
        for _ in range(12):
            floors = np.clip(beta + shift, -MAX_INDEX, self._safe_enough)
            index, weights = self.index(floors)
            gap, slope = self.target - index, weights[floors < self._safe_enough].sum()
            low, high = (shift, high) if gap > 0 else (low, shift)
            shift += np.clip(gap / max(slope, 0.05), -3, 3)
            if abs(gap) < _LAST_STEP:
                return np.clip(beta + shift, -MAX_INDEX, self._safe_enough)
            shift = shift if low < shift < high else (low + high) / 2
        return floors

    def curvature(self, floors: Array) -> Array:
        """Roughly, the second derivatives of the index to the design: it bends between faces."""
        return self.slopes.T @ bending(self.index(floors)[1], self.angles) @ self.slopes


class _Step:
    """The cheapest step of the linearised problem, where a long one costs half its square."""

    def __init__(
        self, points: DesignPoints, space: DesignSpace, systems: Sequence[_Planes]
    ) -> None:
        self._systems, self.downhill = systems, space.downhill(points.design)
        others = points.slacks(but=[system.name for system in systems])
        self._normals, self._room = space.linear_constraints(points.design, others)
        # What is short by no more than the tolerances is not for this step to mend.
        self._room = np.where(
            self._room > -thresholds.INDEX_TOLERANCE, self._room.clip(0), self._room
        )

    def _rows(self, floors: Sequence[Array]) -> tuple[Array, Array, Array]:
        """The unit normals, the room and the lengths of all constraints."""
        normals, room = [self._normals], [self._room]
        for system, own in zip(self._systems, floors, strict=True):
            normals.append(system.gradients)
            room.append(system.levels - own[system.owners])
        lengths = np.linalg.norm(matrix := np.vstack(normals), axis=1)
        lengths[lengths == 0] = np.inf
        return matrix / lengths[:, None], (np.concatenate(room) / lengths).clip(max=10), lengths

    def to(self, floors: Sequence[Array]) -> tuple[Array, float] | None:
        """The step that meets these floors, and the price of raising all of them by one."""
        normals, room, lengths = self._rows(floors)
        solved = least_distance(normals, -room - normals @ self.downhill - 1e-12)
        if solved is None:
            return None
        return self.downhill + solved[0], float((solved[1] / lengths)[len(self._room) :].sum())

    def cost(self, floors: Sequence[Array]) -> float:
        solved = self.to(floors)
        return np.inf if solved is None else float(solved[0] @ (solved[0] / 2 - self.downhill))

    def refined(self, floors: Sequence[Array]) -> Array | None:
        """The step that meets the systems' own targets most cheaply, from that to these floors.

        SLSQP works in variables in which the corners have about unit curvature.
        """
        pairs, solved = list(zip(self._systems, floors, strict=True)), self.to(floors)
        start, price = solved or (0 * self.downhill, 0.1)
        bounds = [s.necessary(own) for s, own in pairs]
        if solved and self.cost(floors) - self.cost(bounds) < thresholds.NO_GAIN:
            return None  # the corner is so sharp that its tip is as good
        hessian = np.eye(len(start)) + price * sum(s.curvature(own) for s, own in pairs)
        eigenvalues, vectors = np.linalg.eigh(hessian)
        basis, (normals, room, _) = vectors / np.sqrt(eigenvalues), self._rows(bounds)
        weight, worth = max(price, 1e-3), abs(self.cost(floors)) if solved else 0.0

        def slacks(z: Array) -> tuple[Array, Array]:
            step = start + basis @ z
            values, slopes = [room + normals @ step], [normals]
            for system in self._systems:
                beta, gradients = system.indices(step)
                index, weights = system.index(beta)
                values.append(weight * np.array([index - system.target]))
                slopes.append(weight * (weights @ gradients)[None])
            return np.concatenate(values), np.vstack(slopes) @ basis

        def cost(z: Array) -> tuple[float, Array]:
            step = start + basis @ z
            return step @ (step / 2 - self.downhill), (step - self.downhill) @ basis

        found = optimize.minimize(
            cost,
            0 * start,
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda z: slacks(z)[0],
                "jac": lambda z: slacks(z)[1],
            },
            options={"maxiter": 15, "ftol": max(thresholds.NO_GAIN, _STEP_SHARE * worth)},
        )
        return start + basis @ found.x if np.isfinite(found.x).all() else None

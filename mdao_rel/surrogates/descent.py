"""Sequential quadratic programming in which only the objective and its constraints cost runs.

Each subproblem keeps the indices as the curved functions that they are. Steps are in a box of side
two about the start, and the objective is in units of what a large step would change of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize

from mdao_rel.arrays import Array, Marks
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.quasi_newton import damped_bfgs
from mdao_rel.surrogates.smooth import LocalIndex

_MOST_STEPS = 16
# A gain is not worth a step if it is less than this, or than the cost of this share of what an
# index may be off by.
_NO_GAIN, _GAIN_SHARE = 3e-5, 0.5
_SHORTFALL_PRICE, _STIFFENING, _GAIN_BEYOND = 1e3, 30.0, 8.0
# Once a design has to move, it is brought this much nearer its targets than it need be.
_CLOSER = 0.2


@dataclass(frozen=True, eq=False)
class Linearized:
    """The objective's gradient, and constraints whose `rooms` are zero or more, or zero exactly."""

    gradient: Array
    rooms: Array
    normals: Array
    tolerances: Array
    is_equality: Marks


@dataclass(frozen=True, eq=False)
class Descent:
    """`prices` are those of the indices, and `slacks` what they have left after the step.

    It `is_feasible` if those and the constraints are within their tolerances.
    """

    step: Array
    hessian: Array
    prices: Array
    slacks: Array
    is_feasible: bool


# The problem about a step: its deterministic part, and each index less its target.
Local = tuple[Linearized, Sequence[LocalIndex]]


def descend(
    at: Callable[[Array], Local], box: Array, hessian: Array, tolerances: Array, patience: float
) -> Descent:
    """The best step within a box. Less `patience` makes larger gains count as none."""
    step, local, is_mending = np.zeros(len(hessian)), at(np.zeros(len(hessian))), False
    prices = np.zeros(len(tolerances))
    for count in range(_MOST_STEPS):
        slacks = _values(local, 0 * step)[0]
        is_feasible = _is_feasible(local, slacks, tolerances * (_CLOSER if count else 1.0))
        if is_mending and is_feasible:
            break
        stiffness = hessian * (_STIFFENING if is_mending else 1.0)
        move, multipliers, gain = _subproblem(local, stiffness, box - step)
        if not is_mending:
            prices = multipliers[: len(tolerances)]
            gain -= float(multipliers @ slacks)
            # At the edge of the box, more is to be had beyond it.
            gain *= _GAIN_BEYOND if np.abs(step + move).max() > 0.99 else 1.0
            is_spent = gain < max(_NO_GAIN, _GAIN_SHARE * float(prices @ tolerances)) / patience
            is_on_target = np.all((prices == 0) | (slacks[: len(prices)] < tolerances))
            if is_spent and is_feasible and is_on_target:
                break
            is_mending = bool(is_spent) or count == _MOST_STEPS - 5
        if np.abs(move).max() < 1e-9:
            break
        try:
            after = at(step + move)
        except ConvergenceError:
            box, is_mending = np.clip(box, *(step + np.outer([-0.4, 0.4], np.abs(move)))), False
            continue
        if not is_mending:
            # The subproblem has the curvature of the indices, but for that of the margins.
            foreseen, found = _values(local, move)[1], _values(after, 0 * step)[1]
            change = after[0].gradient - local[0].gradient - multipliers @ (found - foreseen)
            hessian = damped_bfgs(hessian, move, change)
        step, local = step + move, after
    slacks = _values(local, 0 * step)[0]
    is_feasible = _is_feasible(local, slacks, tolerances)
    return Descent(step, hessian, prices, slacks[: len(prices)], is_feasible)


def _values(local: Local, move: Array) -> tuple[Array, Array]:
    """The indices and then the constraints after a move, and their gradients."""
    plain, indices = local
    found = [index(move) for index in indices]
    values = np.r_[[value for value, _ in found], plain.rooms + plain.normals @ move]
    return values, np.vstack([*(gradient for _, gradient in found), plain.normals])


def _is_feasible(local: Local, slacks: Array, tolerances: Array) -> bool:
    plain, rooms = local[0], slacks[len(tolerances) :]
    violations = np.where(plain.is_equality, np.abs(rooms), -rooms)
    return bool(
        np.all(slacks[: len(tolerances)] > -tolerances) and np.all(violations <= plain.tolerances)
    )


def _subproblem(local: Local, hessian: Array, box: Array) -> tuple[Array, Array, float]:
    """The move, the multipliers and the gain. An index may fall short, at a high price."""
    plain, size, count = local[0], len(hessian), len(local[1])
    scale = float(np.linalg.norm(plain.gradient)) + float(np.trace(hessian)) / size
    norms = np.linalg.norm(plain.normals, axis=1)
    # Constraints that no step in the box can reach are left out, as are those that none can move.
    is_kept = np.r_[np.ones(count, bool), (plain.rooms < 2 * np.sqrt(size) * norms) & (norms > 0)]
    is_equality = np.r_[np.zeros(count, bool), plain.is_equality]
    norms, shortfalls = np.r_[np.ones(count), norms], np.eye(len(is_kept), count)

    @lru_cache(maxsize=1)
    def rows(key: bytes) -> Array:
        z = np.frombuffer(key)
        values, gradients = _values(local, z[:size])
        return np.column_stack([values + shortfalls @ z[size:], gradients, shortfalls])

    def part(kind: str, own: Marks) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda z: rows(z.tobytes())[own, 0] / norms[own],
            "jac": lambda z: rows(z.tobytes())[own, 1:] / norms[own, None],
        }

    def objective(z: Array) -> tuple[float, Array]:
        bend, penalty = hessian @ z[:size], np.full(count, _SHORTFALL_PRICE)
        value = (plain.gradient + bend / 2) @ z[:size] / scale + penalty @ z[size:]
        return float(value), np.r_[(plain.gradient + bend) / scale, penalty]

    kinds = {"eq": is_kept & is_equality, "ineq": is_kept & ~is_equality}
    start = np.r_[np.zeros(size), np.maximum(-_values(local, np.zeros(size))[0][:count], 0)]
    found = optimize.minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(
            np.r_[box[0], np.zeros(count)], np.r_[box[1], np.full(count, np.inf)]
        ),
        constraints=[part(kind, own) for kind, own in kinds.items() if own.any()],
        options={"ftol": 1e-7, "maxiter": 60},
    )
    order, multipliers = (
        np.concatenate([*map(np.flatnonzero, kinds.values())]),
        np.zeros(len(norms)),
    )
    multipliers[order] = scale * np.nan_to_num(found.multipliers) / norms[order]
    move = np.clip(np.nan_to_num(found.x[:size]), *box)
    return move, multipliers, float(-(plain.gradient + hessian @ move / 2) @ move)

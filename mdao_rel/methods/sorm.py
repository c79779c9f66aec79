"""The second-order reliability method: a paraboloid in place of the plane at a design point.

The formulas are those of Breitung (1984), Hohenbichler and Rackwitz (1988), and the three terms of
Tvedt (1983).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, Want, snapped
from mdao_rel.probability.distribution import hazard

MOST_DIFFERENCED = 200
_STEP = 0.02
_FIT_RADIUS = 1.5
# A factor this near zero is a ring of design points, where the formulas run to infinity.
_LEAST_FACTOR = 0.01

# Each formula is a sum of terms `weight * prod(1 + factor * curvatures) ** -0.5`, times the
# first-order probability. The functions give (weight, factor) for an index, with their slopes.
Term = tuple[complex, complex, complex, complex]


def _breitung(beta: float) -> list[Term]:
    return [(1, beta, 0, 1)]


def _hohenbichler(beta: float) -> list[Term]:
    mean = float(hazard(beta))
    return [(1, mean, 0, mean * (mean - beta))]


def _tvedt(beta: float) -> list[Term]:
    mean = float(hazard(beta))
    gap, slope = beta - mean, 1 - mean * (mean - beta)
    return [
        (1 + (beta + 2) * gap, beta, gap + (beta + 2) * slope, 1),
        (-gap, beta + 1, -slope, 1),
        (-(beta + 1) * gap, beta + 1j, -gap - (beta + 1) * slope, 1),
    ]


# In the order of their usual accuracy.
FORMULAS = {"tvedt": _tvedt, "hohenbichler": _hohenbichler, "breitung": _breitung}


@dataclass(frozen=True)
class SecondOrder:
    """The generalised index, and its derivatives to the first-order one and to the curvatures."""

    beta: float
    to_beta: float
    to_curvatures: Array


def second_order(formula: str, beta: float, curvatures: Array) -> SecondOrder | None:
    """None where the formula does not apply. A positive curvature shrinks the failure region."""
    # The formulas hold for the side of the surface on which the origin is not.
    side = 1.0 if beta >= 0 else -1.0
    beta, curvatures = side * beta, side * curvatures
    weight, radius, weight_slope, radius_slope = np.array(FORMULAS[formula](beta), dtype=complex).T
    factors = 1 + np.outer(radius, curvatures)
    if np.any(factors.real < _LEAST_FACTOR):
        return None
    logs = -0.5 * np.log(factors).sum(axis=1)
    scale = logs.real.max()
    products = np.exp(logs - scale)
    total = (weight @ products).real
    if total <= 0 or (log_pf := special.log_ndtr(-beta) + scale + np.log(total)) >= 0:
        return None
    index = float(-special.ndtri_exp(log_pf))
    to_curvatures = (-0.5 * (weight * products * radius) @ (1 / factors)).real / total
    to_reach = -0.5 * (curvatures / factors).sum(axis=1)
    to_beta = (products @ (weight_slope + weight * to_reach * radius_slope)).real / total
    worth = -1 / float(hazard(index))
    return SecondOrder(side * index, worth * (to_beta - float(hazard(beta))), worth * to_curvatures)


def does_not_apply(name: str, formula: str, beta: float, curvatures: Array) -> str:
    """A sentence on why a formula gives no probability."""
    least = np.min(np.copysign(1, beta) * curvatures, initial=0.0)
    cause = f"has too much curvature for an index of {beta:.3g}"
    if least < 0:
        cause = f"bends towards the origin, by a curvature of {least:.3g} at an index of {beta:.3g}"
    return f"The formula {formula!r} does not apply to {name!r}: its surface {cause}."


@dataclass(frozen=True)
class Paraboloid:
    """The principal curvatures at a design point, and their directions as rows."""

    curvatures: Array
    axes: Array


def difference_step(margin: Margin, point: DesignPoint) -> float:
    return max(_STEP, min(4 * margin.beta_noise(point.slope) ** (1 / 4), _FIT_RADIUS))


def fit_paraboloid(margin: Margin, point: DesignPoint) -> Search[Paraboloid]:
    """By central differences of the model's gradient, or of its values if it gives none."""
    if len(point.support) > 1 or point.on_jump or point.is_equivalent:
        raise ConvergenceError(
            f"The design point of {margin.name!r} lies on a kink or a jump, which has no "
            "curvature. Use sampling: method='auto'."
        )
    tangents = linalg.null_space(point.alpha[None]).T
    if len(tangents) == 0:
        return Paraboloid(np.zeros(0), tangents)
    step = difference_step(margin, point)
    if margin.limit_state.difference_step:
        hessian = yield from _from_values(margin, point, step * tangents)
    else:
        beside = point.u + step * np.concatenate([tangents, -tangents])
        found = yield Want.GRADIENTS, beside, margin.mode
        forward, backward = np.split(found[:, margin.mode], 2)
        hessian = step * (forward - backward) @ tangents.T / 2
    if np.isnan(hessian).any():
        raise margin.limit_state.failure(f" beside the design point of {margin.name!r}")
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (2 * step**2 * point.slope))
    return Paraboloid(curvatures, axes.T @ tangents)


def _from_values(margin: Margin, point: DesignPoint, steps: Array) -> Search[Array]:
    count = len(steps)
    if count >= MOST_DIFFERENCED:
        raise InputError(
            f"SORM would take {count * (count + 1):,} runs to difference {count + 1} variables; "
            f"its limit is {MOST_DIFFERENCED}. Supply derivatives, or use method='auto'."
        )
    bends = np.zeros((count, count))
    for k in range(count):
        moves = steps[k] + steps[: k + 1]
        moves[k] = steps[k]
        values = yield from margin.values(point.u + np.concatenate([moves, -moves]))
        bends[k, : k + 1] = bends[: k + 1, k] = values.reshape(2, -1).sum(axis=0) - 2 * point.value
    own = np.diag(bends)
    return np.where(np.eye(count, dtype=bool), bends, (bends - own - own[:, None]) / 2)


def misfit(margin: Margin, point: DesignPoint, paraboloid: Paraboloid) -> Search[float]:
    """The logarithm of the factor by which the probability changes with a wider fit.

    The wider fit goes through the surface where the bulk of the probability ends.
    """
    side, radius = np.copysign(1, point.beta), hazard(abs(point.beta))
    curvatures = paraboloid.curvatures
    if len(curvatures) == 0:
        return 0.0
    factors = np.maximum(1 + side * radius * curvatures, _LEAST_FACTOR)
    widths = _FIT_RADIUS / np.sqrt(np.maximum(factors, 0.5))
    centres = point.u + np.outer(0.5 * curvatures * widths**2, point.alpha)
    moves = widths[:, None] * paraboloid.axes
    values = yield from margin.values(snapped(np.concatenate([centres + moves, centres - moves])))
    gaps = (np.nan_to_num(values).reshape(2, -1) - point.value) / point.slope
    wider = np.maximum(factors + side * radius * 2 * gaps / widths**2, _LEAST_FACTOR)
    return float(np.log(np.mean(np.sqrt(factors / wider), axis=0)).sum())

"""What a margin's curvature at a design point decides: saddles, and the sensitivity of alpha."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.form.probes import across
from mdao_rel.methods.form.searches import DesignPoint, Margin, Search, snapped
from mdao_rel.probability.distribution import hazard

_MOST_PRODUCTS = 8


@dataclass(frozen=True)
class Shape:
    """A direction in which the surface bends inside the sphere, if any; see `DesignPoint`."""

    way_off: Array | None = None
    bend: float = 0.0
    bulge: float = 0.0


def shape_at(margin: Margin, point: DesignPoint, *, looks_flat: bool = False) -> Search[Shape]:
    """Test a design point for a saddle. The margin must be positive at the origin.

    Lanczos' method finds the least eigenvalue of `I + beta * Hessian / slope` in the tangent
    plane from a few differences of the gradient, however many variables there are. A nearly flat
    surface needs one, and one that `looks_flat` and is so needs only a value.
    """
    u, slope, radius = point.u, point.slope, float(np.linalg.norm(point.u))
    if len(u) < 2 or radius < 0.05 or slope == 0 or len(point.support) > 1:
        return Shape()
    step = max(0.05, 3 * margin.beta_noise(slope) ** (1 / 4))
    basis = list(across(u, 1))
    # One value is cheaper than a differenced gradient.
    if margin.limit_state.difference_step and (len(u) == 2 or looks_flat):
        beside = yield from margin.values(snapped(u + step * basis[0])[None])
        bend = 2 * (beside[0] - point.value - step * point.gradient @ basis[0]) / step**2
        bulge = float(radius * bend / slope)
        if len(u) == 2 and not np.isnan(bulge):
            way_off = basis[0] if bulge < -1.01 else None
            return Shape(way_off, _bend(u, np.array([1 + bulge]), np.ones(1)), bulge)
        if abs(bulge) * len(u) < 1e-3:
            return Shape()
    images: list[Array] = []
    unseen = np.sqrt(len(u) - 1)
    while True:
        change = (yield from margin.gradient(snapped(u + step * basis[-1]))) - point.gradient
        if np.isnan(change).any():
            return Shape()
        image = basis[-1] + radius * change / (step * slope)
        images.append(image - (image @ u) * u / radius**2)
        vectors = np.array(basis)
        projected = vectors @ np.array(images).T
        eigenvalues, eigenvectors = np.linalg.eigh((projected + projected.T) / 2)
        rest = images[-1] - projected[:, -1] @ vectors
        # A saddle direction that the first vector barely touches would leave the product of the
        # eigenvalues behind.
        unseen *= np.linalg.norm(rest)
        is_saddle = eigenvalues[0] < -0.01
        is_last = len(basis) == min(len(u) - 1, _MOST_PRODUCTS)
        if is_saddle or is_last or unseen < 0.4 * np.prod(np.maximum(eigenvalues, 0.025)):
            way_off = eigenvectors[:, 0] @ vectors if is_saddle else None
            return Shape(way_off, _bend(u, eigenvalues, eigenvectors[0] ** 2), projected[0, 0] - 1)
        basis.append(unit(rest))


def _bend(u: Array, eigenvalues: Array, weights: Array) -> float:
    """Hohenbichler's correction, as if all curvatures were like those along the first vector."""
    radius = float(np.linalg.norm(u))
    factors = 1 + (eigenvalues - 1) * hazard(radius) / radius
    return float(-0.5 * (len(u) - 1) * weights @ np.log(np.maximum(factors, 0.01)))


def share_left(points: Sequence[DesignPoint], u: Array) -> Array:
    """The share of the origin's margin that these design points leave at each row of u.

    Each stands for its plane, or for a paraboloid if its surface bends towards the origin.
    """
    left = np.ones(u.shape[:-1])
    for point in points:
        squared = max(float(point.u @ point.u), 1e-9)
        ahead = u @ point.u / squared
        aside = np.sum(u * u, axis=-1) / squared - ahead**2
        left = np.minimum(left, 1 - ahead + 0.5 * min(point.bulge, 0.0) * aside)
    return left


def turned(u: Array, sideways: Array, angle: float) -> Array:
    """The point u rotated about the origin towards a unit vector at right angles to it."""
    return snapped(np.cos(angle) * u + np.sin(angle) * np.linalg.norm(u) * sideways)


def alpha_sensitivity(point: DesignPoint, hessian: Array, mixed: Array) -> tuple[Array, Array]:
    """The derivatives of a design point's direction to its radius and to the parameters.

    They follow from `u = beta * direction` with `direction = -gradient / slope`. `hessian` and
    `mixed` are the derivatives of the gradient to u and to the parameters.
    """
    alpha = point.alpha
    tangent = np.eye(len(alpha)) - np.outer(alpha, alpha)
    stiffness = np.eye(len(alpha)) + (alpha @ point.u) / point.slope * (tangent @ hessian @ tangent)
    forces = -tangent @ np.column_stack([hessian @ alpha, mixed]) / point.slope
    # On a ring of design points the stiffness is singular, and the direction has no preference.
    solved = np.linalg.lstsq(stiffness, forces, rcond=1e-4)[0]
    return solved[:, 0], solved[:, 1:]

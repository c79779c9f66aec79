"""What a margin's curvature at a design point decides: saddles, and the turning of directions."""

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.probes import across
from mdao_rel.methods.searches import DesignPoint, Margin, Search, snapped

_MOST_PRODUCTS = 8


def way_off_saddle(margin: Margin, point: DesignPoint) -> Search[Array | None]:
    """A direction along which the surface bends inside the sphere through `point`, if any.

    The margin must be positive at the origin. Lanczos' method finds the least eigenvalue of
    `I + beta * Hessian / slope` in the tangent plane from a few differences of the gradient,
    however many variables there are. A nearly flat surface needs one.
    """
    u, slope, radius = point.u, point.slope, float(np.linalg.norm(point.u))
    if len(u) < 2 or radius < 0.05 or slope == 0 or len(point.support) > 1:
        return None
    step = max(0.05, 3 * margin.blur(slope) ** (1 / 4))
    basis = list(across(u, 1))
    if len(u) == 2 and margin.margins.difference_step:  # one value is cheaper than a gradient
        beside = yield from margin.values(snapped(u + step * basis[0])[None])
        bend = 2 * (beside[0] - point.value - step * point.gradient @ basis[0]) / step**2
        return basis[0] if 1 + radius * bend / slope < -0.01 else None
    images: list[Array] = []
    while True:
        change = (yield from margin.gradient(snapped(u + step * basis[-1]))) - point.gradient
        if np.isnan(change).any():
            return None
        image = basis[-1] + radius * change / (step * slope)
        images.append(image - (image @ u) * u / radius**2)
        vectors = np.array(basis)
        projected = vectors @ np.array(images).T
        eigenvalues, eigenvectors = np.linalg.eigh((projected + projected.T) / 2)
        if eigenvalues[0] < -0.01:
            return eigenvectors[:, 0] @ vectors
        rest = images[-1] - projected[:, -1] @ vectors
        # A direction that the first vector barely touches still leaves this much behind.
        unseen = np.linalg.norm(rest) * np.sqrt(len(u) - 1)
        if unseen < max(0.4 * eigenvalues[0], 0.01) or len(basis) == min(
            len(u) - 1, _MOST_PRODUCTS
        ):
            return None
        basis.append(unit(rest))


def turned(u: Array, sideways: Array, angle: float) -> Array:
    """The point u rotated about the origin towards a unit vector at right angles to it."""
    return snapped(np.cos(angle) * u + np.sin(angle) * np.linalg.norm(u) * sideways)


def turning(point: DesignPoint, hessian: Array, mixed: Array) -> tuple[Array, Array]:
    """The derivatives of a design point's direction to its radius and to the parameters.

    They follow from `u = beta * direction` with `direction = -gradient / slope`. `hessian` and
    `mixed` are the derivatives of the gradient to u and to the parameters.
    """
    direction = point.direction
    tangent = np.eye(len(direction)) - np.outer(direction, direction)
    stiffness = np.eye(len(direction)) + (direction @ point.u) / point.slope * (
        tangent @ hessian @ tangent
    )
    forces = -tangent @ np.column_stack([hessian @ direction, mixed]) / point.slope
    # On a ring of design points the stiffness is singular, and the direction has no preference.
    solved = np.linalg.lstsq(stiffness, forces, rcond=1e-4)[0]
    return solved[:, 0], solved[:, 1:]

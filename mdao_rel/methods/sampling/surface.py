"""How a sampled probability changes when the limit surface moves.

The derivative to a parameter is `-f * E[dg/dp | g = 0]`, where f is the density of the margin g
at zero. Counting samples near the surface would give f with much noise. The divergence theorem
gives it from all the failures instead: for a field a, `E[u . a - div a | failure] * pf` equals
`f * E[-a . grad g | g = 0]`. The fields used are the constant ones and u itself.
"""

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.sampling.estimator import Batch


def log_pf_gradient(margin: EventMargin, failures: Batch, weights: Array, count: int) -> Array:
    """The derivatives of log(pf) to the parameters, from the gradients at `count` failures."""
    surface, shares = near_surface(failures, weights, count)
    modes, factors = margin.deciding(surface.by_mode)
    gradients = factors[:, None] * margin.inner.mode_gradients(surface.u, modes)
    to_parameters = (shares * factors) @ margin.inner.sensitivities(surface.u, modes)
    return -relative_density(failures.u, weights, surface.u, shares, gradients) * to_parameters


def near_surface(failures: Batch, weights: Array, count: int) -> tuple[Batch, Array]:
    """Up to `count` failures from the shallowest fifth, and weights for means over the surface."""
    order = np.argsort(-failures.margin)
    order = order[np.isfinite(failures.margin[order])]
    cumulative = np.cumsum(weights[order])
    marks = (np.arange(count) + 0.5) / count
    picked = np.searchsorted(cumulative, 0.2 * cumulative[-1] * marks)
    # These weights extend the trend with depth to a depth of zero.
    trend = 4 - 6 * marks
    rows, place = np.unique(picked, return_inverse=True)
    return failures[order[rows]], np.bincount(place, trend) / trend.sum()


def relative_density(
    failures: Array, weights: Array, surface: Array, surface_weights: Array, gradients: Array
) -> float:
    """F / pf, from weighted failures and the margin's gradients at weighted surface points."""
    size = failures.shape[1]
    balance = 1 / np.sqrt(2 * size)  # gives both kinds of equation about the same noise
    inside = np.append(weights @ failures, balance * (weights @ (failures**2).sum(axis=1) - size))
    outflow = np.column_stack([gradients, balance * (surface * gradients).sum(axis=1)])
    across = -surface_weights @ outflow
    # Noise in `across` would shrink a plain least-squares ratio; that in `inside` is far smaller.
    return float(inside @ inside / (inside @ across)) if inside @ across > 0 else 0.0

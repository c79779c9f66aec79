"""True probabilities of a shape's designs, and its true optimum near one of them."""

import numpy as np
from scipy import special

from stress_problems import truths


def _seen(shape, design, u):
    """The margins as the study gets them, with their noise and their failed runs."""
    x, sizes = shape.inputs_at(design, u)
    with np.errstate(all="ignore"):
        margins = shape.margins(sizes, x)
        return margins if shape.spoil is None else shape.spoil(margins, sizes, x)


def true_pf(shape, design, mode=None):
    """That of one mode, or of the shape's event, or else of any mode; and its own c.o.v."""
    if shape.index is not None:
        return float(special.ndtr(-shape.index(design))), 0.0

    def margin(u):
        each = _seen(shape, design, u)
        return each.min(axis=1) if mode is None else each[:, mode]

    return truths.sampled_pf(margin, shape.size, np.random.default_rng(2))


def true_optimum(shape, design):
    """The cheapest design nearby that has the target in truth, by smoothed fixed samples."""
    if shape.index is not None:
        return shape.optimum_near(design, 1.02) if shape.is_multimodal else shape.optimum
    rng, origin = np.random.default_rng(3), np.zeros((1, shape.size))
    typical = shape.margins_at(design, rng.standard_normal((500, shape.size)))
    indices = []
    for k, at_origin in enumerate(shape.margins_at(design, origin)[0]):

        def margin(d, u, k=k):
            return shape.margins_at(d, u)[:, k]

        pf = true_pf(shape, design, k)[0] if np.ptp(typical[:, k]) else 0.0
        if pf < 1e-3 * special.ndtr(-shape.beta):
            edge = truths.worst_on_ball(lambda u: margin(design, u), shape.size, shape.beta, rng)[1]
            indices.append(lambda d, u=edge, margin=margin: margin(d, u).min())
            continue
        u, weights = truths.failure_sample(lambda u: margin(design, u), shape.size, rng, 30_000)

        def smoothed(d, u=u, weights=weights, margin=margin, width=0.01 * at_origin / shape.beta):
            return np.log(weights @ special.expit(-margin(d, u) / width) + 1e-300)

        allowed = smoothed(design) + special.log_ndtr(-shape.beta) - np.log(pf)
        indices.append(lambda d, smoothed=smoothed, allowed=allowed: allowed - smoothed(d))
    bounds = np.maximum(design / 1.15, shape.lower), np.minimum(design * 1.15, shape.upper)
    best = truths.least_cost(shape.cost, lambda d: [f(d) for f in indices], design, *bounds)
    return best if min(f(best) for f in indices) > -1e-3 else design

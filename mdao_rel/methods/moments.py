"""Rules for the mean and standard deviation of a response of standard normal variables.

Performance moment integration is that of Youn, Choi and Yi (2005).
"""

from functools import cache, reduce

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError

# Performance moment integration is the three-point Gauss-Hermite rule on the response's own
# quantiles, which inverse FORM gives at this index on either side of the median.
PMI_INDEX = float(np.sqrt(3))
PMI_WEIGHTS = np.array([4.0, 1.0, 1.0]) / 6
MOST_POINTS = 20_000


@cache
def tensor_rule(size: int, order: int) -> tuple[Array, Array]:
    """The points and weights of the Gauss-Hermite rule with `order` nodes for each variable."""
    if order**size > MOST_POINTS:
        raise InputError(
            f"Quadrature with {order} nodes in each of {size} random variables takes "
            f"{order}^{size} model runs a design; the limit is {MOST_POINTS}. Use method='pmi'."
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.meshgrid(*[nodes.round(14) + 0.0] * size, indexing="ij")
    products = reduce(np.multiply.outer, [weights / weights.sum()] * size)
    return np.stack(grid, axis=-1).reshape(-1, size), np.ravel(products)


def weighted_moments(values: Array, weights: Array, about_first: bool) -> tuple[Array, ...]:
    """The mean and deviation of each column, and the deviation's derivative to every value.

    With `about_first` the deviation is taken about the first row, as PMI has it.
    """
    mean = weights @ values
    deviations = values - (values[0] if about_first else mean)
    std = np.sqrt(weights @ deviations**2)
    slopes = weights[:, None] * deviations / np.where(std > 0, std, 1.0)
    if about_first:
        slopes[0] = -slopes[1:].sum(axis=0)
    return mean, std, slopes

"""How the Weibull and gamma distributions depend on their shape parameters."""

import numpy as np
from scipy import special

from mdao_rel.arrays import Array

_ORDERS = np.arange(2, 14)
# Taylor coefficients of log(1 + cov**2) / t**2 in the Weibull exponent t.
_WEIBULL_SERIES = np.polynomial.Polynomial(
    (-1.0) ** _ORDERS * special.zeta(_ORDERS) * (2.0**_ORDERS - 2) / _ORDERS
)

# A double-exponential rule for integrals from zero to infinity.
_STEPS = np.linspace(-3.7, 5.0, 117)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = (_STEPS[1] - _STEPS[0]) * _NODES * (1 + np.exp(-_STEPS))


def _weibull_spread(exponent: Array) -> tuple[Array, Array]:
    """sqrt(log(1 + cov**2)) of a Weibull distribution with shape 1 / exponent, and its slope."""
    small = exponent < 0.02  # where the two log-gamma terms cancel
    t = np.where(small, 1.0, exponent)
    spread = np.sqrt(special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t))
    slope = (special.digamma(1 + 2 * t) - special.digamma(1 + t)) / spread
    if np.any(small):
        t = np.where(small, exponent, 0.0)
        root = np.sqrt(_WEIBULL_SERIES(t))
        spread = np.where(small, t * root, spread)
        slope = np.where(small, root + t * _WEIBULL_SERIES.deriv()(t) / (2 * root), slope)
    return spread, slope


def weibull_cov(exponent: Array) -> tuple[Array, Array]:
    """The cov of a Weibull distribution with shape 1 / exponent, and its slope."""
    spread, slope = _weibull_spread(exponent)
    cov = np.sqrt(np.expm1(spread**2))
    return cov, slope * (1 + cov**2) * np.divide(spread, cov, out=np.ones_like(cov), where=cov > 0)


def weibull_exponent(cov: Array) -> Array:
    """One over the shape of the Weibull distribution with this cov."""
    goal = np.sqrt(np.log1p(cov**2))
    exponent = np.zeros_like(goal)
    for _ in range(30):  # the spread is concave, so Newton's method climbs to it from zero
        spread, slope = _weibull_spread(exponent)
        step = (goal - spread) / slope
        exponent = exponent + step
        if np.all(np.abs(step) <= 1e-10 * exponent):
            break
    return exponent


def gamma_series(z: Array, cov: Array) -> tuple[Array, Array, Array]:
    """The Cornish-Fisher series of a gamma variable over its mean, with slopes to z and cov."""
    terms = (z, (z**2 - 1) / 3, (z**3 - 7 * z) / 36, (16 - 7 * z**2 - 3 * z**4) / 810)
    slopes = (np.ones_like(z), 2 * z / 3, (3 * z**2 - 7) / 36, (-14 * z - 12 * z**3) / 810)
    ratio, to_z, to_cov = np.ones_like(z), np.zeros_like(z), np.zeros_like(z)
    for power, (term, slope) in enumerate(zip(terms, slopes, strict=True), start=1):
        ratio = ratio + term * cov**power
        to_z = to_z + slope * cov**power
        to_cov = to_cov + power * term * cov ** (power - 1)
    return ratio, to_z, to_cov


def gamma_quantile_slope(x: Array, shape: Array) -> Array:
    """How a quantile x of the unit-scale gamma distribution moves with the shape.

    This is the shape derivative of the tail probability over the density. It is integrated in
    s = log(t / x) over the nearer tail, where the integrand decays from the start.
    """
    x, shape = (array[..., None] for array in np.broadcast_arrays(x, shape))
    side = np.where(x > shape, 1.0, -1.0)
    length = side / (np.abs(x - shape) + np.minimum(np.sqrt(shape), shape))
    s = np.minimum(length * _NODES, 50.0)
    integrand = (np.log(x) - special.digamma(shape) + s) * np.exp(shape * s - x * np.expm1(s))
    return np.sum(x * length * _WEIGHTS * integrand, axis=-1)

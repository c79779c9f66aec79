"""The probability that a variable is below a threshold, from its first four cumulants.

All is in standard form: z is the threshold's distance from the mean in deviations, and the cumulant
generating function is K(s) = s**2/2 + skewness * s**3/6 + kurtosis * s**4/24.

The saddlepoint approximation is due to Daniels (1954), and its formula for a tail probability to
Lugannani and Rice (1980).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mdao_rel_fuzzy.checks import Array

# Lugannani-Rice divides by the root of K'', so it diverges towards the end of the valid branch.
# As the least K'' on the way to the saddlepoint falls through this range, the fallback takes over.
_TRUSTED, _UNTRUSTED = 0.3, 0.1
# Below this skewness the gamma's shape is too large for its incomplete function.
_NEARLY_SYMMETRIC = 5e-3
_FARTHEST = 100.0
_LEAST_PROBABILITY = 1e-300


class Tail(NamedTuple):
    """`fallback` is the weight of Pearson III; `slopes` are of `below`, to z and the shapes."""

    below: Array
    above: Array
    fallback: Array
    slopes: Array


def index_of(failure: ArrayLike, survival: ArrayLike) -> Array:
    """The reliability index from whichever probability is smaller, kept finite."""
    smaller = np.maximum(np.minimum(failure, survival), _LEAST_PROBABILITY)
    return np.where(np.less(failure, survival), -1, 1) * special.ndtri(smaller)


def tail(z: ArrayLike, skewness: ArrayLike, kurtosis: ArrayLike, *, slopes: bool = False) -> Tail:
    """Lugannani-Rice where it is valid, and Pearson III elsewhere. `kurtosis` is the excess."""
    z, skewness, kurtosis = np.broadcast_arrays(z, skewness, kurtosis)
    # Mirrored so that the threshold is above the mean, where the small probability is accurate.
    side = np.where(z < 0, -1.0, 1.0).ravel()
    distance = np.minimum(np.abs(z), _FARTHEST).ravel()
    skew, kurt = side * skewness.ravel(), kurtosis.ravel()
    root = saddlepoint_root(distance, skew, kurt)
    with np.errstate(invalid="ignore", divide="ignore"):
        beyond, to_beyond = _lugannani_rice(root, skew, kurt, slopes)
        trust, to_trust = _trust(root, skew, kurt, slopes)
    is_valid = (beyond >= -_LEAST_PROBABILITY) & (beyond <= 1)
    beyond, trust = np.where(is_valid, beyond, 0.0), np.where(is_valid, trust, 0.0)
    other, falls_back = np.zeros_like(beyond), trust < 1
    other[falls_back] = pearson_above(distance[falls_back], skew[falls_back])
    gradient = np.zeros((3, z.size))
    if slopes:
        gradient += np.where(is_valid, trust * to_beyond + to_trust * (beyond - other), 0.0)
        pearson = _pearson_slopes(distance[falls_back], skew[falls_back])
        gradient[:2, falls_back] += (1 - trust[falls_back]) * pearson
        gradient *= [-np.ones_like(side), -np.ones_like(side), -side]
    beyond = np.clip(trust * beyond + (1 - trust) * other, 0.0, 1.0)
    return Tail(
        below=np.where(side < 0, beyond, 1 - beyond).reshape(z.shape),
        above=np.where(side < 0, 1 - beyond, beyond).reshape(z.shape),
        fallback=(1 - trust).reshape(z.shape),
        slopes=gradient.reshape(3, *z.shape),
    )


def saddlepoint_root(z: Array, skew: Array, kurt: Array) -> Array:
    """The s >= 0 with K'(s) = z >= 0 and K'' > 0 all the way from 0; NaN if there is none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        inverse_edge = (np.sqrt(skew**2 - 2 * kurt) - skew) / 2
        # On the valid branch K'(s) >= s / 4, so the root is no farther than 4 z.
        high = np.where(inverse_edge > 0, np.minimum(1 / inverse_edge, 4 * z), 4 * z)
    root = np.full(z.shape, np.nan)
    left = np.flatnonzero(_first(high, skew, kurt) >= z)
    z, skew, kurt, high = z[left], skew[left], kurt[left], high[left]
    # Far out, the quartic term alone gives the better start.
    far_start = np.cbrt(6 * z / np.maximum(kurt, 1e-100))
    low, s = np.zeros_like(z), np.minimum(np.minimum(z, far_start), high / 2)
    for _ in range(100):
        excess = _first(s, skew, kurt) - z
        root[left] = s
        goes_on = np.abs(excess) > 1e-13 * z
        if not goes_on.any():
            break
        if goes_on.mean() < 0.5:
            left = left[goes_on]
            z, skew, kurt, low, high, s, excess = (
                values[goes_on] for values in (z, skew, kurt, low, high, s, excess)
            )
        low, high = np.where(excess < 0, s, low), np.where(excess > 0, s, high)
        newton = s - excess / np.maximum(_second(s, skew, kurt), 1e-100)
        s = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
    return root


def _first(s: Array, skew: Array, kurt: Array) -> Array:
    return s * (1 + s * (skew / 2 + s * kurt / 6))


def _second(s: Array, skew: Array, kurt: Array) -> Array:
    return 1 + s * (skew + s * kurt / 2)


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _root_slopes(s: Array, skew: Array, kurt: Array) -> Array:
    return np.array([np.ones_like(s), -(s**2) / 2, -(s**3) / 6]) / _second(s, skew, kurt)


def _lugannani_rice(s: Array, skew: Array, kurt: Array, slopes: bool) -> tuple[Array, Array]:
    """The probability above the threshold, and its derivatives to z, skew and kurt.

    With w = s a and v = s b, the factor s cancels from 1/w - 1/v. What is left holds at the mean
    too, where it is skew / 6.
    """
    a, b = np.sqrt(1 + s * (2 * skew / 3 + s * kurt / 4)), np.sqrt(_second(s, skew, kurt))
    w, divisor = s * a, a * b * (a + b)
    correction = (skew / 3 + s * kurt / 4) / divisor
    above = special.ndtr(-w) - _density(w) * correction
    if not slopes:
        return above, np.zeros(0)
    ds, (_, dskew, dkurt) = _root_slopes(s, skew, kurt), np.eye(3)[:, :, None]
    da = ((2 * skew / 3 + s * kurt / 2) * ds + 2 * s / 3 * dskew + s**2 / 4 * dkurt) / (2 * a)
    db = ((skew + s * kurt) * ds + s * dskew + s**2 / 2 * dkurt) / (2 * b)
    dcorrection = (dskew / 3 + (kurt * ds + s * dkurt) / 4) / divisor
    dcorrection -= correction * (da / a + db / b + (da + db) / (a + b))
    return above, -_density(w) * ((1 - w * correction) * (a * ds + s * da) + dcorrection)


def _trust(s: Array, skew: Array, kurt: Array, slopes: bool) -> tuple[Array, Array]:
    """The weight of Lugannani-Rice, and its derivatives to z, skew and kurt."""
    flattest = np.where(kurt > 0, np.clip(-skew / kurt, 0, s), s)
    share = np.clip((_second(flattest, skew, kurt) - _UNTRUSTED) / (_TRUSTED - _UNTRUSTED), 0, 1)
    trust = share**2 * (3 - 2 * share)
    if not slopes:
        return trust, np.zeros(0)
    dsecond = (skew + flattest * kurt) * _root_slopes(s, skew, kurt)
    dsecond += [np.zeros_like(s), flattest, flattest**2 / 2]
    return trust, 6 * share * (1 - share) / (_TRUSTED - _UNTRUSTED) * dsecond


def pearson_above(z: Array, skew: Array) -> Array:
    """The probability above z of a Pearson III variable with mean 0, deviation 1 and this skew."""
    z, skew = np.broadcast_arrays(np.clip(z, -_FARTHEST, _FARTHEST), skew)
    near = np.clip(z, -40, 40)
    # The Cornish-Fisher series of the same distribution.
    shifted = skew * (near**2 - 1) / 6 - skew**2 * (7 * near**3 - near) / 144 - near
    above = np.array(special.ndtr(shifted))
    for sign, incomplete in ((1, special.gammaincc), (-1, special.gammainc)):
        here = sign * skew >= _NEARLY_SYMMETRIC
        shape = 4 / skew[here] ** 2
        above[here] = incomplete(shape, np.maximum(shape + 2 * z[here] / skew[here], 0))
    return above


def _pearson_slopes(z: Array, skew: Array, step: float = 1e-5) -> Array:
    # The incomplete gamma function has no closed derivative to its shape.
    to_z = pearson_above(z + step, skew) - pearson_above(z - step, skew)
    to_skew = pearson_above(z, skew + step) - pearson_above(z, skew - step)
    return np.array([to_z, to_skew]) / (2 * step)

"""Three-parameter Weibull curves through the bounds of a band.

Fitting such curves is a step of both system methods of Wang et al. (2012).
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

import mdao_rel as mr
from mdao_rel_fuzzy.band import ReliabilityBand, WeibullFit
from mdao_rel_fuzzy.checks import Array

_LEAST_TIMES = 4
_LARGE_RESIDUAL = 0.01
# A Weibull curve tends to a Gumbel one as shape and shift grow together, so both need a limit.
_MOST_SHAPE, _MOST_SHIFT = 200.0, 20.0


def check_fit_times(times: Array) -> None:
    if len(np.unique(times)) < _LEAST_TIMES:
        raise mr.InputError(
            f"A Weibull fit has three parameters and needs at least {_LEAST_TIMES} different "
            f"times, not {len(np.unique(times))}. Give more as fit_times."
        )


def fitted_band(band: ReliabilityBand, source: ReliabilityBand, name: str) -> ReliabilityBand:
    """`band` with its bounds replaced by curves fitted to those of `source`."""
    pf = np.array([source.pf_upper, source.pf_lower])
    span = source.times.max()
    parameters = np.array([[_fit(source.times / span, curve) for curve in side] for side in pf])
    shape, scale, shift = np.moveaxis(parameters * [1, span, span], -1, 0)

    def bounds(times: Array) -> Array:
        curves = _failure(times, shape[..., None], scale[..., None], shift[..., None])
        # Separate fits can cross. Each level takes the envelope of all curves at and above it.
        inner = [curves[:, band.levels >= level] for level in band.levels]
        return np.array([[pick(c, axis=(0, 1)) for c in inner] for pick in (np.max, np.min)])

    residuals = pf - bounds(source.times)
    fit = WeibullFit(times=source.times, shape=shape, scale=scale, shift=shift, residuals=residuals)
    warnings = list(dict.fromkeys([*band.warnings, *source.warnings]))
    if fit.largest_residual > _LARGE_RESIDUAL:
        warnings.append(
            f"The Weibull fit misses the reliability by up to {fit.largest_residual:.2g}. "
            "Leave fit out for the values themselves."
        )
    if band.times.max() > span or band.times.min() < source.times.min():
        warnings.append("The Weibull fit is used outside the times that it was fitted at.")
    pf_upper, pf_lower = bounds(band.times)
    return replace(
        band, pf_lower=pf_lower, pf_upper=pf_upper, warnings=tuple(warnings), fits={name: fit}
    )


def _failure(times: Array, shape: Array, scale: Array, shift: Array) -> Array:
    with np.errstate(over="ignore"):
        return -np.expm1(-(((times + shift) / scale) ** shape))


def _fit(times: Array, pf: Array) -> Array:
    """Shape, scale and shift by unweighted least squares, for times that end at 1.

    A negative shift is not allowed: it would make a new part perfectly reliable.
    """
    size = max(np.ptp(pf), 1e-3 * pf.max(), 1e-100)  # so that small probabilities are fitted too

    def residuals(x: Array) -> Array:
        return (_failure(times, np.exp(x[0]), np.exp(x[1]), x[2]) - pf) / size

    lower, upper = [-5, -30, 0], [np.log(_MOST_SHAPE), 300, _MOST_SHIFT]
    inside = np.clip(pf, 1e-300, 1 - 1e-12)
    hazard, searches = -np.log1p(-inside), []
    for shift in (0.01, 1.0):
        # The straight line on Weibull paper, weighted as the probabilities themselves would be.
        weights = hazard * (1 - inside)
        weights = weights / weights.max() + 1e-6
        slope, height = np.polyfit(np.log(times + shift), np.log(hazard), 1, w=weights)
        slope = np.clip(slope, 0.01, _MOST_SHAPE)
        start = np.clip([np.log(slope), -height / slope, shift], lower, upper)
        search = optimize.least_squares(residuals, start, bounds=(lower, upper), max_nfev=60)
        searches.append(search)
    x = min(searches, key=lambda search: search.cost).x
    return np.array([np.exp(x[0]), np.exp(x[1]), x[2]])

"""The most likely member of any continuous family of `scipy.stats`."""

from typing import Any

import numpy as np
from scipy import stats

from mdao_rel.arrays import Array
from mdao_rel.probability.fitting.sample import Sample
from mdao_rel.probability.fitting.search import (
    Maximum,
    Unfit,
    censored,
    location_and_scale,
    log_likelihood_of,
    logarithms,
    maximise,
    standardised,
)

# A failure within this share of the scatter from the end of the support lies on that end.
_TOUCHING = 1e-6
_NEARBY, _MEDIAN_ERROR = 0.1, 1e-4


def _starts_at_zero(family: Any) -> bool:
    return family.a == 0 and family.b == np.inf


def parameter_count(family: Any) -> int:
    return family.numargs + (1 if _starts_at_zero(family) else 2)


def most_likely(family: Any, sample: Sample) -> Maximum:
    """SciPy's fit to standardised data, searched on until it gains nothing more."""
    if _starts_at_zero(family):
        logs, typical = logarithms(sample)
        centre, spread, _ = location_and_scale(stats.norm, logs)
        origin, unit = 0.0, typical * np.exp(centre)
        data = standardised(sample, origin, unit)
        *shapes, location, scale = _from_zero(family, data, spread)
    else:
        origin, unit, _ = location_and_scale(stats.norm, sample)
        data = standardised(sample, origin, unit)
        *shapes, location, scale = _anywhere(family, data)
    best = log_likelihood_of(family, data, *shapes, location, scale)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = [*shapes, origin + unit * location, unit * scale]
    parameters = dict(zip(names, map(float, values), strict=True))
    return Maximum(family(**parameters), parameters, best - len(data.failures) * np.log(unit))


class _Shapes:
    """A family's shapes as offsets from a start: factors for those that must be positive."""

    def __init__(self, family: Any, start: list[float]) -> None:
        self._start = np.array(start, dtype=float)
        mirrored = self._start * (1 - 2 * np.eye(len(start)))
        self._positive = np.array([np.isnan(family.support(*row)[0]) for row in mirrored], bool)

    def at(self, offsets: Array) -> Array:
        return np.where(self._positive, self._start * np.exp(offsets), self._start + offsets)


def _from_zero(family: Any, data: Sample, spread: float) -> tuple[float, ...]:
    *start, _, _ = family.fit(censored(data), floc=0)
    shapes = _Shapes(family, start)

    def native(scaled: Array) -> tuple[float, ...]:
        # The median stands in for the scale, which a small scatter ties closely to the shapes.
        shape = shapes.at(scaled[1:])
        return *shape, 0.0, np.exp(spread * scaled[0]) / family.ppf(0.5, *shape)

    origin = np.zeros(len(start) + 1)
    best, _ = maximise(lambda at: log_likelihood_of(family, data, *native(at)), origin)
    # The search also stops where SciPy's median breaks down, which is no maximum.
    for step in _NEARBY * np.r_[np.eye(len(best)), -np.eye(len(best))]:
        shape = shapes.at((best + step)[1:])
        if not abs(family.cdf(family.ppf(0.5, *shape), *shape) - 0.5) < _MEDIAN_ERROR:
            raise Unfit("SciPy's functions for it break down near the best fit")
    return native(best)


def _anywhere(family: Any, data: Sample) -> tuple[float, ...]:
    *start, location, scale = family.fit(censored(data))
    shapes = _Shapes(family, start)

    def native(scaled: Array) -> tuple[float, ...]:
        return *shapes.at(scaled[2:]), location + scaled[0], scale * np.exp(scaled[1])

    origin = np.zeros(len(start) + 2)
    found = native(maximise(lambda at: log_likelihood_of(family, data, *native(at)), origin)[0])
    _refuse_spike(family(*found), data)
    return found


def _refuse_spike(frozen: Any, data: Sample) -> None:
    """Refuse a fit that owes its likelihood to an infinite density on one failure."""
    for end, failure, inwards in zip(
        frozen.support(), data.failures[[0, -1]], (1, -1), strict=True
    ):
        near, far = frozen.pdf(end + inwards * _TOUCHING * np.array([1e-3, 1]))
        if abs(failure - end) < _TOUCHING and near > 1.01 * far:
            raise Unfit("its likelihood grows without bound as its end nears a failure")
    if np.ptp(frozen.ppf([0.4, 0.6])) < _TOUCHING * np.min(np.diff(np.unique(data.failures))):
        raise Unfit("its likelihood grows without bound as it narrows on one failure")

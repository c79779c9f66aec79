"""The search for a likelihood's maximum, in parameters that are scaled to order one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from mdao_rel.arrays import Array
from mdao_rel.probability.fitting.sample import Sample

_RESTARTS = 8
_FIRST_STEP = 0.3
_SHORTEST_STEP = 1e-8
# A log-likelihood that gains less is within a thousandth of a standard error of its maximum.
_LEAST_GAIN = 1e-6


class Unfit(Exception):
    """Why a family cannot be fitted to the data."""


class Maximum(NamedTuple):
    """The most likely member of a family, and its parameters as the family names them."""

    distribution: Any
    parameters: dict[str, float]
    log_likelihood: float


def _descend(cost: Callable[..., float], start: Array, args: tuple = (), disp: int = 0) -> Array:
    """Nelder and Mead's search, with the signature that SciPy's `fit` asks of an optimiser.

    SciPy's own first steps are a share of each parameter, and so vanish where one is near zero.
    """
    simplex = start + _FIRST_STEP * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": _SHORTEST_STEP, "fatol": np.inf}
    return optimize.minimize(cost, start, args, "Nelder-Mead", options=options).x


def maximise(log_likelihood: Callable[[Array], float], start: Array) -> tuple[Array, float]:
    """The best parameters and their log-likelihood, once a fresh search gains nothing more."""

    def cost(parameters: Array) -> float:
        value = log_likelihood(parameters)
        return -value if np.isfinite(value) else np.inf

    best, least = start, cost(start)
    for _ in range(_RESTARTS):
        best, before = _descend(cost, best), least
        least = cost(best)
        if before - least < _LEAST_GAIN:
            return best, -least
    raise Unfit("no maximum of its likelihood was found")


def log_likelihood_of(family: Any, sample: Sample, *parameters: float) -> float:
    """Failures count by their density, and suspended tests by the probability of lasting so."""
    total = np.sum(family.logpdf(sample.failures, *parameters))
    if len(sample.suspensions):
        total += np.sum(family.logsf(sample.suspensions, *parameters))
    return float(total)


def standardised(sample: Sample, location: float, scale: float) -> Sample:
    return Sample((sample.failures - location) / scale, (sample.suspensions - location) / scale)


def censored(sample: Sample) -> Any:
    return stats.CensoredData(sample.failures, right=sample.suspensions)


def location_and_scale(family: Any, sample: Sample) -> tuple[float, float, float]:
    """SciPy's fit of a family without a shape, and its log-likelihood.

    The data are standardised by each fit for the next, so that their units cannot matter.
    """
    location = float(np.median(sample.failures))
    scale = float(np.max(sample.suspensions, initial=sample.failures[-1]) - sample.failures[0])
    best = -np.inf
    for _ in range(_RESTARTS):
        data = censored(standardised(sample, location, scale))
        shift, stretch = family.fit(data, loc=0.0, scale=1.0, optimizer=_descend)
        location, scale = location + scale * shift, scale * stretch
        before, best = best, log_likelihood_of(family, sample, location, scale)
        if best - before < _LEAST_GAIN:
            return location, scale, best
    raise Unfit("no maximum of its likelihood was found")


def logarithms(sample: Sample) -> tuple[Sample, float]:
    """The logarithms of the values over a typical one, which keeps the digits of a tiny scatter."""
    if sample.failures[0] <= 0:
        raise Unfit(f"it has only positive values, and the data have {sample.failures[0]:g}")
    typical = float(np.median(sample.failures))
    # Every test outlasts zero, so one that was suspended there says nothing.
    suspensions = sample.suspensions[sample.suspensions > 0]
    return Sample(np.log(sample.failures / typical), np.log(suspensions / typical)), typical

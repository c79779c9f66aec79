"""The most likely member of each of the package's own families."""

import numpy as np
from scipy import optimize, special, stats

from mdao_rel.arrays import Array
from mdao_rel.probability import marginals
from mdao_rel.probability.fitting.sample import Sample
from mdao_rel.probability.fitting.search import (
    Maximum,
    Unfit,
    location_and_scale,
    logarithms,
    maximise,
)

# Beyond this shape the incomplete gamma function loses more digits than Wilson and Hilferty's
# cube root does.
_NEARLY_NORMAL_SHAPE = 1e5
_STIRLING_SHAPE = 100.0
_SERIES_WITHIN = 1e-3


def normal(sample: Sample) -> Maximum:
    mean, std, best = location_and_scale(stats.norm, sample)
    return Maximum(marginals.Normal(mean, std), {"mean": mean, "std": std}, best)


def gumbel(sample: Sample) -> Maximum:
    location, scale, best = location_and_scale(stats.gumbel_r, sample)
    distribution = marginals.Gumbel.from_location_scale(location, scale)
    return Maximum(distribution, {"location": location, "scale": scale}, best)


def _in_values(log_likelihood: float, sample: Sample) -> float:
    """The log-likelihood of the values, from that of their logarithms."""
    return log_likelihood - float(np.sum(np.log(sample.failures)))


def lognormal(sample: Sample) -> Maximum:
    logs, typical = logarithms(sample)
    shift, sigma, best = location_and_scale(stats.norm, logs)
    mu = np.log(typical) + shift
    distribution = marginals.LogNormal.from_log(mu, sigma)
    return Maximum(distribution, {"mu": mu, "sigma": sigma}, _in_values(best, sample))


def weibull(sample: Sample) -> Maximum:
    logs, typical = logarithms(sample)
    shift, exponent, best = location_and_scale(stats.gumbel_l, logs)
    parameters = {"shape": 1 / exponent, "scale": typical * np.exp(shift)}
    distribution = marginals.Weibull.from_shape_scale(**parameters)
    return Maximum(distribution, parameters, _in_values(best, sample))


def _gamma_log_likelihood(logs: Sample, log_mean: float, shape: float) -> float:
    """That of the logarithms, without the terms that cancel in SciPy's at a large shape."""
    failed, stopped = logs.failures - log_mean, logs.suspensions - log_mean
    if shape < _STIRLING_SHAPE:
        constant = shape * np.log(shape) - shape - special.gammaln(shape)
    else:
        constant = np.log(shape / (2 * np.pi)) / 2 - (1 - 1 / (30 * shape**2)) / (12 * shape)
    if shape < _NEARLY_NORMAL_SHAPE:
        lasting = np.log(special.gammaincc(shape, shape * np.exp(stopped)))
    else:
        lasting = special.log_ndtr(-3 * np.sqrt(shape) * (np.expm1(stopped / 3) + 1 / (9 * shape)))
    series = failed**2 / 2 * (1 + failed / 3 * (1 + failed / 4 * (1 + failed / 5)))
    excess = np.where(np.abs(failed) < _SERIES_WITHIN, series, np.expm1(failed) - failed)
    return float(np.sum(constant - shape * excess) + np.sum(lasting))


def gamma(sample: Sample) -> Maximum:
    logs, typical = logarithms(sample)
    centre, spread, _ = location_and_scale(stats.gumbel_l, logs)

    def native(scaled: Array) -> tuple[float, float]:
        # The start has about the scatter of the Weibull fit, or if that is wide, its lower tail.
        return centre + spread * scaled[0], np.exp(scaled[1]) / min(spread, spread**2)

    scaled, best = maximise(lambda at: _gamma_log_likelihood(logs, *native(at)), np.zeros(2))
    log_mean, shape = native(scaled)
    parameters = {"shape": shape, "scale": typical * np.exp(log_mean) / shape}
    distribution = marginals.Gamma.from_shape_scale(**parameters)
    return Maximum(distribution, parameters, _in_values(best, sample))


def exponential(sample: Sample) -> Maximum:
    """The constant failure rate from zero on: the failures over the total time on test."""
    if sample.failures[0] < 0:
        raise Unfit(f"it starts at zero, and the data have {sample.failures[0]:g}")
    count = len(sample.failures)
    mean = (np.sum(sample.failures) + np.sum(np.maximum(sample.suspensions, 0))) / count
    return Maximum(
        marginals.Exponential(mean, mean), {"rate": 1 / mean}, -count * (np.log(mean) + 1)
    )


def uniform(sample: Sample) -> Maximum:
    lower, count = sample.failures[0], len(sample.failures)
    width = sample.failures[-1] - lower
    lasted = sample.suspensions[sample.suspensions > lower] - lower
    if len(lasted):
        # The likelihood rises with the width until the odds of the suspended tests sum to `count`.
        share = lasted / lasted[-1]
        ends = 1 + 0.5 / count, 2 + len(lasted) / count
        stretch = optimize.brentq(lambda at: np.sum(share / (at - share)) - count, *ends)
        width = max(width, stretch * lasted[-1])
    best = np.sum(np.log1p(-lasted / width)) - count * np.log(width)
    parameters = {"lower": lower, "upper": lower + width}
    return Maximum(marginals.Uniform.from_bounds(**parameters), parameters, best)

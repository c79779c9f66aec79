"""`fit`: the families' maxima, ranked, with what speaks against the best."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from mdao_rel.errors import InputError
from mdao_rel.probability.fitting.families import Family, chosen_families
from mdao_rel.probability.fitting.probability_plot import probability_plot
from mdao_rel.probability.fitting.result import (
    PLAUSIBLE_WITHIN,
    TAIL_PROBABILITIES,
    Fit,
    FittedFamily,
)
from mdao_rel.probability.fitting.sample import Sample, checked_sample, different
from mdao_rel.probability.fitting.search import Maximum, Unfit
from mdao_rel.probability.mixture import as_distribution

# With fewer failures, the most likely scatter is typically over 8% too small.
_FEW_FAILURES = 10
# About the 1% point of Kolmogorov's statistic where the parameters are fitted to the same data.
_POOR_FIT = 1.1


def fit(values: ArrayLike, suspended: ArrayLike | None = None, families: Any = None) -> Fit:
    """Fit distributions to test data by maximum likelihood, and rank them by Akaike's criterion.

    Parameters
    ----------
    values : array_like
        One value for each test, such as a strength or a life.
    suspended : array_like of bool, optional
        True for each test that was stopped at its value without failing (right-censored).
    families : family or sequence of families, optional
        Classes such as `Weibull`, continuous families of `scipy.stats`, or the names of either.
        The default is `Normal`, `LogNormal`, `Weibull`, `Gumbel` and `Gamma`. `Exponential`, and
        every family of SciPy's on the positive numbers, is held to start at zero.

    Returns
    -------
    Fit
        The best `distribution`, the `ranking` and a probability `plot`. `reach` says how far the
        data go into the tails, and `lower_tail` and `upper_tail` how the families differ beyond.
        A family that cannot hold the data is in `left_out`.

    Raises
    ------
    InputError
        If the values are too few, constant, not finite or all suspended, `suspended` does not
        match them, a family is unknown, or none can be fitted.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> hours = [200, 500, 900, 1000, 1000]
    >>> result = mr.fit(hours, [False, False, False, True, True], families=mr.Exponential)
    >>> result.distribution
    Exponential(mean=1200.0, std=1200.0)
    """
    sample = checked_sample(values, suspended)
    maxima, left_out = {}, {}
    # A search passes through parameters at which densities overflow or vanish.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for family in chosen_families(families):
            try:
                maxima[family] = _most_likely(family, sample)
            except Unfit as cause:
                left_out[family.name] = str(cause)
        if not maxima:
            raise InputError(_none_fits(left_out))
        ranking = _ranked(maxima)
        ranks = sample.ranks() / (len(sample) + 1)
        return Fit(
            ranking=ranking,
            left_out=left_out,
            failures=len(sample.failures),
            suspensions=len(sample.suspensions),
            reach=(float(ranks[0]), float(1 - ranks[-1])),
            warnings=_doubts(sample, ranking[0]),
            plot=probability_plot(sample, ranking),
        )


def _most_likely(family: Family, sample: Sample) -> Maximum:
    if (count := different(sample.failures)) < family.parameter_count:
        raise Unfit(
            f"too few failures: {family.parameter_count} parameters need as many different values "
            f"at failure, and the data have {count}"
        )
    try:
        return family.most_likely(sample)
    except InputError:
        raise Unfit("the data scatter so widely that its moments overflow") from None
    except (stats.FitError, ValueError, NotImplementedError) as error:
        raise Unfit(f"SciPy could not fit it ({str(error).rstrip('.')})") from None


def _none_fits(left_out: dict[str, str]) -> str:
    names: dict[str, list[str]] = {}
    for name, cause in left_out.items():
        names.setdefault(cause, []).append(name)
    return " ".join(f"Cannot fit {', '.join(alike)}: {cause}." for cause, alike in names.items())


def _ranked(maxima: dict[Family, Maximum]) -> tuple[FittedFamily, ...]:
    aic = {f: float(2 * (f.parameter_count - each.log_likelihood)) for f, each in maxima.items()}
    z = special.ndtri(TAIL_PROBABILITIES)
    ranking = []
    for family in sorted(aic, key=aic.__getitem__):
        distribution, parameters, log_likelihood = maxima[family]
        marginal = as_distribution(distribution)
        lower, upper = (marginal.from_normal(side).tolist() for side in (z, -z))
        is_ours = marginal is distribution
        mean, std = distribution.mean, distribution.std
        ranking.append(
            FittedFamily(
                name=family.name,
                distribution=distribution,
                parameters={name: float(value) for name, value in parameters.items()},
                mean=float(mean if is_ours else mean()),
                std=float(std if is_ours else std()),
                log_likelihood=float(log_likelihood),
                aic=aic[family],
                plausible=aic[family] - min(aic.values()) <= PLAUSIBLE_WITHIN,
                lower_tail=dict(zip(TAIL_PROBABILITIES, lower, strict=True)),
                upper_tail=dict(zip(TAIL_PROBABILITIES, upper, strict=True)),
            )
        )
    return tuple(ranking)


def _doubts(sample: Sample, best: FittedFamily) -> tuple[str, ...]:
    doubts = []
    frozen = as_distribution(best.distribution).to_scipy()
    if len(sample.failures) < _FEW_FAILURES:
        doubts.append(
            f"With fewer than {_FEW_FAILURES} failures the fit is very uncertain, and its scatter "
            "tends to be too small."
        )
    if sample.misfit(frozen.sf(sample.failures)) > _POOR_FIT:
        doubts.append(
            f"Even {best.name} fits poorly. Look in the plot for outliers or two populations."
        )
    if ends := [end for end in frozen.support() if np.isfinite(end) and end != 0]:
        words = " and ".join(f"{end:.6g}" for end in ends)
        doubts.append(f"{best.name} allows nothing beyond {words}, which the data cannot show.")
    return tuple(doubts)

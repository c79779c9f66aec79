"""The saddlepoint simulation as an analysis method, and its formula on its own."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_list, as_number, check_choice
from mdao_rel_fuzzy.cumulants import BLOCKS, Sampling, estimator, jackknife_error, standardized
from mdao_rel_fuzzy.degradation import Loss
from mdao_rel_fuzzy.doubts import MISFIT, SYSTEM, announce, doubts, misfits
from mdao_rel_fuzzy.tail import saddlepoint_root

_ADVICE = "Check this figure with a sampling method."


@dataclass(frozen=True, kw_only=True, eq=False)
class SaddlepointEstimate(mr.Estimate):
    """An estimate with the sample behind it: the event's `margins` over `size` variables.

    `moments` has the rows of `Estimator.moments`.
    """

    margins: Array = field(repr=False)
    moments: Array = field(repr=False)
    modes: tuple[str, ...] = field(repr=False)
    size: int = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class TailProbability:
    """The result of `tail_probability`.

    Attributes
    ----------
    below, above : float
        The probabilities that the variable is below and above the threshold.
    saddlepoint : float or None
        The point at which the derivative of the cumulant generating function equals the threshold.
        It is None where no such point is valid.
    fallback : bool
        Whether a Pearson III distribution of three cumulants stood in, wholly or in part.
    """

    below: float
    above: float
    saddlepoint: float | None
    fallback: bool


def tail_probability(cumulants: ArrayLike, threshold: float = 0.0) -> TailProbability:
    """Approximate the probabilities below and above a threshold from four cumulants.

    The approximation is the saddlepoint formula of Lugannani and Rice (1980), with the cumulant
    generating function cut off after its fourth term. Where that has no usable saddlepoint, a
    shifted gamma (Pearson III) distribution of the first three cumulants takes over.

    Parameters
    ----------
    cumulants : array_like
        The first four cumulants of the variable, starting with its mean and its variance.
    threshold : float, default 0
        The value at which the distribution is split.

    Returns
    -------
    TailProbability
        Both probabilities, the saddlepoint, and whether the fallback was used.

    Raises
    ------
    InputError
        If there are not four finite cumulants, the variance is not positive, or the threshold is
        not a finite number.

    Examples
    --------
    The formula is exact for a normal variable, so this is Phi(-3).

    >>> from mdao_rel_fuzzy import tail_probability
    >>> round(tail_probability([3, 1, 0, 0]).below, 5)
    0.00135
    """
    k = as_list(cumulants, "The cumulants")
    if len(k) != 4 or k[1] <= 0:
        raise mr.InputError(f"Give four cumulants, the second of them positive; not {k.tolist()}.")
    moments, threshold = standardized(k[None]), as_number(threshold, "The threshold")
    chance = Loss(threshold).chance(moments)
    mean, std, skewness, kurtosis = moments.T
    side = np.where(threshold < mean, -1.0, 1.0)
    root = saddlepoint_root(np.abs(threshold - mean) / std, side * skewness, kurtosis) * side / std
    return TailProbability(
        below=chance.failure.item(),
        above=chance.survival.item(),
        saddlepoint=None if np.isnan(root.item()) else root.item(),
        fallback=bool(chance.fallback.item() > 0),
    )


def saddlepoint(
    problem: mr.AnalysisProblem,
    *,
    samples: int = 512,
    sampling: str = "sobol",
    control_variate: bool = True,
    seed: int = 0,
    warn: bool = True,
) -> mr.Estimate:
    """The probability of failure from four cumulants of the margin, in `samples` model runs.

    This is the simulation method of Huang, Du and Lakshminarayana (2006), which any study runs as
    ``analyze(event, "saddlepoint")``. It suits one smooth mode with a probability above 1e-3.

    Parameters
    ----------
    problem : mdao_rel.AnalysisProblem
        The event and its margins in standard normal space, which the study supplies.
    samples : int, default 512
        The number of model runs in a sample, from 32 to 65,536.
    sampling : {"sobol", "random"}, default "sobol"
        Whether the points are scrambled Sobol points or plain random ones.
    control_variate : bool, default True
        Whether to fit a quadratic to the runs, take its cumulants exactly, and sample only what it
        leaves out.
    seed : int, default 0
        The seed of the points. The same seed gives the same points.
    warn : bool, default True
        Whether to issue the estimate's `warnings` as a `ReliabilityWarning` too.

    Returns
    -------
    mdao_rel.Estimate
        The estimate. Its `cov` and `interval` show the scatter from seed to seed, not the error of
        the four-cumulant model. Doubts about that model are in its `warnings`.

    Raises
    ------
    InputError
        If an option is out of range, there are too many random variables for the sample, or the
        margin is the same in every run.
    """
    check_choice(warn, "warn", (True, False))
    settings = Sampling(
        samples=samples, sampling=sampling, control_variate=control_variate, seed=seed
    )
    fit, modes = estimator(settings, problem.size), problem.event.names
    columns = problem.margins(fit.u)
    if len(modes) > 1:  # the modes' units must not decide which of them governs
        scales = columns.std(axis=0)
        columns = columns / np.where(scales > 1e-13 * np.abs(columns[0]), scales, 1e-100)
    margins = problem.event.margin(dict(zip(modes, columns.T, strict=True)))
    moments, loss = fit.moments(margins), Loss()
    margins.flags.writeable = moments.flags.writeable = False
    chance = loss.chance(moments)
    found = [SYSTEM] * (len(modes) > 1) + doubts(chance, moments, loss, samples)
    found += [MISFIT] * misfits(margins, moments[0])
    messages = (*found, _ADVICE) if found else ()
    if warn:
        announce(messages)
    pf, beta = chance.failure[0], chance.beta[0]
    half_width = special.stdtrit(BLOCKS - 1, 0.975) * jackknife_error(chance.beta)
    names = "margin_mean", "margin_std", "skewness", "excess_kurtosis", "fallback"
    estimate = problem.estimate(
        "saddlepoint",
        pf,
        beta=float(beta if min(pf, chance.survival[0]) > 0 else np.sign(beta) * np.inf),
        cov=jackknife_error(chance.failure) / float(pf) if pf > 0 else np.inf,
        interval=(
            float(min(pf, special.ndtr(-beta - half_width))),
            float(max(pf, special.ndtr(half_width - beta))),
        ),
        warnings=messages,
        details=dict(zip(names, map(float, [*moments[0], chance.fallback[0]]), strict=True)),
    )
    return SaddlepointEstimate(
        **vars(estimate), margins=margins, moments=moments, modes=modes, size=problem.size
    )

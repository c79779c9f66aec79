"""Signs that four cumulants do not describe a margin well enough for the probability asked."""

import warnings
from collections.abc import Iterable

import numpy as np
from scipy import special

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array
from mdao_rel_fuzzy.cumulants import jackknife_error
from mdao_rel_fuzzy.degradation import Chance, Loss
from mdao_rel_fuzzy.tail import tail

_FAR_TAIL = 1e-3
_MOST_SKEWNESS, _MOST_KURTOSIS = 1.0, 2.0
_MOST_DISAGREEMENT = 0.2
_MOST_SCATTER = 0.2
_MISFIT_CHANCE = 1e-4

FALLBACK = (
    "The four cumulants have no usable saddlepoint at the threshold, so a shifted gamma "
    "distribution (Pearson III) of three cumulants stands in, wholly or in part."
)
MISFIT = "The sampled margins do not follow the distribution that their four cumulants give."
SYSTEM = (
    "The event has several modes. Its margin has kinks that four cumulants describe poorly, and "
    "a mode that seldom governs is missed."
)


def doubts(chance: Chance, moments: Array, loss: Loss, samples: int) -> list[str]:
    """The doubts about one probability, from all rows of `Estimator.moments`."""
    smaller = min(chance.failure[0], chance.survival[0])
    far = max(_FAR_TAIL, 0.5 / samples)
    found = [FALLBACK] if chance.fallback[0] > 0.01 else []
    if chance.failure[0] < far:
        found.append(
            f"The probability of failure is in the far tail, below {far:.2g}, where four "
            "cumulants only extrapolate and can be wrong by orders of magnitude."
        )
    if abs(moments[0, 2]) > _MOST_SKEWNESS or abs(moments[0, 3]) > _MOST_KURTOSIS:
        found.append(
            f"The margin is too far from normal for four cumulants: its skewness exceeds "
            f"{_MOST_SKEWNESS:g} or its excess kurtosis {_MOST_KURTOSIS:g} in size."
        )
    allowed = max(smaller, far * (chance.failure[0] > 0.5))  # nobody needs a tiny reliability
    if abs(loss.pearson_failure(moments[:1])[0] - chance.failure[0]) > _MOST_DISAGREEMENT * allowed:
        found.append(
            f"Three and four cumulants disagree by over {_MOST_DISAGREEMENT:.0%}, so the omitted "
            "ones are likely to matter too."
        )
    if jackknife_error(chance.failure) > _MOST_SCATTER * allowed:
        found.append(
            f"The probability scatters by over {_MOST_SCATTER:.0%} from one seed to another. "
            "More samples would narrow that."
        )
    return found


def misfits(margins: Array, moments: Array) -> bool:
    """Whether the sample could hardly have come from the distribution fitted to it."""
    mean, std, skewness, kurtosis = moments
    fitted = tail((np.sort(margins) - mean) / std, skewness, kurtosis).below
    rank = np.arange(1, len(margins) + 1)
    # If the fit is true, the probability below the k-th smallest value has a beta distribution.
    chance = special.betainc(rank, rank[::-1], fitted)
    return not np.minimum(chance, 1 - chance).min() > _MISFIT_CHANCE


def announce(messages: Iterable[str]) -> None:
    """Warn at the line that called the caller."""
    if text := " ".join(messages):
        warnings.warn(text, mr.ReliabilityWarning, stacklevel=3)

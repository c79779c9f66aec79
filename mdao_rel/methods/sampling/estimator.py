"""The running mean of independent scores, with its error and a bounded sample of the failures."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mdao_rel.arrays import Array

_KEPT_NUMBERS = 1_000_000
_FEWEST_FAILURES = 30


@dataclass(frozen=True)
class Batch:
    """Points, the margin of each mode there, and the event's margin: -inf for a failed run."""

    u: Array
    by_mode: Array
    margin: Array

    def __getitem__(self, rows: np.ndarray | slice) -> "Batch":
        return Batch(self.u[rows], self.by_mode[rows], self.margin[rows])

    def __len__(self) -> int:
        return len(self.u)

    @staticmethod
    def joined(batches: "list[Batch]") -> "Batch":
        parts = zip(*((b.u, b.by_mode, b.margin) for b in batches), strict=True)
        return Batch(*map(np.concatenate, parts))


class RunningEstimator:
    """Each trial scores the sum of its failures' weights, in multiples of `unit`.

    The unit keeps the squares of very small probabilities from underflowing. With `is_binomial`
    every score is 0 or 1, and the limits are exact (Clopper and Pearson, 1934).
    """

    def __init__(self, unit: float = 1.0, *, is_binomial: bool = False) -> None:
        self.unit, self._is_binomial = unit, is_binomial
        self.trials = self.hits = 0
        self._sum = self._squares = self._fourths = self._broken = 0.0
        self._by_mode: Array | float = 0.0
        self._kept: list[tuple[Batch, Array]] = []
        self._kept_numbers = 0

    def add(
        self, trials: int, failures: Batch, weights: Array, scores: Array | None = None
    ) -> None:
        """Count more trials. `scores` is needed where one trial can lead to several failures."""
        scores = weights if scores is None else scores
        self.trials += trials
        self.hits += int(np.count_nonzero(scores))
        self._sum += float(scores.sum())
        self._squares += float(scores @ scores)
        self._fourths += float(np.sum(scores**4))
        self._broken += float(weights[np.isneginf(failures.margin)].sum())
        self._by_mode = self._by_mode + weights @ (failures.by_mode <= 0)
        if self._kept_numbers < _KEPT_NUMBERS:
            self._kept.append((failures, weights))
            self._kept_numbers += failures.u.size + failures.by_mode.size

    @property
    def pf(self) -> float:
        return min(self.unit * self._sum / max(self.trials, 1), 1.0)

    @property
    def broken_pf(self) -> float:
        """The part of `pf` that is due to failed runs."""
        return self.unit * self._broken / max(self.trials, 1)

    @property
    def spread(self) -> float:
        """The variance of one trial's score, over the square of its mean."""
        if self._squares == 0:
            return np.inf
        return max(self.trials * self._squares / self._sum**2 - 1, 0.0)

    @property
    def cov(self) -> float:
        return float(np.sqrt(self.spread / max(self.trials - 1, 1)))

    @property
    def _freedom(self) -> float:
        """Degrees of freedom of the variance, which are few if it rests on a few large scores."""
        return 2 * self._squares**2 / self._fourths if self._fourths else 2.0

    @property
    def caution(self) -> float:
        """The factor by which `cov` may be too low. Without it, luck would end sampling early."""
        return 1.0 if self._is_binomial else 1 + self._freedom**-0.5

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence limits of `pf`."""
        hits, misses = self.hits, self.trials - self.hits
        if self._is_binomial:
            lower = special.betaincinv(hits, misses + 1, 0.025) if hits else 0.0
            upper = special.betaincinv(hits + 1, misses, 0.975) if misses else 1.0
            return float(lower), float(upper)
        if self._fourths == 0:
            return 0.0, 1.0
        factor = float(np.exp(special.stdtrit(self._freedom, 0.975) * self.cov * self.caution))
        return self.pf / factor, min(self.pf * factor, 1.0)

    @property
    def is_telling(self) -> bool:
        """Whether enough failures were seen for the error estimate to mean something."""
        return self.hits >= _FEWEST_FAILURES

    def trials_for(self, cov: float) -> float:
        """How many trials in all should bring the error down to `cov`."""
        for_hits = self.trials * _FEWEST_FAILURES / max(self.hits, 1)
        return max(self.spread * (self.caution / cov) ** 2 + 1, for_hits)

    @property
    def importance(self) -> Array:
        """The probability that each mode has failed, given the event."""
        return np.minimum(np.atleast_1d(self._by_mode) / (self._sum or 1.0), 1.0)

    def failures(self) -> tuple[Batch, Array]:
        """The earliest failures, and their weights, which sum to one."""
        weights = np.concatenate([weights for _, weights in self._kept])
        return Batch.joined([batch for batch, _ in self._kept]), weights / (weights.sum() or 1.0)

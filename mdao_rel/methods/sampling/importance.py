"""Adaptive importance sampling from a mixture with a distribution for each region of failure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.methods.sampling.estimator import RunningEstimator
from mdao_rel.methods.sampling.fitting import Cluster, effective_count, refit
from mdao_rel.methods.sampling.mixture import Bell, Mixture, beyond
from mdao_rel.methods.sampling.runs import Runs

_MOST_FITS = 16
_TRIES, _MOST_NARROWINGS = 8, 10
# Over the c.o.v. asked for. The smaller that is, the rarer the large weights that must be seen.
_FEWEST_TRIALS = 30
_LEAST_SHARE = 0.08  # spread evenly, so that a region that looks small is still sampled


def clusters_beyond(runs: Runs, points: Sequence[Array]) -> tuple[list[Cluster], float]:
    """A cluster for the region beyond each point, and the sum of the half-spaces' probabilities."""
    logs = special.log_ndtr(-np.linalg.norm(points, axis=1))
    shares = np.maximum(special.softmax(logs), 1e-12)
    bells = _narrowed(runs, [beyond(point) for point in points])
    clusters = [Cluster(bell, bell, share) for bell, share in zip(bells, shares, strict=True)]
    return clusters, float(np.exp(special.logsumexp(logs)))


def _narrowed(runs: Runs, bells: list[Bell]) -> list[Bell]:
    """Each distribution, made narrower until a few draws from it meet failure, if that helps.

    Only failures steer the fit, so a narrow region would lose its draws to the others unseen.
    """
    rng, factor = runs.rng.spawn(1)[0], 1 / (1 + 1.5 / np.sqrt(runs.size))
    found, waiting = list(bells), list(range(len(bells)))
    for count, power in [(1, 0), *((_TRIES, power) for power in range(_MOST_NARROWINGS))]:
        if not waiting or count * len(waiting) > runs.left / 4:
            break
        tried = {k: replace(bells[k], across=factor**power) for k in waiting}
        u = [bell.from_standard(rng.standard_normal((count, runs.size))) for bell in tried.values()]
        margins = runs.run(np.concatenate(u)).margin.reshape(-1, count)
        for k, own in zip(tried, margins, strict=True):
            if own.min() <= 0:
                found[k] = tried[k]
                waiting.remove(k)
    return found


def clusters_among(failures: Array, worth: float) -> list[Cluster]:
    """Clusters fitted to failures of equal weight."""
    standard = Bell.round(np.zeros(failures.shape[1]))
    clusters = [Cluster(standard, standard, 1.0)]
    for _ in range(6):
        clusters = refit(clusters, failures, np.ones(len(failures)), worth)
    return as_guesses(clusters)


def as_guesses(clusters: Sequence[Cluster]) -> list[Cluster]:
    return [Cluster(cluster.bell, cluster.bell, cluster.share) for cluster in clusters]


class _History:
    """All failures so far, weighted as if drawn from the blend of all mixtures so far."""

    def __init__(self, size: int) -> None:
        self.u, self._log_cover = np.zeros((0, size)), np.zeros(0)
        self.stages: list[tuple[Mixture, int]] = []

    def add(self, mixture: Mixture, trials: int, failures: Array) -> None:
        self.stages.append((mixture, trials))
        old = np.logaddexp(self._log_cover, np.log(trials) + mixture.log_ratio(self.u))
        new = np.logaddexp.reduce([np.log(n) + m.log_ratio(failures) for m, n in self.stages])
        self.u, self._log_cover = np.concatenate([self.u, failures]), np.concatenate([old, new])

    @property
    def weights(self) -> Array:
        return special.softmax(-self._log_cover)

    @property
    def pf(self) -> float:
        return float(np.clip(np.exp(special.logsumexp(-self._log_cover)), 1e-300, 1.0))

    def spread_under(self, mixture: Mixture) -> float:
        """The `RunningEstimator.spread` to be expected from a mixture."""
        return float(self.weights @ np.exp(-mixture.log_ratio(self.u) - np.log(self.pf))) - 1


def importance_sampling(
    runs: Runs, clusters: list[Cluster], rough_pf: float, hopeless: float = np.inf
) -> tuple[RunningEstimator, list[Cluster]] | None:
    """The estimator and fitted clusters; None without failures or with a spread over `hopeless`.

    A batch is scored against the mixture that it was drawn from, which was fixed beforehand, so
    that adapting brings no bias. Stopping and restarting do bring a little, since large weights
    delay the one and prompt the other: up to about a fifth of the c.o.v., downwards.
    """
    history, estimator = _History(runs.size), RunningEstimator(max(rough_pf, 1e-300))
    mixture = mixture_of(clusters, estimator.unit)
    first = max(100, 3 * runs.size, 6 * len(clusters))
    count = min(first, runs.largest_batch, runs.left)
    fewest = _FEWEST_TRIALS / np.clip(runs.goal.cov, 0.01, 0.15)
    while count:
        batch = runs.run(mixture.draw(runs.rng, count))
        failures = batch[batch.margin <= 0]
        log_weights = -mixture.log_ratio(failures.u) - np.log(estimator.unit)
        estimator.add(count, failures, np.exp(log_weights))
        runs.check_failed_runs(estimator.broken_pf, estimator.pf)
        # The fewer the trials, the more room is left for regions that they have not met.
        at_most = estimator.interval[1] * (1 + 1000 / estimator.trials)
        is_far_below = runs.goal.is_low_enough(at_most)
        if runs.goal.is_met(estimator) and (estimator.trials >= fewest or is_far_below):
            break
        if len(history.stages) < _MOST_FITS and history.u.size < 2 * runs.largest_batch * runs.size:
            history.add(mixture, count, failures.u)
            if len(history.stages) >= 3 and len(history.u) == 0:
                return None
            if len(history.u) >= 2:
                clusters = refit(clusters, history.u, history.weights)
                mixture = mixture_of(clusters, history.pf)
                expected = history.spread_under(mixture)
                if _should_restart(estimator, expected, history, runs):
                    estimator = RunningEstimator(history.pf)
                    count = min(int(first * 1.3 ** len(history.stages)), runs.largest_batch)
                    count = min(count, runs.left)
                    continue
        elif estimator.spread > hopeless and runs.left > runs.spent:
            return None
        count = runs.next_trials(estimator, growth=0.6, fewest=fewest)
    return (estimator, as_guesses(clusters)) if estimator.hits else None


def _should_restart(
    estimator: RunningEstimator, expected: float, history: _History, runs: Runs
) -> bool:
    """Whether the trials so far were so poorly aimed that the goal is nearer without them."""
    is_poor = estimator.spread > 3 * expected + estimator.trials * runs.goal.cov**2 + 1
    is_unsettled = effective_count(history.weights) < 15 + runs.size / 2
    return (is_poor or is_unsettled) and runs.left > 2 * estimator.trials


def mixture_of(clusters: Sequence[Cluster], pf: float) -> Mixture:
    shares = np.array([cluster.share for cluster in clusters])
    shares = (1 - _LEAST_SHARE) * shares / shares.sum() + _LEAST_SHARE / len(shares)
    index = -special.ndtri(min(pf, 0.5))
    return Mixture([cluster.bell for cluster in clusters], shares, index)

"""Subset simulation (Au and Beck, 2001), with the conditional steps of Papaioannou et al. (2015).

A pilot chooses the levels and the step sizes. With those fixed, each first sample and its
descendants make one independent trial (Botev and Kroese, 2012). The estimate then has no bias, and
its error includes the correlation within chains and between levels.
"""

from dataclasses import dataclass

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.methods.sampling.estimator import Batch, RunningEstimator
from mdao_rel.methods.sampling.monte_carlo import estimator_of
from mdao_rel.methods.sampling.runs import Runs

PILOT_SIZE = 500
_SHARE = 0.1
_SMALLEST_PF = 1e-20
_ACCEPTANCE = 0.4


@dataclass(frozen=True)
class Level:
    """Each sample with a margin up to `threshold` starts a chain of `length` states."""

    threshold: float
    length: int
    step: float


@dataclass(frozen=True)
class Ladder:
    """The pilot's levels and its estimate, which is that of its last level if it met no failure."""

    levels: list[Level]
    estimator: RunningEstimator
    has_arrived: bool


def climb(runs: Runs, first: Batch) -> Ladder:
    """Lower the threshold level by level until failure is common, or out of reach."""
    scatter = np.ma.masked_invalid(first.by_mode).std(axis=0).filled(0.0)
    runs.margin.scales = np.where(scatter > 0, scatter, 1.0)
    batch, roots = runs.batch(first.u, first.by_mode), np.arange(len(first))
    levels: list[Level] = []
    step, weight = 0.6, 1.0
    while True:
        threshold = _next_threshold(batch.margin)
        inside = batch.margin <= threshold
        reached = RunningEstimator(weight)
        _count(reached, len(first), batch[inside], roots[inside])
        if threshold == 0:
            return Ladder(levels, reached if levels else estimator_of(batch), has_arrived=True)
        is_far = reached.pf < _SMALLEST_PF or runs.goal.is_low_enough(1.5 * reached.interval[1])
        if inside.all() or is_far or runs.left < len(first):
            return Ladder(levels, reached, has_arrived=False)
        level = Level(threshold, int(np.clip(len(first) // inside.sum(), 2, 20)), step)
        batch, step = _chains(runs, batch[inside], level, adapt=True)
        roots = np.tile(roots[inside], level.length)
        levels.append(Level(threshold, level.length, step))
        weight /= level.length


def _next_threshold(margins: Array) -> float:
    threshold = np.sort(margins)[int(_SHARE * len(margins)) - 1]
    # On a plateau, go on from the few samples that have left it.
    if threshold > 0 and np.mean(margins <= threshold) > 0.5 and margins.min() < threshold:
        threshold = margins[margins < threshold].max()
    return max(float(threshold), 0.0)


def _chains(runs: Runs, seeds: Batch, level: Level, *, adapt: bool = False) -> tuple[Batch, float]:
    """All states of the chains, step after step, and the step size that they end with."""
    states, step = [seeds], level.step
    for k in range(1, level.length):
        here = states[-1]
        moved = runs.run(np.sqrt(1 - step**2) * here.u + step * runs.rng.normal(size=here.u.shape))
        accepted = moved.margin <= level.threshold
        states.append(Batch.joined([here, moved])[np.arange(len(here)) + len(here) * accepted])
        if adapt:
            step = min(step * float(np.exp((accepted.mean() - _ACCEPTANCE) / np.sqrt(k))), 1.0)
    return Batch.joined(states), step


def _count(estimator: RunningEstimator, trials: int, failures: Batch, roots: np.ndarray) -> None:
    estimator.add(trials, failures, np.ones(len(failures)), np.bincount(roots).astype(float))


def subset_simulation(runs: Runs, ladder: Ladder) -> RunningEstimator:
    """Trials on the pilot's levels. The pilot's own estimate serves if few runs are left."""
    estimator = RunningEstimator(ladder.estimator.unit)
    cost = 1.0 + len(ladder.levels)
    count = ladder.estimator.trials
    if runs.left < 2 * cost * count:
        return ladder.estimator
    while (
        count
        and _add_trials(runs, ladder.levels, count, estimator)
        and not runs.goal.is_met(estimator)
    ):
        runs.check_failed_runs(estimator.broken_pf, estimator.pf)
        count = runs.next_trials(estimator, growth=1.0, cost=1.5 * cost)
    return estimator if estimator.hits else ladder.estimator


def _add_trials(runs: Runs, levels: list[Level], count: int, estimator: RunningEstimator) -> bool:
    """False if the runs gave out first; the unfinished trials are then not counted."""
    batch, roots = runs.run_plain(count), np.arange(count)
    for level in levels:
        inside = batch.margin <= level.threshold
        if inside.sum() * (level.length - 1) > runs.left:
            return False
        if not inside.any():
            break
        batch, _ = _chains(runs, batch[inside], level)
        roots = np.tile(roots[inside], level.length)
    _count(estimator, count, batch[batch.margin <= 0], roots[batch.margin <= 0])
    return True

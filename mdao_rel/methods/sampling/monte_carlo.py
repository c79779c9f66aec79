"""Plain Monte Carlo: slow for rare events, and free of assumptions."""

import numpy as np

from mdao_rel.methods.sampling.estimator import Batch, RunningEstimator
from mdao_rel.methods.sampling.runs import FEWEST_RUNS, Runs


def estimator_of(batch: Batch, estimator: RunningEstimator | None = None) -> RunningEstimator:
    """Count a batch that was drawn from the inputs' own distribution."""
    estimator = estimator or RunningEstimator(is_binomial=True)
    failures = batch[batch.margin <= 0]
    estimator.add(len(batch), failures, np.ones(len(failures)))
    return estimator


def monte_carlo(runs: Runs, pilot: Batch | None = None) -> RunningEstimator:
    estimator = estimator_of(pilot or runs.run_plain(min(FEWEST_RUNS, runs.left)))
    while not (runs.goal.is_met(estimator) or runs.goal.is_low_enough(estimator.interval[1])):
        if not (count := runs.next_trials(estimator, growth=0.5)):
            break
        estimator_of(runs.run_plain(count), estimator)
    return estimator

"""Plain Monte Carlo: slow for rare events, and free of assumptions."""

import numpy as np

from mdao_rel.methods.sampling.runs import FEWEST_RUNS, Runs
from mdao_rel.methods.sampling.tally import Batch, Tally


def tally_of(batch: Batch, tally: Tally | None = None) -> Tally:
    """Count a batch that was drawn from the inputs' own law."""
    tally = tally or Tally(is_binomial=True)
    failures = batch[batch.margin <= 0]
    tally.add(len(batch), failures, np.ones(len(failures)))
    return tally


def monte_carlo(runs: Runs, pilot: Batch | None = None) -> Tally:
    tally = tally_of(pilot or runs.run_plain(min(FEWEST_RUNS, runs.left)))
    while not (runs.goal.is_met(tally) or runs.goal.is_low_enough(tally.interval[1])):
        if not (count := runs.next_trials(tally, growth=0.5)):
            break
        tally_of(runs.run_plain(count), tally)
    return tally

"""What a sampler is asked for, and the model runs that it may spend on that."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mdao_rel.arrays import Array, as_number
from mdao_rel.errors import ConvergenceError, InputError, unknown_name, warn
from mdao_rel.events.algebra import Event
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.methods.limit_state import LimitStateFunction, LimitStateWrapper
from mdao_rel.methods.sampling.estimator import Batch, RunningEstimator
from mdao_rel.progress import Progress

FEWEST_RUNS = 100
_BATCH_NUMBERS = 1_000_000
_LONG_SECONDS = 600
_TIMED_SECONDS = 20  # a shorter start says little about the pace
# Samplers that aim at the tails reach inputs that will never occur. Failed runs there are counted
# as failures, and stop nothing while they make up less than this share of the probability.
_HARMLESS_SHARE = 1e-3


def default_max_runs(is_vectorized: bool, runs_per_sample: int = 1) -> int:
    return (10_000_000 if is_vectorized else 100_000) * runs_per_sample


@dataclass(frozen=True, kw_only=True)
class Goal:
    """When sampling ends, and what a failed run means."""

    cov: float
    seed: int
    max_runs: int
    on_failure: str
    stop_below: float | None = None
    # A first guess, for a model that solves states in each sample.
    runs_per_sample: float = 1.0
    fewest_runs: int = FEWEST_RUNS

    def __post_init__(self) -> None:
        if not 0 < as_number(self.cov, "cov") < 1:
            raise InputError(f"cov must lie between 0 and 1, as 0.05 for 5%: {self.cov!r}.")
        if isinstance(self.seed, bool) or not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0 up: {self.seed!r}.")
        runs = as_number(self.max_runs, "max_runs")
        if runs < self.fewest_runs or runs % 1:
            raise InputError(
                f"max_runs must be a whole number from {self.fewest_runs} up: {self.max_runs!r}."
            )
        if self.on_failure not in ("stop", "count"):
            raise unknown_name("on_failure", self.on_failure, ["stop", "count"])

    def is_low_enough(self, upper_limit: float) -> bool:
        return self.stop_below is not None and upper_limit < self.stop_below

    def check_failed_runs(
        self, limit_state: LimitStateFunction, broken_pf: float, pf: float
    ) -> None:
        matters = broken_pf > _HARMLESS_SHARE * max(pf, self.stop_below or 0.0)
        if matters and self.on_failure == "stop":
            remedy = "If a failed run means a failed design, pass on_failure='count'."
            raise ConvergenceError(f"{limit_state.failure(' on a sample')} {remedy}")

    def is_met(self, estimator: RunningEstimator) -> bool:
        is_precise = estimator.cov * estimator.caution <= self.cov
        return estimator.is_telling and (is_precise or self.is_low_enough(estimator.interval[1]))


class SearchBudgetError(Exception):
    """The searches have used their share of the runs."""


class Runs:
    """The model as the samplers see it. `count` gives its runs so far, whoever asked for them."""

    def __init__(
        self,
        limit_state: LimitStateFunction,
        event: Event,
        goal: Goal,
        count: Callable[[], int],
        progress: Progress,
    ) -> None:
        self._limit_state, self._count, self._progress = limit_state, count, progress
        self.event, self.goal, self.size = event, goal, limit_state.size
        self.for_searches = _Rationed(limit_state, self)
        self.margin = EventMargin(self.for_searches, event)
        self.rng = np.random.default_rng(goal.seed)
        self.largest_batch = max(_BATCH_NUMBERS // (limit_state.size + len(limit_state.names)), 100)
        self.failed, self._cost = 0, goal.runs_per_sample
        # A first run that only showed the shapes of the outputs is part of this budget.
        self._before = count() if count() > 1 else 0
        self._began = time.monotonic()
        self._expected: float | None = None
        self._has_announced = False

    @property
    def spent(self) -> int:
        return self._count() - self._before

    @property
    def left(self) -> int:
        """The samples that the remaining runs would pay for."""
        reserve = 4 * (self.goal.runs_per_sample - 1)  # for samples that take more than most
        return max(int((self.goal.max_runs - reserve - self.spent) / self._cost), 0)

    def run(self, u: Array) -> Batch:
        before, by_mode = self.spent, self._limit_state.sample(u)[:, self.margin.modes]
        if self.goal.runs_per_sample > 1 and len(u) >= 10:
            self._cost = max(1.1 * (self.spent - before) / len(u), 1.0)
        batch = self.batch(u, by_mode)
        self.failed += int(np.isneginf(batch.margin).sum())
        self.show()
        return batch

    def batch(self, u: Array, by_mode: Array) -> Batch:
        margin = self.margin.combine(by_mode)
        return Batch(u, by_mode, np.where(np.isnan(margin), -np.inf, margin))

    def is_origin_safe(self) -> bool:
        by_mode = self._limit_state.values(np.zeros((1, self.size)))[:, self.margin.modes]
        return bool(self.margin.combine(by_mode)[0] > 0)

    def run_plain(self, count: int) -> Batch:
        """Runs at inputs drawn from their own distribution, where no failed run is harmless."""
        batch = self.run(self.rng.standard_normal((count, self.size)))
        self.check_failed_runs(float(np.isneginf(batch.margin).any()), 1.0)
        return batch

    def check_failed_runs(self, broken_pf: float, pf: float) -> None:
        self.goal.check_failed_runs(self._limit_state, broken_pf, pf)

    def next_trials(
        self, estimator: RunningEstimator, *, growth: float, cost: float = 1.0, fewest: float = 0.0
    ) -> int:
        """The size of the next batch, at `cost` runs a trial; 0 if the runs are used up."""
        missing = max(estimator.trials_for(self.goal.cov), fewest + 1) - estimator.trials
        self._expect(missing * cost)
        wanted = np.clip(missing, 0.05 * estimator.trials + 16, growth * estimator.trials + 16)
        return int(min(wanted, self.largest_batch, self.left / cost))

    def _expect(self, more: float) -> None:
        more = min(more, self.left) * self._cost
        self._expected = self.spent + more
        elapsed = time.monotonic() - self._began
        seconds = elapsed * more / max(self.spent, 1)
        if seconds > _LONG_SECONDS and elapsed > _TIMED_SECONDS and not self._has_announced:
            self._has_announced = True
            cost = f"{more:,.0f} more model runs, or about {seconds / 60:,.0f} minutes"
            warn(f"Sampling may take {cost}. A larger cov or a smaller max_runs ends it sooner.", 2)

    def show(self) -> None:
        fraction = self.spent / self._expected if self._expected else None
        self._progress.update(fraction, f"{self.spent:,} runs")


class _Rationed(LimitStateWrapper):
    """Lets searches use up to half of the runs."""

    def __init__(self, limit_state: LimitStateFunction, runs: Runs) -> None:
        super().__init__(limit_state)
        self._runs = runs
        self._broken: set[bytes] = set()

    def _allow(self, runs: int) -> None:
        self._runs.show()
        if self._runs.spent + runs * self._runs.goal.runs_per_sample > self._runs.goal.max_runs / 2:
            raise SearchBudgetError

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        self._allow(len(u))
        values = self.inner.values(u, gradients_follow=gradients_follow)
        is_broken = np.isnan(values[:, self._runs.margin.modes]).any(axis=1)
        broken = {point.tobytes() for point in u[is_broken]}
        self._runs.failed += len(broken - self._broken)
        self._broken |= broken
        return values

    def gradients(self, u: Array) -> Array:
        self._allow(len(u) * 2 * self.size)
        return self.inner.gradients(u)

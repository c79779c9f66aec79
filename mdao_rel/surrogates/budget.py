"""The model runs that a surrogate may spend, and the two ways in which it gives up."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mdao_rel.arrays import Array
from mdao_rel.methods.limit_state import LimitStateFunction, LimitStateWrapper
from mdao_rel.progress import Progress


class OutOfRunsError(Exception):
    """The budget does not pay for the next runs."""


class MisfitError(Exception):
    """No surrogate stands for this model. Its text ends the sentence "... does not fit, as"."""


class Budget:
    """`count` gives the model's runs so far, and `uses` says what they were spent on."""

    def __init__(self, count: Callable[[], int], most: int, progress: Progress) -> None:
        self._count, self.most, self._progress = count, most, progress
        # A first run that only showed the shapes of the outputs is part of this budget.
        self._before = count() if count() > 1 else 0
        self.uses: Counter[str] = Counter()
        # Kept back for an audit, so that a budget that is too small still gives an interval.
        self.reserve = 0

    @property
    def spent(self) -> int:
        return self._count() - self._before

    @property
    def left(self) -> int:
        return max(self.most - self.reserve - self.spent, 0)

    @contextmanager
    def paying(self, runs: float, use: str) -> Iterator[None]:
        if runs > self.left:
            raise OutOfRunsError
        before = self._count()
        try:
            yield
        finally:
            self.uses[use] += self._count() - before
            self._progress.update(note=f"{self.spent:,} runs")


class Rationed(LimitStateWrapper):
    """The model as a guard's searches see it. A point takes `cost` runs, and a gradient more."""

    def __init__(self, inner: LimitStateFunction, budget: Budget, cost: int, steps: int) -> None:
        super().__init__(inner)
        self._budget, self._cost, self._steps = budget, cost, steps

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        with self._budget.paying(len(u) * self._cost, "guard"):
            return self.inner.values(u, gradients_follow=gradients_follow)

    def gradients(self, u: Array) -> Array:
        with self._budget.paying(len(u) * self._cost * self._steps, "guard"):
            return self.inner.gradients(u)

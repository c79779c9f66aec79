"""Counts a model's runs, and remembers them so that none is repeated."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, ReliabilityError
from mdao_rel.models.cache import Cache, Shelf
from mdao_rel.models.model import Model
from mdao_rel.models.runner import Numbers, Runner, Runs
from mdao_rel.models.variables import Layout, Variable
from mdao_rel.models.workers import Workers

_MOST_VECTORIZED = 20_000
_MOST_TASKS = 256


@dataclass(frozen=True)
class Resources:
    """Where a study's runs are made and kept."""

    workers: Workers
    cache: Cache | None = None

    @property
    def side_by_side(self) -> Callable[..., list]:
        return self.workers.side_by_side


class _Memory(dict[bytes, Array]):
    """Results by point. Past its size it forgets the oldest."""

    _BYTES = 250e6

    def store(self, key: bytes, result: Array) -> None:
        self[key] = result
        if len(self) > max(self._BYTES / (len(key) + result.nbytes + 200), 8):
            for old in list(self)[: len(self) // 4]:
                self.pop(old, None)


class Evaluator:
    """A model with a fixed list of inputs and outputs. A failed run gives NaN.

    An output given as a bare name and units takes its shape from a run at `first_point`.
    `watch` is called whenever runs have finished.
    """

    def __init__(
        self,
        model: Model,
        inputs: Mapping[str, Variable],
        outputs: Mapping[str, Variable | tuple[str, str | None]],
        first_point: Array,
        resources: Resources | None = None,
    ) -> None:
        model.check_inputs(list(inputs))
        self.model, self.resources = model, resources or Resources(Workers())
        self.evaluations = self.gradient_evaluations = self.failed_runs = 0
        self._recalled = 0
        self.uses_own_derivatives = model.derivatives == "supplied"
        self.watch: Callable[[], None] = lambda: None
        self._values, self._jacobians, self._lock = _Memory(), _Memory(), threading.Lock()
        self.last_failure = ""
        self._shelf: Shelf | None = None
        self._send = self.resources.workers.sender(Runner(model, inputs, list(outputs)))
        first = Runs()
        if not all(isinstance(output, Variable) for output in outputs.values()):
            ((_, first),) = self._send("first", [first_point[None]])
            self._count(first)
            if not first.shapes:
                raise self.failure(" on its first run")
        self.outputs = Layout(
            given
            if isinstance(given, Variable)
            else Variable(given[0], first.shapes[key], given[1])
            for key, given in outputs.items()
        )
        runner = Runner(model, inputs, list(outputs), self.outputs)
        self.inputs, self._send = runner.inputs, self.resources.workers.sender(runner)
        if first.shapes:
            first.count = 0
            first.values = runner.finite(self.outputs.values[None], first_point[None], first)
        if self.resources.cache is not None:
            self._shelf = self._checked(self.resources.cache.shelf(runner), first_point, first)
        if first.values is not None:
            self._keep(first_point[None], first)
            self._values.store(first_point.tobytes(), self._stored_or(first_point, first.values[0]))

    @property
    def spent(self) -> int:
        """Runs made or taken from the cache. Budgets count these, so a cache changes nothing."""
        return self.evaluations + self._recalled

    def _checked(self, shelf: Shelf, first_point: Array, first: Runs) -> Shelf:
        """The shelf, once the model has given again what is stored for a few points."""
        if first.values is not None:
            shelf.require_same("run", first_point, first.values[0])
        for kind, x in shelf.witnesses():
            ((_, runs),) = self._send(kind, [x[None]])
            self._count(runs)
            fresh = runs.values if kind == "run" else runs.jacobians
            assert fresh is not None
            shelf.require_same(kind, x, fresh[0])
        return shelf

    def _stored_or(self, x: Array, fresh: Array) -> Array:
        """A resumed study must see the very numbers that it saw before."""
        return fresh if self._shelf is None else self._shelf.find("run", x[None])[0][0]

    def failure(self, doing: str = "") -> ConvergenceError:
        """The error for a failed run that cannot be stepped around."""
        return ConvergenceError(
            f"The model failed{doing}: {self.last_failure}. Make it valid there, or bound the "
            "design variables and choose distributions that keep away from such inputs."
        )

    def values(self, points: Array, *, gradients_follow: bool = False) -> Array:
        """The outputs at each row.

        `gradients_follow` has the model's own derivatives taken at once. That spares an OpenMDAO
        problem a second run, and workers a second wait.
        """
        fresh = []
        if gradients_follow and self.uses_own_derivatives:
            fresh = [x for x in points if x.tobytes() not in self._values]
        if fresh and self.model.linearizes_by_running:
            self.supplied_jacobians(np.array(fresh))
        elif fresh:
            jobs = [partial(self.values, points), partial(self._try_jacobians, fresh)]
            values: Array = self.resources.side_by_side(jobs)[0]
            return values
        return self._recall(self._values, points, "run")

    def _try_jacobians(self, points: list[Array]) -> None:
        # Where the model itself fails they may raise anything. If they are needed, they will again.
        try:
            self.supplied_jacobians(np.array(points))
        except ReliabilityError:
            raise
        except Exception:
            return

    def supplied_jacobians(self, points: Array) -> Array:
        """The model's own derivatives at each row, as (points, outputs, inputs)."""
        return self._recall(self._jacobians, points, "linearize")

    def run(self, points: Numbers) -> Numbers:
        """The outputs at each row, not kept in memory: for samples."""
        return self._obtain("run", points)

    def _recall(self, memory: _Memory, points: Array, kind: str) -> Array:
        keys = [x.tobytes() for x in points]
        found = [memory.get(key) for key in keys]
        if rows := {keys[row]: row for row, known in enumerate(found) if known is None}:
            new = dict(zip(rows, self._obtain(kind, points[list(rows.values())]), strict=True))
            for key, result in new.items():
                memory.store(key, result)
            found = [new.get(key, known) for key, known in zip(keys, found, strict=True)]
        return np.array(found)

    def _obtain(self, kind: str, points: Numbers) -> Numbers:
        """Results from the cache where it has them, and from the model for the rest."""
        if self._shelf is None and len(points) == 1:  # most calls, and there is nothing to sort out
            ((_, runs),) = self._send(kind, [points])
            self._keep(points, runs)
            result = runs.values if kind == "run" else runs.jacobians
            assert result is not None
            return result
        shape = (self.outputs.size, self.inputs.size)[: 1 if kind == "run" else 2]
        results = np.empty((len(points), *shape), dtype=points.dtype)
        missing, failures = np.arange(len(points)), {}
        if self._shelf is not None:
            stored = self._shelf.find(kind, points)
            for row, (result, failure) in stored.items():
                results[row], failures[row] = result, failure
            missing = np.setdiff1d(missing, list(stored))
            with self._lock:
                self._recalled += len(stored) * (kind == "run" or self.model.linearizes_by_running)
        size = self._task_size(kind, len(missing))
        tasks = [missing[start : start + size] for start in range(0, len(missing), size)]
        for task, runs in self._send(kind, [points[rows] for rows in tasks]):
            rows = tasks[task]
            results[rows] = runs.values if kind == "run" else runs.jacobians
            failures[int(rows[0])] = runs.failure
            self._keep(points[rows], runs)
        # By position, so that the message does not depend on which worker finished last.
        if failed := [row for row, failure in failures.items() if failure]:
            self.last_failure = failures[min(failed)]
        return results

    def _task_size(self, kind: str, count: int) -> int:
        """It depends on the work alone, so that any number of workers rounds alike."""
        if kind == "run" and self.model.vectorized:
            return _MOST_VECTORIZED
        return 1 if self._shelf is not None else 1 + count // _MOST_TASKS

    def _count(self, runs: Runs) -> None:
        with self._lock:
            self.evaluations += runs.count
            self.gradient_evaluations += 0 if runs.jacobians is None else len(runs.jacobians)
            if runs.failure:
                self.last_failure = runs.failure
                if runs.values is not None:
                    self.failed_runs += int(np.isnan(runs.values).any(axis=1).sum())
        self.watch()

    def _keep(self, points: Numbers, runs: Runs) -> None:
        if self._shelf is not None:
            self._shelf.store(points, runs)
        if runs.jacobians is not None and runs.values is not None:
            for x, values in zip(points, runs.values, strict=True):
                self._values.store(x.tobytes(), values)
        self._count(runs)

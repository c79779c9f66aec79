"""Counts a model's runs, and remembers them so that none is repeated."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import DerivativesRefused, InputError, ReliabilityError, model_failure
from mdao_rel.execution.cache import CacheNamespace
from mdao_rel.execution.cache_audit import CacheAudit
from mdao_rel.execution.resources import Resources
from mdao_rel.execution.runs import Numbers, Runner, Runs

_MOST_VECTORIZED = 20_000
_MOST_TASKS = 256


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

    Outputs without a shape take it from a run at `first_point`. `watch` is called whenever runs
    have finished.
    """

    def __init__(
        self,
        runner: Runner,
        first_point: Array,
        resources: Resources,
        *,
        trusts_workers: bool = False,
    ) -> None:
        self.model, self.resources = runner.model, resources
        self.evaluations = self.gradient_evaluations = self.failed_runs = 0
        self._recalled = self._repeated = 0
        self.uses_own_derivatives = self.model.derivatives == "supplied"
        self.watch: Callable[[], None] = lambda: None
        self._values, self._jacobians, self._lock = _Memory(), _Memory(), threading.Lock()
        self._parts = _Memory()  # Jacobians of which only some rows are known
        self.last_failure = ""
        self._namespace: CacheNamespace | None = None
        self.audit: CacheAudit | None = None
        self._refusal = ""
        first = Runs()
        if not runner.has_shapes:
            ((_, first),) = resources.workers.sender(runner)("first", [first_point[None]])
            self._count(first)
            if not first.shapes:
                raise model_failure(self.last_failure, " on its first run")
            runner = runner.with_shapes(first.shapes)
        self.inputs, self.outputs = runner.inputs, runner.outputs
        self._send = resources.workers.sender(runner)
        may_differ = self.model.may_differ_on_workers and not trusts_workers
        if resources.workers.executor is not None and may_differ:
            self._require_same_on_workers(runner, first_point)
        if first.shapes:
            first.count = first.gradients = 0
            first.values = runner.finite(self.outputs.values[None], first_point[None], first)
        if self.resources.cache is not None:
            self._namespace = self.resources.cache.namespace(runner)
            self.audit = CacheAudit(self._namespace, runner, self._rerun)
            self.audit.open(first_point, None if first.values is None else first.values[0])
        if first.values is not None:
            self._keep(first_point[None], first)
            self._values.store(first_point.tobytes(), self._stored_or(first_point, first.values[0]))

    @property
    def counts(self) -> dict[str, Any]:
        return {"evaluations": self.evaluations, "gradient_evaluations": self.gradient_evaluations}

    @property
    def spent(self) -> int:
        """Runs made or taken from the cache. Budgets count these, so a cache changes nothing."""
        return self.evaluations + self._recalled - self._repeated

    def _rerun(self, kind: str, points: Array) -> Array:
        """Fresh results, past the memory and the cache; none if derivatives are refused."""
        found = dict(self._send(kind, list(points[:, None])))
        for runs in found.values():
            self._count(runs)
            self._repeated += runs.count
        part = "values" if kind.startswith("run") else "jacobians"
        results = [getattr(found[k], part) for k in sorted(found)]
        return np.array([result[0] for result in results if result is not None])

    def _require_same_on_workers(self, runner: Runner, x: Array) -> None:
        def here() -> Array:
            self._count(runs := runner.run(x[None]))
            self._repeated += 1
            return np.nan_to_num(np.asarray(runs.values)[0])

        own, remote = here(), np.nan_to_num(self._rerun("run", x[None])[0])
        if (differs := ~np.isclose(remote, own, rtol=1e-9, atol=1e-14)).any():
            differs &= np.abs(remote - own) > 10 * np.abs(here() - own)  # unless it is that noisy
        for k in np.flatnonzero(differs).tolist():
            raise InputError(
                f"{self.outputs.label(k)!r} is {own[k]:.10g} in the study's problem but "
                f"{remote[k]:.10g} on a worker, so workers would run another model. They are sent "
                "only values, options and solvers: make any other change in the function that "
                "builds the problem."
            )

    def charge(self, other: "Evaluator") -> None:
        """Count as its own the runs of another, which was made for other outputs."""
        other.check_cache()
        self._count(Runs(count=other.evaluations, gradients=other.gradient_evaluations))

    def check_cache(self) -> None:
        """Refuse the cache unless the model repeats the hits that a result would rest on most."""
        if self.audit is not None:
            self.audit.check()

    def forget(self) -> None:
        """Empty the memory, because the model has changed."""
        self._values.clear()
        self._jacobians.clear()
        self._parts.clear()

    def _stored_or(self, x: Array, fresh: Array) -> Array:
        """A resumed study must see the very numbers that it saw before."""
        stored = {} if self._namespace is None else self._namespace.find("run", x[None])
        return stored.get(0, fresh)

    def values(
        self, points: Array, *, gradients_follow: bool = False, rows: Marks | None = None
    ) -> Array:
        """The outputs at each row.

        `gradients_follow` has the model's own derivatives taken at once. That spares an OpenMDAO
        problem a second run, and workers a second wait. `rows` are as for `supplied_jacobians`.
        """
        fresh = []
        if gradients_follow and self.uses_own_derivatives:
            fresh = [k for k, x in enumerate(points) if x.tobytes() not in self._values]
        if fresh and self.model.linearizes_by_running:
            with suppress(DerivativesRefused):
                self.supplied_jacobians(points[fresh], None if rows is None else rows[fresh])
        elif fresh:
            jobs = [partial(self.values, points), partial(self._try_jacobians, points[fresh])]
            values: Array = self.resources.side_by_side(jobs)[0]
            return values
        return self._recall(self._values, points, "run")

    def _try_jacobians(self, points: Array) -> None:
        # Where the model itself fails they may raise anything. If they are needed, they will again.
        try:
            self.supplied_jacobians(points)
        except DerivativesRefused:
            return
        except ReliabilityError:
            raise
        except Exception:
            return

    @property
    def spares_rows(self) -> bool:
        """Whether it pays to say which derivatives are wanted. A cache holds whole ones only."""
        is_able = self.uses_own_derivatives and self.model._spares_entries(self.outputs.size)
        return bool(is_able) and self._namespace is None

    def supplied_jacobians(self, points: Array, rows: Marks | None = None) -> Array:
        """The model's own derivatives at each point, as (points, outputs, inputs).

        If it `spares_rows`, those of outputs that `rows` does not mark for a point may be NaN.
        """
        if self._refusal:
            raise DerivativesRefused(self._refusal)
        if rows is not None and self.spares_rows:
            return self._rows_of_jacobians(points, rows)
        return self._recall(self._jacobians, points, "linearize")

    def _rows_of_jacobians(self, points: Array, rows: Marks) -> Array:
        keys, found = [x.tobytes() for x in points], {}
        missing: dict[bytes, Marks] = {}
        for key, wanted in zip(keys, rows, strict=True):
            found[key] = known = self._jacobians.get(key, self._parts.get(key))
            if known is None or (key not in self._jacobians and np.isnan(known[wanted]).any()):
                missing[key] = wanted | missing.get(key, False)
        tasks = [np.r_[np.frombuffer(key), wanted][None] for key, wanted in missing.items()]
        for task, runs in self._send("linearize_rows", tasks) if tasks else ():
            self._keep(x := tasks[task][:, : self.inputs.size], runs)
            if runs.jacobians is not None:
                new, known = runs.jacobians[0], found[key := x.tobytes()]
                found[key] = merged = new if known is None else np.where(np.isnan(new), known, new)
                is_whole = runs.failure or not np.isnan(merged).any()
                (self._jacobians if is_whole else self._parts).store(key, merged)
        if self._refusal:
            raise DerivativesRefused(self._refusal)
        return np.array([found[key] for key in keys])

    def run(self, points: Numbers) -> Numbers:
        """The outputs at each row, not kept in memory: for samples."""
        return self._obtain("run", points)

    def known(self, first: Array, count: int) -> tuple[Array, Array, dict[int, Array]]:
        """Runs that cost nothing: their points, their outputs, and the Jacobians of some rows.

        They are up to `count` of the latest in memory, and as many that the cache held before any
        of the points `first`. Their order does not depend on when they were made.
        """
        values = dict(list(self._values.items())[-count:])
        jacobians = {**self._parts, **self._jacobians}
        if self._namespace is not None:
            stored = self._namespace.points_before(first, count).astype(float)
            for kind, known in (("run", values), ("linearize", jacobians)):
                for row, result in self._namespace.find(kind, stored).items():
                    known.setdefault(stored[row].tobytes(), result)
        keys = sorted(values)
        return (
            np.frombuffer(b"".join(keys)).reshape(len(keys), self.inputs.size),
            np.reshape([values[key] for key in keys], (len(keys), self.outputs.size)),
            {row: jacobians[key] for row, key in enumerate(keys) if key in jacobians},
        )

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
        if (
            self._namespace is None and len(points) == 1
        ):  # most calls, and there is nothing to sort out
            ((_, runs),) = self._send(kind, [points])
            self._keep(points, runs)
            result = runs.values if kind == "run" else runs.jacobians
            if result is None:
                raise DerivativesRefused(self._refusal)
            return result
        shape = (self.outputs.size, self.inputs.size)[: 1 if kind == "run" else 2]
        results = np.empty((len(points), *shape), dtype=points.dtype)
        missing, failures = self._read_cache(kind, points, results), {}
        size = self._task_size(kind, len(missing))
        tasks = [missing[start : start + size] for start in range(0, len(missing), size)]
        for task, runs in self._send(kind, [points[rows] for rows in tasks]):
            rows = tasks[task]
            if not runs.refusal:
                results[rows] = runs.values if kind == "run" else runs.jacobians
            failures[int(rows[0])] = runs.failure
            self._keep(points[rows], runs)
        if self._refusal and kind != "run":
            raise DerivativesRefused(self._refusal)
        # By position, so that the message does not depend on which worker finished last.
        if failed := [row for row, failure in failures.items() if failure]:
            self.last_failure = failures[min(failed)]
        return results

    def _read_cache(self, kind: str, points: Numbers, results: Numbers) -> Indices:
        """Fill in the results that are stored, and return the rows that are not."""
        if self._namespace is None or self.audit is None:
            return np.arange(len(points))
        stored = self._namespace.find(kind, points)
        if rows := list(stored):
            results[rows] = list(stored.values())
            if kind == "run" and np.isrealobj(points):
                self.audit.note(points[rows], results[rows])
            with self._lock:
                self._recalled += len(rows) * (kind == "run" or self.model.linearizes_by_running)
        if len(rows) < len(points):  # before anything new is built on what was stored
            self.audit.check(only_if_due=True)
        return np.setdiff1d(np.arange(len(points)), rows)

    def _task_size(self, kind: str, count: int) -> int:
        """It depends on the work alone, so that any number of workers rounds alike."""
        if kind == "run" and self.model.vectorized:
            return _MOST_VECTORIZED
        return 1 if self._namespace is not None else 1 + count // _MOST_TASKS

    def _count(self, runs: Runs) -> None:
        with self._lock:
            self.evaluations += runs.count
            self.gradient_evaluations += runs.gradients
            if runs.refusal:
                self._refusal, self.uses_own_derivatives = runs.refusal, False
            if runs.failure:
                self.last_failure = runs.failure
                if runs.values is not None:
                    self.failed_runs += int(np.isnan(runs.values).any(axis=1).sum())
        self.watch()

    def _keep(self, points: Numbers, runs: Runs) -> None:
        if self._namespace is not None:
            self._namespace.store(points, runs)
        if runs.jacobians is not None and runs.values is not None:
            for x, values in zip(points, runs.values, strict=True):
                if x.tobytes() not in self._values:  # a cache, too, keeps the first that it gets
                    self._values.store(x.tobytes(), values)
        self._count(runs)

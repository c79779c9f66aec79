"""Hands a model's runs to a `concurrent.futures.Executor`, or makes them here if there is none."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

from mdao_rel.errors import InputError, ReliabilityError
from mdao_rel.execution.runs import Numbers, Runner, Runs
from mdao_rel.execution.working_folder import own_folder

T = TypeVar("T")
# Sends batches of points to a method of a runner, and yields (position, runs) as they finish.
Sender = Callable[[str, Sequence[Numbers]], Iterator[tuple[int, Runs]]]

_MOST_THREADS = 64
_UNPACKED: OrderedDict[str, Any] = OrderedDict()
_UNPACKING = threading.Lock()


def _unpack(token: str, packed: bytes) -> "_Parcel":
    """Each worker keeps what it has unpacked, so that it builds a model once."""
    with _UNPACKING:
        if token not in _UNPACKED:
            _UNPACKED[token] = pickle.loads(packed)
            while len(_UNPACKED) > 256:
                _UNPACKED.popitem(last=False)
        return _Parcel(_UNPACKED[token], is_remote=True)


class _Parcel:
    """A runner on its way to a worker. A thread gets the thing itself, and a process a copy."""

    def __init__(self, runner: Runner, is_remote: bool = False) -> None:
        self.runner, self.is_remote = runner, is_remote
        self._packed: tuple[str, bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self._packed is None:
            try:
                self._packed = uuid.uuid4().hex, cloudpickle.dumps(self.runner)
            except Exception as error:
                raise InputError(
                    f"The model cannot be sent to another process: {error}. Open such things "
                    "inside the function, or use a ThreadPoolExecutor."
                ) from None
        return _unpack, self._packed


def _work(parcel: _Parcel, kind: str, points: Numbers, home: Path, scratch: Path) -> Runs:
    runner = parcel.runner
    with own_folder(home, scratch, moves=parcel.is_remote, alone=runner.model.exchanges_files):
        runs: Runs = getattr(runner, kind)(points)
    return runs


class Workers:
    """An executor, if there is one. Its processes make their working folders in `scratch`."""

    def __init__(self, executor: Executor | None = None, scratch: Path = Path()) -> None:
        self.executor, self._scratch = executor, scratch
        self._pending: set[Future[Runs]] = set()
        self._is_stopped = False

    def sender(self, runner: Runner) -> Sender:
        if self.executor is None:
            return lambda kind, batches: enumerate(map(getattr(runner, kind), batches))
        runner.model.check_can_travel()
        return partial(self._send, _Parcel(runner), Path.cwd())

    def _send(
        self, parcel: _Parcel, home: Path, kind: str, batches: Sequence[Numbers]
    ) -> Iterator[tuple[int, Runs]]:
        assert self.executor is not None
        futures: dict[Future[Runs], int] = {}
        error: Exception | None = None
        try:
            for k, points in enumerate(batches):
                if self._is_stopped:
                    raise ReliabilityError("The study was stopped.")
                futures[self.executor.submit(_work, parcel, kind, points, home, self._scratch)] = k
            self._pending.update(futures)
            for future in as_completed(futures):
                try:
                    runs = future.result()
                except Exception as raised:
                    # Start nothing new, but keep what the other workers are about to finish.
                    error = error or raised
                    for other in futures:
                        other.cancel()
                else:
                    yield futures[future], runs
        except BrokenExecutor as raised:
            error = raised
        finally:
            self._pending.difference_update(futures)
            for future in futures:
                future.cancel()
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            raise ReliabilityError(
                "A worker died: the model may have crashed or run out of memory, or the script "
                "lacks `if __name__ == '__main__':`. With a cache, no finished run is lost."
            ) from error
        if error is not None:
            raise error

    def side_by_side(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """The results of independent jobs, whose model runs overlap if there is an executor.

        Each further job gets a thread of its own here, in which it mostly waits for the executor.
        """
        if self.executor is None or len(jobs) < 2:
            return [job() for job in jobs]
        with ThreadPoolExecutor(min(len(jobs) - 1, _MOST_THREADS)) as threads:
            others = [threads.submit(job) for job in jobs[1:]]
            try:
                return [jobs[0](), *(other.result() for other in others)]
            except KeyboardInterrupt:
                self._is_stopped = True
                for future in list(self._pending):
                    future.cancel()
                raise
            finally:
                for other in others:
                    other.cancel()

"""Opens and closes what a study's model runs need: workers and a cache."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from copy import copy
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mdao_rel.errors import InputError
from mdao_rel.models.cache import Cache
from mdao_rel.models.evaluator import Resources
from mdao_rel.models.workers import Workers

_MOST_WORKERS = 1024


@contextmanager
def running(
    executor: Executor | int | None, cache: str | PathLike[str] | None
) -> Iterator[Resources]:
    """A number of workers starts that many local processes, and ends them afterwards."""
    is_count = type(executor) is int and 1 <= executor <= _MOST_WORKERS
    if not (executor is None or is_count or hasattr(executor, "submit")):
        raise InputError(
            f"executor is a concurrent.futures.Executor, or a number of local processes from 1 to "
            f"{_MOST_WORKERS}; not {executor!r}."
        )
    with ExitStack() as stack:
        opened = None if cache is None else stack.enter_context(closing(Cache(cache)))
        workers = Workers()
        if executor is not None:
            scratch = tempfile.TemporaryDirectory(prefix="mdao-rel-", ignore_cleanup_errors=True)
            folder = Path(stack.enter_context(scratch))
            if isinstance(executor, int):
                executor = stack.enter_context(_local_processes(executor))
            workers = Workers(executor, folder)
        yield Resources(workers, opened)


def for_model(resources: Resources, name: str) -> Resources:
    """The same resources for one of several models, whose runs the cache keeps apart."""
    if resources.cache is None:
        return resources
    cache = copy(resources.cache)
    cache.model = name
    return replace(resources, cache=cache)


@contextmanager
def _local_processes(count: int) -> Iterator[Executor]:
    # Spawned, not forked: a fork would copy open databases and the locks of other threads.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool
    except BaseException:
        for process in list((pool._processes or {}).values()):
            _kill_with_children(process.pid)
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _kill_with_children(pid: int | None) -> None:
    if pid is not None and hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _start_worker() -> None:
    """Lead a process group, so that solvers end with their worker, and it with the study."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setpgrp"):
        os.setpgrp()

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        _kill_with_children(os.getpid())
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()

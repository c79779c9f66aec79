"""Local worker processes that end with their study, as does everything that they started."""

import multiprocessing
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


@contextmanager
def local_processes(count: int, scratch: Path) -> Iterator[Executor]:
    """`scratch` holds the workers' folders, and is removed by them if the study is killed."""
    # Spawned, not forked: a fork would copy open databases and the locks of other threads.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(count, context, _start_worker, (scratch,))
    try:
        yield pool
    except BaseException:
        for process in list((pool._processes or {}).values()):
            if process.pid is not None:
                _end_descendants(process.pid)
                _end_group(process.pid)
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _end_descendants(pid: int) -> None:
    """`ExternalCodeComp` gives a solver a process group of its own, so the worker's is not all."""
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            _end_group(process.pid)
            with suppress(psutil.Error):
                process.kill()


def _end_group(leader: int) -> None:
    """A group also holds what its members have left behind, which has no parent to be found by."""
    if hasattr(os, "killpg"):
        with suppress(OSError):  # it leads no group, or has ended
            os.killpg(leader, signal.SIGKILL)


def _start_worker(scratch: Path) -> None:
    """Lead a process group, so that solvers end with their worker, and it with the study."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setpgrp"):
        os.setpgrp()

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        _end_descendants(os.getpid())
        shutil.rmtree(scratch, ignore_errors=True)
        _end_group(os.getpid())
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()

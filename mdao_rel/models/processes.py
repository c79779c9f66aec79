"""Local worker processes that end with their study, as does everything that they started."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path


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
                _kill_groups([*_descendants(process.pid), process.pid])
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _parents() -> dict[int, int]:
    """The parent of every process, where the system tells."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, ValueError, IndexError):
            # The program's name, in brackets, may hold anything.
            parents[int(stat.parent.name)] = int(stat.read_bytes().rpartition(b")")[2].split()[1])
    if not parents and os.name == "posix":
        with suppress(OSError, ValueError, subprocess.SubprocessError):
            listing = subprocess.check_output(["ps", "-A", "-o", "pid=", "-o", "ppid="], timeout=10)
            parents = {int(pid): int(ppid) for pid, ppid in map(bytes.split, listing.splitlines())}
    return parents


def _descendants(pid: int) -> list[int]:
    """`ExternalCodeComp` gives a solver a process group of its own, so the worker's is not all."""
    parents, family = _parents(), [pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return family[1:]


def _kill_groups(leaders: list[int]) -> None:
    for pid in leaders if hasattr(os, "killpg") else ():
        with suppress(OSError):  # it leads no group, or has ended
            os.killpg(pid, signal.SIGKILL)


def _start_worker(scratch: Path) -> None:
    """Lead a process group, so that solvers end with their worker, and it with the study."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "setpgrp"):
        os.setpgrp()

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        _kill_groups(_descendants(os.getpid()))
        shutil.rmtree(scratch, ignore_errors=True)
        _kill_groups([os.getpid()])
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()

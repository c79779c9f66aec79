"""Opens and closes what a study's model runs need: workers and a cache."""

import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from mdao_rel.errors import InputError
from mdao_rel.execution.cache import Cache
from mdao_rel.execution.processes import local_processes
from mdao_rel.execution.workers import Workers

_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Resources:
    """Where a study's runs are made and kept: by default here, and nowhere."""

    workers: Workers = field(default_factory=Workers)
    cache: Cache | None = None

    @property
    def side_by_side(self) -> Callable[..., list]:
        return self.workers.side_by_side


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
                executor = stack.enter_context(local_processes(executor, folder))
            workers = Workers(executor, folder)
        yield Resources(workers, opened)

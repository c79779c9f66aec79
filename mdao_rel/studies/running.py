"""Opens and closes what a study's model runs need: workers and a cache."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mdao_rel.errors import InputError
from mdao_rel.models.cache import Cache
from mdao_rel.models.evaluator import Resources
from mdao_rel.models.processes import local_processes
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
                executor = stack.enter_context(local_processes(executor, folder))
            workers = Workers(executor, folder)
        yield Resources(workers, opened)


def for_model(resources: Resources, name: str) -> Resources:
    """The same resources for one of several models, whose runs the cache keeps apart."""
    if resources.cache is None:
        return resources
    cache = copy(resources.cache)
    cache.model = name
    return replace(resources, cache=cache)

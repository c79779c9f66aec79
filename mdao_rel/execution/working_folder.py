"""A working folder for each worker process, so that wrapped solvers keep their files apart."""

import atexit
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path

_MOST_COPIED_BYTES = 100e6

# A process has one working directory, which all of its threads share.
_ONE_AT_A_TIME, _MOVING = threading.Lock(), threading.Lock()
_came_from: list[Path] = []


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


@cache
def _mirror(home: Path, scratch: Path) -> Path:
    """A new folder in which the study's relative paths still lead somewhere.

    Files are copied, smallest first, because a link would let workers write through it to one
    file. Folders, and whatever is too large to copy, are linked, as is all in the folders above.
    """
    scratch.mkdir(parents=True, exist_ok=True)
    root = Path(tempfile.mkdtemp(prefix="worker-", dir=scratch))
    atexit.register(shutil.rmtree, root, ignore_errors=True)  # on a node that the study is not on
    folder = root / home.relative_to(home.anchor)
    folder.mkdir(parents=True, exist_ok=True)
    for above, mirrored in zip(home.parents, folder.parents, strict=False):
        for path in _entries(above):
            with suppress(OSError):  # the one that leads down to the folder is there already
                (mirrored / path.name).symlink_to(path, target_is_directory=path.is_dir())
    sizes = {}
    for path in _entries(home):
        try:
            sizes[path] = path.stat().st_size if path.is_file() else float("inf")
        except OSError:
            continue
    total = 0.0
    for path in sorted(sizes, key=lambda path: sizes[path]):
        total += sizes[path]
        try:
            if total <= _MOST_COPIED_BYTES:
                shutil.copy2(path, folder)
            else:
                (folder / path.name).symlink_to(path, target_is_directory=path.is_dir())
        except OSError:
            continue  # gone or unreadable; a model that needs it will say so
    return folder


@contextmanager
def own_folder(home: Path, scratch: Path, *, moves: bool, alone: bool) -> Iterator[None]:
    """Work in this process's own folder if it `moves`, and with no other thread if `alone`."""
    with _ONE_AT_A_TIME if alone else nullcontext():
        if moves:
            with _MOVING:
                folder = _mirror(home, scratch)
                _came_from.append(Path.cwd())
                os.chdir(folder)
        try:
            yield
        finally:
            if moves:
                with _MOVING:
                    os.chdir(_came_from.pop())

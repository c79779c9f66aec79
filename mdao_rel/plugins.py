"""What installed packages add, found through their entry points. The bundled ones do the same."""

import sys
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from mdao_rel.errors import ReliabilityError

Kind = Literal["cases", "commands", "drivers", "formulations", "methods"]


def installed(kind: Kind) -> dict[str, EntryPoint]:
    """The entry points of one kind by name. Nothing is imported."""
    return {point.name: point for point in sorted(_points(f"mdao_rel.{kind}"))}


def components() -> list[EntryPoint]:
    """The OpenMDAO components of the packages that have an entry point of ours."""
    points = _points("openmdao_component")
    ours = (p for p in points if p.dist and any(map(_is_ours, p.dist.entry_points.groups)))
    return sorted(ours, key=lambda point: point.value)


def package_of(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.value


def load(point: EntryPoint) -> Any:
    """Import one entry point. A broken plugin is an error only to whoever asks for it."""
    label = f"{point.name!r} of the package {package_of(point)!r}"
    if _is_ours(point.group):
        for other in _points(point.group).select(name=point.name):
            if other.value != point.value:
                raise ReliabilityError(
                    f"{label} is also offered by {package_of(other)!r}. Uninstall one of the two."
                )
    try:
        loaded = point.load()
    except (Exception, SystemExit) as error:  # a module may call sys.exit when it is imported
        raise ReliabilityError(
            f"{label} failed to load: {type(error).__name__}: {' '.join(str(error).split())}. "
            "Repair or uninstall that package."
        ) from error
    is_case = point.group == "mdao_rel.cases"
    if not (isinstance(loaded, ModuleType) if is_case else callable(loaded)):
        form = "package.module" if is_case else "package.module:name"
        raise ReliabilityError(f"{label} points at {point.value!r}, but must be {form!r}.")
    return loaded


def _points(group: str) -> EntryPoints:
    # Reading every package's metadata is slow, and installing one changes its folder's time.
    stamps = []
    for folder in map(Path, sys.path):
        with suppress(OSError):
            stamps.append((folder.absolute(), folder.stat().st_mtime_ns))
    return _scanned(group, tuple(stamps))


@lru_cache(maxsize=16)
def _scanned(group: str, folders: tuple[tuple[Path, int], ...]) -> EntryPoints:
    return entry_points(group=group)


def _is_ours(group: str) -> bool:
    return group.startswith("mdao_rel.")

"""What installed packages add, found through their entry points. The bundled ones do the same."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from mdao_rel.errors import ReliabilityError

Kind = Literal["cases", "commands", "drivers", "methods"]


def installed(kind: Kind) -> dict[str, EntryPoint]:
    """The entry points of one kind by name. Nothing is imported."""
    return {point.name: point for point in sorted(entry_points(group=f"mdao_rel.{kind}"))}


def load(point: EntryPoint) -> Any:
    """Import one entry point. A broken plugin is an error only to whoever asks for it."""
    try:
        return point.load()
    except Exception as error:
        package = point.dist.name if point.dist else point.module
        raise ReliabilityError(
            f"{point.name!r} of the package {package!r} failed to load: "
            f"{type(error).__name__}: {error}. Repair or uninstall that package."
        ) from error

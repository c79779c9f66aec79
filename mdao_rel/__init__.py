"""Reliability-based design for OpenMDAO. The names in `__all__` are the public interface."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdao_rel.api import *  # noqa: F403
else:
    # The names load on first use, so that `mdao-rel --help` does not wait for OpenMDAO.
    def __getattr__(name: str) -> Any:
        if name == "__all__" or not (name.startswith("_") or find_spec(f"{__name__}.{name}")):
            api = import_module("mdao_rel.api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __getattr__("__all__")

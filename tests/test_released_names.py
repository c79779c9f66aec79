"""Every name and argument that was released is still there, in its place.

`stored/names-*.json` are what `signatures` gave at each release.
"""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

PACKAGES = ["mdao_rel", "mdao_rel_fuzzy", "mdao_rel_load_sharing", "mdao_rel_supplier_bounds"]


def arguments(thing):
    """Those that may be given by position, and those that may be given by name alone."""
    is_result = dataclasses.is_dataclass(thing) and hasattr(thing, "to_dict")
    try:
        found = () if is_result else inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        found = ()
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    return [[own.name for own in found if own.kind is kind] for kind in kinds]


def signatures():
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = arguments(thing)
            ours = [k for k in getattr(thing, "__mro__", ()) if k.__module__.startswith("mdao_rel")]
            for member in sorted({m for kind in ours for m in vars(kind) if m[0] != "_"}):
                found[f"{path}.{member}"] = arguments(getattr(thing, member))
    return found


@pytest.mark.parametrize("release", sorted(Path(__file__).parent.glob("stored/names-*.json")))
def test_a_released_call_still_fits(release):
    today, broken = signatures(), []
    for name, (in_order, by_name) in json.loads(release.read_text(encoding="utf-8")).items():
        first, rest = today.get(name, (None, None))
        if first is None or first[: len(in_order)] != in_order or set(by_name) - {*first, *rest}:
            broken.append(name)
    assert broken == []

"""Cases: modules or files that define `build(...)` for a study or `analyze(...)` for figures."""

import ast
import codecs
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from mdao_rel import plugins
from mdao_rel.errors import InputError, unknown_name

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Case:
    """The keyword parameters of a case's function are its settings.

    `options` are those of `optimize` that it runs with, unless the command gives others.
    """

    name: str
    summary: str
    function: Callable[..., Any]
    is_analysis: bool
    options: Mapping[str, Any]

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.function).parameters.values()
        by_name = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        return {p.name: p.default for p in by_name}

    def settings(self, texts: Mapping[str, str]) -> dict[str, Any]:
        """The settings as typed on a command line, each converted like its default."""
        defaults = self.defaults
        given = {key.replace("-", "_"): text for key, text in texts.items()}
        for key in given.keys() - defaults.keys():
            raise unknown_name(f"setting of {self.name}:", key, defaults)
        for key, default in defaults.items():
            if default is inspect.Parameter.empty and key not in given:
                raise InputError(f"{self.name} needs a setting: add --set {key}=VALUE.")
        return {key: _converted(key, text, defaults[key]) for key, text in given.items()}


def literal(text: str) -> Any:
    """A number, list or truth value as typed on a command line, or else the text itself."""
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text.strip(), text.strip()))
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return text


def _converted(key: str, text: str, default: Any) -> Any:
    text = text.strip()
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in _TRUTH:
            raise InputError(f"The setting {key} is true or false, not {text!r}.")
        return _TRUTH[text.lower()]
    value = literal(text)
    if isinstance(default, int | float) and not isinstance(value, int | float):
        raise InputError(f"The setting {key} is a number, such as {default}; not {text!r}.")
    return value


def load_case(name: str) -> Case:
    """An installed case by its name, or a user's Python file, which is run."""
    installed = plugins.installed("cases")
    if name in installed:
        return _case_of(name, vars(plugins.load(installed[name])))
    path = Path(name).expanduser()
    if path.suffix.lower() != ".py":
        raise InputError(f"{unknown_name('case', name, installed)} Or give a .py file.")
    if not path.is_file():
        raise InputError(f"There is no file {name}.")
    sys.path.insert(0, str(path.absolute().parent))  # as for a script: it may import its neighbours
    source = path.read_bytes()
    if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell writes it
        source = source.decode("utf-16").encode()
    module = ModuleType("<case>")
    module.__file__ = str(path.absolute())
    exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    return _case_of(name, vars(module))


def _case_of(name: str, names: Mapping[str, Any]) -> Case:
    function = names.get("build", names.get("analyze"))
    if not callable(function):
        raise InputError(
            f"{name} is not a case. Define build(), which returns a Study, or analyze(), which "
            "returns a dict of figures."
        )
    summary = (names.get("__doc__") or "").strip().partition("\n")[0]
    method = names.get("DEFAULT_METHOD")
    return Case(name, summary, function, "build" not in names, {"method": method} if method else {})

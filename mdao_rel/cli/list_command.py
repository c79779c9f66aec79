"""The command `mdao-rel list`."""

import argparse
from collections.abc import Collection
from importlib.metadata import EntryPoint
from inspect import Parameter

from mdao_rel import plugins
from mdao_rel.cli.arguments import COMMANDS
from mdao_rel.cli.cases import load_case
from mdao_rel.drivers.names import DRIVERS
from mdao_rel.errors import ReliabilityError
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.studies.analysis.methods import METHODS

_WIDTH = 23


def _describe_case(name: str) -> str:
    case = load_case(name)
    settings = [f"{k}={'?' if v is Parameter.empty else v}" for k, v in case.defaults.items()]
    return case.summary + (f"\n{'':{_WIDTH + 3}}--set {' '.join(settings)}" if settings else "")


def _describe(point: EntryPoint, built_in: Collection[str]) -> str:
    if point.name in built_in:
        return f"UNUSED: the package {plugins.package_of(point)!r} chose a name that is built in."
    try:
        if point.group == "mdao_rel.cases":
            return _describe_case(point.name)
        return (plugins.load(point).__doc__ or "").strip().partition("\n")[0]
    except ReliabilityError as error:
        return f"BROKEN: {error}"


def _print_section(title: str, rows: list[tuple[str, str]]) -> None:
    if rows:
        print(f"\n{title}")
    for name, text in rows:
        print(f"  {name:{_WIDTH}} {text}")


def execute(args: argparse.Namespace) -> int:
    print(f"Formulations: {', '.join(FORMULATIONS)}")
    print(f"Methods: {', '.join(METHODS)}")
    print(f"Drivers: {', '.join(DRIVERS)}")
    sections: list[tuple[plugins.Kind, str, Collection[str]]] = [
        ("cases", "Cases", ()),
        ("formulations", "Formulations from plugins", FORMULATIONS),
        ("methods", "Methods from plugins", METHODS),
        ("drivers", "Drivers from plugins", DRIVERS),
        ("commands", "Commands from plugins", COMMANDS),
    ]
    for kind, title, built_in in sections:
        points = plugins.installed(kind)
        _print_section(title, [(name, _describe(p, built_in)) for name, p in points.items()])
    rows = [(p.value.partition(":")[2] or p.name, _describe(p, ())) for p in plugins.components()]
    _print_section("OpenMDAO components", rows)
    return 0

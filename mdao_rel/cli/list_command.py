"""`mdao-rel list`"""

import argparse
from inspect import Parameter

from mdao_rel import plugins
from mdao_rel.drivers.names import DRIVERS
from mdao_rel.errors import ReliabilityError
from mdao_rel.groups.formulations import FORMULATIONS
from mdao_rel.studies.cases import load_case


def _describe_case(name: str) -> str:
    case = load_case(name)
    settings = [f"{k}={'?' if v is Parameter.empty else v}" for k, v in case.defaults.items()]
    return case.summary + (f"\n{'':22}--set {' '.join(settings)}" if settings else "")


def execute(args: argparse.Namespace) -> int:
    print(f"Formulations: {', '.join(FORMULATIONS)}\nDrivers: {', '.join(DRIVERS)}")
    kinds: dict[plugins.Kind, str] = {
        "cases": "Cases",
        "methods": "Methods from plugins",
        "drivers": "Drivers from plugins",
        "commands": "Commands from plugins",
    }
    for kind, title in kinds.items():
        if points := plugins.installed(kind):
            print(f"\n{title}")
        for name, point in points.items():
            try:
                if kind == "cases":
                    text = _describe_case(name)
                else:
                    text = (plugins.load(point).__doc__ or "").strip().partition("\n")[0]
            except ReliabilityError as error:
                text = f"BROKEN: {error}"
            print(f"  {name:19} {text}")
    return 0

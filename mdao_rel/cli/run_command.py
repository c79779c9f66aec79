"""`mdao-rel run`"""

import argparse
import json
import sys
import warnings
from contextlib import redirect_stdout
from typing import Any

from mdao_rel.errors import InputError, ReliabilityWarning
from mdao_rel.studies.cases import Case, load_case
from mdao_rel.studies.results import as_json, split_figures
from mdao_rel.studies.summary import table, words_for


def execute(args: argparse.Namespace) -> int:
    options = {"method": args.method, "driver": args.driver, "seed": args.seed, "record": args.out}
    options = {name: value for name, value in options.items() if value is not None}
    # What the model prints must not spoil the JSON.
    with redirect_stdout(sys.stderr if args.json else sys.stdout):
        case = load_case(args.case)
        run = _analyze if case.is_analysis else _optimize
        data, text = run(case, case.settings(dict(args.set)), options)
    if args.out:
        text += f"\nRecorded in {args.out}"
    print(json.dumps(data) if args.json else text)
    return 0 if data["success"] else 1


def _optimize(case: Case, settings: dict[str, Any], options: dict[str, Any]) -> tuple[Any, str]:
    study = case.function(**settings)
    if not hasattr(study, "optimize"):
        raise InputError(f"build() of {case.name} must return a Study, not {study!r}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the summary says the same
        result = study.optimize(**options)
    return result.to_dict(), str(result)


def _analyze(case: Case, settings: dict[str, Any], options: dict[str, Any]) -> tuple[Any, str]:
    if options:
        raise InputError(f"{case.name} is an analysis, which takes only --set and --json.")
    values, plots = split_figures(case.function(**settings))
    text = "\n".join(table([[name, words_for(value)] for name, value in values.items()]))
    return {"success": True, "values": as_json(values), "plots": as_json(plots)}, text

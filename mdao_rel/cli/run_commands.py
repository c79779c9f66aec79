"""`mdao-rel run` and `mdao-rel sweep`."""

import argparse
import inspect
import json
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import Any

from mdao_rel.cli.cases import Case, literal, load_case
from mdao_rel.errors import InputError, ReliabilityWarning
from mdao_rel.records.writing import RunFolder
from mdao_rel.results.results import as_json, split_figures
from mdao_rel.results.text import table, words_for

_PASSED = ("method", "driver", "verify", "verify_cov", "verify_runs", "on_failure", "seed", "cache")


@contextmanager
def quiet(args: argparse.Namespace) -> Iterator[None]:
    """Keep what the model prints out of the JSON, and give each warning as one line."""
    usual = warnings.showwarning

    def show_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, ReliabilityWarning):
            print(f"mdao-rel: warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    with redirect_stdout(sys.stderr if args.json else sys.stdout), warnings.catch_warnings():
        warnings.showwarning = show_warning
        warnings.simplefilter("default", ReliabilityWarning)
        # These callers of `optimize` are told of a missed target, which the summary repeats.
        ours = r"mdao_rel\.(cli|studies|records)\."
        warnings.filterwarnings("ignore", "", ReliabilityWarning, ours)
        yield


def options_of(args: argparse.Namespace, case: Case, texts: Mapping[str, str]) -> dict[str, Any]:
    """The options of `optimize` that the user typed."""
    options = {name: getattr(args, name) for name in _PASSED}
    options["executor"] = args.workers
    options["driver_options"] = {key: literal(text) for key, text in args.option} or None
    if args.out is not None:
        about = {"name": case.name, "summary": case.summary, "settings": dict(texts)}
        options["record"] = RunFolder(args.out, args.overwrite, about)
    elif args.overwrite:
        raise InputError("--overwrite has no use without --out.")
    return {name: value for name, value in options.items() if value is not None}


def study_of(case: Case, texts: Mapping[str, str], options: Mapping[str, Any]) -> Any:
    if case.is_analysis:
        raise InputError(f"{case.name} is an analysis, and has nothing to optimise or replay.")
    study = case.function(**case.settings(texts))
    if not hasattr(study, "optimize"):
        raise InputError(f"build() of {case.name} must return a Study, not {study!r}.")
    for name in options.keys() - inspect.signature(study.optimize).parameters.keys():
        raise InputError(f"{case.name} does not take the option {name!r}.")
    return study


def show(args: argparse.Namespace, data: Mapping[str, Any], text: str, page: str = "report") -> int:
    if args.out is not None:
        text += f"\nRecorded in {args.out}; open {page}.html there."
    print(json.dumps(data, default=str) if args.json else text)
    return 0 if data["success"] else 1


def run(args: argparse.Namespace) -> int:
    with quiet(args):
        case, texts = load_case(args.case), dict(args.set)
        options = {**case.options, **options_of(args, case, texts)}
        if case.is_analysis:
            data, text = _analyze(case, texts, options)
        else:
            result = study_of(case, texts, options).optimize(**options)
            data, text = result.to_dict(), str(result)
    return show(args, data, text)


def _analyze(case: Case, texts: Mapping[str, str], options: dict[str, Any]) -> tuple[Any, str]:
    folder = options.pop("record", None)
    if options:
        raise InputError(f"{case.name} is an analysis, which takes only --set, --out and --json.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        figures = case.function(**case.settings(texts))
    if not isinstance(figures, Mapping):
        raise InputError(f"analyze() of {case.name} must return a dict, not {figures!r}.")
    values, plots = split_figures(figures)
    notes = list(dict.fromkeys(str(w.message) for w in caught if w.category is ReliabilityWarning))
    data = as_json({"success": True, "values": values, "plots": plots, "warnings": notes})
    if folder is not None:
        folder.begin(None)
        folder.finish(data)
    lines = table([[name, words_for(value)] for name, value in values.items()])
    return data, "\n".join([*lines, *(f"warning: {note}" for note in notes)])


def sweep(args: argparse.Namespace) -> int:
    with quiet(args):
        case, texts = load_case(args.case), dict(args.set)
        options = {**case.options, **options_of(args, case, texts)}
        study = study_of(case, texts, options)
        if not hasattr(study, "sweep"):
            raise InputError(f"{case.name} has no single list of targets to sweep.")
        comparison = study.sweep(
            pf=args.pf, beta=args.beta, requirement=args.requirement, **options
        )
    runs = comparison.to_dict()
    data = {"success": all(run["success"] for run in runs.values()), "runs": runs}
    return show(args, data, str(comparison), "sweep")

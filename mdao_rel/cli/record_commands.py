"""`mdao-rel replay`, `report` and `compare`."""

import argparse
from collections.abc import Sequence
from typing import Any

from mdao_rel import plugins
from mdao_rel.cli.cases import Case, load_case
from mdao_rel.cli.run_commands import options_of, quiet, show, study_of
from mdao_rel.errors import InputError
from mdao_rel.records import comparing
from mdao_rel.records.reading import RecordedRun, load_run
from mdao_rel.records.replay import Difference
from mdao_rel.results.results import as_json
from mdao_rel.results.text import table, words_for

_MOST_SHOWN = 20


def _case_of(run: RecordedRun, named: str | None) -> tuple[Case, dict[str, str]]:
    """The case and its settings. A file is run only if the user names it, never the record."""
    recorded = run.data.get("case") or {}
    name = recorded.get("name")
    if named is None and name not in plugins.installed("cases"):
        origin = f"the file {name!r}" if name else "a Python program"
        raise InputError(
            f"This run came from {origin}, and replay runs no code that a record names. "
            "Name the file yourself: --case FILE.py"
        )
    settings = {str(key): str(text) for key, text in recorded.get("settings", {}).items()}
    return load_case(named or str(name)), settings


def _listing(run: RecordedRun) -> tuple[dict[str, Any], str]:
    rows = [
        {"iteration": i.number, "cycle": i.cycle, "objective": i.objective, **i.design}
        | {f"beta of {name}": beta for name, beta in i.beta.items()}
        for i in run.iterations
    ]
    cells = [[*map(words_for, row.values())] for row in rows]
    lines = table([list(rows[0]), *cells]) if rows else []
    data = [{k: v for k, v in vars(i).items() if k != "variables"} for i in run.iterations]
    text = "\n".join([*lines, run.data.get("message", "")])
    return as_json({"success": True, "iterations": data}), text


def _findings(differences: Sequence[Difference], count: int) -> tuple[dict[str, Any], str]:
    matching = count - len({d.iteration for d in differences})
    lines = [f"{matching} of {count} iterations match today's model."]
    rows = [[str(d.iteration), d.name, f"{d.recorded:.9g}", f"{d.today:.9g}"] for d in differences]
    if rows:
        lines += table([["iteration", "output", "recorded", "today"], *rows[:_MOST_SHOWN]])
    if len(rows) > _MOST_SHOWN:
        lines.append(f"and {len(rows) - _MOST_SHOWN} more; --json has all.")
    data = {"success": not differences, "replayed": count, "differences": differences}
    return as_json(data), "\n".join(lines)


def replay(args: argparse.Namespace) -> int:
    run = load_run(args.folder)
    if args.list:
        args.out = None
        return show(args, *_listing(run))
    with quiet(args):
        case, texts = _case_of(run, args.case)
        texts |= dict(args.set)
        options = options_of(args, case, texts)
        if args.restart is not None:
            study = study_of(case, texts, {**options, "start": None})
            result = run.restart(study, args.restart, **options)
            data, text = result.to_dict(), str(result)
        elif options:
            raise InputError(f"The option {next(iter(options))!r} goes with --restart.")
        else:
            found = run.replay(study_of(case, texts, {}), args.iteration, tolerance=args.tolerance)
            # An iteration may be named twice, as by its number and as -1.
            count = len({iteration.number for iteration in run._chosen(args.iteration)})
            data, text = _findings(found, count)
    return show(args, data, text)


def report(args: argparse.Namespace) -> int:
    print(load_run(args.folder).write_report())
    return 0


def compare(args: argparse.Namespace) -> int:
    runs = comparing.compare(*args.folders)
    if args.html:
        runs.save(args.html)
    print(runs)
    return 0

"""The command's arguments and help."""

import argparse
from collections.abc import Sequence
from difflib import get_close_matches
from importlib.metadata import version
from itertools import zip_longest

from mdao_rel import plugins

# The module and function that carry each command out.
COMMANDS = {
    "list": ("list_command", "execute"),
    "run": ("run_commands", "run"),
    "sweep": ("run_commands", "sweep"),
    "replay": ("record_commands", "replay"),
    "report": ("record_commands", "report"),
    "compare": ("record_commands", "compare"),
}
_EXAMPLES = """\
examples:
  mdao-rel list                             the cases and their settings
  mdao-rel run truss --out runs/truss       optimise, and write runs/truss/report.html
  mdao-rel run truss --set rho=0.5 --verify change a setting, and check the result
  mdao-rel run my_study.py                  a file whose build() returns an mdao_rel.Study
  mdao-rel replay runs/truss                does today's model give the recorded cases?

exit status: 0 on success, 1 on a missed target or a mismatch, 2 on a mistake or a failed model
"""


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, not {text!r}")
    return key.strip(), value


def _method(text: str) -> str | bool:
    return text or True


def with_bare_verify(words: Sequence[str]) -> list[str]:
    """The words, with a `--verify` that names no method kept from taking the case for one."""
    names = {"sampling", "surrogate", *plugins.installed("methods")}
    pairs = zip_longest(words, words[1:])
    is_bare = (w == "--verify" and not get_close_matches(a or "", names, 1, 0.9) for w, a in pairs)
    return [word + "=" * own for word, own in zip(words, is_bare, strict=True)]


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    pairs = {"type": _pair, "action": "append", "default": [], "metavar": "KEY=VALUE"}
    add("--set", help="change a setting of the case; may be repeated", **pairs)  # type: ignore[arg-type]
    add("--method", help="single-loop (default), sora, pma or ria")
    add("--driver", help="slsqp (default), ga, or another from `mdao-rel list`")
    add("--option", help="an option of the driver; may be repeated", **pairs)  # type: ignore[arg-type]
    ways = "meet the true targets, checked by surrogate, sampling or a plugin's method"
    add("--verify", nargs="?", const=True, type=_method, metavar="METHOD", help=ways)
    add("--verify-cov", type=float, metavar="COV", help="precision of that check (default 0.02)")
    add("--verify-runs", type=int, metavar="N", help="most model runs for each of its estimates")
    failing = "a sample that the model fails on stops the run (default), or counts as a failure"
    add("--on-failure", choices=["stop", "count"], help=failing)
    add("--seed", type=int, help="seed of whatever is drawn at random (default 0)")
    add("--workers", type=int, metavar="N", help="run the model in N local processes")
    add("--cache", metavar="FILE", help="keep every model run here, and repeat none of them")
    add("--out", metavar="DIR", help="record the run and its report in this folder")
    add("--overwrite", action="store_true", help="replace an earlier run in that folder")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--traceback", action="store_true", help="show the whole traceback of an error")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mdao-rel",
        description="Find the best design whose probability of failure meets a target.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("mdao-rel"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    command("list", "show the cases, methods, drivers and what plugins add")
    case_help = "a name from `mdao-rel list`, or a Python file"
    run = command("run", "optimise or analyse a case")
    run.add_argument("case", metavar="CASE", help=case_help)
    _add_run_options(run)

    sweep = command("sweep", "optimise a case for several targets, and plot what they cost")
    sweep.add_argument("case", metavar="CASE", help=case_help)
    targets = sweep.add_mutually_exclusive_group(required=True)
    targets.add_argument("--pf", type=float, nargs="+", help="target probabilities of failure")
    targets.add_argument("--beta", type=float, nargs="+", help="target reliability indices")
    sweep.add_argument("--requirement", metavar="NAME", help="the one to vary (default: all)")
    _add_run_options(sweep)

    replay = command("replay", "check recorded iterations against today's model, or restart")
    replay.add_argument("folder", metavar="DIR")
    replay.add_argument("--case", help="the Python file that was run; a bundled case needs none")
    what = replay.add_mutually_exclusive_group()
    what.add_argument("--list", action="store_true", help="only list the iterations")
    what.add_argument("--iteration", type=int, nargs="+", metavar="N", help="default: all")
    what.add_argument("--restart", type=int, metavar="N", help="optimise from here; -1 is the last")
    replay.add_argument("--tolerance", type=float, default=1e-6, help="relative (default 1e-6)")
    _add_run_options(replay)

    report = command("report", "write a recorded run's report.html again")
    report.add_argument("folder", metavar="DIR")
    compare = command("compare", "show several recorded runs in one table")
    compare.add_argument("folders", metavar="DIR", nargs="+")
    compare.add_argument("--html", metavar="FILE", help="also write the table as a page")
    for name in plugins.installed("commands"):
        if name not in COMMANDS:
            command(name, f"from a plugin; see `mdao-rel {name} --help`")
    return parser

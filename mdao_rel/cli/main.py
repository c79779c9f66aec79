"""The entry point. It imports nothing heavy until a command runs."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

from mdao_rel import plugins
from mdao_rel.errors import ReliabilityError

_EXAMPLES = """\
examples:
  mdao-rel list                          the cases and their settings
  mdao-rel run truss                     optimise a bundled case
  mdao-rel run truss --set rho=0.5 --out runs/truss
  mdao-rel run my_study.py               a file whose build() returns an mdao_rel.Study

exit status: 0 on success, 1 if a target was not met, 2 on a mistake or a failed model
"""


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, not {text!r}")
    return key.strip(), value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mdao-rel",
        description="Find the best design whose probability of failure meets a target.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("mdao-rel"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands.add_parser("list", help="show the cases, methods, drivers and commands")
    run = commands.add_parser("run", help="optimise or analyse a case")
    run.add_argument("case", metavar="CASE", help="a name from `mdao-rel list`, or a Python file")
    run.add_argument("--method", help="single-loop (default), sora, pma or ria")
    run.add_argument("--driver", help="slsqp (default) or ga")
    run.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting of the case; may be repeated",
    )
    run.add_argument("--seed", type=int, help="seed of whatever is drawn at random (default 0)")
    run.add_argument("--out", metavar="DIR", help="record the run in this new folder")
    run.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    for name, point in plugins.installed("commands").items():
        if name not in commands.choices:
            commands.add_parser(name, help=f"from {point.module}; see `mdao-rel {name} --help`")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser, added = _parser(), plugins.installed("commands")
    try:
        if words and words[0] in added.keys() - {"list", "run"}:
            return int(plugins.load(added[words[0]])(words[1:]) or 0)
        args = parser.parse_args(words)
        if args.command is None:
            parser.print_help()
            return 0
        return int(import_module(f"mdao_rel.cli.{args.command}_command").execute(args))
    except ReliabilityError as error:
        print(f"mdao-rel: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mdao-rel: interrupted.", file=sys.stderr)
        return 130

"""The entry point. It imports nothing heavy until a command runs."""

import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from mdao_rel import plugins
from mdao_rel.cli.arguments import COMMANDS, make_parser, with_bare_verify
from mdao_rel.errors import ReliabilityError


def _one_message(error: Exception) -> str | None:
    """An exception from the user's own code as where it came from and what it said."""
    package = Path(__file__).parents[1]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.is_relative_to(package):
            break
        is_pythons = path.is_relative_to(Path(traceback.__file__).parent)
        if path.is_file() and not is_pythons and "site-packages" not in path.parts:
            said = "".join(traceback.format_exception_only(error)).strip()
            return f"{frame.filename}, line {frame.lineno}: {said}"
    is_from_user = isinstance(error, SyntaxError) or getattr(error, "__notes__", None)
    return "".join(traceback.format_exception_only(error)).strip() if is_from_user else None


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser, added = make_parser(), plugins.installed("commands")
    try:
        if words and words[0] in added.keys() - COMMANDS:
            return int(plugins.load(added[words[0]])(words[1:]) or 0)
        args = parser.parse_args(with_bare_verify(words))
        if args.command is None:
            parser.print_help()
            return 0
        module, function = COMMANDS[args.command]
        return int(getattr(import_module(f"mdao_rel.cli.{module}"), function)(args))
    except KeyboardInterrupt:
        print("mdao-rel: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        message = str(error) if isinstance(error, ReliabilityError) else _one_message(error)
        if message is None or "--traceback" in words:
            raise
        print(f"mdao-rel: {message}", file=sys.stderr)
        return 2

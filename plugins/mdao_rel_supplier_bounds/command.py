"""The command `mdao-rel bounds`."""

import argparse
import json
import sys
import warnings
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import mdao_rel as mr
from mdao_rel_supplier_bounds.bounds import load_intervals, pf_bounds
from mdao_rel_supplier_bounds.comparison import Comparison, compare_concepts
from mdao_rel_supplier_bounds.event_text import parse_event
from mdao_rel_supplier_bounds.load import LOAD_FAMILIES
from mdao_rel_supplier_bounds.parts import as_interval
from mdao_rel_supplier_bounds.parts_list import read_parts
from mdao_rel_supplier_bounds.strength import FAMILIES

_EPILOG = """\
a parts list (load share, quantity, strength law and concept are optional):
  concept,part,failure probability,load share,safety factor min,safety factor max,cov min,cov max
  hoist,cable 1,2.2078e-4,0.5,1.5,2.5,0.08,0.2

examples (each X is a number, or two for an interval):
  mdao-rel bounds parts.csv --load-mean 1500 --load-std 160 --plot bounds.svg
  mdao-rel bounds parts.xlsx --load gumbel --load-cov 0.08 0.12 --strength weibull
  mdao-rel bounds parts.csv --load-cov 0.1 --event "series(shaft, parallel('pump 1', 'pump 2'))"
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mdao-rel bounds",
        usage="%(prog)s FILE (--load-mean X --load-std X | --load-cov X) [options]",
        description="Bound a system's probability of failure from its parts list.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    interval: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "X"}
    family: dict[str, Any] = {"type": str.lower, "default": "normal"}
    add("file", metavar="FILE", help="the parts list, as CSV or xlsx")
    add("--load", **family, choices=LOAD_FAMILIES, help="its distribution (default normal)")
    add("--load-mean", **interval, help="the load's mean")
    scatter = parser.add_mutually_exclusive_group(required=True)
    scatter.add_argument("--load-std", **interval, help="the load's standard deviation")
    scatter.add_argument("--load-cov", **interval, help="or its std over its mean")
    add("--safety-factor", **interval, help="the range for rows that give none")
    add("--cov", **interval, help="the range of the strength's cov, for rows that give none")
    meaning = "the strength's distribution, for rows that give none (default normal)"
    add("--strength", **family, choices=FAMILIES, help=meaning)
    meaning = "when the system fails: series (default), parallel, at_least(K), or these nested"
    add("--event", action="append", default=[], metavar="[CONCEPT=]EVENT", help=meaning)
    add("--sheet", help="the worksheet, if several hold a parts list")
    add("--encoding", help="of a CSV file that is not Unicode, such as cp1251")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ',', if 1,234 is in doubt")
    add("--plot", metavar="FILE.svg", help="draw the intervals")
    add("--json", action="store_true", help="print one JSON object, with the extreme strengths")
    return parser


def main(argv: Sequence[str]) -> int:
    """Bound the failure probability of the concepts in a parts list, and compare them."""
    args = _parser().parse_args(argv)
    if args.plot and Path(args.plot).suffix.lower() != ".svg":
        raise mr.InputError(f"The plot is an SVG file, so its name must end in .svg: {args.plot}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mr.ReliabilityWarning)
        try:
            comparison = _compare(args)
        finally:
            notes = list(dict.fromkeys(str(warning.message) for warning in caught))
            for note in notes:
                print(f"mdao-rel: warning: {note}", file=sys.stderr)
    if args.plot:
        comparison.plot.save(args.plot)
    text = json.dumps(_as_json(comparison, notes)) if args.json else str(comparison)
    # A console that lacks a letter of some name should still show the result.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _compare(args: argparse.Namespace) -> Comparison:
    load, intervals = _load(args)
    passed = "safety_factor", "cov", "strength", "sheet", "encoding", "decimal"
    concepts = read_parts(args.file, **{name: getattr(args, name) for name in passed})
    events = _events(args.event, concepts)
    bounds = {}
    for concept, parts in concepts.items():
        text = events.get(concept, events.get(None, "series"))
        try:
            event = parse_event(text, [part.name for part in parts])
            bounds[concept] = pf_bounds(parts, load, event=event, **intervals)
        except mr.InputError as error:
            where = f", concept {concept!r}" * (len(concepts) > 1)
            raise mr.InputError(f"{args.file}{where}: {error}") from None
    return compare_concepts(bounds)


def _load(args: argparse.Namespace) -> tuple[mr.Distribution, dict[str, Any]]:
    """The load's distribution, and the intervals for `pf_bounds`."""
    if args.load_cov is None:
        if args.load_mean is None:
            raise mr.InputError("--load-std needs --load-mean. Or give --load-cov alone.")
        means, stds, _ = load_intervals(args.load_mean, args.load_std)
    else:
        # With the cov given, the mean only sets the unit of the strengths that are reported.
        mean = sum(as_interval(args.load_mean or 1.0, "--load-mean")) / 2
        covs = as_interval(args.load_cov, "--load-cov")
        if covs[0] < 0 or covs[1] > 2:
            raise mr.InputError("--load-cov lies between 0 and 2. Write 10 % as 0.1.")
        means, stds, _ = load_intervals(mean, [mean * cov for cov in covs])
    load = LOAD_FAMILIES[args.load](sum(means) / 2, sum(stds) / 2)
    return load, {"load_mean": means, "load_std": stds}


def _events(texts: Sequence[str], concepts: Collection[str]) -> dict[str | None, str]:
    """The text of each concept's event; under None, that for all the others."""
    events: dict[str | None, str] = {}
    for text in texts:
        concept = max((name for name in concepts if text.startswith(f"{name}=")), default=None)
        if concept is None and "=" in text.partition("(")[0] and not text.startswith(("'", '"')):
            known = ", ".join(map(repr, concepts))
            raise mr.InputError(f"--event {text!r} names none of the concepts {known}.")
        if concept in events:
            raise mr.InputError(f"--event is given twice for {concept or 'all concepts'}.")
        events[concept] = text if concept is None else text[len(concept) + 1 :]
    return events


def _as_json(comparison: Comparison, notes: list[str]) -> dict[str, Any]:
    return {
        "success": True,
        "best": comparison.best,
        "contenders": comparison.contenders,
        "traditional_best": comparison.traditional_best,
        "verdict": comparison.verdict,
        "concepts": {name: asdict(bounds) for name, bounds in comparison.bounds.items()},
        "warnings": notes,
    }

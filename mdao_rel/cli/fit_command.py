"""The command `mdao-rel fit`."""

import argparse
import json
from dataclasses import replace

from mdao_rel.errors import InputError
from mdao_rel.probability.fitting.families import chosen_families
from mdao_rel.probability.fitting.fit import fit
from mdao_rel.tables.specimens.reading import read_specimens


def execute(args: argparse.Namespace) -> int:
    families = args.families and " ".join(args.families).replace(",", " ").split()
    chosen_families(families)  # A misspelt family is not the file's fault.
    options = "column", "suspended", "count", "ignore", "sheet", "encoding", "decimal"
    tests = read_specimens(args.file, **{name: getattr(args, name) for name in options})
    try:
        result = fit(tests.values, tests.suspended, families)
    except InputError as error:
        raise InputError(f"{tests.source}: {error}") from None
    if args.plot is not None:
        replace(result.plot, x_label=tests.label or result.plot.x_label).save(args.plot)
    if args.json:
        about = {"success": True, "source": tests.source, "notes": tests.notes}
        print(json.dumps(about | result.to_dict()))
    else:
        print(tests.source, *(f"  {note}" for note in tests.notes), "", result, sep="\n")
    return 0

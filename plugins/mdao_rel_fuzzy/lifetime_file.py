"""Lifetimes from a CSV or xlsx file."""

import re
import unicodedata
import warnings
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel.tables import Table, read_table
from mdao_rel_fuzzy.checks import Array
from mdao_rel_fuzzy.doubts import announce
from mdao_rel_fuzzy.lifetime_fits import LEAST_LIFETIMES

_ALIASES = {
    "centre": ["center", "centres", "centers", "lifetime", "lifetimes", "life"],
    "width": ["widths", "half width", "spread"],
    "part": ["subsystem", "component"],
}
_CENSORING = re.compile("censor|suspen|run.?out|surviv", re.IGNORECASE)


def read_lifetimes(
    path: str | PathLike[str],
    part: str | None,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[Array, Array]:
    """The centres and the widths of one part's lifetimes."""
    options: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    read = partial(read_table, path, optional=["part"], aliases=_ALIASES, **options)
    table = read(text=["part"], numbers=["centre", "width"])
    for label in filter(_CENSORING.search, table.ignored):
        raise mr.InputError(
            f"{table.source} has a column {label!r}, but the fit takes every lifetime as a "
            "failure. Fit censored data elsewhere and give the distribution to SuddenFailure."
        )
    if len({unit.lower() for unit in table.units.values()}) > 1:
        raise mr.InputError(
            f"{table.source}: {table.labels['centre']!r} and {table.labels['width']!r} differ in "
            "their units. Give both in the unit of your times."
        )
    # As a number, a width of 5% would pass for 0.05 units of time.
    with warnings.catch_warnings(action="ignore", category=mr.ReliabilityWarning):
        written = read(text=["part", "width"], numbers=["centre"]).text["width"]
    if any("%" in cell for cell in (table.labels["width"], *written)):
        raise mr.InputError(f"{table.source}: give the widths in units of time, not in percent.")
    rows, centres, widths = _rows_of(table, part), table.numbers["centre"], table.numbers["width"]
    for row in rows:
        if centres[row] <= 0:
            raise table.error(row, "centre", f"a lifetime is positive, not {centres[row]:g}")
        if not 0 <= widths[row] < centres[row]:
            cause = f"the width must be at least 0 and below the centre, not {widths[row]:g}"
            raise table.error(row, "width", cause)
    if table.ignored:
        unread = ", ".join(map(repr, table.ignored))
        announce([f"{table.source}: columns not read: {unread}. Each row counts as one failure."])
    return centres[rows], widths[rows]


def _rows_of(table: Table, part: str | None) -> list[int]:
    names = table.text.get("part", ("",) * len(table))
    known = list(dict.fromkeys(names))
    if "" in known and len(known) > 1:
        raise table.error(names.index(""), "part", "the cell is empty. Name the part in every row")
    if part is None and len(known) == 1:
        return list(range(len(table)))
    if known == [""]:
        raise mr.InputError(f"{table.source} names no parts, so leave part={part!r} out.")
    if part is None or str(part) not in known:
        raise mr.InputError(
            f"{table.source} holds the parts {', '.join(map(repr, known[:12]))}. "
            f"Choose one of them with part=, not {part!r}."
        )
    # Taking a mistyped name for another part would silently drop a lifetime.
    for name in (name for name in known if name != str(part)):
        row = names.index(name)
        if _spelling(name) == _spelling(str(part)):
            raise table.error(row, "part", f"is {name!r} the part {part!r}? Spell it one way")
        if names.count(name) < LEAST_LIFETIMES:
            cause = f"{name!r} is left out, but has too few lifetimes for a part. Is it mistyped"
            announce([str(table.error(row, "part", cause)).rstrip(".") + "?"])
    return np.flatnonzero(np.array(names) == str(part)).tolist()


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(" .,;:")

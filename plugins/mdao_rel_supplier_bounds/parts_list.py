"""Parts from a CSV or xlsx file."""

import os
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import product

import numpy as np

import mdao_rel as mr
from mdao_rel.tables import Table, read_table
from mdao_rel_supplier_bounds.parts import (
    MAX_PARTS,
    Interval,
    Part,
    as_interval,
    checked,
    checked_share,
    family_name,
)

MAX_ROWS, MAX_CONCEPTS = 10_000, 100

_RANGES = {
    "failure probability": ["pf", "pof", "probability of failure", "failure prob"],
    "reliability": ["r"],
    "safety factor": ["factor of safety", "sf", "fs", "fos", "n", "ns"],
    "cov": ["cv", "c", "coefficient of variation", "strength cov", "strength scatter", "scatter"],
}
_ENDS = {"min": ["min", "minimum", "low", "lower", "from"]}
_ENDS |= {"max": ["max", "maximum", "high", "upper", "to"]}
_TEXT = {
    "part": ["component", "name", "part name", "component name"],
    "concept": ["design concept", "concept name", "alternative"],
    "strength law": ["strength distribution", "distribution", "strength family"],
}
_NUMBERS = {
    "load share": ["share", "w", "load fraction", "share of load"],
    "quantity": ["qty", "count"],
} | {
    f"{column} {end}": [
        label
        for name, word in product([column, *names], words)
        for label in (f"{name} {word}", f"{word} {name}")
    ]
    for (column, names), (end, words) in product(_RANGES.items(), _ENDS.items())
}
# A lone "n", "c" or "r" could as well be a count, a cost or a radius.
_ALIASES = _TEXT | _NUMBERS
_ALIASES |= {
    column: [name for name in names if len(name) > 1] + [f"{n} range" for n in [column, *names]]
    for column, names in _RANGES.items()
}


def read_parts(
    path: str | os.PathLike[str],
    *,
    safety_factor: float | Interval | None = None,
    cov: float | Interval | None = None,
    strength: str = "normal",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, list[Part]]:
    """Read the parts of one or more concepts from a CSV or xlsx file.

    The file has the columns ``part``, ``failure probability`` or ``reliability``, ``safety factor``
    and ``cov``, and optionally ``load share``, ``quantity``, ``strength law`` and ``concept``. A
    range is one cell, such as ``1.5-2.5``, or two columns whose headers end in ``min`` and ``max``.
    A quantity above 1 gives copies called ``name #1``, ``name #2`` and so on.

    Parameters
    ----------
    path : str or path-like
        The file, of at most 10,000 parts and 100 concepts, with at most 2,000 parts in each.
    safety_factor, cov : float or (float, float), optional
        The ranges for rows that give none of their own. With one, the file may lack that column.
    strength : {"normal", "lognormal", "weibull"}, default "normal"
        The family of the strength, for rows that give none.
    sheet, encoding, decimal : str, optional
        As in `mdao_rel.tables.read_table`.

    Returns
    -------
    dict of str to list of Part
        The parts of each concept. Without a concept column there is one concept, ``"system"``.

    Raises
    ------
    InputError
        If the file cannot be read or is too large, a column is missing, a part is listed twice, or
        a cell is invalid. A message about a cell names its row and column.

    Warns
    -----
    ReliabilityWarning
        If the file has columns that are not read.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from mdao_rel_supplier_bounds import read_parts
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "parts.csv")
    ...     with path.open("w") as file:
    ...         print("part,reliability,quantity", file=file)
    ...         print("bolt,99.99%,2", file=file)
    ...     concepts = read_parts(path, safety_factor=(1.5, 2.5), cov=(0.08, 0.2))
    >>> [(part.name, part.pf[0]) for part in concepts["system"]]
    [('bolt #1', 0.0001), ('bolt #2', 0.0001)]
    """
    defaults = {
        field: None if value is None else checked(field, value, "the default")
        for field, value in (("safety_factor", safety_factor), ("cov", cov))
    }
    strength = family_name(strength, "the default")
    table = read_table(
        path,
        text=list(_TEXT),
        numbers=list(_NUMBERS),
        ranges=list(_RANGES),
        optional=_ALIASES.keys() - {"part"},
        aliases=_ALIASES,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        max_rows=MAX_ROWS,
    )
    _check_columns(table, defaults)
    concepts: dict[str, dict[str, Part]] = {}
    spelling: dict[str, str] = {}
    total = 0
    for index in range(len(table)):
        row = _Row(table, index)
        concept = row.concept()
        parts = concepts.setdefault(spelling.setdefault(_identity(concept), concept), {})
        for part in row.parts(defaults, strength):
            if part.name in parts:
                cause = f"{part.name!r} is listed twice. Rename one, or use a quantity column"
                raise table.error(index, "part", cause)
            parts[part.name] = part
            total += 1
        if len(parts) > MAX_PARTS or len(concepts) > MAX_CONCEPTS or total > MAX_ROWS:
            raise table.error(
                index,
                "part",
                f"this passes the limit of {MAX_PARTS:,} parts in a concept, {MAX_ROWS:,} in all "
                f"and {MAX_CONCEPTS} concepts",
            )
    if table.ignored:
        unread = ", ".join(map(repr, table.ignored))
        warnings.warn(f"{table.source}: columns not read: {unread}.", mr.ReliabilityWarning, 2)
    return {concept: list(parts.values()) for concept, parts in concepts.items()}


def _identity(concept: str) -> str:
    """A slip of typing must not split a concept in two, which would make each half look safer."""
    return unicodedata.normalize("NFKC", concept).casefold().replace(" ", "").rstrip(".,;:")


def _check_columns(table: Table, defaults: dict[str, Interval | None]) -> None:
    def has(column: str) -> bool:
        return column in table or f"{column} min" in table

    def missing(what: str, remedy: str = "") -> mr.InputError:
        labels = ", ".join(map(repr, [*table.labels.values(), *table.ignored]))
        return mr.InputError(f"{table.source} has no column {what}{remedy}. It has {labels}.")

    for column, unit in table.units.items():
        is_symbol = unit.lower() in _RANGES.get(column, ())
        if column not in _TEXT and column != "quantity" and not is_symbol:
            raise mr.InputError(
                f"{table.source}, column {table.labels[column]!r}: the values must be pure "
                f"numbers, % or ppm. Convert them from {unit!r}, and take it out of the header."
            )
    for column, (end, other) in product(_RANGES, [("min", "max"), ("max", "min")]):
        if f"{column} {end}" in table and f"{column} {other}" not in table:
            raise missing(f"'{column} {other}' to go with its {end}")
    if not (has("failure probability") or has("reliability")):
        raise missing("'failure probability' or 'reliability'")
    for field, default in defaults.items():
        column = field.replace("_", " ")
        if default is None and not has(column):
            raise missing(f"'{column} min' and '{column} max'", ", and no default is given")


class _Row:
    """One record, whose faults are reported with its row and column."""

    def __init__(self, table: Table, index: int) -> None:
        self._table, self._index = table, index
        self._name = table.text["part"][index]
        self._owner = f"part {self._name!r}"

    def concept(self) -> str:
        if "concept" not in self._table:
            return "system"
        if concept := self._table.text["concept"][self._index]:
            return concept
        raise self._error("concept", "the cell is empty. Name the concept in every row")

    def parts(self, defaults: dict[str, Interval | None], strength: str) -> list[Part]:
        pf = self._pf()
        factor, cov = (self._range(field, defaults[field]) for field in ("safety_factor", "cov"))
        share, quantity = self._number("load share"), self._number("quantity")
        with self._blaming("load share"):
            share = checked_share(share, self._owner)
        if "strength law" in self._table:
            with self._blaming("strength law"):
                written = self._table.text["strength law"][self._index]
                strength = family_name(written or strength, self._owner)
        if not (1 <= quantity <= MAX_PARTS and quantity.is_integer()):
            cause = f"{quantity:g} is not a whole number from 1 to {MAX_PARTS:,}"
            raise self._error("quantity", cause)
        names = [f"{self._name} #{k + 1}" for k in range(int(quantity))]
        return [
            Part(name, pf=pf, safety_factor=factor, cov=cov, share=share, strength=strength)
            for name in (names if quantity > 1 else [self._name])
        ]

    def _error(self, column: str, cause: str) -> mr.InputError:
        shown = column if column in self._table else f"{column} min"
        return self._table.error(self._index, shown, cause)

    @contextmanager
    def _blaming(self, column: str) -> Iterator[None]:
        try:
            yield
        except mr.InputError as error:
            raise self._error(column, str(error)) from None

    def _number(self, column: str) -> float:
        """A cell that is 1 if its column is absent."""
        value = self._table.numbers[column][self._index] if column in self._table else 1.0
        if np.isnan(value):
            raise self._error(column, "the cell is empty. Fill it in, or remove the column")
        return float(value)

    def _ends(self, column: str) -> Interval | None:
        """A range from one cell or from a min and a max; None if the row has neither."""
        table, index = self._table, self._index
        single = table.ranges[column][index] if column in table else np.full(2, np.nan)
        names = [f"{column} {end}" for end in _ENDS]
        pair = np.array([table.numbers[n][index] if n in table else np.nan for n in names])
        empty = np.isnan(pair)
        if empty.all():
            return None if np.isnan(single[0]) else (float(single[0]), float(single[1]))
        if empty.any():
            raise self._error(names[int(empty[1])], "the cell is empty. Give both ends, or neither")
        if not np.isnan(single[0]):
            raise self._error(column, "the row also has a min and a max. Keep one or the other")
        with self._blaming(names[0]):
            return as_interval(pair, "The range")

    def _checked(self, field: str, column: str, ends: Interval) -> Interval:
        for end, value in zip(_ENDS, ends, strict=True):
            with self._blaming(column if column in self._table else f"{column} {end}"):
                checked(field, value, self._owner)
        return ends

    def _range(self, field: str, default: Interval | None) -> Interval:
        column = field.replace("_", " ")
        if ends := self._ends(column) or default:
            return self._checked(field, column, ends)
        raise self._error(column, "the cell is empty. Fill it in, or give a default")

    def _pf(self) -> Interval:
        pf, reliability = self._ends("failure probability"), self._ends("reliability")
        if reliability is None:
            if pf is None:
                has_pf = any(label.startswith("failure") for label in self._table.labels)
                column = "failure probability" if has_pf else "reliability"
                raise self._error(column, "the cell is empty")
            return self._checked("pf", "failure probability", pf)
        # In decimal, so that 0.9999 gives the very same parts as 1e-4.
        written = [Decimal(repr(end)) for end in reversed(reliability)]
        complement = (float(1 - written[0]), float(1 - written[1]))
        if pf is None:
            if not 0.5 <= reliability[0] <= reliability[1] < 1:
                cause = "a reliability is at least 0.5 and below 1, such as 0.9999 or 99.99%"
                raise self._error("reliability", cause)
            return complement
        for given, implied, digits in zip(pf, complement, written, strict=True):
            # Either may be a rounded copy of the other.
            rounding = 0.5 * 10.0 ** min(int(digits.as_tuple().exponent), -3)
            if abs(given - implied) > max(rounding, 0.05 * given):
                cause = (
                    f"it implies a failure probability of {implied:g}, but the row has {given:g}"
                )
                raise self._error("reliability", cause)
        return self._checked("pf", "failure probability", pf)

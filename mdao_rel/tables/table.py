"""`read_table`, and the checked columns that it returns."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError, unknown_name, warn
from mdao_rel.tables.cells import as_numbers, as_text, decimal_mark, is_rule
from mdao_rel.tables.grids import Cell, Grid, Row, Unusable, read_grids, too_many_rows
from mdao_rel.tables.headers import Header, best_header, holds_number, key
from mdao_rel.tables.numbers import POWERS, NotANumber

_TOTALS = {"total", "totals", "subtotal", "grandtotal", "sum"}


@dataclass(frozen=True, eq=False)
class Table:
    """The result of `read_table`: the columns that were asked for and found.

    The columns go by the names that they were asked for by, whatever the file calls them. ``name in
    table`` tells whether a column was found, and ``len(table)`` is the number of records.

    Attributes
    ----------
    source : str
        The file, and the sheet if it is a workbook, as messages name them.
    rows : tuple of int
        The row number of each record, as a spreadsheet shows it.
    text : dict of str to tuple of str
        The columns of text. An empty cell of an optional column is ``""``.
    numbers : dict of str to ndarray
        The columns of numbers. An empty cell of an optional column is NaN.
    ranges : dict of str to ndarray
        The columns of ranges, with a (low, high) row for each record. An empty cell of an optional
        column is NaN at both ends.
    labels : dict of str to str
        The header of each column, as the file has it.
    units : dict of str to str
        What a header gives in brackets, for the columns that have it. A pure number such as % or
        ppm is applied to the values and is not listed; nothing else is converted.
    ignored : tuple of str
        The headers in the file that were not asked for.
    """

    source: str
    rows: tuple[int, ...]
    text: dict[str, tuple[str, ...]]
    numbers: dict[str, Array]
    ranges: dict[str, Array]
    labels: dict[str, str]
    units: dict[str, str]
    ignored: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.labels

    def error(self, index: int, column: str, cause: str) -> InputError:
        """Make an error about one cell, for the caller's own checks to raise.

        Parameters
        ----------
        index : int
            The position of the record in the table, counted from 0.
        column : str
            The name that the column was asked for by.
        cause : str
            What is wrong with the cell.

        Returns
        -------
        InputError
            An error whose message names the file, the row and the column, and then the cause.
        """
        label = self.labels.get(column, column)
        return InputError(
            f"{self.source}, row {self.rows[index]}, column {label!r}: {cause.rstrip('.')}."
        )


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    ranges: Sequence[str] = (),
    optional: Collection[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_rows: int = 100_000,
) -> Table:
    """Read named columns from a CSV or xlsx file.

    The file's content, not its name, decides which kind it is. The header may lie below title rows,
    and is matched whatever its letter case, spaces and punctuation. `sheet`, `encoding` and
    `decimal` are needed only where the file leaves a doubt, and then the error or the warning says
    so.

    Parameters
    ----------
    path : str or path-like
        The file. A workbook needs the package openpyxl.
    text : sequence of str, optional
        The names of the columns to read as text.
    numbers : sequence of str, optional
        The names of the columns to read as numbers.
    ranges : sequence of str, optional
        The names of the columns to read as ranges, from cells such as ``1.5-2.5`` or from single
        numbers.
    optional : collection of str, optional
        Those of the columns that may be absent or have empty cells.
    aliases : mapping of str to sequence of str, optional
        For a column's name, the other headers under which it may appear.
    sheet : str, optional
        The worksheet to read. By default it is the one visible sheet that holds the columns.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark. By default UTF-8 and UTF-16 are
        recognised, and anything else is read as Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark. By default it is inferred from the file's own numbers.
    max_rows : int, default 100000
        The largest number of records to accept.

    Returns
    -------
    Table
        The columns, with the row numbers and headers that they came from.

    Raises
    ------
    InputError
        If the file cannot be read or is too large, a required column or cell is missing, or a
        header or cell is invalid or could mean two things. A message about a cell names its row and
        column.

    Warns
    -----
    ReliabilityWarning
        If a row is left out as a total, or a guessed encoding may have garbled some text.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from mdao_rel.tables import read_table
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "tests.csv")
    ...     with path.open("w") as file:
    ...         print("Part;Life (h);Scatter", file=file)
    ...         print("A;1250,5;8-12%", file=file)
    ...     table = read_table(path, text=["part"], numbers=["life"], ranges=["scatter"])
    >>> table.numbers["life"].tolist(), table.ranges["scatter"].tolist(), table.units
    ([1250.5], [[0.08, 0.12]], {'life': 'h'})
    """
    aliases = aliases or {}
    if any(
        isinstance(given, str) for given in (text, numbers, ranges, optional, *aliases.values())
    ):
        raise InputError("Give column names in a list, such as numbers=['width'].")
    columns = [*text, *numbers, *ranges]
    if not columns or len(set(map(key, columns))) < len(columns):
        raise InputError("Name each column to read once, in text=, numbers= or ranges=.")
    for column in (*optional, *aliases):
        if column not in columns:
            raise unknown_name("column", column, columns)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',': {decimal!r}.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A table is given by the path of its file: {path!r}.")

    names = {key(alias): column for column in aliases for alias in aliases[column]}
    names |= {key(column): column for column in columns}
    grids = read_grids(Path(path), sheet, encoding, max_rows)
    required = [column for column in columns if column not in optional]
    header = _choose_header(str(path), grids, names, text, required)
    source = str(path) + (f", sheet {header.grid.sheet!r}" if header.grid.sheet else "")
    ignored = _check_header(source, header, names)
    places = {column: header.places[column][0] for column in columns if column in header.places}
    numeric = [column for column in places if column not in text]
    too_long = header.grid.cut_short
    records = [] if too_long else _records(source, header, [places[each] for each in numeric])
    if too_long or len(records) > max_rows:
        raise too_many_rows(source, max_rows)
    if not records:
        raise InputError(f"{source} has a header in row {header.row}, but no rows below it.")

    cells = {column: [row[place] for _, row in records] for column, place in places.items()}
    mark = decimal or decimal_mark(header.grid, [cells[column] for column in numeric])
    table = Table(
        source=source,
        rows=tuple(number for number, _ in records),
        text={},
        numbers={},
        ranges={},
        labels={column: header.labels[place] for column, place in places.items()},
        units={c: unit for c, unit in header.units.items() if unit and unit.lower() not in POWERS},
        ignored=ignored,
    )
    for column, entries in cells.items():
        _check_filled(table, column, entries, column in optional)
        if column in text:
            table.text[column] = tuple(map(as_text, entries))
            continue
        power = POWERS.get(header.units[column].lower(), 0)
        values = np.full((len(entries), 2 if column in ranges else 1), np.nan)
        for index, cell in enumerate(entries):
            try:
                values[index] = as_numbers(cell, column in ranges, mark, power, bool(decimal))
            except NotANumber as cause:
                raise table.error(index, column, str(cause)) from None
        if column in ranges:
            table.ranges[column] = values
        else:
            table.numbers[column] = values[:, 0]
    if header.grid.guessed_encoding:
        _warn_of_guess(table)
    return table


def _choose_header(
    path: str, grids: list[Grid], names: dict[str, str], text: Sequence[str], required: list[str]
) -> Header:
    headers = [header for grid in grids if (header := best_header(grid, names, text))]
    if not headers:
        fault = next((grid.fault for grid in grids if grid.fault), None)
        raise InputError(f"{path}, {fault}" if fault else f"{path} is empty.")
    complete = [each for each in headers if each.places and set(required) <= set(each.places)]
    if len(complete) > 1 and complete[0].grid.sheet is not None:
        sheets = ", ".join(repr(each.grid.sheet) for each in complete)
        raise InputError(f"{path} has such a table on the sheets {sheets}. Set the option sheet.")
    header = max(complete or headers, key=lambda each: (len(each.places), len(each.labels)))
    if header.grid.fault:
        raise InputError(f"{path}, {header.grid.fault}")
    if not complete:
        missing = [column for column in required or names.values() if column not in header.places]
        found = ", ".join(repr(label[:40]) for label in header.labels[:20] if label)
        raise InputError(
            f"{path} has no column {', '.join(map(repr, missing))}. "
            f"Row {header.row} comes closest to a header, with {found or 'no text'}."
        )
    return header


def _check_header(source: str, header: Header, names: dict[str, str]) -> tuple[str, ...]:
    """The labels that are left unread. Doubled and misspelt ones are refused."""
    where = f"{source}, row {header.row}"
    for column, places in header.places.items():
        if len(places) > 1:
            both = " and ".join(f"{place + 1} ({header.labels[place]!r})" for place in places)
            raise InputError(f"{where}: columns {both} each give {column!r}. Keep one.")
    used = {places[0] for places in header.places.values()}
    ignored = [label for place, label in enumerate(header.labels) if label and place not in used]
    absent = [name for name, column in names.items() if column not in header.places]
    for label in ignored:
        # Passing over a misspelt optional column would silently put its default in its place.
        if close := get_close_matches(key(label), absent, n=1, cutoff=0.88):
            raise InputError(
                f"{where}, column {label!r}: is this {names[close[0]]!r}? "
                "Call it so, or give it a clearly different name."
            )
    return tuple(ignored)


def _records(source: str, header: Header, numeric: list[int]) -> list[Row]:
    """The rows of data, without comments, rules, repeated headers and totals."""
    width = max(place for place, label in enumerate(header.labels) if label) + 1
    records = []
    for number, written in header.grid.rows[header.first_data :]:
        cells = written + [""] * (width - len(written))
        first = str(next((cell for cell in cells if cell != ""), ""))
        # "#3" is a name, even where its numbers are missing.
        is_comment = re.match(r"#(?! ?\d)|```", first)
        if is_comment and not any(holds_number(cells[place]) for place in numeric):
            continue
        if is_rule(cells) or cells[:width] == header.labels[:width]:
            continue
        if key(first) in _TOTALS:
            _warn(f"{source}, row {number}: {first!r} is taken for a total, and left out.")
            continue
        if header.grid.separator and any(cells[width:]):
            raise InputError(
                f"{source}, row {number}, column {width + 1}: the row is longer than the header. "
                f"Name every column, and quote cells that contain {header.grid.separator!r}."
            )
        records.append((number, cells))
    return records


def _check_filled(table: Table, column: str, cells: list[Cell], optional: bool) -> None:
    for index, cell in enumerate(cells):
        if isinstance(cell, Unusable):
            raise table.error(index, column, cell.cause)
        if cell == "" and not optional:
            raise table.error(index, column, "the cell is empty. Fill it in or remove the row")


def _warn_of_guess(table: Table) -> None:
    for column, entries in table.text.items():
        for index, entry in enumerate(entries):
            if not entry.isascii():
                cause = (
                    f"the file is not UTF-8, so Windows-1252 was assumed, which gives {entry!r}. "
                    "If that is wrong, set the option encoding"
                )
                _warn(str(table.error(index, column, cause)))
                return


def _warn(message: str) -> None:
    warn(message, 4)

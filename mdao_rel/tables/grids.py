"""From a file's bytes to rows of cells: encodings, separators and worksheets."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from mdao_rel.errors import InputError, unknown_name

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
SPARE_ROWS = 200  # for titles, the header and comments

_INVISIBLE = re.compile(r"[\x01-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\u2060\ufeff]")

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Unusable:
    """A spreadsheet cell that holds neither text nor a number, and why."""

    cause: str


@dataclass(frozen=True)
class Percentage:
    """A spreadsheet number shown as a percentage: 0.5 for 50%."""

    value: float


Cell = str | float | Percentage | Unusable
Row = tuple[int, list[Cell]]


@dataclass(frozen=True)
class Grid:
    """One way to see a file as numbered rows: a worksheet, or text split at one separator."""

    rows: list[Row]
    sheet: str | None = None
    separator: str | None = None
    guessed_encoding: bool = False
    fault: str | None = None
    cut_short: bool = False


def read_grids(path: Path, sheet: str | None, encoding: str | None, max_rows: int) -> list[Grid]:
    """Every reading of a file in which a header may be looked for.

    Each stops soon after `max_rows` filled rows, so that a long file is refused quickly.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise _too_large(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old .xls workbook or has a password. Save it as plain xlsx or as CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        if encoding is not None:
            raise InputError(f"{path} is a workbook, which has no encoding to choose.")
        return _worksheets(path, data, sheet, max_rows)
    if sheet is not None:
        raise InputError(f"{path} is a text file, which has no sheet to choose.")
    text, guessed = _decode(path, data, encoding)
    declared = re.match(r'"?sep=(.)"?[^\w\r\n]*[\r\n]', text, re.IGNORECASE)
    separators = declared[1] if declared else ",;\t|"
    return [_split(text, separator, guessed, max_rows) for separator in separators]


def too_many_rows(source: str, max_rows: int) -> InputError:
    """The refusal of a table that is too long."""
    return InputError(f"{source} has more than {max_rows:,} rows, the limit. Split it.")


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limit of {MAX_BYTES // 10**6} MB (unpacked) and {MAX_CELLS:,} cells. "
        "Copy the table alone to a new file."
    )


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text of a file, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not {encoding} text: {error}.") from None
        # Code pages agree on digits and separators, so a wrong guess can only garble names.
        text, guessed = data.decode("cp1252", errors="backslashreplace"), True
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, row {line}: a NUL byte. Save the table as CSV or xlsx.")
    return text.removesuffix("\x1a"), guessed


def _split(text: str, separator: str, guessed: bool, max_rows: int) -> Grid:
    lines = io.StringIO(text, newline=None)
    rows: list[Row] = []
    number, fault = 0, None
    try:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        for number, cells in enumerate(reader, start=1):
            # An unclosed quote takes the rest of the file into one cell, rows and all.
            if cells and cells[-1].endswith("\n") and lines.tell() == len(lines.getvalue()):
                raise csv.Error("a quotation mark is never closed")
            if any(map(str.strip, cells)):
                rows.append((number, [_tidy(cell) for cell in cells]))
            if len(rows) == max_rows + SPARE_ROWS:
                break
    except csv.Error as error:
        fault = f"near row {max(number, 1)}: {error}. Check the quotation marks."
    cut_short = len(rows) == max_rows + SPARE_ROWS
    return Grid(
        rows, separator=separator, guessed_encoding=guessed, fault=fault, cut_short=cut_short
    )


def _tidy(text: str) -> str:
    """Text without invisible marks, and with single plain spaces."""
    return " ".join(_INVISIBLE.sub("", text).split())


def _worksheets(path: Path, data: bytes, sheet: str | None, max_rows: int) -> list[Grid]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            f"{path} is a workbook, which needs openpyxl: pip install openpyxl, "
            "or save the sheet as CSV."
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
        if sum(part.file_size for part in parts) > MAX_BYTES:
            raise _too_large(path)
        with warnings.catch_warnings():
            # openpyxl warns of styles and validations that it drops, none of which is data.
            warnings.simplefilter("ignore", UserWarning)
            formulas = load_workbook(io.BytesIO(data), read_only=True)
            names = [each.title for each in formulas.worksheets]
            if sheet is not None and sheet not in names:
                raise unknown_name("sheet", sheet, names)
            shown = [each.title for each in formulas.worksheets if each.sheet_state == "visible"]
            written = {
                name: list(islice(_written_rows(path, formulas[name]), max_rows + SPARE_ROWS))
                for name in (shown if sheet is None else [sheet])
            }
            if written and min(map(len, written.values())) == max_rows + SPARE_ROWS:
                raise too_many_rows(str(path), max_rows)
            # Only a full load gives merged cells; only the stream above shows formulas.
            values = load_workbook(io.BytesIO(data), data_only=True)
            return [
                Grid(
                    list(_sheet_rows(values[name], rows)),
                    sheet=name,
                    cut_short=len(rows) == max_rows + SPARE_ROWS,
                )
                for name, rows in written.items()
            ]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, the XML parser or openpyxl.
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _written_rows(path: Path, formulas: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    formulas.reset_dimensions()
    seen = 0
    for number, entries in enumerate(formulas.iter_rows(values_only=True), start=1):
        seen += len(entries)
        if seen > MAX_CELLS:
            raise _too_large(path)
        if any(entry is not None for entry in entries):
            yield number, entries


def _sheet_rows(values: Any, written: list[tuple[int, tuple[Any, ...]]]) -> Iterator[Row]:
    # A value merged down several rows belongs to each of them.
    merged = {
        (row, area.min_col): (area.min_row, area.min_col)
        for area in values.merged_cells.ranges
        for row in range(area.min_row + 1, area.max_row + 1)
    }
    width = max((column for _, column in merged), default=0)
    for number, entries in written:
        cells = [
            _cell(values.cell(*merged.get((number, column), (number, column))), entry)
            for column, entry in enumerate([*entries, *[None] * (width - len(entries))], start=1)
        ]
        if any(cell != "" for cell in cells):
            yield number, cells


def _cell(cell: Any, written: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula that gave empty text has the type "str"; one never computed has none.
        if str(written).startswith("=") and cell.data_type == "n":
            return Unusable(
                f"the formula {written} has no stored value. Open the workbook and save it"
            )
        return ""
    if cell.data_type == "e":
        return Unusable(f"the cell shows the error {value}. Mend its formula")
    if cell.is_date:
        return Unusable(f"the spreadsheet holds a date here ({value}). Type the value again")
    if isinstance(value, bool | str):
        return _tidy(str(value))
    shown_as = re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    return Percentage(float(value)) if "%" in shown_as else float(value)

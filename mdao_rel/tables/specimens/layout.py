"""Where a table lies in a file: its sheet or separator, its header and its rows."""

import re
from collections import Counter
from dataclasses import dataclass

from mdao_rel.errors import InputError, listed, unknown_name
from mdao_rel.tables.cells import as_text, is_rule
from mdao_rel.tables.grids import Cell, Grid, Row
from mdao_rel.tables.headers import SEARCHED_ROWS, key
from mdao_rel.tables.numbers import decimal_marks, is_number
from mdao_rel.tables.specimens import words


@dataclass(frozen=True)
class Layout:
    """A table's labels, which are empty if it has no header, and its rows at one width."""

    source: str
    grid: Grid
    labels: list[str]
    rows: list[Row]

    def cells(self, place: int) -> list[Cell]:
        return [cells[place] for _, cells in self.rows]

    def texts(self, place: int) -> list[str]:
        return [as_text(cell) for cell in self.cells(place)]

    def name(self, place: int) -> str:
        """A column as messages name it, and as an option can."""
        return repr(self.labels[place]) if self.labels[place] else str(place + 1)

    def place(self, name: str) -> int:
        """The column with this header, with or without its unit, or else with this number."""
        for form in (str, key, words.bare):
            wanted = name if form is str else key(name)
            found = [k for k, label in enumerate(self.labels) if wanted and form(label) == wanted]
            if len(found) > 1:
                both = " and ".join(str(place + 1) for place in found)
                raise InputError(f"{self.source}: columns {both} are each {name!r}. Give a number.")
            if found:
                return found[0]
        if name.isdecimal() and 0 < int(name) <= len(self.labels):
            return int(name) - 1
        known = [label or str(k + 1) for k, label in enumerate(self.labels) if any(self.texts(k))]
        raise InputError(f"{self.source}: {unknown_name('column', name, known)}")

    def error(self, index: int, place: int, cause: str) -> InputError:
        where = f"{self.source}, row {self.rows[index][0]}, column {self.name(place)}"
        return InputError(f"{where}: {cause}.")


def find_layout(path: str, grids: list[Grid], column: str | None, decimal: str | None) -> Layout:
    """The one table of numbers among the readings of a file."""
    if grids and grids[0].sheet is None:
        grids = [_by_separator(path, grids, decimal)]
    if fault := next((grid.fault for grid in grids if grid.fault), None):
        raise InputError(f"{path}, {fault}")
    filled = [grid for grid in grids if _numeric_rows(grid)]
    if not filled:
        is_empty = not any(grid.rows for grid in grids)
        raise InputError(f"{path} is empty." if is_empty else f"{path} has no column of numbers.")
    named = [grid for grid in filled if _row_naming(grid.rows, column) is not None]
    # A cover sheet may have a number or two.
    filled = named or [grid for grid in filled if len(_numeric_rows(grid)) > 2] or filled
    if len(filled) > 1:
        sheets = listed(str(grid.sheet) for grid in filled)
        raise InputError(f"{path} has numbers on the sheets {sheets}. Set the option sheet.")
    grid = filled[0]
    return _layout(path + (f", sheet {grid.sheet!r}" if grid.sheet else ""), grid, column)


def _is_comment(cells: list[Cell]) -> bool:
    first, *rest = (cell for cell in [*cells, " "] if cell != "")
    # "#" alone heads a column of specimen numbers, and "#3" and "#N/A" are cells of a record.
    is_hashed = re.match(r"#(?! ?\d|,|[A-Z/0]+[!?]?$)|```|//", str(first))
    return bool(is_hashed) and not (first == "#" and len(rest) > 1)


def _content(grid: Grid) -> list[Row]:
    return [row for row in grid.rows if not (is_rule(row[1]) or _is_comment(row[1]))]


def _numeric_rows(grid: Grid) -> list[list[Cell]]:
    rows = _content(Grid(grid.rows[: 2 * SEARCHED_ROWS]))
    return [cells for _, cells in rows if any(map(words.looks_numeric, cells))]


def _by_separator(path: str, grids: list[Grid], decimal: str | None) -> Grid:
    """The separator that splits most rows. A comma comes last, as numbers may hold commas too."""
    comma, *others = grids
    if not others:
        return comma
    split = [sum(len(cells) > 1 for cells in _numeric_rows(grid)) for grid in others]
    if 2 * max(split) > max(len(_numeric_rows(grid)) for grid in grids):
        return others[split.index(max(split))]
    whole, rows = others[-1], _numeric_rows(comma)
    lines = [str(cells[0]) for cells in _numeric_rows(whole)]
    is_split = [len(cells) > 1 and "" not in cells for cells in rows]
    if not any(is_split) or 2 * len(lines) <= len(rows) or not any("," in line for line in lines):
        return comma
    # Each line is one number with a comma in it, or two numbers.
    first = next(number for number, cells in whole.rows if cells[0] == lines[0])
    above = [str(cells[0]) for number, cells in _content(whole) if number < first]
    if decimal == "," or (above and "," not in above[-1]):
        return whole
    if above and re.search(r",\S", above[-1]):
        return comma
    if decimal == "." and any(decimal_marks(line) == {","} for line in lines):
        return comma
    if not all(is_split):
        return whole
    if not all(is_number(line) for line in lines) or len(lines) < len(rows):
        return comma
    raise InputError(
        f"{path}, row {first}: {lines[0]!r} could be one number or two. Set the option decimal to "
        "the decimal mark, or add a header such as 'life,suspended'."
    )


def _row_naming(rows: list[Row], column: str | None) -> int | None:
    """The row nearest above some numbers that has the column's name."""
    if column is None or column.isdecimal():
        return None
    found = None
    for index, (_, cells) in enumerate(rows[:SEARCHED_ROWS]):
        if any(map(words.looks_numeric, cells)):
            if found is not None:
                break
        elif any(key(column) in (key(str(c)), words.bare(str(c))) for c in cells if c != ""):
            found = index
    return found


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _layout(source: str, grid: Grid, column: str | None) -> Layout:
    content = _content(grid)
    width = max(len(cells) for _, cells in content)
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in content]
    records = _numeric_rows(grid)
    tally = Counter(k for cells in records for k, c in enumerate(cells) if words.looks_numeric(c))
    numeric = [place for place, count in tally.items() if 2 * count > max(tally.values())]
    header = _row_naming(rows, column)
    if header is None:
        usual = Counter(map(_filled, records)).most_common(1)[0][0]
        header = _header_above_numbers(rows, numeric, usual)
    if header is None:
        body = [row for row in rows if not str(row[1][0]).endswith(":")]
        start = next((k for k, (_, cells) in enumerate(body) if _is_record(cells, numeric)), 0)
        return Layout(source, grid, [""] * width, body[start:])
    heads = [cells for _, cells in rows[header : header + 2]]
    if len(heads) > 1 and not _is_units(heads[1]):
        heads.pop()
    labels = [
        as_text(top) + "".join(f" ({str(unit).strip('()[]')})" for unit in units if key(str(unit)))
        for top, *units in zip(*heads, strict=True)
    ]
    body = [row for row in rows[header + len(heads) :] if row[1] not in heads]
    if not body:
        raise InputError(f"{source} has a header in row {rows[header][0]}, but no rows below it.")
    layout = Layout(source, grid, labels, body)
    _refuse_long_rows(layout)
    return layout


def _is_units(cells: list[Cell]) -> bool:
    return all(
        isinstance(cell, str) and words.UNIT.fullmatch(words.bare(cell)) and not is_number(cell)
        for cell in cells
    )


def _is_record(cells: list[Cell], numeric: list[int]) -> bool:
    """Whether a row is a test, even one whose value is mistyped, rather than a title or header."""
    return any(words.stands_for_number(cells[place]) for place in numeric)


def _header_above_numbers(rows: list[Row], numeric: list[int], usual: int) -> int | None:
    """The last full row of words above the first record."""
    header, fullest = None, 0
    for index, (_, cells) in enumerate(rows[:SEARCHED_ROWS]):
        first = str(next(cell for cell in cells if cell != ""))
        is_setting = first.endswith(":") or (_filled(cells) < usual and fullest < usual)
        if _is_record(cells, numeric):
            if is_setting and not words.looks_numeric(first) and _has_header(rows[index:], usual):
                continue
            break
        has_labels = any(cells[place] != "" for place in numeric)
        if has_labels and not (header is not None and _is_units(cells)):
            if fullest >= usual and _reads_as_record(cells[0]):
                break
            if _filled(cells) >= min(fullest, usual):
                header, fullest = index, _filled(cells)
    return header


def _reads_as_record(cell: Cell) -> bool:
    """Whether a first cell is a specimen's name or its outcome."""
    return bool(re.fullmatch(r"\S*\d", str(cell)) or words.SUSPENDED.fullmatch(key(str(cell))))


def _has_header(rows: list[Row], usual: int) -> bool:
    """Whether the next full row, past settings such as "Temperature: 23", has only words."""
    for _, cells in rows[:SEARCHED_ROWS]:
        if _filled(cells) >= usual and not any(str(cell).endswith(":") for cell in cells):
            return not any(map(words.looks_numeric, cells))
    return False


def _refuse_long_rows(layout: Layout) -> None:
    """Unquoted decimal commas make a row longer than its header, and cut its numbers short."""
    width = max(place for place, label in enumerate(layout.labels) if label) + 1
    for index, (_, cells) in enumerate(layout.rows):
        if (
            layout.grid.separator == ","
            and any(cells[width:])
            and any(map(words.looks_numeric, cells))
        ):
            cause = "the row is longer than the header. Name every column, and quote decimal commas"
            raise layout.error(index, width, cause)

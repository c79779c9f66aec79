"""What a cell holds, as text or as numbers."""

import re
import unicodedata

import numpy as np

from mdao_rel.tables.grids import Cell, Grid, Percentage
from mdao_rel.tables.numbers import NotANumber, decimal_marks, parse_number, range_ends


def is_rule(cells: list[Cell]) -> bool:
    """Whether a row is only a line drawn across the table."""
    return all(isinstance(cell, str) and re.fullmatch("[-=_:+* ]*", cell) for cell in cells)


def decimal_mark(grid: Grid, columns: list[list[Cell]]) -> str | None:
    """The mark that the file's own numbers prove, by which "1,234" is then read."""
    written = {cell for column in columns for cell in column if isinstance(cell, str)}
    marks = {mark for cell in written for end in {*range_ends(cell)} for mark in decimal_marks(end)}
    if not marks and grid.separator == "," and not any("," in cell for cell in written):
        return "."
    return marks.pop() if len(marks) == 1 else None


def as_text(cell: Cell) -> str:
    if isinstance(cell, Percentage):
        return f"{100 * cell.value:.15g}%"
    return f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", str(cell))


def as_numbers(cell: Cell, pair: bool, mark: str | None, power: int, insist: bool) -> list[float]:
    if isinstance(cell, Percentage):
        return [cell.value]
    if isinstance(cell, float):
        return [parse_number(repr(cell), ".", power)]
    if cell == "":
        return [np.nan]
    ends = range_ends(str(cell)) if pair else [str(cell)]
    values = [parse_number(end, mark, power, insist=insist) for end in ends]
    if values[0] > values[-1]:
        raise NotANumber(f"the range {cell!r} runs downwards. Put its low end first")
    return values

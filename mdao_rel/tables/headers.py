"""Finding the header among title rows, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from mdao_rel.tables.grids import Cell, Grid
from mdao_rel.tables.numbers import is_number, range_ends

SEARCHED_ROWS = 100
_PER = re.compile(r"/|\bper\b", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """A candidate header: its labels, and the positions and units of the columns that it names."""

    grid: Grid
    row: int
    first_data: int
    labels: list[str]
    places: dict[str, list[int]]
    units: dict[str, str]


def key(label: str) -> str:
    """A label without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label).casefold())


def holds_number(cell: Cell) -> bool:
    """Whether a cell is data rather than a word."""
    return not isinstance(cell, str) or is_number(range_ends(cell)[0])


def best_header(grid: Grid, names: Mapping[str, str], text: Collection[str]) -> Header | None:
    """The first header that names most columns. `names` maps keys of labels to columns."""
    return max(_candidates(grid, names, text), key=lambda each: len(each.places), default=None)


def _candidates(grid: Grid, names: Mapping[str, str], text: Collection[str]) -> Iterator[Header]:
    for index, (number, cells) in enumerate(grid.rows[:SEARCHED_ROWS]):
        labels = [cell if isinstance(cell, str) else "" for cell in cells]
        single = Header(grid, number, index + 1, labels, *_match(labels, names, text))
        below = grid.rows[index + 1][1] if index + 1 < len(grid.rows) else []
        if below and not any(map(holds_number, below)):
            words = [str(cell) for cell in below]
            stacked = _stack(labels, words, names)
            double = Header(grid, number, index + 2, stacked, *_match(stacked, names, text))
            # A row that names something is a record with its numbers missing, not a row of units.
            named = any(
                words[place][:1].isalnum() and words[place] != labels[place]
                for column in text
                for place in single.places.get(column, [])
                if place < len(words)
            )
            is_title = double.places.keys() <= _match(words, names, text)[0].keys()
            if not named and not is_title:
                yield double
        yield single


def _stack(upper: list[str], lower: list[str], names: Mapping[str, str]) -> list[str]:
    """The labels of a header in two rows: "Safety factor" over "min" and "max", or units."""
    labels, group = [], ""
    for place in range(max(len(upper), len(lower))):
        top, bottom = (row[place] if place < len(row) else "" for row in (upper, lower))
        group = top or group
        if bottom in ("", top):
            labels.append(top)
        elif key(group + bottom) not in names and key(bottom) in names:
            labels.append(bottom)
        else:
            labels.append(f"{group} ({bottom.strip('()[]')})")
    return labels


def _match(
    labels: list[str], names: Mapping[str, str], text: Collection[str]
) -> tuple[dict[str, list[int]], dict[str, str]]:
    places: dict[str, list[int]] = {}
    units = {}
    for place, written in enumerate(labels):
        label = unicodedata.normalize("NFKC", written)
        name, unit = label, "".join(re.findall("[%\u2030]", label)[:1])
        if key(label) not in names and (split := re.fullmatch(r"(.+)[(\[](.*)[)\]]", label)):
            name, inside = split[1], split[2].strip()
            # "%/year" is a rate, and must not pass for a pure number.
            unit = unit if unit and not _PER.search(inside) else inside
        if column := names.get(key(name)):
            places.setdefault(column, []).append(place)
            is_symbol = key(unit) and names.get(key(unit)) == column
            units[column] = "" if is_symbol or unit in ("-", "1") else unit
    # A list may well have both "part" and "name"; two columns of numbers would be in doubt.
    for column in places.keys() & text:
        exact = [place for place in places[column] if key(labels[place]) == key(column)]
        places[column] = exact or places[column]
    return places, units

"""Rows that are not tests: means, deviations and remarks, mostly at the foot of a table."""

import re
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.tables.grids import Cell
from mdao_rel.tables.headers import key
from mdao_rel.tables.specimens import words
from mdao_rel.tables.specimens.layout import Layout

_LONGEST_FOOT = 6
# A test that equals a statistic to this share of the scatter is unlikely to do so by chance.
_COINCIDENCE = 1e-3


def without_summaries(layout: Layout) -> tuple[Layout, list[str]]:
    """The table without rows that are labelled as statistics, and a note on each."""
    captions = [_caption(cells) for _, cells in layout.rows]
    places = range(len(layout.labels))
    repeats = Counter((place, cell) for place in places for cell in layout.cells(place))
    for place in places:
        # A word that most rows have, such as the grade "Std", describes tests.
        for index, (_, cells) in enumerate(layout.rows):
            if (
                captions[index] == cells[place]
                and 3 * repeats[place, cells[place]] > len(captions) > 2
            ):
                captions[index] = None
    for index in reversed(range(len(captions))):
        cells = layout.rows[index][1]
        place, first = next((place, cell) for place, cell in enumerate(cells) if cell != "")
        is_mark = len(str(first)) == 1 and all(
            re.fullmatch(r"\D?", text) for text in layout.texts(place)[:index]
        )
        is_foot = any(captions[:index]) or not is_mark
        if words.is_perhaps_summary(first) and repeats[place, first] == 1 and is_foot:
            captions[index] = str(first)
        elif captions[index] is None and any(map(words.looks_numeric, cells)):
            break
    _refuse_rows_among(layout, captions)
    pairs = list(zip(layout.rows, captions, strict=True))
    notes = [
        f"Row {row[0]} ({caption!r}) is left out as a summary." for row, caption in pairs if caption
    ]
    return replace(layout, rows=[row for row, caption in pairs if not caption]), notes


def _caption(cells: list[Cell]) -> str | None:
    """The name of a statistic: before the numbers, or alone beside one."""
    filled = [cell for cell in cells if cell != ""]
    for cell in filled:
        if isinstance(cell, str) and words.is_summary(cell):
            return cell
        if words.looks_numeric(cell) and len(filled) > 2:
            break
    return None


def _refuse_rows_among(layout: Layout, captions: list[str | None]) -> None:
    """Numbers below a summary are tests only if a like summary closes them, as it does a batch."""
    seen: set[str] = set()
    last = {key(caption)[:3]: index for index, caption in enumerate(captions) if caption}
    for index, (caption, (_, cells)) in enumerate(zip(captions, layout.rows, strict=True)):
        if caption:
            seen.add(key(caption)[:3])
        elif seen and max(map(last.__getitem__, seen)) < index:
            for place, cell in enumerate(cells):
                if words.looks_numeric(cell):
                    cause = "the row is below a summary, and may be one too. Move or remove it"
                    raise layout.error(index, place, cause)


def without_remarks(layout: Layout, place: int) -> tuple[Layout, list[str]]:
    """The table without its last rows, as far as they have no value in this column."""
    end = len(layout.rows)
    while end and _is_remark(layout.rows[end - 1][1], place):
        end -= 1
    notes = []
    for number, cells in layout.rows[end:]:
        text = " ".join(str(cell) for cell in cells if cell != "")
        notes.append(f"Row {number} ({text[:60]!r}) is left out, as it has no value.")
    if len(notes) > _LONGEST_FOOT:
        notes = [f"The rows from {layout.rows[end][0]} on are left out, as they have no value."]
    return replace(layout, rows=layout.rows[:end]), notes


def _is_remark(cells: list[Cell], place: int) -> bool:
    value, filled = cells[place], [str(cell) for cell in cells if cell != ""]
    if any(words.SUSPENDED.fullmatch(key(text)) or text in ("S", "RO") for text in filled):
        return False
    is_sentence = isinstance(value, str) and re.match(r"\D\S* \S", value) and filled[0] == value
    return value == "" or bool(is_sentence and not words.stands_for_number(value))


def refuse_unlabelled_summary(layout: Layout, place: int, values: Array) -> None:
    """Refuse last values that are statistics of those above, or break the numbering of tests."""
    numbers = [number for number, _ in layout.rows]
    for end in range(max(3, len(values) - _LONGEST_FOOT), len(values)):
        above, cells = values[:end], layout.rows[end][1]
        found = [_statistic(value, above) for value in values[end:]]
        unlike = _loses_its_number(layout, end, place)
        if not found[0] and not unlike:
            continue
        is_apart = numbers[end] - numbers[end - 1] > max(np.diff(numbers[:end]))
        is_unnamed = any(cell == "" and all(layout.texts(k)[:end]) for k, cell in enumerate(cells))
        is_sure = (
            is_apart
            or is_unnamed
            or not above.min() <= values[end] <= above.max()
            or len(set(found) - {None}) > 1
            or _rounding(values[end]) < _COINCIDENCE * np.std(above)
            or _rounding(values[end]) < min(map(_rounding, above)) / 2
        )
        if unlike or is_sure:
            what = f"is the {found[0]} of those above" if found[0] else "has no test's number"
            cause = f"{values[end]:g} {what}. Remove the row, or move it up if it is a test"
            raise layout.error(end, place, cause)


def _loses_its_number(layout: Layout, end: int, place: int) -> bool:
    """Whether the first column numbers each test above this row, and none from here on."""
    first = next(k for k in range(len(layout.labels)) if any(layout.texts(k)))
    has_digit = [bool(re.search(r"\d", text)) for text in layout.texts(first)]
    return first != place and all(has_digit[:end]) and not any(has_digit[end:])


def _rounding(value: float) -> float:
    """Half a unit of the last digit that a value was written with."""
    exponent = int(Decimal(f"{value:.12g}").as_tuple().exponent)
    return 0.5 * 10.0**exponent


def _statistic(value: float, above: Array) -> str | None:
    if _rounding(value) > 0.1 * np.std(above) and above.min() <= value <= above.max():
        return None  # So coarse a value meets the mean by chance.
    half_unit = 1.001 * _rounding(value)  # A statistic that ends in 5 is just that far off.
    known = [("mean", above.mean()), ("sum", above.sum())]
    known += [("standard deviation", above.std(ddof=ddof)) for ddof in (0, 1)]
    return next((name for name, exact in known if abs(value - exact) <= half_unit), None)

"""`read_specimens`: a file's column of test results, with its suspensions and counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.errors import InputError
from mdao_rel.tables.cells import as_numbers, decimal_mark
from mdao_rel.tables.grids import Cell, Unusable, read_grids, too_many_rows
from mdao_rel.tables.numbers import POWERS, NotANumber
from mdao_rel.tables.specimens import foot, marks, words
from mdao_rel.tables.specimens.layout import Layout, find_layout

MAX_TESTS = 100_000


@dataclass(frozen=True, eq=False)
class Specimens:
    """One value for each test. `notes` say how the file was read, and what was left out."""

    source: str
    label: str
    values: Array
    suspended: Marks
    notes: list[str]


def read_specimens(
    path: str,
    *,
    column: str | None = None,
    suspended: str | None = None,
    count: str | None = None,
    ignore: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Specimens:
    """Read test results. Columns go by header or number, and `suspended` may be "Status=0,2"."""
    layout = find_layout(path, read_grids(Path(path), sheet, encoding, MAX_TESTS), column, decimal)
    if layout.grid.cut_short or len(layout.rows) > MAX_TESTS:
        raise too_many_rows(layout.source, MAX_TESTS)
    layout, notes = foot.without_summaries(layout)
    mark_place, given_marks = _named_marks(layout, suspended)
    count_place = None if count is None else layout.place(count)
    taken = {mark_place, count_place, *map(layout.place, ignore)}
    free = [k for k in range(len(layout.labels)) if k not in taken and any(layout.texts(k))]
    place = _column_of_values(layout, free) if column is None else layout.place(column)
    if place in (mark_place, count_place):
        raise InputError(
            f"Column {layout.name(place)} cannot hold both values and marks or counts."
        )
    layout, remarks = foot.without_remarks(layout, place)
    free = [k for k in free if k != place and any(layout.texts(k))]

    if not layout.rows:
        raise InputError(f"{layout.source}, column {layout.name(place)} has no values.")
    cells, inline = zip(*map(words.without_mark, layout.cells(place)), strict=True)
    values = _numbers(layout, place, list(cells), decimal)
    foot.refuse_unlabelled_summary(layout, place, values)
    if count_place is None:
        count_place = _column_of_counts(layout, free)
    marking = [k for k in free if k != count_place and marks.looks_like_marks(layout, k)]
    marking = marking if mark_place is None else [mark_place]
    stopped = _suspensions(layout, marking, given_marks, inline)
    counts = np.ones(len(values), np.intp) if count_place is None else _counts(layout, count_place)

    notes += remarks
    notes += [f"Column {layout.name(k)} marks the suspended tests." for k in marking]
    for k, label in enumerate(layout.labels):
        if label and not any(layout.texts(k)):
            notes.append(f"Column {layout.name(k)} is empty.")
    if count_place is not None:
        notes.append(f"Column {layout.name(count_place)} counts the tests of each row.")
    if unused := [layout.name(k) for k in free if k not in (*marking, count_place)]:
        notes.append(f"Columns not used: {', '.join(unused)}.")
    source = f"{layout.source}, column {layout.name(place)}"
    return Specimens(
        source, layout.labels[place], values.repeat(counts), stopped.repeat(counts), notes
    )


def _named_marks(layout: Layout, option: str | None) -> tuple[int | None, list[str]]:
    if option is None:
        return None, []
    name, equals, given = option.rpartition("=")
    if not equals or option in layout.labels:
        return layout.place(option), []
    return layout.place(name), [mark.strip() for mark in given.split(",")]


def _is_numeric(layout: Layout, place: int) -> bool:
    filled = [cell for cell in layout.cells(place)[:200] if cell != ""]
    return 2 * sum(map(words.looks_numeric, filled)) >= max(len(filled), 1)


def _numbers_the_tests(layout: Layout, place: int) -> bool:
    texts = [words.mark_key(text) for text in layout.texts(place) if text[:1].isdigit()]
    if not texts or not all(text.isdecimal() for text in texts):
        return False
    label = layout.labels[place]
    is_running = len(texts) > 2 and texts in (
        [str(k + n) for n in range(len(texts))] for k in (0, 1)
    )
    is_whole = not any(mark in text for text in layout.texts(place) for mark in ".,")
    return is_running or bool(label and is_whole and words.IDENTIFIER.fullmatch(words.bare(label)))


def _column_of_values(layout: Layout, free: list[int]) -> int:
    numeric = [place for place in free if _is_numeric(layout, place)]
    if len(free) == 1 and numeric:
        return numeric[0]
    variety = {
        place: len(set(layout.texts(place)) - {""})
        for place in numeric
        if not _numbers_the_tests(layout, place) and not marks.is_count(layout, place)
    }
    plain = [place for place in variety if not marks.looks_like_marks(layout, place)]
    # A constant is a condition of the tests, and "Survival time" only sounds like marks.
    plausible = [place for place in plain if variety[place] > 1]
    plausible = plausible or [place for place in variety if variety[place] > 3] or plain
    if len(plausible) == 1:
        return plausible[0]
    cause = "several columns" if plausible else "no plain column"
    names = ", ".join(layout.name(place) for place in plausible or free)
    raise InputError(
        f"{layout.source} has {cause} of values. Set the option column to one of {names}."
    )


def _numbers(layout: Layout, place: int, cells: list[Cell], decimal: str | None) -> Array:
    others = [layout.cells(k) for k in range(len(layout.labels)) if _is_numeric(layout, k)]
    mark = decimal or decimal_mark(layout.grid, [cells]) or decimal_mark(layout.grid, others)
    label = layout.labels[place].lower()
    units = [unit for unit in POWERS if label.rstrip(")]").endswith(unit) and "/" not in label]
    power = POWERS[units[0]] if units else 0
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if isinstance(cell, Unusable):
            raise layout.error(index, place, cell.cause)
        if cell == "":
            raise layout.error(index, place, "the cell is empty. Fill it in or remove the row")
        try:
            values[index] = as_numbers(cell, False, mark, power, bool(decimal))[0]
        except NotANumber as cause:
            raise layout.error(index, place, str(cause)) from None
    return values


def _column_of_counts(layout: Layout, free: list[int]) -> int | None:
    sure = [place for place in free if marks.is_count(layout, place)]
    doubtful = [
        place
        for place in free
        if marks.is_perhaps_count(layout, place)
        and not _numbers_the_tests(layout, place)
        and set(layout.texts(place)) != {"1"}
    ]
    for place in sure[1:] + [place for place in doubtful if place not in sure]:
        name = layout.name(place)
        raise InputError(
            f"{layout.source}: column {name} may say how many tests each row stands for. "
            f"Set the option count to {name} if it does, and else the option ignore."
        )
    return sure[0] if sure else None


def _counts(layout: Layout, place: int) -> Indices:
    counts = _numbers(layout, place, layout.cells(place), None)
    for index in np.flatnonzero((counts < 0) | (counts != np.round(counts))):
        raise layout.error(int(index), place, f"{counts[index]:g} is not a number of tests")
    if counts.sum() > MAX_TESTS:
        raise InputError(f"{layout.source} counts more than {MAX_TESTS:,} tests, the limit.")
    return counts.astype(np.intp)


def _suspensions(
    layout: Layout, places: list[int], given: list[str], inline: Sequence[bool | None]
) -> Marks:
    """The marks of the values themselves and of each column, which must agree."""
    said = list(inline)
    for place in places:
        for index, is_suspended in enumerate(marks.read_marks(layout, place, given).tolist()):
            if said[index] not in (None, is_suspended):
                cause = "the test is marked both failed and suspended. Mend it, or ignore a column"
                raise layout.error(index, place, cause)
            said[index] = is_suspended
    return np.array([bool(each) for each in said], dtype=bool)

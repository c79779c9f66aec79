"""Columns that say which tests were suspended, and how many tests a row stands for."""

import re

import numpy as np

from mdao_rel.arrays import Marks
from mdao_rel.errors import InputError, listed
from mdao_rel.tables.grids import Unusable
from mdao_rel.tables.headers import key
from mdao_rel.tables.specimens import words
from mdao_rel.tables.specimens.layout import Layout

_LETTERS = words.SUSPENDED_LETTERS | words.FAILED_LETTERS


def _keys(layout: Layout, place: int) -> list[str]:
    return [words.mark_key(text) for text in layout.texts(place)]


def _subject(label: str) -> str:
    """What a header asks of each test: "failed" for "Has failed? (Y/N)"."""
    return re.sub(r"^(is|was|has|test)|(flag|indicator|yn|yesno)$", "", words.bare(label))


def _yes_means_suspended(label: str) -> bool | None:
    """What the header says that a 1 or a yes means, if it says."""
    if "=" in label and not re.search(r"1 ?= ?(yes|true)", label, re.IGNORECASE):
        return None
    subject = _subject(label)
    if words.SUSPENDED.fullmatch(subject):
        return True
    return False if words.FAILED.fullmatch(subject) else None


def looks_like_marks(layout: Layout, place: int) -> bool:
    """Whether a column may say which tests were suspended, by its header or by its cells."""
    label, found = layout.labels[place], set(_keys(layout, place)) - {""}
    if not found:
        return False
    subject = _subject(label)
    if words.MENTIONS_SUSPENSION.search(key(label)) or words.SUSPENDED.fullmatch(subject):
        return True
    if found != {"f"} and found <= words.YES | words.NO | {"-1", "+", ">"}:
        # A column that is the same throughout tells no tests apart, unless its header says so.
        return len(set(_keys(layout, place))) > 1 or _yes_means_suspended(label) is not None
    if any(words.looks_numeric(cell) for cell in layout.cells(place)) and len(found) > 3:
        return False
    if words.STATUS.fullmatch(subject) or words.FAILED.fullmatch(subject):
        return True
    has_words = any(
        words.MENTIONS_SUSPENSION.search(each)
        or words.SUSPENDED.fullmatch(each)
        or words.FAILED.fullmatch(each)
        or each == "ro"
        for each in found
    )
    return has_words or ("f" in found and len(found) <= 2) or (found <= _LETTERS and found != {"c"})


def _meaning(mark: str, yes_means: bool | None, is_true_false: bool) -> bool | None:
    """Whether a cell says that its test was suspended."""
    if yes_means is not None and mark in words.YES | words.NO and (mark != "f" or is_true_false):
        return yes_means == (mark in words.YES)
    if words.SUSPENDED.fullmatch(mark) or mark in {*words.SUSPENDED_LETTERS, "+", ">"}:
        return True
    return False if words.FAILED.fullmatch(mark) or mark in words.FAILED_LETTERS else None


def read_marks(layout: Layout, place: int, given: list[str]) -> Marks:
    """Which tests were suspended: those with the `given` marks, or else as the column says."""
    label, texts, marks = layout.labels[place], layout.texts(place), _keys(layout, place)
    for index, cell in enumerate(layout.cells(place)):
        if isinstance(cell, Unusable):
            raise layout.error(index, place, cell.cause)
    if given:
        for mark in given:
            if words.mark_key(mark) not in marks:
                where = f"{layout.source}, column {layout.name(place)}"
                raise InputError(f"{where} has no {mark!r}, only {listed(texts)}.")
        return np.isin(marks, [words.mark_key(mark) for mark in given])
    yes_means = _yes_means_suspended(label)
    meanings = {mark: _meaning(mark, yes_means, "t" in marks) for mark in set(marks) - {""}}
    # Where only the outcome that the header asks about is marked, a blank is the other.
    marked = True if yes_means is None else yes_means
    meanings[""] = not marked if set(meanings.values()) <= {marked} else None
    for index, mark in enumerate(marks):
        if meanings[mark] is None:
            name = label or place + 1
            raise layout.error(
                index,
                place,
                f"the column seems to mark suspended tests, but {texts[index]!r} could mean "
                f"either. Set the option suspended to '{name}=MARK', with the marks of the tests "
                f"that did not fail, or the option ignore to '{name}'",
            )
    return np.array([meanings[mark] for mark in marks], dtype=bool)


def is_count(layout: Layout, place: int) -> bool:
    return bool(words.COUNT.fullmatch(words.bare(layout.labels[place])))


def is_perhaps_count(layout: Layout, place: int) -> bool:
    """Whether a column of whole numbers has a header that could mean counts, and no unit."""
    is_whole = all(re.fullmatch(r"\d*", mark) for mark in _keys(layout, place))
    return is_whole and bool(words.PERHAPS_COUNT.fullmatch(key(layout.labels[place])))

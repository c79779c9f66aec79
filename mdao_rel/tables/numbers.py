"""Numbers as people type them: decimal commas, grouped thousands, percentages and ranges."""

import math
import re
import unicodedata
from decimal import Decimal

# The power of ten that each pure-number unit stands for.
POWERS = {"%": -2, "percent": -2, "\u2030": -3, "ppm": -6}

_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)"
    r"(?:(?:e| ?[x*\xd7\xb7] ?10\^)(?P<exponent>[+-]?[0-9]{1,4}))? ?(?P<unit>%|\u2030|ppm)?"
)


class NotANumber(ValueError):
    """Why a cell cannot be read; the table adds where it is."""


def _plain(text: str) -> str:
    # Superscripts would otherwise be folded into the digits before them.
    text = re.sub("([\u207a\u207b]?[\xb9\xb2\xb3\u2070\u2074-\u2079]+)", r"^\1", text)
    text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    return text.replace("\u2019", "'").removeprefix("'").strip().lower()


def _digits(written: str, mark: str) -> str | None:
    """The digits in Python's spelling, if they make sense with this decimal mark."""
    whole, _, fraction = written.partition(mark)
    grouped = re.fullmatch(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*", whole)
    if not re.fullmatch("[0-9]*", fraction) or not (grouped or re.fullmatch("[0-9]*", whole)):
        return None
    return f"{re.sub('[^0-9]', '', whole)}.{fraction}"


def _readings(text: str, power: int = 0) -> dict[str, float]:
    """The value under each decimal mark that can explain the text."""
    match = _NUMBER.fullmatch(_plain(text))
    if not match:
        return {}
    exponent = int(match["exponent"] or 0) + POWERS.get(match["unit"], power)
    readings = {}
    for mark, other in (".,", ",."):
        # Nobody groups the thousands of a mantissa or of a percentage.
        if (match["exponent"] or match["unit"] == "%") and other in match["digits"]:
            continue
        if digits := _digits(match["digits"], mark):
            # Shifting the exponent gives 99.99% the very same float as 0.9999.
            readings[mark] = float(Decimal(f"{match['sign']}{digits}e{exponent}"))
    return readings


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return bool(_readings(text))


def decimal_marks(text: str) -> set[str]:
    """The decimal mark that a number proves its writer to use, if it proves one."""
    readings = _readings(text)
    return set(readings) if len(readings) == 1 else set()


def parse_number(text: str, mark: str | None, power: int, *, insist: bool = False) -> float:
    """The value of a cell, times ten to `power` unless it has a unit of its own.

    `mark` settles what could be read in two ways; with `insist` the other mark is an error.
    """
    readings = _readings(text, power)
    if not readings:
        raise NotANumber(f"{text!r} is not a number. Write the number alone, such as 1.2e-4")
    if mark in readings:
        value = readings[mark]
    elif insist:
        raise NotANumber(f"{text!r} is not a number with the decimal mark {mark!r}")
    elif len(set(readings.values())) == 1:
        value = next(iter(readings.values()))
    else:
        low, high = sorted(readings.values(), key=abs)
        raise NotANumber(
            f"{text!r} could be {low:g} or {high:g}. Set the option decimal to '.' or ','"
        )
    if not math.isfinite(value):
        raise NotANumber(f"{text!r} is too large")
    return value


def range_ends(text: str) -> list[str]:
    """The two ends of "1.5-2.5", "8 to 20%" or "[1.5; 2.5]"; any other text twice."""
    inner = _plain(text)
    bracketed = inner[:1] in "[(" and inner[-1:] in "])"
    inner = inner[1:-1] if bracketed else inner
    between = r"(?<=[0-9%m]) ?(?:\.{2,3}|to|-|~|;|, ) ?"
    for pattern in (between, ",") if bracketed else (between,):
        ends = re.split(pattern, inner, maxsplit=1)
        if len(ends) == 2 and all(map(is_number, ends)):
            low, high = (end.strip() for end in ends)
            unit = re.search("(%|\u2030|ppm)$", high)
            return [low + unit[0] if unit and low[-1].isdigit() else low, high]
    return [text, text]

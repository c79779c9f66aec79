"""The words by which engineers mark suspended tests, counts and summaries."""

import re
import unicodedata

from mdao_rel.tables.grids import Cell, Unusable
from mdao_rel.tables.headers import key
from mdao_rel.tables.numbers import is_number

# All of these match the `key` of a cell or a header: lower case, with only letters and digits.
SUSPENDED = re.compile(
    r"susp(ended|ensions?)?|(right)?censored|r[au]nouts?|surviv(ed|ors?|al)|unbroken|unfailed|intact"
    r"|(no|not|non|didnot)(fail(ed|ure)?|break|broken|fractured?)|(still)?running|stopped|dnf"
    r"|durchl(\xe4|ae)ufer"
)
FAILED = re.compile(
    r"fail(ed|ures?|s)?|broken?|break|fractured?|ruptured?|uncensored|observed|exact|event|bruch"
)
SUSPENDED_LETTERS = {"s", "c", "ro", "nf", "rc"}
FAILED_LETTERS = {"f"}
YES = {"1", "yes", "y", "true", "t", "x", "*", "\u2713", "\u2714", "ja", "wahr", "oui", "vrai"}
NO = {"0", "no", "n", "false", "f", "nein", "falsch", "non", "faux"}
# Headers that do not say what a 1 means. For "censor", programs differ.
STATUS = re.compile(r".*(status|state|outcome)|result|cens(or|oring)?(code|type)?|[fs](or)?[fsc]")
MENTIONS_SUSPENSION = re.compile(
    r"suspen|censor|r[au]nout|surviv|unbroken|unfailed|stillrunning|durchl(\xe4|ae)ufer"
    r"|(no|not|without)(fail|break|broke|fractur)|stopped|removed|withdrawn|aborted|terminated"
    r"|discontinued|inservice"
)
COUNT = re.compile(
    r"counts?|quantity|qty|anzahl|multiplicity|occurrences|numberinstate"
    r"|(number|num|no|n)(of)?(specimens|units|tests|items|parts|samples|coupons|observations)"
)
# Each of these may as well be what was measured, such as N for cycles.
PERHAPS_COUNT = re.compile(r"n|num|freq(uency)?|weights?|repeats|replicates|number(of.*)?|.*count")
IDENTIFIER = re.compile(
    r"(test)?(specimen|sample|coupon|test|run|serial|batch|lot|unit|part|item|row|probe|heat)?"
    r"(id|no|nr|num|number|index)?|sn|date"
)
UNIT = re.compile(
    r"[kmg]?(pa|n|nm|hz|j|w|v)|[kp]si|[kcm\u03bc]?m|nmm2|h|hrs?|hours|s|min|days|cycles|k?g|lbf?"
    r"|in|deg[cf]?|[cfk]|bar|ppm|ms|"
)
_SUMMARY = re.compile(
    r"(sample |arithmetic |grand |sub|overall |batch )?"
    r"(mean|average|avg|median|total|totals|sum|std|stdev|stddev|st dev|standard dev\w*|sd"
    r"|standard error|variance|summary|statistics|coeff?\w* of var\w*|mittelwert|standardabw\w*"
    r"|summe|moyenne|[ab] basis)\b.*"
)
# A specimen, an operator or a mark could be called so too.
_PERHAPS_SUMMARY = re.compile(
    r"(min|max)(imum)?(value)?|range|count|n|s|var|cov|cv|sigma|mu|[\u03bc\u03c3]|x|xbar|samplesize"
)
_SPOILT_NUMBER = re.compile(
    r"[-+]?(n/?a|n\.a\.|nan|inf|infinity|\u221e|none|null|missing|invalid|void)|#[a-z/0]+[!?]?"
    r"|(about|approx\w*|around|ca|circa|over|under|above|below|at least)\.? ?[-+]?\d.*"
)
_INLINE_MARK = re.compile(r"(?:>=?|\u2265) ?(.+)|(.+?) ?(\+|\(?[^\W\d_][^\d()]*\)?)")


def bare(label: str) -> str:
    """The key of a header without what it has in brackets."""
    return key(re.sub(r"[(\[].*[)\]]", "", label))


def mark_key(text: str) -> str:
    """The key of a cell that marks a test. A dash is as good as nothing, and 1.0 is 1."""
    if re.fullmatch(r"-?\d+([.,]0*)?", text):
        return re.sub(r"[.,]0*", "", text)
    return key(text) or text.strip("-\u2013\u2014")


def without_mark(cell: Cell) -> tuple[Cell, bool | None]:
    """The number in ">1e7", "1200+" or "1200 (run-out)", and whether it is marked suspended."""
    if isinstance(cell, str) and (parts := _INLINE_MARK.fullmatch(cell)):
        number, mark = parts[1] or parts[2], parts[3] or "+"
        # A small "s" is more likely seconds, and "C" and "F" may be degrees.
        if is_number(number):
            if mark in ("+", "S", "RO", "(S)", "(RO)") or SUSPENDED.fullmatch(key(mark)):
                return number, True
            if mark in ("F", "(F)") or FAILED.fullmatch(key(mark)):
                return number, False
    return cell, None


def looks_numeric(cell: Cell) -> bool:
    """Whether a cell is meant as a number, even one with a mark or a unit that cannot be read."""
    if not isinstance(cell, str):
        return not isinstance(cell, Unusable)
    plain = str(without_mark(cell)[0]).lstrip("<~\u2248\u2264 ")
    return is_number(plain) or is_number(re.sub(r"( [^\d\s]{1,6}|[^\d\s]{2,6}|\*)$", "", plain))


def stands_for_number(cell: Cell) -> bool:
    """Whether a cell is a value, if a mistyped or missing one, and so no title or remark."""
    if not isinstance(cell, str) or looks_numeric(cell):
        return True
    is_mistyped = re.match(r"[-+<>.,]?\d", cell) and not re.search(r"[^\W\d]{4}", cell)
    return bool(is_mistyped or _SPOILT_NUMBER.fullmatch(cell.lower()))


def is_summary(cell: Cell) -> bool:
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(cell)).casefold())
    # "STD-3" is a specimen.
    return bool(_SUMMARY.fullmatch(" ".join(words))) and not re.search(r"^\w+[-_]?\d", str(cell))


def is_perhaps_summary(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_PERHAPS_SUMMARY.fullmatch(bare(cell)))

"""What is known about a bought part, and the limits on it."""

import unicodedata
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel_supplier_bounds.strength import FAMILIES

Interval = tuple[float, float]

MAX_PARTS = 2_000
# field: (its name in messages, least, most, a hint for values above that)
_LIMITS = {
    "pf": ("failure probability", 1e-30, 0.5, " Is it a reliability, or in % without the sign?"),
    "safety_factor": ("safety factor", 0.01, 100.0, ""),
    "cov": ("strength's cov", 0.001, 1.0, " Write 8 % as 0.08, or as 8% in a file."),
    "share": ("load share", 1e-12, 1e12, ""),
}


def as_interval(value: Any, label: str) -> Interval:
    """(low, high) from one number or a pair of them."""
    try:
        ends = np.asarray(value)
        valid = ends.dtype.kind in "iuf" and ends.size in (1, 2) and np.isfinite(ends).all()
    except ValueError:
        valid = False
    if not valid:
        raise mr.InputError(f"{label} must be a finite number or a pair (low, high): {value!r}.")
    low, high = float(ends.flat[0]), float(ends.flat[-1])
    if low > high:
        raise mr.InputError(f"{label} runs downwards, from {low:g} to {high:g}. Swap its ends.")
    return low, high


def checked(field: str, value: Any, owner: str) -> Interval:
    """A field of a part as an interval within its limits. `owner` names the part in messages."""
    words, least, most, hint = _LIMITS[field]
    low, high = as_interval(value, f"The {words} of {owner}")
    if low < least or high > most:
        raise mr.InputError(
            f"The {words} of {owner} must lie between {least:g} and {most:g}, "
            f"not at {low if low < least else high:g}.{hint * (high > most)}"
        )
    return low, high


def family_name(strength: Any, owner: str) -> str:
    """The name of a family of strengths, whatever its letter case and hyphens."""
    name = "".join(filter(str.isalpha, unicodedata.normalize("NFKC", str(strength)))).lower()
    if name not in FAMILIES:
        raise mr.InputError(
            f"The strength of {owner} is 'normal', 'lognormal' or 'weibull', not {strength!r}."
        )
    return name


def check_count(count: int) -> None:
    """Refuse a system of no parts or of too many."""
    if not 0 < count <= MAX_PARTS:
        raise mr.InputError(f"A system has 1 to {MAX_PARTS:,} parts; this one has {count:,}.")


@dataclass(frozen=True)
class Part:
    """What is known about a bought part with one failure mode.

    The part fails when `share` times the load exceeds its strength. Each of `pf`, `safety_factor`
    and `cov` is a number or a range (low, high), and is stored as a range.

    Parameters
    ----------
    name : str
        The name by which events and results refer to the part.
    pf : float or (float, float)
        The supplier's probability of failure, from 1e-30 to 0.5. It must be the one under this
        system's load, and not a catalogue figure for another duty.
    safety_factor : float or (float, float)
        The mean strength over the part's mean load, from 0.01 to 100.
    cov : float or (float, float)
        The standard deviation of the strength over its mean, from 0.001 to 1.
    share : float, default 1
        The part's share of the load. It scales the strengths that are reported but does not move
        the bounds, because the safety factor is relative to the part's own load.
    strength : {"normal", "lognormal", "weibull"}, default "normal"
        The family of the strength's distribution.

    Raises
    ------
    InputError
        If the name is empty, a value is out of range, a range runs downwards, or the family is
        unknown.

    Examples
    --------
    >>> from mdao_rel_supplier_bounds import Part
    >>> Part("shaft", pf=1e-4, safety_factor=(1.5, 2.5), cov=(0.08, 0.2)).pf
    (0.0001, 0.0001)
    """

    name: str
    _: KW_ONLY
    pf: float | Interval
    safety_factor: float | Interval
    cov: float | Interval
    share: float = 1.0
    strength: str = "normal"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise mr.InputError(f"A part's name comes first, and is text: {self.name!r}.")
        owner = f"part {self.name!r}"
        for field in ("pf", "safety_factor", "cov"):
            object.__setattr__(self, field, checked(field, getattr(self, field), owner))
        object.__setattr__(self, "share", checked_share(self.share, owner))
        object.__setattr__(self, "strength", family_name(self.strength, owner))


def checked_share(share: Any, owner: str) -> float:
    """A load share, which is one positive number."""
    low, high = checked("share", share, owner)
    if low < high:
        raise mr.InputError(f"The load share of {owner} is one number, not a range: {share!r}.")
    return low

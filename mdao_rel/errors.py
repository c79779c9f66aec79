"""The exceptions and the warning that the package raises, and help for wording them."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches

from openmdao.core.analysis_error import AnalysisError


class ReliabilityError(Exception):
    """Base of every error that this package raises."""


class InputError(ReliabilityError, ValueError):
    """A declaration or an argument is wrong."""


class ConvergenceError(ReliabilityError, AnalysisError):
    """A model run or a search gave no usable answer.

    Parameters
    ----------
    error : str
        The message.
    location, msginfo : optional
        Where it arose, as for ``om.AnalysisError``.
    """


def model_failure(cause: str, doing: str = "") -> ConvergenceError:
    """The error for a failed run that cannot be stepped around."""
    return ConvergenceError(
        f"The model failed{doing}: {cause}. Make it valid there, or bound the "
        "design variables and choose distributions that keep away from such inputs."
    )


class DerivativesRefused(ReliabilityError):
    """A model runs, but cannot give its own derivatives. Differences then take over."""


class ReliabilityWarning(UserWarning):
    """A result was returned, but it is not what was asked for or may be inaccurate."""


def warn(message: str, stacklevel: int = 1) -> None:
    warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel + 1)


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few of the different names, in quotes."""
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - most} more" * (len(distinct) > most)
    return ", ".join(map(repr, distinct[:most])) + rest


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that is not among the known ones, which suggests the nearest."""
    names = list(known)
    close = get_close_matches(str(name), names, n=3)
    if close:
        hint = f"Did you mean {' or '.join(map(repr, close))}?"
    elif names:
        hint = f"Choose from {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."
    else:
        hint = "There is none yet."
    return InputError(f"Unknown {kind} {name!r}. {hint}")

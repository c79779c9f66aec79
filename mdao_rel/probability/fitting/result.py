"""What a fit returns, as data and as text."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdao_rel.plots.plot import Plot

TAIL_PROBABILITIES = (1e-6, 1e-3)
# Within this much AIC, a family of as many parameters is at least a seventh as likely as the best.
PLAUSIBLE_WITHIN = 4.0


@dataclass(frozen=True, eq=False)
class FittedFamily:
    """The most likely member of one family.

    Attributes
    ----------
    name : str
        The family.
    distribution : Distribution or scipy.stats.rv_frozen
        The member, for `add_random_var`.
    parameters : dict of str to float
        Its native parameters, such as the shape and the scale.
    mean, std : float
        Its moments.
    log_likelihood, aic : float
        The maximum, and Akaike's criterion, which is lower for a better fit.
    plausible : bool
        Whether its AIC is within 4 of the best, so that the data hardly tell the two apart.
    lower_tail, upper_tail : dict of float to float
        The values below and above which it has the probabilities 1e-3 and 1e-6.
    """

    name: str
    distribution: Any
    parameters: dict[str, float]
    mean: float
    std: float
    log_likelihood: float
    aic: float
    plausible: bool
    lower_tail: dict[float, float]
    upper_tail: dict[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    distribution : Distribution or scipy.stats.rv_frozen
        The best fit, for `add_random_var`.
    ranking : tuple of FittedFamily
        The families, from the best down.
    left_out : dict of str to str
        The families that could not be fitted, and why.
    failures, suspensions : int
        The numbers of tests.
    reach : tuple of float
        The expected probabilities below the least failure and above the greatest. Anything rarer
        is extrapolated.
    lower_tail, upper_tail : dict of float to tuple of float
        For 1e-3 and 1e-6, the least and the greatest value that a plausible family gives.
    warnings : tuple of str
        Reasons to doubt the best fit.
    plot : Plot
        The data and the fits on normal probability paper.
    """

    ranking: tuple[FittedFamily, ...]
    left_out: dict[str, str]
    failures: int
    suspensions: int
    reach: tuple[float, float]
    warnings: tuple[str, ...]
    plot: Plot

    @property
    def distribution(self) -> Any:
        return self.ranking[0].distribution

    @property
    def lower_tail(self) -> dict[float, tuple[float, float]]:
        return _spans([family.lower_tail for family in self.ranking if family.plausible])

    @property
    def upper_tail(self) -> dict[float, tuple[float, float]]:
        return _spans([family.upper_tail for family in self.ranking if family.plausible])

    def to_dict(self) -> dict[str, Any]:
        """Give everything but the plot as plain data.

        Returns
        -------
        dict
            The attributes as JSON can hold them. A distribution is the Python that makes it.
        """
        ranking = [vars(each) | {"distribution": _python(each, 17)} for each in self.ranking]
        names = (
            "left_out",
            "failures",
            "suspensions",
            "reach",
            "lower_tail",
            "upper_tail",
            "warnings",
        )
        data = {"distribution": ranking[0]["distribution"], "ranking": ranking}
        return _plain(data | {name: getattr(self, name) for name in names})

    def __repr__(self) -> str:
        best = self.ranking[0]
        digits = _digits(best)
        native = ", ".join(f"{name} {value:.{digits}g}" for name, value in best.parameters.items())
        suspended = f", {self.suspensions} of them suspended" * bool(self.suspensions)
        count = self.failures + self.suspensions
        lines = [
            f"Best fit to {count} values{suspended}: {best.name}, {native}",
            f"  {_python(best, digits + 1)}",
            "",
            *self._ranking_lines(digits),
            *(f"  {name} is left out: {cause}." for name, cause in self.left_out.items()),
            "",
            *self._tail_lines(digits),
        ]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])

    def _ranking_lines(self, digits: int) -> list[str]:
        rows = [["family", "mean", "std", "log-likelihood", "AIC above best"]]
        for each in self.ranking:
            moments = f"{each.mean:.{digits}g}", f"{each.std:.5g}"
            behind = each.aic - self.ranking[0].aic
            rows.append([each.name, *moments, f"{each.log_likelihood:.2f}", f"{behind:.2f}"])
        return _columns(rows)

    def _tail_lines(self, digits: int) -> list[str]:
        rising, falling = TAIL_PROBABILITIES, TAIL_PROBABILITIES[::-1]
        heads = [f"{_power(p)} below" for p in rising] + [f"{_power(p)} above" for p in falling]
        rows = [["probability", *heads]]
        for each in self.ranking:
            if each.plausible:
                values = [*map(each.lower_tail.__getitem__, rising)]
                values += map(each.upper_tail.__getitem__, falling)
                rows.append([each.name, *(f"{value:.{digits}g}" for value in values)])
        who = "the families that fit about equally well" if len(rows) > 2 else "the best family"
        text = (
            f"The failures reach a probability of about {self.reach[0]:.2g} in the lower tail and "
            f"{self.reach[1]:.2g} in the upper. Anything rarer is extrapolated, by {who} to:"
        )
        return [*textwrap.wrap(text, 88), *_columns(rows)]


def _spans(tails: Sequence[dict[float, float]]) -> dict[float, tuple[float, float]]:
    return {p: (min(t[p] for t in tails), max(t[p] for t in tails)) for p in TAIL_PROBABILITIES}


def _digits(family: FittedFamily) -> int:
    """Enough significant digits to show the scatter, however small it is beside the values."""
    low, high = family.lower_tail[TAIL_PROBABILITIES[-1]], family.upper_tail[TAIL_PROBABILITIES[-1]]
    return int(np.clip(np.nan_to_num(5 + np.log10(max(abs(high / (high - low)), 1))), 6, 16))


def _power(probability: float) -> str:
    return f"{probability:.0e}".replace("e-0", "e-")


def _python(family: FittedFamily, digits: int) -> str:
    if hasattr(family.distribution, "dist"):
        name, arguments = f"scipy.stats.{family.name}", family.parameters
    else:
        name, arguments = f"mr.{family.name}", {"mean": family.mean, "std": family.std}
    return f"{name}({', '.join(f'{key}={value:.{digits}g}' for key, value in arguments.items())})"


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {k if isinstance(k, str) else _power(k): _plain(item) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value

"""Reliability intervals over membership levels and times, as a result and as plots."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_number


@dataclass(frozen=True, kw_only=True, eq=False)
class WeibullFit:
    """The Weibull curves ``exp(-((t + shift) / scale) ** shape)`` that were fitted to a band.

    Attributes
    ----------
    times : ndarray
        The times at which the curves were fitted.
    shape, scale, shift : ndarray
        The parameters of the curves. The first axis is the lower and then the upper bound of the
        reliability, and the second is the membership level.
    residuals : ndarray
        The reliabilities in use minus those that they were fitted to, with the same two axes and a
        third for `times`. Where curves cross, the reliability in use is their envelope.
    """

    times: Array
    shape: Array
    scale: Array
    shift: Array
    residuals: Array = field(repr=False)

    @property
    def largest_residual(self) -> float:
        """The most by which the fit misses a reliability.

        Returns
        -------
        float
            The greatest absolute value in `residuals`.
        """
        return float(np.abs(self.residuals).max())


@dataclass(frozen=True, kw_only=True, eq=False)
class ReliabilityBand:
    """Bounds on a reliability over time, for several membership levels.

    The arrays of bounds and errors have a row for each of `levels` and a column for each of
    `times`, and are read-only. The properties `lower` and `upper` give the bounds on the
    reliability, and printing a band gives a table of them.

    Attributes
    ----------
    times : ndarray
        The times in service, in the order in which they were asked for.
    levels : ndarray
        The membership levels, in the order in which they were asked for.
    pf_lower, pf_upper : ndarray
        The bounds on the probability of failure.
    lower_error, upper_error : ndarray
        The standard errors of `lower` and `upper` from sampling. They do not include the error of
        the saddlepoint approximation.
    evaluations : int
        The number of model runs behind the band.
    warnings : tuple of str
        The doubts about the bounds.
    fits : mapping of str to WeibullFit
        Any Weibull fits, by the name of what was fitted: a part's name, or ``"system"``.
    """

    times: Array
    levels: Array
    pf_lower: Array = field(repr=False)
    pf_upper: Array = field(repr=False)
    lower_error: Array = field(repr=False)
    upper_error: Array = field(repr=False)
    evaluations: int = 0
    warnings: tuple[str, ...] = ()
    fits: Mapping[str, WeibullFit] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def lower(self) -> Array:
        """The lower bound on the reliability.

        Returns
        -------
        ndarray
            ``1 - pf_upper``, with a row for each level and a column for each time.
        """
        return 1 - self.pf_upper

    @property
    def upper(self) -> Array:
        """The upper bound on the reliability.

        Returns
        -------
        ndarray
            ``1 - pf_lower``, with a row for each level and a column for each time.
        """
        return 1 - self.pf_lower

    def at(self, time: float, level: float = 0.0) -> tuple[float, float]:
        """Look up the bounds on the reliability at one time and level.

        Parameters
        ----------
        time : float
            One of the band's `times`. Nothing is interpolated.
        level : float, default 0
            One of the band's `levels`.

        Returns
        -------
        lower, upper : float
            The least and the greatest reliability.

        Raises
        ------
        InputError
            If the band does not have that time or level.
        """
        place = _position(self.levels, level, "level"), _position(self.times, time, "time")
        return float(self.lower[place]), float(self.upper[place])

    def plot(self, title: str = "Reliability over time") -> mr.Plot:
        """Plot the reliability against time.

        Parameters
        ----------
        title : str, default "Reliability over time"
            The title of the plot.

        Returns
        -------
        mdao_rel.Plot
            A band for each level, or a line where the band has no width.
        """
        order, series = np.argsort(self.times), []
        for row in np.argsort(self.levels):
            label, times = f"level {self.levels[row]:g}", self.times[order]
            lower, upper = self.lower[row, order], self.upper[row, order]
            if np.array_equal(lower, upper):
                series.append(mr.Series(label, times, lower))
            else:
                series.append(mr.Series(label, times, lower, "band", upper))
        return mr.Plot(title, "Time", "Reliability", series)

    def membership_plot(self, time: float) -> mr.Plot:
        """Plot the membership function of the reliability at one time.

        Parameters
        ----------
        time : float
            One of the band's `times`.

        Returns
        -------
        mdao_rel.Plot
            The membership level against the reliability, through the bounds at each of `levels`.

        Raises
        ------
        InputError
            If the band does not have that time.
        """
        column, order = _position(self.times, time, "time"), np.argsort(self.levels)
        x = np.concatenate([self.lower[order, column], self.upper[order[::-1], column]])
        y = np.concatenate([self.levels[order], self.levels[order[::-1]]])
        series = [mr.Series("membership", x, y)]
        return mr.Plot(f"Reliability at time {time:g}", "Reliability", "Membership level", series)

    def __str__(self) -> str:
        lines = [f"{'time':>10} {'level':>6} {'lower':>10} {'upper':>10} {'scatter':>8}"]
        lower, upper = self.lower, self.upper
        errors = np.maximum(self.lower_error, self.upper_error)
        for column, row in np.ndindex(len(self.times), len(self.levels)):
            lines.append(
                f"{self.times[column]:10.6g} {self.levels[row]:6.3g} {lower[row, column]:10.6f} "
                f"{upper[row, column]:10.6f} {errors[row, column]:8.1e}"
            )
        for name, fit in self.fits.items():
            lines.append(f"Weibull fit of {name}: largest residual {fit.largest_residual:.2g}")
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, f"Model runs: {self.evaluations}"])


def _position(values: Array, value: float, kind: str) -> int:
    matches = np.flatnonzero(np.isclose(values, as_number(value, f"The {kind}"), 1e-9, 0))
    if len(matches) == 0:
        raise mr.InputError(
            f"The band has no {kind} {value:g}. Include it in the {kind}s asked for, which were "
            f"{np.array2string(values, threshold=12)}."
        )
    return int(matches[0])

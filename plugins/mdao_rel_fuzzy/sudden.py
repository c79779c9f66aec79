"""Parts that fail without warning, after a lifetime of a given or a fitted distribution."""

from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import mdao_rel as mr
from mdao_rel_fuzzy.band import ReliabilityBand
from mdao_rel_fuzzy.checks import Array, as_level, as_numbers, check_choice
from mdao_rel_fuzzy.distributions import crisp, numbers_in, quantiles
from mdao_rel_fuzzy.fuzzy_numbers import box, most_plausible
from mdao_rel_fuzzy.lifetime_file import read_lifetimes
from mdao_rel_fuzzy.lifetime_fits import FAMILIES, LEAST_LIFETIMES, MOST_LIFETIMES
from mdao_rel_fuzzy.part import Part, inside_out
from mdao_rel_fuzzy.search import extremes
from mdao_rel_fuzzy.tail import index_of


class _LifetimePart(Part):
    @abstractmethod
    def _search(self, time: float, level: float, starts: Array | None) -> Array:
        """The points of the least and the greatest probability of failure."""

    @abstractmethod
    def _failure(self, time: float, points: Array) -> Array: ...

    def _band(self, times: Array, levels: Array) -> ReliabilityBand:
        pf = np.empty((2, len(levels), len(times)))
        for column, time in enumerate(times):
            for row, points in inside_out(levels, partial(self._search, time)):
                pf[:, row, column] = self._failure(time, points)
        none = np.zeros_like(pf[0])
        return ReliabilityBand(
            times=times,
            levels=levels,
            pf_lower=pf[0],
            pf_upper=pf[1],
            lower_error=none,
            upper_error=none,
        )


class SuddenFailure(_LifetimePart):
    """A part that fails without warning, after a lifetime of a given distribution.

    Its `reliability` at a time is the probability that the lifetime is longer than that.

    Parameters
    ----------
    lifetime : FuzzyLaw, mdao_rel.Distribution or frozen scipy.stats distribution
        The distribution of the time to failure.

    Raises
    ------
    InputError
        If `lifetime` is not the continuous distribution of one number.

    Examples
    --------
    The bounds are exp(-0.4) and exp(-0.1).

    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> rate = fz.Triangular(1e-4, 2e-4, 4e-4)
    >>> seal = fz.SuddenFailure(fz.FuzzyLaw(mr.Exponential.from_rate, rate))
    >>> [round(bound, 4) for bound in seal.reliability(1000).at(1000)]
    [0.6703, 0.9048]
    """

    def __init__(self, lifetime: Any) -> None:
        self._lifetime, self._numbers = lifetime, numbers_in(lifetime)
        quantiles(crisp(lifetime, iter(most_plausible(self._numbers))), np.zeros(1), "The lifetime")
        # Freezing a SciPy distribution is slow, and every time asks for the same candidates.
        self._frozen_at = lru_cache(maxsize=1024)(self._frozen)

    def _frozen(self, values: tuple[float, ...]) -> Any:
        lifetime = crisp(self._lifetime, iter(values))
        return lifetime.to_scipy() if isinstance(lifetime, mr.Distribution) else lifetime

    def _failure(self, time: float, points: Array) -> Array:
        return np.ravel([self._frozen_at(tuple(point)).cdf(time) for point in points])

    def _search(self, time: float, level: float, starts: Array | None) -> Array:
        def danger(points: Array) -> Array:
            failure = self._failure(time, points)
            return -index_of(failure, 1 - failure)

        return extremes(danger, *box(self._numbers, level), starts=starts)


class FittedLifetime(_LifetimePart):
    """A part with sudden failure, whose distribution is fitted to fuzzy lifetimes.

    Each observed lifetime is a triangular fuzzy number. The bounds at a time are the extremes over
    the fits to all the data that the level allows, so they cannot cross. They reflect the widths,
    and not the sampling error of having few lifetimes. Every lifetime counts as a failure; censored
    data are not supported.

    Parameters
    ----------
    centres : array_like
        The most plausible values of 3 to 2,000 lifetimes.
    widths : float or array_like, default 0
        How far each lifetime may lie to either side of its centre, as one number for all or one for
        each. A width is at least 0 and less than its centre.
    law : {"normal", "lognormal", "weibull"}, default "normal"
        The family to fit. The first two take the sample mean and standard deviation, of the
        lifetimes or of their logarithms, and ``"weibull"`` is fitted by maximum likelihood.
    shift : {"independent", "together"}, default "independent"
        With ``"independent"`` each lifetime may lie anywhere in its cut. With ``"together"`` all
        move by the same share of their widths, which gives narrower bounds.

    Raises
    ------
    InputError
        If an argument is out of range, or the lifetimes could all be equal within their widths.

    Examples
    --------
    >>> from mdao_rel_fuzzy import FittedLifetime
    >>> pump = FittedLifetime([90, 100, 110], widths=2)
    >>> [round(bound, 3) for bound in pump.mean(level=0)]
    [98.0, 102.0]
    >>> round(pump.reliability(90).at(90, level=1)[0], 4)  # Phi((100 - 90) / 10)
    0.8413
    """

    def __init__(
        self,
        centres: ArrayLike,
        widths: ArrayLike = 0.0,
        law: str = "normal",
        *,
        shift: str = "independent",
    ) -> None:
        check_choice(law, "The lifetime distribution", FAMILIES)
        check_choice(shift, "shift", ("independent", "together"))
        self._family, self._is_together = FAMILIES[law], shift == "together"
        self._centres, self._widths = _checked(centres, widths, self._is_together)

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        law: str = "normal",
        *,
        part: str | None = None,
        shift: str = "independent",
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Fit the lifetimes in a CSV or xlsx file.

        Parameters
        ----------
        path : str or path-like
            A file with the columns ``centre`` and ``width``, both in units of time, and optionally
            ``part``. Each row is one failure.
        law : {"normal", "lognormal", "weibull"}, default "normal"
            The family to fit. The first two take the sample mean and standard deviation, of the
            lifetimes or of their logarithms, and ``"weibull"`` is fitted by maximum likelihood.
        part : str, optional
            The part whose rows to use. It is needed if the file holds several.
        shift : {"independent", "together"}, default "independent"
            With ``"independent"`` each lifetime may lie anywhere in its cut. With ``"together"``
            all move by the same share of their widths, which gives narrower bounds.
        sheet, encoding, decimal : str, optional
            As in `mdao_rel.tables.read_table`. They are needed only where an error or a warning
            asks for them.

        Returns
        -------
        FittedLifetime
            The part.

        Raises
        ------
        InputError
            If the file cannot be read, does not hold the part, has a column that suggests
            censoring, gives widths in percent or in other units than the centres, or holds
            lifetimes that the constructor refuses.

        Warns
        -----
        ReliabilityWarning
            If columns are left unread, or another part has so few rows that its name may be
            mistyped.
        """
        return cls(*read_lifetimes(path, part, sheet, encoding, decimal), law, shift=shift)

    def mean(self, level: float = 0.0) -> tuple[float, float]:
        """Bound the mean of the fitted distribution.

        Parameters
        ----------
        level : float, default 0
            The membership level, from 0 for the widest interval to 1 for the most plausible values.

        Returns
        -------
        lower, upper : float
            The least and the greatest mean over all the data that the level allows.

        Raises
        ------
        InputError
            If `level` is outside [0, 1].
        """
        return self._moment(0, level)

    def std(self, level: float = 0.0) -> tuple[float, float]:
        """Bound the standard deviation of the fitted distribution.

        Parameters
        ----------
        level : float, default 0
            The membership level, from 0 for the widest interval to 1 for the most plausible values.

        Returns
        -------
        lower, upper : float
            The least and the greatest standard deviation over all the data that the level allows.

        Raises
        ------
        InputError
            If `level` is outside [0, 1].
        """
        return self._moment(1, level)

    def _moment(self, order: int, level: float) -> tuple[float, float]:
        def moment(location: Array, scale: Array) -> Array:
            return self._family.moments(location, scale)[order]

        points = self._extremes(moment, as_level(level), None)
        least, greatest = moment(*self._fit(points))
        return float(least), float(greatest)

    def _fit(self, points: Array) -> tuple[Array, Array]:
        """A point holds the share of its width by which each lifetime, or all of them, moves."""
        return self._family.fit(self._centres + points * self._widths)

    def _failure(self, time: float, points: Array) -> Array:
        location, scale = self._fit(points)
        return self._family.failure((self._family.axis(time) - location) / scale)

    def _search(self, time: float, level: float, starts: Array | None) -> Array:
        y = self._family.axis(time)
        # A distribution of positive values has not failed at time 0, whatever the data.
        level = level if np.isfinite(y) else 1.0
        return self._extremes(lambda location, scale: (y - location) / scale, level, starts)

    def _extremes(
        self, figure: Callable[[Array, Array], Array], level: float, starts: Array | None
    ) -> Array:
        """The points at which a function of the location and the scale is least and greatest."""
        count, slack = len(self._centres), 1 - level

        def values(points: Array) -> Array:
            return figure(*self._fit(points))

        def gradient(point: Array) -> Array:
            lifetimes = self._centres + point * self._widths
            location, scale = self._family.fit(lifetimes)
            step = 1e-5 * scale * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
            ahead, behind = figure(location + step[:, 0], scale + step[:, 1]).reshape(2, 2)
            to_fit = (ahead - behind) / (2e-5 * scale)
            return to_fit @ self._family.fit_slopes(lifetimes) * self._widths

        if self._is_together:
            return extremes(values, np.array([-slack]), np.array([slack]), starts=starts)
        # The data are most and least spread when the short and the long lifetimes move apart.
        ranks = np.argsort(np.argsort(self._centres))
        splits = np.where(ranks < np.linspace(0, count, min(count + 1, 65))[:, None], -slack, slack)
        starts = np.vstack([splits, -splits, *([] if starts is None else [starts])])
        ends = np.where(self._widths > 0, slack, 0.0)
        return extremes(values, -ends, ends, starts=starts, gradient=gradient)


def _checked(given_centres: Any, given_widths: Any, is_together: bool) -> tuple[Array, Array]:
    centres = np.atleast_1d(as_numbers(given_centres, "The centres of the lifetimes"))
    widths = as_numbers(given_widths, "The widths of the lifetimes")
    if centres.ndim > 1 or widths.shape not in ((), centres.shape):
        raise mr.InputError(
            "Give a flat list of centres, and one width for each or for all; not centres of shape "
            f"{centres.shape} and widths of shape {widths.shape}."
        )
    if not LEAST_LIFETIMES <= len(centres) <= MOST_LIFETIMES:
        amount = "few" if len(centres) < LEAST_LIFETIMES else "many"
        raise mr.InputError(
            f"Too {amount} lifetimes: {len(centres)}. A fit takes {LEAST_LIFETIMES} to "
            f"{MOST_LIFETIMES}. Otherwise state the distribution yourself, with SuddenFailure."
        )
    widths = np.broadcast_to(widths, centres.shape)
    for k in np.flatnonzero((widths < 0) | (centres <= widths)):
        raise mr.InputError(
            f"Lifetime {k + 1} has centre {centres[k]:g} and width {widths[k]:g}. The width "
            "reaches to either side of the centre, so it must be at least 0 and below the centre."
        )
    if is_together:
        # The shift that brings the lifetimes closest together.
        spread, lean = centres - centres.mean(), widths - widths.mean()
        closest = np.clip(-(spread @ lean) / max(lean @ lean, 1e-300), -1, 1)
        can_coincide = np.ptp(centres + closest * widths) <= 1e-12 * centres.max()
    else:
        can_coincide = (centres - widths).max() <= (centres + widths).min()
    if can_coincide:
        raise mr.InputError(
            "The lifetimes could all be equal, within their widths, so they show no scatter to "
            "fit. Add lifetimes, or state the distribution yourself, with SuddenFailure."
        )
    return centres, widths

"""A part that fails when degradation has used up the margin of its model."""

from collections.abc import Callable
from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel_fuzzy.band import ReliabilityBand
from mdao_rel_fuzzy.checks import Array, check_choice
from mdao_rel_fuzzy.cumulants import Sampling, jackknife_error
from mdao_rel_fuzzy.degradation import Loss
from mdao_rel_fuzzy.distributions import crisp, numbers_in
from mdao_rel_fuzzy.doubts import doubts
from mdao_rel_fuzzy.fuzzy_numbers import box
from mdao_rel_fuzzy.interval_cumulants import CumulantBox
from mdao_rel_fuzzy.model import Design, FuzzyModel
from mdao_rel_fuzzy.part import Part, inside_out
from mdao_rel_fuzzy.search import extremes
from mdao_rel_fuzzy.surface import MOST_PARAMETERS, MarginSurface


class GradualFailure(Part):
    """A part that fails when degradation has used up the margin of one limit state.

    Its `reliability` at time t is the probability that the margin exceeds ``degradation(t)``, with
    the random inputs drawn once for the part's life. The probability comes from the method
    ``"saddlepoint"``, which suits smooth margins and probabilities of failure above about 1e-3.

    Parameters
    ----------
    model : FuzzyModel
        The model, with at most 20 fuzzy numbers. It is taken as it is declared now, and its runs
        are kept for later calls with the same lowest level.
    limit_state : str
        The name of one limit state of the model, which must be a single failure mode.
    degradation : GammaProcess or callable, optional
        What the margin has lost by a time, in the units of the model's output: any function from
        the time to a distribution, a `FuzzyLaw`, a fuzzy number or a number. It is independent of
        the model's inputs. By default nothing is lost.
    bounds : {"search", "interval-cumulants"}, default "search"
        ``"search"`` finds the extremes over the box of the fuzzy parameters.
        ``"interval-cumulants"`` gives the wider bounds of Wang et al. (2012), in which each run
        takes its own worst parameters and each cumulant its own range.
    samples : int, default 512
        The number of model runs in a sample, from 32 to 65,536.
    sampling : {"sobol", "random"}, default "sobol"
        Whether the points are scrambled Sobol points or plain random ones.
    control_variate : bool, default True
        Whether to fit a quadratic to the runs, take its cumulants exactly, and sample only what it
        leaves out.
    seed : int, default 0
        The seed of the points. The same seed gives the same points.

    Raises
    ------
    InputError
        If an argument is of the wrong kind or out of range, or the model has too many fuzzy
        numbers.

    Examples
    --------
    By time 100 the margin has lost 10, so its mean lies between 8 and 12, and the reliability
    between Phi(0.8) and Phi(1.2).

    >>> import mdao_rel as mr
    >>> import mdao_rel_fuzzy as fz
    >>> def rod(strength):
    ...     return {"margin": strength - 100}
    >>> model = fz.FuzzyModel(mr.FunctionModel(rod, vectorized=True))
    >>> model.add_random_var("strength", fz.FuzzyLaw(mr.Normal, fz.Triangular(118, 120, 122), 10))
    >>> model.add_limit_state("margin", lower=0)
    >>> part = fz.GradualFailure(model, "margin", lambda t: 0.1 * t)
    >>> [round(bound, 3) for bound in part.reliability(100).at(100, level=0)]
    [0.788, 0.885]
    """

    def __init__(
        self,
        model: FuzzyModel,
        limit_state: str,
        degradation: Callable[[float], Any] | None = None,
        *,
        bounds: str = "search",
        samples: int = 512,
        sampling: str = "sobol",
        control_variate: bool = True,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, FuzzyModel):
            raise mr.InputError(f"GradualFailure needs a FuzzyModel, not {model!r}.")
        if not isinstance(limit_state, str):
            raise mr.InputError(
                f"A part has one limit state, given by its name; not {limit_state!r}. "
                "Combine parts with system_reliability."
            )
        if not (degradation is None or callable(degradation)):
            raise mr.InputError(
                f"degradation is a GammaProcess or a function of the time, not {degradation!r}. "
                "Write, for example, lambda t: mr.Normal(0.02 * t, 0.005 * t)."
            )
        if len(model._numbers) > MOST_PARAMETERS:
            raise mr.InputError(
                f"The model has {len(model._numbers)} fuzzy numbers, and the limit is "
                f"{MOST_PARAMETERS}. Make those that matter least crisp."
            )
        check_choice(bounds, "bounds", ("search", "interval-cumulants"))
        self._model, self._limit_state = copy(model), limit_state
        self._degradation, self._bounds = degradation, bounds
        self._settings = Sampling(
            samples=samples, sampling=sampling, control_variate=control_variate, seed=seed
        )
        self._surfaces: dict[float, MarginSurface] = {}

    def _surface(self, level: float, design: Design) -> MarginSurface:
        return MarginSurface(self._model, self._limit_state, self._settings, level, design)

    def _wear(self, time: float) -> "Wear":
        if self._degradation is None:
            return Wear(0.0, time)
        try:
            return Wear(self._degradation(float(time)), time)
        except mr.InputError as error:
            remedy = " Return 0 where there is none yet." * bool(time == 0)
            cause = f"The degradation fails at time {time:g}. {error}"
            raise mr.InputError(cause + remedy) from None

    def _band(self, times: Array, levels: Array) -> ReliabilityBand:
        wears = [self._wear(time) for time in times]
        for wear in wears:  # a faulty distribution should not wait for the model runs
            wear.loss(box(wear.numbers, 1.0)[0])
        widest = levels.min()
        if widest not in self._surfaces:
            self._surfaces[widest] = self._surface(widest, {})
        surface = self._surfaces[widest]
        cumulants = {}
        if self._bounds == "interval-cumulants":
            cumulants = {level: CumulantBox(surface, level) for level in levels}

        pf, error = np.empty((2, 2, len(levels), len(times)))
        doubted: dict[str, list[float]] = {}
        for column, time in enumerate(times):
            wear = wears.pop(0)  # so that its tables are freed after use
            for row, points in inside_out(levels, partial(wear.extremes, surface)):
                for side, point in enumerate(points):
                    of_margin, loss = wear.split(point)
                    moments = surface.replicates(of_margin)
                    for level, corners in cumulants.items():
                        if level >= levels[row]:  # the inner levels too, so that intervals nest
                            moments = corners.widened(moments, loss, side)
                    chance = loss.chance(moments)
                    pf[side, row, column] = chance.failure[0]
                    error[side, row, column] = jackknife_error(chance.failure)
                    for doubt in doubts(chance, moments, loss, self._settings.samples):
                        doubted.setdefault(doubt, []).append(time)
        return ReliabilityBand(
            times=times,
            levels=levels,
            pf_lower=pf[1],
            pf_upper=pf[0],
            lower_error=error[0],
            upper_error=error[1],
            evaluations=surface.evaluations,
            warnings=(*surface.warnings, *(_dated(*item) for item in doubted.items())),
        )


class Wear:
    """The degradation at one time, whose fuzzy numbers follow the margin's in a point."""

    def __init__(self, distribution: Any, time: float) -> None:
        self.numbers = numbers_in(distribution)
        label = f"The degradation at time {time:g}"
        self._loss = cache(lambda values: Loss(crisp(distribution, iter(values)), label))

    def loss(self, values: Array) -> Loss:
        return self._loss(tuple(values))

    def split(self, point: Array) -> tuple[Array, Loss]:
        """The margin's share of a point, and the loss at the rest."""
        count = len(point) - len(self.numbers)
        return point[:count], self.loss(point[count:])

    def extremes(self, surface: MarginSurface, level: float, starts: Array | None = None) -> Array:
        """The points of the least and the greatest reliability."""
        count = len(surface.numbers)

        def index(points: Array) -> Array:
            moments, indices = surface.moments(points[:, :count]), np.empty(len(points))
            groups: dict[Loss, list[int]] = {}
            for row, point in enumerate(points):
                groups.setdefault(self.loss(point[count:]), []).append(row)
            for loss, rows in groups.items():
                indices[rows] = loss.chance(moments[rows]).beta
            return indices

        return extremes(index, *box([*surface.numbers, *self.numbers], level), starts=starts)


def _dated(doubt: str, times: list[float]) -> str:
    first, last = min(times), max(times)
    when = f"At time {first:g}" if first == last else f"At times from {first:g} to {last:g}"
    return f"{when}: {doubt}"

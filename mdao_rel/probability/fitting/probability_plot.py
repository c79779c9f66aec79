"""Test data and their fits on normal probability paper."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mdao_rel.arrays import Indices
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.probability.fitting.result import FittedFamily
from mdao_rel.probability.fitting.sample import Sample
from mdao_rel.probability.mixture import as_distribution

_MOST_POINTS = 400
_MOST_CURVES = 5
# How far the curves run past the data, in standard deviations: enough to see them part.
_OVERHANG = 1.0
# Positive data that span more than this factor get a logarithmic axis.
_WIDE = 20.0


def probability_plot(sample: Sample, ranking: Sequence[FittedFamily]) -> Plot:
    heights = special.ndtri((sample.ranks() - 0.3) / (len(sample) + 0.4))  # Benard's median ranks
    z = np.linspace(heights[0] - _OVERHANG, heights[-1] + _OVERHANG, 81)
    least, greatest = sample.failures[[0, -1]]
    is_wide = bool(0 < _WIDE * least < greatest)
    series = []
    for place, family in enumerate(ranking[:_MOST_CURVES]):
        x = as_distribution(family.distribution).from_normal(z)
        if is_wide:  # A curve that passes zero would stretch the axis without end.
            x = np.where(x > least / _WIDE**2, x, np.nan)
        series.append(Series(family.name, x, z, "dashed" if place else "line"))
    shown = _thinned(len(heights))
    label = "failures" if len(sample.suspensions) else "data"
    series.append(Series(label, sample.failures[shown], heights[shown], "points"))
    if count := len(sample.suspensions):
        stops = np.unique(sample.suspensions)
        stops = stops[_thinned(len(stops))]
        foot = np.full(len(stops), z[0])
        series.append(Series(f"{count} suspended, along the foot", stops, foot, "points"))
    title = f"Normal probability plot of {len(sample)} values: {ranking[0].name} fits best"
    return Plot(title, "Value", "Standard normal quantile", series, log_x=is_wide)


def _thinned(count: int) -> Indices:
    """Places in a sorted list, which keep every point of the tails and fewer in the middle."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    steps = np.geomspace(1, count / 2, _MOST_POINTS // 2).astype(np.intp)
    return np.unique(np.r_[steps - 1, count - steps])

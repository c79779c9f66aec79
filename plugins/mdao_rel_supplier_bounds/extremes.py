"""Both bounds, over every cov of the load that its intervals allow."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from mdao_rel_supplier_bounds.load import Array, Load, Rule, first_rule, settle
from mdao_rel_supplier_bounds.parts import Interval
from mdao_rel_supplier_bounds.region import LOWER, TOLERANCE, UPPER, Limits, Region
from mdao_rel_supplier_bounds.search import Extreme, find_corner, find_extreme, has_proven_corner
from mdao_rel_supplier_bounds.strength import Strengths
from mdao_rel_supplier_bounds.structure import Structure

_GRID = 9
_Finder = Callable[[Structure, Region, int], Extreme]


def find_extremes(
    structure: Structure, limits: Limits, load: Load, load_covs: Interval
) -> tuple[Extreme, Extreme]:
    """The strengths and the load at the lower and at the upper bound."""

    @lru_cache(maxsize=2 * _GRID)
    def region_on(rule: Rule, load_cov: float) -> Region:
        return Region(limits, Strengths(limits.families, load, load_cov, rule))

    def attempt(find: _Finder, rule: Rule) -> tuple[tuple[Extreme, Extreme], Array]:
        region_at = partial(region_on, rule)
        covs = _consistent_covs(region_at, load_covs)
        lower, upper = (
            _over_load(partial(find, structure), region_at, covs, side) for side in (LOWER, UPPER)
        )
        rows = [each for end in (lower, upper) for each in (end.system_failure, end.failure)]
        return (lower, upper), np.vstack(rows)

    count = len(limits.names)
    rule = first_rule(load, load_covs, limits.factor, limits.cov[:, 0], limits.pf.min())
    if not has_proven_corner(structure, limits).all():
        # The corners show cheaply which rule the system needs, so that it is searched only once.
        rule = settle(rule, count, partial(attempt, find_corner))[0].region.strengths.rule
    return settle(rule, count, partial(attempt, find_extreme))


def _least(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function of one variable is least: each dip of a grid, refined."""
    grid = np.linspace(low, high, _GRID)
    values = np.array([function(x) for x in grid])
    padded = np.concatenate([[np.inf], values, [np.inf]])
    found = list(zip(values, grid, strict=True))
    for k in map(int, np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))):
        left, right = grid[max(k - 1, 0)], grid[min(k + 1, _GRID - 1)]
        inwards = 1e-5 * (left + right - 2 * grid[k])
        if k in (0, _GRID - 1) and function(grid[k] + inwards) >= values[k]:
            continue
        options = {"xatol": 1e-10 * high}
        dip = minimize_scalar(function, bounds=(left, right), method="bounded", options=options)
        found.append((dip.fun, dip.x))
    return float(min(found)[1])


def _consistent_covs(region_at: Callable[[float], Region], load_covs: Interval) -> Interval:
    """The covs of the load under which every part's data can be true."""
    low, high = load_covs
    if low == high:
        region_at(low).check()
        return load_covs

    def violation(load_cov: float) -> float:
        return float(region_at(load_cov).violation.max()) - TOLERANCE / 2

    if violation(low) > 0 or violation(high) > 0:
        best = _least(violation, low, high)
        region_at(best).check(
            f"No load within the intervals suits all parts. The closest has the cov {best:.4g}: "
        )
        if violation(best) >= 0:
            return best, best
        edge = partial(brentq, violation, b=best, xtol=1e-15)
        low, high = (edge(end) if violation(end) > 0 else end for end in (low, high))
    for end in (low, high):
        region_at(end).check()
    return low, high


def _over_load(
    find: Callable[[Region, int], Extreme],
    region_at: Callable[[float], Region],
    covs: Interval,
    side: int,
) -> Extreme:
    def loss(load_cov: float) -> float:
        region = region_at(load_cov)
        if region.violation.max() > TOLERANCE:
            return 2.0  # worse than any probability
        return -side * find(region, side).pf

    best = covs[0] if covs[0] == covs[1] else _least(loss, *covs)
    return find(region_at(best), side)

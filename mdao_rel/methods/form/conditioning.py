"""First order for discrete and mixed inputs: one search for each case, and one plane for all.

The probability is the sum of each case's weight times its own first-order probability.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import special

from mdao_rel.arrays import unit
from mdao_rel.errors import ConvergenceError
from mdao_rel.methods.form.branched_point import equivalent_plane
from mdao_rel.methods.form.design_point import find_design_point
from mdao_rel.methods.form.first_order import sensitivities
from mdao_rel.methods.form.searches import (
    MAX_INDEX,
    CasePoint,
    DesignPoint,
    Margin,
    Search,
    Status,
    run_together,
)
from mdao_rel.methods.limit_state import Cases, LimitStateFunction
from mdao_rel.probability.distribution import hazard, log_normal_density

MOST_CASES = 300
# Cases are taken until those left weigh less than this share of the probability. Beside a target,
# that is at least this share of the target.
_NEGLIGIBLE = 1e-3
# A sum of weights knows no less. More than this share of the probability is worth a warning.
_ROUNDING, _TELLING = 1e-15, 0.05
_TOLERANCE = 3e-3
# A case needs no search if it would not matter even at this share of its linearised index.
_CAUTION = 0.5


def is_enough(left: float, pf: float) -> bool:
    return bool(left < max(_NEGLIGIBLE * pf, _ROUNDING))


def is_too_little(left: float, pf: float) -> bool:
    return bool(left > max(_TELLING * pf, _ROUNDING))


def conditioned_points(
    limit_state: LimitStateFunction,
    mains: Mapping[int, DesignPoint],
    targets: Mapping[int, float],
    before: Mapping[int, DesignPoint],
) -> dict[int, DesignPoint]:
    """The plane of each mode over all cases. `mains` are its design points in the likeliest.

    Searches start from those of the planes `before`, if any.
    """
    if (cases := limit_state.cases) is None or not mains:
        return {}
    ranked = islice(cases.likeliest_first(), MOST_CASES)
    first, weight = next(ranked)
    found = {mode: [CasePoint(first, weight, main)] for mode, main in mains.items()}
    starts = {
        (mode, own.case): own.point.u for mode, plane in before.items() for own in plane.cases
    }
    floors = {m: _NEGLIGIBLE * np.nan_to_num(special.ndtr(-targets.get(m, np.nan))) for m in mains}
    left, pf = dict.fromkeys(mains, 1 - weight), {m: _probability(own) for m, own in found.items()}
    for case, weight in ranked:
        if not (modes := [m for m in mains if not is_enough(left[m], max(pf[m], floors[m]))]):
            break
        given, searches = cases.given(case), []
        for mode in modes:
            start = starts.get((mode, case), found[mode][-1].point.u)
            least = _NEGLIGIBLE * max(pf[mode], floors[mode]) / (10 * weight)
            searches.append(_case_point(Margin(given, mode), start, least))
        for mode, point in zip(modes, run_together(given, searches), strict=True):
            found[mode].append(CasePoint(case, weight, point))
            left[mode], pf[mode] = left[mode] - weight, pf[mode] + _probability(found[mode][-1:])
    planes = {}
    for mode, own in found.items():
        is_lost = any(each.point.doubted for each in own[1:])
        is_rough = is_lost or is_too_little(left[mode], max(pf[mode], floors[mode]))
        plane = _plane(cases, mode, own, targets.get(mode, np.nan))
        planes[mode] = replace(plane, doubted=tuple(cases.names) * is_rough)
    return planes


def _probability(found: list[CasePoint]) -> float:
    return float(sum(own.weight * special.ndtr(-own.point.beta) for own in found))


def _case_point(margin: Margin, start: np.ndarray, least: float) -> Search[DesignPoint]:
    """Its design point, or its plane at the origin: marked as doubted, if no search could end."""
    origin = replace((yield from margin.linearized(0 * start)), status=Status.ESTIMATED)
    if np.isnan(origin.value):
        raise margin.limit_state.failure(" at a value of its discrete inputs")
    origin = replace(origin, gradient=np.nan_to_num(origin.gradient))
    if origin.slope and special.ndtr(-_CAUTION * abs(origin.beta)) < least:
        return origin
    try:
        point = yield from find_design_point(margin, start, _TOLERANCE, check_saddle=False)
    except ConvergenceError:
        point = replace(origin, status=Status.STALLED)
    return replace(origin, doubted=(margin.name,)) if point.status is Status.STALLED else point


def _plane(cases: Cases, mode: int, found: list[CasePoint], target: float) -> DesignPoint:
    planes, weights = [own.point for own in found], np.array([own.weight for own in found])
    beta = np.clip([plane.beta for plane in planes], -MAX_INDEX, MAX_INDEX)
    can_move = np.isfinite([plane.beta for plane in planes])

    def index(shift: float = 0.0) -> float:
        """From the nearer tail. Cases that were left out count as the others do."""
        tails = special.logsumexp(
            special.log_ndtr(np.outer([-1, 1], beta + shift * can_move)), 1, weights
        )
        return float(
            special.ndtri_exp(tails.min() - np.log(weights.sum()))
            * (1 if tails[1] < tails[0] else -1)
        )

    to_beta = weights * np.exp(
        np.minimum(log_normal_density(beta) - log_normal_density(index()), 600)
    )
    shares = special.softmax(np.log(weights) + special.log_ndtr(-beta))
    # Towards the mean of the failures, which also shows what modes share of a rare case.
    centres = [
        cases.scores(own.case) + hazard(b) * own.point.alpha
        for own, b in zip(found, beta, strict=True)
    ]
    alpha = unit(shares @ centres) if np.any(shares @ centres) else np.eye(1, len(planes[0].u))[0]
    plane, factors = equivalent_plane(
        planes, to_beta * can_move, index(), alpha, lambda s: index(s) - target
    )
    to_p = sum(
        factor * sensitivities(cases.given(own.case), np.array([mode]), [own.point])[0]
        for factor, own in zip(factors, found, strict=True)
        if factor
    )
    if not can_move.any() and np.ptp(beta) == 0:  # it is safe, or failed, whatever happens
        plane = planes[0]
    ranked = tuple(found[k] for k in np.argsort(-shares, kind="stable"))
    return replace(plane, cases=ranked, to_p=to_p + np.zeros(len(cases.given(()).p)))

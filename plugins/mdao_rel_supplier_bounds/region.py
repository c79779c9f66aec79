"""The strengths that agree with a part's data.

In the plane of safety factor and cov, the two ranges make a box, and the supplier's probability
a curve through it (a band, if it is a range). A stronger part never harms a monotone system, so
each bound lies on one edge of that region, and the cov alone says where.
"""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import cached_property

import numpy as np
from scipy.special import ndtr

import mdao_rel as mr
from mdao_rel_supplier_bounds.load import Array, index_of
from mdao_rel_supplier_bounds.parts import Part
from mdao_rel_supplier_bounds.roots import crossing
from mdao_rel_supplier_bounds.strength import Indices, Strengths

# A side is the sign with which the system's probability is maximised.
LOWER, UPPER = -1, 1
TOLERANCE = 1e-9


class Limits:
    """The parts' data as arrays with one (low, high) row for each."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.names = [part.name for part in parts]
        self.families = [part.strength for part in parts]
        self.factor = np.array([part.safety_factor for part in parts])
        self.cov = np.array([part.cov for part in parts])
        self.pf = np.array([part.pf for part in parts])
        self.index = index_of(self.pf[:, ::-1])


class Region:
    """The admissible strengths of all parts, under a load of one cov."""

    def __init__(self, limits: Limits, strengths: Strengths) -> None:
        self.limits, self.strengths = limits, strengths

    def _factor_for(self, part: Indices, cov: Array, index: Array, within: Array) -> Array:
        index_at = self.strengths.index_by_factor(part, cov)

        def excess(factor: Array, row: Indices) -> Array:
            return index_at(factor, row) - index[row]

        return crossing(excess, within[:, 0], within[:, 1])

    def _cov_for(self, part: Indices, factor: Array, index: Array, within: Array) -> Array:
        def shortfall(cov: Array, row: Indices) -> Array:
            return index[row] - self.strengths.index(part[row], factor[row], cov)

        return crossing(shortfall, within[:, 0], within[:, 1])

    @cached_property
    def _attainable(self) -> Array:
        """The least and the greatest index within each part's two ranges."""
        factor, cov, every = self.limits.factor, self.limits.cov, self.strengths.every
        ends = [self.strengths.index(every, factor[:, end], cov[:, 1 - end]) for end in (0, 1)]
        return np.column_stack(ends)

    @cached_property
    def violation(self) -> Array:
        """By how much each part's index lies outside what its ranges allow; negative within."""
        index, attainable = self.limits.index, self._attainable
        return np.maximum(index[:, 0] - attainable[:, 1], attainable[:, 0] - index[:, 1])

    @cached_property
    def covs(self) -> Array:
        """The (low, high) covs that remain once the safety factor and pf have had their say."""
        limits, every = self.limits, self.strengths.every
        ends = ((limits.factor[:, end], limits.index[:, 1 - end]) for end in (0, 1))
        low, high = (self._cov_for(every, factor, index, limits.cov) for factor, index in ends)
        return np.column_stack([low, np.maximum(low, high)])

    def factor(self, side: int, part: Indices, cov: Array) -> Array:
        """The safety factor on the edge that gives one side's bound."""
        index = self.limits.index[part, int(side == LOWER)]
        return self._factor_for(part, cov, index, self.limits.factor[part])

    def bend(self, side: int, part: Indices) -> Array:
        """The cov at which that edge turns from a limit of the safety factor to one of pf."""
        end = int(side == LOWER)
        limits = self.limits
        if np.all(limits.pf[part, 0] == limits.pf[part, 1]):
            return self.covs[part, end]
        factor, index = limits.factor[part, end], limits.index[part, end]
        return self._cov_for(part, factor, index, self.covs[part])

    def check(self, context: str = "") -> None:
        """Refuse data that no strength can meet, naming the parts and what they would need."""
        self._check_scatter_harms()
        unmet = np.flatnonzero(self.violation > TOLERANCE)
        if len(unmet):
            others = [repr(self.limits.names[part]) for part in unmet[3:]]
            more = f" Nor can that of {', '.join(others[:10])}{', ...' * (len(others) > 10)}."
            causes = " ".join(map(self._remedy, unmet[:3]))
            raise mr.InputError(context + causes + more * bool(others))

    def _check_scatter_harms(self) -> None:
        """The region is found in one piece only if, near the given pf, scatter makes it larger."""
        limits, every = self.limits, self.strengths.every
        least, most = limits.index[:, 0] - 1e-4, limits.index[:, 1] + 1e-4
        covs = np.geomspace(limits.cov[:, 0], limits.cov[:, 1], 7)
        for factor in limits.factor.T:
            indices = [self.strengths.index(every, factor, c) for c in covs]
            helped = (np.diff(np.clip(indices, least, most), axis=0) > 1e-5).any(axis=0)
            if helped.any():
                raise mr.InputError(
                    f"Part {limits.names[int(np.argmax(helped))]!r} would fail less often if its "
                    "strength scattered more, as happens below a peak of the load's density. The "
                    "bounds need strengths in the load's falling tail: check its pf and the load."
                )

    def _remedy(self, position: int) -> str:
        limits, part = self.limits, np.array([position])
        too_safe = bool(limits.index[position, 0] > self._attainable[position, 1])
        end = int(too_safe)  # the end of the safety factor that has to move
        index, factors, covs = limits.index[part, 1 - end], limits.factor[part], limits.cov[part]
        factor = self._factor_for(part, covs[:, 1 - end], index, np.array([[0.01, 100.0]]))[0]
        cov = self._cov_for(part, factors[:, end], index, np.array([[0.001, 1.0]]))[0]
        remedies = []
        if 0.01 < factor < 100:
            remedies.append(f"a safety factor of {_widened(factors[0], factor)}")
        if 0.001 < cov < 1 and not covs[0, 0] <= cov <= covs[0, 1]:
            remedies.append(f"a cov of {_widened(covs[0], cov)}")
        closest = ndtr(-self._attainable[position, end])
        digits = 3 if abs(closest / limits.pf[position, end] - 1) > 0.01 else 7
        if np.ptp(factors) == np.ptp(covs) == 0:
            remedies.append("a range of pf, since one factor and one cov already fix it")
        return (
            f"The failure probability {_span(limits.pf[position])} of part "
            f"{limits.names[position]!r} cannot be met with a safety factor of {_span(factors[0])} "
            f"and a cov of {_span(covs[0])}, which give at {'least' if too_safe else 'most'} "
            f"{closest:.{digits}g}. It would need "
            f"{', or '.join(remedies) or 'both ranges widened, or another load'}."
        )


def _span(ends: Sequence[float] | Array) -> str:
    return f"{ends[0]:g}" if ends[0] == ends[1] else f"{ends[0]:g} to {ends[1]:g}"


def _widened(ends: Array, needed: float) -> str:
    """A range stretched to a value, which is rounded outwards so that the printed range works."""
    rounding = ROUND_CEILING if needed > ends[1] else ROUND_FLOOR
    rounded = float(Context(prec=3, rounding=rounding).create_decimal_from_float(needed))
    return _span([min(ends[0], rounded), max(ends[1], rounded)])

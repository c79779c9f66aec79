"""A quantile or a superquantile as it is followed from design to design, and at last confirmed."""

import numpy as np

from mdao_rel.arrays import Array, unit
from mdao_rel.errors import ConvergenceError
from mdao_rel.groups import thresholds
from mdao_rel.methods.form.searches import DesignPoint, Status
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.declarations import Statistic
from mdao_rel.models.design import Design
from mdao_rel.models.quantiles import Quantiles, Tail


class FollowedQuantile:
    """`directions` are where its next searches begin.

    After `confirm`, `faults` are reasons why its value is wrong, and `doubts` why it may be.
    """

    def __init__(self, bound: BoundModel, statistic: Statistic) -> None:
        self._bound, self.statistic, self._tail = bound, statistic, Tail(bound, statistic)
        self.forget()

    def forget(self) -> None:
        self.directions: Array = np.zeros(self._tail.shape)
        self._latest: tuple[object, Quantiles] | None = None
        self.faults: list[str] = []
        self.doubts: list[str] = []

    def at(self, design: Design) -> Quantiles:
        key = design.p.tobytes(), self._bound.memory
        if self._latest is None or self._latest[0] != key:
            self._latest = key, Quantiles(self._tail, design, self.directions)
            self.directions = self._latest[1].directions.copy()
        return self._latest[1]

    def confirm(self, design: Design) -> bool:
        """Look for other ways to reach its value. Returns whether there are new ones to follow."""
        self.faults, self.doubts, has_news = [], [], False
        try:
            confirmed = (found := self.at(design)).confirmed()
        except ConvergenceError as error:
            self.faults.append(f"{self.statistic.name!r} could not be confirmed. {error}")
            return False
        if any(len(point.support) == 1 for point in found.points):
            self.doubts.append(f"{self.statistic.name!r} is extrapolated past failed model runs.")
        radius, output = self._tail.radii[0], self._tail.output
        for entry, (nearest, *others) in confirmed.items():
            label = repr(output.label(entry, self.statistic.name))
            noise = design.exact.with_modes(self._tail.entries).noise[entry] / (nearest.slope or 1)
            if nearest.beta < radius - thresholds.QUANTILE_SLACK - thresholds.NOISE_WIDTH * noise:
                has_news |= self._follow(entry, nearest)
                self.faults.append(
                    f"{label} is wrong: its value is passed at an index of {nearest.beta:.3g}, not "
                    f"{radius:.3g}. The output may jump, or peak within its scatter. State a "
                    "reliability constraint instead, and use verify=True."
                )
            elif nearest.doubted or any(other.beta < radius + 1 for other in others):
                self.doubts.append(
                    f"{label} may be too mild: it is reached in several ways, and counts only one."
                )
        return has_news

    def _follow(self, entry: int, point: DesignPoint) -> bool:
        """Give a point a lead of its own, if a search can follow it and a lead is free."""
        leads = self.directions[:, :, entry]
        distances = np.linalg.norm(leads[:, 0] - unit(point.u), axis=1)
        is_plain = point.status is Status.FOUND and point.beta > 0 and not point.branches
        free = np.flatnonzero(~leads[:, 0].any(axis=1))
        if not (is_plain and len(free) and distances.min() > thresholds.DISTINCT_ANGLE):
            return False
        leads[free[0]], self._latest = unit(point.u), None
        return True

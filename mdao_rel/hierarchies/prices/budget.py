"""A system of modes as one more element, which has no model and chooses its modes' targets."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

from mdao_rel.arrays import Array, Indices
from mdao_rel.groups import thresholds
from mdao_rel.groups.allocation import bending
from mdao_rel.groups.requirement import Requirement
from mdao_rel.methods.form.first_order import FirstOrder
from mdao_rel.methods.form.searches import MAX_INDEX
from mdao_rel.methods.form.sharing import leaders

# The share of the probability that is set aside for all modes that are too safe to matter.
_SET_ASIDE = 1e-3
# Modes in series whose alphas are this close fail together, and get one target.
_TOGETHER = 0.01


class Budget:
    """The targets of the modes are its `levels`, at which the system must have its index.

    `polarity` is 1 for a mode that must be at least as safe as its level, -1 for at most, and 0
    for exactly as safe.
    """

    def __init__(self, requirement: Requirement) -> None:
        self._requirement, self.polarity = requirement, requirement._polarity()
        self.size = len(self.polarity)
        self.is_series = bool(requirement._critical_modes(np.zeros(self.size)).all())
        self._even = 0.0
        self._latest: tuple[bytes, FirstOrder] | None = None

    def index(self, levels: Array, alpha: Array) -> FirstOrder:
        """A mode without scatter is a plain constraint, and adds nothing to the probability."""
        beta = np.where(alpha.any(axis=1), levels, np.where(self.polarity < 0, -1, 1) * MAX_INDEX)
        key, latest = beta.tobytes() + alpha.tobytes(), self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._requirement._first_order(beta, alpha)
        return latest[1]

    def first_levels(self, required: float, beta: Array, alpha: Array) -> Array:
        """One level for all modes, which just meets the target."""

        def levels(common: float) -> Array:
            return np.where(self.polarity == 0, beta.clip(-5, 5), self.polarity * common)

        def excess(common: float) -> float:
            return float(np.clip(self.index(levels(common), alpha).beta - required, -50, 50))

        self._even = required
        with suppress(ValueError):  # no level meets it, or any does
            self._even = optimize.brentq(excess, -4.0, thresholds.FARTHEST_INDEX, xtol=1e-3)
        return levels(self._even)

    def bounds(self, required: float) -> Array:
        """No mode in series can be less safe than the system, and none need be far safer."""
        share = special.log_ndtr(-max(self._even, required)) + np.log(_SET_ASIDE / self.size)
        enough = min(float(-special.ndtri_exp(share)), thresholds.FARTHEST_INDEX + 1)
        least = required if self.is_series else -MAX_INDEX
        ends = np.array([[least, enough], [-MAX_INDEX, MAX_INDEX], [-enough, MAX_INDEX]])
        return ends[1 - self.polarity.astype(int)].T

    def clusters(self, alpha: Array) -> Indices:
        """For each mode, the number of its level. The index has a corner between like modes."""
        if not self.is_series:
            return np.arange(self.size)
        first = leaders(alpha, np.full(self.size, _TOGETHER))
        return np.unique(first, return_inverse=True)[1]

    def curvature(self, weights: Array, alpha: Array, clusters: Indices) -> Array:
        """A first guess at minus the second derivatives of the index to the clusters' levels.

        It leaves out the sharp ridges between like modes, which the index's planes show better.
        """
        first = np.unique(clusters, return_index=True)[1]
        own = np.abs(np.bincount(clusters, weights))
        return bending(own, np.maximum(cdist(*[alpha[first]] * 2), 0.5)) + np.diag(
            1e-4 + 0.02 * own
        )

    def telling_pulls(self, pulls: Array, weights: Array, alpha: Array) -> Sequence[int]:
        """The modes whose turning changes the index smoothly, and by enough to be worth a run."""
        sizes = np.linalg.norm(pulls, axis=1)
        matter = np.flatnonzero(np.abs(weights) > 1e-3)
        angles = cdist(alpha, alpha[matter])
        angles[matter, np.arange(len(matter))] = np.inf
        is_apart = angles.min(axis=1, initial=np.inf) > thresholds.DISTINCT_ANGLE
        telling = np.flatnonzero(is_apart & (sizes > max(0.05 * sizes.max(), 0.01)))
        return telling[np.argsort(-sizes[telling])][: thresholds.MOST_ALPHA_MODES].tolist()

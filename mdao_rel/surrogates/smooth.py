"""A surrogate's generalised index as a smooth function of the design.

The draws of one cloud stay where they are, and the step from safe to failed is rounded off, as in
the sample average approximation of Royset and Polak (2004).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.events.algebra import Event
from mdao_rel.methods.event_margin import EventMargin
from mdao_rel.probability.distribution import log_normal_density
from mdao_rel.surrogates.cloud import Cloud
from mdao_rel.surrogates.surrogate import SurrogateLimitState

_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 4000, 1000, 100_000
# The width of the step as a share of the failures' median depth, which is tiny near the end of a
# bounded distribution. A share of that again is the scatter that parts modes which fail as one.
_WIDTH, _PARTING = 0.2, 0.25
# Where only a bound is known, the step is at least this share of the distance to failure.
_FAR_WIDTH = 0.03

# The index after a step from some design, and its gradient.
LocalIndex = Callable[[Array], tuple[float, Array]]


class SmoothIndex:
    """At the design of its cloud it is `beta`, unless that is None."""

    def __init__(self, cloud: Cloud, event: Event, beta: float | None, rng: np.random.Generator):
        count = int(np.clip(_NUMBERS // len(event.names), _FEWEST_DRAWS, _MOST_DRAWS))
        count = _FEWEST_DRAWS // 2 if cloud.level else count
        draws, self._event = cloud.kept[:count], event
        self._u, weights = draws.u, cloud.first_weights(len(draws))
        self._log_weights = np.log(weights + 1e-300)
        depth = cloud.level - cloud.quantile(cloud.pf / 2)
        self._width = max(_WIDTH * min(depth, 1.0), _FAR_WIDTH * cloud.level, 1e-9)
        self._parting = (
            _PARTING
            * self._width
            * rng.standard_normal(draws.by_mode.shape)
            * (len(event.names) > 1)
        )
        self._offset = 0.0 if beta is None else beta - self._index(draws.margin)[0]

    def _index(self, margins: Array) -> tuple[float, Array]:
        """The index, and its derivative to each draw's margin."""
        logs = self._log_weights + special.log_expit(-margins / self._width)
        # Beyond even odds, a line stands in for the index: the weights need not sum to one.
        log_pf, half = float(special.logsumexp(logs)), np.log(0.5)
        beta = float(-special.ndtri_exp(min(log_pf, half)))
        slope = float(np.exp(min(log_pf, half) - log_normal_density(beta)))
        shares = special.softmax(logs) * special.expit(margins / self._width) / self._width
        return beta - slope * max(log_pf - half, 0.0), slope * shares

    def about(
        self, limit_state: SurrogateLimitState, directions: Array, target: float
    ) -> LocalIndex:
        """The index less a target, with margins linear in steps along `directions` (p, steps)."""
        margin, each = EventMargin(limit_state, self._event), np.arange(len(self._u))
        values = limit_state.values(self._u) + self._parting
        slopes = limit_state.all_sensitivities(self._u) @ directions

        def index(step: Array) -> tuple[float, Array]:
            modes, signs = margin.deciding(by_mode := values + slopes @ step)
            beta, to_margins = self._index(margin.combine(by_mode))
            return beta + self._offset - target, (to_margins * signs) @ slopes[each, modes]

        return index

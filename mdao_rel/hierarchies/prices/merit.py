"""The merit by which a step is judged: the exact penalty of Han (1977) and Powell (1978)."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.hierarchies.chain.loop import TOLERANCE
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.negotiation import Plan
from mdao_rel.hierarchies.prices.rows import Standing


class Merit:
    """The objective plus weighted violations, at the design for which a plan was made.

    `owed` is what the violations weigh there, of which the plan should win `mended`, and `promised`
    in all. `forces` are those on the variables, and `earlier` is the merit of the cycle before.
    """

    def __init__(
        self, standing: Standing, plan: Plan, forces: Array, earlier: "Merit | None"
    ) -> None:
        paid: dict[Hashable, float] = defaultdict(float)
        paid.update(plan.prices.systems.items())
        for row, price in plan.prices.rows:
            paid[row.key] += abs(price)
        wanted = {key: thresholds.PENALTY * price for key, price in paid.items()}
        for key, (row, *_) in standing.by_key.items():
            pull = float(np.abs(row.gradient) @ forces[row.columns])
            least = pull / (row.norm**2 + row.slope**2 or 1.0)
            wanted[key] = max(wanted.get(key, 0.0), thresholds.LEAST_PENALTY * least)
        # A weight that fell at once could let two designs follow each other for ever.
        before = {} if earlier is None else earlier._weights
        self._weights: dict[Hashable, float] = {
            key: max(own, np.sqrt(own * before.get(key, 0.0))) for key, own in wanted.items()
        }
        self._standing = standing
        self.owed = self._owed(
            standing, {n: max(-s.slack, 0.0) for n, s in standing.systems.items()}
        )
        left = sum(self._weights[key] * missed for key, missed in plan.violations.items())
        self.mended = self.owed - left
        self.promised = self.mended - plan.cost - plan.bend

    def _owed(self, standing: Standing, short: Mapping[Hashable, float]) -> float:
        each = ((key, max(row.violation for row in own)) for key, own in standing.by_key.items())
        systems = ((name, short[name]) for name in standing.systems)
        return sum(self._weights[key] * missed for key, missed in (*each, *systems))

    def kept(self, trial: Standing, plan: Plan) -> float:
        """The share of the promise that a design keeps, with the benefit of any doubt.

        Its systems count as short by what the plan foresaw, with the alphas that it had.
        """
        start = self._standing
        doubt = 2 * sum(part.noise + TOLERANCE * abs(part.value) for part in start.parts)
        for row in (*start.rows, *trial.rows):
            if row.value < 3 * (row.noise + row.error):
                doubt += self._weights[row.key] * (row.noise + row.error)
        won = start.objective + self.owed - trial.objective - self._owed(trial, plan.violations)
        return (won + doubt) / max(self.promised, 1e-3 * doubt, 1e-300)

"""The joint cases of a model's discrete and mixed inputs, on which first order conditions."""

import heapq
from collections.abc import Iterator

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.methods.limit_state import Case
from mdao_rel.probability.nataf import Nataf
from mdao_rel.probability.stepped import Stepped


class InputCases:
    """`laws` has those stepped entries that are independent, by their labels.

    `dependent` names the others, and `discrete` holds the entries that have no slope at all.
    """

    def __init__(self, marginals: Nataf, size: int) -> None:
        each = [law for law, count in marginals.marginals for _ in range(count)]
        stepped = {k: law for k, law in enumerate(each) if isinstance(law, Stepped)}
        is_dependent, labels, self._size = marginals.is_dependent, marginals.labels, size
        self.places = {labels[k]: k for k in stepped if not is_dependent[k]}
        self.laws = {label: stepped[k] for label, k in self.places.items()}
        self.dependent = [labels[k] for k in stepped if is_dependent[k]]
        self.discrete = np.array(
            [k for k, law in stepped.items() if law.is_discrete], dtype=np.intp
        )
        self.is_stepped = np.isin(np.arange(size), [*stepped])

    def chosen(self, case: Case) -> dict[int, int]:
        """Each entry's own case. A `Case` names only those that are not in their likeliest."""
        given = dict(case)
        return {k: given.get(label, 0) for label, k in self.places.items()}

    def scores(self, case: Case) -> Array:
        """About where a case lies in the standard normal space of the whole distribution."""
        u = np.zeros(self._size)
        for law, (k, own) in zip(self.laws.values(), self.chosen(case).items(), strict=True):
            u[k] = law.cases[own][2]
        return u

    def likeliest_first(self) -> Iterator[tuple[Case, float]]:
        labels, each = (
            list(self.laws),
            [[own[0] for own in law.cases] for law in self.laws.values()],
        )
        waiting = [(-float(np.prod([weights[0] for weights in each])), (0,) * len(each), 0)]
        while waiting:
            weight, picks, first = heapq.heappop(waiting)
            yield tuple((labels[k], pick) for k, pick in enumerate(picks) if pick), -weight
            # Raising only the last entry that was raised, or a later one, reaches each case once.
            for k in range(first, len(each)):
                if (pick := picks[k] + 1) < len(each[k]):
                    lower = weight * each[k][pick] / each[k][pick - 1]
                    heapq.heappush(waiting, (lower, (*picks[:k], pick, *picks[k + 1 :]), k))

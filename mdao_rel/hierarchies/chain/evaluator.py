"""What a bound model needs of an evaluator and a differentiator, for a network of elements."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.hierarchies.chain.loop import Loop
from mdao_rel.hierarchies.chain.network import Network, Use
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.model import Model
from mdao_rel.variables import Layout


class NetworkEvaluator:
    """It keeps nothing: the elements count, remember and cache their own runs.

    Where `rows` mark the outputs that are wanted at a point, elements that cannot reach those are
    not run there.
    """

    def __init__(
        self, model: Model, network: Network, outputs: Layout, members: Sequence[BoundModel]
    ) -> None:
        self.model, self.network, self.outputs = model, network, outputs
        self.places = network.places([f"={name}" for name in outputs.variables])
        self._evaluators = [member.evaluator for member in members]
        self.spares_rows = len(network.stages) > 1

    def _sum(self, name: str) -> int:
        return sum(getattr(evaluator, name) for evaluator in self._evaluators)

    @property
    def evaluations(self) -> int:
        return self._sum("evaluations")

    @property
    def spent(self) -> int:
        return self._sum("spent")

    @property
    def counts(self) -> dict[str, Any]:
        return {name: self._sum(name) for name in ("evaluations", "gradient_evaluations")}

    @property
    def last_failure(self) -> str:
        return self.network.last_failure

    def check_cache(self) -> None:
        for evaluator in self._evaluators:
            evaluator.check_cache()

    def signals(self, points: Array, use: Use, rows: Marks | None = None) -> Array:
        needed = None if rows is None else self.network.needed_for(self.places, rows)
        return self.network.signals(points, use, needed)

    def values(
        self, points: Array, *, gradients_follow: bool = False, rows: Marks | None = None
    ) -> Array:
        use = Use.DIFFERENTIATED if gradients_follow else Use.KEPT
        return self.signals(points, use, rows)[:, self.places]

    def known(self, first: Array, count: int) -> tuple[Array, Array, dict[int, Array]]:
        """None: only the elements know which runs they have made."""
        return first[:0], np.zeros((0, self.outputs.size)), {}

    def run(self, points: Array) -> Array:
        return self.signals(points, Use.SAMPLED)[:, self.places]


class NetworkDifferentiator:
    """It chains the derivatives that each element has taken, and tested, in its own way."""

    def __init__(self, evaluator: NetworkEvaluator, members: dict[str, BoundModel]) -> None:
        self._evaluator, self._members = evaluator, members
        self.noise = np.zeros(evaluator.outputs.size)
        self.method = "supplied"
        self.coarse_step: float | None = None

    @property
    def notes(self) -> list[str]:
        each = ((name, own.runs.differentiator.notes) for name, own in self._members.items())
        loops = (own for own in self._evaluator.network.stages if isinstance(own, Loop))
        of_loops = [note for loop in loops for note in loop.notes]
        return [f"In the element {n!r}: {note}" for n, notes in each for note in notes] + of_loops

    def jacobians(
        self, points: Array, columns: Indices, scales: Array, rows: Marks | None = None
    ) -> Array:
        evaluator = self._evaluator
        signals = evaluator.signals(points, Use.DIFFERENTIATED, rows)
        return evaluator.network.jacobians(signals, evaluator.places, columns)

    def measure(self, x: Array, columns: Indices) -> None:
        """Take over how the elements are differentiated, and price their noise at a point."""
        own = {name: member.runs.examined() for name, member in self._members.items()}
        self.method = "fd" if any(d.method == "fd" for d in own.values()) else "supplied"
        self.coarse_step = max(d.coarse_step or 0.0 for d in own.values()) or None
        if any(d.noise.any() for d in own.values()):
            network, variance = self._evaluator.network, np.zeros_like(self.noise)
            signals = self._evaluator.signals(x[None], Use.DIFFERENTIATED)[0]
            for at in network.pricings(signals, network.seeds(self._evaluator.places), columns):
                variance += np.nan_to_num(at.output_prices) ** 2 @ own[at.element].noise ** 2
            self.noise = np.sqrt(variance)

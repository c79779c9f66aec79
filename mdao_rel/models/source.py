"""Some modes of a bound model at one design, as a surrogate learns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdao_rel.arrays import Array, Marks
from mdao_rel.methods import sampling
from mdao_rel.methods.limit_state import LimitStateFunction
from mdao_rel.methods.sampling.runs import FEWEST_RUNS, Goal, default_max_runs
from mdao_rel.models.bound import BoundModel
from mdao_rel.models.transform import EvaluationPoints
from mdao_rel.surrogates.earlier import with_differences
from mdao_rel.surrogates.estimation import METHOD as SURROGATE
from mdao_rel.surrogates.source import Data

TRUE_METHODS = (*sampling.METHODS, SURROGATE)
_MOST_EARLIER, _EARLIER_NUMBERS = 2000, 2_000_000
_NUMBERS_AT_ONCE = 2_000_000


def goal_for(bound: BoundModel, method: str, max_runs: int | None, **options: Any) -> Goal:
    """What a method is asked for, with this model's default budget."""
    model = bound.evaluator.model
    runs = (
        default_max_runs(model.vectorized, model._runs_per_point) if max_runs is None else max_runs
    )
    fewest = 1 if method == SURROGATE else FEWEST_RUNS
    return Goal(max_runs=runs, runs_per_sample=model._runs_per_point, fewest_runs=fewest, **options)


class ModelSource:
    """A `Source`. Its inputs are the random ones and, `with_design`, all others that vary.

    Unless it `recalls` earlier runs, what is learnt from it depends on this design alone. An input
    that is not random has at least the scale that `least_scales` gives its parameter.
    """

    def __init__(
        self,
        bound: BoundModel,
        p: Array,
        names: Sequence[str],
        *,
        with_design: bool = False,
        recalls: bool = True,
        least_scales: Array | None = None,
    ) -> None:
        design, model = bound.at(p), bound.evaluator.model
        self._bound, self._transform, self._recalls = bound, design.transform, recalls
        self._modes = bound.modes.only(names)
        self._exact = design.exact.with_modes(self._modes)
        self.limit_state: LimitStateFunction = self._exact
        random = self._transform.columns
        self._columns = np.union1d(bound.inputs.moving, random) if with_design else np.sort(random)
        # A few of a field's entries tell all that u does to it, but not what its moments do.
        spare = [
            np.delete(random[own], f._telling_entries)
            for f, own, _ in bound.inputs.fields
            if recalls and 2 * f.dimension < f.size
        ]
        spare = [own for own in spare if not np.isin(own, bound.inputs.varied).any()]
        self._is_reduced = bool(spare)
        self._columns = np.setdiff1d(self._columns, np.concatenate([random[:0], *spare]))
        self._has_slope, self.is_stepped = (
            np.isin(self._columns, bound.inputs.moving),
            bound.inputs.cases.is_stepped,
        )
        self.centre = self._transform.means[self._columns]
        self.scales = self._exact.scales[self._columns]
        self.is_random, self.cost = np.isin(self._columns, random), model._runs_per_point
        if least_scales is not None:
            least = least_scales[bound.inputs.parameter_of[self._columns]] * ~self.is_random
            self.scales = np.maximum(self.scales, least)

    @property
    def has_gradients(self) -> bool:
        """Whether they come without further runs, and have stood the test of the model's values."""
        model = self._bound.evaluator.model
        is_offered = model.derivatives == "supplied" and not model._differences_inside
        return (
            is_offered and not self._is_reduced and self._bound.runs.examined().method == "supplied"
        )

    def inputs(self, u: Array) -> Array:
        # In blocks, since a field has far more entries than are wanted here.
        blocks = np.array_split(u, 1 + len(u) * len(self._transform.means) // _NUMBERS_AT_ONCE)
        return np.vstack([self._transform.to_x(own)[:, self._columns] for own in blocks])

    def run(self, u: Array, *, with_gradients: bool) -> Data:
        x, with_gradients = self._transform.to_x(u), with_gradients and self.has_gradients
        values = self._exact.values_at_inputs(x, gradients_follow=with_gradients)
        data = Data.without_gradients(x[:, self._columns], values)
        return self._differentiated(x, data, self._has_slope) if with_gradients else data

    def run_with_design_slopes(self, u: Array) -> Data:
        data = self.run(u, with_gradients=True)
        if self.has_gradients:
            return data
        return self._differentiated(self._transform.to_x(u), data, ~self.is_random)

    def _differentiated(self, x: Array, data: Data, inputs: Marks) -> Data:
        if len(rows := np.flatnonzero(data.has_run)):
            differentiator, places = (
                self._bound.runs.examined(),
                np.arange(len(self.centre))[inputs],
            )
            jacobians = differentiator.jacobians(x[rows], self._columns[places], self._exact.scales)
            every = np.arange(len(self._modes.names))
            data.gradients[np.ix_(rows, every, places)] = self._modes.margin_gradients(jacobians)
        return data

    def earlier(self, first: Array) -> Data:
        means, columns = self._transform.means, self._columns
        most = min(_EARLIER_NUMBERS // (len(columns) * len(self._modes.names)) + 1, _MOST_EARLIER)
        x, outputs, jacobians = self._bound.evaluator.known(self._transform.to_x(first), most)
        data = Data.without_gradients(x[:, columns], self._modes.margins(outputs))
        for row, jacobian in jacobians.items() if self.has_gradients else ():
            data.gradients[row] = self._modes.margin_gradients(jacobian)[:, columns]
        data.gradients[:, :, ~self._has_slope] = np.nan
        others = np.setdiff1d(np.arange(len(means)), columns)
        is_alike = np.isclose(x[:, others], means[others], rtol=1e-12, atol=0).all(axis=1)
        data = data[np.flatnonzero(is_alike & self._recalls)]
        return with_differences(data, self.scales) if self._bound.runs.is_known_smooth else data

    def _among_all(self, to_inputs: Array) -> Array:
        to_x = np.zeros((*to_inputs.shape[:-1], len(self._transform.means)))
        to_x[..., self._columns] = to_inputs
        return to_x

    def gradients_to_u(self, u: Array, to_inputs: Array) -> Array:
        to_random = self._among_all(to_inputs)[..., self._transform.columns]
        return self._transform.gradient_to_u(u, to_random)

    def gradients_to_p(self, u: Array, to_inputs: Array) -> Array:
        points = EvaluationPoints(self._transform, u, np.zeros(len(u), dtype=bool))
        return self._transform.gradients_at(points, self._among_all(to_inputs))[1]

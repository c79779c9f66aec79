"""A bound model at fixed parameters: its limit-state function, and its responses at the means."""

from collections.abc import Callable
from copy import copy
from functools import cache, cached_property

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.methods.limit_state import Asked, Case, InputAxes, LimitStateFunction
from mdao_rel.models.cases import InputCases
from mdao_rel.models.modes import Modes
from mdao_rel.models.outputs import ModelOutputs
from mdao_rel.models.transform import EvaluationPoints, IsoprobabilisticTransform


class ModelLimitState(LimitStateFunction):
    """The margins as runs of the model itself give them."""

    def __init__(
        self, outputs: ModelOutputs, transform: IsoprobabilisticTransform, modes: Modes
    ) -> None:
        self._outputs, self.transform, self._modes = outputs, transform, modes
        self.names, self.size, self.p = modes.names, transform.distribution.dimension, transform.p
        self.scales = transform.scales
        # The inputs of the first run that a mode asked for.
        self.first_run: Array | None = None
        self._latest_points: tuple[bytes, EvaluationPoints] | None = None

    def with_modes(self, modes: Modes) -> "ModelLimitState":
        twin = copy(self)
        twin._modes, twin.names = modes, modes.names
        twin.cases = self.cases and ModelCases(twin)
        return twin

    def given(self, case: Case) -> "ModelLimitState":
        """The margins in one case of the discrete and mixed inputs."""
        return ModelLimitState(self._outputs, self._outputs.inputs.given(self.p, case), self._modes)

    @property
    def input_cases(self) -> InputCases:
        return self._outputs.inputs.cases

    @property
    def noise(self) -> Array:
        return self._outputs.examined().noise[self._modes.rows]

    @property
    def difference_step(self) -> float:
        differentiator = self._outputs.examined()
        return 0.0 if differentiator.method != "fd" else differentiator.coarse_step or 1e-6

    @cached_property
    def axes(self) -> InputAxes:
        return InputAxes(self._outputs.input_names, *self.transform.axes())

    @property
    def last_failure(self) -> str:
        return self._outputs.evaluator.last_failure

    def values(self, u: Array, *, gradients_follow: bool = False) -> Array:
        return self.values_at_inputs(self.transform.to_x(u), gradients_follow=gradients_follow)

    def values_at_inputs(
        self, x: Array, *, gradients_follow: bool = False, rows: Marks | None = None
    ) -> Array:
        outputs = self._outputs.evaluator.values(x, gradients_follow=gradients_follow, rows=rows)
        return self._modes.margins(outputs)

    def _rows(self, u: Array, asked: Asked, count: int = 0) -> Marks | None:
        """The outputs to differentiate at each of `count` points, of which these come first.

        Every mode is judged from the origin or the means, so all are wanted there.
        """
        outputs = self._outputs
        if not outputs.evaluator.spares_rows:
            return None
        rows = np.ones((count or len(u), outputs.evaluator.outputs.size), dtype=bool)
        rows[: len(u)] = ~u.any(axis=1, keepdims=True)
        for point, mode in asked:
            rows[point, self._modes.rows[mode]] = True
        rows[:, outputs.response_rows] |= outputs.responses_ignore_chance
        return rows

    def _values_of(self, u: Array, asked: Asked) -> Array:
        x, rows = self.transform.to_x(u), self._rows(u, asked)
        return self.values_at_inputs(x, gradients_follow=True, rows=rows)

    def _gradients_of(self, u: Array, asked: Asked) -> Array:
        return self._gradients(u, self._rows(u, asked))

    def values_at_means(self) -> Array:
        return self.values_at_inputs(self.transform.means[None])[0]

    def sample(self, u: Array) -> Array:
        return self._modes.margins(self._outputs.evaluator.run(self.transform.to_x(u)))

    def gradients(self, u: Array) -> Array:
        return self._gradients(u, None)

    def _gradients(self, u: Array, rows: Marks | None) -> Array:
        x, columns = self.transform.to_x(u), self.transform.columns
        jacobians = self._outputs.jacobians_to(columns, x, self.transform, rows)
        return self.transform.gradient_to_u(u, self._modes.margin_gradients(jacobians))

    def gradients_at_inputs(self, x: Array, rows: Marks | None = None) -> Array:
        """Derivatives (points, modes, x)."""
        return self._modes.margin_gradients(self._outputs.jacobians(x, self.transform, rows))

    def _points(self, u: Array, at_means: Marks | None) -> EvaluationPoints:
        """Values and derivatives are asked for in turn, so the latest points are kept."""
        at_means = np.zeros(len(u), dtype=bool) if at_means is None else at_means
        key, latest = u.tobytes() + at_means.tobytes(), self._latest_points
        if latest is None or latest[0] != key:
            latest = self._latest_points = key, EvaluationPoints(self.transform, u, at_means)
        if self.first_run is None:
            self.first_run = latest[1].x[0]
        return latest[1]

    def _batch(self, points: EvaluationPoints, modes: Indices) -> tuple[Array, Marks | None]:
        """The inputs at the points, and at the means if the responses will need them, and rows."""
        x = points.x
        if self._outputs.needs_responses and not self._outputs.responses_ignore_chance:
            x = np.concatenate([x, self.transform.means[None]])
        return x, self._rows(points.u, zip(points.of_row, modes, strict=True), len(x))

    def mode_values(self, u: Array, modes: Indices, at_means: Marks | None = None) -> Array:
        if len(u) == 0:
            return np.zeros(0)
        points = self._points(u, at_means)
        x, rows = self._batch(points, modes)
        values = self.values_at_inputs(x, gradients_follow=True, rows=rows)
        if np.isnan(values := values[points.of_row, modes]).any():
            raise self.failure()
        return values

    def mode_gradients(self, u: Array, modes: Indices) -> Array:
        if len(u) == 0:
            return u
        points = self._points(u, None)
        asked = zip(points.of_row, modes, strict=True)
        return self._gradients_of(points.u, asked)[points.of_row, modes]

    def sensitivities(self, u: Array, modes: Indices) -> Array:
        return self.mode_derivatives(u, modes)[1]

    def mode_derivatives(
        self, u: Array, modes: Indices, at_means: Marks | None = None
    ) -> tuple[Array, Array]:
        if len(u) == 0:
            return u, np.zeros((0, len(self.p)))
        points = self._points(u, at_means)
        to_x = self.gradients_at_inputs(*self._batch(points, modes))[points.of_row, modes]
        to_u, to_p = self.transform.gradients_at(points, to_x)
        if np.isnan(to_p).any():
            raise self.failure()
        return to_u, to_p


class ModelCases:
    """The `Cases` of a model's margins at one design."""

    def __init__(self, margins: ModelLimitState) -> None:
        own, self.given = margins.input_cases, cache(margins.given)
        self.names, self.likeliest_first, self.scores = [*own.laws], own.likeliest_first, own.scores


# Gives the limit-state function that methods see in place of the model's own, as a surrogate does.
Approximation = Callable[[ModelLimitState], LimitStateFunction]


class Design:
    """`exact` is the model's own limit-state function, and `limit_state` what searches see.

    That is `searched`, or an approximation of it, with any discrete and mixed inputs in one case.
    """

    def __init__(
        self,
        outputs: ModelOutputs,
        transform: IsoprobabilisticTransform,
        modes: Modes,
        approximation: Approximation | None = None,
    ) -> None:
        self._outputs, self.transform, self.p = outputs, transform, transform.p
        self.exact = ModelLimitState(outputs, transform, modes)
        self.searched = self.exact
        if outputs.inputs.cases.laws:
            self.searched = self.exact.given(())
            self.searched.cases = ModelCases(self.searched)
        self.limit_state = self.searched if approximation is None else approximation(self.searched)

    @property
    def sampled(self) -> LimitStateFunction:
        return self.limit_state if self.searched is self.exact else self.exact

    def given(self, case: Case) -> "Design":
        """As if the discrete and mixed inputs could be in no other case."""
        twin = copy(self)
        twin.limit_state = twin.searched = twin.exact = self.exact.given(case)
        return twin

    @property
    def needs_a_run_at_means(self) -> bool:
        """Whether the responses cannot be read from a run that a mode makes."""
        return not self._outputs.responses_ignore_chance

    def examine_again(self) -> None:
        self._outputs.examine_again(self.transform.means, self.transform)

    def _response_point(self) -> Array:
        is_shared = self._outputs.responses_ignore_chance and self.exact.first_run is not None
        return np.array([self.exact.first_run if is_shared else self.transform.means])

    def outputs_at_means(self) -> Array:
        """The outputs, of which only the responses are sure to be those at the means."""
        return self._outputs.evaluator.values(self._response_point(), gradients_follow=True)[0]

    def jacobian_at_means(self) -> Array:
        """The derivatives of the outputs to p, likewise. The others may be NaN."""
        outputs = self._outputs
        rows = np.isin(np.arange(outputs.evaluator.outputs.size), outputs.response_rows)[None]
        is_shared = outputs.responses_ignore_chance and self.exact.first_run is not None
        jacobian = outputs.jacobians(
            self._response_point(), self.transform, rows if is_shared else None
        )[0]
        to_random = jacobian[outputs.response_rows][:, self.transform.columns]
        if outputs.responses_ignore_chance and to_random.any():
            outputs.responses_ignore_chance = False
            return self.jacobian_at_means()
        return self.transform.gradient_at_means(jacobian)

    def responses_hold(self) -> bool:
        """Whether the run at the medians gives the responses that were read from another run."""
        outputs = self._outputs
        if outputs.responses_ignore_chance:
            x = np.vstack([self._response_point(), self.transform.to_x(np.zeros(self.exact.size))])
            values = outputs.evaluator.values(x, gradients_follow=True)
            read, true = values[:, outputs.response_rows]
            outputs.responses_ignore_chance = np.allclose(read, true, rtol=1e-9, atol=0)
            return outputs.responses_ignore_chance
        return True

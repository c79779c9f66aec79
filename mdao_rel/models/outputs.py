"""A bound model's outputs and their derivatives at any inputs, shared by all of its designs."""

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.execution.evaluator import Evaluator
from mdao_rel.models.derivatives import Differentiator
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.modes import Modes

# A slope that takes this many deviations to use up a margin cannot matter.
_NEGLIGIBLE_DISTANCE = 30


class ModelOutputs:
    """`response_rows` are the outputs that a design needs at the means, if it `needs_responses`."""

    def __init__(
        self, evaluator: Evaluator, inputs: RandomInputs, modes: Modes, first_point: Array
    ) -> None:
        self.evaluator, self.differentiator = evaluator, Differentiator(evaluator)
        self._inputs, self._modes, self._first_point = inputs, modes, first_point
        self.input_names = inputs.labels
        self.needs_responses, self.response_rows = False, np.zeros(0, dtype=np.intp)
        # Whether the responses have ignored every random input so far. Any run at a design then
        # gives them, and none need be made at the means.
        self.responses_ignore_chance = False
        self._is_examined = self._is_reexamined = False

    def forget(self, *, examination: bool) -> None:
        """Drop every run, and if asked what they showed of the derivatives."""
        self._is_examined &= not examination
        self.evaluator.forget()
        self.differentiator.forget()

    def examined(self) -> Differentiator:
        """The differentiator, once it has tested the derivatives at the declared values.

        A missing partial or a rounded output would otherwise hide a variable from every search.
        """
        if not self._is_examined:
            self._is_examined = True
            self._examine(self._first_point, self._inputs.at(self._inputs.parameters.values).scales)
        return self.differentiator

    @property
    def is_known_smooth(self) -> bool:
        """Whether the model has been shown to bear fine differences."""
        return self._is_examined and self.differentiator.coarse_step is None

    def examine_again(self, x: Array, scales: Array) -> None:
        """Test differences once more. At a poor start, huge outputs can hide their noise."""
        differentiator = self.examined()
        if differentiator.method == "fd" and not (
            self._is_reexamined or differentiator.coarse_step
        ):
            self._is_reexamined = True
            self._examine(x, scales)

    def _examine(self, x: Array, scales: Array) -> None:
        inputs, differentiator, rows = self._inputs, self.differentiator, self._modes.rows
        outputs = np.nan_to_num(self.evaluator.values(x[None], gradients_follow=True)[0])
        floor = 1e-4 * np.abs(outputs)
        floor[rows] = np.inf
        np.minimum.at(floor, rows, np.abs(self._modes.margins(outputs)) / _NEGLIGIBLE_DISTANCE)
        differentiator.examine(x, inputs.moving, inputs.columns, scales, floor)
        if self.needs_responses and not differentiator.noise.any():
            jacobian = differentiator.jacobians(x[None], inputs.columns, scales)
            self.responses_ignore_chance = not jacobian[0, self.response_rows].any()

    def jacobians(self, x: Array, scales: Array, rows: Marks | None = None) -> Array:
        """Derivatives (points, outputs, x), zero for the entries that nothing moves."""
        moving: Indices = self._inputs.moving
        found = self.examined().jacobians(x, moving, scales, rows)
        if len(moving) == x.shape[1]:
            return found
        jacobians = np.zeros((*found.shape[:2], x.shape[1]))
        jacobians[:, :, moving] = found
        return jacobians

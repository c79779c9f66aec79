"""A bound model's outputs and their derivatives at any inputs, shared by all of its designs."""

import numpy as np

from mdao_rel.arrays import Array, Indices, Marks
from mdao_rel.execution.evaluator import Evaluator
from mdao_rel.models.derivatives import Differentiator
from mdao_rel.models.inputs import RandomInputs
from mdao_rel.models.modes import Modes
from mdao_rel.models.subspace import Subspace
from mdao_rel.models.transform import IsoprobabilisticTransform

# A slope that takes this many deviations to use up a margin cannot matter.
_NEGLIGIBLE_DISTANCE = 30


class ModelOutputs:
    """`response_rows` are the outputs that a design needs at the means, if it `needs_responses`."""

    def __init__(
        self, evaluator: Evaluator, inputs: RandomInputs, modes: Modes, first_point: Array
    ) -> None:
        self.evaluator, self.differentiator = evaluator, Differentiator(evaluator)
        self.inputs, self._modes, self._first_point = inputs, modes, first_point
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
            self._examine(self._first_point, self.inputs.at(self.inputs.parameters.values))
        return self.differentiator

    @property
    def is_known_smooth(self) -> bool:
        """Whether the model has been shown to bear fine differences."""
        return self._is_examined and self.differentiator.coarse_step is None

    def examine_again(self, x: Array, transform: IsoprobabilisticTransform) -> None:
        """Test differences once more. At a poor start, huge outputs can hide their noise."""
        differentiator = self.examined()
        if differentiator.method == "fd" and not (
            self._is_reexamined or differentiator.coarse_step
        ):
            self._is_reexamined = True
            self._examine(x, transform)

    def _examine(self, x: Array, transform: IsoprobabilisticTransform) -> None:
        inputs, differentiator, rows = self.inputs, self.differentiator, self._modes.rows
        outputs = np.nan_to_num(self.evaluator.values(x[None], gradients_follow=True)[0])
        floor = 1e-4 * np.abs(outputs)
        floor[rows] = np.inf
        np.minimum.at(floor, rows, np.abs(self._modes.margins(outputs)) / _NEGLIGIBLE_DISTANCE)
        if (subspace := self._subspace(x, inputs.moving, transform)) is None:
            differentiator.examine(x, inputs.moving, inputs.columns, transform.scales, floor)
        else:
            differentiator.examine_within(subspace, floor)
        if self.needs_responses and not (
            differentiator.noise.any() or inputs.cases.is_stepped.any()
        ):
            jacobian = self.jacobians_to(inputs.columns, x[None], transform)
            self.responses_ignore_chance = not jacobian[0, self.response_rows].any()

    def _subspace(
        self, x: Array, columns: Indices, transform: IsoprobabilisticTransform
    ) -> Subspace | None:
        """The directions to difference along, if fields have far fewer of them than entries."""
        if not self.inputs.fields or self.differentiator.method not in ("fd", "cs"):
            return None
        fields = []
        for field, entries, part in self.inputs.fields:
            own = transform.columns[entries]
            if field.dimension + 3 < field.size and not np.isin(own, self.inputs.varied).any():
                values, factors = transform.in_own_units(x)[entries], transform.factors[entries]
                fields.append(
                    (own, factors[:, None] * field._directions(values, transform.q[part]))
                )
        return Subspace(self.evaluator, x, columns, transform.scales, fields) if fields else None

    def jacobians_to(
        self,
        columns: Indices,
        x: Array,
        transform: IsoprobabilisticTransform,
        rows: Marks | None = None,
    ) -> Array:
        """Derivatives (points, outputs, columns), zero for the entries that have none."""
        differentiator, scales = self.examined(), transform.scales
        if (
            len(self.inputs.cases.discrete)
            and not (is_moving := np.isin(columns, self.inputs.moving)).all()
        ):
            found = np.zeros((len(x), self.evaluator.outputs.size, len(columns)))
            found[:, :, is_moving] = self.jacobians_to(columns[is_moving], x, transform, rows)
            return found
        subspaces = [own for point in x if (own := self._subspace(point, columns, transform))]
        if not subspaces:
            return differentiator.jacobians(x, columns, scales, rows)
        return np.array([differentiator.jacobian_within(own)[:, columns] for own in subspaces])

    def jacobians(
        self, x: Array, transform: IsoprobabilisticTransform, rows: Marks | None = None
    ) -> Array:
        """Derivatives (points, outputs, x), zero for the entries that nothing moves."""
        moving: Indices = self.inputs.moving
        found = self.jacobians_to(moving, x, transform, rows)
        if len(moving) == x.shape[1]:
            return found
        jacobians = np.zeros((*found.shape[:2], x.shape[1]))
        jacobians[:, :, moving] = found
        return jacobians

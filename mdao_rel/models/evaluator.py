"""Runs a model on flat vectors, counts the runs, and remembers them so that none is repeated."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray

from mdao_rel.arrays import Array
from mdao_rel.errors import ConvergenceError, InputError, ReliabilityError
from mdao_rel.models.model import Derivatives, Model, Values
from mdao_rel.models.variables import Layout, Variable


class _Memory(dict[bytes, Array]):
    """Results by point. Past its size it forgets the oldest."""

    _BYTES = 250e6

    def store(self, key: bytes, result: Array) -> None:
        self[key] = result
        if len(self) > max(self._BYTES / (len(key) + result.nbytes + 200), 8):
            for old in list(self)[: len(self) // 4]:
                del self[old]


class Evaluator:
    """A model with a fixed list of inputs and outputs. A failed run gives NaN.

    `inputs` and `outputs` map the model's keys to the variables as the user named them. An
    output given as a bare name and units takes its shape from the first run, at `first_point`.
    """

    def __init__(
        self,
        model: Model,
        inputs: Mapping[str, Variable],
        outputs: Mapping[str, Variable | tuple[str, str | None]],
        first_point: Array,
    ) -> None:
        model.check_inputs(list(inputs))
        self.model = model
        self.inputs = Layout(inputs.values())
        self._input_keys, self._output_keys = list(inputs), list(outputs)
        self.evaluations = self.gradient_evaluations = 0
        self._values, self._jacobians = _Memory(), _Memory()
        self._last_failure = ""
        unknown = not all(isinstance(output, Variable) for output in outputs.values())
        first = self._first_run(first_point) if unknown else {}
        self.outputs = Layout(
            output if isinstance(output, Variable) else Variable(output[0], first[key], output[1])
            for key, output in outputs.items()
        )
        if unknown:
            self._values.store(
                first_point.tobytes(), self._finite(self.outputs.values, first_point)
            )

    def failure(self, doing: str = "") -> ConvergenceError:
        """The error for a failed run that cannot be stepped around."""
        return ConvergenceError(
            f"The model failed{doing}: {self._last_failure}. Make it valid there, or bound the "
            "design variables and choose distributions that keep away from such inputs."
        )

    def values(self, points: Array, *, gradients_follow: bool = False) -> Array:
        """The outputs at each row. `gradients_follow` spares a second run where one is needed."""
        if gradients_follow and self.model.linearizes_by_running:
            fresh = [x for x in points if x.tobytes() not in self._values]
            if fresh and self.model.derivatives == "supplied":
                self.supplied_jacobians(np.array(fresh))
        return self._recall(self._values, points, self.run)

    def supplied_jacobians(self, points: Array) -> Array:
        """The model's own derivatives at each row, as (points, outputs, inputs)."""
        return self._recall(self._jacobians, points, lambda new: [self._linearize(x) for x in new])

    @staticmethod
    def _recall(memory: _Memory, points: Array, compute: Callable[[Array], Any]) -> Array:
        keys = [x.tobytes() for x in points]
        found = {key: memory[key] for key in keys if key in memory}
        new = {key: x for key, x in zip(keys, points, strict=True) if key not in found}
        if new:
            for key, result in zip(new, compute(np.array(list(new.values()))), strict=True):
                found[key] = result
                memory.store(key, result)
        return np.array([found[key] for key in keys])

    def run(self, points: NDArray[Any]) -> NDArray[Any]:
        """The outputs at each row, neither recalled nor remembered: for samples."""
        if self.model.vectorized:
            return self._run_together(points)
        return np.concatenate([self._run_together(x[None]) for x in points])

    def _run_together(self, points: NDArray[Any]) -> NDArray[Any]:
        flat = np.full((len(points), self.outputs.size), np.nan, dtype=points.dtype)
        if not np.all(np.isfinite(points)):
            self._last_failure = "an input was not finite"
        elif (returned := self._call(points)) is not None:
            return self._finite(self._flatten(returned, flat), points)
        if len(points) > 1:  # find the points at fault, and keep the others
            return np.concatenate([self._run_together(part) for part in np.array_split(points, 2)])
        return flat

    def _arguments(self, x: Array) -> Values:
        # Copies, because a model may work in place. [()] makes a scalar of a 0-d array.
        arrays = self.inputs.split(x.copy()).values()
        return {key: array[()] for key, array in zip(self._input_keys, arrays, strict=True)}

    @contextmanager
    def _guarded(self, x: Array) -> Iterator[None]:
        """Note a failed run and go on; let any other exception through with its inputs."""
        try:
            yield
        except om.AnalysisError as error:
            self._last_failure = f"{error} (at {self.inputs.describe(x)})"
        except Exception as error:
            if not isinstance(error, ReliabilityError):
                error.add_note(f"The model was given {self.inputs.describe(x)}.")
            raise

    def _call(self, points: Array) -> Values | None:
        self.evaluations += len(points)
        x = points if self.model.vectorized else points[0]
        with self._guarded(x):
            return self.model.run(self._arguments(x), self._output_keys)
        return None

    def _first_run(self, x: Array) -> dict[str, Array]:
        returned = self._call(x[None])
        if returned is None:
            raise self.failure(" on its first run")
        arrays = {key: _numbers(returned[key], key, float) for key in self._output_keys}
        if self.model.vectorized:
            return {k: v[0] if v.shape[:1] == (1,) else v for k, v in arrays.items()}
        return arrays

    def _flatten(self, returned: Values, flat: NDArray[Any]) -> NDArray[Any]:
        """Fill the rows of `flat` with what the model returned."""
        for key, variable in zip(self._output_keys, self.outputs.variables.values(), strict=True):
            value, shape = _numbers(returned[key], key, flat.dtype), variable.value.shape
            expected = (len(flat), *shape) if self.model.vectorized else shape
            if value.shape != expected and not (value.size == 1 == variable.value.size):
                raise InputError(
                    f"The model gave {variable.name!r} with shape {value.shape}, not {expected}."
                    + " A vectorized function keeps the points on the first axis."
                    * self.model.vectorized
                )
            flat[:, self.outputs.slices[variable.name]] = value.reshape(-1, variable.value.size)
        return flat

    def _finite(self, flat: NDArray[Any], points: Array) -> NDArray[Any]:
        """The outputs with NaN for every value that is not finite, which is noted as a failure."""
        bad = ~np.isfinite(flat)
        if bad.any():
            row, column = np.argwhere(np.atleast_2d(bad))[0]
            self._last_failure = (
                f"it returned {np.atleast_2d(flat)[row, column].real} for "
                f"{self.outputs.label(column)!r} at "
                f"{self.inputs.describe(np.atleast_2d(points)[row].real)}"
            )
            flat[bad] = np.nan
        return flat

    def _linearize(self, x: Array) -> Array:
        runs = self.model.linearizes_by_running
        values = np.full((1, self.outputs.size), np.nan)
        jacobian = np.full((self.outputs.size, self.inputs.size), np.nan)
        self.evaluations += runs
        self.gradient_evaluations += 1
        with self._guarded(x):
            returned, derivatives = self.model.linearize(self._arguments(x), self._output_keys)
            if runs:
                values = self._finite(self._flatten(returned, values), x)
            if derivatives:
                jacobian = self._assemble(derivatives, x)
        if runs:
            self._values.store(x.tobytes(), values[0])
        return jacobian

    def _assemble(self, derivatives: Derivatives, x: Array) -> Array:
        jacobian = np.zeros((self.outputs.size, self.inputs.size))
        inputs = dict(zip(self._input_keys, self.inputs.variables.values(), strict=True))
        for key, of in zip(self._output_keys, self.outputs.variables.values(), strict=True):
            rows = jacobian[self.outputs.slices[of.name]]
            for name, block in derivatives[key].items():
                if name in inputs:
                    rows[:, self.inputs.slices[inputs[name].name]] = _block(block, of, inputs[name])
        if (bad := ~np.isfinite(jacobian)).any():
            row, column = np.argwhere(bad)[0]
            self._last_failure = (
                f"the derivative of {self.outputs.label(row)!r} to {self.inputs.label(column)!r} "
                f"is {jacobian[row, column]} at {self.inputs.describe(x)}"
            )
            jacobian[bad] = np.nan
        return jacobian


def _numbers(value: Any, name: str, dtype: Any) -> Any:
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind == "c" and np.dtype(dtype).kind != "c":
        # Python gives a complex root of a negative float where NumPy gives NaN.
        array = np.where(array.imag == 0, array.real, np.nan)
    if array.dtype.kind not in "iufc":
        raise InputError(f"The model must return numbers for {name!r}, not {value!r}.")
    return array.astype(dtype)


def _block(derivative: Any, of: Variable, wrt: Variable) -> Any:
    if isinstance(derivative, float) and of.value.size == wrt.value.size == 1:
        return derivative
    block, matrix = _numbers(derivative, of.name, float), (of.value.size, wrt.value.size)
    if block.shape in (matrix, of.value.shape + wrt.value.shape) or (
        min(matrix) == 1 and block.size == max(matrix)
    ):
        return block.reshape(matrix)
    if block.size == 1 and block.item() == 0:
        return 0.0
    raise InputError(
        f"The derivative of {of.name!r} to {wrt.name!r} has shape {block.shape}, not {matrix}. "
        "Give the whole matrix; np.diag makes one from a diagonal."
    )

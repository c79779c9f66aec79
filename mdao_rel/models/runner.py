"""Runs a model on flat vectors. It keeps nothing, so it can do so in any thread or process."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import sparse

from mdao_rel.arrays import Array, Marks
from mdao_rel.errors import DerivativesRefused, InputError, ReliabilityError
from mdao_rel.execution.runs import Numbers, Runs
from mdao_rel.models.model import Derivatives, Model, Values, counting
from mdao_rel.variables import Layout, Variable


class ModelRunner:
    """`inputs` and `outputs` map the model's keys to the variables as the user named them.

    An output that is given as a bare name and units has no shape until a first run shows it.
    """

    def __init__(
        self,
        model: Model,
        inputs: Mapping[str, Variable],
        outputs: Mapping[str, Variable | tuple[str, str | None]],
    ) -> None:
        self.model, self._inputs, self._outputs = model, dict(inputs), dict(outputs)
        known = [output for output in outputs.values() if isinstance(output, Variable)]
        self._output_keys, self.has_shapes = list(outputs), len(known) == len(outputs)
        self.inputs, self.outputs = Layout(inputs.values()), Layout(known)
        self._places = [
            (key, self.inputs.slices[variable.name], variable.value.shape, variable.is_integer)
            for key, variable in inputs.items()
        ]

    def with_shapes(self, shapes: dict[str, Array]) -> "ModelRunner":
        outputs = {
            key: replace(given, value=shapes[key].reshape(given.value.shape))
            if isinstance(given, Variable)
            else Variable(given[0], shapes[key], given[1])
            for key, given in self._outputs.items()
        }
        return ModelRunner(self.model, self._inputs, outputs)

    def first(self, points: Array) -> Runs:
        """One run, before the shapes of the outputs are known."""
        runs = Runs()
        if (returned := self._call(points, runs)) is not None:
            for key in self._output_keys:
                value = _numbers(returned[key], key, float)
                has_axis = self.model.vectorized and value.shape[:1] == (1,)
                runs.shapes[key] = value[0] if has_axis else value
        return runs

    def run(self, points: Numbers) -> Runs:
        runs = Runs()
        if self.model.vectorized or len(points) == 1:
            runs.values = self._run_together(points, runs)
        else:
            runs.values = np.concatenate([self._run_together(x[None], runs) for x in points])
        return runs

    def linearize_rows(self, tasks: Array) -> Runs:
        """As `linearize`, where each point is followed by marks on the outputs that are wanted."""
        points, marks = np.hsplit(tasks, [self.inputs.size])
        return self.linearize(points, marks > 0)

    def linearize(self, points: Array, rows: Marks | None = None) -> Runs:
        """The model's own derivatives, and its values too if that takes a run."""
        values = np.full((len(points), self.outputs.size), np.nan)
        jacobians = np.full((*values.shape, self.inputs.size), np.nan)
        is_run = self.model.linearizes_by_running
        runs = Runs(values if is_run else None, jacobians)
        for k, x in enumerate(points):
            with self._guarded(x, runs), _counted(runs, int(is_run), 1):
                try:
                    returned, derivatives = self._linearized(x, None if rows is None else rows[k])
                except DerivativesRefused as refusal:
                    runs.values, runs.jacobians, runs.refusal = None, None, str(refusal)
                    break
                if is_run:
                    self.finite(self._flatten(returned, values[k : k + 1]), x[None], runs)
                if derivatives:
                    jacobians[k] = self._assemble(
                        derivatives, x, runs, True if rows is None else rows[k]
                    )
        return runs

    def linearize_sparse(self, x: Array) -> tuple[Runs, sparse.csr_array | None]:
        """As `linearize` at one point, with the Jacobian apart. It is None if the model fails."""
        is_run = self.model.linearizes_by_running
        runs = Runs(np.full((1, self.outputs.size), np.nan) if is_run else None)
        derivatives: Derivatives = {}
        with self._guarded(x, runs), _counted(runs, int(is_run), 1):
            try:
                returned, derivatives = self._linearized(x, None)
            except DerivativesRefused as refusal:
                runs.refusal = str(refusal)
            else:
                if runs.values is not None:
                    self.finite(self._flatten(returned, runs.values), x[None], runs)
        return runs, self._assemble_sparse(derivatives, runs) if derivatives else None

    def _assemble_sparse(self, derivatives: Derivatives, runs: Runs) -> sparse.csr_array | None:
        parts = [(np.zeros(0), *np.zeros((2, 0), dtype=np.intp))]
        for key, of in zip(self._output_keys, self.outputs.variables.values(), strict=True):
            for name, block in derivatives[key].items():
                if wrt := self._inputs.get(name):
                    if sparse.issparse(block) and block.shape == (of.value.size, wrt.value.size):
                        rows, columns, data = (coo := block.tocoo()).row, coo.col, coo.data
                    else:
                        rows, columns = np.nonzero(dense := np.atleast_2d(_block(block, of, wrt)))
                        data = dense[rows, columns]
                    corner = self.outputs.slices[of.name].start, self.inputs.slices[wrt.name].start
                    parts.append((data, rows + corner[0], columns + corner[1]))
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        for k in np.flatnonzero(~np.isfinite(data))[:1]:
            of_label, wrt_label = self.outputs.label(rows[k]), self.inputs.label(columns[k])
            runs.failure = f"the derivative of {of_label!r} to {wrt_label!r} is {data[k]}"
            return None
        return sparse.csr_array((data, (rows, columns)), (self.outputs.size, self.inputs.size))

    def _linearized(self, x: Array, rows: Marks | None) -> tuple[Values, Derivatives]:
        if rows is None:
            return self.model.linearize(self._arguments(x), self._output_keys)
        entries = [np.flatnonzero(rows[part]) for part in self.outputs.slices.values()]
        return self.model._linearize_entries(self._arguments(x), self._output_keys, entries)

    def run_again(self, points: Array) -> Runs:
        with self.model.another_first_guess():
            return self.run(points)

    def linearize_again(self, points: Array) -> Runs:
        with self.model.another_first_guess():
            return self.linearize(points)

    def _run_together(self, points: Numbers, runs: Runs) -> Numbers:
        flat = np.full((len(points), self.outputs.size), np.nan, dtype=points.dtype)
        if not np.isfinite(points).all():
            runs.failure = "an input was not finite"
        elif (returned := self._call(points, runs)) is not None:
            return self.finite(self._flatten(returned, flat), points, runs)
        if len(points) > 1:  # find the points at fault, and keep the others
            return np.concatenate([self._run_together(p, runs) for p in np.array_split(points, 2)])
        return flat

    def _arguments(self, x: Numbers) -> Values:
        # Copies, because a model may work in place. [()] makes a scalar of a 0-d array.
        x, leading, arguments = x.copy(), x.shape[:-1], {}
        for key, part, shape, is_integer in self._places:
            array = x[..., part].reshape(leading + shape)
            arguments[key] = (array.real.round().astype(int) if is_integer else array)[()]
        return arguments

    @contextmanager
    def _guarded(self, x: Numbers, runs: Runs) -> Iterator[None]:
        """Note a failed run and go on; let any other exception through with its inputs."""
        try:
            yield
        except om.AnalysisError as error:
            runs.failure = f"{error} (at {self.inputs.describe(x.real)})"
        except Exception as error:
            if not isinstance(error, ReliabilityError):
                error.add_note(f"The model was given {self.inputs.describe(x)}.")
            raise

    def _call(self, points: Numbers, runs: Runs) -> Values | None:
        x = points if self.model.vectorized else points[0]
        with self._guarded(x, runs), _counted(runs, len(points), 0):
            return self.model.run(self._arguments(x), self._output_keys)
        return None

    def _flatten(self, returned: Values, flat: Numbers) -> Numbers:
        """Fill the rows of `flat` with what the model returned."""
        for key, variable in zip(self._output_keys, self.outputs.variables.values(), strict=True):
            value, shape = returned[key], variable.value.shape
            if isinstance(value, float) and not shape:
                flat[:, self.outputs.slices[variable.name].start] = value
                continue
            value = _numbers(value, key, flat.dtype)
            expected = (len(flat), *shape) if self.model.vectorized else shape
            if value.shape != expected and not (value.size == 1 == variable.value.size):
                hint = " A vectorized function keeps the points on the first axis."
                raise InputError(
                    f"The model gave {variable.name!r} with shape {value.shape}, not {expected}."
                    + hint * self.model.vectorized
                )
            flat[:, self.outputs.slices[variable.name]] = value.reshape(-1, variable.value.size)
        return flat

    def finite(self, flat: Numbers, points: Numbers, runs: Runs) -> Numbers:
        if (bad := ~np.isfinite(flat)).any():
            row, column = np.argwhere(bad)[0]
            runs.failure = (
                f"it returned {flat[row, column].real} for {self.outputs.label(column)!r} "
                f"at {self.inputs.describe(points[row].real)}"
            )
            flat[bad] = np.nan
        return flat

    def _assemble(
        self, derivatives: Derivatives, x: Array, runs: Runs, wanted: Marks | bool
    ) -> Array:
        jacobian = np.zeros((self.outputs.size, self.inputs.size))
        for key, of in zip(self._output_keys, self.outputs.variables.values(), strict=True):
            rows = jacobian[self.outputs.slices[of.name]]
            for name, block in derivatives[key].items():
                if wrt := self._inputs.get(name):
                    rows[:, self.inputs.slices[wrt.name]] = _block(block, of, wrt)
        for row, column in np.argwhere((bad := ~np.isfinite(jacobian)) & np.c_[wanted])[:1]:
            runs.failure = (
                f"the derivative of {self.outputs.label(row)!r} to {self.inputs.label(column)!r} "
                f"is {jacobian[row, column]} at {self.inputs.describe(x)}"
            )
        jacobian[bad] = np.nan
        return jacobian


@contextmanager
def _counted(runs: Runs, count: int, gradients: int) -> Iterator[None]:
    """Count a call of the model as this much, unless the model says what it has spent."""
    with counting() as counts:
        try:
            yield
        finally:
            for own, own_gradients in counts or [(count, gradients * (not runs.refusal))]:
                runs.count, runs.gradients = runs.count + own, runs.gradients + own_gradients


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
    is_vector = min(matrix) == 1 and block.size == max(matrix)
    if is_vector or block.shape in (matrix, of.value.shape + wrt.value.shape):
        return block.reshape(matrix)
    if block.size == 1 and block.item() == 0:
        return 0.0
    raise InputError(
        f"The derivative of {of.name!r} to {wrt.name!r} has shape {block.shape}, not {matrix}. "
        "Give the whole matrix; np.diag makes one from a diagonal."
    )

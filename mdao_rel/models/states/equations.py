"""The equalities of a model's states, and its other outputs, as functions of one flat vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import openmdao.api as om
from scipy import sparse

from mdao_rel.arrays import Array, Indices
from mdao_rel.errors import DerivativesRefused, InputError, listed
from mdao_rel.execution.runs import Runs
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.model import Model, count_runs
from mdao_rel.models.runner import ModelRunner
from mdao_rel.variables import Layout, Variable, spread

# In scales. Newton's method can do with a coarse step, which rounding does not spoil.
_FINE_STEP, _COARSE_STEP = 1e-6, 1e-3


@dataclass(frozen=True)
class Unknowns:
    """The flat vector z of all inputs by key, and the states' `columns` in it, with their bounds.

    `start` is z as declared, `scales` say how far each entry usually moves, and derivatives are
    wanted to those that are `moving`.
    """

    variables: Mapping[str, Variable]
    columns: Indices
    lower: Array
    upper: Array
    start: Array
    scales: Array
    moving: Indices

    def sizes(self, z: Array) -> Array:
        """The size of each state, against which a change of it counts."""
        return np.maximum(np.abs(z[..., self.columns]), 0.1 * self.scales[self.columns])

    def names(self, states: Indices | slice = slice(None)) -> list[str]:
        layout = Layout(self.variables.values())
        marks = np.isin(np.arange(layout.size), self.columns[states])
        return [name for name, part in layout.slices.items() if marks[part].any()]


@dataclass(frozen=True)
class Point:
    """A run at z. `slopes` are those of the outputs, if they were taken."""

    z: Array
    outputs: Array
    gaps: Array
    slopes: sparse.csr_array | None = None


class Equations:
    """Runs a model for the outputs `keys` and for those of the equalities. `z` shows the shapes."""

    def __init__(
        self,
        model: Model,
        unknowns: Unknowns,
        equalities: Sequence[Declaration],
        keys: Mapping[str, Variable | None],
        z: Array,
    ) -> None:
        self.unknowns, self._model, self.failure = unknowns, model, ""
        # The states themselves are as exact as their last step, with no slopes to correct them by.
        self.gives_only_states = all(key.removeprefix("=") in unknowns.variables for key in keys)
        found = [model.find_output(equality.name) for equality in equalities]
        outputs = {
            key: (key, None) if state is None else replace(state, name=key)
            for key, state in [*found, *keys.items()]
        }
        self._runner = ModelRunner(model, unknowns.variables, outputs)
        if not self._runner.has_shapes:
            first = self._counted(self._runner.first(z[None]))
            if not first.shapes:
                raise om.AnalysisError(self.failure)
            self._runner = self._runner.with_shapes(first.shapes)
        self.outputs, rows, targets = self._runner.outputs, [], []
        self.labels: list[str] = []
        for equality, (key, state) in zip(equalities, found, strict=True):
            output = self.outputs.variables[key]
            entries = output.select(equality.indices, equality.flat_indices)
            factor, offset = (1.0, 0.0) if state is None else output.conversion_from(equality.units)
            target = spread(equality.equals, entries, f"equals of {equality.label!r}")
            rows.append(self.outputs.positions(key, entries))
            targets.append((target + offset) * factor)
            self.labels += [equality.label] * entries.size
        self.rows, self._targets = np.concatenate(rows), np.concatenate(targets)
        if len(self.rows) != len(unknowns.columns):
            raise not_square(unknowns.names(), len(unknowns.columns), self.labels, len(self.rows))

    def _counted(self, runs: Runs) -> Runs:
        count_runs(runs.count, runs.gradients)
        self.failure = runs.failure or self.failure
        return runs

    def many(self, z: Array) -> tuple[Array, Array]:
        """The outputs and the equalities' gaps at rows of z, with NaN where the model fails."""
        outputs = np.asarray(self._counted(self._runner.run(z)).values)
        return outputs, outputs[:, self.rows] - self._targets

    def at(self, z: Array) -> Point:
        outputs, gaps = self.many(z[None])
        return Point(z, outputs[0], gaps[0])

    def linearized(self, z: Array, known: Point | None, method: str, *, whole: bool) -> Point:
        """A run with slopes. Differences are taken to the states alone, unless they are `whole`."""
        if method == "supplied":
            runs, slopes = self._runner.linearize_sparse(z)
            if self._counted(runs).refusal:
                raise DerivativesRefused(runs.refusal)
            if runs.values is not None:
                known = Point(z, runs.values[0], runs.values[0, self.rows] - self._targets)
            return replace(known or self.at(z), slopes=slopes)
        point = known or self.at(z)
        if np.isnan(point.gaps).any():
            return point
        return replace(point, slopes=self._differences(point, method, whole))

    def _differences(self, point: Point, method: str, whole: bool) -> sparse.csr_array | None:
        unknowns, z, given = self.unknowns, point.z, self._model.step
        columns = np.union1d(unknowns.moving, unknowns.columns) if whole else unknowns.columns
        scales = unknowns.scales.copy()
        scales[unknowns.columns] = 0.1 * unknowns.sizes(z)
        steps = (given or (_FINE_STEP if whole else _COARSE_STEP)) * scales[columns]
        steps = np.maximum(steps, 1e-9 * np.abs(z[columns]))

        def moved(by: Array) -> Array:
            points = np.tile(z, (len(columns), 1)).astype(by.dtype)
            points[np.arange(len(columns)), columns] += by
            return self.many(points)[0]

        if method == "cs":
            values = moved(np.full(len(columns), 1e-40j))
            slopes = np.where(np.isnan(values), np.nan, values.imag * 1e40)
        else:
            slopes = (moved(steps) - point.outputs) / steps[:, None]
            if given or np.isnan(slopes).any():
                backward = (point.outputs - moved(-steps)) / steps[:, None]
                slopes = np.where(np.isnan(slopes), backward, slopes)
                slopes = np.where(np.isnan(backward), slopes, (slopes + backward) / 2)
        if np.isnan(slopes[:, self.rows]).any():
            return None
        column, row = np.nonzero(slopes)
        shape = len(point.outputs), len(z)
        return sparse.csr_array((slopes[column, row], (row, columns[column])), shape=shape)


def not_square(
    variables: Sequence[str], unknowns: int, equalities: Sequence[str], equations: int
) -> InputError:
    return InputError(
        f"The states {listed(variables)} have {unknowns} entries, but their equalities "
        f"{listed(equalities)} have {equations}. Each entry of a state needs one equality."
    )

"""A model whose states are solved in every run."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import sparse

from mdao_rel.arrays import Array
from mdao_rel.errors import DerivativesRefused, listed
from mdao_rel.models.declarations import Declaration
from mdao_rel.models.model import Derivatives, Model, ModelWrapper, Values, count_runs
from mdao_rel.models.states.equations import Equations, Unknowns
from mdao_rel.models.states.newton import Solution, Unsolved
from mdao_rel.models.states.solver import StateSolver
from mdao_rel.variables import Layout, Variable

# A row of derivatives that cancels to this share of its terms is zero.
_CANCELLED = {"supplied": 1e-10, "cs": 1e-10, "fd": 1e-6}
_FIRST_GUESS = ". Start them nearer to a solution, such as the deterministic optimum"


class _Echoing(ModelWrapper):
    """Gives a function's input as an output, under its name after an equals sign."""

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        echoes = {
            key: np.array(inputs[key[1:]]) for key in outputs if key[1:] in inputs and key[0] == "="
        }
        return {**self.inner.run(inputs, [key for key in outputs if key not in echoes]), **echoes}

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        echoes = {key: inputs[key[1:]] for key in outputs if key[1:] in inputs and key[0] == "="}
        values, found = self.inner.linearize(inputs, [key for key in outputs if key not in echoes])
        own = {key: {key[1:]: sparse.eye_array(np.size(value))} for key, value in echoes.items()}
        return {**values, **echoes}, {**found, **own} if found else {}


class StateModel(ModelWrapper):
    """Solves the `equalities` for the `unknowns`, whatever values those are given.

    Its derivatives follow from the implicit function theorem. `design_vars` are all those of the
    study, states included, and `pairs` names each group of states with its equalities.
    """

    def __init__(
        self,
        inner: Model,
        unknowns: Unknowns,
        equalities: Sequence[Declaration],
        design_vars: Mapping[str, Declaration],
        pairs: Sequence[tuple[Sequence[str], Sequence[str]]],
    ) -> None:
        self._unknowns, self._equalities = unknowns, list(equalities)
        self.design_vars, self.pairs = design_vars, pairs
        self._layout, self._revision = Layout(unknowns.variables.values()), inner.refresh()
        self._slices = {key: self._layout.slices[v.name] for key, v in unknowns.variables.items()}
        self.states = unknowns.names()
        labels = [equality.label for equality in equalities]
        super().__init__(_Echoing(inner, ""), f"|{self.states} solve {labels}")
        self._forget()

    def _forget(self) -> None:
        self._solver = StateSolver(self.inner, self._unknowns)
        self._equations: dict[tuple[str, ...], Equations] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Factors cannot be pickled, and each worker finds its own.
        return {name: v for name, v in vars(self).items() if name not in ("_solver", "_equations")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def refresh(self) -> Hashable:
        revision = super().refresh()
        self.derivatives, self.linearizes_by_running, self._runs_per_point = "supplied", True, 8
        self._differences_inside = self.inner.derivatives == "fd"
        if revision != self._revision:
            self._revision = revision
            self._forget()
        return revision

    def find_output(self, name: str) -> tuple[str, Variable | None]:
        key, state = self.inner.find_output(name)
        if state is None and name in self.states:
            return f"={name}", self._layout.variables[name]
        return key, state

    def labels(self, name: str) -> list[str]:
        """The names of a design variable's entries, in the order in which a result has them."""
        declared, part = self.design_vars[name], self.find_part(name)
        whole = self._unknowns.variables[self.find_input(name)[0]]
        variable = whole if part is None else Variable(name, np.zeros(part[1].shape))
        entries = variable.select(declared.indices, declared.flat_indices)
        return [variable.label(entry, name) for entry in entries.flat]

    def check_inputs(self, keys: Sequence[str]) -> None:
        self.inner.check_inputs([*keys, *self._unknowns.variables])

    def check_outputs(self, keys: Sequence[str]) -> None:
        own = (self.inner.find_output(equality.name)[0] for equality in self._equalities)
        self.inner.check_outputs([*keys, *own])

    @contextmanager
    def another_first_guess(self) -> Iterator[None]:
        self._solver.starts_elsewhere = True
        try:
            with self.inner.another_first_guess():
                yield
        finally:
            self._solver.starts_elsewhere = False

    def _flat(self, inputs: Values, count: int) -> Array:
        z = np.tile(self._unknowns.start, (count, 1))
        for key, value in inputs.items():
            z[:, self._slices[key]] = np.reshape(value, (count, -1))
        return z

    def _equations_for(self, outputs: Sequence[str]) -> Equations:
        count_runs(0, 0)
        if (keys := tuple(outputs)) not in self._equations:
            states = {key: self.find_output(key.removeprefix("="))[1] for key in keys}
            given = self.inner, self._unknowns, self._equalities, states, self._unknowns.start
            self._equations[keys] = Equations(*given)
        return self._equations[keys]

    def _solved(self, equations: Equations, z: Array, with_slopes: bool) -> Solution:
        try:
            return self._solver.solve(equations, z, with_slopes=with_slopes)
        except Unsolved as cause:
            remedy = "" if self._solver.has_solution else _FIRST_GUESS
            raise om.AnalysisError(
                f"no values of the states {listed(self.states)} were found that meet "
                f"{listed(equations.labels)}, as {cause}{remedy}"
            ) from None

    def run(self, inputs: Values, outputs: Sequence[str]) -> Values:
        equations = self._equations_for(outputs)
        count = len(next(iter(inputs.values()), [0])) if self.vectorized else 1
        z = self._flat(inputs, count)
        if count == 1:
            flat = self._solved(equations, z[0], False).outputs
            return equations.outputs.split(flat[None] if self.vectorized else flat)
        with suppress(om.AnalysisError):
            self._solved(equations, z.mean(axis=0), False)
        flat = self._solver.solve_together(equations, z)
        for row in np.flatnonzero(np.isnan(flat[:, equations.rows]).any(axis=1)):
            with suppress(om.AnalysisError):
                flat[row] = self._solved(equations, z[row], False).outputs
        return equations.outputs.split(flat)

    def linearize(self, inputs: Values, outputs: Sequence[str]) -> tuple[Values, Derivatives]:
        equations, solver = self._equations_for(outputs), self._solver
        solution = self._solved(equations, self._flat(inputs, 1)[0], True)
        if solver.refusal:
            raise DerivativesRefused(solver.refusal)
        if solution.is_noisy and solver.method == "fd" and not self.step:
            raise DerivativesRefused("its equalities are too noisy for fine differences")
        found = {}
        for output in outputs:
            total = self._totals(solution, equations.outputs.slices[output])
            found[output] = {key: total[:, self._slices[key]] for key in inputs}
        return equations.outputs.split(solution.outputs), found

    def _totals(self, solution: Solution, rows: slice) -> Array:
        """The derivatives of some outputs to z, with the states following."""
        factors, unknowns = solution.factors, self._unknowns
        direct = factors.slopes[rows]
        prices = factors.adjoint(factors.to_states[rows].toarray())
        total = direct.toarray() - prices @ factors.of_gaps
        total[:, unknowns.columns] = 0.0
        scales = unknowns.scales.copy()
        scales[unknowns.columns] = 0.1 * unknowns.sizes(solution.z)
        is_null = np.abs(total) @ scales < _CANCELLED[self._solver.method] * (abs(direct) @ scales)
        total[is_null] = 0.0
        return total

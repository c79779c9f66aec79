"""A problem's total derivatives in few linear solves: coloured, or for some entries only."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import sparse

from mdao_rel import openmdao_internals as internals
from mdao_rel.arrays import Indices, Marks

# With fewer linear solves than this, none are worth saving.
FEW_SOLVES = 16
# A block of more entries is handed on as a sparse matrix, if its pattern is known.
_LARGE_BLOCK = 10_000


class Totals:
    """The derivatives of the sources `of` to the sources `wrt`, wherever the problem is solved."""

    def __init__(self, problem: om.Problem, of: Sequence[str], wrt: Sequence[str]) -> None:
        self._problem, self._of, self._wrt = problem, list(of), list(wrt)
        vector = problem.model.get_nonlinear_vectors()[1]
        self._sizes = {name: int(np.size(vector[name])) for name in [*of, *wrt]}
        rows, columns = (sum(self._sizes[name] for name in names) for names in (of, wrt))
        self._mode = internals.setup_arguments(problem)["mode"]
        self._solves = {"fwd": columns, "rev": rows}.get(self._mode, min(rows, columns))
        self._colouring: Any = None
        # Where each large block may be other than zero.
        self._places: dict[tuple[str, str], tuple[Indices, ...]] = {}
        if self._solves >= FEW_SOLVES and _has_a_known_sparsity(problem):
            self._colour()

    def _colour(self) -> None:
        try:
            colouring, pattern = internals.total_colouring(self._problem, self._of, self._wrt)
        except (RuntimeError, om.AnalysisError):  # random partials can defeat a linear solver
            return
        if colouring is not None and colouring.total_solves() < self._solves:
            self._colouring, self._solves = colouring, colouring.total_solves()
            for of, rows in self._split(pattern, self._of):
                for wrt, block in self._split(rows.T, self._wrt):
                    if block.size > _LARGE_BLOCK:
                        self._places[of, wrt] = np.nonzero(block.T)

    def _split(self, rows: Marks, names: list[str]) -> Iterator[tuple[str, Marks]]:
        ends = np.cumsum([self._sizes[name] for name in names])
        return zip(names, np.split(rows, ends[:-1]), strict=True)

    def compute(self, entries: Mapping[str, Indices] | None = None) -> dict[str, dict[str, Any]]:
        """By output and input. Rows other than the flat `entries` are NaN, if that saves much."""
        count = np.inf if entries is None else sum(map(len, entries.values()))
        if entries is None or self._mode == "fwd" or self._solves < max(2 * count, FEW_SOLVES):
            found = dict(internals.totals(self._problem, self._of, self._wrt, self._colouring))
            for (of, wrt), places in self._places.items():
                found[of][wrt] = sparse.csr_array(
                    (found[of][wrt][places], places), found[of][wrt].shape
                )
            return found
        wanted = {name: own for name, own in entries.items() if len(own)}
        found = internals.totals(self._problem, [*wanted], self._wrt, entries=[*wanted.values()])
        sizes = self._sizes
        blocks = {
            of: {wrt: np.full((sizes[of], sizes[wrt]), np.nan) for wrt in self._wrt}
            for of in self._of
        }
        for of, rows in wanted.items():
            for wrt, block in blocks[of].items():
                block[rows] = found[of][wrt]
        return blocks


def _has_a_known_sparsity(problem: om.Problem) -> bool:
    """Whether its user asks for a colouring, or the declared partials alone decide the totals.

    Elsewhere a derivative that is zero by chance at one point would be taken for zero at all.
    """
    if internals.asks_for_colouring(problem.driver):
        return True
    for system in problem.model.system_iter(include_self=True):
        is_exact = isinstance(system.linear_solver, om.LinearRunOnce | om.DirectSolver | None)
        is_opaque = internals.hides_its_partials(system) or isinstance(system, om.SubmodelComp)
        if is_opaque or not is_exact:
            return False
    return True

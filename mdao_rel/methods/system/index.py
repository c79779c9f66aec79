"""The system reliability index as an optimiser needs it: quick, smooth and always finite."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.events.algebra import Event, as_event
from mdao_rel.methods.system.inputs import (
    checked_correlation,
    checked_indices,
    expanded,
    factor_adjoint,
    factorised,
    unit_rows,
)
from mdao_rel.methods.system.linear_system import PRECISE, QUICK, LinearSystem, check_method
from mdao_rel.methods.system.solution import Solution

_MOST_VARIABLES = 64
# Beyond this index, pf is 0 or 1 in floating point.
_SETTLED = 40.0
# The last makes the modes independent, for which the index is always finite.
_SCATTERS = (0.1, 1.0)
# Wide enough for the finite differences with which users check derivatives.
_MATRIX_SLACK = 2e-5


class SystemIndex:
    """Everything is computed on first use. Ask for a derivative first: the value comes with it."""

    def __init__(
        self, system: LinearSystem, method: str, carry_back: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        check_method(method)
        self._system, self._method, self._carry_back = system, method, carry_back

    @property
    def beta(self) -> float:
        return self._value.index

    @property
    def pf(self) -> float:
        return self._value.pf

    @property
    def error(self) -> float:
        """Absolute, in `pf`."""
        return self._value.pf_error

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._value.warnings

    @property
    def dbeta_dbeta(self) -> np.ndarray:
        return self._full.d_beta.copy()

    @property
    def dbeta_ddirection(self) -> np.ndarray:
        """To the directions as they were given; or to the matrix, if that was given instead."""
        return self._carry_back(self._full.d_directions)

    @cached_property
    def importance(self) -> np.ndarray:
        """P(the mode fails | the event)."""
        solution = self._system.solve(self._method, PRECISE, full=True, exact=True)
        return np.clip(solution.importance, 0, 1)

    @cached_property
    def _value(self) -> Solution:
        return self._full if "_full" in vars(self) else self._solve(full=False)

    @cached_property
    def _full(self) -> Solution:
        return self._solve(full=True)

    def _solve(self, full: bool) -> Solution:
        system = self._system
        solution = system.solve(self._method, QUICK, full=full, exact=False)
        if abs(solution.index) <= _SETTLED:
            return solution
        side = np.sign(solution.index)
        if system.diagram.constant is not None:
            return replace(solution, index=float(side * _SETTLED))
        # As modes come to exclude each other the true index runs to infinity, and then has no
        # slope. It is capped by that of modes with a little independent scatter, which has one.
        for scatter in _SCATTERS:
            kept = np.sqrt(1 - scatter**2)
            rows = np.hstack([kept * system.directions, scatter * np.eye(len(system.beta))])
            loose = replace(system, directions=rows).solve("auto", QUICK, full=full, exact=False)
            if np.isfinite(loose.index):
                break
        cap = float(loose.index + side * _SETTLED)
        if side * solution.index <= side * cap:
            return solution
        slope = kept * loose.d_directions[:, : system.directions.shape[1]]
        slope -= (slope * system.directions).sum(axis=1, keepdims=True) * system.directions
        note = (
            f"The linearised event seems {'impossible' if side > 0 else 'certain'}, so its "
            "index only shows the way. Check the event and the limits of its modes."
        )
        return Solution(cap, 0.0, loose.d_beta, slope, solution.importance, (note,))


def system_index(
    event: Event | str,
    names: Sequence[str],
    beta: ArrayLike,
    directions: ArrayLike,
    method: str = "auto",
) -> SystemIndex:
    """The index of an event whose mode `names[i]` fails when directions[i] . u >= beta[i].

    The rows of `directions` are normalised here; a zero row is a mode independent of the rest.
    """
    names = tuple(names)
    event, beta = expanded(as_event(event), names), checked_indices(names, beta)
    unit, lengths = unit_rows(names, directions)
    columns = np.shape(directions)[1]
    if unit.shape[1] <= max(_MOST_VARIABLES, len(names)):
        system = LinearSystem(event, names, beta, unit)
        return SystemIndex(system, method, partial(_to_rows, columns, lengths))
    # A few modes in many variables span a small space, which is quicker to sample.
    factor, pivots = factorised(unit @ unit.T)
    carry_back = partial(_through_matrix, unit, factor, pivots, columns, lengths)
    return SystemIndex(LinearSystem(event, names, beta, factor), method, carry_back)


def index_from_correlation(
    event: Event | str,
    names: Sequence[str],
    beta: ArrayLike,
    correlation: ArrayLike,
    method: str = "auto",
) -> SystemIndex:
    """As `system_index`. For a singular matrix, the derivative is to changes that keep its rank."""
    names = tuple(names)
    factor, pivots = factorised(checked_correlation(names, correlation, _MATRIX_SLACK))
    event, beta = expanded(as_event(event), names), checked_indices(names, beta)
    system = LinearSystem(event, names, beta, factor)
    return SystemIndex(system, method, partial(factor_adjoint, factor, pivots))


def _to_rows(columns: int, lengths: np.ndarray, d_unit: np.ndarray) -> np.ndarray:
    return d_unit[:, :columns] / lengths[:, None]


def _through_matrix(
    unit: np.ndarray,
    factor: np.ndarray,
    pivots: list[int],
    columns: int,
    lengths: np.ndarray,
    d_factor: np.ndarray,
) -> np.ndarray:
    d_unit = 2 * factor_adjoint(factor, pivots, d_factor) @ unit
    return _to_rows(columns, lengths, d_unit - (d_unit * unit).sum(axis=1, keepdims=True) * unit)

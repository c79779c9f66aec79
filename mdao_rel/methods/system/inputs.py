"""Checks on what callers give, and its conversion to a diagram, indices and directions."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from mdao_rel.errors import InputError, unknown_name
from mdao_rel.events.algebra import Event, as_event, fails
from mdao_rel.events.diagram import Diagram

_ROUNDING = 1e-8
_NO_VARIANCE = 1e-13


@lru_cache(maxsize=32)
def expanded(event: Event | str, names: tuple[str, ...]) -> Event:
    """The event over single modes, where "s" stands for all of "s[0]", "s[1]" and so on."""
    known = set(names)
    arrays: dict[str, list[str]] = {}
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"The modes must be named by strings; got {name!r}.")
        if name.endswith("]"):
            arrays.setdefault(name.rpartition("[")[0], []).append(name)

    def resolve(name: str) -> list[Event]:
        if name not in known and name not in arrays:
            raise unknown_name("failure mode", name, names)
        return [fails(entry) for entry in ([name] if name in known else arrays[name])]

    return as_event(event).expand(resolve)


@lru_cache(maxsize=32)
def compiled(
    event: Event, names: tuple[str, ...], fixed: tuple[tuple[str, bool], ...] = ()
) -> Diagram:
    return Diagram(event, names, fixed=dict(fixed))


def numbers(what: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None


def checked_indices(names: Sequence[str], beta: ArrayLike) -> np.ndarray:
    beta = numbers("beta", beta)
    if beta.size != len(names):
        raise InputError(
            f"Give one reliability index for each of the {len(names)} modes; got {beta.size}. "
            "Name the entries of an array one by one, as 's[0]', 's[1]'."
        )
    beta = beta.ravel()
    if np.isnan(beta).any():
        raise InputError(
            f"The reliability index of {names[int(np.isnan(beta).argmax())]!r} is NaN. Check the "
            "analysis of that mode; one that cannot fail has the index inf."
        )
    return beta


def checked_problem(
    event: Event | str, beta: Mapping[str, float], correlation: ArrayLike
) -> tuple[Event, tuple[str, ...], np.ndarray, np.ndarray]:
    """The expanded event, the names, their indices and their correlation matrix."""
    if not isinstance(beta, Mapping):
        raise InputError(
            "beta must map each mode's name to its reliability index, as in {'a': 3.0, 'b': 3.5}."
        )
    names = tuple(beta)
    whole, indices = expanded(as_event(event), names), checked_indices(names, [*beta.values()])
    return whole, names, indices, checked_correlation(names, correlation)


def checked_correlation(
    names: Sequence[str], correlation: ArrayLike, slack: float = _ROUNDING
) -> np.ndarray:
    """The matrix made exactly symmetric, if it is a correlation matrix to within `slack`."""
    matrix, size = numbers("correlation", correlation), len(names)
    if matrix.shape != (size, size):
        raise InputError(
            f"correlation has shape {matrix.shape}, but there are {size} modes. Give a {size} by "
            f"{size} matrix in the order of the indices; numpy.eye({size}) means independence."
        )
    faults = {
        "is not a finite number": ~np.isfinite(matrix),
        "must be 1; divide a covariance by the deviations": np.diag(abs(matrix.diagonal() - 1)),
        "lies outside [-1, 1]": abs(matrix) - 1,
    }
    for fault, amount in faults.items():
        if (amount > slack).any():
            i, j = np.argwhere(amount > slack)[0]
            raise InputError(
                f"The correlation of {names[i]!r} with {names[j]!r}, {matrix[i, j]:.10g}, {fault}."
            )
    if (abs(matrix - matrix.T) > slack).any():
        i, j = np.argwhere(abs(matrix - matrix.T) > slack)[0]
        raise InputError(
            f"The correlation matrix is not symmetric: {names[i]!r} with {names[j]!r} is "
            f"{matrix[i, j]:.10g} one way and {matrix[j, i]:.10g} the other. Correct one of them."
        )
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1.0)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -slack * np.sqrt(size):
        raise InputError(
            f"The correlation matrix is indefinite (it has the eigenvalue {least:.3g}), so no "
            "modes can have these correlations. Check the entries, and do not round them: "
            "compute them as products of the modes' unit directions."
        )
    return matrix


def unit_rows(names: Sequence[str], directions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Unit directions and the rows' lengths. A zero row gets a variable of its own, at the end."""
    rows = numbers("directions", directions)
    if rows.ndim != 2 or len(rows) != len(names):
        raise InputError(
            f"directions has shape {rows.shape}. Give one row for each of the {len(names)} modes "
            "and one column for each random variable."
        )
    if not np.isfinite(rows).all():
        name = names[int(np.isfinite(rows).all(axis=1).argmin())]
        raise InputError(f"The direction of {name!r} is not finite. Check that mode's gradient.")
    lengths = np.hypot.reduce(rows, axis=1, initial=0.0)
    zero = lengths == 0
    lengths[zero] = np.inf
    rows /= lengths[:, None]
    return (np.hstack([rows, np.eye(len(rows))[:, zero]]) if zero.any() else rows), lengths


def factorised(correlation: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Unit directions with these correlations, in as few variables as will do, and the pivots."""
    factor = np.zeros_like(correlation)
    variance = np.ones(len(correlation))
    pivots: list[int] = []
    # A matrix that is indefinite by rounding shows it in a negative variance, and ends there.
    while variance.max() > max(_NO_VARIANCE, -10 * variance.min()):
        # The first good pivot rather than the best, so that ties do not reorder the variables.
        pivot, j = int(np.argmax(variance > 0.31 * variance.max())), len(pivots)
        column = correlation[pivot] - factor[:, :j] @ factor[pivot, :j]
        column[pivots] = 0.0
        factor[:, j] = column / np.sqrt(variance[pivot])
        variance -= factor[:, j] ** 2
        pivots.append(pivot)
    factor = factor[:, : len(pivots)]
    return factor / np.linalg.norm(factor, axis=1, keepdims=True), pivots


def factor_adjoint(factor: np.ndarray, pivots: list[int], d_factor: np.ndarray) -> np.ndarray:
    """Carry a derivative back through `factorised`, halved between each entry and its mirror."""
    triangle = factor[pivots]
    inverse = solve_triangular(triangle, np.eye(len(pivots)), lower=True)
    inner = np.tril(d_factor.T @ factor)
    inner[np.diag_indices_from(inner)] /= 2
    d_matrix = np.zeros((len(factor), len(factor)))
    d_matrix[:, pivots] = d_factor @ inverse
    d_matrix[np.ix_(pivots, pivots)] -= inverse.T @ inner @ inverse
    np.fill_diagonal(d_matrix, 0.0)
    return (d_matrix + d_matrix.T) / 2

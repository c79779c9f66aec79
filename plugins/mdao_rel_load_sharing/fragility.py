"""How likely a member is to fail under a load, as the hazard -log(probability of survival).

Each form gives the hazard of every load case at given total loads, as (loads, cases). Those made
from a component's input also carry derivatives to hazards back to derivatives to that input.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import interpolate, special

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, Mask
from mdao_rel_load_sharing.states import States

STRENGTH_INDICES: tuple[float, ...] = tuple(float(index) for index in range(8, -6, -1))
# Survival below exp(-800) is zero in floating point.
_FARTHEST, _CERTAIN = 40.0, 800.0
_LEAST_SLOPE = 1e-10


class Fragility(Protocol):
    def hazards(self, loads: Array) -> Array: ...

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        """Derivatives (outputs, loads, cases) as derivatives (outputs, input's entries)."""


def _hazard(beta: Array) -> Array:
    return -special.log_ndtr(np.clip(beta, -_FARTHEST, _FARTHEST))


def _hazard_slope(beta: Array) -> Array:
    near = np.clip(beta, -_FARTHEST, _FARTHEST)
    return -np.exp(_hazard(near) - near**2 / 2) / np.sqrt(2 * np.pi) * (beta == near)


class Marginals:
    """A distribution of strength for each kind of member."""

    def __init__(self, states: States, marginals: Sequence[Any]) -> None:
        self._states = states
        self._marginals = [m.to_scipy() if isinstance(m, mr.Distribution) else m for m in marginals]

    def hazards(self, loads: Array) -> Array:
        carried = np.outer(loads, self._states.case_shares)
        hazards = np.zeros(carried.shape)
        for kind, marginal in enumerate(self._marginals):
            own = self._states.case_kinds == kind
            with np.errstate(divide="ignore", over="ignore"):
                hazard = -np.log1p(-marginal.cdf(carried[:, own]))
                is_likely = hazard > 1
                hazard[is_likely] = -marginal.logsf(carried[:, own][is_likely])
            hazards[:, own] = hazard
        return np.minimum(hazards, _CERTAIN)

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        return np.zeros((len(to_hazards), 0))


class CaseIndices:
    """The reliability index of each load case, under a constant load."""

    def __init__(self, beta: Array) -> None:
        self._beta = beta

    def hazards(self, loads: Array) -> Array:
        return _hazard(self._beta)[None]

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        return to_hazards[:, 0] * _hazard_slope(self._beta)


class StrengthTable:
    """For each kind, the loads that it carries with the indices `STRENGTH_INDICES`."""

    def __init__(self, states: States, strengths: Array) -> None:
        self._states = states
        self._curves = [
            (np.flatnonzero(states.case_kinds == k), _StrengthCurve(kind, row))
            for k, (kind, row) in enumerate(zip(states.system.kinds, strengths, strict=True))
        ]

    def hazards(self, loads: Array) -> Array:
        carried = np.outer(loads, self._states.case_shares)
        z = np.zeros(carried.shape)
        for cases, curve in self._curves:
            z[:, cases] = curve.invert(carried[:, cases])[0]
        return _hazard(-z)

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        carried = np.outer(loads, self._states.case_shares)
        parts = [own.pull_back(carried[:, at], to_hazards[:, :, at]) for at, own in self._curves]
        return np.hstack(parts)


class _StrengthCurve:
    """One kind's strength as a function of z, which is minus the index.

    Strength is a gentle function of the index, whereas the index is a wild function of the load.
    So a quintic spline runs through the strengths, continues straight past its ends, and is
    inverted. It is exact for a normal strength.
    """

    _Z = -np.array(STRENGTH_INDICES)
    _BASIS = interpolate.make_interp_spline(_Z, np.eye(len(_Z)), k=5)
    _FINE = np.linspace(_Z[0], _Z[-1], 1301)

    def __init__(self, kind: str, row: Array) -> None:
        spread = row[-1] - row[0]
        if not (spread > 1e-9 * abs(row[-1]) and np.all(np.diff(row) > -1e-3 * spread)):
            raise mr.ConvergenceError(
                f"The strength of {kind!r} must rise as the index falls from "
                f"{STRENGTH_INDICES[0]:g} to {STRENGTH_INDICES[-1]:g}, but it is "
                f"{row.round(6).tolist()}. It must be random, and valid over that range."
            )
        basis, fine = self._BASIS, self._FINE
        self._spline = interpolate.BSpline(basis.t, basis.c @ row, basis.k)
        # The strength of a bounded distribution levels off, and there the spline may ripple.
        self._least_slope = least = _LEAST_SLOPE * np.ptp(row)
        self._values = np.maximum.accumulate(self._spline(fine) - least * fine) + least * fine
        self._slopes = np.maximum(self._spline(fine, 1), least)

    def invert(self, carried: Array) -> tuple[Array, Mask]:
        """The z at which each load is just carried, and whether that is within the table."""
        fine, values, slopes = self._FINE, self._values, self._slopes
        beyond_end = fine[-1] + (carried - values[-1]) / slopes[-1]
        z = np.where(carried > values[0], beyond_end, fine[0] + (carried - values[0]) / slopes[0])
        inside = (carried > values[0]) & (carried < values[-1])
        z[inside] = _inverse_hermite(carried[inside], values, slopes, fine)
        return z, inside

    def pull_back(self, carried: Array, to_hazards: Array) -> Array:
        """Derivatives to the hazards under these loads, as derivatives to the row."""
        basis, (z, inside) = self._BASIS, self.invert(carried)
        to_z, to_row = to_hazards * _hazard_slope(-z), np.zeros((len(to_hazards), len(self._Z)))
        if inside.any():
            slope = np.maximum(self._spline(z[inside], 1), self._least_slope)
            weights = interpolate.BSpline.design_matrix(z[inside], basis.t, basis.k)
            to_row += (to_z[:, inside] / slope) @ weights @ basis.c
        for k, side in ((0, z < 0), (-1, z > 0)):
            past, end = side & ~inside, self._Z[k]
            straight = np.column_stack([np.ones(past.sum()), z[past] - end])
            to_row += to_z[:, past] @ straight @ [basis(end), basis(end, 1)] / self._slopes[k]
        return to_row


def _inverse_hermite(wanted: Array, values: Array, slopes: Array, grid: Array) -> Array:
    """Where a rising function, tabulated on an even grid, takes the wanted values."""
    rises, width = np.diff(values), grid[1] - grid[0]
    # Ratios up to 3 keep a cubic monotone.
    left, right = (np.minimum(rises / (width * s), 3) - 1 for s in (slopes[:-1], slopes[1:]))
    cell = np.searchsorted(values, wanted) - 1
    t = (wanted - values[cell]) / rises[cell]
    within = t + t * (1 - t) * ((1 - t) * left[cell] - t * right[cell])
    return np.minimum(grid[cell] + width * within, grid[-1])

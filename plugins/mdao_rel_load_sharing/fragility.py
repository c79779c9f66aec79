"""How likely a member is to fail under a load, as the hazard -log(probability of survival).

Each form gives the hazard of every load case at given total loads, as (loads, cases). Those with
`size` values behind them also carry derivatives to hazards back to derivatives to those values.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import interpolate, special

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, Indices
from mdao_rel_load_sharing.states import States

STRENGTH_INDICES: tuple[float, ...] = tuple(float(index) for index in range(8, -6, -1))
# Survival below exp(-800) is zero in floating point.
_FARTHEST, _CERTAIN = 40.0, 800.0


class Fragility(Protocol):
    size: int

    def hazards(self, loads: Array) -> Array: ...

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        """Derivatives (outputs, loads, cases) as derivatives (outputs, size)."""


def _hazard(beta: Array) -> Array:
    return -special.log_ndtr(np.maximum(beta, -_FARTHEST))


def _hazard_slope(beta: Array) -> Array:
    near = np.clip(beta, -_FARTHEST, _FARTHEST)
    return -np.exp(_hazard(near) - near**2 / 2) / np.sqrt(2 * np.pi) * (beta == near)


class Laws:
    """A distribution of strength for each kind of member."""

    size = 0

    def __init__(self, states: States, laws: Sequence[Any]) -> None:
        self._states = states
        self._laws = [law.to_scipy() if isinstance(law, mr.Distribution) else law for law in laws]

    def hazards(self, loads: Array) -> Array:
        carried = np.outer(loads, self._states.case_shares)
        hazards = np.zeros(carried.shape)
        for kind, law in enumerate(self._laws):
            own = self._states.case_kinds == kind
            with np.errstate(divide="ignore", over="ignore"):
                failing = law.cdf(carried[:, own])
                hazards[:, own] = -np.where(
                    failing < 0.5, np.log1p(-failing), law.logsf(carried[:, own])
                )
        return np.minimum(hazards, _CERTAIN)

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        return np.zeros((len(to_hazards), 0))


class CaseIndices:
    """The reliability index of each load case, under a constant load."""

    def __init__(self, beta: Array) -> None:
        self._beta, self.size = beta, len(beta)

    def hazards(self, loads: Array) -> Array:
        return _hazard(self._beta)[None]

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        return to_hazards[:, 0] * _hazard_slope(self._beta)


class StrengthTable:
    """For each kind, the loads that it carries with the indices `STRENGTH_INDICES`.

    Strength is a gentle function of the index, whereas the index is a wild function of the load.
    So a quintic spline runs through the strengths, continues straight past its ends, and is
    inverted. It is exact for a normal strength.
    """

    _Z = -np.array(STRENGTH_INDICES)
    _BASIS = interpolate.make_interp_spline(_Z, np.eye(len(_Z)), k=5)
    _FINE = np.linspace(_Z[0], _Z[-1], 1301)

    def __init__(self, states: States, strengths: Array) -> None:
        self._states, self._strengths, self.size = states, strengths, strengths.size
        for kind, row in zip(states.system.kinds, strengths, strict=True):
            spread = row[-1] - row[0]
            if not (spread > 1e-9 * abs(row[-1]) and np.all(np.diff(row) > -1e-3 * spread)):
                raise mr.ConvergenceError(
                    f"The strength of {kind!r} must rise as the index falls from "
                    f"{STRENGTH_INDICES[0]:g} to {STRENGTH_INDICES[-1]:g}, but it is "
                    f"{row.round(6).tolist()}. It must be random, and valid over that range."
                )

    def _inverted(self, loads: Array) -> Iterator[tuple[Indices, Array, Array, Array]]:
        """By kind: its cases, minus their index, that held within the table, and the slope."""
        basis, fine = self._BASIS, self._FINE
        for kind, row in enumerate(self._strengths):
            cases = np.flatnonzero(self._states.case_kinds == kind)
            carried = np.outer(loads, self._states.case_shares[cases])
            curve = interpolate.BSpline(basis.t, basis.c @ row, basis.k)
            # The strength of a bounded law levels off, and there the spline may ripple.
            start = np.interp(carried, np.maximum.accumulate(curve(fine)), fine)
            slope = np.maximum(curve(start, 1), 1e-12 * np.ptp(row))
            step, cell = (carried - curve(start)) / slope, fine[1] - fine[0]
            is_inside = (start > fine[0]) & (start < fine[-1])
            z = start + np.where(is_inside, np.clip(step, -cell, cell), step)
            inside = np.clip(z, fine[0], fine[-1])
            yield cases, z, inside, np.maximum(curve(inside, 1), 1e-12 * np.ptp(row))

    def hazards(self, loads: Array) -> Array:
        hazards = np.zeros((len(loads), len(self._states.case_kinds)))
        for cases, z, _, _ in self._inverted(loads):
            hazards[:, cases] = _hazard(-z)
        return hazards

    def pull_back(self, loads: Array, to_hazards: Array) -> Array:
        basis, blocks = self._BASIS, []
        for cases, z, inside, slope in self._inverted(loads):
            to_curve = to_hazards[:, :, cases] * (_hazard_slope(-z) / slope)
            to_curve, beyond = to_curve.reshape(len(to_hazards), -1), (z - inside).ravel()
            weights = interpolate.BSpline.design_matrix(inside.ravel(), basis.t, basis.k)
            block = to_curve @ weights @ basis.c
            for end, past in ((0, np.minimum(beyond, 0)), (-1, np.maximum(beyond, 0))):
                block += np.outer(to_curve @ past, basis(self._Z[end], 1))
            blocks.append(block)
        return np.hstack(blocks)

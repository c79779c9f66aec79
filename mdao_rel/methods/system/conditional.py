"""Sensitivities that come from holding one mode at its limit."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.system.linear_system import QUICK, LinearSystem
from mdao_rel.methods.system.normal import sobol_points
from mdao_rel.probability.distribution import log_normal_density

_MOST_SOLVED = 50


class Conditioned:
    """Birnbaum importances and derivatives to the correlations, worked out when first needed.

    They are not read off the estimate's own gradient, which cannot resolve a mode far from
    failure, nor tell the entries of a singular matrix apart.
    """

    def __init__(self, system: LinearSystem, method: str) -> None:
        if method == "independent":
            system = LinearSystem(system.event, system.names, system.beta, np.eye(len(system.beta)))
        self._system = system
        self._used = [system.names.index(name) for name in system.event.names]

    @cached_property
    def birnbaum(self) -> np.ndarray:
        """D pf / d p_i: how much the mode's failure adds to pf when it is at its limit."""
        if len(self._used) <= _MOST_SOLVED:
            return self._solved[0]
        return self._counted()

    @cached_property
    def dpf_dcorrelation(self) -> np.ndarray:
        """By Plackett's identity, d pf / d rho_ij is the mixed derivative to beta_i and beta_j."""
        beta = self._system.beta
        mixed = -np.exp(log_normal_density(np.clip(beta, -40, 40)))[:, None] * self._solved[1]
        # Of the two ways round, holding the less likely mode is the more precise.
        rarer = np.sign(np.subtract.outer(*[np.minimum(np.abs(beta), 40)] * 2))
        weighted = mixed * (1 + rarer) / 2
        result = weighted + weighted.T
        np.fill_diagonal(result, 0.0)
        return result

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The Birnbaum importances, and their derivatives to the indices."""
        size = len(self._system.beta)
        birnbaum, slopes = np.zeros(size), np.zeros((size, size))
        for mode in self._used:
            indices = []
            for sign in (1, -1):
                system, deviation = self._system.given(mode, failed=sign > 0)
                solution = system.solve("auto", QUICK, full=True, exact=True)
                d_pf = -np.exp(log_normal_density(solution.index)) * solution.d_beta
                slopes[mode] += sign * d_pf / np.where(deviation > 0, deviation, np.inf)
                indices.append(solution.index)
            birnbaum[mode] = _difference(*indices)
            # At a twin, pf changes as the square root of the change in correlation.
            slopes[mode, (deviation == 0) & (system.beta == 0)] = np.nan
        return self._within_polarity(birnbaum), slopes

    def _counted(self) -> np.ndarray:
        """How often each mode decides the event, among plain draws with that mode at its limit."""
        system = self._system
        diagram = Diagram(system.event, system.names)
        size, dimension = system.directions.shape
        count = 4096 if size <= 256 else 512
        draws = system.directions @ sobol_points(count, 0, dimension)[1].T
        birnbaum = np.zeros(size)
        for modes in np.array_split(self._used, 1 + len(self._used) * size * count // 2**24):
            states = np.empty((size, 2, len(modes), count), dtype=bool)
            for column, mode in enumerate(modes):
                along = system.directions @ system.directions[mode]
                level = np.clip(system.beta[mode], -1e3, 1e3)
                excess = draws + np.outer(along, level - draws[mode]) - system.beta[:, None]
                for twin in np.flatnonzero(np.abs(excess[:, :2]).max(axis=1) < 1e-12):
                    excess[twin] = np.random.default_rng(twin).normal(size=count)
                states[:, :, column] = (excess > 0)[:, None]
                states[mode, :, column] = [[True], [False]]
            with_it, without_it = diagram.occurs(np.moveaxis(states, 0, -1)).mean(axis=2)
            birnbaum[modes] = with_it - without_it
        return birnbaum

    def _within_polarity(self, birnbaum: np.ndarray) -> np.ndarray:
        polarity = Diagram(self._system.event, self._system.names).polarity
        return np.where(polarity * birnbaum < 0, 0.0, birnbaum)


def _difference(first: float, second: float) -> float:
    """The pf of the first index less that of the second, taken in the tail where it is accurate."""
    side = -1.0 if max(first, second) < 0 else 1.0
    return float(side * (ndtr(-side * first) - ndtr(-side * second)))

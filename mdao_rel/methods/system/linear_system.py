"""An event over linear normal margins, and the choice of a way to integrate it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from mdao_rel.errors import unknown_name
from mdao_rel.events.algebra import Event
from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.system.factors import GOOD_FIT, fit_factors, misfit, single_factor
from mdao_rel.methods.system.inputs import compiled, factorised
from mdao_rel.methods.system.quadrature import factor_solution
from mdao_rel.methods.system.sampled import sampled_solution
from mdao_rel.methods.system.solution import Solution

METHODS = ("auto", "msr", "independent")
# Points for each term, in an analysis and in each step of an optimisation.
PRECISE, QUICK = 2048, 512
# Indices beyond this grow only logarithmically, which keeps their squares accurate.
_FAR = 1e3


def check_method(method: str) -> None:
    if method not in METHODS:
        raise unknown_name("system method", method, METHODS)


@dataclass(frozen=True)
class LinearSystem:
    """Mode i fails when directions[i] . u >= beta[i], for independent standard normal u."""

    event: Event
    names: tuple[str, ...]
    beta: np.ndarray
    directions: np.ndarray

    @property
    def diagram(self) -> Diagram:
        """The event, given the modes whose infinite index settles them."""
        settled = np.flatnonzero(np.isinf(self.beta))
        fixed = tuple((self.names[i], bool(self.beta[i] < 0)) for i in settled)
        return compiled(self.event, self.names, fixed)

    def solve(self, method: str, effort: int, *, full: bool, exact: bool) -> Solution:
        """Integrate with `effort` points for each term that matters, or by quadrature.

        `exact` takes the quadrature wherever one factor fits. An optimiser goes without, since
        the estimate would jump by its error on leaving that case.
        """
        diagram = self.diagram
        if diagram.constant is not None:
            importance = ndtr(-self.beta) if diagram.constant else np.zeros_like(self.beta)
            index = -np.inf if diagram.constant else np.inf
            zeros = np.zeros_like(self.directions)
            return Solution(index, 0.0, np.zeros_like(self.beta), zeros, importance)
        excess = np.maximum(np.abs(np.nan_to_num(self.beta)) / _FAR, 1.0)
        beta = np.clip(self.beta, -_FAR, _FAR) * (1 + np.log(excess))
        solution = self._integrate(diagram, beta, method, effort, full, exact)
        return replace(solution, d_beta=solution.d_beta / excess)

    def _integrate(
        self, diagram: Diagram, beta: np.ndarray, method: str, effort: int, full: bool, exact: bool
    ) -> Solution:
        def sampled(directions: np.ndarray) -> Solution:
            return sampled_solution(diagram, beta, directions, effort, full)

        still = np.zeros_like(self.directions)
        if method == "independent":
            solution = factor_solution(diagram, beta, np.zeros((len(beta), 1)), guess=0.0)
            return replace(solution or sampled(np.eye(len(beta))), d_directions=still)
        if method == "msr":
            return self._fitted(diagram, beta, sampled(self.directions))
        loadings = single_factor(self.directions @ self.directions.T) if exact else None
        solution = None if loadings is None else factor_solution(diagram, beta, loadings)
        return solution or sampled(self.directions)

    def _fitted(self, diagram: Diagram, beta: np.ndarray, unfitted: Solution) -> Solution:
        """The factor model's answer. What the fit costs is measured against the true matrix."""
        used = np.unique(diagram.paths().modes)
        correlation = self.directions @ self.directions.T
        fit = fit_factors(correlation[np.ix_(used, used)])
        loadings = np.zeros((len(beta), fit.shape[1]))
        loadings[used] = fit
        solution = factor_solution(diagram, beta, loadings, guess=unfitted.index)
        if solution is None or not np.isfinite(unfitted.index):
            note = "The probability is too near 0 or 1 for method='msr', so 'auto' was used."
            return replace(unfitted, notes=(note,))
        worst = np.abs(misfit(correlation[np.ix_(used, used)], fit)).max()
        error = solution.error
        notes: tuple[str, ...] = ()
        if worst > 1e-9:
            side = np.copysign(1.0, -solution.index)
            log_ratio = log_ndtr(side * unfitted.index) - log_ndtr(side * solution.index)
            ratio = np.exp(min(log_ratio, 700.0))
            error = abs(ratio - 1) + unfitted.error * ratio
        if worst > GOOD_FIT:
            notes = (
                f"{fit.shape[1]} common factors miss a correlation by {worst:.2g}. The fit gives "
                f"pf = {solution.pf:.4g} and the true matrix {unfitted.pf:.4g}; use method='auto'.",
            )
        # A mode outside the event has no loading, so only sampling sees its correlations.
        importance = unfitted.importance.copy()
        importance[used] = solution.importance[used]
        d_directions = unfitted.d_directions
        return Solution(solution.index, error, solution.d_beta, d_directions, importance, notes)

    def given(self, mode: int, failed: bool) -> tuple["LinearSystem", np.ndarray]:
        """The margins when `mode` is at its limit and counted as stated, and their deviations."""
        level = np.clip(self.beta[mode], -_FAR, _FAR)
        along = self.directions @ self.directions[mode]
        across = self.directions - np.outer(along, self.directions[mode])
        deviation = np.linalg.norm(across, axis=1)
        settled = deviation < 1e-7
        gap = self.beta - along * level
        beta = np.where(settled, np.copysign(np.inf, gap), gap / np.where(settled, 1, deviation))
        # A twin of the mode is at its limit too. Either side is as likely, so it takes half.
        beta[settled & (np.abs(gap) < 1e-12)] = 0.0
        beta[mode] = -np.inf if failed else np.inf
        correlation = across @ across.T / np.outer(*[np.where(settled, np.inf, deviation)] * 2)
        np.fill_diagonal(correlation, 1.0)
        system = LinearSystem(self.event, self.names, beta, factorised(correlation)[0])
        return system, np.where(settled, 0.0, deviation)

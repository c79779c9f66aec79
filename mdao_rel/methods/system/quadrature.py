"""Matrix-based system reliability: integrate over factors, given which modes are independent."""

from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri

from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.system.solution import Solution
from mdao_rel.probability.distribution import log_normal_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_UNDERFLOW_RADIUS = 38.0
_SMALLEST = 1e-280
# A loading of 1 makes a step. Rounded off this little, it keeps its derivative.
_LEAST_DEVIATION = 1e-9
_MOST_LINES = 2500
_CHUNK = 1 << 21


def factor_solution(
    diagram: Diagram, beta: np.ndarray, loadings: np.ndarray, guess: float | None = None
) -> Solution | None:
    """Solve for finite indices; None if a tail underflows. `guess` is roughly the index."""
    deviation = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_DEVIATION**2))
    radius = _UNDERFLOW_RADIUS if guess is None else min(np.hypot(guess, 7.0), _UNDERFLOW_RADIUS)
    if loadings.shape[1] == 1:
        sums, error = _Line(diagram, beta, loadings[:, 0], deviation).integrate(radius, 1e-10)
    else:
        sums, error = _grid(diagram, beta, loadings, deviation, radius)
    (pf, survival), d_pf, joint = sums[:2], *np.split(sums[2:], 2)
    tail = min(pf, survival)
    if tail < _SMALLEST:
        return None
    index = -ndtri(pf) if pf <= survival else ndtri(survival)
    # Rounding leaves the deviation of a loading near 1 uncertain, which blurs that mode's step.
    round_off = np.minimum(1e-15 / deviation, 3e-8) @ np.abs(d_pf)
    slope = -d_pf / np.exp(log_normal_density(index))
    relative = (error + round_off) / tail + 1e-11
    return Solution(float(index), float(relative), slope, np.zeros((len(beta), 0)), joint / pf)


class _Line:
    """The integrals along one factor: pf, 1 - pf, d pf / d beta, and P(mode fails and event)."""

    def __init__(
        self, diagram: Diagram, beta: np.ndarray, loading: np.ndarray, deviation: np.ndarray
    ) -> None:
        self._diagram, self._beta = diagram, beta
        self._loading, self._deviation = loading, deviation

    def integrate(self, radius: float, tolerance: float) -> tuple[np.ndarray, float]:
        edges = self._edges(radius)
        left, right = edges[:-1], edges[1:]
        coarse = self._panels(left, right)[:, :2]
        sums, error = np.zeros(2 + 2 * len(self._beta)), 0.0
        for halvings in range(12, -1, -1):
            middle = (left + right) / 2
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
            halves = self._panels(left, right).reshape(2, len(middle), -1)
            fine = halves.sum(axis=0)
            totals = sums[:2] + fine[:, :2].sum(axis=0)
            change = np.abs(fine[:, :2] - coarse)[:, np.argmin(totals)]
            settled = (change <= tolerance * totals.min()) | (halvings == 0)
            sums += fine[settled].sum(axis=0)
            error += change[settled].sum()
            if settled.all():
                break
            again = np.tile(~settled, 2)
            left, right, coarse = left[again], right[again], halves[:, ~settled, :2].reshape(-1, 2)
        return sums, error

    def _edges(self, radius: float) -> np.ndarray:
        """Even panels, and narrow ones wherever a mode passes quickly from safe to failed."""
        steep = self._deviation < 0.2 * np.abs(self._loading)
        loading = self._loading[steep, None]
        # Powers of two, so that modes with nearly the same step share their edges.
        width = 2 ** np.ceil(np.log2(self._deviation[steep, None] / np.abs(loading)))
        centre = np.round(self._beta[steep, None] / loading / width)
        near = ((centre + np.array([-32, -10, -5, -2, 0, 2, 5, 10, 32])) * width).ravel()
        whole = np.ceil(radius)
        return np.union1d(np.arange(-whole, whole + 1), near[np.abs(near) < whole])

    def _panels(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        step = max(_CHUNK // (len(_NODES) * max(self._diagram.size, len(self._beta))), 1)
        chunks = (slice(start, start + step) for start in range(0, len(left), step))
        return np.concatenate([self._gauss(left[chunk], right[chunk]) for chunk in chunks])

    def _gauss(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        half = (right - left)[:, None] / 2
        factor = left[:, None] + half * (1 + _NODES)
        index = (self._beta - factor[..., None] * self._loading) / self._deviation
        small = ndtr(-np.abs(index))
        p, q = np.where(index > 0, small, 1 - small), np.where(index > 0, 1 - small, small)
        pf, survival, birnbaum = self._diagram.analyse(p, q)
        d_pf = -birnbaum * np.exp(log_normal_density(index)) / self._deviation
        joint = p * (pf[..., None] + q * birnbaum)
        values = np.concatenate([pf[..., None], survival[..., None], d_pf, joint], axis=2)
        return np.einsum("pn,pnv->pv", half * _WEIGHTS * np.exp(log_normal_density(factor)), values)


def _grid(
    diagram: Diagram, beta: np.ndarray, loadings: np.ndarray, deviation: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """Lines along the first factor, on a grid of the others that is halved until it settles."""
    others = loadings.shape[1] - 1
    lines: dict[tuple[float, ...], np.ndarray] = {}
    sums, error, step = None, np.inf, 2.0 ** np.ceil(np.log2(radius / 10))
    while sums is None or (error > 1e-6 * sums[:2].min() and len(lines) * 2**others < _MOST_LINES):
        ticks = step * np.arange(-(radius // step), radius // step + 1)
        for point in product(ticks, repeat=others):
            at = np.array(point)
            if point not in lines and at @ at < radius**2:
                line = _Line(diagram, beta - loadings[:, 1:] @ at, loadings[:, 0], deviation)
                density = np.exp(log_normal_density(at).sum())
                lines[point] = line.integrate(radius, 1e-6)[0] * density
        coarse, sums = sums, np.sum(list(lines.values()), axis=0) * step**others
        if coarse is not None:
            error = np.abs(sums - coarse)[np.argmin(sums[:2])]
        step /= 2
    return sums, error + 1e-6 * sums[:2].min()

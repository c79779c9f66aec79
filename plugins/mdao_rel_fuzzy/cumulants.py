"""Four cumulants of a margin from a sample, with their scatter and their derivatives.

A sample's fourth cumulant is noisy. So a quadratic in the standard normal variables is fitted to
the sample: its cumulants are known exactly, and the sample supplies only what it leaves out.

The sample's cumulants are the k-statistics of Fisher (1930), and their standard errors come from
the jackknife of Quenouille (1956) and Tukey (1958), over blocks of runs.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

import mdao_rel as mr
from mdao_rel_fuzzy.checks import Array, as_count, check_choice

BLOCKS = 8
_RUNS_PER_TERM = 4
_MOST_TERMS = 300
_MOST_ENTRIES = 2**24


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How the model is sampled. Equal settings give equal points: common random numbers."""

    samples: int = 512
    sampling: str = "sobol"
    control_variate: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        as_count(self.samples, "samples", 32, 2**16)
        as_count(self.seed, "seed", 0, 2**63)
        check_choice(self.sampling, "sampling", ("sobol", "random"))
        check_choice(self.control_variate, "control_variate", (True, False))


class Estimator:
    """The points `u` at which to run the model, and the moments from the margins found there.

    Moments are rows of mean, standard deviation, skewness and excess kurtosis.
    """

    def __init__(self, settings: Sampling, size: int) -> None:
        count, generator = int(settings.samples), np.random.default_rng(settings.seed)
        if count * size > _MOST_ENTRIES or size > qmc.Sobol.MAXDIM:
            raise mr.InputError(
                f"{count} samples of {size} random variables are too many. The limits are "
                f"{qmc.Sobol.MAXDIM} variables, and {_MOST_ENTRIES} for the product."
            )
        if settings.sampling == "sobol":
            cube = qmc.Sobol(size, rng=generator).random_base2((count - 1).bit_length())
            self.u = special.ndtri(cube[:count] + 2.0**-31)  # mid-cell, so never 0
        else:
            self.u = generator.standard_normal((count, size))
        # The richest fit that the sample can carry: all products, squares only, linear, or none.
        room = min(count // _RUNS_PER_TERM, _MOST_TERMS) * settings.control_variate
        self._linear = np.arange(size if 1 + size <= room else 0)
        first = second = np.arange(size if 1 + 2 * size <= room else 0)
        if (size + 1) * (size + 2) // 2 <= room:
            first, second = np.triu_indices(size)
        self._pairs = first, second
        products = self.u[:, first] * self.u[:, second]
        self._basis = np.column_stack([np.ones(count), self.u[:, self._linear], products])

    @cached_property
    def _subsets(self) -> list[tuple[np.ndarray, Array]]:
        """The whole sample, then all but each block, with the inverses of their normal matrices."""
        rows = np.arange(len(self.u))
        subsets = [rows, *(np.delete(rows, block) for block in np.array_split(rows, BLOCKS))]
        return [(kept, np.linalg.inv(self._basis[kept].T @ self._basis[kept])) for kept in subsets]

    def moments(self, margins: Array) -> Array:
        """The moments of the whole sample, and below them those of the jackknife's subsets."""
        centre, scale = margins.mean(), margins.std()
        if not scale > 1e-13 * abs(centre):
            raise mr.InputError(
                f"The margin is {centre:g} in every run, so it has no distribution to fit. "
                "Check that the limit state depends on a random variable that scatters."
            )
        y = (margins - centre) / scale
        rows = []
        for kept, inverse in self._subsets:
            basis = self._basis[kept]
            terms = inverse @ (basis.T @ y[kept])
            rows.append(k_statistics(y[kept]) - k_statistics(basis @ terms) + self._exact(terms))
        return rescaled(standardized(np.array(rows)), centre, scale)

    def moment_slopes(self, margins: Array) -> Array:
        """The derivatives of the whole sample's moments to each margin."""
        _, std, skewness, kurtosis = self.moments(margins)[0]
        y, inverse = (margins - margins.mean()) / std, self._subsets[0][1]
        terms = inverse @ (self._basis.T @ y)
        to_terms = self._exact_slopes(terms) - k_slopes(self._basis @ terms) @ self._basis
        d1, d2, d3, d4 = k_slopes(y) + to_terms @ inverse @ self._basis.T
        shape = (d3 - 1.5 * skewness * d2) / std, (d4 - 2 * kurtosis * d2) / std
        return np.array([d1, d2 / 2, *shape])

    def _quadratic(self, terms: Array) -> tuple[Array, Array]:
        """The vector b and the symmetric A of the fit c + b u + u A u."""
        size = len(self._linear)
        upper = np.zeros((size, size))
        upper[self._pairs] = terms[1 + size :]
        return terms[1 : 1 + size], (upper + upper.T) / 2

    def _exact(self, terms: Array) -> Array:
        b, a = self._quadratic(terms)
        ab, aa = a @ b, a @ a
        third, fourth = 6 * b @ ab + 8 * np.sum(aa * a), 48 * ab @ ab + 48 * np.sum(aa * aa)
        return np.array([terms[0] + np.trace(a), b @ b + 2 * np.trace(aa), third, fourth])

    def _exact_slopes(self, terms: Array) -> Array:
        b, a = self._quadratic(terms)
        ab, aa = a @ b, a @ a
        to_b = [0 * b, 2 * b, 12 * ab, 96 * a @ ab]
        of_fourth = 48 * (np.outer(ab, b) + np.outer(b, ab)) + 192 * aa @ a
        to_a = [np.eye(len(b)), 4 * a, 6 * np.outer(b, b) + 24 * aa, of_fourth]
        return np.column_stack([[1, 0, 0, 0], to_b, [matrix[self._pairs] for matrix in to_a]])


estimator = lru_cache(maxsize=2)(Estimator)


def _k_from_central(n: int, m2: Array, m3: Array, m4: Array, m2_squared: Array) -> list[Array]:
    fourth = n**2 / ((n - 1) * (n - 2) * (n - 3)) * ((n + 1) * m4 - 3 * (n - 1) * m2_squared)
    return [n / (n - 1) * m2, n**2 / ((n - 1) * (n - 2)) * m3, fourth]


def k_statistics(y: Array) -> Array:
    """Fisher's unbiased estimates of the first four cumulants."""
    n, mean = len(y), y.mean()
    d = y - mean
    squares = d * d
    m2, m3, m4 = squares.sum() / n, squares @ d / n, squares @ squares / n
    return np.array([mean, *_k_from_central(n, m2, m3, m4, m2**2)])


def k_slopes(y: Array) -> Array:
    """The derivatives of `k_statistics` to each value."""
    n, d = len(y), y - y.mean()
    squares = d * d
    m2, m3 = squares.mean(), squares @ d / n
    central = _k_from_central(n, 2 * d, 3 * (squares - m2), 4 * (squares * d - m3), 4 * m2 * d)
    return np.array([np.ones(n), *central]) / n


def standardized(cumulants: Array) -> Array:
    """Rows of cumulants as rows of moments."""
    k1, k2, k3, k4 = np.moveaxis(cumulants, -1, 0)
    k2 = np.maximum(k2, 1e-100)
    return np.stack([k1, np.sqrt(k2), k3 / k2**1.5, k4 / k2**2], axis=-1)


def rescaled(moments: Array, centre: float, scale: float) -> Array:
    """The moments of `centre + scale * y`, from those of y."""
    return moments * [scale, scale, 1, 1] + [centre, 0, 0, 0]


def jackknife_error(values: Array) -> float:
    """The standard error of a figure, from its value for each row of `Estimator.moments`."""
    return float(np.sqrt(BLOCKS - 1) * np.std(values[1:]))

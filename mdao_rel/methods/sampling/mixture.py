"""The density from which importance sampling draws: a mixture of normal densities of low rank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, unit
from mdao_rel.probability.distribution import hazard

# The fitted densities do the work. Their wider copies bound the weights in each region's tails, and
# one wide density around the origin does so everywhere else.
_FITTED, _SWOLLEN, _BROAD, _WIDE = 0.53, 0.16, 0.21, 0.10
_SKEWED_BELOW = 0.7
_GUMBEL_STD = np.pi / np.sqrt(6)


@dataclass(frozen=True)
class Bell:
    """A normal density with deviation `along` its axis and `across` it.

    Before that scaling it is stretched by `stretches` along the orthonormal rows of `spikes`. One
    that is narrow along its axis has Gumbel's density there, which rises and falls as failures do
    behind a limit surface.
    """

    mean: Array
    axis: Array
    along: float
    across: float
    spikes: Array
    stretches: Array

    @staticmethod
    def round(mean: Array, along: float = 1.0, across: float = 1.0) -> "Bell":
        axis = unit(mean) if mean.any() else np.eye(1, len(mean))[0]
        return Bell(mean, axis, along, across, np.zeros((0, len(mean))), np.zeros(0))

    def scaled(self, z: Array, power: int = 1) -> Array:
        along, across = self.along**power, self.across**power
        return across * z + (along - across) * (z @ self.axis)[..., None] * self.axis

    @property
    def _is_skewed(self) -> bool:
        return self.along < _SKEWED_BELOW

    def from_standard(self, z: Array) -> Array:
        if self._is_skewed:
            ahead = z @ self.axis
            gumbel = (-np.log(-special.log_ndtr(ahead)) - np.euler_gamma) / _GUMBEL_STD
            z = z + np.outer(gumbel - ahead, self.axis)
        return self.mean + self.scaled(z + (z @ self.spikes.T * (self.stretches - 1)) @ self.spikes)

    def log_density(self, u: Array) -> Array:
        """Without the constant that all normal densities of this dimension share."""
        z = self.scaled(u - self.mean, -1)
        if len(self.spikes):
            z = z + (z @ self.spikes.T * (1 / self.stretches - 1)) @ self.spikes
        logs = -0.5 * np.einsum("ij,ij->i", z, z)
        if self._is_skewed:
            ahead = z @ self.axis
            reduced = np.maximum(_GUMBEL_STD * ahead + np.euler_gamma, -100)
            gumbel = np.log(_GUMBEL_STD * np.sqrt(2 * np.pi)) - reduced - np.exp(-reduced)
            logs += gumbel + 0.5 * ahead**2
        volume = np.log(self.along) + (len(self.mean) - 1) * np.log(self.across)
        return logs - volume - np.log(self.stretches).sum()

    def swollen(self) -> "Bell":
        """The same shape, wider by about as much as the distance from the mean scatters."""
        across = self.across * (1 + 0.8 / np.sqrt(len(self.mean)))
        return replace(self, along=1.6 * self.along, across=across)

    def broadened(self) -> "Bell":
        """A density that is nowhere narrower than this one, or than the standard one."""
        wide = self.stretches > 1
        swollen = replace(self, across=max(1.0, self.across)).swollen()
        spikes, stretches = self.spikes[wide], 1.2 * self.stretches[wide]
        return replace(swollen, along=max(1.0, self.along), spikes=spikes, stretches=stretches)


class Mixture:
    """Draws mostly from `bells`, in their `shares`, for an event of about this `index`."""

    def __init__(self, bells: Sequence[Bell], shares: Array, index: float) -> None:
        size = len(bells[0].mean)
        deviation = float(np.sqrt(1 + max(index, 0.0) ** 2 / size))
        wide = Bell.round(np.zeros(size), deviation, deviation)
        self._bells = [*bells, *map(Bell.swollen, bells), *map(Bell.broadened, bells), wide]
        self._shares = np.append(np.outer([_FITTED, _SWOLLEN, _BROAD], shares), _WIDE)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        u = rng.standard_normal((count, len(self._bells[0].mean)))
        # Each density gets its due, which leaves the true error a little below the estimated one.
        marks = (rng.random() + rng.permutation(count)) / count
        chosen = np.searchsorted(np.cumsum(self._shares)[:-1], marks)
        for k in np.unique(chosen):
            u[chosen == k] = self._bells[k].from_standard(u[chosen == k])
        return u

    def log_ratio(self, u: Array) -> Array:
        """The logarithm of this density over the standard normal one."""
        total = np.full(len(u), -np.inf)
        for bell, share in zip(self._bells, self._shares, strict=True):
            total = np.logaddexp(total, np.log(share) + bell.log_density(u))
        return total + 0.5 * np.einsum("ij,ij->i", u, u)


def beyond(point: Array) -> Bell:
    """A density like that of the standard one in the half-space beyond a point, a little wider."""
    index = float(np.linalg.norm(point))
    mean = float(hazard(index))
    return Bell.round(mean * unit(point), along=1.2 * np.sqrt(1 - mean * (mean - index)))

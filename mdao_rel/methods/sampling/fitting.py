"""Fitting a mixture to weighted failures: the cross-entropy method, with shrinkage.

A fit follows the sample only as far as the sample stands out from its own noise. That keeps it
usable with a few hundred failures in a hundred variables.

The method is that of Rubinstein (1997).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mdao_rel.arrays import Array, unit
from mdao_rel.methods.sampling.mixture import Bell

_MOST_GROWN = 16
_PRIOR_SAMPLES = 6.0
_SPLIT_DEVIATION = 1.5


@dataclass(frozen=True)
class Cluster:
    """One region of failure: the density first guessed for it, the fitted one, and its share."""

    guess: Bell
    bell: Bell
    share: float


def effective_count(weights: Array) -> float:
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares else 0.0


def refit(clusters: list[Cluster], u: Array, weights: Array, worth: float = 1.0) -> list[Cluster]:
    """One step of expectation and maximisation. Each point is `worth` so many independent ones."""
    weights = weights / weights.sum()
    logs = np.array([np.log(c.share) + c.bell.broadened().log_density(u) for c in clusters])
    belonging = special.softmax(logs, axis=0)
    # A few huge weights would leave nothing to fit to, so they only count in full for the shares.
    tempered = np.minimum(weights, np.sort(weights)[-1 - int(np.sqrt(len(u)) / 2)])
    count = worth * effective_count(tempered)
    trust = count / (count + 2 * len(clusters))
    room = _MOST_GROWN - len(clusters)
    fitted = []
    for cluster, part in zip(clusters, belonging, strict=True):
        share = max(trust * (part @ weights) + (1 - trust) * cluster.share, 1e-12)
        bell = _fit(cluster.guess, u, part * tempered, worth * part.sum(), worth)
        halves = _halves(bell, u, part * tempered, worth) if room > 0 and share > 0.03 else []
        room -= bool(halves)
        split = [Cluster(half, half, share / 2) for half in halves]
        fitted += split or [Cluster(cluster.guess, bell, share)]
    heaviest = int(np.argmax(weights))
    if room > 0 and weights[heaviest] > max(0.04, 8 / count):
        point = u[heaviest]
        # Most of a point's length is noise when there are many variables.
        guess = Bell.round(point * max(0.3, 1 - (len(point) - 1) / (point @ point)))
        fitted.append(Cluster(guess, guess, weights[heaviest]))
    total = sum(cluster.share for cluster in fitted)
    return [replace(cluster, share=cluster.share / total) for cluster in fitted]


def _fit(guess: Bell, u: Array, weights: Array, members: float, worth: float) -> Bell:
    count, size = min(worth * effective_count(weights), members), u.shape[1]
    if count < 4:
        return guess
    weights = weights / weights.sum()
    trust = count / (count + _PRIOR_SAMPLES)
    centre = weights @ u
    offsets = u - centre
    total_variance = weights @ np.einsum("ij,ij->i", offsets, offsets)
    shift = centre - guess.mean
    forward = (shift @ guess.axis) * guess.axis
    sideways = shift - forward
    # The estimator of James and Stein (1961).
    kept = max(0.0, 1 - total_variance / count / max(sideways @ sideways, 1e-300))
    bell = Bell.round(guess.mean + trust * forward + kept * sideways)
    along = weights @ (offsets @ bell.axis) ** 2
    across = (total_variance - along) / max(size - 1, 1)
    trust_across = count * size / (count * size + 4 * _PRIOR_SAMPLES)
    along = trust * 1.1 * along + (1 - trust) * guess.along**2
    across = trust_across * across + (1 - trust_across) * guess.across**2
    bell = replace(bell, along=float(np.sqrt(along)), across=float(np.sqrt(across)))
    if count < 2 * size:
        return bell
    whitened = bell.scaled(offsets, -1)
    variances, directions = np.linalg.eigh((weights * whitened.T) @ whitened)
    # Noise alone spreads the eigenvalues this far (Marchenko and Pastur, 1967).
    noise = 1.2 * np.sqrt(size / count)
    stands_out = np.abs(np.sqrt(np.abs(variances)) - 1) > max(noise, 0.15)
    stretches = np.sqrt(trust * np.abs(variances[stands_out]) + 1 - trust)
    return replace(bell, spikes=directions.T[stands_out], stretches=stretches)


def _halves(bell: Bell, u: Array, weights: Array, worth: float) -> list[Bell]:
    """Distributions for the two halves of a region that is too long for one, or none."""
    if worth * effective_count(weights) < 20:
        return []
    axes = [bell.along * bell.axis, *bell.scaled(bell.spikes * bell.stretches[:, None])]
    longest = unit(max(axes, key=np.linalg.norm))
    position = (u - bell.mean) @ longest
    if weights @ position**2 < _SPLIT_DEVIATION**2 * weights.sum():
        return []
    sides = [weights * (position > 0), weights * (position <= 0)]
    if min(map(effective_count, sides)) < 2:
        return []
    return [Bell.round(bell.mean + longest * (side @ position) / side.sum()) for side in sides]

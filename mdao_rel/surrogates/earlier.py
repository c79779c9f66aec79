"""Picks, among the runs that were made for other ends, those that are worth learning from."""

import numpy as np
from scipy import special

from mdao_rel.arrays import Array
from mdao_rel.surrogates.source import Data, Source

# In the inputs' scales: runs this near are steps of a difference, and this near tell nothing new.
_STEP, _SPACING = 1e-4, 0.2
_MOST_WITH_GRADIENTS, _MOST_WITHOUT = 30, 150
_FARTHEST_DESIGN = 2.0
_WIDTH, _DRAWS = 3.0, 1000


def worth_learning(data: Data, source: Source, index: float, rng: np.random.Generator) -> Data:
    """A spread of the runs near enough to bear on an event of about this index."""
    data = data[data.has_run]
    z = (data.x - source.centre) / source.scales
    distances = np.linalg.norm(_scores(data.x, z, source, rng)[:, source.is_random], axis=1)
    is_near = distances < np.sqrt(source.limit_state.size + (index + 2) ** 2)
    is_near &= np.abs(z[:, ~source.is_random]).max(axis=1, initial=0) < _FARTHEST_DESIGN
    data, z = data[is_near], z[is_near]
    # Those with gradients come first, and among them those of the nearest designs.
    has_gradient = np.isfinite(data.gradients).sum(axis=(1, 2)) > 0
    order = np.lexsort([np.linalg.norm(z[:, ~source.is_random], axis=1), ~has_gradient])
    kept: list[int] = []
    gaps, most = np.full(len(z), np.inf), _MOST_WITH_GRADIENTS
    for k in order:
        if gaps[k] > _SPACING and len(kept) < (most if has_gradient[k] else _MOST_WITHOUT):
            kept.append(k)
            gaps = np.minimum(gaps, np.linalg.norm(z - z[k], axis=1))
    return data[np.array(kept[::-1], dtype=np.intp)]


def _scores(x: Array, z: Array, source: Source, rng: np.random.Generator) -> Array:
    """How many deviations out each input is: by its rank in a wide sample, if that is less."""
    wide = source.inputs(_WIDTH * rng.standard_normal((_DRAWS, source.limit_state.size)))
    levels = _WIDTH * special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    pairs = zip(x.T, np.sort(wide, axis=0).T, strict=True)
    ranked = np.array([np.interp(own, sample, levels) for own, sample in pairs]).T
    return np.minimum(np.abs(ranked), np.abs(z))


def with_differences(data: Data, scales: Array) -> Data:
    """The runs, where the steps of finite differences have become their base's gradient."""
    z, gradients = data.x / scales, data.gradients.copy()
    is_kept = np.ones(len(data), dtype=bool)
    # Near points lie side by side along any direction.
    position = z @ (np.arange(z.shape[1]) * 0.618 % 1 + 1)
    order = np.argsort(position, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(position[order]) > 2 * _STEP) + 1):
        if len(rows) < 2:
            continue
        base = rows[np.abs(z[rows] - np.median(z[rows], axis=0)).sum(axis=1).argmin()]
        steps = data.x[rows] - data.x[base]
        is_step = (np.count_nonzero(steps, axis=1) == 1) & (np.abs(steps / scales) < _STEP).all(1)
        for row, step in zip(rows[is_step], steps[is_step], strict=True):
            column = int(np.flatnonzero(step)[0])
            gradients[base, :, column] = (data.values[row] - data.values[base]) / step[column]
        is_kept[rows[is_step]] = False
    return Data(data.x, data.values, gradients)[is_kept]

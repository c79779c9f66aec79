"""A family whose models are written twice: with a solver inside, and with states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Coupling:
    """The states y make `gaps(d, x, y)` zero, `solved(d, x)` gives them. They set the margins."""

    gaps: Callable
    solved: Callable
    margins: Callable
    count: int


def _usage_margins(d, x, y):
    return 1 - y / (x[..., :1] * np.abs(d))


def feedback(rng, count):
    """Disciplines whose loads grow with each other's deflections, with gaps in any order."""
    gains, order = rng.uniform(0, 0.8 / count, (count, count)), rng.permutation(count)

    def loads(d, x, y):
        return x[..., 1:] * (0.6 + np.tanh(y / np.abs(d)) @ gains * np.tanh(np.abs(d)))

    def solved(d, x):
        y = 0 * d + x[..., 1:]
        for _ in range(200):
            y, before = loads(d, x, y), y
            if np.abs(y - before).max() < 1e-14:
                break
        return y

    return Coupling(lambda d, x, y: (loads(d, x, y) - y)[..., order], solved, _usage_margins, count)


def trimmed(rng, count):
    """Lift that equals a weight, on a curve that also has a second solution beyond its stall."""
    most = rng.uniform(4, 8)

    def solved(d, x):
        return most * np.arcsin(np.clip(x[..., 1:] * (0.9 + 0.1 * np.tanh(d)) / most, -1, 1))

    def gaps(d, x, y):
        return most * np.sin(y / most) - x[..., 1:] * (0.9 + 0.1 * np.tanh(d))

    return Coupling(gaps, solved, _usage_margins, count)


def collocated(rng, count):
    """The implicit Euler steps of a speed against quadratic drag, which each member must bear."""
    steps = int(rng.integers(3, 12))

    def solved(d, x):
        drag, speeds = np.abs(d).mean(axis=-1, keepdims=True) / (2 * steps), [0 * x[..., 1:]]
        for _ in range(steps):
            pushed = speeds[-1] + 1.5 * x[..., 1:] / steps
            speeds.append(2 * pushed / (1 + np.sqrt(1 + 4 * drag * np.abs(pushed))))
        return np.concatenate(np.broadcast_arrays(*speeds[1:]), axis=-1)

    def gaps(d, x, y):
        drag = np.abs(d).mean(axis=-1, keepdims=True) * y * np.abs(y) / 2
        return steps * np.diff(y, prepend=0, axis=-1) - 1.5 * x[..., 1:] + drag

    return Coupling(gaps, solved, lambda d, x, y: _usage_margins(d, x, y[..., -1:]), steps)

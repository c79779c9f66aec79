"""Time, memory and error of system_probability for series systems of 10, 100 and 1,000 modes.

Each case runs in a new process, so its time includes compiling the event and its memory is the
whole process's peak. The reference is an independent sampling estimate. Linux or macOS.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import scipy.stats  # noqa: F401  (its import is not part of the time)
from scipy.special import ndtr, ndtri

from mdao_rel import series, system_probability

INDEX = 4.0
KINDS = ("one factor", "rank 10", "full rank")


def directions_of(kind: str, modes: int) -> np.ndarray:
    rng = np.random.default_rng(modes)
    if kind == "one factor":
        loadings = rng.uniform(0.3, 0.95, modes)
        return np.column_stack([loadings, np.diag(np.sqrt(1 - loadings**2))])
    variables = 10 if kind == "rank 10" else modes + 10
    rows = rng.normal(size=(modes, variables)) / np.arange(1, variables + 1) ** 0.75
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def reference(directions: np.ndarray, batches: int = 50, size: int = 4000) -> tuple[float, float]:
    """Force one mode to fail and divide by the number that do: pf and its standard error."""
    rng = np.random.default_rng(0)
    means = []
    for _ in range(batches):
        forced = directions[rng.integers(len(directions), size=size)]
        u = rng.normal(size=forced.shape)
        depth = -ndtri(rng.random(size) * ndtr(-INDEX))
        u += forced * (depth - (u * forced).sum(axis=1))[:, None]
        means.append(np.mean(1 / (u @ directions.T >= INDEX).sum(axis=1)))
    total = len(directions) * ndtr(-INDEX)
    return total * np.mean(means), total * np.std(means, ddof=1) / np.sqrt(batches)


def measure(kind: str, modes: int) -> str:
    directions = directions_of(kind, modes)
    names = [f"m{i}" for i in range(modes)]
    correlation = directions @ directions.T
    start = time.process_time()
    result = system_probability(series(names), dict.fromkeys(names, INDEX), correlation)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    pf, noise = reference(directions)
    return (
        f"| {modes} | {kind} | {seconds:.3f} | {megabytes:.0f} | {result.pf:.4e} "
        f"| {result.error / result.pf:.2%} | {result.pf / pf - 1:+.2%} ± {noise / pf:.2%} |"
    )


def main() -> None:
    print("| Modes | Correlation | Seconds | Peak MB | pf | Stated error | From the reference |")
    print("|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for modes in (10, 100, 1000):
            for kind in KINDS:
                print(pool.submit(measure, kind, modes).result(), flush=True)


if __name__ == "__main__":
    main()

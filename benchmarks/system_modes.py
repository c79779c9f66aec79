"""Time, memory and error of system_probability for series systems of 10, 100 and 1,000 modes.

Each case runs in a new process, so its time includes compiling the event and its memory is the
whole process's peak. The reference is an independent sampling estimate. Linux or macOS.

With the argument "accuracy", it compares random events with deterministic integration instead.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import scipy.stats  # noqa: F401  (its import is not part of the time)
from scipy.special import ndtr, ndtri

from mdao_rel import (
    Event,
    ReliabilityWarning,
    at_least,
    cut_sets,
    fails,
    link_sets,
    series,
    system_probability,
)
from mdao_rel.events.diagram import Diagram
from mdao_rel.methods.system import system_index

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


def random_event(rng: np.random.Generator, names: list[str]) -> Event:
    sets = [rng.permutation(names)[: rng.integers(1, 5)] for _ in range(rng.integers(1, 7))]
    negated = [
        [~fails(x) if i and rng.random() < 0.5 else x for i, x in enumerate(s)] for s in sets
    ]
    vote = at_least(min(int(rng.integers(2, 6)), len(names)), names)
    return [series(names), vote, cut_sets(sets), link_sets(sets), cut_sets(negated)][
        rng.integers(5)
    ]


def along_rays(event: Event, names: list[str], beta: np.ndarray, rows: np.ndarray) -> float:
    """In two variables: exact along each ray, between the points where modes change state."""
    angles = (np.arange(2**15) + 0.37) * 2 * np.pi / 2**15
    cosines = np.column_stack([np.cos(angles), np.sin(angles)]) @ rows.T
    radii = beta / cosines
    radii = np.sort(np.where((radii > 0) & (radii < 50), radii, 50), axis=1)
    radii = np.pad(radii, ((0, 0), (1, 1)), constant_values=(0, 50))
    middle = (radii[:, 1:] + radii[:, :-1]) / 2
    margin = event.margin({x: beta[i] - cosines[:, i, None] * middle for i, x in enumerate(names)})
    return (-np.diff(np.exp(-(radii**2) / 2)) * (margin <= 0)).sum(axis=1).mean()


def over_factors(event: Event, names: list[str], beta: np.ndarray, loadings: np.ndarray) -> float:
    """For two common factors, on a grid."""
    ticks = np.arange(-11, 11, 0.08)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    z = (grid @ loadings.T - beta) / np.sqrt(1 - (loadings**2).sum(axis=1))
    weights = np.exp(-(grid**2).sum(axis=1) / 2)
    return Diagram(event, names).probability(ndtr(z), ndtr(-z)) @ weights / weights.sum()


def accuracy(count: int = 200) -> None:
    warnings.simplefilter("ignore", ReliabilityWarning)
    rng = np.random.default_rng(0)
    rows: dict[str, list] = {"`system_probability`": [], "`SystemReliabilityComp`": []}
    while len(rows["`system_probability`"]) < count:
        size = rng.choice([2, 3, 5, 8, 12, 20])
        names = [f"m{i}" for i in range(size)]
        event = random_event(rng, names)
        beta = rng.choice([0, 2, 3, 4, 6.5]) + rng.choice([0, 0.3, 1]) * rng.normal(size=size)
        unit = rng.normal(size=(size, 2)) + np.array([rng.choice([0, 1.5, 5, 50]), 0])
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        if rng.random() < 0.5:
            pf = along_rays(event, names, beta, unit)
        else:
            lengths = rng.uniform(rng.choice([0.1, 0.6, 0.97]), 0.99, (size, 1))
            pf = over_factors(event, names, beta, lengths * unit)
            unit = np.hstack([lengths * unit, np.diag(np.sqrt(1 - lengths[:, 0] ** 2))])
        if not 1e-14 < pf < 1 - 1e-6:
            continue
        precise = system_probability(event, dict(zip(names, beta, strict=True)), unit @ unit.T)
        results = precise, system_index(event, names, beta, unit)
        for row, result in zip(rows.values(), results, strict=True):
            miss, tail = abs(result.pf - pf), min(pf, 1 - pf)
            # The references themselves are good to about 1e-4.
            row.append((miss / tail, miss > result.error + 1e-4 * tail, bool(result.warnings)))
    print("| | Median error | 90% | 99% | Largest | Outside `error` | Warned |")
    print("|---|---|---|---|---|---|---|")
    for label, row in rows.items():
        errors, outside, warned = np.transpose(row)
        cells = " | ".join(f"{x:.3%}" for x in np.quantile(errors, [0.5, 0.9, 0.99, 1]))
        print(f"| {label} | {cells} | {outside.sum():.0f} | {warned.sum():.0f} |")


def sizes() -> None:
    print("| Modes | Correlation | Seconds | Peak MB | pf | Stated error | From the reference |")
    print("|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for modes in (10, 100, 1000):
            for kind in KINDS:
                print(pool.submit(measure, kind, modes).result(), flush=True)


if __name__ == "__main__":
    accuracy() if sys.argv[1:] == ["accuracy"] else sizes()

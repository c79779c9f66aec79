"""Error and model runs of each analysis method, on margins whose probability is known.

Without arguments: first and second order, as the ratio to the true probability. With "sampling":
how the errors of many seeds compare with what the samplers report. With "bias": the mean error of
"auto" on the curved margins. With "memory": the peak memory of 1e8 samples (Linux). The models
give no derivatives.
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, stats

import mdao_rel as mr

norm, chi2 = stats.norm, stats.chi2


def mean_of(function: Callable[[float], float], law: Any) -> float:
    limits = law.ppf(1e-16), law.isf(1e-16)
    return integrate.quad(lambda x: law.pdf(x) * function(x), *limits, epsabs=0, limit=400)[0]


# Each margin takes standard normal variables as rows.
PROBLEMS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray], float]] = {
    "plane": (10, lambda u: 5 - u.sum(axis=0) / 10**0.5, norm.sf(5)),
    "paraboloid": (
        5,
        lambda u: 3.5 - u[0] + np.sum(u[1:] ** 2, axis=0),
        mean_of(lambda squares: norm.sf(3.5 + squares), chi2(4)),
    ),
    "concave": (
        6,
        lambda u: 4 - u[0] - 0.1 * np.sum(u[1:] ** 2, axis=0),
        mean_of(lambda squares: norm.sf(4 - 0.1 * squares), chi2(5)),
    ),
    "sum of exponentials": (
        20,
        lambda u: -norm.logsf(u).sum(axis=0) - 8.951,
        stats.gamma.cdf(8.951, 20),
    ),
    "two design points": (
        2,
        lambda u: 8 - u[0] ** 2 - u[1],
        mean_of(lambda x: norm.sf(8 - x**2), norm),
    ),
    "hidden region": (
        20,
        lambda u: np.minimum(0.1 * (4 - u[0]), 5 * (3.2 - u[1:].sum(axis=0) / 19**0.5)),
        1 - norm.cdf(4) * norm.cdf(3.2),
    ),
    "corner": (2, lambda u: np.maximum(3 - u[0], 2 - u[1]), norm.sf(3) * norm.sf(2)),
    "pass or fail": (3, lambda u: np.where(u.sum(axis=0) > 27**0.5, -1.0, 1.0), norm.sf(3)),
    "fails near the medians": (
        100,
        lambda u: 0.1 * np.sum(u[1:] ** 2, axis=0) - 4.5 - u[0],
        mean_of(lambda squares: norm.sf(0.1 * squares - 4.5), chi2(99)),
    ),
}


def analyze(name: str, method: str, **options: Any) -> mr.Estimate:
    size, margin, _ = PROBLEMS[name]
    study = mr.Study(mr.FunctionModel(lambda u: {"g": margin(u.T)}, vectorized=True))
    study.add_random_var("u", mr.Normal(np.zeros(size), 1))
    study.add_limit_state("g", lower=0)
    return study.analyze("g", method, **options)


def approximation(name: str, method: str, **options: Any) -> str:
    try:
        estimate = analyze(name, method, **options)
    except mr.ConvergenceError:
        return "refused"
    ratio = estimate.pf / PROBLEMS[name][2]
    return f"{ratio:.3g}{', warns' * bool(estimate.warnings)} ({estimate.evaluations:,})"


def calibration(name: str, method: str, seeds: int) -> str:
    pf = PROBLEMS[name][2]
    estimates = [analyze(name, method, cov=0.1, seed=seed) for seed in range(seeds)]
    error = np.sqrt(np.mean([(estimate.pf / pf - 1) ** 2 for estimate in estimates]))
    held = np.mean([low <= pf <= high for low, high in (e.interval for e in estimates)])
    runs = np.mean([estimate.evaluations for estimate in estimates])
    return f"{runs:,.0f} | {error:.1%} | {held:.0%}"


def bias(name: str, seeds: int = 700) -> str:
    pf = PROBLEMS[name][2]
    estimates = [analyze(name, "auto", seed=seed) for seed in range(seeds)]
    errors = np.array([estimate.pf / pf - 1 for estimate in estimates])
    held = np.mean([low <= pf <= high for low, high in (e.interval for e in estimates)])
    spread = errors.std()
    return f"{errors.mean():+.2%} ± {spread / seeds**0.5:.2%} | {spread:.1%} | {held:.0%}"


def main(mode: str = "") -> None:
    if mode == "bias":
        for name in ("paraboloid", "concave", "sum of exponentials"):
            print(f"| {name} | {bias(name)} |", flush=True)
        return
    if mode == "memory":
        analyze("corner", "monte-carlo", cov=1e-3, max_runs=10**8)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{peak:.0f} MB, {time.process_time():.0f} s of CPU")
        return
    for name, (size, _, pf) in PROBLEMS.items():
        if mode == "sampling":
            cells = [calibration(name, "auto", 100), calibration(name, "subset", 40)]
        else:
            cells = [f"{size}", f"{pf:.1e}", approximation(name, "form")]
            cells += [approximation(name, "form", search="global"), approximation(name, "sorm")]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

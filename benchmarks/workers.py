"""Sampling the wing on one process and on two, and 1e8 vectorised samples in bounded memory."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

from mdao_rel_cases import wing

import mdao_rel as mr

WING_SAMPLES = 200
DESIGN = {
    "wing.twist_cp": [3.18, 3.85, -3.84],
    "wing.thickness_cp": [0.002, 0.0111, 0.0127],
    "alpha": 8.61,
}


def many_samples():
    study = mr.Study(mr.FunctionModel(lambda r, s: {"g": r - s}, vectorized=True))
    study.add_random_var("r", mr.Normal(10, 1))
    study.add_random_var("s", mr.Normal(4, 1))
    study.add_limit_state("g", lower=0)
    start = time.perf_counter()
    estimate = study.analyze("g", "monte-carlo", cov=1e-3, max_runs=10**8)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{estimate.evaluations} samples: pf {estimate.pf:.3g} (exact 1.10e-05),", end=" ")
    print(f"{time.perf_counter() - start:.0f} s, {megabytes:.0f} MB")


def sample_wing(study, executor, runs):
    start = time.perf_counter()
    study.analyze(
        wing.STRESS_MARGINS, "monte-carlo", design=DESIGN, max_runs=runs, executor=executor
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    many_samples()
    study = wing.build()
    serial = sample_wing(study, None, WING_SAMPLES)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        starting = sample_wing(study, pool, 100) - serial * 50 / WING_SAMPLES
        parallel = sample_wing(study, pool, WING_SAMPLES)
    print(
        f"{WING_SAMPLES} wing samples: {serial:.1f} s alone, {parallel:.1f} s on two workers,",
        end=" ",
    )
    print(f"{serial / parallel:.2f} times as fast; starting the workers took {starting:.0f} s more")

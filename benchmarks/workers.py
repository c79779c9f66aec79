"""Sampling the wing on one process and on two, and 1e8 vectorised samples in bounded memory."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import mdao_rel as mr
from mdao_rel_cases import wing

WING_SAMPLES, ROUNDS = 100, 12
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


def sample_wing(study, executor):
    start = time.perf_counter()
    study.analyze(
        wing.STRESS_MARGINS, "monte-carlo", design=DESIGN, max_runs=WING_SAMPLES, executor=executor
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    many_samples()
    study = wing.build()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        # Turn about, so that a machine's changing load falls on both alike.
        rounds = [(sample_wing(study, None), sample_wing(study, pool)) for _ in range(1 + ROUNDS)]
    print("Seconds alone and on two workers; the first round includes setting up:")
    print(", ".join(f"{alone:.1f} and {shared:.1f}" for alone, shared in rounds))
    for label, pick in (("in all", sum), ("by the best round of each", min)):
        serial, parallel = map(pick, zip(*rounds[1:], strict=True))
        print(
            f"{WING_SAMPLES} wing samples a round, {label}: {serial / parallel:.2f} times as fast"
        )

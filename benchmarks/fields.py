"""Time and memory for a study with a random field of 10,000 points (Linux)."""

import resource
import time

import numpy as np

import mdao_rel as mr


def study_of(kernel, length):
    study = mr.Study(lambda size, modulus: {"mass": size, "g": size * modulus.mean() - 60})
    study.add_design_var("size", 1.0, lower=0.1, upper=3)
    field = mr.RandomField(np.linspace(0, 10, 10_000), mr.LogNormal(70, 7), length, kernel)
    study.add_random_var("modulus", field)
    study.add_objective("mass")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    return study, field


WORK = {
    "first order": lambda study: study.analyze("g"),
    "sampling": lambda study: study.analyze("g", "auto"),
    "optimum": lambda study: study.optimize(),
}

if __name__ == "__main__":
    print("| Kernel | Variables | Work | Runs | CPU s | Peak MB |\n|---|---|---|---|---|---|")
    for kernel, length in (("gaussian", 1), ("exponential", 3)):
        for name, work in WORK.items():
            began = time.process_time()
            study, field = study_of(kernel, length)
            runs, seconds = work(study).evaluations, time.process_time() - began
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(
                f"| {kernel} | {field.dimension} | {name} | {runs} | {seconds:.1f} | {peak:.0f} |"
            )

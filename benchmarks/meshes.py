"""Runs, time and memory of the rocket case on a coarse and a fine mesh, each in its own process."""

import resource
import subprocess
import sys
import time
from collections import Counter

import openmdao.api as om

from mdao_rel import openmdao_internals as internals
from mdao_rel_cases import trajectory

SEGMENTS = 20, 200


def timed(owner, name, seconds, part):
    inner = getattr(owner, name)

    def wrapper(*args, **kwargs):
        began = time.process_time()
        try:
            return inner(*args, **kwargs)
        finally:
            seconds[part] += time.process_time() - began

    setattr(owner, name, wrapper)


def row(segments):
    study, seconds = trajectory.build(segments=segments // 2), Counter()
    problem = study._model.problem
    assert isinstance(problem, om.Problem)
    timed(problem.model, "run_solve_nonlinear", seconds, "model")
    timed(internals, "totals", seconds, "model")
    timed(internals, "total_colouring", seconds, "colouring")
    began = time.process_time()
    result = study.optimize()
    own = time.process_time() - began - seconds.total()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    states = sum(getattr(value, "size", 1) for value in result.design.values()) - 2
    counts = f"{states:,} | {result.evaluations} | {result.gradient_evaluations}"
    times = f"{seconds['model']:.1f} | {seconds['colouring']:.1f} | {own:.1f}"
    return f"| {segments} | {counts} | {times} | {megabytes:.0f} | {result.objective:.5f} |"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(row(int(sys.argv[1])))
    else:
        print(
            "| Segments | States | Runs | Gradients | The model, s | Colouring, s | The rest, s "
            f"| Peak MB | Propellant, kg |\n{'|---' * 9}|",
            flush=True,
        )
        for segments in SEGMENTS:
            subprocess.run([sys.executable, __file__, str(segments)], check=True)

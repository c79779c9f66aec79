"""Model runs against the number of random variables, and the package's own time per run."""

import resource
import signal
import time
import timeit
from collections import Counter

import numpy as np
from design_problems import PROBLEMS

import mdao_rel as mr


def chain(count):
    """The stretch of a chain whose links each have a random stiffness, with adjoint derivatives."""
    lengths = np.exp(-np.arange(count) / 5) / np.exp(-np.arange(count) / 5).sum()

    def model(size, stiffness, load):
        return {"mass": size, "stretch": load / size * (lengths / stiffness).sum()}

    def derivatives(size, stiffness, load):
        stretch = model(size, stiffness, load)["stretch"]
        to_stiffness = -load / size * lengths / stiffness**2
        return {
            "mass": {"size": 1.0},
            "stretch": {"size": -stretch / size, "load": stretch / load, "stiffness": to_stiffness},
        }

    study = mr.Study(mr.FunctionModel(model, jac=derivatives))
    study.add_design_var("size", val=3, lower=0.1, upper=10)
    study.add_random_var("stiffness", mr.LogNormal(np.ones(count), cov=0.2))
    study.add_random_var("load", mr.Gumbel(1, 0.1))
    study.add_objective("mass")
    study.add_limit_state("stretch", upper=1)
    study.add_reliability_constraint("stretch", beta=3)
    return study


def shares(work):
    """The shares of the time spent in the model, in OpenMDAO and in this package.

    A sample goes to whichever of them is innermost on the stack, so each is charged for the NumPy
    and SciPy that it calls.
    """
    owners = {"design_problems": "model", "openmdao": "OpenMDAO", "mdao_rel": "package"}
    samples = Counter()

    def sample(number, frame):
        while frame is not None:
            if owner := owners.get(frame.f_globals.get("__name__", "").partition(".")[0]):
                samples[owner] += 1
                return
            frame = frame.f_back

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    while samples.total() < 2000:
        work()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {owner: samples[owner] / samples.total() for owner in owners.values()}


def print_overheads():
    """The milliseconds a run of this package and of OpenMDAO, set-up and gradients included."""
    jobs = {}
    for name in ("two variables, normal", "cantilever", "short column"):
        problem = PROBLEMS[name]
        for jac, label in ((problem.jacobian, name), (None, f"{name}, by differences")):
            jobs[label] = problem.study(model=mr.FunctionModel(problem.function, jac)).optimize
    # Turn about, so that each gets its share of the moments when the machine is undisturbed.
    rounds = [
        [timeit.timeit(job, "gc.enable()", time.process_time, 1) for job in jobs.values()]
        for _ in range(60)
    ]
    print("| Problem | Runs | Gradients | This package, ms a run | OpenMDAO, ms a run |")
    print("|---|---|---|---|---|")
    for (label, job), seconds in zip(jobs.items(), np.min(rounds, axis=0), strict=True):
        result, share = job(), shares(job)
        own, openmdao = (
            1e3 * seconds * share[owner] / result.evaluations for owner in ("package", "OpenMDAO")
        )
        counts = f"{result.evaluations} | {result.gradient_evaluations}"
        print(f"| {label} | {counts} | {own:.2f} | {openmdao:.2f} |")


if __name__ == "__main__":
    print_overheads()
    print("\n| Random variables | Runs | Gradients | CPU s | Peak MB |\n|---|---|---|---|---|")
    for count in (10, 100, 1000):
        start = time.process_time()
        result = chain(count - 1).optimize()
        assert result.success
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        figures = count, result.evaluations, result.gradient_evaluations
        print(
            "| {} | {} | {} |".format(*figures),
            f"{time.process_time() - start:.2f} | {megabytes:.0f} |",
        )

"""Model runs against the number of random variables, and the package's own time per run."""

import resource
import time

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


def overhead(problem, has_derivatives):
    """Milliseconds outside the model for each run or gradient, at best of five."""
    inside = 0.0

    def timed(function):
        def call(**inputs):
            nonlocal inside
            start = time.process_time()
            outputs = function(**inputs)
            inside += time.process_time() - start
            return outputs

        return call

    model = mr.FunctionModel(
        timed(problem.function), timed(problem.jacobian) if has_derivatives else None
    )
    best = np.inf
    for _ in range(5):
        inside, start = 0.0, time.process_time()
        result = problem.study(model=model).optimize()
        calls = result.evaluations + result.gradient_evaluations
        best = min(best, 1e3 * (time.process_time() - start - inside) / calls)
    return best


if __name__ == "__main__":
    print("| Problem | ms a call, with derivatives | with differences |\n|---|---|---|")
    for name in ("two variables, normal", "cantilever", "short column"):
        times = (f"{overhead(PROBLEMS[name], supplied):.2f}" for supplied in (True, False))
        print(f"| {name} |", " | ".join(times), "|")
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

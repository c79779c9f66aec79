"""Cycles and model runs of target cascading as a hierarchy widens, and on the bundled cases."""

import sys
import time

import numpy as np

import mdao_rel as mr
from mdao_rel_cases import allocation, geometric


def link(compliance):
    """A link whose flexure adds to that of a chain, with a stress limit of its own."""

    def values(width, depth, load):
        return {
            "mass": width * depth,
            "flexure": compliance * load / (width * depth**3),
            "stress": load / (width * depth**2),
        }

    def slopes(width, depth, load):
        _, flexure, stress = values(width, depth, load).values()
        return {
            "mass": {"width": depth, "depth": width},
            "flexure": {
                "width": -flexure / width,
                "depth": -3 * flexure / depth,
                "load": flexure / load,
            },
            "stress": {
                "width": -stress / width,
                "depth": -2 * stress / depth,
                "load": stress / load,
            },
        }

    study = mr.Study(mr.FunctionModel(values, slopes))
    study.add_design_var("width", 1.0, lower=0.3, upper=5)
    study.add_design_var("depth", 1.0, lower=0.3, upper=2.5)
    study.add_random_var("load", mr.Normal(1, 0.1))
    study.add_objective("mass")
    study.add_limit_state("stress", upper=0.8)
    study.add_reliability_constraint("stress", beta=3)
    return study


def chain(count):
    model = mr.FunctionModel(
        lambda **parts: {"total": sum(parts.values())},
        lambda **parts: {"total": dict.fromkeys(parts, 1.0)},
    )
    top = mr.Study(model)
    top.add_limit_state("total", upper=0.5 * count)
    top.add_reliability_constraint("total", beta=3)
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("chain", top)
    for k, compliance in enumerate(np.geomspace(0.5, 8, count)):
        name = f"link{k}"
        hierarchy.add_element(name, link(compliance), parent="chain", responses={"flexure": name})
    return hierarchy


PROBLEMS = {
    "5 children": lambda: chain(5),
    "50 children": lambda: chain(50),
    "geometric": geometric.build,
    "geometric, differenced": lambda: geometric.build(derivatives=False),
    "allocation": allocation.build,
}


def main():
    print("| Problem | Cycles | Runs | Gradients | CPU seconds | Objective | All-in-one |")
    print("|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or PROBLEMS:
        start = time.process_time()
        result = PROBLEMS[name]().optimize()
        seconds = time.process_time() - start
        whole = PROBLEMS[name]().optimize("all-in-one")
        print(
            f"| {name} | {result.cycles} | {result.evaluations} | {result.gradient_evaluations} "
            f"| {seconds:.0f} | {result.objective:.7g} | {whole.objective:.7g} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

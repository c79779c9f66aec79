"""Cycles, model runs and time as a hierarchy widens, and on the bundled cases."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


# Each problem, and the methods that it is solved by.
PROBLEMS = {
    "5 children": (lambda: chain(5), ["cascade"]),
    "50 children": (lambda: chain(50), ["cascade"]),
    "500 children": (lambda: chain(500), ["cascade"]),
    "geometric": (geometric.build, ["cascade", "moments"]),
    "allocation": (allocation.build, ["cascade", "moments"]),
}


def row(name, method, driver, label):
    start = time.process_time()
    result = PROBLEMS[name][0]().optimize(method, driver)
    seconds, each = time.process_time() - start, list(result.element_evaluations.values())
    cells = [name, label, result.cycles, result.evaluations, result.gradient_evaluations]
    cells += [f"{np.median(each):.0f}", f"{seconds:.1f}", f"{result.objective:.7g}"]
    print(f"| {' | '.join(map(str, cells))} |{'' if result.success else ' failed'}", flush=True)


def row_of_commit(name, commit):
    """The default of an earlier commit, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        packages = ["git", "archive", commit]
        archive = subprocess.check_output(packages, cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        call = f"import hierarchy; hierarchy.row({name!r}, 'cascade', 'slsqp', {commit!r})"
        paths = os.pathsep.join([folder, f"{folder}/cases", str(Path(__file__).parent)])
        environment = os.environ | {"PYTHONPATH": paths}
        subprocess.run([sys.executable, "-c", call], cwd=folder, env=environment, check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--driver", default="slsqp")
    parser.add_argument("--beside", metavar="COMMIT", help="also time this commit on 50 children")
    args = parser.parse_args()
    print("| Problem | Method | Cycles | Runs | Gradients | Median element | CPU s | Objective |")
    print("|---|---|---|---|---|---|---|---|", flush=True)
    for name in args.problems:
        for method in PROBLEMS[name][1]:
            row(name, method, args.driver, method)
        if args.beside and name == "50 children":
            row_of_commit(name, args.beside)


if __name__ == "__main__":
    main()

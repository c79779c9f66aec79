"""Optimises seeded problems of many shapes, and judges each result by an independent truth.

A result is right if it has success, its design is within 0.02 of the target index or above it, and
its cost within 0.3% of the optimum or below it. Any other result with success is a false success,
whatever its warnings. An impossible target is answered rightly by a failure that names the
requirement.

With --hierarchies the problems are trees and loops of parts, the truth is the first-order optimum
of their merged equations, and a cost within 0.5% of it is right.

With --verify the truth is the true probability. It must be within 1.1 times the target, and the
cost within 0.5% of the true optimum, unless the result says that it may not be the best.

With --inputs the loads are counts, mixtures, copulas, fields and the like, and the truth is the
true probability. Where first order is not exact for them, the study verifies its design.

With --surrogate nothing is optimised. Each problem's probability is estimated at its optimum, and
the table counts how often the 95% interval holds the truth.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special
from stress_problems import inputs, merged, networks, verified
from stress_problems.families import FAMILIES
from stress_problems.hierarchies import HierarchyStatement
from stress_problems.studies import REQUIREMENT, Statement

import mdao_rel as mr

ALL_FAMILIES = [*FAMILIES, *networks.FAMILIES, *inputs.FAMILIES]
INDEX_TOLERANCE, COST_TOLERANCE = 0.02, 3e-3
HIERARCHY_COST_TOLERANCE = VERIFIED_COST_TOLERANCE = 5e-3
PF_TOLERANCE, FAR_OFF = 1.1, 1.5
# Where there are several local optima, a design is compared with those within this factor.
NEARBY = 1.02
# A model that is written in two ways must give one cost, to this share.
TWIN_TOLERANCE = 1e-4
VERDICTS = RIGHT, FAILURE, EXCEPTION, FALSE = (
    "right",
    "honest failure",
    "exception",
    "false success",
)


@dataclass(frozen=True)
class Outcome:
    seed: int
    family: str
    verdict: str
    runs: int
    seconds: float
    detail: str = ""
    # For an impossible target, the runs of the same problem with its bounds widened.
    feasible_runs: int = 0


def draw(seed, family=None):
    """The seed's family, which goes round in turn unless it is given, and its problem."""
    family, rng = family or list(FAMILIES)[seed % len(FAMILIES)], np.random.default_rng(seed)
    while True:
        with suppress(ArithmeticError):  # a shape whose truth does not settle can judge nothing
            return family, Statement.drawn(FAMILIES[family](rng), rng)


def judge(stated, result):
    """The verdict on a result, and its reason."""
    shape, design = stated.shape, np.atleast_1d(result.design["size"]) / stated.units[0]
    if not result.success:
        is_right = not shape.is_feasible and f"'{REQUIREMENT}" in result.message
        return (RIGHT if is_right else FAILURE), result.message
    if not shape.reaches(design, shape.beta - INDEX_TOLERANCE):
        return FALSE, "the design is unsafe"
    best = shape.optimum_near(design, NEARBY) if shape.is_multimodal else shape.optimum
    excess = shape.cost(design) / shape.cost(best) - 1
    if excess > COST_TOLERANCE and shape.reaches(best, shape.beta - 1e-3):
        return FALSE, f"the design costs {excess:.2%} too much"
    return RIGHT, ""


def attempt(seed, family=None, **options):
    """Draw a problem, optimise it with these options, and judge the result."""
    family, stated = draw(seed, family)
    began, feasible_runs, is_first_order = time.process_time(), 0, "verify" not in options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = stated.study(stated.shape.coupling is not None).optimize(**options)
            seconds = time.process_time() - began
            has_twin = is_first_order and stated.shape.coupling
            twin = stated.study().optimize(**options) if has_twin else result
            if is_first_order and not stated.shape.is_feasible:
                widened = replace(stated, shape=replace(stated.shape, upper=50.0))
                feasible_runs = widened.study().optimize(**options).evaluations
        except Exception as error:
            return Outcome(seed, family, EXCEPTION, 0, 0.0, f"{type(error).__name__}: {error}")
    verdict, detail = (judge if is_first_order else judge_verified)(stated, result)
    if verdict == RIGHT and twin is not result:
        verdict, detail = judge(stated, twin)
        if verdict == RIGHT and abs(twin.objective / result.objective - 1) > TWIN_TOLERANCE:
            verdict, detail = FALSE, "the states and the solver give different optima"
    return Outcome(seed, family, verdict, result.evaluations, seconds, detail, feasible_runs)


def judge_verified(stated, result):
    shape, design = stated.shape, np.atleast_1d(result.design["size"]) / stated.units[0]
    if not result.success:
        return judge(stated, result)
    modes = [None] if shape.failures else range(len(result.reliability))
    worst = max(verified.true_pf(shape, design, k)[0] for k in modes) / special.ndtr(-shape.beta)
    if worst > PF_TOLERANCE:
        return FALSE, f"the true probability is {worst:.2f} times its target"
    excess = shape.cost(design) / shape.cost(verified.true_optimum(shape, design)) - 1
    if excess > VERIFIED_COST_TOLERANCE and "may not be the best" not in result.message:
        return FALSE, f"the design costs {excess:.2%} too much"
    return RIGHT, f"{worst:.3f} {excess:.2%} {result.message}"


@dataclass(frozen=True)
class Interval:
    """An estimate over the truth. It `is_warned` if it doubts itself; a hand-over is no doubt."""

    seed: int
    family: str
    ratio: float
    holds: bool
    is_warned: bool
    is_sampled: bool
    runs: int
    seconds: float
    detail: str


def estimate(seed, family=None):
    """Draw a problem, and estimate the probability of its optimum by a surrogate."""
    family, stated = draw(seed, family)
    shape, began = stated.shape, time.process_time()
    study, event = stated.study(shape.coupling is not None), mr.at_least(shape.failures or 1, "g")
    design = 1.001 * shape.optimum  # clear of any limit without scatter
    options = {"design": {"size": design * stated.units[0]}, "on_failure": "count"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = study.analyze(event, "surrogate", seed=seed, **options)
    seconds, (pf, _) = time.process_time() - began, verified.true_pf(shape, design)
    is_sampled, (low, high) = found.method != "surrogate", found.interval
    is_warned = any(
        "failed and were counted" not in w for w in found.warnings[: -1 if is_sampled else None]
    )
    given = bool(low <= pf <= high), is_warned, is_sampled, found.evaluations, seconds
    return Interval(seed, family, found.pf / pf if pf else 1.0, *given, " ".join(found.warnings))


def report_intervals(outcomes):
    def is_far_off(o):
        return not (o.holds or o.is_warned or 1 / FAR_OFF < o.ratio < FAR_OFF)

    print("| Family | Problems | Held | Far off | Sampled instead | Median runs | Most runs |")
    print("|---|---|---|---|---|---|---|")
    for family in [*FAMILIES, "all"]:
        if own := [o for o in outcomes if family in (o.family, "all")]:
            tests = (lambda o: o.holds), is_far_off, (lambda o: o.is_sampled)
            runs, counts = [o.runs for o in own], [sum(map(test, own)) for test in tests]
            row = [family.replace("_", " "), len(own), *counts, round(np.median(runs)), max(runs)]
            print(f"| {' | '.join(map(str, row))} |")
    errors = [np.log(o.ratio) for o in outcomes if not o.is_sampled]
    print(f"The surrogates erred by {np.mean(errors):.1%} on average, ± {np.std(errors):.1%}.")
    print(f"{sum(o.seconds for o in outcomes):.0f} s of CPU in the studies")
    return any(map(is_far_off, outcomes)) or sum(o.holds for o in outcomes) < 0.93 * len(outcomes)


def draw_hierarchy(seed, family=None):
    names, rng = list(networks.FAMILIES), np.random.default_rng(seed)
    family = family or names[seed % len(names)]
    while True:
        with suppress(ArithmeticError), np.errstate(all="ignore"):
            return family, HierarchyStatement.drawn(networks.FAMILIES[family](rng), rng)


def attempt_hierarchy(seed, family=None, **options):
    """Draw a hierarchy, optimise it with these options, and judge the result."""
    family, stated = draw_hierarchy(seed, family)
    began, network = time.process_time(), stated.network
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = stated.hierarchy().optimize(**options)
        except Exception as error:
            return Outcome(seed, family, EXCEPTION, 0, 0.0, f"{type(error).__name__}: {error}")
    spent, design = (result.evaluations, time.process_time() - began), stated.design_of(result)
    if not result.success:
        return Outcome(seed, family, FAILURE, *spent, result.message)
    if not merged.reaches(network, design, network.beta - INDEX_TOLERANCE):
        return Outcome(seed, family, FALSE, *spent, "the design is unsafe")
    if (
        excess := network.cost(design) / network.cost(stated.optimum) - 1
    ) > HIERARCHY_COST_TOLERANCE:
        return Outcome(seed, family, FALSE, *spent, f"the design costs {excess:.2%} too much")
    return Outcome(seed, family, RIGHT, *spent)


def attempt_inputs(seed, family=None, **options):
    """Draw members under loads of one kind, optimise them, and judge the result."""
    names, rng = list(inputs.FAMILIES), np.random.default_rng(seed)
    family, stated = family or names[seed % len(names)], None
    while stated is None:
        with suppress(ArithmeticError):
            stated = inputs.LoadedMembers(family, rng)
    began, options = time.process_time(), {"verify": not stated.loads.is_exact} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = stated.study().optimize(**options)
        except Exception as error:
            return Outcome(seed, family, EXCEPTION, 0, 0.0, f"{type(error).__name__}: {error}")
    spent, design = (result.evaluations, time.process_time() - began), result.design["size"]
    if not result.success:
        return Outcome(seed, family, FAILURE, *spent, result.message)
    ratio = stated.pf(np.asarray(design)) / special.ndtr(-stated.beta)
    excess = stated.cost(design) / stated.cost(stated.optimum) - 1
    is_heavy = excess > VERIFIED_COST_TOLERANCE and "may not be the best" not in result.message
    detail = f"{ratio:.3f} times the target, and {excess:.2%} above the optimum. {result.message}"
    return Outcome(
        seed, family, FALSE if ratio > PF_TOLERANCE or is_heavy else RIGHT, *spent, detail
    )


def table(outcomes):
    headings = ["Family", "Problems", *map(str.capitalize, VERDICTS), "Median runs", "Most runs"]
    rows = [headings, ["---"] * len(headings)]
    for family in [*ALL_FAMILIES, "all"]:
        if own := [o for o in outcomes if family in (o.family, "all")]:
            counts = [sum(o.verdict == verdict for o in own) for verdict in VERDICTS]
            runs = [o.runs for o in own]
            name = family.replace("_", " ")
            rows.append([name, len(own), *counts, round(np.median(runs)), max(runs)])
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--hierarchies", action="store_true")
    parser.add_argument("--inputs", action="store_true")
    parser.add_argument("--surrogate", action="store_true")
    parser.add_argument("--verify", choices=["surrogate", "sampling"])
    parser.add_argument("--all", action="store_true", help="print a line for right answers too")
    parser.add_argument("--families", nargs="+", choices=ALL_FAMILIES)
    parser.add_argument("--method", help="by default the package's own")
    parser.add_argument("--driver", default="slsqp")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    names, chosen = list(FAMILIES), attempt
    if args.hierarchies:
        names, chosen = list(networks.FAMILIES), attempt_hierarchy
    elif args.inputs:
        names, chosen = list(inputs.FAMILIES), attempt_inputs
    seeds = range(args.first, args.first + args.count)
    seeds = [seed for seed in seeds if names[seed % len(names)] in (args.families or names)]
    options = {"driver": args.driver} | ({"method": args.method} if args.method else {})
    options |= {"verify": args.verify, "on_failure": "count"} if args.verify else {}
    outcomes = []
    with ProcessPoolExecutor(args.workers) as pool:
        if args.surrogate:
            for o in pool.map(estimate, seeds):
                outcomes.append(o)
                if args.all or not o.holds:
                    figures = f"{o.ratio:.3f} of the truth, {o.runs} runs, {o.seconds:.0f} s"
                    print(f"{o.seed} {o.family}: {figures}. {o.detail}", flush=True)
            return report_intervals(outcomes)
        for o in pool.map(partial(chosen, **options), seeds):
            outcomes.append(o)
            if args.all or o.verdict != RIGHT:
                print(
                    f"{o.seed} {o.family}: {o.verdict}, {o.runs} runs, {o.seconds:.0f} s:",
                    o.detail,
                    flush=True,
                )
    print(table(outcomes))
    if ratios := [o.runs / o.feasible_runs for o in outcomes if o.feasible_runs]:
        print(f"An impossible target took a median of {np.median(ratios):.1f} times the runs of a")
        print(f"feasible one, and at most {max(ratios):.1f} times.")
    print(f"{sum(o.seconds for o in outcomes):.0f} s of CPU in the studies")
    return any(o.verdict in (EXCEPTION, FALSE) for o in outcomes)


if __name__ == "__main__":
    sys.exit(main())

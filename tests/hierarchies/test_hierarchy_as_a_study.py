"""A hierarchy's `analyze`, `verify`, `sweep` and `adopt`."""

import numpy as np
import pytest
from hierarchy_problems import GUST, Hierarchy, chain, crane, glider, glider_area, members
from scipy import special, stats

import mdao_rel as mr


@pytest.mark.parametrize(
    ("method", "options"),
    [("form", {}), ("importance", {"cov": 0.02}), ("surrogate", {"cov": 0.02})],
)
def test_an_analysis_goes_round_the_loop(method, options):
    design = {"spar.area": glider_area(1e-4)}
    estimate = glider().analyze("spar.stress", method, design=design, **options)
    assert estimate.pf == pytest.approx(1e-4, rel=3 * options.get("cov", 1e-3))


def test_an_analysis_counts_every_run_of_every_element():
    runs = []

    def model(size, load, given=0.0):
        runs.append(size)
        return {"out": given + load / size}

    study = mr.Study(model)
    study.add_design_var("size", 1.0)
    study.add_random_var("load", mr.Normal(1, 0.1))
    study.add_limit_state("out", upper=2.3)
    hierarchy = Hierarchy()
    for name in "abc":
        hierarchy.add_element(name, study)
    hierarchy.connect("a.out", "b.given")
    estimate = hierarchy.analyze("b.out")
    assert estimate.beta == pytest.approx(0.3 / np.hypot(0.1, 0.1), abs=1e-4)
    assert estimate.evaluations == len(runs)


@pytest.mark.slow
@pytest.mark.parametrize("verify", [True, "surrogate"])
def test_verification_mends_what_first_order_misses(verify):
    """Three offsets add up in squares to a noncentral chi-square."""
    part = mr.Study(mr.FunctionModel(lambda offset: {"square": offset**2}, vectorized=True))
    part.add_random_var("offset", mr.Normal(1, 1))

    def fit(room, a, b, c):
        return {"cost": room, "left": room - a - b - c}

    top = mr.Study(mr.FunctionModel(fit, vectorized=True))
    top.add_design_var("room", 20.0, lower=1, upper=100)
    top.add_objective("cost")
    top.add_limit_state("left", lower=0)
    top.add_reliability_constraint("left", pf=1e-3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for name in "abc":
        hierarchy.add_element(name, part, parent="top", responses={"square": name})
    truth = stats.ncx2(3, 3)
    assert truth.sf(hierarchy.optimize().objective) > 2e-3
    result = hierarchy.optimize(verify=verify)
    assert result.success
    assert truth.sf(result.objective) == pytest.approx(1e-3, rel=0.15)
    assert result.reliability["top.left"].sampled.pf == pytest.approx(
        truth.sf(result.objective), rel=0.15
    )


def test_a_budget_is_verified():
    result = members([1.0, 2.0], [GUST] * 2, pf=1e-3).optimize(verify=True)
    reached = GUST.to_scipy().sf(list(result.design.values())).sum()
    assert result.success
    assert result.reliability["budget"].sampled.pf == pytest.approx(reached, rel=0.12)
    assert reached == pytest.approx(1e-3, rel=0.12)


def test_a_sweep_changes_one_requirement_or_all():
    areas = [r.design["spar.area"] for r in glider().sweep(pf=[1e-2, 1e-4]).runs.values()]
    assert areas == pytest.approx([glider_area(1e-2), glider_area(1e-4)], rel=1e-3)
    hierarchy = members([1.0, 1.0], [mr.Normal(2, 0.1)] * 2, beta=3)
    swept = hierarchy.sweep(pf=[2e-2, 2e-5], requirement="budget").runs.values()
    each = 2 - 0.1 * special.ndtri([1e-2, 1e-5])
    assert [own.objective for own in swept] == pytest.approx(2 * each, rel=2e-4)
    assert hierarchy.optimize().reliability["budget"].beta == pytest.approx(3, abs=2e-3)
    with pytest.raises(mr.InputError, match="Did you mean 'budget'"):
        hierarchy.sweep(beta=[3], requirement="budgets")


def test_an_adopted_design_runs_in_each_elements_own_problem():
    hierarchy = crane()
    result = hierarchy.optimize()
    hierarchy.adopt(result.design)
    problems = {name: own.study._model._problem for name, own in hierarchy._elements.items()}
    for problem in problems.values():
        problem.run_model()
    assert problems["end"].get_val("depth", "m") == pytest.approx(problems["mast"]["depth"])
    assert problems["arm"]["joint"] == pytest.approx(result.design["arm.joint"])
    sags = sum(problems[name].get_val("sag", "cm") for name in ("arm", "mast"))
    assert problems["crane"]["tip"] == pytest.approx(sags)
    masses = sum(problems[name]["mass"][0] for name in ("root", "end", "arm", "mast"))
    assert masses == pytest.approx(result.objective)
    with pytest.raises(mr.InputError, match="Functions hold no design"):
        chain().adopt({"rod0.area": 1.0})

"""Quantiles and superquantiles, against closed forms."""

import numpy as np
import openmdao.api as om
import pytest
from goal_problems import assert_totals_match_differences, least, tie
from scipy import stats

import mdao_rel as mr

Z99 = stats.norm.isf(0.01)


def tail_mean(law, level):
    end = {"lb" if level >= 0.5 else "ub": law.ppf(level)}
    return law.expect(conditional=True, **end)


@pytest.mark.parametrize("level", [1e-4, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("kind", ["quantile", "superquantile"])
def test_of_a_product_of_lognormals_in_an_array(kind, level):
    study = mr.Study(lambda d, a, b: {"y": np.array([a * b / d, d * a / b**2]), "cost": d})
    study.add_design_var("d", val=3, lower=2, upper=5)
    study.add_random_var("a", stats.lognorm(0.3))
    study.add_random_var("b", stats.lognorm(0.2))
    study.add_objective("cost")
    study.add_statistic("tail", "y", **{kind: level})
    study.add_constraint("tail", upper=1e3)
    result = study.optimize()
    laws = stats.lognorm(np.hypot(0.3, 0.2), scale=1 / 2), stats.lognorm(0.5, scale=2)
    exact = [law.ppf(level) if kind == "quantile" else tail_mean(law, level) for law in laws]
    assert result.success
    assert result.constraints["tail"] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"method": m} for m in ("single-loop", "sora", "pma", "ria")] + [{"driver": "cobyla"}],
    ids=str,
)
def test_as_an_objective_beside_a_requirement(options):
    study = mr.Study(lambda size, load: {"cost": size + load / size, "room": 60 * size - load})
    study.add_design_var("size", val=5, lower=1, upper=40)
    study.add_random_var("load", load := stats.gumbel_r(90, 16))
    study.add_statistic("bad_year", "cost", superquantile=0.95)
    study.add_objective("bad_year")
    study.add_limit_state("room", lower=0)
    study.add_reliability_constraint("room", beta=3)
    result = study.optimize(**options)
    assert result.success
    assert result.objective == pytest.approx(2 * np.sqrt(tail_mean(load, 0.95)), rel=1e-4)


def test_a_worse_extreme_elsewhere_is_found_and_followed():
    def model(d, x):
        return {"y": (0.2 * x + np.logaddexp(0, -8 * (x + 1.5)) / 2) / d, "cost": d}

    study = mr.Study(model)
    study.add_design_var("d", val=1, lower=0.1, upper=9)
    study.add_random_var("x", mr.Normal(0, 1))
    study.add_objective("cost")
    study.add_statistic("high", "y", quantile=0.99)
    study.add_constraint("high", upper=1)
    result = study.optimize()
    assert result.success
    assert result.objective == pytest.approx(model(1, -Z99)["y"], rel=1e-4)


def test_an_output_that_peaks_within_its_scatter_is_no_success():
    study = mr.Study(lambda d, x: {"y": (10 - (x - 0.5) ** 2) / d, "cost": d})
    study.add_design_var("d", val=5, lower=1, upper=20)
    study.add_random_var("x", mr.Normal(0, 1))
    study.add_objective("cost")
    study.add_statistic("high", "y", quantile=0.99)
    study.add_constraint("high", upper=1)
    with pytest.warns(mr.ReliabilityWarning, match="'high' is wrong"):
        assert not study.optimize().success


def test_two_equal_tails_are_named():
    study = mr.Study(lambda d, x: {"y": (x + 0.05) ** 2 / d, "cost": d})
    study.add_design_var("d", val=5, lower=1, upper=20)
    study.add_random_var("x", mr.Normal(0, 1))
    study.add_objective("cost")
    study.add_statistic("high", "y", quantile=0.99)
    study.add_constraint("high", upper=1)
    assert "reached in several ways" in study.optimize().message


def test_verify_says_that_it_stays_first_order():
    study = tie(vectorized=True)
    study.add_statistic("high", "stress", quantile=0.99)
    study.add_constraint("high", upper=25)
    study.add_reliability_constraint("margin", beta=2)
    result = study.optimize(verify=True)
    assert result.objective == pytest.approx((100 + 20 * Z99) / 25, rel=1e-4)
    assert "verify does not check quantiles" in result.message


def test_of_a_state_and_in_other_units():
    problem = om.Problem(reports=False)
    equations = ["gap = area * sin(alpha) - weight", "angle = alpha", "mass = 2 * area"]
    comp = om.ExecComp(equations, angle={"units": "rad"}, alpha=0.1, area=25.0)
    problem.model.add_subsystem("wing", comp, promotes=["*"])
    study = mr.Study(problem)
    study.add_design_var("area", lower=14, upper=100)
    study.add_random_var("weight", mr.Normal(10, 1))
    study.add_state("alpha", solves="gap")
    study.add_objective("mass")
    study.add_statistic("steep", "angle", quantile=0.99)
    study.add_constraint("steep", upper=30, units="deg")
    assert study.optimize().design["area"] == pytest.approx(2 * (10 + Z99), rel=1e-4)


def test_derivatives_and_replay():
    study = tie(load=mr.LogNormal(100, 30))
    study.add_statistic("low", "margin", superquantile=0.02)
    study.add_constraint("low", lower=0)
    assert_totals_match_differences(study.build_problem(), ["low"], ["size", "strength:std"])
    assert study.optimize(record="run").success
    run = mr.load_run("run")
    assert run.replay(study, reversed(range(len(run.iterations)))) == ()


def test_a_trade_off_between_two_variables():
    study = mr.Study(lambda a, b, p, q: {"sag": p / a + q / b, "cost": a + 2 * b})
    for name in "ab":
        study.add_design_var(name, val=5, lower=0.5, upper=50)
    study.add_random_var("p", mr.Normal(2, 1))
    study.add_random_var("q", mr.Normal(3, 0.3))
    study.add_objective("cost")
    study.add_statistic("high", "sag", quantile=0.99)
    study.add_constraint("high", upper=1)
    exact = least(lambda r: (r + 2) * (2 / r + 3 + Z99 * np.hypot(1 / r, 0.3)), 0.1, 10)
    assert study.optimize().objective == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quantile": 1}, "between 0 and 1"),
        ({"superquantile": 0}, "between 0 and 1"),
        ({"quantile": 99}, "not 99"),
        ({"quantile": "high"}, "quantile"),
        ({"quantile": 0.9, "superquantile": 0.9}, "both quantile and superquantile"),
        ({"quantile": 0.9, "std": 3}, "both quantile and mean"),
        ({"quantile": 0.9, "method": "taylor"}, "no use for a quantile"),
        ({"quantile": 0.9, "order": 3}, "no use for a quantile"),
        ({"superquantile": 0.9, "order": 30}, "from 2 to 8"),
    ],
    ids=str,
)
def test_bad_input(options, words):
    with pytest.raises(mr.InputError, match=words):
        tie().add_statistic("high", "stress", **options)

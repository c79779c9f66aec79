"""Failure costs, against closed forms and quadrature."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from goal_problems import assert_totals_match_differences, least, least_of_two, tie, tie_pf
from scipy import integrate, optimize, special, stats
from scipy.special import ndtr

import mdao_rel as mr


def assert_reaches(result, exact, rel=1e-5):
    assert result.success, result.message
    assert result.objective == pytest.approx(exact, rel=rel, abs=0)


@pytest.mark.parametrize(
    "options",
    [{"method": m} for m in ("single-loop", "sora", "pma", "ria")] + [{"driver": "cobyla"}],
    ids=str,
)
def test_from_a_start_that_fails_for_certain(options):
    study = tie(start=1.0)
    study.add_failure_cost("margin", 1000)
    result = study.optimize(**options)
    assert_reaches(result, least(lambda size: size + 1000 * tie_pf(size)))
    risk, size = result.risks["margin"], result.design["size"]
    assert risk.expected_cost == pytest.approx(1000 * tie_pf(size), rel=1e-4)
    assert (len(risk.estimate.design_points), result.reliability) == (1, {})


def test_a_risk_that_falls_by_ten_orders_of_magnitude():
    study = tie()
    study.add_failure_cost("margin", 1e12)
    assert_reaches(study.optimize(), least(lambda size: size + 1e12 * tie_pf(size)))


def test_the_safest_design_for_a_budget():
    study = tie(objective=None)
    study.add_constraint("cost", upper=14)
    study.add_failure_cost("margin", 1)
    assert_reaches(study.optimize(), tie_pf(14), 1e-3)


def test_two_costs_of_which_one_is_an_output_come_off_a_profit():
    study = tie(objective=None)
    study.add_objective("profit", scaler=-1)
    study.add_failure_cost("margin", "loss")
    study.add_failure_cost("margin", 500, name="fine")
    result = study.optimize()
    assert_reaches(result, 50 - least(lambda size: size + (500 + 200 * size) * tie_pf(size)), 1e-6)
    assert result.risks["margin"].cost == pytest.approx(200 * result.design["size"])


def test_beside_a_requirement_on_the_same_event():
    study = tie()
    study.add_failure_cost("margin", 1000)
    study.add_reliability_constraint("margin", beta=4)
    size = optimize.brentq(lambda size: tie_pf(size) - ndtr(-4), 4, 20)
    assert_reaches(result := study.optimize(), size + 1000 * ndtr(-4), 1e-4)
    assert list(result.reliability) == list(result.risks) == ["margin"]


def test_a_cost_too_small_to_pay_for_safety_is_no_success():
    study = tie()
    study.add_failure_cost("margin", 1)
    with pytest.warns(mr.ReliabilityWarning, match="more often than not"):
        assert not study.optimize().success


class TwoFlights(mr.Requirement):
    def index(self, beta, alpha):
        log_safe = special.log_ndtr(beta)
        total = special.ndtri_exp(2 * log_safe[0])
        return total, 2 * np.exp(log_safe + (total**2 - beta**2) / 2), 0 * alpha

    def sample(self, problem, **options):
        one = problem.sample(self.modes[0], **options)
        pf, *interval = 1 - (1 - np.array([one.pf, *one.interval])) ** 2
        return problem.estimate("flights", pf, cov=one.cov, interval=tuple(interval))


def test_a_requirement_that_is_no_event_is_checked_without_slopes():
    study = tie(vectorized=True)
    study.add_failure_cost(TwoFlights("margin"), 1000)
    result = study.optimize(verify=True)
    assert_reaches(result, least(lambda size: size + 1000 * (1 - (1 - tie_pf(size)) ** 2)), 3e-3)
    assert "may not be the best" in result.message


def fragile(cost):
    def model(size, strength, load):
        if load > 200:
            raise om.AnalysisError("no solution")
        return {"margin": size * strength - load, "cost": size}

    study = mr.Study(model)
    study.add_design_var("size", val=19, lower=1, upper=20)
    study.add_random_var("strength", mr.Normal(30, 1))
    study.add_random_var("load", mr.Normal(100, 20))
    study.add_limit_state("margin", lower=0)
    study.add_objective("cost")
    study.add_failure_cost("margin", cost)
    return study


@pytest.mark.slow
def test_a_limit_at_which_the_model_does_not_run_is_passed_but_not_reported():
    exact = least(lambda size: size + 1e3 * ndtr((100 - 30 * size) / np.hypot(size, 20)), 3.4, 8)
    assert_reaches(fragile(1e3).optimize(), exact)
    with pytest.warns(mr.ReliabilityWarning, match="could not be confirmed"):
        assert not fragile(1e12).optimize().success


def pair(event):
    study = mr.Study(lambda a, b, r, s: {"g": np.array([a, b]) * r - s, "cost": a + 2 * b})
    study.add_design_var("a", val=6, lower=1, upper=20)
    study.add_design_var("b", val=4, lower=1, upper=20)
    study.add_random_var("r", mr.Normal([30, 40], [3, 5]))
    study.add_random_var("s", mr.Normal(100, 20))
    study.add_limit_state("g", lower=0)
    study.add_objective("cost")
    study.add_failure_cost(event("g[0]", "g[1]"), 1e4)
    return study


@pytest.mark.slow
def test_a_series_system():
    def total(x):
        u = np.linspace(-10, 12, 2001)
        first, second = ndtr(((100 + 20 * u) / x[0] - 30) / 3), ndtr((20 + 4 * u) / x[1] - 8)
        pf = np.trapezoid(stats.norm.pdf(u) * (first + second - first * second), u)
        return x[0] + 2 * x[1] + 1e4 * pf

    assert_reaches(pair(mr.series).optimize(), least_of_two(total, [7, 5]))


@pytest.mark.parametrize("event", [mr.series, mr.parallel])
def test_total_derivatives(event):
    problem = pair(event).build_problem()
    assert_totals_match_differences(problem, ["risk_1.risk", "objective:with_risk"], ["a", "b"])


def test_partial_derivatives_with_a_correction():
    study = tie(objective=None)
    study.add_failure_cost("margin", "loss")
    problem = study.build_problem().setup()
    for name, value in {"shifts": 0.2, "offset": -0.1, "tilt": 0.003, "anchor": 2.0}.items():
        problem.set_val(f"risk_1.{name}", value)
    problem.run_model()
    options = {"form": "central", "step": 1e-4, "out_stream": None}
    checked = problem.check_partials(includes=["risk_1", "expected_cost"], **options)
    assert len(checked) == 2
    for errors in (own for comp in checked.values() for own in comp.values()):
        np.testing.assert_allclose(errors.get("J_fwd", 0), errors["J_fd"], rtol=2e-3, atol=1e-5)


def test_both_design_points_of_a_mode_count():
    study = mr.Study(
        lambda centre, width, x: {"g": width - abs(x - centre), "cost": width + centre}
    )
    study.add_design_var("centre", val=1, lower=-0.2, upper=3)
    study.add_design_var("width", val=4, lower=0.5, upper=9)
    study.add_random_var("x", mr.Normal(0, 1))
    study.add_limit_state("g", lower=0)
    study.add_objective("cost")
    study.add_failure_cost("g", 300)
    exact = least(lambda w: w - 0.2 + 300 * (ndtr(-0.2 - w) + ndtr(0.2 - w)), 1, 9)
    assert_reaches(result := study.optimize(), exact, 1e-4)
    assert len(result.risks["g"].estimate.design_points) == 2


@pytest.mark.slow
def test_a_branch_counts():
    def model(size, strength, load, ice):
        return {"margin": size * strength - load * (1.6 if ice > 2.5 else 1), "cost": size}

    study = mr.Study(model)
    study.add_design_var("size", val=5, lower=1, upper=20)
    for name, moments in {"strength": (30, 3), "load": (100, 20), "ice": (0, 1)}.items():
        study.add_random_var(name, mr.Normal(*moments))
    study.add_limit_state("margin", lower=0)
    study.add_objective("cost")
    study.add_failure_cost("margin", 1e4)
    exact = least(lambda z: z + 1e4 * (ndtr(2.5) * tie_pf(z) + ndtr(-2.5) * tie_pf(z / 1.6)))
    assert_reaches(study.optimize(), exact, 1e-3)


def test_a_state_and_a_cost_in_other_units():
    problem = om.Problem(reports=False)
    equations = ["gap = area * sin(alpha) - weight", "mass = 2 * area", "wreck = 0.1 * area"]
    comp = om.ExecComp(equations, mass={"units": "kg"}, wreck={"units": "t"}, alpha=0.1, area=25.0)
    problem.model.add_subsystem("wing", comp, promotes=["*"])
    study = mr.Study(problem)
    study.add_design_var("area", lower=19, upper=100)
    study.add_random_var("weight", mr.Normal(10, 1))
    study.add_state("alpha", solves="gap")
    study.add_limit_state("alpha", upper=0.6)
    study.add_objective("mass", units="g")
    study.add_failure_cost("alpha", "wreck")
    study.add_failure_cost("alpha", 5e5, name="fine")
    exact = least(lambda a: 2 * a + (100 * a + 500) * ndtr(10 - a * np.sin(0.6)), 19, 40)
    assert_reaches(study.optimize(), 1000 * exact)


@pytest.mark.parametrize("verify", ["sampling", pytest.param("surrogate", marks=pytest.mark.slow)])
def test_the_true_probability_enters_the_objective(verify):
    strength, load = stats.weibull_min(8, scale=32), stats.gumbel_r(90, 16)

    def total(size):
        loads = np.linspace(0, 700, 5001)
        return size + 1e4 * np.trapezoid(strength.cdf(loads / size) * load.pdf(loads), loads)

    study = tie(strength=strength, load=load, vectorized=True)
    study.add_failure_cost("margin", 1e4)
    result = study.optimize(verify=verify, record="run")
    risk, size = result.risks["margin"], result.design["size"]
    assert_reaches(result, least(total), 0.007)  # first order is 2.6% low
    assert total(size) < 1.001 * least(total)
    assert result.objective == pytest.approx(size + 1e4 * risk.estimate.sampled.pf)
    run = mr.load_run("run")
    assert run.iterations[-1].objective == pytest.approx(result.objective)
    assert run.replay(study, [-1, 0]) == ()
    assert "Failure costs" in Path("run/report.html").read_text(encoding="utf-8")
    assert "Failure cost: margin" in str(result)


@pytest.mark.slow
def test_verification_shares_a_budget_by_the_true_probabilities():
    def model(a, b, x, y):
        return {"bent": a - x[..., 0] - 0.12 * (y**2).sum(-1), "flat": b - x[..., 1], "cost": a + b}

    def pf(a):
        bent = integrate.quad(lambda q: stats.chi2.pdf(q, 3) * ndtr(0.12 * q - a), 0, 200)[0]
        return bent + (1 - bent) * ndtr(a - 7.6)

    study = mr.Study(mr.FunctionModel(model, vectorized=True))
    for name in "ab":
        study.add_design_var(name, val=3, lower=1, upper=20)
    study.add_random_var("x", mr.Normal(np.zeros(2), 1))
    study.add_random_var("y", mr.Normal(np.zeros(3), 1))
    study.add_limit_state("bent", lower=0)
    study.add_limit_state("flat", lower=0)
    study.add_constraint("cost", upper=7.6)
    study.add_failure_cost(mr.series("bent", "flat"), 1)
    result = study.optimize(verify=True)
    assert_reaches(result, least(pf, 2, 6), 0.08)
    assert pf(result.design["a"]) < 1.05 * least(pf, 2, 6) < pf(3.8) / 1.4


def test_a_record_of_the_safest_design_has_the_risk_and_not_its_logarithm():
    study = tie(objective=None)
    study.add_constraint("cost", upper=9)
    study.add_failure_cost("margin", 1)
    with ThreadPoolExecutor(2) as executor:
        study.optimize(record="run", executor=executor)
    run = mr.load_run("run")
    assert run.iterations[-1].objective == pytest.approx(tie_pf(9), rel=1e-3)
    assert run.replay(study) == ()


@pytest.mark.parametrize(
    ("event", "cost", "words"),
    [
        ("margin", -5, "above zero, not -5"),
        ("margin", 0, "above zero"),
        ("margin", np.nan, "failure cost"),
        ("margin", [1, 2], "failure cost"),
        ("margin", "los", "'los'"),
        ("margn", 1, "limit state 'margn'"),
    ],
)
def test_bad_input(event, cost, words):
    def attempt():
        study = tie()
        study.add_failure_cost(event, cost)
        study.optimize()

    with pytest.raises(mr.InputError, match=words):
        attempt()


def test_an_output_that_is_negative_or_a_name_that_is_taken():
    study = tie(start=2.0)
    study.add_failure_cost("margin", "margin")
    with pytest.raises(mr.InputError, match="-40 at the starting design"):
        study.optimize()
    with pytest.raises(mr.InputError, match="already"):
        study.add_failure_cost("margin", 1)

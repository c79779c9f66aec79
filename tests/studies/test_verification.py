from pathlib import Path

import numpy as np
import pytest
from problems import bar, bar_area, bar_study
from scipy import integrate, optimize, special, stats

import mdao_rel as mr


def parabola_pf(d, bend):
    """P(a > d + bend * b**2)."""
    return integrate.quad(lambda b: stats.norm.pdf(b) * special.ndtr(-d - bend * b**2), -9, 9)[0]


def study_with(margins, event, pf=1e-3):
    study = mr.Study(
        mr.FunctionModel(lambda d, a, b, c: {"f": d, **margins(d, a, b, c)}, vectorized=True)
    )
    study.add_design_var("d", val=5, lower=0, upper=12)
    for name in "abc":
        study.add_random_var(name, mr.Normal(0, 1))
    study.add_objective("f")
    for name in margins(0, 0, 0, 0):
        study.add_limit_state(name, lower=0)
    study.add_reliability_constraint(event, pf=pf, name="it")
    return study


@pytest.mark.parametrize("verify", [True, "surrogate"])
@pytest.mark.parametrize("bend", [0.4, -0.12, -0.6])
def test_first_order_is_corrected_in_either_direction(bend, verify):
    study = study_with(lambda d, a, b, c: {"g": d + bend * b**2 - a}, "g")
    unverified, result = study.optimize(), study.optimize(verify=verify)
    assert abs(np.log(parabola_pf(unverified.objective, bend) / 1e-3)) > 0.4
    assert "first order" in unverified.message
    assert unverified.reliability["it"].sampled is None
    assert result.success
    assert parabola_pf(result.objective, bend) == pytest.approx(1e-3, rel=0.08)
    low, high = result.reliability["it"].sampled.interval
    assert low <= 1e-3 <= high
    assert ("sampled" if verify is True else "audited") in str(result)
    assert verify is True or result.evaluations < unverified.evaluations + 150


def tilted():
    """Two sizes add to the margin. The second also bends it, which first order cannot see."""

    def model(x, y, a, b):
        return {"f": x + 0.3 * y**2 + 1.2 * y, "g": x + y + y * b**2 / 2 - a, "ratio": y / x}

    study = mr.Study(mr.FunctionModel(model, vectorized=True))
    study.add_design_var("x", val=3, lower=1, upper=9)
    study.add_design_var("y", val=1, lower=0, upper=9)
    study.add_random_var("a", mr.Normal(0, 1))
    study.add_random_var("b", mr.Normal(0, 1))
    study.add_objective("f")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", pf=1e-3)
    return study


def tilted_cost(y):
    total = optimize.brentq(lambda d: parabola_pf(d, y / 2) - 1e-3, 1, 5)
    return total - y + 0.3 * y**2 + 1.2 * y


@pytest.mark.slow
@pytest.mark.parametrize("verify", ["surrogate", "sampling"])
def test_the_verified_design_is_the_best_that_meets_the_target(verify):
    best = optimize.minimize_scalar(tilted_cost, bounds=(0, 2))
    assert tilted().optimize().design["y"] == pytest.approx(0, abs=1e-6)
    assert tilted_cost(0) > 1.005 * best.fun
    result = tilted().optimize(verify=verify)
    assert result.success
    assert tilted_cost(result.design["y"]) < 1.001 * best.fun
    assert result.objective == pytest.approx(best.fun, rel=4e-3)
    assert "may not be the best" not in result.message


def test_deterministic_constraints_hold_at_the_verified_design():
    study = tilted()
    study.add_constraint("ratio", equals=0.2)
    result = study.optimize(verify="surrogate")
    x, y = result.design.values()
    assert result.success
    assert y / x == pytest.approx(0.2, abs=1e-5)
    assert parabola_pf(x + y, y / 2) == pytest.approx(1e-3, rel=0.05)


@pytest.mark.slow
def test_a_jump_is_verified_by_sampling_and_corrected_targets():
    study = study_with(lambda d, a, b, c: {"g": d - a - 1.5 * (b > 2)}, "g")
    result = study.optimize(verify="surrogate")
    d = result.objective
    assert result.success
    assert special.ndtr([2, -2]) @ special.ndtr([-d, 1.5 - d]) == pytest.approx(1e-3, rel=0.08)
    assert "may not be the best" in result.message
    assert "No surrogate fits" in str(result)


def test_true_means_the_surrogate_for_a_model_that_is_not_vectorised():
    result = bar_study().optimize(verify=True, record="run")
    assert result.reliability["margin"].sampled.method == "surrogate"
    assert result.evaluations < 150
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "checked by an audited surrogate" in page
    assert "Audit of margin" in page


@pytest.mark.slow
def test_a_verified_design_is_the_last_case_and_replays():
    result = tilted().optimize(verify="surrogate", record="run")
    run = mr.load_run("run")
    assert run.iterations[-1].design == pytest.approx(dict(result.design))
    assert not run.replay(tilted())
    assert run.restart(tilted()).reliability["g"].sampled.method == "surrogate"


@pytest.mark.slow
def test_a_verification_resumes_from_its_cache():
    first, second = (tilted().optimize(verify="surrogate", cache="runs.db") for _ in range(2))
    assert second.design == first.design
    assert second.evaluations < first.evaluations / 4


@pytest.mark.parametrize("runs", [2, 25])
def test_a_surrogate_without_enough_runs_gives_what_is_known(runs):
    with pytest.warns(mr.ReliabilityWarning, match="ran out of runs"):
        result = tilted().optimize(verify="surrogate", verify_runs=runs)
    low, high = result.reliability["g"].sampled.interval
    x, y = result.design.values()
    assert not result.success
    assert low <= parabola_pf(x + y, y / 2) <= high
    assert result.reliability["g"].sampled.evaluations <= runs


def test_a_system_target_is_verified():
    study = study_with(
        lambda d, a, b, c: {"g": d + 0.4 * b**2 - a, "h": d - c}, mr.series("g", "h")
    )
    d = study.optimize(verify=True).objective
    assert 1 - (1 - parabola_pf(d, 0.4)) * special.ndtr(d) == pytest.approx(1e-3, rel=0.08)


def test_modes_that_fail_together_are_linearised_where_they_do():
    """On a = c = t both margins vanish for t + t**2 / 10 = d; their planes there are known."""

    def margins(d, a, b, c):
        return {"g": d - a - 0.1 * c**2, "h": d - c - 0.1 * a**2}

    def joint_pf(t):
        slope = 0.2 * t
        beta, rho = t * (1 + slope) / np.hypot(1, slope), 2 * slope / (1 + slope**2)
        return special.ndtr(-beta) - 2 * special.owens_t(beta, np.sqrt((1 - rho) / (1 + rho)))

    t = optimize.brentq(lambda t: joint_pf(t) - 1e-3, 0.5, 4)
    result = study_with(margins, mr.parallel("g", "h")).optimize()
    assert result.success
    assert result.objective == pytest.approx(t + 0.1 * t**2, rel=2e-3)


def test_a_design_that_first_order_has_right_stays():
    result = bar_study(mr.FunctionModel(bar, vectorized=True)).optimize(verify=True)
    assert result.design["area"] == pytest.approx(bar_area(), rel=3e-3)


@pytest.mark.slow
def test_too_few_runs_to_tell_is_no_success():
    study = study_with(lambda d, a, b, c: {"g": d + 0.4 * b**2 - a}, "g")
    with pytest.warns(mr.ReliabilityWarning, match="ran out of runs"):
        assert not study.optimize(verify=True, verify_cov=0.002, verify_runs=1500).success


def test_sampling_options_need_verification():
    with pytest.raises(mr.InputError, match="no use without verify"):
        bar_study().optimize(verify_cov=0.1)


def test_without_a_requirement_no_sampling_is_claimed():
    study = mr.Study(lambda x: {"f": (x - 1) ** 2})
    study.add_design_var("x", val=3.0, lower=0, upper=5)
    study.add_objective("f")
    message = study.optimize(verify=True).message
    assert "Nothing was sampled" in message
    assert "confidence" not in message


@pytest.mark.parametrize("verify", ["no", "False", 0.02, [True]])
def test_an_unknown_way_to_verify_is_refused(verify):
    with pytest.raises(mr.InputError, match="verify is True, False or 'sampling'"):
        bar_study().optimize(verify=verify)


def test_a_target_that_only_first_order_misses_is_met():
    study = study_with(lambda d, a, b, c: {"g": d / 4 + 0.4 * b**2 - a}, "g")
    with pytest.warns(mr.ReliabilityWarning, match="No design was found"):
        assert not study.optimize().success
    result = study.optimize(verify="surrogate")
    assert result.success
    assert parabola_pf(result.objective / 4, 0.4) == pytest.approx(1e-3, rel=0.05)


def test_a_target_that_is_out_of_reach_in_truth_too_is_named():
    study = study_with(lambda d, a, b, c: {"g": d / 5 + 0.1 * b**2 - a}, "g")
    with pytest.warns(mr.ReliabilityWarning, match="'it' reaches beta = 2.4 .* first order"):
        assert not study.optimize(verify="surrogate").success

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


@pytest.mark.parametrize("bend", [0.4, -0.12, -0.6])
def test_first_order_is_corrected_in_either_direction(bend):
    study = study_with(lambda d, a, b, c: {"g": d + bend * b**2 - a}, "g")
    unverified, result = study.optimize(), study.optimize(verify=True)
    assert abs(np.log(parabola_pf(unverified.objective, bend) / 1e-3)) > 0.4
    assert "first order" in unverified.message
    assert unverified.reliability["it"].sampled is None
    assert result.success
    assert parabola_pf(result.objective, bend) == pytest.approx(1e-3, rel=0.08)
    low, high = result.reliability["it"].sampled.interval
    assert low <= 1e-3 <= high
    assert "sampled" in str(result)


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

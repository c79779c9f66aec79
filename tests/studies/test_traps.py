"""Small inputs on which it is easy to return a plausible wrong number."""

import numpy as np
import pytest
from normal_space import normal_study, paraboloid, paraboloid_pf
from scipy import stats

import mdao_rel as mr

norm = stats.norm


def study_of(margin, **laws):
    study = mr.Study(lambda **inputs: {"g": margin(**inputs)})
    for name, law in laws.items():
        study.add_random_var(name, law)
    study.add_limit_state("g", lower=0)
    return study


def test_bounded_inputs_that_cannot_fail():
    study = study_of(lambda r, s: r - s, r=stats.uniform(4, 1), s=stats.uniform(1, 2))
    with pytest.raises(mr.ConvergenceError, match="no design point"):
        study.analyze("g")


@pytest.mark.parametrize("method", ["monte-carlo", "importance", "subset", "auto"])
def test_certain_failure(method):
    estimate = normal_study(1, g=lambda u: u[0] - 1e4).analyze("g", method)
    assert estimate.pf == 1
    assert estimate.interval[0] > 0.9


@pytest.mark.parametrize(("method", "tolerance"), [("form", 1e-4), ("sorm", 1e-4), ("auto", 0.15)])
def test_unused_and_constant_inputs(method, tolerance):
    study = study_of(
        lambda r, s, unused, factor: factor * r - s,
        r=mr.Normal(0.2, 0.003),
        s=mr.Normal(0.185, 0.004),
        unused=mr.Normal(1e9, 1e8),
        factor=mr.Normal(1, 0),
    )
    assert study.analyze("g", method).pf == pytest.approx(norm.sf(3), rel=tolerance)


def test_a_wedge_with_its_tip_at_the_medians():
    study = normal_study(2, a=lambda u: u[1] - u[0] / 4, b=lambda u: -u[1] - u[0] / 4)
    expected = np.arctan(1 / 4) / np.pi
    assert study.analyze(mr.parallel("a", "b")).pf == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("method", "tolerance"), [("sorm", 0.1), ("auto", 0.15)])
def test_a_narrow_paraboloid(method, tolerance):
    estimate = normal_study(5, g=paraboloid(3.5, 2)).analyze("g", method)
    assert estimate.pf == pytest.approx(paraboloid_pf(3.5, 2, 5), rel=tolerance)


def test_one_rounded_term():
    study = study_of(lambda r, s: r - round(s, 1), r=mr.Normal(300, 40), s=mr.Normal(150, 30))
    assert study.analyze("g").beta == pytest.approx(3, abs=0.01)


def test_a_cov_around_a_negative_mean():
    assert study_of(lambda x: x + 26, x=mr.Normal(-20, cov=0.1)).analyze("g").beta == pytest.approx(
        3
    )


@pytest.mark.parametrize(("method", "tolerance"), [("form", 1e-3), ("importance", 0.15)])
def test_the_far_tail_of_a_skewed_law(method, tolerance):
    pf = np.exp(-25 * np.pi / 6**0.5 - np.euler_gamma)
    estimate = study_of(lambda s: 30 - s, s=mr.Gumbel(5, 1)).analyze("g", method)
    assert estimate.pf / pf == pytest.approx(1, rel=tolerance)


def test_a_negative_deviation():
    with pytest.raises(mr.InputError, match="std"):
        mr.Normal(5, -1)


def test_correlations_that_cannot_hold_together():
    study = study_of(lambda a, b, c: 6 - a - b - c, **dict.fromkeys("abc", mr.Normal(0, 1)))
    for pair in ("ab", "ac", "bc"):
        study.set_correlation(*pair, -0.7)
    with pytest.raises(mr.InputError, match="correlation"):
        study.analyze("g", "monte-carlo")


def test_a_sample_that_is_not_a_number():
    with pytest.raises(mr.ConvergenceError, match="nan"):
        normal_study(1, g=lambda u: np.sqrt(2 - u[0]) + 1).analyze("g", "monte-carlo")


def test_a_misspelt_input():
    with pytest.raises(mr.InputError, match="'force'"):
        mr.Study(lambda force: {"g": 3 - force}).add_random_var("froce", mr.Normal(0, 1))


def test_a_target_out_of_reach():
    study = mr.Study(lambda x: {"cost": x, "g": x})
    study.add_design_var("x", val=1, lower=0, upper=2.5)
    study.add_random_var("x", mr.Normal(std=1))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=4)
    with pytest.warns(mr.ReliabilityWarning):
        assert not study.optimize().success

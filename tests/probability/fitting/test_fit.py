"""Fits against closed forms, and against the roots of the likelihood equations."""

import json

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import mdao_rel as mr

LIVES = np.random.default_rng(0).weibull(2.5, 40)


def stopped_at(values, share):
    end = np.quantile(values, 1 - share)
    return np.minimum(values, end), values > end


def best(values, suspended, family):
    return mr.fit(values, suspended, family).ranking[0]


def weibull_by_profile(values, suspended):
    logs = np.log(values / values.max())

    def score(log_shape):
        weights = special.softmax(np.exp(log_shape) * logs)
        return np.exp(-log_shape) + logs[~suspended].mean() - weights @ logs

    shape = np.exp(optimize.brentq(score, -10, 40, xtol=1e-13))
    return shape, values.max() * (np.exp(shape * logs).sum() / np.sum(~suspended)) ** (1 / shape)


def normal_by_expectation_maximisation(values, suspended):
    origin, unit = values.mean(), values.std()
    x, mean, std = (values - origin) / unit, 0.0, 1.0
    for _ in range(100_000):
        z = (x - mean) / std
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        first = np.where(suspended, hazard, z).mean()
        second = np.where(suspended, 1 + z * hazard, z**2).mean()
        mean, std = mean + std * first, std * np.sqrt(second - first**2)
        if abs(first) + abs(second - 1) < 1e-11:
            break
    return origin + unit * mean, unit * std


SCALES = pytest.mark.parametrize(
    ("scale", "power", "share"), [(1e-6, 1, 0.3), (1e9, 1e-6, 0.5), (1e9, 5, 0.9), (1, 1, 0)]
)


@SCALES
def test_weibull_solves_its_profile_equation(scale, power, share):
    values, suspended = stopped_at(scale * LIVES**power, share)
    shape, size = weibull_by_profile(values, suspended)
    found = best(values, suspended, mr.Weibull)
    assert found.parameters["shape"] == pytest.approx(shape, rel=1e-6)
    assert found.lower_tail[1e-6] == pytest.approx(
        size * 1.0000005e-6 ** (1 / shape), 1e-5 / shape, 0
    )
    exact = stats.weibull_min(shape, scale=size)
    total = exact.logpdf(values[~suspended]).sum() + exact.logsf(values[suspended]).sum()
    assert found.log_likelihood == pytest.approx(total, abs=1e-6)


@SCALES
def test_normal_and_lognormal_agree_with_expectation_maximisation(scale, power, share):
    values, suspended = stopped_at(scale * LIVES**power, share)
    for family, data in ((mr.Normal, values), (mr.LogNormal, np.log(values))):
        centre, spread = normal_by_expectation_maximisation(data, suspended)
        found = list(best(values, suspended, family).parameters.values())
        assert found == pytest.approx([centre, spread], abs=1e-6 * spread)


@SCALES
def test_gumbel_solves_its_likelihood_equations(scale, power, share):
    values, suspended = stopped_at(scale * LIVES**power, share)
    found = best(values, suspended, mr.Gumbel).parameters
    z = (values - found["location"]) / found["scale"]
    slopes = np.where(suspended, -np.exp(-z) / np.expm1(np.exp(-z)), np.exp(-z) - 1)
    assert [slopes.mean(), np.mean(z * slopes + ~suspended)] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(("scale", "power"), [(1e-6, 8), (1, 1), (1e3, 0.1), (1e9, 1e-6)])
def test_gamma_solves_its_likelihood_equation(scale, power):
    values = scale * LIVES**power
    with mpmath.workdps(50):
        gap = mpmath.log(mpmath.fsum(values) / 40) - mpmath.fsum(map(mpmath.log, values)) / 40
        ends = 0.5 / gap, 1 / gap
        shape = mpmath.findroot(lambda k: mpmath.log(k) - mpmath.psi(0, k) - gap, ends, "anderson")
    found, std = best(values, None, mr.Gamma), values.mean() / float(shape) ** 0.5
    assert [found.mean, found.std] == pytest.approx([values.mean(), std], abs=1e-6 * std)


def test_censored_gamma_agrees_with_scipy_at_order_one_and_with_the_normal_at_a_tiny_cov():
    values, suspended = stopped_at(LIVES, 0.6)
    shape, _, scale = stats.gamma.fit(stats.CensoredData.right_censored(values, suspended), floc=0)
    found = best(1e9 * values, suspended, mr.Gamma).parameters
    assert found == pytest.approx({"shape": shape, "scale": 1e9 * scale}, rel=1e-4)
    mean, std = normal_by_expectation_maximisation(1e7 + values, suspended)
    found = best(1e7 + values, suspended, mr.Gamma)
    assert [found.mean, found.std] == pytest.approx([mean, std], abs=1e-6 * std)


def test_exponential_and_uniform_have_closed_forms():
    values, suspended = [2, 3, 5, 6, 6], [0, 0, 0, 1, 1]
    found = best(values, suspended, mr.Exponential)
    assert (found.mean, found.std, found.aic) == pytest.approx(
        (22 / 3, 22 / 3, 8 + 6 * np.log(22 / 3))
    )
    # Three of five failed within 4 of the start.
    assert best(values, suspended, "uniform").parameters == pytest.approx(
        {"lower": 2, "upper": 2 + 20 / 3}
    )
    assert best(values, None, "uniform").parameters == {"lower": 2, "upper": 6}


@pytest.mark.parametrize(("scale", "power"), [(1e-6, 1), (1e9, 1e-5)])
def test_scipys_own_families_reach_their_maxima_at_any_scale(scale, power):
    values, suspended = stopped_at(scale * LIVES**power, 0.4)
    for family, data in (("logistic", values), (stats.fisk, np.log(values))):
        found = best(values, suspended, family).parameters
        if "c" in found:  # The logarithm of a log-logistic variable is logistic.
            found = {"loc": np.log(found["scale"]), "scale": 1 / found["c"]}
        z = (data - found["loc"]) / found["scale"]
        slopes = np.where(suspended, -special.expit(z), -np.tanh(z / 2))
        assert [slopes.mean(), np.mean(z * slopes + ~suspended)] == pytest.approx([0, 0], abs=1e-6)


def test_a_family_whose_median_breaks_down_is_not_ranked_at_a_false_maximum():
    class Brittle(type(stats.fisk)):  # as the inverse Gaussian is at a tiny scatter
        def _ppf(self, q, c):
            return np.where(c < 2, super()._ppf(q, c), 1.2)

    with pytest.raises(mr.InputError, match="break down"):
        mr.fit(LIVES, families=Brittle(a=0.0, name="brittle"))


def test_a_likelihood_without_a_maximum_is_refused():
    with pytest.raises(mr.InputError, match="without bound"):
        mr.fit(LIVES**8, families=stats.powerlaw)


@settings(max_examples=5)
@given(st.integers(-6, 9), st.floats(0, 0.85), st.integers(0, 1000))
def test_units_and_order_do_not_change_the_fit(exponent, share, seed):
    random = np.random.default_rng(seed)
    values, suspended = stopped_at(random.lognormal(0, 0.5, 25), share)
    order, unit = random.permutation(25), 10.0**exponent
    family = ["normal", "lognormal", "weibull", "gumbel", "gamma"][seed % 5]
    plain, moved = (
        best(values, suspended, family),
        best(unit * values[order], suspended[order], family),
    )
    assert [moved.mean / unit, moved.std / unit] == pytest.approx([plain.mean, plain.std], rel=1e-5)
    shift = np.sum(~suspended) * np.log(unit)
    assert moved.log_likelihood + shift == pytest.approx(plain.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("family", [mr.Normal, mr.LogNormal, mr.Weibull, mr.Gumbel, mr.Gamma])
def test_the_true_family_ranks_first(family):
    truth = family(100, cov=0.25)
    result = mr.fit(truth.from_normal(special.ndtri((np.arange(500) + 0.5) / 500)))
    assert (type(result.distribution), result.warnings) == (family, ())


def test_the_tails_span_the_families_that_fit_about_equally_well():
    values = 100 + 5 * special.ndtri((np.arange(30) + 0.5) / 30)
    result = mr.fit(values, families=["normal", "Log-Normal", "expon"])
    z, logs = special.ndtri(1e-6), np.log(values)
    for tail, at in ((result.lower_tail, z), (result.upper_tail, -z)):
        assert tail[1e-6] == pytest.approx(
            (100 + at * values.std(), np.exp(logs.mean() + at * logs.std()))
        )
    assert result.reach == pytest.approx((1 / 31, 1 / 31))
    assert "about 0.032 in the lower tail" in str(result)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert eval(data["distribution"]).std == pytest.approx(values.std())


def test_the_plot_puts_failures_at_johnsons_ranks():
    result = mr.fit([10, 20, 30, 40, 50], [0, 1, 0, 0, 1], mr.Normal)
    ranks = np.array([1, 1 + 5 / 4, 1 + 5 / 4 + 3.75 / 3])
    line, points, _ = result.plot.series
    assert points.x == (10, 30, 40)
    assert special.ndtr(points.y) == pytest.approx((ranks - 0.3) / 5.4)
    assert result.reach == pytest.approx((1 / 6, 1 - ranks[-1] / 6))
    assert special.ndtr(line.y) == pytest.approx(result.distribution.to_scipy().cdf(line.x))


def test_doubts_are_stated():
    assert "fewer than 10 failures" in str(mr.fit([1, 2, 4], families=mr.Normal))
    assert "fits poorly" in str(mr.fit(np.r_[LIVES, LIVES + 9], families=mr.Normal))
    assert "nothing beyond" in str(mr.fit(LIVES, families=mr.Uniform))


def test_a_family_that_cannot_hold_the_data_is_left_out():
    result = mr.fit(LIVES - 1)
    assert list(result.left_out) == ["LogNormal", "Weibull", "Gamma"]
    assert "LogNormal is left out: it has only positive values" in str(result)


def test_a_test_suspended_at_zero_changes_nothing():
    with_it = best([0, *LIVES], [1] + [0] * 40, mr.LogNormal)
    assert with_it.parameters["sigma"] == pytest.approx(np.log(LIVES).std())


def test_the_distribution_goes_into_a_study():
    study = mr.Study(lambda life: {"g": life - 0.1})
    study.add_random_var("life", mr.fit(LIVES, families=stats.weibull_min).distribution)
    study.add_limit_state("g", lower=0)
    shape, scale = weibull_by_profile(LIVES, np.zeros(40, bool))
    assert study.analyze("g").pf == pytest.approx(-np.expm1(-((0.1 / scale) ** shape)), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([],), "Too few values"),
        (([1, 2],), "Too few values"),
        (([0.3, 0.1 + 0.2, 0.3],), "constant"),
        (([1, np.nan, 3],), r"values\[1\] is nan"),
        (([1, None, 3],), "array of numbers"),
        ((np.eye(3),), "shape"),
        ((np.ma.masked_less([1, 2, 3, 4], 2),), "masked"),
        (([1, 2, 3], [1, 1, 1]), "All 3 tests are suspended"),
        (([1, 2, 3], [0, 1, 1]), "too few failures"),
        (([1, 2, 3], [0, 1]), "lengths differ"),
        (([1, 2, 3], [0, 1, 2]), r"suspended\[2\] is 2"),
        (([1, 2, 3], ["F", "F", "S"]), "True and False"),
        (([1, 2, 3], None, "weibul"), "Did you mean.*'Weibull'"),
        (([1, 2, 3], None, []), "empty"),
        (([1, 2, 3], None, [stats.poisson]), "poisson is not a family"),
        (([1, 2, 3], None, mr.Normal(1, 2)), "without its parameters"),
        (([-1, 2, 3], None, [mr.LogNormal]), "LogNormal: it has only positive values.*-1"),
        (([1e-99, 1, 1e99], None, [mr.LogNormal]), "overflow"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(mr.InputError, match=cause):
        mr.fit(*arguments)

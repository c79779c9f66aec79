"""The saddlepoint formula, the cumulants of a sample, and the analysis method."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import mdao_rel as mr
import mdao_rel_fuzzy as fz
from mdao_rel_fuzzy.cases import gear
from mdao_rel_fuzzy.cumulants import Estimator, Sampling, k_statistics
from mdao_rel_fuzzy.degradation import Loss
from mdao_rel_fuzzy.tail import pearson_above, tail

pytestmark = pytest.mark.filterwarnings("error")


def study_of(margin, laws, lower=0.0):
    study = mr.Study(mr.FunctionModel(lambda **x: {"g": margin(*x.values())}, vectorized=True))
    for k, law in enumerate(laws):
        study.add_random_var(f"x{k}", law)
    study.add_limit_state("g", lower=lower)
    return study


@pytest.mark.parametrize(
    ("cumulants", "root", "reliability"),
    [((2, 1, 0, -0.2), -2.557800, 0.9737411), ((3, 1, -0.3, 0.2), -2.065902, 0.9963012)],
)
def test_root_is_on_the_valid_branch(cumulants, root, reliability):
    found = fz.tail_probability(cumulants)
    assert found.saddlepoint == pytest.approx(root, abs=1e-6)
    assert found.above == pytest.approx(reliability, abs=1e-7)
    assert not found.fallback


@pytest.mark.parametrize("cumulants", [(3, 1, 0, -0.2), (3, 1, 0.5, 0.05)])
def test_without_a_valid_root_pearson_stands_in(cumulants):
    found = fz.tail_probability(cumulants)
    assert found.saddlepoint is None and found.fallback
    assert found.below == pytest.approx(stats.pearson3(cumulants[2]).cdf(-3), rel=1e-9)


def test_exact_cumulants_of_the_gear():
    found = fz.tail_probability((13.400893, 30.340734, -25.379153, 106.959382))
    assert found.above == pytest.approx(0.9894856, abs=1e-7)


@pytest.mark.parametrize("threshold", [-1e-9, 0.0, 1e-9])
def test_limit_at_the_mean(threshold):
    below = fz.tail_probability((0, 1, 0.4, 0.3), threshold).below
    assert below == pytest.approx(0.5 + 0.4 / (6 * np.sqrt(2 * np.pi)), abs=1e-9)


@given(st.floats(0.1, 6), st.sampled_from([-1, 1]), st.floats(-0.8, 0.8), st.floats(0.5, 2))
def test_agrees_with_the_textbook_formula(distance, side, k3, k4):
    y, cgf = side * distance, np.polynomial.Polynomial([0, 0, 1 / 2, k3 / 6, k4 / 24])
    s = optimize.brentq(cgf.deriv() - y, -30, 30, xtol=1e-14)
    w, v = side * np.sqrt(2 * (s * y - cgf(s))), s * np.sqrt(cgf.deriv(2)(s))
    expected = stats.norm.cdf(w) + stats.norm.pdf(w) * (1 / w - 1 / v)
    assert fz.tail_probability((0, 1, k3, k4), y).below == pytest.approx(expected, rel=1e-8)


@given(st.floats(-12, 12), st.floats(-5, 200))
def test_always_a_probability(skewness, kurtosis):
    found = tail(np.r_[-np.inf, -1e9, np.linspace(-50, 50, 401), np.inf], skewness, kurtosis)
    assert np.all((found.below >= 0) & (found.below <= 1))
    assert found.below + found.above == pytest.approx(1)


def test_the_handover_to_the_fallback_has_no_jump():
    below = tail(np.linspace(-3, -1.5, 3001), 0.0, -0.2).below
    assert np.abs(np.diff(below)).max() < 3e-4


@pytest.mark.parametrize("skewness", [-1.5, -4e-3, 4e-3, 6e-3, 0.7])
def test_pearson_against_scipy(skewness):
    z = np.linspace(-4, 4, 17)
    expected = stats.pearson3(skewness).sf(z)
    assert pearson_above(z, np.array(skewness)) == pytest.approx(expected, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize(
    "point", [(-2, -0.3, 0.2), (0, 0.4, 0.1), (1.5, 0.2, -0.1), (-2.07, 0.01, -0.2), (3, 0.1, -0.4)]
)
def test_slopes_of_the_tail(point):
    steps = 1e-6 * np.eye(3)
    expected = [(tail(*(point + h)).below - tail(*(point - h)).below) / 2e-6 for h in steps]
    assert tail(*point, slopes=True).slopes == pytest.approx(expected, rel=1e-5, abs=1e-9)


def test_k_statistics_against_scipy():
    y = np.random.default_rng(0).gamma(2, size=50)
    assert k_statistics(y) == pytest.approx([stats.kstat(y, n) for n in (1, 2, 3, 4)])


def test_cumulants_of_a_quadratic_are_exact():
    fit = Estimator(Sampling(), 3)
    margins = 1e6 + (fit.u @ [0.6, 0.0, 0.8] + 2) ** 2
    mean, variance, skewness, kurtosis = stats.ncx2(1, 4).stats("mvsk")
    expected = [1e6 + mean, np.sqrt(variance), skewness, kurtosis]
    assert fit.moments(margins) == pytest.approx(np.tile(expected, (9, 1)), rel=1e-8)


@pytest.mark.parametrize("size", [3, 7, 12, 20])  # full, diagonal, linear and no fit
def test_slopes_of_the_moments(size):
    fit, generator = Estimator(Sampling(samples=64), size), np.random.default_rng(1)
    margins, step = 3 * np.exp(0.3 * fit.u.sum(axis=1)), 1e-6 * generator.normal(size=64)
    expected = (fit.moments(margins + step)[0] - fit.moments(margins - step)[0]) / 2
    assert fit.moment_slopes(margins) @ step == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("std", [1e-3, 1.0, 100.0])
@pytest.mark.parametrize("law", [stats.gamma(0.1, scale=30), stats.norm(3, 2), stats.uniform(0, 9)])
def test_degradation_integral_whichever_law_is_narrower(law, std):
    kinks = np.clip((np.array(law.support()) - 6) / std, -9, 9)
    expected = integrate.quad(
        lambda z: law.sf(6 + std * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi), -9, 9, points=kinks
    )[0]
    assert Loss(law).chance(np.array([[6, std, 0, 0]])).failure == pytest.approx(expected, abs=2e-5)


def test_method_is_exact_for_correlated_normal_inputs():
    study = study_of(lambda r, s: r - s, [mr.Normal(5, 1), mr.Normal(2, 1)])
    study.set_correlation("x0", "x1", 0.25)
    estimate = study.analyze("g", method="saddlepoint")
    assert estimate.beta == pytest.approx(3 / np.sqrt(1.5), abs=1e-9)
    assert estimate.details["margin_std"] == pytest.approx(np.sqrt(1.5))
    assert estimate.evaluations == 513  # one run shows the shapes of a function's outputs
    assert json.loads(json.dumps(estimate.to_dict()))["method"] == "saddlepoint"


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({}, 5e-5, 4e-4),
        ({"control_variate": False}, 7e-4, 2e-3),
        ({"control_variate": False, "sampling": "random", "samples": 500}, 2e-3, 5e-3),
    ],
)
def test_scatter_over_seeds_and_its_estimate(options, least, most):
    study = gear.model().study()
    found = [
        study.analyze("margin", "saddlepoint", seed=k, warn=False, **options) for k in range(30)
    ]
    scatter = np.std([estimate.pf for estimate in found], ddof=1)
    claimed = np.median([estimate.pf * estimate.cov for estimate in found])
    print(f"{options}: scatter {scatter:.1e}, median estimate of it {claimed:.1e}")
    assert least < scatter < most
    assert 0.5 < claimed / scatter < 2.5
    assert sum(e.interval[0] < 1 - 0.989585 < e.interval[1] for e in found) >= 25


STANDARD = mr.Normal(0, 1)
MARGINS = [
    (lambda r, s: r - s, [mr.LogNormal(10, 1), mr.Gumbel(5, 2)]),
    (lambda r, s: r - s, [mr.Weibull(10, 1.5), mr.Normal(5, 0.5)]),
    (lambda r, s: -s / r, [mr.LogNormal(1, 0.15), mr.LogNormal(1, 0.2)]),
    (lambda r: r, [mr.LogNormal(1, 0.25)]),
    (lambda a, b: a + b, [mr.Uniform(1, 0.25)] * 2),
    (lambda s: -s, [mr.Exponential(1, 1)]),
    (lambda *s: -sum(s), [mr.Exponential(1, 1)] * 10),
    (lambda a, b, s: a * b - s, [mr.Normal(1, 0.15)] * 2 + [mr.Normal(0.5, 0.05)]),
    (lambda a, b: a**3 + b**3, [mr.Normal(10, 5)] * 2),
    (lambda a, b: a + np.sin(3 * b), [STANDARD] * 2),
    (lambda a, b: np.minimum(a, 3 * b + 6), [STANDARD] * 2),
    (lambda a, b: a - 0.03 * b**4, [STANDARD] * 2),
]


def test_a_figure_without_a_warning_is_near_the_truth():
    generator, trusted, doubted = np.random.default_rng(0), [], []
    chances = 0.1, 0.03, 0.01, 0.003, 0.0015
    for margin, laws in MARGINS:
        sample = margin(*(law.from_normal(generator.normal(size=200_000)) for law in laws))
        for pf, limit in zip(chances, np.quantile(sample, chances), strict=True):
            study = study_of(margin, laws, limit)
            estimate = study.analyze("g", "saddlepoint", warn=False)
            (doubted if estimate.warnings else trusted).append(estimate.pf / pf)
    for name, ratios in (("no warning", trusted), ("warning", doubted)):
        print(f"{name}: {len(ratios)} figures, {min(ratios):.2f} to {max(ratios):.2f} of the truth")
    assert len(trusted) >= 20 and min(trusted) > 1 / 1.5 and max(trusted) < 1.5
    assert max(doubted) > 10


@pytest.mark.parametrize(
    ("law", "lower", "words"),
    [
        (STANDARD, -4.0, "far tail"),
        (mr.Uniform(0, 1), -1.7, "Pearson III"),
        (mr.Uniform(0, 1), -0.5, "do not follow"),
        (mr.LogNormal(1, 1), 0.5, "too far from normal"),
    ],
)
def test_doubts_are_issued_and_kept(law, lower, words):
    with pytest.warns(mr.ReliabilityWarning, match=words):
        estimate = study_of(lambda x: x, [law], lower).analyze("g", "saddlepoint")
    assert any(words in warning for warning in estimate.warnings)


def test_a_system_warns_and_does_not_depend_on_units():
    study = mr.Study(lambda a, b: {"stress": 1e8 * a, "gap": 1e-3 * b})
    for name, output in (("a", "stress"), ("b", "gap")):
        study.add_random_var(name, mr.Normal(2, 1))
        study.add_limit_state(output, lower=0)
    with pytest.warns(mr.ReliabilityWarning, match="several modes"):
        estimate = study.analyze(mr.series("stress", "gap"), "saddlepoint")
    assert estimate.pf == pytest.approx(1 - special.ndtr(2) ** 2, rel=0.15)


@pytest.mark.parametrize(
    "option",
    [{"samples": 4}, {"samples": 10**9}, {"sampling": "lhs"}, {"seed": -1}, {"cov": 0.1}],
)
def test_bad_options_are_named(option):
    with pytest.raises(mr.InputError, match=next(iter(option))):
        study_of(lambda x: x, [STANDARD]).analyze("g", "saddlepoint", **option)


def test_degenerate_input_is_refused():
    with pytest.raises(mr.InputError, match="in every run"):
        study_of(lambda x: 0 * x + 0.1, [STANDARD]).analyze("g", "saddlepoint")
    with pytest.raises(mr.InputError, match="second of them positive"):
        fz.tail_probability((1, 0, 0, 0))

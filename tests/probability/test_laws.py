"""Counts, mixtures, truncations, copulas, conditional laws and fields, each by itself."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

import mdao_rel as mr
from mdao_rel.extensions import _check_map
from mdao_rel.probability.copulas import make_copula
from mdao_rel.probability.mixture import as_distribution
from mdao_rel.probability.nataf import Nataf

DATA = np.random.default_rng(0).gumbel(4, 1.5, 40)
KERNELS = stats.gaussian_kde(DATA)
WIDTH = np.sqrt(KERNELS.covariance[0, 0])
TWO_BELLS = stats.Mixture(
    [stats.Normal(mu=4, sigma=1), stats.Normal(mu=9, sigma=2)], weights=[0.9, 0.1]
)
scores = st.floats(-12, 12)


def log_tail(z, below, above):
    return np.log(above) if z > 0 else np.log(below)


# Each law, with its two tail probabilities by another route.
CONTINUOUS = {
    "newer class": (stats.Normal(mu=3, sigma=2), stats.norm(3, 2).cdf, stats.norm(3, 2).sf),
    "short inverse": (
        stats.pearson3(1, 100, 20),
        stats.gamma(4, 60, 10).cdf,
        stats.gamma(4, 60, 10).sf,
    ),
    "mixture": (
        TWO_BELLS,
        lambda x: 0.9 * special.ndtr(x - 4) + 0.1 * special.ndtr((x - 9) / 2),
        lambda x: 0.9 * special.ndtr(4 - x) + 0.1 * special.ndtr((9 - x) / 2),
    ),
    "kernels": (
        KERNELS,
        lambda x: special.ndtr((x - DATA) / WIDTH).mean(),
        lambda x: special.ndtr((DATA - x) / WIDTH).mean(),
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
@given(z=scores)
def test_a_quantile_has_its_tail_probability(name, z):
    law, below, above = CONTINUOUS[name]
    z = max(z, -7) if name == "short inverse" else z  # below that it rounds onto its least value
    x = float(as_distribution(law).from_normal(z))
    assert log_tail(z, below(x), above(x)) == pytest.approx(special.log_ndtr(-abs(z)), abs=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(4),
        stats.binom(30, 0.2),
        stats.geom(0.01),
        stats.Binomial(n=12, p=0.3),
        stats.rv_discrete(values=([0.5, 2, 7], [0.7, 0.29, 0.01])),
    ],
    ids=["poisson", "binom", "geom", "newer class", "listed"],
)
@given(z=scores)
def test_a_count_is_the_first_whose_probability_suffices(law, z):
    x = float(as_distribution(law).from_normal(z))
    below, above = law.cdf, getattr(law, "sf", None) or law.ccdf
    before = x - 1 if hasattr(law, "ccdf") else x - 1e-9
    if z > 0:
        assert above(x) <= special.ndtr(-z) * (1 + 1e-9) <= above(before) * (1 + 2e-9)
    else:
        assert below(before) <= special.ndtr(z) * (1 + 1e-9) <= below(x) * (1 + 2e-9)


@given(scores, st.floats(1e-9, 0.5))
def test_an_occasional_load_is_absent_or_follows_its_own_law(z, chance):
    gust = stats.gamma(9, scale=10)
    x = float(mr.Mixture([0, gust], weights=[1 - chance, chance]).from_normal(z))
    share = special.ndtr(-z) / chance
    assert x == (0 if share >= 1 else pytest.approx(gust.isf(share), rel=1e-5))


@given(st.floats(-8, 8), st.floats(-4, 6), st.floats(0.01, 5))
def test_a_truncated_normal_has_its_closed_form(z, lower, width):
    law = mr.Truncated(mr.Normal(10, 2), 10 + 2 * lower, 10 + 2 * (lower + width))
    with mp.workdps(50):
        below = mp.ncdf(lower) + mp.ncdf(z) * (mp.ncdf(lower + width) - mp.ncdf(lower))
        expected = float(10 + 2 * mp.sqrt(2) * mp.erfinv(2 * below - 1))
    assert law.from_normal(z) == pytest.approx(expected, abs=1e-8)


@given(st.floats(-4, 4), st.floats(0.5, 3))
def test_a_truncation_has_its_slopes_where_one_end_moves(z, sigmas):
    law = mr.Truncated(mr.LogNormal(cov=0.2), upper=11.0, sigmas=sigmas)
    at = np.array([z, 10.0, 2.1])
    expected = [
        (law.value_at(*(at + h)) - law.value_at(*(at - h))) / 2e-6 for h in 1e-6 * np.eye(3)
    ]
    assert law.slopes_at(*at) == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "law",
    [
        *(as_distribution(law) for law, _, _ in CONTINUOUS.values()),
        as_distribution(stats.poisson(4)),
        as_distribution(stats.rv_histogram(np.histogram(DATA, 5))),
        mr.Mixture([0, mr.Gumbel(100, 20), stats.poisson(2)], weights=[0.6, 0.3, 0.1]),
        mr.Truncated(mr.Weibull(10, 2), lower=7),
        mr.Truncated(mr.Normal(10, cov=0.1), sigmas=2),
        mr.Truncated(stats.beta(2, 5), upper=0.5),
        mr.Conditional(lambda a, b: mr.LogNormal(a + b**2, cov=0.2 * a)),
        mr.RandomField(np.linspace(0, 1, 12), mr.Gumbel(5, 1), 0.7),
        mr.RandomField(
            np.random.default_rng(0).random((9, 2)), mr.LogNormal(cov=0.2), [1, 2], "gaussian"
        ),
    ],
    ids=lambda law: repr(law)[:40],
)
def test_the_checker_passes(law):
    mr.check_extension(law)


@pytest.mark.parametrize("family", ["clayton", "gumbel", "frank"])
@given(u=st.lists(st.floats(-8, 8), min_size=3, max_size=3), tau=st.floats(0.05, 0.8))
def test_an_archimedean_copula_inverts_its_conditional_probabilities(family, u, tau):
    """They are ratios of derivatives of the copula, which mpmath takes to many digits."""
    copula = make_copula(family, 3, tau, None)
    z = copula.scores(np.array([u]))[0]
    with mp.workdps(120):
        theta = {"clayton": 2 * tau / (1 - tau), "gumbel": 1 / (1 - tau)}.get(
            family
        ) or copula._theta
        theta = mp.mpf(theta)
        generator, inverse = {
            "clayton": (lambda v: v**-theta - 1, lambda s: (1 + s) ** (-1 / theta)),
            "gumbel": (lambda v: (-mp.log(v)) ** theta, lambda s: mp.exp(-(s ** (1 / theta)))),
            "frank": (
                lambda v: -mp.log(mp.expm1(-theta * v) / mp.expm1(-theta)),
                lambda s: -mp.log(1 + mp.expm1(-theta) * mp.exp(-s)) / theta,
            ),
        }[family]
        sums = np.cumsum([generator(mp.ncdf(own)) for own in z])
        for k in (1, 2):
            after, before = (
                mp.diff(
                    inverse,
                    s,
                    k,
                    h=s * mp.mpf(10) ** -25 if family != "frank" else mp.mpf(10) ** -40,
                )
                for s in (sums[k], sums[k - 1])
            )
            tail = after / before if u[k] < 0 else 1 - after / before
            assert float(mp.log(tail)) == pytest.approx(special.log_ndtr(-abs(u[k])), abs=1e-5)


@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-0.8, 0.8), st.floats(2, 30))
def test_students_copula_inverts_its_conditional_probability(first, second, tau, df):
    z = make_copula("student", 2, tau, df).scores(np.array([[first, second]]))[0]
    a, b = -np.sign(z) * stats.t.ppf(special.ndtr(-np.abs(z)), df)
    rho = np.sin(np.pi * tau / 2)
    t = (b - rho * a) / np.sqrt((df + a**2) * (1 - rho**2) / (df + 1))
    assert z[0] == pytest.approx(first, abs=1e-6)
    assert -np.sign(t) * special.ndtri(stats.t.cdf(-abs(t), df + 1)) == pytest.approx(
        second, abs=1e-4
    )


@pytest.mark.parametrize(
    ("family", "size", "tau", "df"),
    [
        ("clayton", 3, 0.4, None),
        ("gumbel", 4, 0.6, None),
        ("frank", 3, 0.5, None),
        ("frank", 2, -0.5, None),
        ("student", 3, -0.2, 4),
    ],
)
def test_a_copula_has_its_tau_and_its_derivatives(family, size, tau, df):
    copula = make_copula(family, size, tau, df)
    z = copula.scores(special.ndtri(stats.qmc.Sobol(size, rng=1).random(2048)))
    assert stats.kendalltau(z[:, -2], z[:, -1]).statistic == pytest.approx(tau, abs=0.015)
    joint = Nataf([(mr.LogNormal(1, 0.1), size)], {}, "abcd", [(np.arange(size), copula)])
    _check_map(joint, np.repeat([1.0, 0.1], size))


@pytest.mark.parametrize(
    ("kernel", "power", "tolerance"), [("exponential", 1, 0.03), ("gaussian", 2, 0.01)]
)
def test_a_skewed_field_has_the_correlation_that_was_asked_for(kernel, power, tolerance):
    """No field is both this skewed and exactly this smooth. Unadjusted, it would be 0.08 off."""
    points = np.linspace(0, 3, 300)[:, None]
    field = mr.RandomField(points, mr.LogNormal.from_log(0, 0.8), 1.5, kernel)
    normal = np.log(field.to_x(np.eye(field.dimension), np.array(field.marginal._moments()))) / 0.8
    pearson = np.expm1(0.64 * normal.T @ normal) / np.expm1(0.64)
    assert pearson == pytest.approx(
        np.exp(-((cdist(points, points) / 1.5) ** power)), abs=tolerance
    )


def test_a_field_takes_as_few_variables_as_its_tolerance_needs():
    points = np.linspace(0, 10, 700)
    rests = (
        1 - np.cumsum(np.linalg.eigvalsh(np.exp(-np.abs(points[:, None] - points) / 5))[::-1]) / 700
    )
    field = mr.RandomField(points, mr.Normal(0, 1), 5, tolerance=0.02)
    assert 0 <= field.dimension - (np.sum(rests > 0.02) + 1) <= 1
    assert field.variance_left_out == pytest.approx(rests[field.dimension - 1], rel=0.05)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mr.Mixture([0, 1], weights=[0.9, 0.2]), "sum to 1.1"),
        (lambda: mr.Mixture([0, 1], weights=[1, 1e-5]), "sum to 1.00001"),
        (lambda: mr.Mixture([0, 1], weights=[1.1, -0.1]), "zero or more"),
        (lambda: mr.Mixture([0, 1], weights=[1]), "a weight for each"),
        (lambda: mr.Mixture([mr.Normal(std=1)], weights=[1]), "needs one mean"),
        (lambda: mr.Truncated(mr.Normal(0, 1), 2, 1), "leaves nothing"),
        (lambda: mr.Truncated(mr.Uniform.from_bounds(0, 1), lower=2), "leaves nothing"),
        (lambda: mr.Truncated(mr.LogNormal(1, 0.1), upper=0), "leaves nothing"),
        (lambda: mr.Truncated(mr.Normal(0, 1), lower=3, sigmas=2), "leaves nothing"),
        (lambda: mr.Truncated(mr.Normal(0, 1)), "lower, upper or sigmas"),
        (lambda: mr.Truncated(stats.poisson(2), upper=3), "cannot be truncated"),
        (lambda: mr.Conditional(lambda: mr.Normal(0, 1)), "at least one other input"),
        (lambda: mr.RandomField(np.arange(20_001), mr.Normal(0, 1), 1), "1 to 20,000 points"),
        (lambda: mr.RandomField([0, 1], mr.Normal(0, 1), 0), "length is positive"),
        (lambda: mr.RandomField([0, 1], mr.Normal(0, 1), 1, "cubic"), "kernel"),
        (lambda: mr.RandomField([0, 1, 2], mr.Normal([0, 1], 1), 1), "its 3 points"),
        (
            lambda: as_distribution(stats.gaussian_kde(np.random.default_rng(0).random((2, 9)))),
            "one variable",
        ),
        (lambda: as_distribution(stats.zipf(1.2)), "continuous distribution in its place"),
    ],
)
def test_an_impossible_law_is_refused_with_the_cause(make, cause):
    with pytest.raises(mr.InputError, match=cause):
        make()

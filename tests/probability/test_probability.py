import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mdao_rel as mr
from mdao_rel.probability.mixture import as_distribution
from mdao_rel.probability.nataf import Nataf

LAWS = [mr.Normal, mr.LogNormal, mr.Gumbel, mr.Weibull, mr.Gamma, mr.Uniform, mr.Exponential]


def joined(marginals, correlations=None):
    """The marginals as one joint distribution, and its parameters."""
    nataf = Nataf([(own, 1) for own in marginals], correlations or {}, list("abcdef"))
    return nataf, np.array([v.item() for own in marginals for v in own._parameters.values()])


def to_x(marginals, u, correlations=None):
    nataf, p = joined(marginals, correlations)
    return nataf.to_x(u, p)


def grid(dimension, order=60):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    points = np.stack(np.meshgrid(*[nodes] * dimension), axis=-1).reshape(-1, dimension)
    return points, np.prod(np.meshgrid(*[weights / weights.sum()] * dimension), axis=0).ravel()


@pytest.mark.parametrize("law", LAWS)
@given(mean=st.floats(0.01, 1e4), cov=st.floats(1e-4, 0.8))
def test_moments_are_those_asked_for(law, mean, cov):
    u, weights = grid(1)
    x = to_x([law(mean, cov * mean)], u)[:, 0]
    assert weights @ x == pytest.approx(mean, rel=1e-8)
    assert np.sqrt(weights @ (x - mean) ** 2) == pytest.approx(cov * mean, rel=1e-7)


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (mr.LogNormal.from_log(1, 0.4), stats.lognorm(0.4, scale=np.e)),
        (mr.Gumbel.from_location_scale(3, 2), stats.gumbel_r(3, 2)),
        (mr.Weibull.from_shape_scale(2.5, 7), stats.weibull_min(2.5, scale=7)),
        (mr.Weibull.from_shape_scale(300, 7), stats.weibull_min(300, scale=7)),
        (mr.Gamma.from_shape_scale(4, 3), stats.gamma(4, scale=3)),
        (mr.Exponential.from_rate(0.5), stats.expon(scale=2)),
        (as_distribution(stats.t(5)), stats.t(5)),
    ],
)
@pytest.mark.parametrize("z", [-12, -8, -0.3, 0.3, 8, 12])
def test_far_tails_keep_their_relative_accuracy(law, frozen, z):
    x = to_x([law], np.array([float(z)]))[0]
    assert (frozen.sf(x) if z > 0 else frozen.cdf(x)) == pytest.approx(
        special.ndtr(-abs(z)), rel=1e-8, abs=0
    )


def test_neighbours_of_one_kind_keep_their_own_laws():
    laws = [mr.Weibull(3, 0.3), mr.Weibull(8, 2), *map(as_distribution, (stats.t(5), stats.chi(3)))]
    z = np.array([1.0, -2.0, 0.5, 1.5])
    expected = [law.to_scipy().ppf(special.ndtr(own)) for law, own in zip(laws, z, strict=True)]
    assert to_x(laws, z) == pytest.approx(expected)


@pytest.mark.parametrize("law", LAWS)
def test_scipy_twin_has_the_same_moments_and_quantiles(law):
    given_law = law(7, cov=0.3)
    frozen = given_law.to_scipy()
    assert (frozen.mean(), frozen.std()) == pytest.approx((7, 2.1))
    assert given_law.from_normal([-2, 1]) == pytest.approx(frozen.ppf(special.ndtr([-2, 1])))


def test_uniform_from_bounds():
    x = to_x([mr.Uniform.from_bounds(2, 6)], special.ndtri([[0.25], [1 - 1e-12]]))
    assert x[:, 0] == pytest.approx([3, 6])


def test_nearly_normal_gamma_against_high_precision_integral():
    shape = 1 / 0.0025**2
    x = to_x([mr.Gamma(shape, np.sqrt(shape))], np.array([6.0]))[0]
    with mpmath.workdps(30):
        tail = mpmath.gammainc(shape, x, regularized=True)
    assert float(tail) == pytest.approx(special.ndtr(-6), rel=1e-7, abs=0)


@pytest.mark.parametrize("law", LAWS)
@given(cov=st.sampled_from([1e-3, 0.01, 0.1, 0.5, 1.3]), z=st.floats(-8, 8))
def test_marginal_slopes_match_differences(law, cov, z):
    point = np.array([z, 5.0, 5.0 * cov])

    def value(at):
        return law(*at[1:]).from_normal(at[0])

    slopes = law(*point[1:]).from_normal_slopes(z)
    steps = 1e-5 * np.array([1, 5.0, 5.0 * cov])
    differences = [(value(point + h) - value(point - h)) / (2 * h.sum()) for h in np.diag(steps)]
    assert slopes == pytest.approx(differences, rel=2e-5, abs=1e-7 * abs(value(point)) + 1e-9)


@pytest.mark.parametrize("law", LAWS)
def test_zero_deviation_is_a_constant(law):
    assert to_x([law(3, 0)], np.array([[-5.0], [7.0]]))[:, 0] == pytest.approx([3, 3])
    assert law(3, 0).from_normal_slopes(2.0)[:2] == pytest.approx([0, 1])


@given(first=st.sampled_from(LAWS), second=st.sampled_from(LAWS), rho=st.floats(-0.55, 0.8))
def test_inputs_have_the_pearson_correlation_asked_for(first, second, rho):
    u, weights = grid(2, 40)
    x = to_x([first(10, 4), second(3, 1)], u, {(0, 1): rho})
    assert weights @ ((x[:, 0] - 10) * (x[:, 1] - 3)) / 4 == pytest.approx(rho, abs=1e-6)


def test_gradients_follow_the_copula_as_the_moments_move():
    laws = [mr.LogNormal(2, 1), mr.Gumbel(3, 1), mr.Weibull(4, cov=0.4), mr.Gamma(5, 2)]
    nataf, p = joined(laws, {(0, 1): 0.5, (0, 2): -0.3, (2, 3): 0.4})
    point = np.r_[1.0, -2, 0.5, 2, p]

    def x_of(at):
        return nataf.to_x(at[:4], at[4:])

    differences = np.array(
        [(x_of(point + h) - x_of(point - h)) / 2e-6 for h in 1e-6 * np.eye(12)]
    ).T
    assert np.dstack(nataf.jacobians(point[None, :4], p))[0] == pytest.approx(differences, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mr.Normal(1, -0.1), "std of Normal is negative"),
        (lambda: mr.Normal(1), "either std or cov"),
        (lambda: mr.Normal(1, 1, cov=1), "not both"),
        (lambda: mr.Normal("1", 1), "must be a number"),
        (lambda: mr.Normal(np.nan, 1), "finite"),
        (lambda: mr.Normal(0, cov=0.1), "no scatter"),
        (lambda: mr.LogNormal(-1, 1), "must be positive"),
        (lambda: mr.Uniform.from_bounds(2, 1), "must be positive"),
        (lambda: as_distribution(stats.poisson), "parameters set"),
        (lambda: as_distribution(stats.norm(0, -1)), "outside its domain"),
        (lambda: to_x([mr.LogNormal(1, 2)] * 2, np.zeros(2), {(0, 1): -0.5}), "allow -0.2 to 1"),
        (
            lambda: to_x([mr.Normal(0, 1)] * 3, np.zeros(2), {(0, 1): 0.9, (0, 2): 0.9}),
            "'a', 'b', 'c' cannot hold together",
        ),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(mr.InputError, match=words):
        make()


@pytest.mark.parametrize("digits", [6, 17])
@pytest.mark.parametrize("length", [2.0, 1e9])
def test_a_matrix_that_is_singular_only_by_rounding_is_accepted(length, digits):
    times = np.linspace(0, 10, 40)
    matrix = np.exp(-(((times[:, None] - times) / length) ** 2)).round(digits)
    study = mr.Study(mr.FunctionModel(lambda w: {"g": 2 - w.mean()}, jac="cs"))
    study.add_random_var("w", mr.Normal(np.zeros(40), 1))
    study.set_correlation("w", "w", matrix * (1 + 2e-16))
    study.add_limit_state("g", lower=0)
    estimate = study.analyze("g")
    assert estimate.beta == pytest.approx(2 / matrix.mean() ** 0.5, rel=1e-4)
    assert list(estimate.variable_importance.values()) == pytest.approx([1 / 40] * 40, rel=1e-3)

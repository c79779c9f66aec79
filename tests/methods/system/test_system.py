"""System probabilities against closed forms and independent integration."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from mdao_rel import (
    InputError,
    ReliabilityWarning,
    at_least,
    cut_sets,
    fails,
    parallel,
    series,
    system_bounds,
    system_probability,
)
from mdao_rel.methods.system import system_index

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6).map(np.random.default_rng)


def named(beta):
    return {f"m[{i}]": index for i, index in enumerate(beta)}


def equal(size, rho):
    return (1 - rho) * np.eye(size) + rho


def planar(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def along_rays(event, beta, rows, count=20_000):
    """The probability in two variables: exact along each ray, between the modes' crossings."""
    cosines = planar((np.arange(count) + 0.37) * 2 * np.pi / count) @ rows.T
    radii = beta / cosines
    radii = np.sort(np.where((radii > 0) & (radii < 50), radii, 50), axis=1)
    radii = np.pad(radii, ((0, 0), (1, 1)), constant_values=(0, 50))
    middle = (radii[:, 1:] + radii[:, :-1]) / 2
    margins = named([index - cosines[:, i, None] * middle for i, index in enumerate(beta)])
    return (-np.diff(np.exp(-(radii**2) / 2)) * (event.margin(margins) <= 0)).sum() / count


def random_system(rng):
    """Cut sets with negations, over more modes than variables."""
    size = rng.integers(2, 7)
    modes = [fails(name) for name in named(range(size))]
    sets = [
        [
            ~modes[i] if rng.random() < 0.2 else modes[i]
            for i in rng.choice(size, rng.integers(1, 4))
        ]
        for _ in range(rng.integers(1, 5))
    ]
    beta = rng.choice([0.5, 3.0, 6.0]) + rng.normal(size=size)
    return cut_sets(sets), beta, planar(rng.normal(size=size) * rng.choice([0.3, 1.0, 3.0]))


def equicorrelated_vote(k, size, beta, rho):
    def integrand(s):
        p = ndtr((np.sqrt(rho) * s - beta) / np.sqrt(1 - rho))
        return stats.binom.sf(k - 1, size, p) * stats.norm.pdf(s)

    step = beta / np.sqrt(rho) + np.sqrt(1 - rho) * np.array([-8, 0, 8])
    return integrate.quad(integrand, -10, 30, points=step.clip(-9, 29), epsabs=0, limit=200)[0]


@quick
@given(seeds)
def test_random_singular_systems_lie_within_their_error(rng):
    event, beta, rows = random_system(rng)
    exact = along_rays(event, beta, rows)
    result = system_probability(event, named(beta), rows @ rows.T)
    assert abs(result.pf - exact) <= result.error + 2e-5 * exact + 1e-300
    assert result.pf == pytest.approx(exact, rel=3e-3, abs=1e-300)
    for method in ("boole", "lp"):
        lower, upper = system_bounds(event, named(beta), rows @ rows.T, method)
        assert lower * (1 - 1e-4) - 1e-300 <= exact <= upper * (1 + 1e-4) + 1e-300


@quick
@given(seeds)
def test_gradients_are_those_of_the_values(rng):
    event, beta, rows = random_system(rng)
    beta += rng.choice([0.0, -4.0, -20.0, 30.0])
    rows = np.hstack([rows, rng.choice([0.0, 0.02, 1.0]) * rng.normal(size=(len(beta), 3))])
    d_beta, d_rows = rng.normal(size=beta.shape), rng.normal(size=rows.shape)
    here, above, below = (
        system_index(event, list(named(beta)), beta + h * d_beta, rows + h * d_rows)
        for h in (0.0, 1e-7, -1e-7)
    )
    slope = here.dbeta_dbeta @ d_beta + (here.dbeta_ddirection * d_rows).sum()
    assert slope == pytest.approx((above.beta - below.beta) / 2e-7, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("k", "size", "beta", "rho"),
    [
        (1, 8, 7.2, 0.5),
        (1, 5, 3.0, 0.9999),
        (1, 60, 3.5, 0.3),
        (3, 10, 5.0, 0.6),
        (3, 20, 3.0, 0.5),
        (12, 12, 3.0, 0.4),
        (1, 10, -1.0, 0.5),
        (2, 6, 0.3, 0.2),
    ],
)
def test_votes_by_quadrature_and_by_sampling(k, size, beta, rho):
    exact = equicorrelated_vote(k, size, beta, rho)
    indices, tail = named([beta] * size), min(exact, 1 - exact)
    result = system_probability(at_least(k, "m"), indices, equal(size, rho))
    assert abs(result.pf - exact) < 1e-7 * tail
    rows = np.linalg.cholesky(equal(size, rho))
    sampled = system_index(at_least(k, "m"), list(indices), [beta] * size, rows)
    assert abs(sampled.pf - exact) < min(sampled.error, 0.01 * tail)


@pytest.mark.parametrize(("k", "size"), [(1, 60), (2, 24), (4, 28)])
def test_many_modes_in_two_variables(k, size):
    rng = np.random.default_rng(size)
    beta, rows = 3 + rng.random(size), planar(rng.uniform(0, 5, size))
    event = at_least(k, list(named(beta)))
    exact = along_rays(event, beta, rows, 2000)
    result = system_probability(event, named(beta), rows @ rows.T)
    assert abs(result.pf - exact) < min(result.error, 0.015 * exact)
    moved = [along_rays(event, beta + h, rows, 2000) for h in (1e-3, -1e-3)]
    assert sum(result.dpf_dbeta.values()) == pytest.approx((moved[0] - moved[1]) / 2e-3, rel=0.02)


@pytest.mark.parametrize(("k", "size"), [(2, 18), (4, 24)])
def test_importance_and_gradient_where_terms_overlap(k, size):
    rng = np.random.default_rng(k)
    beta, rows = np.full(size, 2.5), np.linalg.cholesky(equal(size, 0.6))
    event, names = at_least(k, "m"), list(named(beta))
    d_beta, d_rows = 1 + rng.normal(size=size), 0.1 * rng.normal(size=rows.shape)
    # Slightly off one factor, which would be integrated by quadrature.
    rows += 1e-6 * d_rows
    here, above, below = (
        system_index(event, names, beta + h * d_beta, rows + h * d_rows) for h in (0, 1e-7, -1e-7)
    )
    slope = here.dbeta_dbeta @ d_beta + (here.dbeta_ddirection * d_rows).sum()
    assert slope == pytest.approx((above.beta - below.beta) / 2e-7, rel=1e-5)
    at_least_j = [equicorrelated_vote(j, size, 2.5, 0.6) for j in range(k, size + 1)]
    assert here.importance.sum() == pytest.approx(k - 1 + sum(at_least_j) / at_least_j[0], rel=0.01)


@pytest.mark.parametrize(("k", "size", "variables"), [(1, 150, 4), (4, 22, 30)])
def test_gradient_follows_the_points_as_they_move_between_terms(k, size, variables):
    rng = np.random.default_rng(k)
    beta, d_beta = 3 + rng.random(size), rng.normal(size=size)
    rows, d_rows = rng.normal(size=(2, size, variables))
    here, above, below = (
        system_index(at_least(k, "m"), list(named(beta)), beta + h * d_beta, rows + h * d_rows)
        for h in (0, 1e-7, -1e-7)
    )
    slope = here.dbeta_dbeta @ d_beta + (here.dbeta_ddirection * d_rows).sum()
    assert slope == pytest.approx((above.beta - below.beta) / 2e-7, abs=1e-5)


def test_orthant_and_its_derivatives_to_the_correlations():
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
    result = system_probability(parallel("m"), named([0, 0, 0]), matrix)
    off = matrix - np.eye(3)
    assert result.pf == pytest.approx(1 / 8 + np.arcsin(off).sum() / (8 * np.pi), rel=1e-4)
    expected = (1 - np.eye(3)) / (4 * np.pi * np.sqrt(1 - off**2))
    assert result.dpf_dcorrelation == pytest.approx(expected, rel=1e-6)


def test_derivatives_to_a_singular_matrix_predict_the_turning_of_a_mode():
    beta, angles = np.array([3.0, 2.8, 3.1, 2.9, 3.3]), np.array([0.0, 0.3, 0.5, 1.1, 1.2])
    event, rows = at_least(2, list(named(beta))), planar(angles)
    slopes = system_probability(event, named(beta), rows @ rows.T).dpf_dcorrelation
    for i, turn in enumerate(1e-3 * np.eye(5)):
        above, below = (along_rays(event, beta, planar(angles + h)) for h in (turn, -turn))
        predicted = slopes[i] @ np.sin(angles - angles[i])
        assert predicted == pytest.approx((above - below) / 2e-3, rel=1e-3, abs=1e-8)


def test_derivative_to_a_correlation_in_the_tail():
    result = system_probability(series("m"), named([4.0, 5.0]), equal(2, 0.6))
    density = stats.multivariate_normal(cov=equal(2, 0.6)).pdf([4, 5])
    assert result.dpf_dcorrelation[0, 1] == pytest.approx(-density, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("event", "rho", "pf"),
    [
        (series("m"), 1, ndtr(-2)),
        (parallel("m"), 1, ndtr(-3)),
        (series("m"), -1, ndtr(-2) + ndtr(-3)),
        (parallel("m"), -1, 0.0),
        (fails("m[0]") & ~fails("m[1]"), 1, ndtr(-2) - ndtr(-3)),
        (fails("m[1]") & ~fails("m[0]"), 1, 0.0),
    ],
)
def test_correlations_of_plus_and_minus_one(event, rho, pf):
    exact = pytest.approx(pf, rel=1e-7, abs=0)
    assert system_probability(event, named([2, 3]), equal(2, rho)).pf == exact
    assert system_index(event, ["m[0]", "m[1]"], [2, 3], [[1.0], [rho]]).pf == exact


@pytest.mark.parametrize("beta", [-300.0, -40.0, -9.0, 9.0, 40.0, 300.0])
def test_the_index_outlives_the_probability(beta):
    log_p = (
        log_ndtr(-beta) + log_ndtr(-beta - 1) if beta > 0 else log_ndtr(beta) + log_ndtr(beta + 1)
    )
    event = parallel("m") if beta > 0 else series("m")
    expected = pytest.approx(-np.sign(beta) * ndtri_exp(log_p), rel=1e-9)
    for method in ("auto", "independent"):
        assert (
            system_probability(event, named([beta, beta + 1]), np.eye(2), method).beta == expected
        )


@pytest.mark.parametrize("event", [series("m"), at_least(2, "m"), parallel("m")])
def test_the_index_rises_with_the_modes_even_where_they_exclude_each_other(event):
    rows, names = planar(np.array([0.0, np.pi, 1.0, 1.014, 4.0])), list(named(range(5)))
    shifts = [-1e9, -1e3, *np.arange(-45.1, 45, 2.5), 1e3, 1e9]
    results = [system_index(event, names, np.array([0, 1, 0, 0, 2]) + x, rows) for x in shifts]
    assert (np.diff([result.beta for result in results]) > 0).all()
    assert all(0 < result.dbeta_dbeta.sum() < np.inf for result in results)


def test_infinite_indices_and_modes_outside_the_event():
    beta = {"a": 3.0, "never": np.inf, "always": -np.inf, "twin": 3.5}
    matrix = np.eye(4)
    matrix[0, 3] = matrix[3, 0] = 1.0
    result = system_probability(at_least(2, "a", "never", "always"), beta, matrix)
    assert result.beta == pytest.approx(3.0)
    expected = {"a": 1, "never": 0, "always": 1, "twin": ndtr(-3.5) / ndtr(-3)}
    assert result.importance == pytest.approx(expected)
    expected = {"a": 1, "never": ndtr(3), "always": ndtr(-3), "twin": 0}
    assert result.birnbaum == pytest.approx(expected)
    assert system_probability(parallel("a", "never"), beta, matrix).pf == 0
    assert system_probability(series("a", "always"), beta, matrix).beta == -np.inf
    assert pickle.loads(pickle.dumps(result)) == result


@pytest.mark.parametrize("size", [4, 60])
def test_birnbaum_of_a_mode_far_from_failure(size):
    beta = np.array([9.0] + [3.0] * (size - 1))
    loadings = np.array([0.2] + [0.5] * (size - 1))
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    # Given the first mode at its limit, the others are equicorrelated.
    rest = equicorrelated_vote(1, size - 1, 2.1 / np.sqrt(0.99), 0.24 / 0.99)
    birnbaum = system_probability(series("m"), named(beta), matrix).birnbaum
    assert birnbaum["m[0]"] == pytest.approx(1 - rest, abs=1e-6 if size < 50 else 0.015)


def test_independence_ignores_the_matrix():
    result = system_probability(series("m"), named([1, 2]), equal(2, 0.9), method="independent")
    assert result.pf == pytest.approx(1 - ndtr(1) * ndtr(2), rel=1e-9)
    assert list(result.birnbaum.values()) == pytest.approx([ndtr(2), ndtr(1)])


def test_a_rough_estimate_warns():
    rng = np.random.default_rng(0)
    beta, rows = np.full(18, 2.0), np.linalg.cholesky(equal(18, 0.15))
    rows += 1e-7 * rng.normal(size=rows.shape)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    with pytest.warns(ReliabilityWarning, match="uncertain by"):
        result = system_probability(at_least(11, "m"), named(beta), rows @ rows.T)
    assert abs(result.pf - equicorrelated_vote(11, 18, 2.0, 0.15)) < result.error


def test_a_probability_of_zero_is_proved_or_warned_of():
    rows, event = planar(np.array([0.0, 2.0, 4.0])), parallel("m")
    assert system_probability(event, named([1, 1, 1]), rows @ rows.T).error == 0
    with pytest.warns(ReliabilityWarning, match="without proof"):
        assert system_probability(event, named([0, 0, 0]), rows @ rows.T).pf == 0


def test_bounds_against_closed_forms():
    p = np.array([0.01, 0.02, 0.03])
    beta = named(-ndtri(p))
    assert system_bounds(series("m"), beta, np.eye(3), "boole") == pytest.approx((0.03, 0.06))
    assert system_bounds(parallel("m"), beta, np.eye(3), "boole") == pytest.approx((0, 0.01))
    assert system_bounds(at_least(2, "m"), beta, np.eye(3), "boole") == pytest.approx((0, 0.03))
    # Singles and pairs leave only the triple unknown, between 0 and the least pair.
    lower = p.sum() - 11e-4
    assert system_bounds(series("m"), beta, np.eye(3)) == pytest.approx((lower, lower + 2e-4))
    pair = pytest.approx(equicorrelated_vote(2, 2, 6.0, 0.7), rel=1e-6, abs=0)
    assert system_bounds(parallel("m"), named([6, 6]), equal(2, 0.7)) == (pair, pair)


@pytest.mark.parametrize(
    ("beta", "matrix", "cause"),
    [
        (named([3, 3, 3]), equal(3, -0.6), "indefinite"),
        (named([3, 3]), equal(2, 1.2), "outside"),
        (named([3, 3]), 4 * np.eye(2), "must be 1"),
        (named([3, 3]), equal(2, np.nan), "not a finite number"),
        (named([3, 3]), np.eye(3), "2 by 2"),
        (named([3, np.nan]), np.eye(2), r"'m\[1\]' is NaN"),
        ({"m": [3, 3]}, np.eye(2), "one by one"),
        ({"n": 3}, np.eye(1), "Unknown failure mode 'm'"),
        ([3, 3], np.eye(2), "must map"),
    ],
)
def test_bad_input_names_its_cause(beta, matrix, cause):
    with pytest.raises(InputError, match=cause):
        system_probability(series("m"), beta, matrix)


def test_methods_that_do_not_apply_are_refused():
    with pytest.raises(InputError, match="Did you mean 'msr'"):
        system_probability("m", named([3]), np.eye(1), method="mrs")
    with pytest.raises(InputError, match="series system"):
        system_bounds(parallel("m"), named([3, 3]), np.eye(2), "ditlevsen")
    with pytest.raises(InputError, match="at most 14"):
        system_bounds("m", named([3] * 15), np.eye(15), "lp")

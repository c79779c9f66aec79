"""The local search on margins that mislead it, and the joint design points of cut sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from normal_space import mentions, normal_study, paraboloid
from scipy import optimize, stats

import mdao_rel as mr
from mdao_rel.methods.form.searches import Want, run_together

AWKWARD = {
    "zero gradient": (2, lambda u: 3 - u[0] * u[1], 6**0.5),
    "failed at the medians": (3, lambda u: u[0] - 1.5, -1.5),
    "saddle": (2, paraboloid(4, -1), 7**0.5),
    "saddle in one of many": (12, lambda u: 4 - u[0] - u[7] ** 2 / 2, 7**0.5),
    "kink": (2, lambda u: np.maximum(2 - u[0], 1 - u[1]), 5**0.5),
    "corner with ties": (5, lambda u: np.max(1.5 - u, axis=0), 1.5 * 5**0.5),
    "faces with ties": (8, lambda u: np.min(3.5 - u, axis=0), 3.5),
    "bounded region": (2, lambda u: (u[0] - 3) ** 2 + (u[1] - 4) ** 2 - 1, 4),
    "steep": (1, lambda u: np.exp(9) - np.exp(3 * u[0]), 3),
    "steep beyond a ridge": (1, lambda u: np.minimum(3 - u[0], 40 * (u[0] + 2)), 2),
    "saturating": (2, lambda u: np.tanh(3 - u[0]), 3),
    "undefined just beyond": (2, lambda u: np.sqrt(3.1 - u[0]) - 0.1**0.5, 3),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_search_finds_the_index(name):
    size, margin, beta = AWKWARD[name]
    assert normal_study(size, g=margin).analyze("g").beta == pytest.approx(beta, abs=1e-3)


def test_search_settles_where_the_plain_update_oscillates():
    def margin(u):
        return (10 + 5 * u[0]) ** 3 + (9.9 + 5 * u[1]) ** 3 - 18

    def distance(first):
        return np.hypot(first, (np.cbrt(18 - (10 + 5 * first) ** 3) - 9.9) / 5)

    beta = optimize.minimize_scalar(distance, bounds=(-1.9, -1.5)).fun
    assert normal_study(2, g=margin).analyze("g").beta == pytest.approx(beta, abs=1e-4)


@given(
    size=st.integers(2, 8),
    beta=st.floats(0.5, 6),
    curvature=st.floats(-1, 2),
    exponent=st.integers(-8, 8),
    seed=st.integers(0, 99),
)
def test_index_ignores_rotation_and_scale(size, beta, curvature, exponent, seed):
    rotation, margin = stats.ortho_group.rvs(size, random_state=seed), paraboloid(beta, curvature)
    study = normal_study(size, g=lambda u: 10.0**exponent * margin(rotation @ u))
    is_saddle = beta * curvature < -1
    expected = np.sqrt(-2 * beta * curvature - 1) / -curvature if is_saddle else beta
    assert study.analyze("g").beta == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(("digits", "tolerance"), [(3, 0.04), (5, 2e-3), (7, 1e-3)])
@pytest.mark.parametrize("name", ["zero gradient", "saddle", "failed at the medians"])
def test_rounded_outputs(name, digits, tolerance):
    size, margin, beta = AWKWARD[name]
    printed = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    study = normal_study(size, g=lambda u: printed(margin(u) + 5) - 5)
    assert study.analyze("g").beta == pytest.approx(beta, abs=tolerance)


def test_single_precision_outputs():
    study = normal_study(4, g=lambda u: np.float32(paraboloid(13, 0.2)(u)) - 10)
    assert study.analyze("g").beta == pytest.approx(3, abs=1e-3)


def test_a_jump_is_refused_and_not_linearised():
    with pytest.raises(mr.ConvergenceError, match="stalled"):
        normal_study(2, g=lambda u: np.where(u[0] > 3, -1.0, 1.0)).analyze("g")


def test_a_model_that_fails_all_around_is_not_called_safe():
    study = normal_study(2, g=lambda u: np.where(np.hypot(*u) > 2, np.nan, 9 - u[0] * u[1]))
    with pytest.raises(mr.ConvergenceError, match="model failed"):
        study.analyze("g")


def test_a_plane_takes_two_gradients():
    estimate = normal_study(100, g=lambda u: 4 - u.sum(axis=0) / 10).analyze("g")
    assert estimate.beta == pytest.approx(4)
    assert estimate.evaluations < 220
    assert not estimate.warnings


@pytest.mark.parametrize(("curvature", "way"), [(0.3, "lower"), (-0.15, "higher")])
def test_strong_curvature_is_reported(curvature, way):
    assert mentions(normal_study(10, g=paraboloid(3, curvature)).analyze("g"), f"much {way}")


def curved_pair():
    # The second mode fails at u1 > 2 on u0 = 0, and at u1 > 2.9 where the first one fails too.
    return {"a": lambda u: 3 - u[0], "b": lambda u: 2 - u[1] + 0.1 * u[0] ** 2}


def test_parallel_modes_are_linearised_where_they_fail_together():
    estimate = normal_study(2, **curved_pair()).analyze(mr.parallel("a", "b"))
    first = np.linspace(3, 7, 4001)
    weights = stats.norm.pdf(first)
    tangent = np.trapezoid(weights * stats.norm.sf(2.9 + 0.6 * (first - 3)), first)
    exact = np.trapezoid(weights * stats.norm.sf(2 + 0.1 * first**2), first)
    assert estimate.pf == pytest.approx(tangent, rel=5e-3)
    assert estimate.pf == pytest.approx(exact, rel=0.03)
    assert estimate.mode_beta == pytest.approx({"a": 3, "b": 2})
    assert estimate.importance == pytest.approx({"a": 1, "b": 1})


def test_joint_sensitivity_follows_the_index():
    def analyze(mean):
        study = mr.Study(lambda x, y: {name: g([x, y]) for name, g in curved_pair().items()})
        study.add_random_var("x", mr.Normal(mean, 1))
        study.add_random_var("y", mr.Normal(0, 1))
        study.add_limit_state("a", lower=0)
        study.add_limit_state("b", lower=0)
        return study.analyze(mr.parallel("a", "b"))

    slope = (analyze(0.05).beta - analyze(-0.05).beta) / 0.1
    assert analyze(0.0).sensitivity["x:mean"] == pytest.approx(slope, rel=5e-3)


def test_cut_sets_each_get_their_own_joint_point():
    study = normal_study(2, **curved_pair(), c=lambda u: 3 + u[0])
    one = study.analyze(mr.parallel("a", "b")).pf
    assert study.analyze(mr.cut_sets(["a", "b"], ["c", "b"])).pf == pytest.approx(2 * one, rel=0.01)


def test_only_curved_modes_put_a_negation_in_doubt():
    event = mr.fails("a") & ~mr.fails("b")
    assert mentions(normal_study(2, **curved_pair()).analyze(event), "negation")
    flat = normal_study(2, a=lambda u: 3 - u[0], b=lambda u: 2 - u[1]).analyze(event)
    assert flat.pf == pytest.approx(stats.norm.sf(3) * stats.norm.cdf(2), rel=1e-4)
    assert not flat.warnings


def test_curved_modes_that_never_meet_are_reported():
    study = normal_study(2, a=paraboloid(2, 0.4), b=lambda u: paraboloid(2, 0.4)(u[::-1]))
    assert mentions(study.analyze(mr.parallel("a", "b")), "No joint design point")


def test_a_doubt_that_many_modes_share_is_said_once():
    study = mr.Study(lambda u: {"g": 4 + 0.01 * np.arange(8) - u[0] + 0.5 * (u[1:] ** 2).sum()})
    study.add_random_var("u", mr.Normal(np.zeros(5), 1))
    study.add_limit_state("g", lower=0)
    (doubt,) = (w for w in study.analyze("g", "form").warnings if "strongly curved" in w)
    assert doubt.startswith("'g[0]'")
    assert "7 modes" in doubt


def test_searches_that_are_out_of_step_come_to_share_their_batches():
    batches = []

    class Echo:
        def _values_of(self, u, asked):
            batches.append(len(u))
            return u

        _gradients_of = _values_of

    def search(point, wants):
        for want in wants:
            answer = yield want, np.array([[point]]), 0
        return answer.item()

    steps = [Want.VALUES_THEN_GRADIENTS, Want.GRADIENTS] * 3
    assert run_together(Echo(), [search(1.0, steps), search(2.0, steps[1:])]) == [1, 2]
    assert batches == [1, 2, 2, 2, 2, 2]

"""`search="global"`: every design point that matters, combined as a series system."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from normal_space import mentions, normal_study
from scipy import stats

import mdao_rel as mr

norm = stats.norm


def search(size, margin):
    return normal_study(size, g=margin).analyze("g", search="global")


def test_the_slope_at_the_medians_leads_to_the_wrong_point():
    estimate = search(2, lambda u: np.minimum(8 - u[0] ** 2 - u[1], 6 - u[0] / 5 - u[1]))
    assert [point.beta for point in estimate.design_points] == pytest.approx([7.75**0.5] * 2)


def test_index_is_the_distance_and_probability_is_the_union():
    estimate = search(3, lambda u: np.minimum(3 - np.abs(u[0]), 3.2 - u[1]))
    pf = 1 - (1 - 2 * norm.sf(3)) * norm.cdf(3.2)
    assert estimate.beta == pytest.approx(3)
    assert estimate.pf == pytest.approx(pf, rel=1e-3)
    assert estimate.details["generalized_beta"] == pytest.approx(norm.isf(pf), abs=1e-3)
    assert not estimate.warnings


def test_a_safe_state_on_both_sides():
    assert search(1, lambda u: u[0] ** 2 - 1).pf == pytest.approx(1 - 2 * norm.sf(1), rel=1e-4)


@settings(max_examples=15)
@given(size=st.integers(2, 12), hidden=st.floats(2, 4), seed=st.integers(0, 99))
def test_a_region_that_the_slope_hides_is_found(size, hidden, seed):
    first, second = stats.ortho_group.rvs(size, random_state=seed)[:2]
    estimate = search(size, lambda u: np.minimum(0.01 * (4 - first @ u), 9 * (hidden - second @ u)))
    assert estimate.pf == pytest.approx(1 - norm.cdf(4) * norm.cdf(hidden), rel=2e-3)


def test_a_design_point_on_a_jump():
    estimate = search(2, lambda u: np.where(u[0] > 2, 3 - u[1], 30 - u[1]))
    assert estimate.beta == pytest.approx(13**0.5, abs=2e-3)
    assert mentions(estimate, "a jump")
    assert not estimate.sensitivity


def test_an_output_that_only_passes_or_fails():
    estimate = search(3, lambda u: np.where(u.sum(axis=0) > 27**0.5, -1.0, 1.0))
    assert estimate.beta == pytest.approx(3, abs=2e-3)


def test_a_ring_of_design_points_is_reported():
    assert mentions(search(4, lambda u: 16 - np.sum(u**2, axis=0)), "more design points")


def test_systems_count_every_point_of_every_mode():
    study = normal_study(2, a=lambda u: 9 - u[0] ** 2, b=lambda u: 4 - u[1] ** 2)
    a, b = 2 * norm.sf(3), 2 * norm.sf(2)
    either = study.analyze(mr.series("a", "b"), search="global")
    both = study.analyze(mr.parallel("a", "b"), search="global")
    assert (either.pf, both.pf) == pytest.approx((a + b - a * b, a * b), rel=2e-3)
    assert either.importance == pytest.approx({"a": a / either.pf, "b": b / either.pf}, rel=0.01)


def test_unknown_search():
    with pytest.raises(mr.InputError, match="'global'"):
        normal_study(1, g=lambda u: 3 - u[0]).analyze("g", search="globl")

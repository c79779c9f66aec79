import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from problems import Counted
from scipy import optimize, special

import mdao_rel as mr
from mdao_rel.methods.form.branches import shared_groups


def study_of(margin, *others):
    """A capacity `size` against the load 10 + a, where all inputs are standard normal."""
    study = mr.Study(lambda **x: {"f": x["size"], "g": margin(**x)})
    study.add_design_var("size", val=15.0, lower=5, upper=40)
    for name in ("a", *others):
        study.add_random_var(name, mr.Normal(0, 1))
    study.add_objective("f")
    study.add_limit_state("g", lower=0)
    return study


def mixed_pf(size, chance, loss):
    return chance * special.ndtr(10 + loss - size) + (1 - chance) * special.ndtr(10 - size)


@settings(max_examples=10)
@given(rarity=st.floats(1.5, 4.5), side=st.sampled_from([-1, 1]), loss=st.floats(3, 8))
def test_a_branch_is_counted_and_its_input_named(rarity, side, loss):
    study = study_of(lambda size, a, flaw: size - 10 - a - loss * (side * flaw > rarity), "flaw")
    estimate = study.analyze("g")
    assert estimate.pf == pytest.approx(mixed_pf(15, special.ndtr(-rarity), loss), rel=0.01)
    assert "'flaw'" in estimate.warnings[0]


@pytest.mark.parametrize("method", ["single-loop", "sora", "pma", "ria"])
def test_the_optimum_allows_for_a_branch(method):
    study = study_of(lambda size, a, flaw: size - 10 - a - 6 * (flaw > 3), "flaw")
    study.add_reliability_constraint("g", pf=1e-5)
    best = optimize.brentq(lambda size: mixed_pf(size, special.ndtr(-3), 6) - 1e-5, 10, 30)
    result = study.optimize(method)
    assert result.success
    assert result.objective == pytest.approx(best, rel=1e-3)


def test_a_branch_that_takes_two_inputs():
    study = study_of(lambda size, a, b, c: size - 10 - a - 6 * (b > 2) * (c > 2), "b", "c")
    assert study.analyze("g").pf == pytest.approx(mixed_pf(15, special.ndtr(-2) ** 2, 6), rel=0.01)


def test_a_branch_that_takes_one_input_high_and_another_low():
    study = study_of(lambda size, a, b, c: size - 10 - a - 6 * (b > 2) * (c < -2), "b", "c")
    assert study.analyze("g").pf == pytest.approx(mixed_pf(15, special.ndtr(-2) ** 2, 6), rel=0.01)


@pytest.mark.parametrize("slope", [-0.02, 0.02])
def test_a_weak_slope_does_not_hide_a_branch(slope):
    study = study_of(lambda size, a, b: size - 10 - a - slope * b - 6 * (b > 3), "b")
    assert study.analyze("g").pf == pytest.approx(mixed_pf(15, special.ndtr(-3), 6), rel=0.03)


def test_a_band_that_ends_again_is_named_as_not_counted():
    study = study_of(lambda size, a, speed: size - 10 - a - 6 * (1 < speed < 2), "speed")
    study.add_reliability_constraint("g", beta=3)
    result = study.optimize()
    assert "an effect of 'speed' is not counted" in result.message
    assert "'speed'" in result.reliability["g"].warnings[0]


def test_a_ramp_that_begins_farther_out_has_its_own_design_point():
    study = study_of(lambda size, a, heat: size - 10 - a - 3 * max(heat - 2, 0), "heat")
    assert study.analyze("g").beta == pytest.approx(11 / np.sqrt(10), abs=1e-3)


def test_only_an_input_without_a_slope_is_moved_far_by_itself():
    def lone_moves(margin):
        study_of(counted := Counted(margin), "b").analyze("g")
        _, a, b = np.array(counted.calls).T
        return np.count_nonzero((a == 0) & (np.abs(b) > 3))

    assert lone_moves(lambda size, a, b: size - 10 - a - 0.5 * b) == 0
    assert lone_moves(lambda size, a, b: size - 10 - a) >= 2


@given(arrays(bool, st.tuples(st.integers(1, 8), st.integers(1, 8))))
def test_shared_groups_move_every_flat_input_and_no_other_of_its_mode(flat):
    groups = shared_groups(flat)
    for row in flat:
        own = [group for group in groups if row[group].all()]
        assert np.array_equal(np.any([row & False, *own], axis=0), row)

"""The Gaussian process, against differences and the textbook's formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdao_rel.surrogates.earlier import with_differences
from mdao_rel.surrogates.process import Coordinates, Observations, Process, Recipe
from mdao_rel.surrogates.selection import best_recipe, first_recipe
from mdao_rel.surrogates.source import Data
from mdao_rel.surrogates.warps import Warps

PLAIN = Coordinates(np.full(3, 5.0), np.full(3, 0.5), np.zeros(3, dtype=bool))
LOGARITHMIC = Coordinates(PLAIN.centre, PLAIN.scales, np.ones(3, dtype=bool))


def wavy(x):
    return np.column_stack([np.sin(x[:, 0]) * x[:, 1] - x[:, 2], x[:, 0] * x[:, 1] / x[:, 2] - 4])


def differences(function, x):
    steps = 1e-4 * np.eye(x.shape[1])
    return np.stack([function(x + h) - function(x - h) for h in steps], axis=-1) / 2e-4


def runs_of(function, rng, count, with_gradients=True):
    x = 5 + 0.7 * rng.standard_normal((count, 3)).clip(-3, 3)
    if with_gradients:
        return Data(x, function(x), differences(function, x))
    return Data.without_gradients(x, function(x))


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([PLAIN, LOGARITHMIC]))
def test_it_passes_through_its_values_and_slopes_and_has_right_gradients(seed, is_smooth, axes):
    rng = np.random.default_rng(seed)
    data, metric = runs_of(wavy, rng, 6), np.eye(3) + 0.2 * rng.standard_normal((3, 3))
    recipe = Recipe(axes, metric, 1.0, is_smooth, rough=0.3, quadratic=0.05, separable=0.05)
    process = Process(Observations(data, axes, 100), recipe)
    assert process.means(data.x) == pytest.approx(process.warped(data.values), abs=1e-5)
    slopes = differences(lambda x: process.warped(wavy(x)), data.x)
    assert process.gradients(data.x) == pytest.approx(slopes, abs=1e-3, rel=1e-3)
    assert process.deviations(data.x).max() < 1e-3
    elsewhere = runs_of(wavy, rng, 4).x
    slopes = differences(process.means, elsewhere)
    assert process.gradients(elsewhere) == pytest.approx(slopes, abs=1e-4, rel=1e-4)
    second = process.of_modes(np.array([False, True]))
    assert second.means(elsewhere)[:, 0] == pytest.approx(process.means(elsewhere)[:, 1])


@given(st.floats(-0.2, 0.2), st.floats(0.01, 10), st.floats(-3, 3))
def test_a_warp_keeps_the_sign_and_gives_its_slope(bend, knee, g):
    warp = Warps(np.array([bend]), np.array([knee]))
    (low, middle, high), slopes = warp(g + np.array([-1e-6, 0, 1e-6]))
    assert middle * g >= 0
    assert slopes[1] == pytest.approx((high - low) / 2e-6, rel=1e-4)


def test_a_product_of_powers_is_learnt_from_few_values():
    def usage(x):
        return 1 - (x[:, :1] / 5) ** 2 * (x[:, 1:2] / 5) / (x[:, 2:] / 4.5) ** 3

    rng = np.random.default_rng(0)
    data, x = runs_of(usage, rng, 16, with_gradients=False), runs_of(usage, rng, 2000).x
    recipe = best_recipe(data, first_recipe(PLAIN), [PLAIN, LOGARITHMIC], 3)
    process = Process(Observations(data, recipe.coordinates, 100), recipe, 3)
    assert np.mean((process.means(x) > 0) != (usage(x) > 0)) < 0.005


def test_the_steps_of_a_difference_become_a_gradient():
    base = np.array([[5.0, 6.0, 4.0], [4.0, 5.0, 5.0]])
    x = np.vstack([base[0] + 1e-7 * np.eye(3)[:2], base])
    data = with_differences(Data.without_gradients(x, wavy(x)), np.ones(3))
    assert np.array_equal(data.x, base)
    assert data.gradients[0, :, :2] == pytest.approx(differences(wavy, base)[0, :, :2], abs=1e-5)
    assert np.isnan(data.gradients[0, :, 2]).all()
    assert np.isnan(data.gradients[1]).all()

"""The two solvers under a coordination, against plain linear algebra and optimality conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from mdao_rel.hierarchies.chain.fixed_point import solve_fixed_points
from mdao_rel.hierarchies.prices.market import Bidder, clear_market


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 6), st.booleans())
def test_a_market_clears_at_the_optimum_of_the_whole(seed, count, rows, repeats_a_row):
    rng = np.random.default_rng(seed)
    roots, slopes = rng.normal(size=(count, 2, 2)), rng.normal(size=(count, 2))
    curvatures = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(2)
    shares, values = rng.normal(size=(rows, count, 2)), rng.normal(size=rows)
    if repeats_a_row:
        shares[-1], values[-1] = shares[0], values[0]
    box, cap = np.array([[-1.0, -0.2], [0.5, 1.0]]), 50.0
    bidders = [Bidder(slopes[k], curvatures[k], box, shares[:, k]) for k in range(count)]
    steps, prices = clear_market(bidders, values, np.outer([0, cap], np.ones(rows)), np.zeros(0))

    step, matrix = np.concatenate(steps), shares.reshape(rows, -1)
    pull = prices @ matrix - slopes.ravel() - linalg.block_diag(*curvatures) @ step
    assert np.clip(step + pull, *np.tile(box, count)) == pytest.approx(step, abs=1e-5)
    assert np.clip(prices - values - matrix @ step, 0, cap) == pytest.approx(prices, abs=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0.1, 3))
def test_linear_loops_of_any_gain_are_closed(seed, size, gain):
    rng = np.random.default_rng(seed)
    turn, given_ = linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(3, size))
    feedback = turn @ np.diag(-gain * rng.uniform(-0.25, 1, size)) @ turn.T
    found, *_ = solve_fixed_points(
        lambda rows, y: given_[rows] + y @ feedback.T,
        np.zeros((3, size)),
        None,
        lambda y: np.full_like(y, 1e-9),
        1.0,
    )
    assert found == pytest.approx(np.linalg.solve(np.eye(size) - feedback, given_.T).T, abs=1e-7)


def test_only_the_systems_without_a_solution_are_lost():
    offsets = np.array([[0.09], [1.0]])
    found, *_ = solve_fixed_points(
        lambda rows, y: offsets[rows] + y**2, np.zeros((2, 1)), None, lambda y: 1e-10 + 0 * y, 1.0
    )
    assert found[0] == pytest.approx(0.1)
    assert np.isnan(found[1])

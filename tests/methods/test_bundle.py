import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from mdao_rel.methods.bundle import least_distance, proximal_step


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 6), size=st.integers(1, 4))
def test_a_proximal_step_nearly_minimises_the_envelope_in_its_box(seed, count, size):
    rng = np.random.default_rng(seed)
    levels, slopes = -rng.exponential(0.3, count), rng.standard_normal((count, size))
    stiffness, box = 10 ** rng.uniform(-1, 1), (-rng.random(size), rng.random(size))

    def cost(step):
        return np.max(levels + slopes @ step) + stiffness * step @ step / 2

    best = optimize.minimize(
        lambda x: x[0] + stiffness * x[1:] @ x[1:] / 2,
        np.zeros(size + 1),
        bounds=[(None, None), *zip(*box, strict=True)],
        constraints={"type": "ineq", "fun": lambda x: x[0] - levels - slopes @ x[1:]},
    ).x[1:]
    step, weights = proximal_step(levels, slopes, stiffness, box)
    assert weights.sum() == pytest.approx(1)
    assert np.all((box[0] <= step) & (step <= box[1]))
    assert cost(step) - cost(best) <= 0.02 * (cost(0 * step) - cost(best)) + 1e-6


def test_planes_that_exclude_each_other_have_no_nearest_point():
    assert least_distance(np.array([[1.0], [-1.0]]), np.ones(2)) is None
    assert least_distance(np.eye(2), np.array([3.0, -1.0]))[0] == pytest.approx([3, 0])

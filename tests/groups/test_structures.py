"""Optima of the shapes that real structures have: tied, aggregated, clipped and resonant."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from problems import bar_study
from scipy import integrate, optimize, special, stats

import mdao_rel as mr


def study_of(function, start, random, *, lower=0.05, upper=50.0, event="g", beta=3.0):
    """Minimise `f` over the array `size`, with an index on the event."""
    study = mr.Study(mr.FunctionModel(function, jac="cs") if random.pop("cs", 0) else function)
    study.add_design_var("size", val=np.array(start, dtype=float), lower=lower, upper=upper)
    for name, law in random.items():
        study.add_random_var(name, law)
    study.add_objective("f")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint(event, beta=beta, name="safety")
    return study


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(count=st.integers(2, 30), beta=st.floats(2, 5), start=st.floats(0.3, 9))
def test_bars_that_all_fail_under_one_load_each_get_the_target(count, beta, start):
    shares = np.linspace(1, 3, count)

    def bars(size, load):
        return {"f": size.sum(), "g": 1 - load * shares / size}

    random = {"load": mr.Normal(1, 0.1)}
    result = study_of(bars, np.full(count, start), random, beta=beta).optimize()
    assert result.success
    assert result.design["size"] == pytest.approx((1 + 0.1 * beta) * shares, rel=1e-4)
    assert result.evaluations < 40 * (count + 2)  # that many gradients by differences


@pytest.mark.parametrize("own", [0.003, 0.05])
def test_bars_that_nearly_fail_together_share_the_risk(own):
    def bars(size, load, extra):
        return {"f": size.sum(), "g": size - load - own * extra}

    def index(size):
        def safe(z):
            return stats.norm.pdf(z) * special.ndtr((size - 10 - z) / own) ** 4

        edge = size - 10
        return special.ndtri(integrate.quad(safe, -9, 9, points=[edge - own, edge + own])[0])

    random = {"load": mr.Normal(10, 1), "extra": mr.Normal(np.zeros(4), 1)}
    result = study_of(bars, [30, 20, 15, 11], random).optimize()
    assert result.success
    assert result.objective == pytest.approx(
        4 * optimize.brentq(lambda s: index(s) - 3, 12, 15), 2e-4
    )


@pytest.mark.parametrize("method", ["single-loop", "sora"])
def test_the_largest_of_several_stresses_has_a_design_point_for_each(method):
    shares = np.array([1.0, 1.5, 2.0])

    def bars(size, load):
        return {"f": size.sum(), "g": 1 - np.max(load * shares / size)}

    random = {"size": mr.Normal(cov=0.03), "load": mr.Normal(1, 0.1)}
    result = study_of(bars, [4, 4, 4], random).optimize(method)
    each = optimize.brentq(lambda s: (s - 1) / np.hypot(0.03 * s, 0.1) - 3, 1, 2)
    assert result.success
    assert result.design["size"] == pytest.approx(each * shares, rel=2e-4)


def test_a_design_point_on_the_kink_of_a_clip():
    def part(size, load, heat):
        return {"f": size[0], "g": size[0] * (1 - 2 * np.clip(heat - 1, -1, 0.05)) - load}

    # Beyond half a deviation of heat, only the load can still grow.
    random = {"load": mr.Normal(1, 0.1), "heat": mr.Normal(1, 0.1)}
    result = study_of(part, [5], random).optimize()
    assert result.success
    assert result.objective == pytest.approx((1 + 0.1 * np.sqrt(9 - 0.25)) / 0.9, rel=1e-4)


@pytest.mark.parametrize("start", [30, 23])
def test_an_output_that_saturates_on_both_sides_of_its_limit(start):
    def shaft(size, load):
        return {"f": size[0] ** 2, "g": 1 - np.clip(30 * load / size[0] ** 2, 0.8, 1.2)}

    result = study_of(shaft, [start], {"load": mr.Normal(10, 2)}, lower=5).optimize()
    assert result.success
    assert result.objective == pytest.approx(30 * 16, rel=1e-4)


def test_a_flat_valley_is_followed_to_where_its_clip_ends():
    def plate(size, load, waviness):
        width, thickness = size
        factor = np.clip(8 * thickness / (width * waviness), 0.5, 1)
        return {"f": width * thickness, "g": factor * width * thickness - load}

    random = {"load": mr.Normal(1, 0.1), "waviness": mr.Normal(1, 0.01)}
    result = study_of(plate, [8, 0.33], random).optimize()
    assert result.success
    assert result.objective == pytest.approx(1.3, rel=1e-3)  # twice that on the plateau


def test_a_start_on_a_resonance_is_left_for_a_design_that_looks_safe():
    def amplitude(stiffness, speed):
        ratio = speed**2 / stiffness
        return 1 / np.sqrt((1 - ratio) ** 2 + 0.01 * ratio)

    def spring(size, speed):
        return {"f": size[0], "g": 3 - amplitude(size[0], speed)}

    result = study_of(spring, [1], {"speed": mr.Normal(1, 0.05)}, lower=1).optimize()
    assert result.success
    assert result.objective == pytest.approx(
        optimize.brentq(lambda stiffness: amplitude(stiffness, 1.15) - 3, 1.5, 9), rel=1e-4
    )


def test_a_target_out_of_reach_costs_little_more_than_one_within_it():
    with pytest.warns(mr.ReliabilityWarning, match="'margin' reaches beta"):
        short = bar_study(upper=5).optimize()
    assert not short.success
    assert "Widen the bounds" in short.message
    assert short.evaluations < 3 * bar_study().optimize().evaluations


def many_idle_modes(count):
    room = np.linspace(3, 6, count)

    def bars(size, load, extra):
        return {"f": size[0], "g": np.r_[1, room] - load * np.r_[1, 1 + extra**2] / size[0]}

    random = {"load": mr.LogNormal(1, 0.1), "extra": mr.Normal(np.full(count, 0.2), 0.02)}
    study = study_of(bars, [3], random | {"cs": True}, event="g[0]")
    for k in range(count):
        study.add_reliability_constraint(f"g[{k + 1}]", beta=3)
    return study.optimize()


def test_idle_modes_share_the_runs_that_confirm_them_and_say_so():
    result = many_idle_modes(12)
    assert result.objective == pytest.approx(mr.LogNormal(1, 0.1).to_scipy().isf(special.ndtr(-3)))
    assert result.reliability["g[12]"].screened == ("g[12]",)
    assert result.reliability["g[12]"].beta > 10
    assert "extrapolated" in str(result)
    assert not many_idle_modes(2).reliability["g[2]"].screened

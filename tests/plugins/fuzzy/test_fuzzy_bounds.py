"""Fuzzy numbers, and the bounds of a part with gradual failure."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import mdao_rel as mr
import mdao_rel_fuzzy as fz
from mdao_rel_fuzzy.cases import gear

pytestmark = pytest.mark.filterwarnings("error")

# By quadrature of the exact model: lower and upper at level 0, the same at level 0.5, and level 1.
NEW = [0.981004, 0.994558, 0.985850, 0.992426, 0.989585]
TIMES = [0, 100, 200, 300, 1000]
EXACT = {
    "growing-scale": [
        NEW,
        [0.949006, 0.971229, 0.956237, 0.967156, 0.962219],
        [0.915299, 0.940469, 0.923219, 0.935625, 0.929931],
        [0.890368, 0.916502, 0.898483, 0.911378, 0.905426],
        [0.805374, 0.831558, 0.813340, 0.826280, 0.820255],
    ],
    "gamma-process": [
        NEW,
        [0.970272, 0.990662, 0.977352, 0.987307, 0.982946],
        [0.954631, 0.984390, 0.964662, 0.979272, 0.972783],
        [0.932585, 0.974628, 0.946331, 0.967075, 0.957735],
        [0.523212, 0.686454, 0.565776, 0.647820, 0.607461],
    ],
}


def model_of(margin, laws, **inputs):
    model = fz.FuzzyModel(mr.FunctionModel(lambda **x: {"g": margin(**x)}, vectorized=True))
    for name, law in laws.items():
        model.add_random_var(name, law)
    for name, value in inputs.items():
        model.add_input(name, value)
    model.add_limit_state("g", lower=0)
    return model


def single(law, degradation=None):
    return fz.GradualFailure(model_of(lambda x: x, {"x": law}), "g", degradation)


def test_cuts_and_membership():
    assert fz.Triangular(1, 2, 4).cut(0.5) == (1.5, 3)
    assert fz.Trapezoidal(0, 1, 2, 6).cut(0.75) == (0.75, 3)
    assert fz.Interval(1, 2).cut(1) == (1, 2)
    assert list(fz.Triangular(1, 1, 3).membership([0.9, 1, 2, 3, 4])) == [0, 1, 0.5, 0, 0]
    assert list(fz.Interval(1, 2).membership([0, 1, 2, 3])) == [0, 1, 1, 0]


@given(st.lists(st.integers(-99, 99), min_size=4, max_size=4, unique=True), st.floats(0, 1))
def test_membership_inverts_the_cut(knots, level):
    number = fz.Trapezoidal(*sorted(knots))
    assert number.membership(number.cut(level)) == pytest.approx([level, level], abs=1e-12)


@pytest.mark.parametrize("degradation", EXACT)
def test_gear_against_quadrature(degradation):
    part = fz.GradualFailure(gear.model(), "margin", gear.DEGRADATION[degradation])
    band = part.reliability(TIMES)
    found = np.array([band.lower[0], band.upper[0], band.lower[1], band.upper[1], band.lower[2]])
    error = np.abs(found.T - EXACT[degradation]).max()
    print(f"{degradation}: largest error {error:.1e}, {band.evaluations} runs")
    assert error < 0.003
    assert np.array_equal(band.lower[2], band.upper[2])
    assert np.all((band.lower_error > 0) & (band.lower_error < 0.001))


@pytest.mark.parametrize(
    ("degradation", "time", "lower", "ratio"),
    [("gamma-process", 0, 0.9556, 3.1), ("gamma-process", 300, 0.890, 2.5)],
)
def test_interval_cumulants_are_wider(degradation, time, lower, ratio):
    wear = gear.DEGRADATION[degradation]
    part = fz.GradualFailure(gear.model(), "margin", wear, bounds="interval-cumulants")
    with pytest.warns(mr.ReliabilityWarning):  # the corners' cumulants are far from normal
        band = part.reliability(time, [0, 1])
    exact = EXACT[degradation][TIMES.index(time)]
    wide = band.at(time)
    print(f"time {time}: {wide}, {np.ptp(wide) / np.ptp(exact[:2]):.2f} times the exact width")
    assert wide[0] == pytest.approx(lower, abs=0.003) and wide[1] > exact[1]
    assert np.ptp(wide) / np.ptp(exact[:2]) == pytest.approx(ratio, rel=0.1)
    assert band.at(time, 1) == pytest.approx([exact[4]] * 2, abs=0.003)


def test_a_curve_costs_no_more_runs_than_one_time():
    def runs_for(times, levels):
        runs = []
        law = fz.FuzzyLaw(mr.Normal, fz.Triangular(2, 2.5, 3), 1)
        model = model_of(lambda x: runs.append(len(x)) or x, {"x": law})
        part = fz.GradualFailure(model, "g", fz.GammaProcess(1, 0.1))
        assert part.reliability(times, levels).evaluations == sum(runs)
        part.reliability(7, levels)
        return sum(runs)

    assert runs_for(range(6), [0, 0.3, 1]) == runs_for(3, 0) > runs_for(3, 1) == 513


def test_extremes_inside_the_box():
    def margin(x, a, b):
        return x + 2 - 1.5 * np.exp(-((a - 0.3) ** 2) - (b - a + 0.5) ** 2)

    number = fz.Triangular(-1, 0.8, 1)
    band = fz.GradualFailure(model_of(margin, {"x": mr.Normal(0, 1)}, a=number, b=number), "g")
    band = band.reliability(0, [0, 0.8])
    for level in band.levels:
        grid = np.linspace(*number.cut(level), 401)
        beta = margin(0, *np.meshgrid(grid, grid))
        assert band.at(0, level) == pytest.approx(special.ndtr([beta.min(), beta.max()]), abs=1e-3)
    assert band.at(0)[0] == pytest.approx(special.ndtr(0.5), abs=1e-3)


def test_an_interaction_that_no_pair_of_parameters_shows():
    inputs = dict.fromkeys("abc", fz.Interval(-1, 1))
    model = model_of(lambda x, a, b, c: x + a * b * c, {"x": mr.Normal(2, 1)}, **inputs)
    found = fz.GradualFailure(model, "g").reliability(0, 0).at(0)
    assert found == pytest.approx(special.ndtr([1, 3]), abs=1e-6)


def test_a_jump_in_the_parameters_warns():
    model = model_of(lambda x, a: x + (a > 0.3), {"x": mr.Normal(1, 1)}, a=fz.Interval(0, 1))
    with pytest.warns(mr.ReliabilityWarning, match="too roughly"):
        fz.GradualFailure(model, "g").reliability(0, 0)


@settings(max_examples=5)
@given(st.floats(0.5, 2), st.floats(1, 2), st.floats(0, 1), st.floats(0.1, 6))
def test_normal_margin_and_loss_in_closed_form(mean, std, level, time):
    means, stds = fz.Trapezoidal(mean - 1, mean, mean + 0.1, mean + 0.5), fz.Interval(std, 2 * std)
    rate = fz.Triangular(0.1, 0.2, 0.4)
    part = single(
        fz.FuzzyLaw(mr.Normal, means, std=stds),
        lambda t: fz.FuzzyLaw(lambda rate: mr.Normal(rate * t, 0.5), rate),
    )
    m, s, r = np.meshgrid(means.cut(level), stds.cut(level), rate.cut(level))
    exact = special.ndtr((m - r * time) / np.hypot(s, 0.5))
    band = part.reliability(time, [level, 1])
    assert band.at(time, level) == pytest.approx([exact.min(), exact.max()], abs=1e-5)
    assert band.lower[0] <= band.lower[1] <= band.upper[1] <= band.upper[0]


def test_fuzzy_gamma_process():
    part = single(mr.Normal(5, 1e-3), fz.GammaProcess(fz.Interval(1, 2), 0.5, exponent=0.5))
    expected = stats.gamma([8, 4], scale=0.5).cdf(5)
    assert part.reliability(16, 0).at(16) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("law", "weakest", "strongest"),
    [
        (
            fz.FuzzyLaw(mr.Weibull.from_shape_scale, fz.Interval(7, 9), 10),
            stats.weibull_min(7, scale=10),
            stats.weibull_min(9, scale=10),
        ),
        (
            fz.FuzzyLaw(stats.gamma, 100, scale=fz.Interval(0.08, 0.085)),
            stats.gamma(100, scale=0.08),
            stats.gamma(100, scale=0.085),
        ),
    ],
)
def test_any_parameter_of_any_law(law, weakest, strongest):
    band = single(law, lambda t: t).reliability(7, 0)
    assert 1 - np.array(band.at(7)) == pytest.approx([weakest.cdf(7), strongest.cdf(7)], rel=0.1)


def test_fuzzy_entries_correlation_and_limit():
    model = fz.FuzzyModel(mr.FunctionModel(lambda x: {"sum": x.sum(axis=-1)}, vectorized=True))
    model.add_random_var("x", fz.FuzzyLaw(mr.Normal, [fz.Interval(0, 1), 1], 1))
    model.set_correlation("x[0]", "x[1]", fz.Interval(0, 0.5))
    model.add_limit_state("sum", upper=fz.Interval(4, 5))
    found = fz.GradualFailure(model, "sum").reliability(0, 0).at(0)
    assert found == pytest.approx(special.ndtr([2 / np.sqrt(3), 4 / np.sqrt(2)]), abs=1e-4)


def test_a_sample_that_misfits_somewhere_in_the_box_warns():
    with pytest.warns(mr.ReliabilityWarning, match="do not follow"):
        single(fz.FuzzyLaw(mr.Uniform, fz.Interval(0.4, 0.5), 1)).reliability(0, 0)


def test_a_doubt_names_its_times():
    with pytest.warns(mr.ReliabilityWarning, match="At times from 0 to 1: .* far tail"):
        single(mr.Normal(5, 1), lambda t: t).reliability([0, 1, 3], 1)


def two_sided():
    model = model_of(lambda x: x, {"x": mr.Normal(3, 1)})
    model.add_limit_state("g", 0, 5, alias="both")
    return fz.GradualFailure(model, "both").reliability()


PART = single(mr.Normal(2, 1))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: fz.Triangular(15, 0.2, 0.2), "lower <= peak <= upper"),
        (lambda: fz.Trapezoidal(0, 2, 1, 3), "out of order"),
        (lambda: fz.Interval(0, np.nan), "upper of Interval"),
        (lambda: fz.Interval("1", 2), "lower of Interval"),
        (lambda: fz.Interval(0, 1).cut(1.5), "level 1.5 is outside"),
        (lambda: PART.reliability(0, [0, -0.1]), "level -0.1 is outside"),
        (lambda: PART.reliability([3, -5]), "time -5 is negative"),
        (lambda: PART.reliability([]), "flat list"),
        (lambda: PART.reliability(1).at(2), "no time 2"),
        (lambda: fz.FuzzyLaw(mr.Normal, 1, fz.Interval(-1, 2)), "std of Normal is negative"),
        (lambda: fz.FuzzyLaw(stats.gamma, fz.Interval(-1, 2)), "outside the domain"),
        (lambda: fz.FuzzyLaw(mr.Normal(1, 2)), "takes a family"),
        (lambda: fz.GammaProcess(fz.Interval(0, 1), 1), "shape_rate of GammaProcess"),
        (lambda: single(fz.Interval(0, 1)), "is no distribution"),
        (lambda: single(mr.Normal(2, 1), mr.Normal(1, 1)), "function of the time"),
        (lambda: single(mr.Normal(2, 1), lambda t: None).reliability(), "degradation at time 0"),
        (lambda: single(mr.Normal(2, 1), lambda t: mr.Gamma(t, 1)).reliability(), "Return 0"),
        (lambda: fz.FuzzyModel(gear.model().study()), "not a Study"),
        (lambda: gear.model().add_random_var("pwer", mr.Normal(1, 1)), "Did you mean 'power'"),
        (lambda: fz.GradualFailure(gear.model(), "margin", bounds="corners"), "bounds is"),
        (two_sided, "2 failure modes"),
    ],
)
def test_bad_input_is_named(mistake, words):
    with pytest.raises(mr.InputError, match=words):
        mistake()

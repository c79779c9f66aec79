"""The fuzzy components, their partials, and a driver that uses them."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from scipy import optimize, special, stats

import mdao_rel as mr
import mdao_rel_fuzzy as fz
from mdao_rel_fuzzy.cases import gear


def problem_of(component):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("bound", component, promotes=["*"])
    return problem


def checked(component, rtol=1e-4, **values):
    problem = problem_of(component).setup()
    for name, value in values.items():
        problem[name] = value
    problem.run_model()
    partials = problem.check_partials(out_stream=None, form="central", step=1e-4)
    assert_check_partials(partials, atol=1e-9, rtol=rtol)
    return problem


@pytest.mark.parametrize(("bound", "exact"), [("lower", 0.915299), ("upper", 0.940469)])
def test_partials_of_the_gear(bound, exact):
    part = fz.GradualFailure(gear.model(), "margin", gear.DEGRADATION["growing-scale"], samples=128)
    problem = checked(fz.FuzzyReliabilityComp(part=part, time=200, bound=bound))
    assert problem["reliability"] == pytest.approx(exact, abs=0.003)
    assert problem["beta"] == pytest.approx(-special.ndtri(problem["pf"]))


def test_partials_with_the_extreme_inside_the_box_and_an_array_input():
    def margin(x, a, beta):
        return {"g": x + beta[..., 0] + (a - beta[..., 1]) ** 2 + a}

    model = fz.FuzzyModel(mr.FunctionModel(margin, vectorized=True))
    model.add_random_var("x", mr.Normal(0, 1))
    model.add_input("a", fz.Interval(-1, 1))
    model.add_input("beta", [2.0, 0.3])
    model.add_limit_state("g", lower=0)
    problem = checked(fz.FuzzyReliabilityComp(part=fz.GradualFailure(model, "g", samples=32)))
    assert problem["beta_"] == pytest.approx(2 + 0.3 - 0.25)


def test_an_upper_bound_over_so_many_variables_that_its_partials_come_in_batches():
    model = fz.FuzzyModel(mr.FunctionModel(lambda x, a: {"g": a * x.sum(-1) + 20}, vectorized=True))
    model.add_random_var("x", mr.Normal(np.zeros(40), 1))
    model.add_input("a", 1.5)
    model.add_limit_state("g", lower=fz.Interval(-2, 3))
    part = fz.GradualFailure(model, "g", lambda t: t, samples=200)
    problem = problem_of(fz.FuzzyReliabilityComp(part=part, time=2, bound="upper")).setup()
    problem.run_model()
    assert problem["beta"] == pytest.approx(20 / np.sqrt(40) / 1.5)
    slope = problem.compute_totals("beta", "a")["beta", "a"]
    assert slope == pytest.approx(-20 / np.sqrt(40) / 1.5**2, rel=1e-5)


def test_an_openmdao_model_with_units():
    inner = om.Problem(reports=False)
    bar = om.ExecComp(
        "stress = force / area",
        stress={"units": "MPa"},
        force={"units": "N"},
        area={"units": "mm**2"},
    )
    inner.model.add_subsystem("bar", bar)
    model = fz.FuzzyModel(inner)
    model.add_input("bar.area", 1.0, units="cm**2")
    model.add_random_var("bar.force", fz.FuzzyLaw(mr.Normal, fz.Interval(9, 10), 1), units="kN")
    model.add_limit_state("bar.stress", upper=120)
    part = fz.GradualFailure(model, "bar.stress", lambda t: 0.5 * t, samples=32)
    problem = problem_of(fz.FuzzyReliabilityComp(part=part, time=10)).setup()
    problem.set_val("bar:area", 1.1, units="cm**2")
    with pytest.warns(mr.ReliabilityWarning, match="far tail"):
        problem.run_model()
    assert problem["beta"] == pytest.approx((115 * 110 - 10e3) / 1e3)
    assert problem.compute_totals("beta", "bar:area")["beta", "bar:area"] == pytest.approx(0.115)


def test_system_component():
    values = {"gear:pf": 0.05, "second:pf": 0.2, "third:pf": 0.6}
    problem = checked(fz.FuzzySystemComp(event=gear.SYSTEM), rtol=1e-5, **values)
    assert problem["reliability"] == pytest.approx(0.95 * (1 - 0.2 * 0.6))


def exact_lower_bound(width, time):
    """Quadrature at the weakest corner. The small scatter of width and helix is left out."""
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    wear = stats.gamma(0.12 * time, scale=0.1).ppf(special.ndtr(z))
    per_power = 2 * 9.55e6 * np.cos(np.radians(12)) / (width * 26 * 2.5**2 * (950 + 97 * z))
    beta = (0.0711 * 556 - 15.2 * per_power - wear[:, None]) / np.hypot(
        0.0711 * 56, 1.5 * per_power
    )
    return weights @ special.ndtr(beta) @ weights / weights.sum() ** 2


def test_a_driver_sizes_the_face_width():
    part = fz.GradualFailure(gear.model(), "margin", gear.DEGRADATION["gamma-process"], samples=256)
    problem = problem_of(fz.FuzzyReliabilityComp(part=part, time=200, level=0))
    problem.model.add_design_var("width", lower=50, upper=100, ref=10)
    problem.model.add_subsystem("cost", om.ExecComp("cost = width / 10"), promotes=["*"])
    problem.model.set_input_defaults("width", 68.0)
    problem.model.add_objective("cost")
    problem.model.add_constraint("beta", lower=special.ndtri(0.99))
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-4, disp=False)
    problem.setup()
    assert problem.run_driver().success
    exact = optimize.brentq(lambda width: exact_lower_bound(width, 200) - 0.99, 50, 100)
    print(f"width {problem['width'].item():.3f}, exact {exact:.3f}")
    assert problem["width"] == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize(
    ("bounds", "options", "words"),
    [
        ("search", {"time": -1}, "time -1 is negative"),
        ("search", {"level": 2}, "level 2 is outside"),
        ("interval-cumulants", {}, "no derivatives"),
    ],
)
def test_bad_options_are_named(bounds, options, words):
    part = fz.GradualFailure(gear.model(), "margin", bounds=bounds)
    with pytest.raises(mr.InputError, match=words):
        problem_of(fz.FuzzyReliabilityComp(part=part, **options)).setup()

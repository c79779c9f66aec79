"""The second-order formulas, their refusals, and their component."""

import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given
from hypothesis import strategies as st
from normal_space import mentions, normal_study, paraboloid, paraboloid_pf
from openmdao.utils.assert_utils import assert_check_partials
from scipy import stats

import mdao_rel as mr

norm = stats.norm


def sorm(size, margin, **options):
    return normal_study(size, g=margin).analyze("g", "sorm", **options)


@given(beta=st.floats(2, 6), curvature=st.floats(-0.08, 0.4), size=st.integers(2, 5))
def test_formulas_on_a_paraboloid(beta, curvature, size):
    rotation = stats.ortho_group.rvs(size, random_state=size)
    estimate = sorm(size, lambda u: paraboloid(beta, curvature)(rotation @ u))
    for name, reach in (("breitung", beta), ("hohenbichler", norm.pdf(beta) / norm.sf(beta))):
        expected = norm.sf(beta) * (1 + reach * curvature) ** ((1 - size) / 2)
        assert estimate.details[name] / expected == pytest.approx(1, rel=2e-3)
    assert estimate.pf == estimate.details["tvedt"]
    near, far, aside = (1 + np.array([beta, beta + 1, beta + 1j]) * curvature) ** ((1 - size) / 2)
    gap = beta * norm.sf(beta) - norm.pdf(beta)
    three_terms = norm.sf(beta) * near + gap * (near - far + (beta + 1) * (near - aside))
    assert estimate.pf / three_terms.real == pytest.approx(1, rel=2e-3)
    # The formula itself is off by up to 4% over this range.
    assert estimate.pf / paraboloid_pf(beta, curvature, size) == pytest.approx(1, rel=0.05)
    assert not estimate.warnings


def test_failure_at_the_medians_uses_the_safe_side():
    estimate = sorm(3, lambda u: -paraboloid(2.5, 0.2)(u))
    assert 1 - estimate.pf == pytest.approx(paraboloid_pf(2.5, 0.2, 3), rel=0.01)


def test_one_variable_has_no_curvature():
    assert sorm(1, lambda u: np.exp(3) - np.exp(u[0])).pf == pytest.approx(norm.sf(3), rel=1e-4)


def test_rounded_outputs_still_show_their_curvature():
    estimate = sorm(3, lambda u: np.round(paraboloid(3, 0.3)(u), 3))
    assert estimate.pf == pytest.approx(paraboloid_pf(3, 0.3, 3), rel=0.02)


def test_every_design_point_and_mode_of_a_series_counts():
    curved = paraboloid(3, 0.3)
    study = normal_study(2, a=curved, b=lambda u: curved(-u), c=lambda u: 9 - u[1] ** 2)
    expected = 2 * paraboloid_pf(3, 0.3, 2) + 2 * norm.sf(3)
    estimate = study.analyze(mr.series("a", "b", "c"), "sorm", search="global")
    assert estimate.pf == pytest.approx(expected, rel=0.01)


def test_a_formula_that_does_not_apply_is_named():
    margin = paraboloid(3, -0.27)
    estimate = sorm(2, margin)
    assert estimate.pf == estimate.details["hohenbichler"]
    assert "tvedt" not in estimate.details
    assert mentions(estimate, "'tvedt' does not apply")
    with pytest.raises(mr.ConvergenceError, match=r"bends towards the origin.*'breitung'"):
        sorm(2, margin, formula="tvedt")


def test_a_surface_that_is_no_paraboloid_is_reported():
    assert mentions(sorm(2, lambda u: 2.5 - u[0] + 1.5 * u[1] ** 4), "fits 'g' poorly")


@pytest.mark.parametrize(
    ("margin", "words"),
    [
        (lambda u: 16 - u[0] ** 2 - u[1] ** 2, "No SORM formula"),
        (lambda u: np.maximum(2 - u[0], 1 - u[1]), "kink"),
    ],
)
def test_surfaces_without_a_second_order(margin, words):
    with pytest.raises(mr.ConvergenceError, match=words):
        sorm(2, margin)


def test_bad_input():
    study = normal_study(2, a=lambda u: 3 - u[0], b=lambda u: 3 - u[1])
    with pytest.raises(mr.InputError, match="series"):
        study.analyze(mr.parallel("a", "b"), "sorm")
    with pytest.raises(mr.InputError, match="'tvedt'"):
        study.analyze("a", "sorm", formula="tved")
    with pytest.raises(mr.InputError, match="limit is 200"):
        sorm(201, lambda u: 3 - u[0])


def column(width, strength, load, arm):
    return {"margin": strength * width**2 - load * arm, "reverse": load - strength * arm}


def column_slopes(width, strength, load, arm):
    return {
        "margin": {"width": 2 * strength * width, "strength": width**2, "load": -arm, "arm": -load},
        "reverse": {"width": 0.0, "strength": -arm, "load": 1.0, "arm": -strength},
    }


def column_problem(jac, formula):
    model = mr.UncertainModel(mr.FunctionModel(column, jac=jac))
    model.add_input("width", 1.5)
    model.add_random_var("strength", mr.LogNormal(3, 0.4))
    model.add_random_var("load", mr.Gumbel(2, 0.4))
    model.add_random_var("arm", mr.Normal(1.2, 0.2))
    model.set_correlation("load", "arm", 0.3)
    model.add_limit_state("margin", lower=0)
    model.add_limit_state("reverse", lower=0)
    problem = om.Problem()
    problem.model.add_subsystem("sorm", mr.SormComp(model=model, formula=formula), promotes=["*"])
    problem.setup()
    problem.run_model()
    return problem


@pytest.mark.parametrize("formula", ["tvedt", "hohenbichler", "breitung"])
def test_component_partials(formula):
    problem = column_problem(column_slopes, formula)
    checks = problem.check_partials(out_stream=None, step=1e-3, form="central")
    assert_check_partials(checks, atol=1e-4, rtol=1e-3)


def test_component_needs_no_derivatives():
    supplied, differenced = (column_problem(jac, "tvedt") for jac in (column_slopes, None))
    assert supplied["beta"][1] < 0 < supplied["beta"][0]
    assert differenced["beta"] == pytest.approx(supplied["beta"], abs=1e-4)
    slopes = [
        p.compute_totals("beta", "width", return_format="array") for p in (supplied, differenced)
    ]
    assert slopes[1] == pytest.approx(slopes[0], abs=1e-3)


def test_component_value():
    model = mr.UncertainModel(lambda u: {"g": paraboloid(3, 0.2)(u)})
    model.add_random_var("u", mr.Normal(np.zeros(3), 1))
    model.add_limit_state("g", lower=0)
    problem = om.Problem()
    problem.model.add_subsystem("sorm", mr.SormComp(model=model), promotes=["*"])
    problem.setup()
    problem.run_model()
    assert problem["pf"] == pytest.approx(paraboloid_pf(3, 0.2, 3), rel=5e-3)

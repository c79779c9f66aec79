import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from problems import bar, bar_area, bar_index
from scipy import special

import mdao_rel as mr
from mdao_rel.components.frozen_form import SingleLoopFormComp
from mdao_rel.components.further import FurtherPointsComp
from mdao_rel.components.responses import ResponsesComp


def curved(size, width, a, b):
    return {
        "margin": np.array([size[0] * a - b**2 / width, size[1] * width - a * b / 6]),
        "cost": size @ size * width,
    }


def curved_model():
    model = mr.UncertainModel(mr.FunctionModel(curved, jac="cs"))
    model.add_input("size", [3.0, 2.2])
    model.add_input("width", 2.0)
    model.add_random_var("width", mr.LogNormal(std=0.2))
    model.add_random_var("a", mr.Weibull(5, cov=0.12))
    model.add_random_var("b", mr.Gumbel(3, 0.4))
    model.set_correlation("width", "a", 0.3)
    model.add_limit_state("margin", lower=0)
    return model


def bar_model():
    model = mr.UncertainModel(bar)
    model.add_input("area", 6.0)
    model.add_random_var("strength", mr.Normal(30, 3))
    model.add_random_var("load", mr.Normal(100, 20))
    model.add_limit_state("margin", lower=0)
    return model


def solved(component, **inputs):
    problem = om.Problem()
    problem.model.add_subsystem("comp", component, promotes=["*"])
    problem.setup()
    for name, value in inputs.items():
        problem.set_val(name, value)
    problem.run_model()
    return problem


TOWARDS = np.array([[-0.36, -0.48, 0.8], [-0.6, 0.48, 0.64]])
FROZEN = {"offset": [0.3, 0.2], "slope": [1.5, 0.7], "gain": [1.3, 0.6], "tilt": 0.02}


@pytest.mark.parametrize(
    ("kind", "inputs"),
    [
        (mr.FormComp, {}),
        (mr.FormComp, {"size": [0.7, 1.0]}),
        (mr.InverseFormComp, {"target": [3, -1.5]}),
        (mr.PerformanceMeasureComp, {}),
        (mr.PerformanceMeasureComp, {"start": TOWARDS}),
        (
            mr.PerformanceMeasureComp,
            {"start": TOWARDS, "role": [1, 2], "anchor": TOWARDS, **FROZEN},
        ),
        (SingleLoopFormComp, {"start": TOWARDS, "role": [1, 2], "towards": TOWARDS, **FROZEN}),
        (SingleLoopFormComp, {"start": TOWARDS, "role": [0, 1], "towards": TOWARDS, **FROZEN}),
    ],
)
def test_partials(kind, inputs):
    problem = solved(kind(model=curved_model(), tolerance=1e-8), **inputs)
    data = problem.check_partials(form="central", step=1e-3, out_stream=None)
    assert_check_partials(data, atol=2e-5, rtol=1e-3)


def test_partials_of_further_points_and_of_a_spare_row():
    inputs = {"mode": [1, -1, 0], "anchor": TOWARDS[[0, 0, 1]], "gain": 1.3, "tilt": 0.02}
    problem = solved(FurtherPointsComp(model=curved_model(), rows=3), **inputs)
    assert problem["performance"][1] == 1
    data = problem.check_partials(form="central", step=1e-3, out_stream=None)
    assert_check_partials(data, atol=2e-5, rtol=1e-3)


def test_partials_at_the_means():
    problem = solved(ResponsesComp(model=curved_model(), responses={"limits": "margin"}))
    assert_check_partials(problem.check_partials(form="central", out_stream=None))


@pytest.mark.parametrize("area", [6.0, 2.5])
def test_form_gives_the_signed_index_and_direction_of_a_plane(area):
    problem = solved(mr.FormComp(model=bar_model()), area=area)
    assert problem["beta"] == pytest.approx(bar_index(area))
    assert problem["pf"] == pytest.approx(special.ndtr(-bar_index(area)), rel=1e-5)
    assert problem["direction"][0] == pytest.approx(
        np.array([-3 * area, 20]) / np.hypot(3 * area, 20)
    )


@pytest.mark.parametrize("size", [0.5, 2.5])
def test_the_slope_of_an_infinite_index_leads_to_the_target(size):
    model = mr.UncertainModel(lambda size, load: {"margin": size - load})
    model.add_input("size", size)
    model.add_random_var("load", mr.Uniform.from_bounds(1, 2))
    model.add_limit_state("margin", lower=0)
    problem = solved(mr.FormComp(model=model, target=2.5))
    slope = problem.compute_totals("beta", "size", return_format="array").item()
    assert abs(problem["beta"]) > 37
    assert size - (problem["beta"] - 2.5) / slope == pytest.approx(1 + special.ndtr(2.5))


def test_inverse_form_gives_the_quantile_of_a_plane():
    problem = solved(mr.InverseFormComp(model=bar_model(), beta=2.0))
    assert problem["performance"] == pytest.approx(80 - 2 * np.hypot(18, 20))


def test_single_loop_measure_takes_one_run_in_the_given_direction():
    model = bar_model()
    problem = solved(mr.PerformanceMeasureComp(model=model), start=[[-0.6, 0.8]])
    assert problem["performance"] == pytest.approx((30 - 9 * 0.6) * 6 - (100 + 60 * 0.8))
    assert model._shared().evaluator.evaluations == 2  # the first run finds the outputs' shapes


@pytest.mark.parametrize("kind", [mr.FormComp, mr.InverseFormComp, mr.PerformanceMeasureComp])
def test_outputs_do_not_depend_on_earlier_runs(kind):
    fresh, used = solved(kind(model=curved_model())), solved(kind(model=curved_model()), width=1.2)
    used.compute_totals("direction", "width")
    used.set_val("width", 2.0)
    used.run_model()
    assert np.array_equal(fresh["direction"], used["direction"])


def test_hand_built_group_optimises_without_a_study():
    problem = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False))
    problem.model.add_subsystem("form", mr.FormComp(model=bar_model()), promotes=["*"])
    problem.model.add_subsystem("weigh", om.ExecComp("mass = 2 * area", area=6.0), promotes=["*"])
    problem.model.add_design_var("area", lower=1, upper=20)
    problem.model.add_objective("mass")
    problem.model.add_constraint("beta", lower=3)
    problem.setup()
    problem.run_driver()
    assert problem["area"] == pytest.approx(bar_area(), rel=1e-5)


def test_a_model_may_use_the_names_of_the_method():
    model = mr.UncertainModel(lambda beta, start: {"g": beta - start})
    model.add_input("beta", 4.0)
    model.add_input("start", 1.0)
    model.add_random_var("start", mr.Normal(std=2))
    model.add_limit_state("g", lower=0)
    assert solved(mr.FormComp(model=model))["beta_"] == pytest.approx(1.5)

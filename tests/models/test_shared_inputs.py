import numpy as np
import openmdao.api as om
import pytest

import mdao_rel as mr


def fuel(climb, cruise):
    return {"fuel": 2 * climb + 3 * cruise}


@pytest.mark.parametrize(
    "model",
    [
        fuel,
        mr.FunctionModel(fuel, jac="cs"),
        mr.FunctionModel(fuel, vectorized=True),
        mr.FunctionModel(fuel, jac=lambda climb, cruise: {"fuel": {"climb": 2.0, "cruise": 3.0}}),
    ],
)
def test_one_variable_feeds_two_arguments(model):
    study = mr.Study(model)
    study.add_random_var(["climb", "cruise"], mr.Normal(1, 0.1))
    study.add_limit_state("fuel", upper=6.5)
    estimate = study.analyze("fuel")
    assert estimate.beta == pytest.approx(3, abs=1e-6)
    assert estimate.variable_importance == {"climb": pytest.approx(1)}
    assert estimate.sensitivity["climb:mean"] == pytest.approx(-10, rel=1e-4)


def two_points(values=(100.0, 1.0)):
    problem = om.Problem(reports=False)
    near = om.ExecComp("y = x", x={"val": values[0], "units": "cm"})
    far = om.ExecComp("y = 100 * sum(x)", x={"val": np.full(3, values[1]), "units": "m"})
    for name, part in (("near", near), ("far", far), ("total", om.ExecComp("y = a + b"))):
        problem.model.add_subsystem(name, part)
    problem.model.connect("near.y", "total.a")
    problem.model.connect("far.y", "total.b")
    study = mr.Study(problem)
    study.add_limit_state("total.y", upper=520)
    return study


@pytest.mark.filterwarnings("error::mdao_rel.ReliabilityWarning")
def test_a_scalar_feeds_every_entry_of_an_array_in_its_own_units():
    study = two_points()
    study.add_random_var(["near.x", "far.x"], mr.Normal(std=10))
    assert study.analyze("total.y").beta == pytest.approx(3, abs=1e-6)


def test_the_first_input_may_be_designed():
    study = mr.Study(lambda t, u: {"mass": t, "g": t + u - 10})
    study.add_design_var("t", val=9.0, lower=1, upper=20)
    study.add_random_var(["t", "u"], mr.Normal(std=0.5))
    study.add_objective("mass")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    assert study.optimize().design["t"] == pytest.approx(6.5, rel=1e-4)


@pytest.mark.parametrize(
    ("names", "values", "words"),
    [
        (["near.x", "far.x"], (100.0, 2.0), "different values"),
        (["far.x", "near.x"], (100.0, 1.0), "has 3 entries and 'near.x' has 1"),
        (["near.x", "near.x"], (100.0, 1.0), "different inputs"),
    ],
)
def test_inputs_that_one_variable_cannot_feed_are_refused(names, values, words):
    study = two_points(values)
    with pytest.raises(mr.InputError, match=words):
        study.add_random_var(names, mr.Normal(cov=0.1))
        study.analyze("total.y")


def test_a_further_input_has_no_distribution_of_its_own():
    study = two_points()
    study.add_random_var(["near.x", "far.x"], mr.Normal(100, 10))
    study.add_random_var("far.x", mr.Normal(1, 0.1))
    with pytest.raises(mr.InputError, match="takes the value of 'near"):
        study.analyze("total.y")

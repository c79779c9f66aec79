"""The system component: its partials, and an optimisation through it."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from scipy.special import ndtr, ndtri

from mdao_rel import (
    ConvergenceError,
    InputError,
    SystemReliabilityComp,
    at_least,
    fails,
    parallel,
    series,
)
from mdao_rel.components.system import RequirementComp

NAMES = list("abcd")
EVENTS = [series(NAMES), at_least(2, NAMES), (fails("a") & ~fails("b")) | parallel("c", "d")]


def solved(event, inputs, **options):
    problem = om.Problem(reports=False)
    component = SystemReliabilityComp(event=event, names=NAMES, **options)
    problem.model.add_subsystem("system", component, promotes=["*"])
    problem.setup()
    for name, value in inputs.items():
        problem.set_val(name, value)
    problem.run_model()
    return problem


def check(problem):
    data = problem.check_partials(form="central", step=1e-6, out_stream=None)
    assert_check_partials(data, atol=1e-6, rtol=1e-5)


def test_with_floors_the_index_follows_the_mode_that_has_least_to_spare():
    problem = om.Problem(reports=False)
    component = RequirementComp(None, event=series(NAMES), num_random=2)
    problem.model.add_subsystem("system", component, promotes=["*"])
    problem.setup()
    problem["allocated"], problem["floors"] = 3.0, [3.2, 3.4, 3.3, 3.9]
    problem["component_beta"], problem["direction"] = [3.5, 3.3, 4.0, 5.0], [0.6, 0.8]
    problem.run_model()
    assert problem["spare"] == pytest.approx([0.3, -0.1, 0.7, 1.1])
    assert problem["beta"] == pytest.approx(2.9)
    check(problem)


@pytest.mark.parametrize("event", EVENTS, ids=str)
@pytest.mark.parametrize("num_random", [2, 5])
@pytest.mark.parametrize("level", [-3.0, 0.4, 2.5])
def test_partials_to_indices_and_directions(event, num_random, level):
    rng = np.random.default_rng(num_random)
    inputs = {
        "component_beta": level + rng.random(4),
        "direction": 1 + rng.normal(size=(4, num_random)),
    }
    check(solved(event, inputs, num_random=num_random))


@pytest.mark.slow
def test_partials_with_many_more_variables_than_modes():
    rows = 0.5 + np.random.default_rng(0).normal(size=(4, 66))
    check(solved(EVENTS[0], {"component_beta": [2, 2.2, 2.4, 3], "direction": rows}, num_random=66))


@pytest.mark.parametrize("event", EVENTS, ids=str)
def test_partials_to_the_correlation(event):
    matrix = np.corrcoef(np.random.default_rng(1).normal(size=(4, 7)))
    check(solved(event, {"component_beta": [2, 2.2, 2.4, 3], "correlation": matrix}))


@pytest.mark.parametrize("method", ["auto", "msr", "independent"])
def test_a_zero_row_is_independent_and_lengths_do_not_matter(method):
    rows = [[1e-200, 0], [0, 7e200], [0, 0], [0, 0]]
    inputs = {"component_beta": [1, 2, 1.5, 2.5], "direction": rows}
    problem = solved(series(NAMES), inputs, num_random=2, method=method)
    pf = 1 - ndtr([1, 2, 1.5, 2.5]).prod()
    assert problem["pf"] == pytest.approx([pf], rel=1e-9)
    assert problem["beta"] == pytest.approx([-ndtri(pf)], rel=1e-9)


@pytest.mark.parametrize("start", [-30.0, 0.0, 35.0])
def test_slsqp_finds_the_symmetric_optimum_from_far_away(start):
    problem = om.Problem(reports=False)
    system = SystemReliabilityComp(event=series(NAMES))
    problem.model.add_subsystem("system", system, promotes=["*"])
    cost = om.ExecComp("cost = sum((component_beta + 40)**2) / 80", component_beta=np.full(4, 3.0))
    problem.model.add_subsystem("costs", cost, promotes=["*"])
    problem.model.add_design_var("component_beta", lower=-40, upper=40)
    problem.model.add_objective("cost")
    problem.model.add_constraint("beta", lower=3.0)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, disp=False)
    problem.setup()
    problem.set_val("component_beta", start + np.array([0, 0.3, 0.1, 0.2]))
    problem.set_val("correlation", 0.5 + 0.5 * np.eye(4))
    assert problem.run_driver().success
    assert np.ptp(problem["component_beta"]) < 5e-3
    factor, weights = np.polynomial.hermite_e.hermegauss(80)
    p = ndtr(factor - np.sqrt(2) * problem["component_beta"].mean())
    pf = weights @ (1 - (1 - p) ** 4) / weights.sum()
    assert pf == pytest.approx(ndtr(-3), rel=5e-4)


def test_bad_input_names_its_cause():
    with pytest.raises(InputError, match="Unknown failure mode 'e'"):
        solved(series("a", "e"), {})
    with pytest.raises(InputError, match="Unknown system method"):
        solved("a", {}, method="form")
    with pytest.raises(InputError, match="indefinite"):
        solved("a", {"correlation": 1.5 * np.eye(4) - 0.5})
    with pytest.raises(ConvergenceError, match="not a number"):
        solved("a", {"component_beta": [np.nan, 3, 3, 3]})

"""Trees by both coordinations, against closed forms and the all-in-one problem."""

import numpy as np
import openmdao.api as om
import pytest
from hierarchy_problems import (
    LIMIT,
    LOAD,
    SCATTER,
    Hierarchy,
    bowl,
    chain,
    cheapest_chain,
    crane,
    rod,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import mdao_rel as mr
from mdao_rel_cases import geometric

both = pytest.mark.parametrize("method", ["cascade", "moments"])


@pytest.mark.parametrize("method", ["cascade", "prices", "all-in-one"])
def test_the_geometric_case_reaches_the_first_order_optimum(method):
    result = geometric.build().optimize(method)
    assert result.success
    assert result.objective == pytest.approx(24.606053, abs=2e-4)
    assert result.design["system.x5"] == pytest.approx(0.862003, abs=2e-4)


@pytest.mark.slow
@both
def test_three_levels_of_openmdao_models_agree_with_the_all_in_one_problem(method):
    hierarchy = crane()
    cascade, whole = hierarchy.optimize(method), hierarchy.optimize("all-in-one")
    assert cascade.success and whole.success
    assert "The optimum" in cascade.message
    assert cascade.objective == pytest.approx(whole.objective, rel=1e-4)
    assert cascade.design == pytest.approx(dict(whole.design), rel=5e-3)


@both
def test_a_partial_correlation_is_carried_across_two_levels(method):
    joint = mr.Study(lambda stretch, slip: {"play": stretch + slip})
    joint.add_random_var("slip", mr.Normal(0.0, 0.05))
    hierarchy = chain(lengths=(1.0,), prices=(1.0,), shared=False)
    hierarchy.add_element("joint", joint, parent="chain", responses="play")
    hierarchy.add_element("rod", rod(1.0), parent="joint", responses="stretch")
    hierarchy.add_linking_var("load", ["rod0", "rod"])
    result = hierarchy.optimize(method)
    assert result.success
    compliance = sum(1 / area for area in result.design.values())
    beta = (LIMIT - LOAD * compliance) / np.hypot(SCATTER * compliance, 0.05)
    assert beta == pytest.approx(3, abs=2e-3)
    assert result.reliability["chain.total"].beta == pytest.approx(beta, abs=1e-3)
    check = hierarchy.as_study().analyze("chain.total", design=result.design)
    assert check.beta == pytest.approx(beta, abs=1e-4)


@both
def test_a_shared_load_is_carried_as_correlation_and_separate_loads_are_not(method):
    assert chain().optimize(method).objective == pytest.approx(cheapest_chain(), rel=1e-4)

    def reserve(areas):
        stretches = np.array([1.0, 4.0]) / areas
        return LIMIT - LOAD * stretches.sum() - 3 * SCATTER * np.linalg.norm(stretches)

    best = optimize.minimize(
        np.sum, [2, 4], constraints={"type": "ineq", "fun": reserve}, tol=1e-10
    )
    assert best.fun < 0.95 * cheapest_chain()
    assert chain(shared=False).optimize(method).objective == pytest.approx(best.fun, rel=1e-4)


@both
def test_a_parent_is_correlated_with_the_response_to_its_own_random_input(method):
    top = mr.Study(lambda stretch, load: {"play": stretch - 0.5 * load})
    top.add_random_var("load", mr.Normal(LOAD, SCATTER))
    top.add_limit_state("play", upper=0.13)
    top.add_reliability_constraint("play", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("rod", rod(1.0), parent="top", responses="stretch")
    hierarchy.add_linking_var("load", ["top", "rod"])
    # (1 / area - 0.5) * 1.3 = 0.13
    assert hierarchy.optimize(method).design["rod.area"] == pytest.approx(1 / 0.6, rel=1e-4)


def test_arrays_and_responses_without_scatter_pass_up():
    lengths = np.array([1.0, 4.0])

    def rods(areas, load):
        return {"stretches": load * lengths / areas, "mass": areas.sum()}

    child = mr.Study(mr.FunctionModel(rods, "cs"))
    child.add_design_var("areas", [2.0, 3.0], lower=0.1, upper=50)
    child.add_random_var("load", mr.Normal(LOAD, SCATTER))
    top = mr.Study(lambda stretches, mass: {"total": stretches.sum(), "profit": 10 - mass})
    top.add_objective("profit", scaler=-1)
    top.add_limit_state("total", upper=LIMIT)
    top.add_reliability_constraint("total", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("rods", child, parent="top", responses=["stretches", "mass"])
    for method in ("cascade", "moments", "all-in-one"):
        result = hierarchy.optimize(method)
        assert result.success
        assert result.objective == pytest.approx(10 - cheapest_chain(), rel=1e-4)
        assert result.design["rods.areas"] == pytest.approx([1.95, 3.9], rel=2e-3)


@pytest.mark.slow
@both
def test_a_system_requirement_in_the_parent_agrees_with_the_all_in_one_problem(method):
    top = mr.Study(mr.FunctionModel(lambda a, b: {"first": a, "second": b}, "cs"))
    for name in ("first", "second"):
        top.add_limit_state(name, upper=1)
    top.add_reliability_constraint(mr.series("first", "second"), beta=3, name="either")
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for name, length in (("a", 1.0), ("b", 2.0)):
        hierarchy.add_element(name, rod(length), parent="top", responses={"stretch": name})
    result = hierarchy.optimize(method)
    assert result.success
    assert result.objective == pytest.approx(hierarchy.optimize("all-in-one").objective, rel=1e-4)
    assert result.reliability["top.either"].beta == pytest.approx(3, abs=2e-3)


@pytest.mark.parametrize(
    ("event", "k"), [(mr.parallel("spare"), 3), (mr.at_least(2, "spare"), 2)], ids=str
)
def test_an_array_in_an_event_stands_for_its_entries_all_in_one(event, k):
    study = mr.Study(lambda size, loads: {"cost": size, "spare": size - loads})
    study.add_design_var("size", 2.0, lower=0, upper=9)
    study.add_random_var("loads", mr.Normal(np.zeros(3), 1))
    study.add_objective("cost")
    study.add_limit_state("spare", lower=0)
    study.add_reliability_constraint(event, pf=1e-3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", study)
    size = hierarchy.optimize("all-in-one").objective
    assert special.bdtrc(k - 1, 3, special.ndtr(-size)) == pytest.approx(1e-3, rel=2e-3)


@both
def test_children_of_very_different_worth_both_reach_their_optimum(method):
    result = chain(lengths=(0.01, 4.0), prices=(1e6, 1e3)).optimize(method)
    assert result.success
    assert result.design["rod0.area"] == pytest.approx(0.1)
    assert result.design["rod1.area"] == pytest.approx(4 * 1.3 / (LIMIT - 0.13), rel=1e-3)


@both
@settings(max_examples=3)
@given(
    st.lists(st.tuples(st.floats(-50, 50), st.floats(0.1, 10)), min_size=2, max_size=3),
    st.floats(1, 8),
)
def test_deterministic_bowls_share_a_budget_as_lagrange_says(method, bowls, cut):
    centres, curvatures = np.array(bowls).T
    top = mr.Study(mr.FunctionModel(lambda **parts: {"total": sum(parts.values())}, "cs"))
    top.add_constraint("total", equals=2 * (centres.sum() - cut))
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for k, shape in enumerate(bowls):
        hierarchy.add_element(f"b{k}", bowl(*shape), parent="top", responses={"y": f"y{k}"})
    result = hierarchy.optimize(method)
    assert result.success
    moves = cut / curvatures / np.sum(1 / curvatures)
    assert list(result.design.values()) == pytest.approx(centres - moves, abs=0.01)
    assert result.multipliers["b0.y:mean"] == pytest.approx(-curvatures[0] * moves[0], rel=0.02)


def test_a_parent_can_share_a_design_variable_and_bound_a_target():
    top = mr.Study(mr.FunctionModel(lambda x, y: {"f": x**2 / 2, "sag": x}, "cs"))
    top.add_design_var("x", 1.0)
    top.add_design_var("y", lower=5)
    top.add_objective("f")
    top.add_limit_state("sag", upper=0)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("bowl", bowl(3.0), parent="top", responses="y")
    hierarchy.add_linking_var("x", ["top", "bowl"])
    for method in ("cascade", "moments", "all-in-one"):  # x would be 2, but y = 2 x is at least 5
        result = hierarchy.optimize(method)
        assert result.design == pytest.approx({"top.x": 2.5}, abs=1e-3)
        assert "No requirement names 'top.sag'" in result.message


@pytest.mark.parametrize(
    ("own", "default"),
    [
        ("cobyla", "slsqp"),
        ("de", "slsqp"),
        (None, om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)),
    ],
)
@both
def test_elements_take_any_driver(method, own, default):
    result = chain(driver=own, moments="taylor").optimize(method, default)
    assert result.success
    assert result.objective == pytest.approx(cheapest_chain(), rel=1e-4)

"""Target cascading against closed forms, published values and the all-in-one problem."""

from concurrent.futures import ThreadPoolExecutor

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
from openmdao.utils.assert_utils import assert_check_partials
from scipy import optimize, special

import mdao_rel as mr
from mdao_rel.hierarchies.cascade.components import GapsComp, MeritComp, StepComp
from mdao_rel.hierarchies.cascade.consensus import Consensus
from mdao_rel.variables import Layout, Variable
from mdao_rel_cases import geometric


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The default chain's result, and the folder that holds its record and its cache."""
    folder = tmp_path_factory.mktemp("chain")
    return chain().optimize(record=folder / "run", cache=folder / "runs.db"), folder


def test_the_geometric_case_reaches_its_fixed_point_within_the_budget():
    result = geometric.build().optimize(record="run")
    assert result.success
    assert mr.load_run("run").replay(geometric.build(), [0, -1]) == ()
    assert result.evaluations <= 1300
    assert result.evaluations == sum(result.element_evaluations.values())
    assert result.objective == pytest.approx(24.621929, abs=1e-3)
    design = [0.759873, 0.862576, 0.907914, 1.034803, 0.762724, 0.807674, 1.675105]
    design += [0.840896, 2.305483, 2.146659]
    assert list(result.design.values()) == pytest.approx(design, abs=1e-3)
    responses = [2.670818, 0.073689, 3.666660, 0.045696, 1.675105, 1.675105]
    assert list(result.responses.values()) == pytest.approx(responses, rel=5e-4)
    multipliers = {"left.x3:mean": -4.9326, "right.x6:mean": -7.2877, "left.x11": -11.1811}
    for name, multiplier in multipliers.items():
        assert result.multipliers[name] == pytest.approx(multiplier, rel=2e-3)
    assert [r.beta for r in result.reliability.values()] == pytest.approx([3] * 6, abs=2e-3)
    assert result.plots["history"].series[0].y[-1] == pytest.approx(24.6219, abs=3e-3)
    assert "left.x3:std" in str(result)


def test_the_geometric_case_all_in_one_is_the_first_order_optimum():
    result = geometric.build().optimize("all-in-one")
    assert result.success
    assert result.objective == pytest.approx(24.606053, abs=2e-4)
    assert result.design["system.x5"] == pytest.approx(0.862003, abs=2e-4)


def test_three_levels_of_openmdao_models_agree_with_the_all_in_one_problem():
    hierarchy = crane()
    cascade, whole = hierarchy.optimize(), hierarchy.optimize("all-in-one")
    assert cascade.success and whole.success
    assert "The optimum" in cascade.message
    assert cascade.objective == pytest.approx(whole.objective, rel=1e-4)
    assert cascade.design == pytest.approx(dict(whole.design), rel=5e-3)


def test_a_partial_correlation_is_carried_across_two_levels():
    joint = mr.Study(lambda stretch, slip: {"play": stretch + slip})
    joint.add_random_var("slip", mr.Normal(0.0, 0.05))
    hierarchy = chain(lengths=(1.0,), prices=(1.0,), shared=False)
    hierarchy.add_element("joint", joint, parent="chain", responses="play")
    hierarchy.add_element("rod", rod(1.0), parent="joint", responses="stretch")
    hierarchy.add_linking_var("load", ["rod0", "rod"])
    result = hierarchy.optimize()
    assert result.success
    assert "correlated responses in 'chain'" in result.message
    compliance = sum(1 / area for area in result.design.values())
    beta = (LIMIT - LOAD * compliance) / np.hypot(SCATTER * compliance, 0.05)
    assert beta == pytest.approx(3, abs=2e-3)
    assert result.reliability["chain.total"].beta == pytest.approx(beta, abs=1e-3)
    check = hierarchy.as_study().analyze("chain.total", design=result.design)
    assert check.beta == pytest.approx(beta, abs=1e-4)


def test_a_shared_load_is_carried_as_correlation_and_separate_loads_are_not(solved):
    assert solved[0].objective == pytest.approx(cheapest_chain(), rel=1e-4)

    def reserve(areas):
        stretches = np.array([1.0, 4.0]) / areas
        return LIMIT - LOAD * stretches.sum() - 3 * SCATTER * np.linalg.norm(stretches)

    best = optimize.minimize(
        np.sum, [2, 4], constraints={"type": "ineq", "fun": reserve}, tol=1e-10
    )
    assert best.fun < 0.95 * cheapest_chain()
    assert chain(shared=False).optimize().objective == pytest.approx(best.fun, rel=1e-4)


def test_a_parent_is_correlated_with_the_response_to_its_own_random_input():
    top = mr.Study(lambda stretch, load: {"play": stretch - 0.5 * load})
    top.add_random_var("load", mr.Normal(LOAD, SCATTER))
    top.add_limit_state("play", upper=0.13)
    top.add_reliability_constraint("play", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("rod", rod(1.0), parent="top", responses="stretch")
    hierarchy.add_linking_var("load", ["top", "rod"])
    # (1 / area - 0.5) * 1.3 = 0.13
    assert hierarchy.optimize().design["rod.area"] == pytest.approx(1 / 0.6, rel=1e-4)


def test_a_skewed_response_is_warned_of_through_a_linear_element():
    top = mr.Study(lambda play: {"total": play})
    top.add_limit_state("total", upper=LIMIT)
    top.add_reliability_constraint("total", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    lever = mr.Study(lambda stretch: {"play": 2 * stretch})
    hierarchy.add_element("lever", lever, parent="top", responses="play")
    hierarchy.add_element("rod", rod(1.0, law=mr.LogNormal), parent="lever", responses="stretch")
    result = hierarchy.optimize()
    load = mr.LogNormal(LOAD, SCATTER).to_scipy()
    beta = special.ndtri(load.cdf(LIMIT * result.design["rod.area"] / 2))
    assert 3 - beta == pytest.approx(0.32, abs=0.02)
    (warning,) = result.reliability["top.total"].warnings
    assert "'play' is skewed" in warning
    assert "lower, by roughly 0.4" in warning  # (3**2 - 1) / 6 times the skewness of 0.3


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
    for method in ("cascade", "all-in-one"):
        result = hierarchy.optimize(method)
        assert result.success
        assert result.objective == pytest.approx(10 - cheapest_chain(), rel=1e-4)
        assert result.design["rods.areas"] == pytest.approx([1.95, 3.9], rel=2e-3)


def test_a_system_requirement_in_the_parent_agrees_with_the_all_in_one_problem():
    top = mr.Study(mr.FunctionModel(lambda a, b: {"first": a, "second": b}, "cs"))
    for name in ("first", "second"):
        top.add_limit_state(name, upper=1)
    top.add_reliability_constraint(mr.series("first", "second"), beta=3, name="either")
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for name, length in (("a", 1.0), ("b", 2.0)):
        hierarchy.add_element(name, rod(length), parent="top", responses={"stretch": name})
    result = hierarchy.optimize()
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


def test_children_of_very_different_worth_both_reach_their_optimum():
    result = chain(lengths=(0.01, 4.0), prices=(1e6, 1e3)).optimize()
    assert result.success
    assert result.design["rod0.area"] == pytest.approx(0.1)
    assert result.design["rod1.area"] == pytest.approx(4 * 1.3 / (LIMIT - 0.13), rel=1e-3)


@settings(max_examples=3)
@given(
    st.lists(st.tuples(st.floats(-50, 50), st.floats(0.1, 10)), min_size=2, max_size=3),
    st.floats(1, 8),
)
def test_deterministic_bowls_share_a_budget_as_lagrange_says(bowls, cut):
    centres, curvatures = np.array(bowls).T
    top = mr.Study(mr.FunctionModel(lambda **parts: {"total": sum(parts.values())}, "cs"))
    top.add_constraint("total", equals=2 * (centres.sum() - cut))
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for k, shape in enumerate(bowls):
        hierarchy.add_element(f"b{k}", bowl(*shape), parent="top", responses={"y": f"y{k}"})
    result = hierarchy.optimize()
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
    for method in ("cascade", "all-in-one"):  # x would be 2, but y = 2 x is at least 5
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
def test_elements_take_any_driver(own, default):
    result = chain(driver=own, moments="taylor").optimize(driver=default)
    assert result.success
    assert result.objective == pytest.approx(cheapest_chain(), rel=1e-4)


def test_drivers_that_stand_still_are_not_taken_for_convergence():
    # The start is feasible and consistent, so no gap ever opens.
    start = {"rod0.area": 9.0, "rod1.area": 9.0}
    with pytest.warns(mr.ReliabilityWarning, match="may not be the best"):
        result = chain().optimize(start=start, driver_options={"tol": 1e3})
    assert not result.success


def test_targets_out_of_reach_name_the_gap_and_report_the_true_reliability():
    with pytest.warns(mr.ReliabilityWarning, match=r"gap 'rod\d.stretch:mean' stays open"):
        result = chain(upper=2.0).optimize()
    assert not result.success
    # Both rods are as thick as allowed, and stretch by 2.5 times the load.
    assert result.reliability["chain.total"].beta == pytest.approx(
        (LIMIT / 2.5 - 1) / SCATTER, 1e-3
    )


def test_every_cycle_is_recorded_and_replays(solved):
    result, folder = solved
    cases = om.CaseReader(folder / "run" / "cases.sql").get_cases("driver")
    assert len(cases) == result.cycles + 1
    last = cases[-2]
    gap = last["chain.rod0"] - last["rod0.moments_1.stretch:mean"]
    assert last["gaps.rod0:stretch:mean"] == pytest.approx(gap)
    assert gap == pytest.approx(result.gaps["rod0.stretch:mean"], abs=1e-7)
    assert last["multipliers.rod0:stretch:mean"] == result.multipliers["rod0.stretch:mean"]
    run = mr.load_run(folder / "run")
    assert run.iterations[-1].design == pytest.approx(dict(result.design))
    assert run.iterations[-1].beta["chain.total"] == pytest.approx(3, abs=5e-3)
    assert run.replay(chain()) == ()
    assert run.replay(chain(lengths=(1.1, 4.0)), -1)
    assert run.data["definition"]["correlations"] == [
        {"a": "rod0.load", "b": "rod1.load", "rho": 1}
    ]
    assert "rod1.area" in (folder / "run" / "report.html").read_text(encoding="utf-8")


def test_an_executor_and_a_cache_do_not_change_the_result(solved):
    alone, folder = solved
    with ThreadPoolExecutor(2) as executor:
        together = chain().optimize(executor=executor)
    resumed = chain().optimize(cache=folder / "runs.db")
    assert together.design == alone.design == resumed.design
    assert resumed.evaluations < 0.1 * together.evaluations


def test_the_built_problem_has_a_group_for_each_element_and_suits_any_optimiser():
    problem = chain(shared=False).build_problem()
    problem.setup()
    problem.run_driver()
    groups = problem.model.system_iter(recurse=False, typ=om.Group)
    assert {group.name for group in groups} == {"chain", "rod0", "rod1"}
    assert problem.model.get_source("gaps.rod0:stretch:std:target") == "chain.targets.rod0:std"
    direct = chain(shared=False).build_problem()
    direct.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
    direct.driver.options["singular_jac_behavior"] = "ignore"
    direct.setup()
    assert direct.run_driver().success
    assert problem.result.objective == pytest.approx(direct["total.objective"][0], rel=1e-4)


def test_the_partials_of_the_small_components():
    layout = Layout([Variable("a", np.array([1.0, 2.0]), "m"), Variable("b", np.array([3.0]))])
    rng = np.random.default_rng(0)
    step = StepComp(parameters=layout, columns=np.array([1, 2]), origin=layout.values)
    step.options.update({"basis": rng.random((2, 2)), "scales": np.array([2.0, 3.0])})
    step.options["box"] = np.array([[0.0, 0.0], [9.0, 9.0]])
    merit = MeritComp(terms=layout, **{n: rng.random(3) for n in ("centre", "slope", "weight")})
    problem = om.Problem()
    for name, comp in {"step": step, "merit": merit, "gaps": GapsComp(gaps=layout)}.items():
        problem.model.add_subsystem(name, comp)
    problem.setup()
    problem.run_model()
    assert_check_partials(problem.check_partials(out_stream=None, form="central"), 1e-7, 1e-7)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(-3, 3))
def test_consensus_finds_the_optimum_of_two_quadratics_from_a_poor_stiffness(seed, error):
    rng = np.random.default_rng(seed)
    (first, second), (a, b) = rng.uniform(0.3, 3, (2, 3)), rng.normal(size=(2, 3))
    stiffness = second * 10**error
    consensus = Consensus(b, stiffness)
    for _ in range(200):
        weights = consensus.weights
        leading = (first * a + weights * consensus.leading_aims()) / (first + weights)
        gaps = np.abs(leading - consensus.following)
        consensus.follow((second * b + weights * consensus.plan(leading)) / (second + weights))
        consensus.reweigh(stiffness, max(gaps.max(), (weights * gaps).max()))
    assert leading == pytest.approx((first * a + second * b) / (first + second), abs=1e-6)

"""The cascade of means and deviations: its published example, and what it owns up to."""

import numpy as np
import openmdao.api as om
import pytest
from hierarchy_problems import LIMIT, LOAD, SCATTER, Hierarchy, chain, cheapest_chain, rod
from hypothesis import given, settings
from hypothesis import strategies as st
from openmdao.utils.assert_utils import assert_check_partials
from scipy import special

import mdao_rel as mr
from mdao_rel.hierarchies.components import GapsComp
from mdao_rel.hierarchies.moments.components import MeritComp, StepComp
from mdao_rel.hierarchies.moments.consensus import Consensus
from mdao_rel.variables import Layout, Variable
from mdao_rel_cases import geometric


@pytest.mark.slow
def test_the_geometric_case_reaches_its_fixed_point_within_the_budget():
    result = geometric.build().optimize("moments", record="run")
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
    assumed = [own.details["assumed_beta"] for own in result.reliability.values()]
    assert assumed == pytest.approx([3] * 6, abs=2e-3)
    assert result.plots["history"].series[0].y[-1] == pytest.approx(24.6219, abs=3e-3)
    assert "left.x3:std" in str(result)


def test_drivers_that_stand_still_are_not_taken_for_convergence():
    # The start is feasible and consistent, so no gap ever opens.
    start = {"rod0.area": 9.0, "rod1.area": 9.0}
    with pytest.warns(mr.ReliabilityWarning, match="may not be the best"):
        result = chain().optimize("moments", start=start, driver_options={"tol": 1e3})
    assert not result.success


def test_targets_out_of_reach_name_the_gap_and_report_the_true_reliability():
    with pytest.warns(mr.ReliabilityWarning, match=r"gap 'rod\d.stretch:mean' stays open"):
        result = chain(upper=2.0).optimize("moments")
    assert not result.success
    # Both rods are as thick as allowed, and stretch by 2.5 times the load.
    assert result.reliability["chain.total"].beta == pytest.approx(
        (LIMIT / 2.5 - 1) / SCATTER, 1e-3
    )


@pytest.mark.slow
def test_every_cycle_is_recorded_and_replays(tmp_path):
    result = chain().optimize("moments", record="run")
    cases = om.CaseReader(tmp_path / "run" / "cases.sql").get_cases("driver")
    assert len(cases) == result.cycles + 1
    last = cases[-2]
    gap = last["chain.rod0"] - last["rod0.moments_1.stretch:mean"]
    assert last["gaps.rod0:stretch:mean"] == pytest.approx(gap)
    assert gap == pytest.approx(result.gaps["rod0.stretch:mean"], abs=1e-7)
    assert last["multipliers.rod0:stretch:mean"] == result.multipliers["rod0.stretch:mean"]
    run = mr.load_run(tmp_path / "run")
    assert run.iterations[-1].design == pytest.approx(dict(result.design))
    assert run.iterations[-1].beta["chain.total"] == pytest.approx(3, abs=5e-3)
    assert run.replay(chain()) == ()
    assert run.replay(chain(lengths=(1.1, 4.0)), -1)
    assert run.data["definition"]["correlations"] == [
        {"a": "rod0.load", "b": "rod1.load", "rho": 1}
    ]
    assert "rod1.area" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def levered(scatter):
    """A rod under a lognormal load, whose stretch a lever doubles."""
    top = mr.Study(lambda play: {"total": play})
    top.add_limit_state("total", upper=LIMIT)
    top.add_reliability_constraint("total", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    lever = mr.Study(lambda stretch: {"play": 2 * stretch})
    hierarchy.add_element("lever", lever, parent="top", responses="play")
    bar = rod(1.0, law=lambda mean, _: mr.LogNormal(mean, scatter))
    hierarchy.add_element("rod", bar, parent="lever", responses="stretch")
    return hierarchy


def test_a_skewed_response_is_no_success_and_its_true_index_is_reported():
    with pytest.warns(mr.ReliabilityWarning, match=r"'top.total' has 2\.\d+ times its target"):
        result = levered(SCATTER).optimize("moments")
    load = mr.LogNormal(LOAD, SCATTER).to_scipy()
    beta = special.ndtri(load.cdf(LIMIT * result.design["rod.area"] / 2))
    assert not result.success
    assert 3 - beta == pytest.approx(0.32, abs=0.02)
    assert result.reliability["top.total"].beta == pytest.approx(beta, abs=1e-3)
    assert result.reliability["top.total"].details["assumed_beta"] == pytest.approx(3, abs=3e-3)


@pytest.mark.slow
def test_verification_corrects_for_a_skewed_response():
    result = levered(SCATTER).optimize("moments", verify=True)
    load = mr.LogNormal(LOAD, SCATTER).to_scipy()
    assert result.success
    assert load.sf(result.design["rod.area"]) == pytest.approx(special.ndtr(-3), rel=0.15)


def test_a_success_says_what_its_assumptions_cost():
    result = chain().optimize("moments")
    assert result.success
    assert result.objective == pytest.approx(cheapest_chain(), rel=1e-4)
    assert "It takes responses as normal" in result.message
    assert "0.00%" in result.message


def test_what_is_no_tree_is_left_to_the_default_method():
    hierarchy = chain()
    hierarchy.add_element("apart", rod(1.0))
    with pytest.raises(mr.InputError, match=r"moments.*'chain'.*'apart'"):
        hierarchy.optimize("moments")


def test_the_built_problem_suits_any_optimiser():
    problem = chain(shared=False).build_problem("moments")
    problem.setup()
    problem.run_driver()
    assert problem.model.get_source("gaps.rod0:stretch:std:target") == "chain.targets.rod0:std"
    direct = chain(shared=False).build_problem("moments")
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

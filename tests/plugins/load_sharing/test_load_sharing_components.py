"""The load-sharing components: their values from either input, and their partials."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from scipy import special

import mdao_rel as mr
import mdao_rel_load_sharing as ls

Z = -np.array(ls.STRENGTH_INDICES)
LAWS = {"a": mr.LogNormal(55, 8), "b": mr.Weibull(62, 9)}


def run(comp, **inputs):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("comp", comp, promotes=["*"])
    problem.setup()
    for name, value in inputs.items():
        problem[name] = value
    problem.run_model()
    return problem


def pair_indices(p, q):
    return -special.ndtri([p, q])


REPAIRED = {"repair": 0.4, "crews": 1, "failure": mr.at_least(2, "a", "b")}


each_mission = pytest.mark.parametrize(
    ("kind", "rule", "options"),
    [
        ("static", "kept", {"sharing": "nearest-neighbour"}),
        ("discrete", "paper", REPAIRED),
        ("discrete", "redrawn", {"sharing": "nearest-neighbour"}),
        ("discrete", "kept", {}),
        ("continuous", "paper", {}),
        ("continuous", "redrawn", REPAIRED),
        ("continuous", "kept", {}),
    ],
)


def component(kind, rule, options, load, given):
    system = ls.LoadSharingSystem(["a", "b", "a"], load=load, rule=rule, **options)
    if kind == "static":
        return ls.StaticSystemComp(system=system, given=given)
    if kind == "discrete":
        return ls.DiscreteChainComp(system=system, given=given, loads=[4, 900])
    return ls.ContinuousChainComp(system=system, given=given, time=[2, 40], rate=2)


@each_mission
def test_partials_to_the_indices(kind, rule, options):
    comp = component(kind, rule, options, 110, "member_beta")
    problem = run(comp, member_beta=[(60 - load) / 9 for _, load in comp.load_cases])
    data = problem.check_partials(out_stream=None, form="central", step=1e-4)
    for key, entry in data["comp"].items():
        # The outputs differ by many powers of ten, so each is judged against its own slopes.
        scale = np.abs(entry["J_fd"]).max()
        assert scale > 0
        np.testing.assert_allclose(entry["J_fwd"], entry["J_fd"], atol=1e-5 * scale, rtol=1e-4)
        assert_check_partials({"comp": {key: entry}}, atol=1e-5 * scale, rtol=1e-4)


@each_mission
def test_partials_to_the_strengths(kind, rule, options):
    """Each direction moves every entry by a whole step, so a wrong slope shows at full size."""
    table = np.array([law.from_normal(Z) for law in LAWS.values()])
    comp = component(kind, rule, options, mr.Normal(110, 8), "strength")
    problem, names = run(comp, strength=table), list(comp.get_io_metadata("output"))
    totals = problem.compute_totals(names, "strength")
    for along in np.random.default_rng(0).choice([-1, 1], (3, *table.shape)):
        ends = []
        for step in (1e-4, -1e-4):
            problem["strength"] = table + step * along
            problem.run_model()
            ends.append({name: problem[name].copy() for name in names})
        for name in names:
            slopes, change = totals[name, "strength"], (ends[0][name] - ends[1][name]) / 2e-4
            scale = np.abs(slopes).max()
            assert scale > 0
            assert slopes @ along.ravel() == pytest.approx(change, rel=0, abs=1e-5 * scale)


@pytest.mark.parametrize(
    ("law", "tolerance"),
    [
        (mr.Normal(60, 6), 1e-9),
        (mr.LogNormal(60, 9), 1e-5),
        (mr.Weibull(70, 7), 1e-3),
        (mr.Gumbel(55, 6), 1e-3),
        (mr.Uniform(55, 6), 1e-2),
    ],
)
def test_a_table_of_strengths_stands_for_the_law(law, tolerance):
    system = ls.LoadSharingSystem({"a": 4}, load=mr.Gumbel(110, 12), rule="redrawn")
    problem = run(ls.DiscreteChainComp(system=system, loads=20), strength=[law.from_normal(Z)])
    exact = ls.assess(system, ls.Mission(loads=20), {"a": law})
    assert problem["pf"][0] == pytest.approx(exact.pf, rel=tolerance)


@pytest.mark.parametrize(("p", "q"), [(0.04, 0.7), (1e-30, 1e-12)])
def test_the_static_pair(p, q):
    system = ls.LoadSharingSystem({"beam": 2}, load=600, rule="kept")
    comp = ls.StaticSystemComp(system=system, given="member_beta")
    assert comp.load_cases == [("beam", 300), ("beam", 600)]
    problem = run(comp, member_beta=pair_indices(p, q))
    assert problem["pf"][0] == pytest.approx(2 * p * q - p**2, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("rule", "discrete", "continuous"), [("paper", 0.95, 0.95), ("redrawn", 0.9494816, 0.9499586)]
)
def test_the_beams_at_their_optima(rule, discrete, continuous):
    options = {
        "system": ls.LoadSharingSystem({"beam": 2}, load=600, rule=rule),
        "given": "member_beta",
    }
    problem = run(ls.DiscreteChainComp(loads=100, **options), member_beta=[3.460500, 0.821451])
    assert problem["reliability"][0] == pytest.approx(discrete, abs=2e-7)
    comp = ls.ContinuousChainComp(time=300, rate=4, **options)
    problem = run(comp, member_beta=[4.090396, 1.212010])
    assert problem["reliability"][0] == pytest.approx(continuous, abs=2e-7)


@pytest.mark.parametrize(("crews", "availability"), [(1, 0.99325337), (2, 0.99661527)])
def test_given_rates_with_repair(crews, availability):
    """Under 1e9 loads a month, these probabilities give the total rates 0.03 and 0.06."""
    system = ls.LoadSharingSystem(
        {"a": 3}, load=1, rule="paper", failure=mr.at_least(2, "a"), repair=0.5, crews=crews
    )
    comp = ls.ContinuousChainComp(system=system, given="member_beta", time=300, rate=1e9)
    problem = run(comp, member_beta=pair_indices(1e-11, 3e-11))
    assert problem["mttf"][0] == pytest.approx(327.777778, abs=1e-6)
    assert problem["reliability"][0] == pytest.approx(0.40059765, abs=1e-8)
    assert problem["availability"][0] == pytest.approx(availability, abs=1e-8)


def test_twelve_distinct_members_have_derivatives():
    names = [f"m{k}" for k in range(12)]
    system = ls.LoadSharingSystem(names, load=150, rule="paper")
    table = np.array([60 + 3 * k + 25 * Z for k in range(12)])
    problem = run(ls.DiscreteChainComp(system=system, loads=60), strength=table)
    totals = problem.compute_totals(["beta", "mttf"], ["strength"], return_format="array")
    along, values = np.random.default_rng(0).random(table.shape), []
    for step in (1e-3, -1e-3):
        problem["strength"] = table + step * along
        problem.run_model()
        values.append(np.ravel([problem["beta"], problem["mttf"]]))
    assert totals @ along.ravel() == pytest.approx((values[0] - values[1]) / 2e-3, rel=1e-5)


def test_bad_options_and_inputs_are_refused():
    system = ls.LoadSharingSystem({"a": 2}, load=mr.Normal(10, 1), rule="paper")
    with pytest.raises(mr.InputError, match="rule='kept'"):
        run(ls.StaticSystemComp(system=system))
    with pytest.raises(mr.InputError, match="given='strength'"):
        run(ls.DiscreteChainComp(system=system, loads=3, given="member_beta"))
    with pytest.raises(mr.InputError, match="whole number"):
        run(ls.DiscreteChainComp(system=system, loads=2.5))
    with pytest.raises(om.AnalysisError, match="must rise"):
        run(ls.DiscreteChainComp(system=system, loads=3), strength=[10 - Z])

"""Design to a mission's reliability, from a model of the members."""

import json
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_totals
from scipy import optimize, special, stats

import mdao_rel as mr
import mdao_rel_load_sharing as ls
from mdao_rel.cli.main import main
from mdao_rel_load_sharing.cases import beams_ctmc, beams_dtmc, beams_static
from mdao_rel_load_sharing.cases.beams import beam

ONCE, COUNTED, TIMED = ls.Mission(loads=1), ls.Mission(loads=100), ls.Mission(time=300, rate=4)


@pytest.mark.parametrize(
    ("case", "cost", "design", "beta"),
    [
        (beams_static, 218.7433, (41.1080, 0.9), 1.773294),
        (beams_dtmc, 310.6033, (38.9333, 1.361373), 3.460500),
        (beams_ctmc, 343.3629, (37.8299, 1.555381), 4.090396),
    ],
)
def test_the_beams(case, cost, design, beta):
    result = case.build().optimize("ria" if case is beams_ctmc else "single-loop")
    assert result.success
    assert result.objective == pytest.approx(cost, abs=1e-3)
    assert list(result.design.values()) == pytest.approx(design, rel=2e-3)
    allocated = result.values["reliability of one beam under one load"]
    assert stats.norm.ppf(allocated) == pytest.approx(beta, abs=1e-3)
    assert result.plots["reliability"].series[0].y[-1] == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize(("case", "cost"), [(beams_dtmc, 310.7509), (beams_ctmc, 343.3731)])
def test_the_beams_with_their_cascade(case, cost):
    assert case.build(rule="redrawn").optimize("ria").objective == pytest.approx(cost, abs=1e-3)


class Capacity(stats.rv_continuous):
    """A beam's true law of capacity: quadrature over height and yield, solved for thickness."""

    def _cdf(self, load, height, thickness, scatter):
        (z, weights), (y, y_weights) = map(np.polynomial.hermite_e.hermegauss, (12, 2))
        load, height, thickness, scatter = (
            v[:, None, None]
            for v in np.broadcast_arrays(np.ravel(load), height, thickness, scatter)
        )
        height, load = height + 2.025 * z[:, None], load * 16 / (16 + scatter * y)
        least = np.zeros(np.broadcast_shapes(height.shape, load.shape))
        for _ in range(6):
            margin = beam(height, least + 1e-30j, load)["beam"]
            least = least - 1e-30 * margin.real / margin.imag
        return special.ndtr((least - thickness) / 0.225) @ y_weights @ weights / (2 * np.pi)

    def _logsf(self, load, *shapes):
        return np.log(np.maximum(1 - self._cdf(load, *shapes), 1e-300))


def exactly(design, mission, rule, load=600, yield_std=1e-12):
    system = ls.LoadSharingSystem({"beam": 2}, load=load, rule=rule)
    return ls.assess(system, mission, {"beam": Capacity(a=0, b=1200)(*design, yield_std)})


@pytest.mark.parametrize(
    ("design", "mission", "rule", "options", "reliability", "tolerance"),
    [
        ((41.1080, 0.9), ONCE, "kept", (), 0.947129, 2e-6),
        ((38.9333, 1.361373), COUNTED, "paper", (), 0.944384, 2e-6),
        ((37.8299, 1.555381), TIMED, "paper", (), 0.941639, 2e-6),
        ((38.9333, 1.361373), COUNTED, "kept", (), 0.9998700, 1e-7),
        ((37.8299, 1.555381), TIMED, "kept", (), 0.9999939, 1e-7),
        ((38.9333, 1.361373), COUNTED, "kept", (mr.Normal(600, 10), 0.1), 0.999741, 1e-6),
        ((37.8299, 1.555381), TIMED, "kept", (mr.Normal(600, 10), 0.1), 0.999981, 1e-6),
    ],
)
def test_the_beams_with_exact_probabilities(design, mission, rule, options, reliability, tolerance):
    found = exactly(design, mission, rule, *options)
    assert found.reliability == pytest.approx(reliability, abs=tolerance)


def test_simulating_the_beams_shows_the_error_of_form():
    design = {"x1": 41.1080, "x2": 0.9}
    sampled = beams_static.build().simulate(ls.Mission(loads=1), design=design, missions=400_000)
    assert 0.05 < sampled.interval[0] < 1 - 0.947129 < sampled.interval[1]
    sampled = beams_dtmc.build().simulate(
        COUNTED, design={"x1": 38.9333, "x2": 1.361373}, missions=4000
    )
    assert sampled.pf == pytest.approx(1 - 0.944384, abs=0.011)


@pytest.mark.slow
def test_verifying_corrects_the_design():
    result = beams_static.build().optimize(verify=True, verify_cov=0.01, record="run")
    assert json.loads(Path("run/result.json").read_text())["objective"] == result.objective
    assert result.success
    assert result.objective == pytest.approx(219.5808, abs=0.6)
    assert result.reliability["mission"].sampled.interval[0] <= 0.05


def rod(area, strength, load):
    return {"mass": area, "rod": area * strength - load}


def rods(model=rod, count=3, load=100.0, rule="redrawn", **design):
    study = ls.LoadSharingStudy(model, ls.LoadSharingSystem({"rod": count}, load=load, rule=rule))
    study.add_design_var("area", **({"val": 2.0, "lower": 0.5, "upper": 4} | design))
    study.add_random_var("strength", mr.LogNormal(50, 6))
    study.add_objective("mass")
    study.add_limit_state("rod", lower=0)
    return study


def least_area(system, mission, pf):
    def excess(area):
        return np.log(
            ls.assess(system, mission, {"rod": mr.LogNormal(50 * area, 6 * area)}).pf / pf
        )

    return optimize.brentq(excess, 0.7, 2)


@pytest.mark.slow
def test_a_random_load_and_a_safety_factor():
    def factored(area, strength, load):
        runs.append(area)
        return {"mass": area, "rod": area * strength / load - 1}

    runs, load = [], mr.Gumbel(100, 10)
    study = rods(factored, load=load, rule="kept", val=1.2)
    study.add_mission_constraint(COUNTED, pf=1e-4)
    result = study.optimize()
    system = ls.LoadSharingSystem({"rod": 3}, load=load, rule="kept")
    assert result.success
    assert result.design["area"] == pytest.approx(least_area(system, COUNTED, 1e-4), rel=1e-4)
    assert result.evaluations == len(runs)


def test_the_genetic_algorithm():
    study = rods(count=1, load=40.0, lower=0.8, upper=2)
    study.add_mission_constraint(ls.Mission(loads=5), pf=1e-3)
    result = study.optimize(driver="ga", driver_options={"pop_size": 10, "max_gen": 12})
    system = ls.LoadSharingSystem({"rod": 1}, load=40.0, rule="redrawn")
    assert result.success
    assert result.objective == pytest.approx(
        least_area(system, ls.Mission(loads=5), 1e-3), rel=5e-3
    )


def test_an_openmdao_model_with_units_and_members_that_differ():
    problem = om.Problem()
    bars = om.ExecComp(
        ["margin = area * strength - load", "mass = sum(area)"],
        area={"val": np.ones(2), "units": "mm**2"},
        margin={"shape": 2, "units": "N"},
        load={"units": "N"},
        do_coloring=False,
    )
    problem.model.add_subsystem("bars", bars)
    problem.model.add_design_var("bars.area", lower=0.005, upper=0.05, units="cm**2", indices=[1])
    problem.model.add_objective("bars.mass")
    kinds, mission = ["bars.margin[0]", "bars.margin[1]"], ls.Mission(loads=10)
    system = ls.LoadSharingSystem(kinds, load=90.0, rule="redrawn")
    study = ls.LoadSharingStudy(problem, system, load="bars.load")
    study.add_random_var("bars.strength", mr.Normal(55, 5))
    study.add_limit_state("bars.margin", lower=0)
    study.add_mission_constraint(mission, pf=1e-3)
    result = study.optimize(record="run", start={"bars.area": 0.03})
    area = 100 * result.design["bars.area"]
    laws = dict(zip(kinds, [mr.Normal(55, 5), mr.Normal(55 * area, 5 * area)], strict=True))
    assert result.success
    assert ls.assess(system, mission, laws).pf == pytest.approx(1e-3, rel=1e-3)
    assert study.assess(mission, design=result.design).pf == pytest.approx(1e-3, rel=1e-3)
    run = mr.load_run("run")
    recorded = run.data["definition"]["design_vars"]["bars.area"]
    assert (recorded["start"], recorded["upper"]) == (pytest.approx(0.03), [0.05])
    assert run.iterations[-1].design == pytest.approx(result.design, rel=1e-4)
    with pytest.raises(mr.InputError, match="already holds a run"):
        study.optimize(record="run")
    problem.model.add_design_var("bars.load")
    with pytest.raises(mr.InputError, match="Give the total load"):
        ls.LoadSharingStudy(problem.setup(), system, load="bars.load")


@pytest.mark.parametrize(
    ("indices", "design", "area"),
    [(None, [0.3, 0.3], 0.9), ([1], 0.2, 1.4), ([1, 0], [0.2, 0.5], 0.9)],
)
def test_a_design_replaces_the_value_of_an_input(indices, design, area):
    def layered(x, strength, load):
        return {"rod": (x[..., 0] + 2 * x[..., 1]) * strength - load}

    system = ls.LoadSharingSystem({"rod": 1}, load=area * 45, rule="kept")
    study = ls.LoadSharingStudy(mr.FunctionModel(layered, vectorized=True), system)
    study.add_input("x", [1.0, 3.0])
    study.add_design_var("x", indices=indices)
    study.add_random_var("strength", mr.Normal(50, 5))
    study.add_limit_state("rod", lower=0)
    assert study.assess(ONCE, design={"x": design}).beta == pytest.approx(1)
    assert study.simulate(ONCE, design={"x": design}).pf == pytest.approx(0.1587, abs=0.012)


def test_an_ordinary_requirement_beside_the_mission():
    study = rods()
    study.add_mission_constraint(COUNTED, pf=0.1)
    study.add_reliability_constraint("rod", beta=5)
    weakest = mr.LogNormal(50, 6).from_normal(-5)
    assert study.optimize().objective == pytest.approx(100 / 3 / weakest, rel=1e-4)


def test_the_built_problem_runs_by_itself():
    problem = beams_static.build().build_problem()
    problem.setup()
    problem.run_driver()
    assert problem.result.objective == pytest.approx(218.7433, abs=1e-2)


@pytest.mark.slow
def test_the_command_records_a_case(capsys):
    assert main(["run", "beams-static", "--json", "--out", "run"]) == 0
    printed, stored = (
        json.loads(capsys.readouterr().out),
        json.loads(Path("run/result.json").read_text()),
    )
    assert stored["objective"] == printed["objective"] == pytest.approx(218.7433, abs=1e-3)
    assert "Reliability over the mission" in Path("run/report.html").read_text(encoding="utf-8")
    run = mr.load_run("run")
    assert run.replay(beams_static.build()) == ()
    changed = beams_static.build()
    changed.set_correlation("x1", "x2", 0.2)
    assert "mission:beta" in {difference.name for difference in run.replay(changed)}


@pytest.mark.slow
def test_a_target_out_of_reach_fails_with_a_warning():
    study = rods(val=0.8, upper=0.9)
    study.add_mission_constraint(COUNTED, pf=1e-6)
    with pytest.warns(mr.ReliabilityWarning, match="No design was found"):
        assert not study.optimize().success


def test_a_design_that_exploits_the_papers_rule_is_no_success():
    study = rods(count=2, rule="paper", val=0.55)
    study.add_mission_constraint(COUNTED, reliability=0.9)
    with pytest.warns(mr.ReliabilityWarning, match="not real"):
        assert not study.optimize().success


def test_mistakes_are_named():
    study = rods(rule="paper")
    with pytest.raises(mr.InputError, match="add_mission_constraint"):
        study.optimize()
    with pytest.raises(mr.InputError, match="Give the total load"):
        study.add_random_var("load", mr.Normal(1, 1))
    with pytest.raises(mr.InputError, match="between 0 and 1"):
        study.add_mission_constraint(COUNTED, reliability=95)
    with pytest.raises(mr.InputError, match="design variable 'width'"):
        study.assess(COUNTED, design={"width": 1})
    study.add_mission_constraint(ls.Mission(loads=2), reliability=0.9)
    with pytest.raises(mr.InputError, match="fewer than 3 loads"):
        study.optimize()
    with pytest.raises(mr.InputError, match="'single-loop', 'ria'"):
        study.optimize("sora")
    with pytest.raises(mr.InputError, match="no option 'speed'"):
        study.optimize(speed=2)
    with pytest.raises(mr.InputError, match="no integer variable"):
        rods(integer=True)
    with pytest.raises(mr.InputError, match="'load'"):
        rods(lambda area, strength, force: {})
    with pytest.raises(mr.InputError, match="one limit state with one bound"):
        rods(lambda area, strength, load: {"rod": [strength - load] * 2}).assess(COUNTED)


@pytest.mark.parametrize("load", [100.0, mr.Normal(100, 10)])
def test_derivatives_from_the_model_to_the_mission(load):
    study = rods(mr.FunctionModel(rod, jac="cs"), load=load, val=1.2)
    study.add_mission_constraint(TIMED, pf=1e-3)
    problem = study.build_problem()
    problem.setup()
    problem.run_model()
    data = problem.check_totals("mission:beta", "area", form="central", step=1e-4, out_stream=None)
    assert_check_totals(data, atol=0, rtol=1e-4)


def test_a_margin_that_ignores_the_load():
    study = rods(lambda area, strength, load: {"rod": strength - 1}, load=mr.Normal(100, 10))
    with pytest.raises(om.AnalysisError, match="must fall as the load rises"):
        study.assess(COUNTED)


def test_too_few_missions_verify_nothing():
    with pytest.warns(mr.ReliabilityWarning, match="too few to verify"):
        assert not beams_static.build().optimize("ria", verify=True, verify_runs=100).success

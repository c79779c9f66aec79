"""A name means what OpenMDAO's connections make of it: its own units, and its own entries."""

import numpy as np
import openmdao.api as om
import pytest

import mdao_rel as mr


def oven():
    """Three zones in degC. The seal sees the last two, in reverse and in degF."""
    problem = om.Problem(reports=False)
    model, celsius = problem.model, {"val": np.array([20.0, 50.0, 100.0]), "units": "degC"}
    model.add_subsystem("set", om.IndepVarComp("zones", **celsius))
    seal = om.ExecComp("wear = heat[0] + 2 * heat[1]", heat={"shape": 2, "units": "degF"})
    model.add_subsystem("seal", seal)
    wall = om.ExecComp(["hottest = heat[2]", "cost = -sum(heat)"], heat={"shape": 3, "units": "K"})
    model.add_subsystem("wall", wall, promotes_outputs=["*"])
    model.connect("set.zones", "seal.heat", src_indices=[2, 1])
    model.connect("set.zones", "wall.heat")
    return problem


def test_a_law_on_an_input_has_its_units_and_entries():
    study = mr.Study(oven())
    study.add_random_var("seal.heat", mr.Normal([212, 122], [9, 1]))
    study.add_limit_state("hottest", upper=388.15)
    estimate = study.analyze("hottest")
    assert estimate.beta == pytest.approx(3)
    assert estimate.design_points[0].inputs["seal.heat"] == pytest.approx([239, 122])


def test_parts_of_an_input_are_centred_and_correlated_by_its_own_index():
    study = mr.Study(oven())
    study.add_random_var("seal.heat", mr.Normal(std=4), indices=[0])
    study.add_random_var("set.zones", mr.Normal(std=1 / 1.8), indices=[1])
    study.set_correlation("seal.heat[0]", "set.zones[1]", 0.25)
    study.add_limit_state("seal.wear", upper=212 + 244 + 12)
    assert study.analyze("seal.wear").beta == pytest.approx(12 / np.sqrt(16 + 4 + 4))


def test_inputs_with_equal_values_are_still_told_apart():
    problem = oven()
    problem.setup()
    problem.set_val("set.zones", 50.0)
    study = mr.Study(problem)
    study.add_random_var("wall.heat", mr.Normal(std=[1, 1, 5]))
    study.add_limit_state("seal.heat", upper=[122 + 27, 1e3])
    estimate = study.analyze("seal.heat[0]")
    assert estimate.beta == pytest.approx(3)
    assert estimate.sensitivity["wall.heat"] == pytest.approx([0, 0, -0.2])


def test_sensitivities_and_design_points_are_in_the_units_of_the_name():
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("set", om.IndepVarComp("length", 1.0, units="m"))
    problem.model.add_subsystem("rod", om.ExecComp("y = length", length={"units": "mm"}))
    problem.model.connect("set.length", "rod.length")
    study = mr.Study(problem)
    study.add_random_var("rod.length", mr.Normal(std=10))
    study.add_limit_state("rod.y", upper=1030)
    estimate = study.analyze("rod.y")
    assert estimate.design_points[0].inputs["rod.length"] == pytest.approx(1030)
    assert estimate.sensitivity["rod.length"] == pytest.approx(-0.1)


def test_a_design_variable_on_part_of_a_source():
    problem = oven()
    study = mr.Study(problem)
    study.add_design_var("seal.heat", val=[100, 100], lower=50, upper=[500, 140])
    study.add_random_var("set.zones", mr.Normal(std=5))
    study.add_objective("cost")
    study.add_limit_state("hottest", upper=388.15)
    study.add_reliability_constraint("hottest", beta=3)
    result = study.optimize()
    assert result.design["seal.heat"] == pytest.approx([212, 140], abs=1e-2)
    study.adopt(result.design)
    assert problem["set.zones"] == pytest.approx([20, 60, 100], abs=1e-2)


@pytest.mark.parametrize("variable", ["wall.heat", "seal.heat"])
def test_a_problems_own_declarations_mean_what_they_mean_to_its_driver(variable):
    problem = oven()
    problem.model.add_design_var(variable, lower=0, upper=150)
    problem.model.add_constraint("seal.heat", upper=np.array([200.0, 70.0, 90.0]))
    problem.model.add_objective("cost")
    result = mr.Study(problem).optimize()
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.run_driver()
    assert result.objective == pytest.approx(problem["cost"].item())
    assert next(iter(result.design.values())) == pytest.approx(problem["set.zones"])


def rod():
    problem = om.Problem(reports=False)
    part = problem.model.add_subsystem("part", om.Group(), promotes=["*"])
    equations = om.ExecComp(["mass = area", "usage = load / area"], area=20.0, load=10.0)
    part.add_subsystem("rod", equations, promotes=["*"])
    problem.model.add_design_var("area", lower=1, upper=100)
    problem.model.add_objective("mass")
    problem.model.add_constraint("usage", upper=1)
    return problem


@pytest.mark.parametrize("path", ["", "part.", "part.rod."])
@pytest.mark.parametrize("other", ["", "part.rod."])
def test_absolute_paths_work_wherever_promoted_names_do(path, other):
    study = mr.Study(rod())
    study.add_random_var(f"{path}load", mr.Normal(std=1))
    study.add_constraint(f"{other}usage", upper=0.5)
    study.add_reliability_constraint(f"{path}usage", beta=3)
    result = study.optimize(start={f"{path}area": 50})
    assert result.design == pytest.approx({"area": 26}, rel=1e-4)
    assert not result.constraints
    assert study.analyze(f"{other}usage", design={f"{path}area": 24}).beta == pytest.approx(2)


def test_names_that_could_mean_two_things_are_refused():
    problem = oven()
    for name, units in (("left", "K"), ("right", "degF")):
        comp = om.ExecComp("y = sum(t)", t={"shape": 3, "units": units})
        problem.model.add_subsystem(name, comp, promotes_inputs=["t"])
    problem.model.add_subsystem("pair", om.ExecComp("y = sum(t)", t={"shape": 2, "units": "K"}))
    problem.model.set_input_defaults("t", units="K")
    problem.model.connect("set.zones", "t")
    problem.model.connect("set.zones", "pair.t", src_indices=[0, 0])
    study = mr.Study(problem)
    with pytest.raises(mr.InputError, match=r"repeats entries of 'set\.zones'"):
        study.add_random_var("pair.t", mr.Normal(std=1))
    study.add_design_var("left.t")
    study.add_design_var("right.t")
    study.add_objective("cost")
    with pytest.raises(mr.InputError, match="have one source"):
        study.optimize()


def heater(units):
    problem = om.Problem(reports=False)
    equations = om.ExecComp(["heat = duty * gain", "loss = -duty"], heat={"units": units})
    problem.model.add_subsystem("oven", equations, promotes=["*"])
    study = mr.Study(problem)
    study.add_design_var("duty", val=10.0, lower=1, upper=900)
    study.add_random_var("gain", mr.Normal(1, 0.1))
    study.add_objective("loss")
    return study


@pytest.mark.parametrize(("own", "size"), [("degC", 1), ("K", 1), ("degF", 1.8)])
@pytest.mark.parametrize(("units", "limit"), [("degC", 5), ("degF", 9), ("K", 5), ("degR", 9)])
def test_a_deviation_converts_without_the_offset(own, size, units, limit):
    study = heater(own)
    study.add_statistic("scatter", "heat", std=1)
    study.add_constraint("scatter", upper=limit, units=units)
    result = study.optimize()
    assert result.design["duty"] == pytest.approx(50 * size, rel=1e-4)
    assert result.constraints["scatter"] == pytest.approx(limit, rel=1e-4)


def test_a_mean_plus_deviations_is_a_temperature_and_a_multiple_of_one_is_refused():
    study = heater("degC")
    study.add_statistic("high", "heat", mean=1, std=3)
    study.add_constraint("high", upper=266, units="degF")
    assert study.optimize().design["duty"] == pytest.approx(100, rel=1e-4)
    study.add_statistic("low", "heat", mean=-1, std=3)
    study.add_constraint("low", upper=0, units="degF")
    with pytest.raises(mr.InputError, match="does not convert from 'degC' to 'degF'"):
        study.optimize()

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import Counted, bar, bar_area, bar_study, coupled_problem, coupled_study
from scipy import special, stats

import mdao_rel as mr


def bar_jacobian(area, strength, load):
    return {"mass": {"area": 2}, "margin": {"area": strength, "strength": area, "load": -1}}


@pytest.mark.parametrize("options", [{}, {"jac": "cs"}, {"jac": bar_jacobian}, {"step": 0.1}])
@pytest.mark.parametrize("vectorized", [False, True])
def test_every_kind_of_function_reaches_the_closed_form(options, vectorized):
    result = bar_study(mr.FunctionModel(bar, vectorized=vectorized, **options)).optimize()
    assert result.success
    assert result.design["area"] == pytest.approx(bar_area(), rel=5e-5)


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_every_run_is_counted_and_none_is_repeated(has_jacobian):
    values, derivatives = Counted(bar), Counted(bar_jacobian)
    result = bar_study(mr.FunctionModel(values, derivatives if has_jacobian else None)).optimize()
    assert result.evaluations == len(values.calls) == len(set(values.calls))
    assert result.gradient_evaluations == len(derivatives.calls) == len(set(derivatives.calls))


def test_a_forgotten_derivative_is_named_and_replaced():
    def forgetful(area, strength, load):
        return {"mass": {"area": 2}, "margin": {"area": strength, "strength": area}}

    with pytest.warns(mr.ReliabilityWarning, match="derivative of 'margin' to 'load'"):
        result = bar_study(mr.FunctionModel(bar, forgetful)).optimize()
    assert result.design["area"] == pytest.approx(bar_area(), rel=5e-5)


def test_outputs_printed_to_five_digits_still_optimise():
    def printed(area, strength, load):
        return {"mass": float(f"{2 * area:.5g}"), "margin": float(f"{strength * area:.5g}") - load}

    result = bar_study(printed).optimize()
    assert result.success
    assert result.design["area"] == pytest.approx(bar_area(), rel=1e-3)


def test_arrays_keep_their_shapes_and_entries_have_names():
    def plate(load, limit=10.0):
        assert load.shape == (2, 3)
        return {"stress": load / limit}

    study = mr.Study(plate)
    study.add_random_var("load", mr.Normal(np.arange(6.0).reshape(2, 3), 2))
    study.add_limit_state("stress", upper=1)
    assert study.analyze("stress[1, 0]").beta == pytest.approx(3.5)
    assert study.analyze("stress[-1,-1]").mode_beta == pytest.approx({"stress[1,2]": 2.5})
    survival = np.prod(special.ndtr((10 - np.arange(6)) / 2))
    assert study.analyze("stress").pf == pytest.approx(1 - survival, rel=1e-4)


def test_parts_of_an_array_take_their_own_laws_and_correlations():
    study = mr.Study(lambda x=(1.0, 2.0, 3.0): {"total": np.sum(x)})
    study.add_random_var("x", mr.Normal(std=1), indices=[0])
    study.add_random_var("x", mr.Normal(5, 2), indices=[2])
    study.set_correlation("x[0]", "x[2]", 0.5)
    study.add_limit_state("total", upper=15)
    assert study.analyze("total").beta == pytest.approx(7 / np.sqrt(7))


def test_two_sided_range_and_aliases():
    study = mr.Study(lambda x: {"gap": x})
    study.add_random_var("x", stats.norm(1, 2))
    study.add_limit_state("gap", lower=-3, upper=6)
    study.add_limit_state("gap", upper=4, alias="rattles")
    assert study.analyze("gap").pf == pytest.approx(special.ndtr([-2, -2.5]).sum(), rel=1e-5)
    assert study.analyze("gap:upper").beta == pytest.approx(2.5)
    assert study.analyze("rattles").beta == pytest.approx(1.5)


def test_units_with_an_offset():
    problem = om.Problem()
    heat = om.ExecComp("hot = air + 50", hot={"units": "K"}, air={"units": "K", "val": 293.15})
    problem.model.add_subsystem("heat", heat, promotes=["*"])
    study = mr.Study(problem)
    study.add_random_var("air", mr.Normal(cov=0.25), units="degC")
    study.add_limit_state("hot", upper=176, units="degF")
    assert study.analyze("hot").beta == pytest.approx(2)


@pytest.mark.parametrize(
    "wrap", [lambda build: build(), lambda build: lambda: build(), mr.OpenMDAOModel]
)
def test_coupled_problem_carries_over_and_uses_its_totals(wrap):
    result = coupled_study(wrap(coupled_problem)).optimize()
    assert result.success
    assert result.design["stiffness"] == pytest.approx(28, rel=5e-5)
    assert result.gradient_evaluations > 0
    assert not result.constraints  # the constraint became the limit state
    assert not result.reliability["y"].warnings


def test_the_users_problem_is_left_as_it_was():
    problem = coupled_problem()
    problem.setup()
    problem.set_val("load", 5.0)
    assert coupled_study(problem).optimize().design["stiffness"] == pytest.approx(15, rel=5e-5)
    assert (problem["stiffness"], problem["load"], problem["y"]) == (20, 5, 1)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.run_driver()
    assert problem["stiffness"] == pytest.approx(12, rel=1e-4)


def test_approximated_totals_are_counted_as_runs():
    problem = coupled_problem()
    problem.model.approx_totals()
    result = coupled_study(problem).optimize()
    assert result.design["stiffness"] == pytest.approx(28, rel=5e-5)
    assert result.gradient_evaluations == 0


def test_a_solver_that_gave_up_is_not_a_good_run():
    with pytest.raises(mr.ConvergenceError, match=r"solver of 'loop' gave up: .* in 2 iterations"):
        coupled_study(coupled_problem(maxiter=2)).optimize()


def test_indices_units_and_aliases_of_a_problem_carry_over():
    problem = om.Problem()
    metres = {"val": np.full(3, 2.0), "units": "m"}
    part = om.ExecComp(["gap = 1 * size", "cost = sum(size)"], size=metres, gap=metres)
    problem.model.add_subsystem("part", part)
    problem.model.add_design_var("part.size", indices=[0, 2], units="cm", lower=1, ref=50)
    problem.model.add_constraint("part.gap", indices=[0], lower=400, units="mm", alias="first")
    problem.model.add_constraint("part.gap", indices=[1, 2], lower=0.7)
    problem.model.add_objective("part.cost")
    study = mr.Study(problem)
    study.add_random_var("part.size", mr.Normal(std=0.1), units="m")
    study.add_reliability_constraint("part.gap[2]", beta=2)
    result = study.optimize()
    assert result.design["part.size"] == pytest.approx([40, 90], rel=1e-4)
    assert result.constraints == pytest.approx({"first": 400, "part.gap": 2}, rel=1e-4)
    assert not result.reliability["part.gap[2]"].warnings


def test_other_exceptions_reach_the_user_with_their_inputs():
    def fragile(area, strength, load):
        raise KeyError("mesh")

    with pytest.raises(KeyError) as caught:
        bar_study(fragile).optimize()
    assert "area=8., strength=30., load=100." in caught.value.__notes__[0]


@pytest.mark.parametrize("gust", [lambda v: v**2, lambda v: max(v - 1, 0) * 4.5])
def test_a_forgotten_derivative_that_is_zero_at_the_mean(gust):
    model = mr.FunctionModel(lambda v, r: {"g": r - gust(v)}, lambda v, r: {"g": {"r": 1}})
    study = mr.Study(model)
    study.add_random_var("v", mr.Normal(0, 1))
    study.add_random_var("r", mr.Normal(9, 0.01))
    study.add_limit_state("g", lower=0)
    with pytest.warns(mr.ReliabilityWarning, match="derivative of 'g' to 'v'"):
        assert study.analyze("g").beta == pytest.approx(3, abs=1e-3)


def test_the_users_driver_and_recorder_stay_the_users():
    problem = coupled_problem()
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.model.add_recorder(om.SqliteRecorder(Path("own.sql").absolute()))
    assert coupled_study(problem).optimize(driver=problem.driver).success
    assert om.CaseReader("own.sql").list_cases(out_stream=None) == []
    problem.run_driver()
    assert problem["stiffness"] == pytest.approx(22, rel=1e-4)


def test_a_design_is_given_back_in_the_order_of_its_indices():
    study = mr.Study(lambda x, load: {"cost": x @ x, "g": x[0] + 2 * x[1] - load})
    study.add_design_var("x", val=[9.0, 9.0], indices=[1, 0], lower=0, upper=10)
    study.add_random_var("load", mr.Normal(2, 1))
    study.add_objective("cost")
    study.add_limit_state("g", lower=0)
    study.add_reliability_constraint("g", beta=3)
    result = study.optimize()
    assert result.design["x"] == pytest.approx([2, 1], abs=1e-3)
    assert study.analyze("g", design=result.design).beta == pytest.approx(3, abs=1e-3)

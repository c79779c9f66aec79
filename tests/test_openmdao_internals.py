"""What `openmdao_internals` assumes of OpenMDAO. A failure here says what a new version changed."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import coupled_problem

from mdao_rel import openmdao_internals as internals
from mdao_rel.drivers.slsqp import SlsqpDriver


def ready(problem):
    problem.setup().final_setup()
    return problem


def test_the_stages_and_arguments_of_setup():
    problem = om.Problem(name="mine")
    problem.model.add_subsystem("a", om.ExecComp("y = x"))
    assert (internals.is_set_up(problem), internals.problem_name(problem)) == (False, "mine")
    arguments = {"mode": "rev", "force_alloc_complex": True, "derivatives": False}
    mark = internals.setup_mark(problem.setup(**arguments))
    assert (internals.is_set_up(problem), internals.has_vectors(problem)) == (True, False)
    problem.run_model()
    assert internals.has_vectors(problem)
    assert internals.setup_mark(problem) is mark
    assert internals.setup_arguments(problem) == arguments
    assert internals.setup_mark(problem.setup()) is not mark


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: model.add_subsystem("more", om.ExecComp("b = a")),
        lambda model: model.connect("mass", "load"),
        lambda model: model.set_input_defaults("load", 11.0, units="N"),
        lambda model: model.promotes("weigh", outputs=[("mass", "weight")]),
        lambda model: model.set_output_solver_options("mass", ref=2),
    ],
)
@pytest.mark.filterwarnings("ignore:Setting input defaults")
def test_edits_that_await_setup_can_be_made_and_seen(edit):
    model = ready(coupled_problem()).model
    internals.reopen(model)

    def awaited():
        return repr([internals.awaiting_setup(s) for s in model.system_iter(include_self=True)])

    before = awaited()
    edit(model)
    assert awaited() != before


def test_late_declarations_show_only_inside_the_block():
    model = ready(coupled_problem()).model
    model.add_constraint("force", upper=1)
    with internals.late_declarations(model):
        assert "force" in model.get_constraints()
    assert "force" not in model.get_constraints()


def test_a_connection_gives_what_get_val_reads():
    problem = om.Problem()
    problem.model.add_subsystem(
        "given", om.IndepVarComp("x", np.arange(6.0).reshape(2, 3), units="m")
    )
    group = problem.model.add_subsystem("group", om.Group())
    group.add_subsystem("user", om.ExecComp("y = sum(x)", x={"shape": 2, "units": "cm"}))
    group.promotes("user", inputs=["x"], src_indices=[2, 0], src_shape=3)
    problem.model.connect("given.x", "group.x", src_indices=om.slicer[1, :])
    source, units, entries = internals.connection_of(ready(problem).model, "group.user.x")
    assert (source, units, list(entries)) == ("given.x", "cm", [5, 3])
    assert problem.get_val("group.user.x") == pytest.approx([500, 300])


def test_totals_ignore_the_drivers_units_and_indices():
    problem = ready(coupled_problem())
    problem.run_model()
    source = problem.model.get_source("load")
    assert internals.totals(problem, ["y"], [source])["y"][source].item() == pytest.approx(1 / 18)


def test_unrecorded_runs_reach_no_recorder():
    problem = coupled_problem()
    problem.model.add_recorder(om.SqliteRecorder(Path("own.sql").absolute()))
    with internals.unrecorded(ready(problem).model):
        problem.model.run_solve_nonlinear()
    problem.run_model()
    assert len(om.CaseReader("own.sql").list_cases(out_stream=None)) == 1


def test_scaled_residuals_and_tolerance_are_the_solvers_own():
    problem = om.Problem()
    problem.model.add_subsystem("a", om.ExecComp("y = 5 + 0 * x", y={"res_ref": 100}))
    solver = problem.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, rtol=0.5)
    problem.model.linear_solver = om.DirectSolver()
    assert np.abs(internals.scaled_residuals(ready(problem).model)).max() == pytest.approx(0.04)
    problem.run_model()
    assert internals.residual_tolerance(solver) == pytest.approx(0.02)


def test_broyden_forgets_a_solve_and_a_late_solver_can_be_attached():
    problem = ready(coupled_problem())
    solver = problem.model.loop.nonlinear_solver = om.BroydenSolver(iprint=-1)
    internals.attach_solvers(problem.model)
    problem.run_model()
    before = solver.xm.copy()
    with internals.solver_memory_kept(solver):
        solver.xm[:], solver.Gm = np.nan, None
    assert np.array_equal(solver.xm, before)
    assert solver.Gm is not None
    assert problem["y"] == pytest.approx(10 / 18)


def test_a_solver_runs_its_subsystems_and_reports_failure_through_what_is_wrapped():
    problem, heard = ready(coupled_problem(maxiter=2)), []
    loop = problem.model.loop
    with (
        internals.wrapped_solve(loop.aero, lambda solve: heard.append(solve())),
        internals.wrapped(loop.nonlinear_solver, "report_failure", lambda _, m: heard.append(m)),
    ):
        problem.run_model()
    assert heard[:2] == [None, None]
    assert "failed to converge" in heard[2]


def test_what_components_and_groups_are():
    class Solving(om.BalanceComp):
        def solve_nonlinear(self, inputs, outputs):
            outputs["x"] = 0

    problem, inner = om.Problem(), coupled_problem()
    inner.driver = om.ScipyOptimizeDriver()
    add = problem.model.add_subsystem
    own, unsolved = add("own", Solving("x")), add("unsolved", om.BalanceComp("x"))
    nested = add("nested", om.SubmodelComp(problem=inner, inputs=["load"], outputs=["y"]))
    problem.model.approx_totals()
    ready(problem)
    assert (internals.solves_itself(own), internals.solves_itself(unsolved)) == (True, False)
    assert internals.inner_problem(nested) is inner
    assert internals.runs_its_driver(nested)
    assert [internals.approximates_totals(p.model) for p in (problem, inner)] == [True, False]


def test_a_twin_driver_shares_recorders_and_nothing_that_a_run_changes():
    problem, recorder = coupled_problem(), om.SqliteRecorder(Path("own.sql").absolute())
    driver = om.ScipyOptimizeDriver(disp=False)
    assert not internals.is_used(driver)
    assert internals.option_type(driver, "disp") is not float
    assert internals.option_type(SlsqpDriver(), "tol") is float
    driver.add_recorder(recorder)
    problem.driver = driver
    problem.setup().run_driver()
    other, count = coupled_problem(), driver.iter_count
    other.driver = twin = internals.twin_driver(driver)
    twin.options["maxiter"] = 1
    internals.number_runs_apart(other.setup())
    other.run_driver(case_prefix="other")
    assert (driver.options["maxiter"], driver.iter_count) == (200, count)
    assert twin.result is not driver.result
    assert om.CaseReader("own.sql").list_cases(out_stream=None)[-1].startswith("other")
    internals.remove_recorder(twin, recorder)
    assert (internals.has_recorders(twin), internals.has_recorders(driver)) == (False, True)


def test_a_subsystem_can_be_added_after_setup_once_reopened():
    problem = ready(coupled_problem())
    with pytest.raises(RuntimeError, match="configure"):
        problem.model.add_subsystem("late", om.ExecComp("b = a"))
    internals.reopen(problem.model)
    problem.model.add_subsystem("late", om.ExecComp("b = a"))
    assert ready(problem).get_val("late.b") == 1


def test_what_a_driver_of_our_own_sees_and_records():
    problem = om.Problem(driver=(driver := SlsqpDriver()), reports=False)
    problem.model.add_subsystem("m", om.ExecComp(["f = x**2", "c = 3 * x"]), promotes=["*"])
    problem.model.add_design_var("x", lower=1, upper=4, scaler=10)
    problem.model.add_objective("f", scaler=2)
    problem.model.add_constraint("c", upper=6, scaler=5)
    driver.add_recorder(om.SqliteRecorder(Path("own.sql").absolute()))
    ready(problem).run_model()
    assert driver.problem is problem
    assert [driver.scalers(kind) for kind in ("design_var", "objective")] == [[10], [2]]
    (size, design), (_, limit) = (
        next(iter(driver.scaled_bounds(kind).values())) for kind in ("design_var", "constraint")
    )
    assert (size, design.lower, design.upper, limit.upper) == (1, 10, 40, 30)
    driver.set_scaled_design(np.array([30.0]))
    driver.run_case()
    assert driver.scaled_totals().ravel() == pytest.approx([2 * 6 / 10, 5 * 3 / 10])
    problem.set_val("x", 2)
    with internals.driver_case(driver, 7):
        problem.model.run_solve_nonlinear()
    cases = om.CaseReader("own.sql").get_cases()
    assert [(case.name.rpartition("|")[2], case["f"][0]) for case in cases] == [("0", 9), ("7", 4)]


def diagonal_problem():
    problem, sized = om.Problem(), {"x": np.arange(1.0, 9), "y": np.zeros(8)}
    comp = om.ExecComp("y = x**2", has_diag_partials=True, **sized)
    problem.model.add_subsystem("square", comp, promotes=["*"])
    ready(problem).run_model()
    return problem, problem.model.get_source("x")


def test_a_colouring_takes_one_solve_for_a_diagonal_and_changes_no_total():
    problem, source = diagonal_problem()
    colouring, pattern = internals.total_colouring(problem, ["y"], [source])
    assert np.array_equal(pattern, np.eye(8))
    assert colouring.total_solves() == 1
    totals = internals.totals(problem, ["y"], [source], colouring)
    assert np.allclose(totals["y"][source], np.diag(2 * np.arange(1.0, 9)))


def test_totals_can_be_cut_down_to_some_entries():
    problem, source = diagonal_problem()
    totals = internals.totals(problem, ["y"], [source], entries=[np.array([2, 5])])
    assert np.allclose(totals["y"][source], np.diag(2 * np.arange(1.0, 9))[[2, 5]])


def test_a_driver_shows_that_it_wants_colouring_and_a_group_that_it_differences():
    problem, driver = coupled_problem(), om.ScipyOptimizeDriver()
    assert not internals.asks_for_colouring(driver)
    driver.declare_coloring()
    assert internals.asks_for_colouring(driver)
    assert not internals.hides_its_partials(problem.model)
    problem.model.approx_totals()
    assert internals.hides_its_partials(problem.model)

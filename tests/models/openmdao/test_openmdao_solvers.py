"""A run counts only if the model's solvers, and its order, have settled everything in it."""

import numpy as np
import openmdao.api as om
import pytest
from scipy import stats

import mdao_rel as mr


class Strut(om.ImplicitComponent):
    """sway = 0.01 / sqrt(1 - load), which has no solution beyond a load of 1."""

    def setup(self):
        self.add_input("load", 0.7)
        self.add_output("sway", 0.02)
        self.declare_partials("*", "*", method="cs")

    def apply_nonlinear(self, inputs, outputs, residuals):
        with np.errstate(invalid="ignore"):
            residuals["sway"] = outputs["sway"] * np.sqrt(1 - inputs["load"]) - 0.01


class Cubic(om.ImplicitComponent):
    """Solves size * (y + y**3) = size * load."""

    def initialize(self):
        self.options.declare("size", 1.0)
        self.options.declare("output", {})

    def setup(self):
        self.add_input("load", 10.0)
        self.add_output("y", 0.0, **self.options["output"])
        self.declare_partials("*", "*", method="cs")

    def apply_nonlinear(self, inputs, outputs, residuals):
        y = outputs["y"]
        residuals["y"] = self.options["size"] * (y + y**3 - inputs["load"])


def newton(**options):
    return om.NewtonSolver(**{"solve_subsystems": False, "maxiter": 40, "iprint": -1, **options})


def solved(system, solver):
    system.nonlinear_solver, system.linear_solver = solver, om.DirectSolver()
    return system


def group_of(*systems):
    group = om.Group()
    for k, system in enumerate(systems):
        group.add_subsystem(f"part{k}", system, promotes=["*"])
    return group


def study_of(model, law, output, upper):
    study = mr.Study(model if isinstance(model, om.Problem) else om.Problem(model, reports=False))
    study.add_random_var("load", law)
    study.add_limit_state(output, upper=upper)
    return study


def cubic_study(model):
    """Y passes 2.2 where the load passes 12.848."""
    return study_of(model, mr.Normal(10, 1), "y", 2.2)


def loop(gain=0.5, unit=1.0, **scaling):
    """Settles at y = unit * load / (1 - gain)."""
    first = om.ExecComp(f"f = {unit} * load + {gain} * y", f={"val": 0.0, **scaling}, y=0.0)
    return group_of(first, om.ExecComp("y = f", y={"val": 0.0, **scaling}, f=0.0))


@pytest.mark.parametrize("depth", [0, 1, 2])
@pytest.mark.parametrize("make", [newton, lambda: om.BroydenSolver(maxiter=40, iprint=-1)])
def test_a_solver_that_ends_on_nan_fails_that_run_and_no_other(make, depth):
    model = solved(group_of(Strut()), make())
    for _ in range(depth):
        model = solved(group_of(model), om.NonlinearBlockGS(iprint=-1))
    study = study_of(model, mr.Normal(0.7, 0.2), "sway", 0.1)
    estimate = study.analyze("sway", "monte-carlo", cov=0.2, on_failure="count")
    assert estimate.failed_runs > 0
    assert estimate.interval[0] < stats.norm(0.7, 0.2).sf(0.99) < estimate.interval[1]


@pytest.mark.parametrize("kind", [om.NonlinearBlockGS, om.NonlinearBlockJac])
def test_a_solver_that_gave_up_on_small_scaled_numbers_is_heard(kind):
    model = solved(loop(0.9, 1e-9, ref=1e-9), kind(maxiter=25, iprint=-1))
    with pytest.raises(mr.ConvergenceError, match=r"solver gave up: .* in 25 iterations"):
        study_of(model, mr.Normal(1, 0.1), "y", 12e-9).analyze("y")


@pytest.mark.parametrize(
    ("output", "options"),
    [
        ({"res_ref": 1e9}, {"stall_limit": 3}),
        ({}, {"rtol": 1e-30}),
        ({}, {"stall_limit": 2, "rtol": 0}),
    ],
)
def test_large_residuals_that_are_scaled_or_only_round_off_are_converged(output, options):
    model = solved(group_of(Cubic(size=1e9, output=output)), newton(**options))
    estimate = cubic_study(model).analyze("y")
    assert (estimate.beta, estimate.failed_runs) == (pytest.approx(2.848, abs=1e-4), 0)


def test_an_inner_solver_held_by_a_bound_is_not_hidden_by_gauss_seidel():
    inner = solved(group_of(Cubic(output={"upper": 2.1})), newton())
    study = cubic_study(solved(group_of(inner), om.NonlinearBlockGS(iprint=-1)))
    with pytest.raises(mr.ConvergenceError, match="solver of 'part0' gave up"):
        study.analyze("y", "monte-carlo", cov=0.3)


@pytest.mark.parametrize(
    "outer",
    [lambda: newton(solve_subsystems=True), lambda: om.NonlinearBlockGS(maxiter=60, iprint=-1)],
)
def test_an_inner_solver_may_stop_early_on_purpose(outer):
    inner = solved(group_of(Cubic()), newton(maxiter=1, rtol=1e-30, atol=1e-30))
    assert cubic_study(solved(group_of(inner), outer())).analyze("y").beta == pytest.approx(
        2.848, abs=1e-4
    )


def test_an_error_that_gauss_seidel_swallows_fails_the_run():
    class Fragile(om.ExplicitComponent):
        def setup(self):
            self.add_input("f", 0.0)
            self.add_output("y", 0.0)
            self.declare_partials("y", "f", val=1.0)

        def compute(self, inputs, outputs):
            if inputs["f"] > 2.1:
                raise om.AnalysisError("off the table")
            outputs["y"] = inputs["f"]

    first = om.ExecComp("f = load + 0.5 * y", y=0.0)
    model = solved(group_of(first, Fragile()), om.NonlinearBlockGS(maxiter=80, iprint=-1))
    study = study_of(model, mr.Normal(1, 0.1), "y", 2.4)
    estimate = study.analyze("y", "monte-carlo", cov=0.15, on_failure="count")
    assert estimate.interval[0] < stats.norm.sf(0.5) < estimate.interval[1]


def test_solvers_are_left_as_they_were():
    model = solved(group_of(Strut()), newton())
    study = study_of(model, mr.Normal(0.7, 0.2), "sway", 0.1)
    solver = model.nonlinear_solver
    before = dict(solver.options.items()), set(vars(solver))
    with pytest.raises(mr.ConvergenceError):
        study.analyze("sway", "monte-carlo")
    assert (dict(solver.options.items()), set(vars(solver))) == before


def nested(inner, **options):
    comp = om.SubmodelComp(
        problem=om.Problem(inner, reports=False, **options), inputs=["load"], outputs=["y"]
    )
    return group_of(comp)


def test_a_solver_inside_a_submodel_is_heard():
    study = cubic_study(nested(solved(group_of(Cubic()), newton(maxiter=3))))
    with pytest.raises(mr.ConvergenceError, match="gave up"):
        study.analyze("y")


def fitted(maxiter):
    inner = group_of(om.ExecComp("misfit = (x - load)**2 + x**2"), om.ExecComp("y = 2 * x"))
    inner.add_design_var("x", lower=-100, upper=100)
    inner.add_objective("misfit")
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False, tol=1e-12, maxiter=maxiter)
    return study_of(nested(inner, driver=driver), mr.Normal(10, 1), "y", 13)


def test_a_driver_inside_a_submodel_gets_differences_and_must_converge():
    with pytest.warns(mr.ReliabilityWarning, match="internal optimizer. Finite differences"):
        estimate = fitted(100).analyze("y")
    assert estimate.beta == pytest.approx(3, abs=1e-3)
    assert "Finite differences" in estimate.warnings[0]
    with pytest.raises(mr.ConvergenceError, match="driver inside 'part0'"):
        fitted(1).analyze("y")


def test_constants_inside_a_differenced_group_get_differences():
    part = group_of(om.IndepVarComp("load", 10.0), om.ExecComp("y = load**2"))
    part.approx_totals()
    with pytest.warns(mr.ReliabilityWarning, match="approx_totals.*Finite differences"):
        estimate = study_of(group_of(part), mr.Normal(10, 1), "y", 169).analyze("y")
    assert estimate.beta == pytest.approx(3, abs=1e-4)


def test_constants_added_after_their_user_need_one_pass_but_differences():
    model = group_of(om.ExecComp("y = load"), om.IndepVarComp("load", 0.5))
    with pytest.warns(mr.ReliabilityWarning, match="no linear solver") as caught:
        assert study_of(model, mr.Normal(0.5, 0.1), "y", 0.8).analyze("y").beta == pytest.approx(3)
    assert len(caught) == 1


def backwards():
    steps = ["y = b + 1", "b = 2 * a", "a = load"]
    return group_of(*map(om.ExecComp, steps))


@pytest.mark.filterwarnings("ignore:The model gives no derivatives")
@pytest.mark.parametrize(
    ("model", "limit"), [(backwards, 27), (loop, 26), (lambda: nested(backwards()), 27)]
)
def test_a_model_that_one_pass_does_not_settle_is_run_until_it_does(model, limit):
    with pytest.warns(
        mr.ReliabilityWarning, match="is used before its source .* until that settles"
    ):
        estimate = study_of(model(), mr.Normal(10, 1), "y", limit).analyze("y")
    assert estimate.beta == pytest.approx(3, abs=1e-4)


@pytest.mark.filterwarnings("ignore::mdao_rel.ReliabilityWarning")
def test_a_loop_that_never_settles_is_refused_with_its_connection():
    with pytest.raises(
        mr.ConvergenceError, match=r"'part0\.y' is used before its source 'part1\.y'"
    ):
        study_of(loop(-1.0001), mr.Normal(10, 1), "y", 26).analyze("y")


def test_a_weak_loop_without_a_linear_solver_gets_differences():
    """Its totals are only 0.5% off, which the test of derivatives would let pass."""
    model = loop(0.005)
    model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    with pytest.warns(mr.ReliabilityWarning, match="no linear solver"):
        estimate = study_of(model, mr.Normal(10, 1), "y", 13 / 0.995).analyze("y")
    assert estimate.beta == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("solver", [om.NonlinearRunOnce, om.NonlinearBlockGS])
def test_an_implicit_component_that_nothing_solves_is_refused(solver):
    with pytest.raises(mr.InputError, match="Nothing solves the implicit component 'part0'"):
        cubic_study(solved(group_of(Cubic()), solver())).analyze("y")


@pytest.mark.filterwarnings("error")
def test_what_no_output_depends_on_may_be_unsolved_or_out_of_order():
    others = om.ExecComp("c = d"), om.ExecComp("d = 2 * load"), Strut()
    model = group_of(om.ExecComp("y = load"), *others)
    model.set_input_defaults("load", 0.5)
    assert study_of(model, mr.Normal(0.5, 0.1), "y", 0.8).analyze("y").beta == pytest.approx(3)

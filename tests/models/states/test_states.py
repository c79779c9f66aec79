from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openmdao.utils.assert_utils import assert_check_partials
from problems import Counted
from scipy import optimize, special

import mdao_rel as mr

pytestmark = pytest.mark.filterwarnings("error::mdao_rel.ReliabilityWarning")

# Lift is area * sin(angle), and the wing stalls at an angle of one. So the weight must stay below
# area * sin(1), and the least area for an index of 3 is this.
AREA = 13 / np.sin(1)


def wing(area, angle, weight):
    return {"mass": 2 * area, "trim": area * np.sin(angle) - weight, "room": 1 - angle}


def wing_slopes(area, angle, weight):
    trim = {"area": np.sin(angle), "angle": area * np.cos(angle), "weight": -1.0}
    return {"mass": {"area": 2.0}, "trim": trim, "room": {"angle": -1.0}}


def wing_problem():
    problem = om.Problem(reports=False)
    equations = ["mass = 2 * area", "trim = area * sin(angle) - weight", "room = 1 - angle"]
    problem.model.add_subsystem("wing", om.ExecComp(equations, angle={"units": "rad"}), ["*"])
    return problem


MODELS = {
    "differences": lambda: wing,
    "complex step": lambda: mr.FunctionModel(wing, jac="cs"),
    "supplied": lambda: mr.FunctionModel(wing, jac=wing_slopes),
    "vectorized": lambda: mr.FunctionModel(wing, vectorized=True),
    "problem": lambda: mr.OpenMDAOModel(wing_problem),
}
each_model = pytest.mark.parametrize("kind", MODELS)


def wing_study(model=wing, *, is_paired=True, **bounds):
    study = mr.Study(model)
    study.add_design_var("area", val=25.0, lower=14, upper=100)
    study.add_design_var("angle", val=0.1, **bounds)
    study.add_random_var("weight", mr.Normal(10, 1))
    study.add_objective("mass")
    study.add_constraint("trim", equals=0)
    study.add_limit_state("room", lower=0)
    study.add_reliability_constraint("room", beta=3)
    if is_paired:
        study.add_state("angle", solves="trim")
    return study


@each_model
@pytest.mark.parametrize("method", ["single-loop", "sora", "pma", "ria"])
def test_every_formulation_trims_each_sample(kind, method):
    result = wing_study(MODELS[kind]()).optimize(method)
    assert result.success
    assert result.design["area"] == pytest.approx(AREA, rel=1e-4)
    assert result.design["angle"] == pytest.approx(np.arcsin(10 / AREA), rel=1e-4)
    assert not result.constraints


@pytest.mark.parametrize("kind", [pytest.param("supplied", marks=pytest.mark.slow), "vectorized"])
@pytest.mark.parametrize("method", ["form", "sorm", "auto", "monte-carlo", "subset"])
def test_every_analysis_trims_each_sample(kind, method):
    options = {} if method.endswith("orm") else {"cov": 0.1}
    study = mr.Study(MODELS[kind]())
    study.add_input("area", 11.5 / np.sin(1))
    study.add_input("angle", 0.1)
    study.add_random_var("weight", mr.Uniform.from_bounds(8, 11.7))
    study.add_state("angle", solves="trim")
    study.add_limit_state("room", lower=0)
    estimate = study.analyze("room", method, **options)
    assert estimate.pf == pytest.approx(0.2 / 3.7, rel=0.3 if options else 1e-4)


def test_every_run_of_the_model_is_counted():
    counted, slopes = Counted(wing), Counted(wing_slopes)
    result = wing_study(mr.FunctionModel(counted, jac=slopes)).optimize()
    assert (result.evaluations, result.gradient_evaluations) == (
        len(counted.calls),
        len(slopes.calls),
    )
    result = wing_study(counted := Counted(wing)).optimize()
    assert (result.evaluations, result.gradient_evaluations) == (len(counted.calls), 0)


def test_a_budget_of_runs_counts_those_of_the_solver():
    estimate = wing_study().analyze("room", "monte-carlo", max_runs=1000)
    assert 500 < estimate.evaluations <= 1000


def solving(function=wing, jac=wing_slopes):
    study = wing_study(mr.FunctionModel(function, jac=jac))
    return study._compile([]).bound.model


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(15, 60), st.floats(-14, 14)), min_size=2, max_size=8))
def test_a_run_does_not_depend_on_those_before_it_or_leap_the_stall(points):
    model = solving()
    for area, weight in points:
        found = model.run({"area": area, "weight": weight}, ["room"])["room"]
        assert found == pytest.approx(1 - np.arcsin(weight / area), abs=1e-8)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 6))
def test_pairs_that_are_singular_alone_are_solved_as_one_system(seed, size):
    rng = np.random.default_rng(seed)
    units, loads = 10 ** rng.uniform(-6, 9, (2, size)), rng.uniform(1, 2, size)

    def ring(y, z, load):
        # Each equality feels only the next state.
        states = np.r_[y, z] / units[0]
        gaps = units[1] * (np.roll(states + 0.1 * states**3, -1) - load * loads)
        return {"first": gaps[0], "others": gaps[1:], "total": states.sum()}

    def total(load):
        return sum(optimize.brentq(lambda s, b=b: s + 0.1 * s**3 - b, 0, 9) for b in load * loads)

    study = mr.Study(ring)
    study.add_input("y", units[0, 0])
    study.add_input("z", units[0, 1:])
    study.add_random_var("load", mr.Normal(1, 0.1))
    study.add_state("y", solves="first")
    study.add_state("z", solves="others")
    study.add_limit_state("total", upper=total(1.25))
    assert study.analyze("total").beta == pytest.approx(2.5, abs=1e-4)


@each_model
def test_a_state_is_a_limit_state_even_beyond_its_bounds(kind):
    study = wing_study(MODELS[kind](), lower=0, upper=0.45)
    study.add_limit_state("angle", upper=0.55)
    assert study.analyze("angle").beta == pytest.approx(25 * np.sin(0.55) - 10, abs=1e-4)


def test_the_bounds_of_a_state_still_hold_at_the_means():
    result = wing_study(lower=0, upper=0.5).optimize()
    assert result.success
    assert result.design["area"] == pytest.approx(10 / np.sin(0.5), rel=1e-4)


def test_some_entries_of_a_variable_are_states_and_the_others_designed(tmp_path):
    study = mr.Study(lambda x, weight: wing(*x, weight))
    study.add_design_var("x", val=np.array([25, 0.1]), lower=[14, -2], upper=[100, 2])
    study.add_random_var("weight", mr.Normal(10, 1))
    study.add_objective("mass")
    study.add_state("x[1]", solves="trim")
    study.add_limit_state("room", lower=0)
    study.add_reliability_constraint("room", beta=3)
    result = study.optimize(record=tmp_path / "run")
    assert result.design["x"] == pytest.approx([AREA, np.arcsin(10 / AREA)], rel=1e-4)
    assert study.analyze("room", design=result.design).beta == pytest.approx(3, abs=1e-3)
    run = mr.load_run(tmp_path / "run")
    assert not run.replay(study)
    assert run.restart(study, 1).design["x"] == pytest.approx(result.design["x"], rel=1e-4)


def test_adopt_sets_the_states_in_their_declared_units():
    problem = wing_problem()
    study = wing_study(problem, units="deg")
    result = study.optimize()
    assert result.design["angle"] == pytest.approx(np.degrees(np.arcsin(10 / AREA)), rel=1e-4)
    study.adopt(result.design)
    problem["weight"] = 10
    problem.run_model()
    assert problem["trim"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("kind", ["differences", "problem"])
def test_workers_and_a_cache_give_the_same_design(kind, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        options = [{"executor": pool}, *[{"cache": tmp_path / "runs"}] * 2]
        results = [wing_study(MODELS[kind]()).optimize(**own) for own in options]
    assert [result.design["area"] for result in results] == pytest.approx([AREA] * 3, rel=1e-4)
    assert results[2].evaluations < results[1].evaluations


@pytest.mark.slow
def test_processes_solve_states_too():
    result = wing_study(MODELS["problem"]()).optimize(executor=2)
    assert result.design["area"] == pytest.approx(AREA, rel=1e-4)


@pytest.mark.slow
def test_a_record_replays_and_its_report_names_the_pair(tmp_path):
    study = wing_study(MODELS["problem"]())
    study.optimize(record=tmp_path / "run", verify=True, verify_cov=0.2)
    assert not mr.load_run(tmp_path / "run").replay(study)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "met in every run by" in page and "state, at the means" in page


def test_a_sweep_starts_from_designs_that_hold_states():
    results = wing_study().sweep(beta=[2, 3])
    areas = [result.design["area"] for result in results.runs.values()]
    assert areas == pytest.approx([12 / np.sin(1), AREA], rel=1e-4)


def test_a_component_solves_states_and_has_their_partials():
    model = mr.UncertainModel(MODELS["supplied"]())
    model.add_input("area", 15.0)
    model.add_input("angle", 0.3)
    model.add_random_var("weight", mr.Normal(10, 1))
    model.add_state("angle", solves="trim")
    model.add_limit_state("room", lower=0)
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("form", mr.FormComp(model=model, tolerance=1e-7), promotes=["*"])
    problem.setup().run_model()
    assert problem["beta"] == pytest.approx(15 * np.sin(1) - 10, abs=1e-6)
    data = problem.check_partials(form="central", step=1e-3, out_stream=None)
    assert_check_partials(data, atol=1e-5, rtol=1e-4)


def test_an_element_of_a_hierarchy_solves_its_states():
    top = mr.Study(lambda carried: {"cost": 3 * carried})
    top.add_objective("cost")
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("wing", wing_study(), parent="top", responses={"mass": "carried"})
    for result in (hierarchy.optimize(), hierarchy.as_study().optimize()):
        assert result.design["wing.area"] == pytest.approx(AREA, rel=1e-3)


@each_model
@pytest.mark.parametrize("angle", [0.0, -1.5e-19, 1e-11, 2.9])
def test_a_first_guess_of_round_off_or_beyond_the_bounds_does_no_harm(kind, angle):
    study = wing_study(MODELS[kind](), lower=-1.2, upper=1.2)
    estimate = study.analyze("room", design={"area": AREA, "angle": angle})
    assert estimate.beta == pytest.approx(3, abs=1e-4)


def test_a_forgotten_state_is_pointed_out_even_if_the_analysis_fails():
    with pytest.warns(mr.ReliabilityWarning, match="'trim'"), pytest.raises(mr.ConvergenceError):
        wing_study(is_paired=False).analyze("room")


def test_a_rounded_model_is_solved_as_far_as_its_digits_go():
    def rounded(area, angle, weight):
        return {name: np.round(value, 7) for name, value in wing(area, angle, weight).items()}

    assert wing_study(rounded).optimize().design["area"] == pytest.approx(AREA, rel=1e-3)


def test_a_forgotten_partial_of_an_equality_is_replaced_by_differences():
    def forgetful(area, angle, weight):
        return wing_slopes(area, angle, weight) | {"trim": {"area": np.sin(angle), "weight": -1.0}}

    with pytest.warns(mr.ReliabilityWarning, match="differences"):
        result = wing_study(mr.FunctionModel(wing, jac=forgetful)).optimize()
    assert result.design["area"] == pytest.approx(AREA, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["supplied", "vectorized"])
def test_a_sample_without_a_solution_is_a_failed_run(kind):
    study, design = wing_study(MODELS[kind]()), {"area": 11.0}
    study.add_limit_state("mass", upper=100)
    with pytest.raises(mr.ConvergenceError, match="failed on a sample"):
        study.analyze("mass", "monte-carlo", design=design)
    counted = study.analyze("mass", "monte-carlo", design=design, cov=0.15, on_failure="count")
    assert counted.interval[0] < special.ndtr(-1) < counted.interval[1]


def declared(variables, solves, **more):
    def model(a, b, c=np.ones(2), load=1.0):  # noqa: B008
        return {"p": a + b - load, "q": 2 * (a + b) - 2 * load, "r": c - load, "g": 5 - a * load}

    study = mr.Study(model)
    study.add_design_var("a", val=1.0)
    study.add_design_var("b", val=1.0, **more)
    study.add_constraint("g", lower=0)
    study.add_random_var("load", mr.Normal(1, 0.1))
    study.add_state(variables, solves=solves)
    return study


@pytest.mark.parametrize(
    ("variables", "solves", "words"),
    [
        ("a", "r", "'a' have 1 entries, but their equalities 'r' have 2"),
        (["a", "b"], ["p", "q"], "'p', 'q' do not determine the states 'a', 'b'"),
        (["a", "b", "c"], ["p", "q", "r"], "'p', 'q' do not determine the states 'a', 'b':"),
        ("a", "g", "'g' is an inequality"),
        ("a", "missing", "Unknown output 'missing'"),
        ("missing", "p", "Unknown input 'missing'"),
        (["a", "a"], ["p", "q"], "'a' is a state in two pairs"),
        ("load", "p", "cannot be random"),
        ([], "p", "at least one"),
    ],
)
def test_pairs_that_cannot_be_solved_are_refused(variables, solves, words):
    with pytest.raises(mr.InputError, match=words):
        declared(variables, solves).analyze("g")


def test_an_integer_is_no_state():
    with pytest.raises(mr.InputError, match="whole numbers"):
        declared("b", "p", integer=True).analyze("g")


def test_a_problem_that_is_not_square_is_refused_before_any_run():
    study = wing_study(wing_problem(), is_paired=False)
    study.add_state(["angle", "area"], solves="trim")
    with pytest.raises(mr.InputError, match="have 2 entries, but their equalities 'trim' have 1"):
        study.analyze("room")

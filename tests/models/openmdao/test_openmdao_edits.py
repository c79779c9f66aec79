"""The problem stays its user's: what is changed after `Study(prob)` reaches study and workers."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest

import mdao_rel as mr


class Tie(om.ExplicitComponent):
    """Gives g = strength - factor * wear * ageing * load * (the surface's values, multiplied)."""

    def initialize(self):
        self.options.declare("wear", 1.0)
        self.options.declare("surface", {"finish": 1.0})
        self.options.declare("strength", 20.0)
        self.ageing = 1.0

    def setup(self):
        self.add_input("strength", self.options["strength"])
        self.add_input("factor", 1.0)
        self.add_input("load", 10.0)
        self.add_output("g")
        self.declare_partials("g", "*", method="cs")

    def compute(self, inputs, outputs):
        weight = self.options["wear"] * self.options["surface"]["finish"] * self.ageing
        self.lock = threading.Lock()  # like a factorisation, it cannot be sent anywhere
        outputs["g"] = inputs["strength"] - inputs["factor"] * weight * inputs["load"]


class Frame(om.Group):
    def setup(self):
        self.add_subsystem("tie", Tie(), promotes=["*"])


def build():
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("frame", Frame(), promotes=["*"])
    return problem


def study_of(model):
    study = mr.Study(model)
    study.add_random_var("load", mr.Normal(10, 1))
    study.add_limit_state("g", lower=0)
    return study


def set_up_again(problem):
    problem.set_val("factor", 7.0)
    problem.setup()
    problem.set_val("factor", 1.6)


# Each brings the index from 10 to 2.5.
EDITS = {
    "value": lambda problem: problem.set_val("factor", 1.6),
    "option": lambda problem: problem.model.frame.tie.options.update({"wear": 1.6}),
    "in place": lambda problem: problem.model.frame.tie.options["surface"].update(finish=1.6),
    "read in setup": lambda problem: problem.model.frame.tie.options.update({"strength": 12.5}),
    "default": lambda problem: problem.model.set_input_defaults("factor", 1.6),
    "model options": lambda problem: problem.model_options.update({"*.tie": {"wear": 1.6}}),
    "second setup": set_up_again,
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("has_workers", [False, True])
def test_an_edit_reaches_the_study_and_its_threads(edit, has_workers):
    model = mr.OpenMDAOModel(build)
    study = study_of(model)
    with ThreadPoolExecutor(2) as threads:
        executor = threads if has_workers else None
        assert study.analyze("g", executor=executor).beta == pytest.approx(10)
        EDITS[edit](model.problem)
        assert study.analyze("g", executor=executor).beta == pytest.approx(2.5)


def test_edits_add_up_and_reach_another_process():
    model = mr.OpenMDAOModel(lambda: build())
    model.problem.set_val("factor", 2.0)
    EDITS["read in setup"](model.problem)
    study = study_of(model)
    model.problem.model.frame.tie.options["wear"] = 0.5
    assert study.analyze("g", executor=1).beta == pytest.approx(2.5)


@pytest.mark.parametrize("is_set_up", [False, True])
def test_declarations_made_afterwards_count(is_set_up):
    problem = build()
    if is_set_up:
        problem.setup()
    study = study_of(problem)
    study.add_reliability_constraint("g", beta=3)
    problem.model.add_design_var("strength", lower=1, upper=50)
    problem.model.frame.add_objective("strength", alias="cost")
    assert study.optimize().objective == pytest.approx(13)
    problem.model.add_constraint("g", lower=5, alias="reserve")
    assert study.optimize().objective == pytest.approx(15)
    problem.model.set_design_var_options("strength", lower=17.0, upper=50.0)
    assert study.optimize().objective == pytest.approx(17)


def test_an_attribute_reaches_the_study_and_a_built_problem_but_is_refused_on_workers():
    study = study_of(model := mr.OpenMDAOModel(build))
    study.add_design_var("strength", lower=1, upper=50)
    study.add_objective("strength")
    study.add_reliability_constraint("g", beta=3)
    built = study.build_problem().setup()
    built.run_driver()
    model.problem.model.frame.tie.ageing = 1.6
    built.run_driver()
    assert built.result.objective == pytest.approx(13 * 1.6)
    assert study.analyze("g").beta == pytest.approx(2.5)
    with ThreadPoolExecutor(1) as threads, pytest.raises(mr.InputError, match="but 10 on a worker"):
        study.analyze("g", executor=threads)


def test_a_value_outlives_a_new_component_that_shares_its_input():
    study = study_of(problem := build())
    problem.set_val("factor", 1.6)
    problem.model.add_subsystem("cost", om.ExecComp("price = factor"), promotes=["*"])
    assert study.analyze("g").beta == pytest.approx(2.5)


def add_loads(problem):
    problem.model.add_subsystem("loads", om.ExecComp("factor = 2 * gust", gust=0.8), promotes=["*"])
    problem.model.options["auto_order"] = True


def test_a_component_added_afterwards_counts_unless_its_user_closed_the_problem():
    study = study_of(problem := build())
    add_loads(problem)
    study.add_input("gust")
    assert study.analyze("g").beta == pytest.approx(2.5)
    study = study_of(problem := build().setup())
    problem.model.set_input_defaults("factor", 1.6)
    with pytest.raises(mr.InputError, match=r"Call setup\(\) again"):
        study.analyze("g")
    problem.setup()
    assert study.analyze("g").beta == pytest.approx(2.5)


def test_workers_that_would_run_another_model_are_refused():
    model, only = mr.OpenMDAOModel(build), build()
    add_loads(model.problem)
    with ThreadPoolExecutor(1) as threads:
        with pytest.raises(mr.InputError, match="workers would run another model"):
            study_of(model).analyze("g", executor=threads)
        with pytest.raises(mr.InputError, match="returns the same one each time"):
            study_of(lambda: only).analyze("g", executor=threads)


@pytest.mark.parametrize("has_workers", [False, True])
def test_a_solver_assigned_afterwards_is_used(has_workers):
    def unsolved():
        problem = om.Problem(reports=False)
        problem.model.add_subsystem(
            "gap", om.ExecComp("gap = 156.25 - load**2 - g"), promotes=["*"]
        )
        problem.model.add_subsystem("balance", om.BalanceComp("g", lhs_name="gap"), promotes=["*"])
        return problem.setup()

    model = mr.OpenMDAOModel(unsolved)
    study, group = study_of(model), model.problem.model
    group.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, iprint=-1)
    group.linear_solver = om.DirectSolver()
    with ThreadPoolExecutor(1) as threads:
        estimate = study.analyze("g", executor=threads if has_workers else None)
    assert estimate.beta == pytest.approx(2.5, abs=1e-4)


def test_components_and_built_problems_do_not_recall_runs_of_an_earlier_model():
    study = study_of(problem := build())
    study.add_design_var("strength", lower=1, upper=50)
    study.add_objective("strength")
    study.add_reliability_constraint("g", beta=3)
    own, built = om.Problem(reports=False), study.build_problem().setup()
    own.model.add_subsystem("form", mr.FormComp(model=study), promotes=["*"])
    own.setup()
    for factor in (1.0, 1.6):
        problem.set_val("factor", factor)
        own.run_model()
        built.set_val("strength", 20.0)
        built.run_driver()
        assert own["beta"] == pytest.approx(20 / factor - 10)
        assert built.result.objective == pytest.approx(13 * factor)
    assert np.array_equal(problem["g"], [1.0])

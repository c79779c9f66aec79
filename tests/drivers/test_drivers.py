import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import bar, bar_area, bar_study, coupled_problem, coupled_study
from scipy import stats

import mdao_rel as mr
from mdao_rel_cases import cantilever, engine, truss


def pyoptsparse(name, error):
    return pytest.param(f"pyoptsparse:{name}", error, marks=pytest.mark.pyoptsparse)


# A population alone only comes near the optimum.
DRIVERS = [
    ("slsqp", 1e-4),
    ("cobyla", 1e-4),
    ("trust-constr", 1e-4),
    ("ga+slsqp", 1e-4),
    ("de", 2e-3),
    ("ga", 2e-3),
    *(pyoptsparse(name, 1e-4) for name in ("SLSQP", "PSQP", "IPOPT", "SNOPT")),
    pyoptsparse("NSGA2", 5e-3),
]


def optimized(study, driver, **options):
    try:
        return study.optimize(driver=driver, **options)
    except mr.InputError as error:
        if "was built without SNOPT" in str(error):  # which needs a licence
            pytest.skip(str(error))
        raise


@pytest.mark.slow
@pytest.mark.parametrize(("driver", "error"), DRIVERS)
def test_every_driver_reaches_the_truss_optimum(driver, error):
    result = optimized(truss.build(), driver)
    assert result.success
    assert result.objective == pytest.approx(103.36419, rel=error)
    assert not list(Path.cwd().iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("driver", "error"), DRIVERS)
def test_every_driver_reaches_the_engine_optimum(driver, error):
    small = {"de": {"pop_size": 20, "max_gen": 70}, "ga+slsqp": {"pop_size": 10, "max_gen": 2}}
    result = optimized(engine.build(), driver, driver_options=small.get(driver))
    assert result.success
    assert result.objective == pytest.approx(51.100588, rel=error)


@pytest.mark.parametrize("method", ["single-loop", "sora", "pma", "ria"])
@pytest.mark.parametrize("driver", ["cobyla", "trust-constr", "de"])
def test_drivers_serve_every_formulation(driver, method):
    result = bar_study(upper=20).optimize(method, driver)
    assert result.success
    assert result.design["area"] == pytest.approx(bar_area(), rel=1e-3)


@pytest.mark.parametrize("driver", ["ga", "de"])
def test_a_seed_repeats_exactly_and_leaves_the_global_generator_alone(driver):
    state = stats.norm.random_state.get_state()[1].copy()
    options = {"driver": driver, "driver_options": {"pop_size": 8, "max_gen": 4}}
    first, again, other = (bar_study(upper=20).optimize(seed=s, **options) for s in (4, 4, 5))
    assert first.to_dict() == again.to_dict()
    assert first.objective != other.objective
    assert np.array_equal(state, stats.norm.random_state.get_state()[1])


@pytest.mark.parametrize("driver", ["ga", "de", "ga+slsqp"])
def test_integer_design_variables(driver):
    """With bars of area at most 1, seven are the fewest that give the area needed."""

    def bundle(count, area, strength, load):
        assert isinstance(count, np.integer)
        return {"cost": count * (1 + area), "margin": strength * count * area - load}

    study = mr.Study(bundle)
    study.add_design_var("count", val=12, lower=1, upper=15, integer=True)
    study.add_design_var("area", val=0.9, lower=0.1, upper=1)
    study.add_random_var("strength", mr.Normal(30, 3))
    study.add_random_var("load", mr.Normal(100, 20))
    study.add_objective("cost")
    study.add_limit_state("margin", lower=0)
    study.add_reliability_constraint("margin", beta=3)
    result = study.optimize(driver=driver)
    assert result.design["count"] == 7
    assert result.objective == pytest.approx(7 + bar_area(), rel=2e-3)
    with pytest.raises(mr.InputError, match="'count' is an integer"):
        study.optimize()


def test_a_discrete_design_variable_of_a_problem_carries_over():
    class Bundle(om.ExplicitComponent):
        def setup(self):
            self.add_discrete_input("count", 12)
            self.add_input("load", 100.0)
            self.add_output("cost")
            self.add_output("margin")
            self.declare_partials("margin", "load", val=-1.0)

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            outputs["cost"] = discrete_inputs["count"]
            outputs["margin"] = 30 * discrete_inputs["count"] - inputs["load"]

    problem = om.Problem(driver=om.DOEDriver())
    problem.model.add_subsystem("bundle", Bundle(), promotes=["*"])
    problem.model.add_design_var("count", lower=1, upper=15)
    problem.model.add_objective("cost")
    problem.model.add_constraint("margin", lower=0)
    study = mr.Study(problem)
    study.add_random_var("load", mr.Normal(std=20))
    study.add_reliability_constraint("margin", beta=3)
    assert study.optimize(driver="ga").design["count"] == 6
    assert problem["count"] == 12


@pytest.mark.slow
def test_a_population_finds_the_truss_without_a_diagonal():
    """SLSQP stays at the symmetric local optimum of 103.36."""
    result = truss.build(areas="free").optimize(driver="ga+slsqp")
    assert result.objective == pytest.approx(85.05832, abs=0.01)


@pytest.mark.parametrize("driver", ["ga", "de"])
def test_a_population_keeps_both_sides_of_a_constraint_and_shuns_failed_runs(driver):
    def fragile(area, strength, load):
        return bar(area, strength, load) if area > 4 else {"mass": np.nan, "margin": np.nan}

    study = bar_study(fragile, upper=20)
    study.add_constraint("mass", lower=15, upper=30)
    assert study.optimize(driver=driver).objective == pytest.approx(15, rel=2e-3)


@pytest.mark.filterwarnings("ignore::openmdao.api.OMDeprecationWarning", "ignore:.*random_state")
@pytest.mark.parametrize(
    "make",
    [
        lambda: om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False),
        lambda: om.SimpleGADriver(bits={"area": 12}, max_gen=25, pop_size=30, gray=True, Pm=0.08),
    ],
)
def test_an_openmdao_driver_as_an_instance(make, monkeypatch):
    monkeypatch.setenv("SimpleGADriver_seed", "1")
    monkeypatch.setattr(np.random, "rand", np.random.RandomState(1).rand)
    result = bar_study(upper=20).optimize(driver=make())
    assert result.design["area"] == pytest.approx(bar_area(), rel=0.01)


@pytest.mark.parametrize(
    ("driver", "options", "words"),
    [
        ("ga", {"popsize": 9}, "Did you mean 'pop_size'"),
        ("ga", {"pop_size": "many"}, "pop_size"),
        ("cobyla", {"rho": 1}, "Unknown solver options: rho"),
    ],
)
def test_a_wrong_option_is_named(driver, options, words):
    with pytest.raises(mr.InputError, match=words):
        bar_study().optimize(driver=driver, driver_options=options)


def test_without_pyoptsparse_the_message_says_where_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyoptsparse", None)
    with pytest.raises(mr.InputError, match="conda-forge"):
        bar_study().optimize(driver="pyoptsparse:IPOPT")


class Labelled(om.ScipyOptimizeDriver):
    def __init__(self, label):
        super().__init__(optimizer="SLSQP", disp=False)
        self.label, self.runs = label, []

    def run(self):
        self.runs.append(self._coloring_info.dynamic)
        return super().run()


def test_a_problems_own_driver_keeps_its_class_recorders_and_colouring():
    problem = coupled_problem()
    driver = problem.driver = Labelled("mine")
    driver.declare_coloring(show_summary=False)
    driver.add_recorder(om.SqliteRecorder(Path("own.sql").absolute()))
    before = dict(driver.options.items()), dict(driver.recording_options.items())
    result = coupled_study(problem).optimize(driver=driver, record="run")
    assert result.design["stiffness"] == pytest.approx(28, rel=1e-4)
    assert driver.runs == [True] * result.cycles
    assert om.CaseReader("own.sql").get_case(-1)["stiffness"] == pytest.approx(28, rel=1e-4)
    assert (dict(driver.options.items()), dict(driver.recording_options.items())) == before
    problem.run_driver()
    assert om.CaseReader("own.sql").get_case(-1)["stiffness"] == pytest.approx(22, rel=1e-4)


@pytest.mark.slow
def test_a_run_with_a_driver_instance_restarts_with_its_like():
    driver = om.ScipyOptimizeDriver(optimizer="COBYLA", disp=False, tol=1e-8)
    driver.opt_settings["rhobeg"] = 0.3
    bar_study().optimize(driver=driver, record="run")
    again = mr.load_run("run").restart(bar_study(), 0, record="again")
    assert again.design["area"] == pytest.approx(bar_area(), rel=1e-3)
    first, second = (mr.load_run(name).data["definition"]["settings"] for name in ("run", "again"))
    assert second == first
    assert (second["driver_instance"]["optimizer"], second["driver_instance"]["rhobeg"]) == (
        "COBYLA",
        0.3,
    )


def test_a_driver_that_no_record_can_bring_back_is_replaced_aloud():
    bar_study().optimize(driver=Labelled("mine"), record="run")
    with pytest.warns(mr.ReliabilityWarning, match="a Labelled, cannot be made from its record"):
        assert mr.load_run("run").restart(bar_study()).success


@pytest.mark.slow
def test_a_population_that_settles_early_searches_again_nearby():
    options = {"pop_size": 12, "max_gen": 12}
    result = cantilever.build().optimize(driver="ga", driver_options=options)
    assert result.cycles > 1
    assert result.objective == pytest.approx(9.52025, rel=1e-3)


@pytest.mark.pyoptsparse
def test_nsga2_runs_again_without_releasing_a_callback_that_it_does_not_hold():
    driver = om.pyOptSparseDriver(optimizer="NSGA2", print_results=False)
    driver.opt_settings.update(PopSize=12, maxGen=10, PrintOut=0)
    result = bar_study(upper=20).optimize(driver=driver)
    assert result.design["area"] == pytest.approx(bar_area(), rel=0.01)
    wrapper, callbacks = sys.modules["pyoptsparse.pyNSGA2.pyNSGA2"].nsga2, [lambda: None] * 9
    before = sys.getrefcount(callbacks[0])
    wrapper.set_pyfunc(callbacks[0])
    wrapper.set_pyfunc(print)
    after = sys.getrefcount(callbacks[0])
    assert after == before

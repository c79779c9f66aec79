import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import Counted, bar, bar_area, bar_study, coupled_problem, coupled_study

import mdao_rel as mr
from mdao_rel.execution import cache


def stored_runs():
    with closing(sqlite3.connect("runs.db")) as db:
        return db.execute("SELECT count(*) FROM runs").fetchone()[0]


@pytest.mark.parametrize("jac", [None, "cs"])
@pytest.mark.parametrize("moment", [1, 2, 9, 30])
def test_an_interrupted_study_resumes_without_repeating(moment, jac):
    def interrupted(**inputs):
        if len(first.calls) > moment:
            raise KeyboardInterrupt
        return bar(**inputs)

    whole, first, second = (
        bar_study(mr.FunctionModel(bar, jac)).optimize(),
        Counted(interrupted),
        Counted(bar),
    )
    with pytest.raises(KeyboardInterrupt):
        bar_study(mr.FunctionModel(first, jac)).optimize(cache="runs.db")
    assert stored_runs() == moment
    result = bar_study(mr.FunctionModel(second, jac)).optimize(cache="runs.db")
    assert result.design == whole.design
    assert result.evaluations == len(second.calls) <= whole.evaluations - moment + 2


def test_gradients_and_samples_are_kept_too():
    def run():
        study = coupled_study(coupled_problem())
        result = study.optimize(cache="runs.db")
        return result, study.analyze(
            "y", "importance", design=result.design, cov=0.2, cache="runs.db"
        )

    (first, sampled), (second, again) = run(), run()
    assert (second.objective, again.pf) == (first.objective, sampled.pf)
    assert max(second.evaluations, second.gradient_evaluations) <= 2
    assert again.evaluations <= 3 + sampled.evaluations // 100


@pytest.mark.parametrize(
    "changed",
    [
        lambda area, strength, load: bar(area, strength, load * (1 + 1e-7)),
        lambda area, strength, load: bar(area, strength, load + (area < 7)),
    ],
)
def test_a_changed_model_is_refused_and_the_cache_kept(changed):
    bar_study().optimize(cache="runs.db")
    before = Path("runs.db").read_bytes()
    with pytest.raises(mr.InputError, match="written by a different model: 'margin'"):
        bar_study(changed).optimize(cache="runs.db")
    with pytest.raises(mr.InputError, match="different model, or of other inputs"):
        coupled_study(coupled_problem()).optimize(cache="runs.db")
    assert Path("runs.db").read_bytes() == before


def test_runs_that_failed_are_tried_again_once_the_cause_has_passed():
    def unlicensed(area, strength, load):
        if (strength, load) != (30, 100):
            raise om.AnalysisError("no licence")
        return bar(area, strength, load)

    with pytest.raises(mr.ConvergenceError, match="no licence"):
        bar_study(unlicensed).optimize(cache="runs.db")
    assert bar_study().optimize(cache="runs.db").design["area"] == pytest.approx(
        bar_area(), rel=1e-4
    )


@pytest.mark.parametrize("damage", ["text", "cut", "flipped", "foreign", "later"])
def test_a_damaged_cache_is_named_and_left_alone(damage):
    path = Path("runs.db")
    bar_study().optimize(cache=path)
    if damage in ("text", "cut"):
        path.write_bytes(b"area,mass\n" * 50 if damage == "text" else path.read_bytes()[:-5000])
    else:
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(
                {
                    "flipped": "UPDATE runs SET result = zeroblob(16) WHERE rowid = 9",
                    "foreign": "PRAGMA application_id = 1",
                    "later": "PRAGMA user_version = 99",
                }[damage]
            )
    before = path.read_bytes()
    with pytest.raises(mr.InputError, match=r"damaged|not a run cache|later release"):
        bar_study().optimize(cache=path)
    assert path.read_bytes() == before


def test_a_full_disk_loses_nothing_that_was_stored(monkeypatch):
    def cramped(*args, **options):
        db = connect(*args, **options)
        db.execute("PRAGMA max_page_count = 6")  # SQLite then reports a full disk
        return db

    connect = sqlite3.connect
    with monkeypatch.context() as patch:
        patch.setattr(cache.sqlite3, "connect", cramped)
        with pytest.raises(mr.ReliabilityError, match="disk is full"):
            bar_study().analyze("margin", "monte-carlo", max_runs=500, cache="runs.db")
    kept = stored_runs()
    estimate = bar_study().analyze("margin", "monte-carlo", max_runs=500, cache="runs.db")
    assert kept > 20
    assert estimate.evaluations <= 503 - kept


def test_a_cache_of_format_1_opens_whole():
    shutil.copy(Path(__file__).parents[1] / "stored" / "cache-1.db", "runs.db")
    kept = stored_runs()
    with pytest.raises(mr.InputError, match="written by a different model"):
        bar_study(lambda area, strength, load: bar(area, strength, 2 * load)).optimize(
            cache="runs.db"
        )
    assert bar_study().optimize(cache="runs.db").design["area"] == pytest.approx(
        bar_area(), rel=1e-4
    )
    assert stored_runs() >= kept > 30


def panel(strengths):
    """The strength falls off above a heat of 360, where few samples go."""
    study = mr.Study(
        lambda heat, stress: {"g": np.interp(heat, [0, 180, 220, 360, 420], strengths) - stress}
    )
    study.add_random_var("heat", mr.Normal(300, 40))
    study.add_random_var("stress", mr.Normal(60, 8))
    study.add_limit_state("g", lower=0)
    return study


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("edited", [[100, 100, 100, 100, 10], [0, 0, 100, 100, 60]])
def test_an_edit_in_a_tail_alone_is_noticed(edited, seed):
    options = {"max_runs": 1500, "seed": seed, "cache": "runs.db"}
    first = panel([100, 100, 100, 100, 60]).analyze("g", "monte-carlo", **options)
    again = panel([100, 100, 100, 100, 60]).analyze("g", "monte-carlo", **options)
    assert (again.pf, again.evaluations < 10) == (first.pf, True)
    with pytest.raises(mr.InputError, match="written by a different model"):
        panel(edited).analyze("g", "monte-carlo", **options)


def test_an_edit_at_the_design_point_alone_is_noticed():
    def weaker_when_loaded(area, strength, load):
        return bar(area, strength, load + (area < 6.1) * (load > 135))

    bar_study().optimize(cache="runs.db")
    with pytest.raises(mr.InputError, match="written by a different model"):
        bar_study(weaker_when_loaded).optimize(cache="runs.db")


@pytest.mark.parametrize("noise", [1e-8, 1e-5])
def test_a_solver_that_repeats_only_to_its_tolerance_is_accepted_and_an_edit_is_not(noise):
    rng = np.random.default_rng(0)

    def noisy(factor):
        def model(area, strength, load):
            return bar(area, strength, factor * load * (1 + noise * rng.normal()))

        return bar_study(model).analyze("margin", cache="runs.db")

    first, again = noisy(1), noisy(1)
    assert again.beta == first.beta
    assert again.evaluations < first.evaluations / 2
    with pytest.raises(mr.InputError, match="written by a different model"):
        noisy(1.01)


def test_a_problem_whose_first_guess_has_changed_is_accepted():
    problem = coupled_problem()
    problem.model.loop.nonlinear_solver.options.update({"rtol": 1e-6})
    first = coupled_study(problem).optimize(cache="runs.db")
    problem.run_model()
    again = coupled_study(problem).optimize(cache="runs.db")
    assert again.design == first.design
    assert again.evaluations < first.evaluations


def test_runs_that_failed_in_an_outage_are_made_again_among_true_failures():
    calls = []

    def flaky(area, strength, load):
        calls.append(load)
        is_down = 20 < len(calls) < 60 or load > 140
        return bar(area, strength, np.nan if is_down else load)

    options = {"max_runs": 500, "cov": 0.02, "on_failure": "count"}
    during = bar_study(flaky).analyze("margin", "monte-carlo", cache="runs.db", **options)
    resumed = bar_study(flaky).analyze("margin", "monte-carlo", cache="runs.db", **options)
    assert resumed.pf == bar_study(flaky).analyze("margin", "monte-carlo", **options).pf < during.pf


def test_a_loose_solver_does_not_excuse_a_small_edit():
    problem = coupled_problem()
    problem.model.loop.nonlinear_solver.options.update({"rtol": 1e-5, "atol": 1e-7})
    gauge = om.ExecComp("reading = datum + y", datum=1000.0)
    problem.model.add_subsystem("gauge", gauge, promotes=["*"])
    study = coupled_study(problem)
    study.add_limit_state("reading", upper=1000.7)
    study.analyze("reading", cache="runs.db")
    problem.set_val("datum", 1000.05)
    with pytest.raises(mr.InputError, match="written by a different model"):
        study.analyze("reading", cache="runs.db")


def test_stored_derivatives_of_several_outputs_are_checked():
    def study(slope):
        def jac(area, strength, load):
            return {
                "mass": {"area": slope},
                "margin": {"area": strength, "strength": area, "load": -1},
            }

        return bar_study(mr.FunctionModel(bar, jac))

    first, second = (study(2.0).optimize(cache="runs.db") for _ in range(2))
    assert second.objective == first.objective == pytest.approx(2 * bar_area(), rel=1e-4)
    assert second.evaluations < first.evaluations / 3
    with pytest.raises(mr.InputError, match="a derivative of 'mass'"):
        study(2.001).optimize(cache="runs.db")

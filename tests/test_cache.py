import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import openmdao.api as om
import pytest
from problems import Counted, bar, bar_area, bar_study, coupled_problem, coupled_study

import mdao_rel as mr
from mdao_rel.models import cache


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
    assert max(second.evaluations, second.gradient_evaluations, again.evaluations) <= 2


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
    shutil.copy(Path(__file__).parent / "stored" / "cache-1.db", "runs.db")
    kept = stored_runs()
    with pytest.raises(mr.InputError, match="written by a different model"):
        bar_study(lambda area, strength, load: bar(area, strength, 2 * load)).optimize(
            cache="runs.db"
        )
    assert bar_study().optimize(cache="runs.db").design["area"] == pytest.approx(
        bar_area(), rel=1e-4
    )
    assert stored_runs() >= kept > 30

import json
import os
import pickle
import shutil
import sqlite3
import subprocess
import zlib
from contextlib import chdir
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import bar, bar_area, bar_index, bar_study, coupled_problem, coupled_study
from scipy import special

import mdao_rel as mr
from mdao_rel_cases import truss

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def recorded_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bar")
    with chdir(folder):
        return bar_study().optimize(record="run"), folder


@pytest.fixture
def result(recorded_once):
    """The bar's result, with all that its run wrote copied to the working folder."""
    shutil.copytree(recorded_once[1], ".", dirs_exist_ok=True)
    return recorded_once[0]


def test_every_iteration_is_readable_by_openmdao(result):
    assert sorted(p.name for p in Path.cwd().rglob("*")) == [
        "cases.sql",
        "n2.html",
        "report.html",
        "result.json",
        "run",
    ]
    cases = om.CaseReader("run/cases.sql").get_cases("driver")
    last, readout = cases[-1], "reliability.from_measure"
    assert len(cases) == len(mr.load_run("run").iterations) > 3
    assert last.get_design_vars(scaled=False)["area"] == result.design["area"]
    assert last["mass"] == result.objective
    assert last[f"{readout}.beta"] == pytest.approx(3, abs=1e-3)
    assert last[f"{readout}.pf"] == pytest.approx(special.ndtr(-3), rel=5e-3)
    towards = np.array([-3 * bar_area(), 20])
    assert last[f"{readout}.design_point"][0] == pytest.approx(
        3 * towards / np.hypot(*towards), abs=0.02
    )


def test_the_result_file_says_how_the_run_was_made():
    bar_study().optimize("sora", record="run", seed=7)
    data = json.loads(Path("run/result.json").read_text())
    assert data["format_version"] == 1
    assert data["versions"]["numpy"] == np.__version__
    assert data["definition"]["settings"].items() >= {"method": "sora", "seed": 7}.items()
    assert data["definition"]["random_vars"][1]["distribution"] == "Normal(mean=100.0, std=20.0)"
    assert str(Path.cwd()) not in json.dumps(data)


def test_a_run_is_not_overwritten_unasked(result):
    Path("run/notes.txt").write_text("mine")
    before = Path("run/cases.sql").read_bytes()
    with pytest.raises(mr.InputError, match="never overwrites"):
        bar_study(beta=2).optimize(record="run")
    with pytest.raises(mr.InputError, match="Unknown method"):
        bar_study(beta=2).optimize("sore", record="run", overwrite=True)
    assert Path("run/cases.sql").read_bytes() == before
    bar_study(beta=2).optimize(record="run", overwrite=True)
    assert mr.load_run("run").data["design"]["area"] == pytest.approx(bar_area(2), rel=1e-4)
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("single-loop", "pma", "ria")),
        {"driver": "ga", "driver_options": {"pop_size": 8, "max_gen": 3}},
    ],
)
def test_replay_matches_the_same_model_and_shows_a_changed_one(options):
    bar_study().optimize(record="run", **options)
    run = mr.load_run("run")
    assert run.replay(bar_study(), reversed(range(len(run.iterations)))) == ()
    heavier = bar_study(
        lambda area, strength, load: {**bar(area, strength, load), "mass": 2.1 * area}
    )
    (difference,) = run.replay(heavier, -1)
    assert (difference.name, difference.today / difference.recorded) == (
        "mass",
        pytest.approx(1.05),
    )


def test_replay_shows_a_changed_distribution_and_refuses_another_study():
    coupled_study(coupled_problem()).optimize(record="run")
    assert Path("run/model_n2.html").exists()
    wider = mr.Study(coupled_problem())
    wider.add_random_var("load", mr.Normal(cov=0.11))
    wider.add_reliability_constraint("y", beta=3)
    assert "load:cov" in {difference.name for difference in mr.load_run("run").replay(wider, -1)}
    with pytest.raises(mr.InputError, match="not the recorded one"):
        mr.load_run("run").replay(bar_study())


def test_replay_shows_a_changed_constant_beside_a_design_variable():
    def study(fixed):
        own = mr.Study(lambda x: {"f": (x[0] - x[1]) ** 2})
        own.add_design_var("x", [0.0, fixed], lower=-5, upper=5, indices=[0])
        own.add_objective("f")
        return own

    study(1.0).optimize(record="run")
    run = mr.load_run("run")
    assert run.replay(study(1.0)) == ()
    changed = {difference.name: difference.today for difference in run.replay(study(3.0), -1)}
    assert changed == pytest.approx({"x[1]": 3, "f": 4}, abs=1e-3)


def test_restart_from_an_iteration_with_another_driver(result):
    first = mr.load_run("run")
    result = first.restart(bar_study(), 1, driver="cobyla", record="second")
    assert mr.load_run("second").iterations[0].design == pytest.approx(first.iterations[1].design)
    assert result.design["area"] == pytest.approx(bar_area(), rel=1e-3)
    assert first.iterations[-1].beta["margin"] == pytest.approx(3, abs=1e-3)


def test_a_run_that_stopped_early_still_opens():
    def interrupted(area, strength, load):
        if area < 6.1:
            raise KeyboardInterrupt
        return bar(area, strength, load)

    with pytest.raises(KeyboardInterrupt):
        bar_study(interrupted).optimize(record="run")
    run = mr.load_run("run")
    assert run.iterations[0].design == {"area": 8}
    assert "did not finish" in run.write_report().read_text(encoding="utf-8")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_reading_a_record_unpickles_nothing(result):
    with sqlite3.connect("run/cases.sql") as db:
        trap = zlib.compress(pickle.dumps(Trap()))
        db.execute(
            "UPDATE system_metadata SET scaling_factors = ?, component_metadata = ?", [trap] * 2
        )
    run = mr.load_run("run")
    run.write_report()
    assert run.replay(bar_study()) == ()
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("result.json", b'{"format_version": 99}', "later release"),
        ("result.json", b'{"format_ver', "damaged"),
        ("cases.sql", b"not a database" * 99, "damaged"),
    ],
)
def test_a_damaged_record_is_named(name, content, words):
    shutil.copytree(STORED / "run-1", "run")
    Path("run", name).write_bytes(content)
    with pytest.raises(mr.InputError, match=words):
        mr.load_run("run").write_report()


def test_a_folder_of_format_1_opens_whole():
    shutil.copytree(STORED / "run-1", "run")
    run = mr.load_run("run")
    assert run.iterations[-1].design["area"] == pytest.approx(bar_area(), rel=1e-4)
    assert run.replay(bar_study()) == ()
    assert "meets its targets" in run.write_report().read_text(encoding="utf-8")


class Text(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.words = set(), ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words += data


def test_users_text_stays_text():
    name = '<script>alert("x")</script> & <b>'
    study = bar_study()
    study.add_reliability_constraint("margin", beta=3.1, name=name)
    plot = mr.Plot(name, name, name, [mr.Series(name, [1, 2], [3, 4])] * 2)
    study.add_summary(lambda result: {name: name, "plot": plot})
    result = study.optimize(record="run")
    pages = [Path("run/report.html").read_text(encoding="utf-8"), result._repr_html_()]
    for page in map(Text, [*pages, mr.compare({name: result})._repr_html_()]):
        assert name in page.words
        assert not page.tags & {"script", "b"}
    assert 'alert("x")</script>' not in Path("run/n2.html").read_text(encoding="utf-8")


def test_a_report_calls_nothing_met_or_at_its_bound_that_is_not():
    study = mr.Study(bar)
    study.add_design_var("area", val=8, lower=1, upper=1e5)
    study.add_random_var("strength", mr.Normal(30, 3))
    study.add_random_var("load", mr.Normal(100, 20))
    study.add_objective("mass")
    study.add_limit_state("margin", lower=0)
    study.add_reliability_constraint("margin", beta=3)
    with pytest.warns(mr.ReliabilityWarning, match="ran out of runs"):
        study.optimize(record="run", verify="sampling", verify_runs=150)
    words = Text(Path("run/report.html").read_text(encoding="utf-8")).words
    assert "not confirmed" in words
    assert "met, active" not in words
    assert "at lower bound" not in words


def test_report_among_openmdaos_own(monkeypatch):
    monkeypatch.delenv("OPENMDAO_REPORTS")
    problem = bar_study().build_problem(reports="reliability")
    problem.setup()
    problem.run_driver()
    page = (problem.get_reports_dir() / "reliability.html").read_text(encoding="utf-8")
    assert f"{problem.result.objective:.7g}" in page


@pytest.mark.slow
def test_sweep_starts_each_point_from_the_last():
    sweep = bar_study().sweep(beta=[2, 3, 4], record="sweep")
    assert [bar_index(run.design["area"]) for run in sweep.runs.values()] == pytest.approx(
        [2, 3, 4], abs=1e-3
    )
    assert mr.load_run("sweep/beta-3").iterations[0].design == sweep.runs["beta 2"].design
    assert sweep.plot.series[0].x == pytest.approx(special.ndtr([-2, -3, -4]))
    assert "<svg" in Path("sweep/sweep.html").read_text(encoding="utf-8")
    table = str(mr.compare("sweep/beta-2", sweep.runs["beta 4"]))
    assert "2.275e-02" in table
    assert "3.167e-05" in table


@pytest.fixture(scope="module")
def truss_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("truss")
    truss.build().optimize(record=folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", ["report.html", "n2.html"])
def test_pages_open_in_a_browser_without_script_errors(truss_run, page):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("no Chromium")
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --disable-quic --enable-logging=stderr"
    flags += " --virtual-time-budget=4000 --dump-dom --user-data-dir=profile"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = (truss_run / page).as_uri()
    done = subprocess.run(
        [browser, *flags.split(), address], capture_output=True, text=True, timeout=120
    )
    assert not [
        line for line in done.stderr.splitlines() if "Uncaught" in line or "Refused" in line
    ]
    # The diagram's script draws the names of the groups; the page's source holds them compressed.
    assert (">reliability<" if page == "n2.html" else "collapse") in done.stdout

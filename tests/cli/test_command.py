import json
import subprocess
import sys
from pathlib import Path

import pytest
from problems import bar_area

from mdao_rel.cli.main import main

CASE = '''
"""A bar."""
from pathlib import Path
import mdao_rel as mr

Path("was_run").touch()

def bar(area, strength, load):
    print("solving")
    return {"mass": 2 * area, "margin": strength * area - load}

def build(upper=100.0):
    study = mr.Study(bar)
    study.add_design_var("area", val=4, lower=0.1, upper=upper)
    study.add_random_var("strength", mr.Normal(30, 3))
    study.add_random_var("load", mr.Normal(100, 20))
    study.add_objective("mass")
    study.add_limit_state("margin", lower=0)
    study.add_reliability_constraint("margin", beta=3)
    return study
'''


@pytest.fixture
def command(capsys):
    Path("bar.py").write_text(CASE)

    def run(words):
        status = main(words.split())
        return status, *capsys.readouterr()

    return run


def test_help_does_not_wait_for_openmdao():
    program = "import sys; from mdao_rel.cli.main import main; main([]); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "replay" in words
    assert not {"openmdao.api", "numpy"} & set(words)


def test_the_printout_names_design_target_risk_and_cost(command):
    status, out, _ = command("run truss --set law=lognormal")
    assert status == 0
    for words in (
        "Objective: 105.4",
        "area  18.1",
        "target       pf 1.000e-03",
        "yields[0]",
        "Model runs",
    ):
        assert words in out


def test_json_is_all_that_is_printed(command):
    status, out, err = command("run bar.py --json --driver cobyla --option rhobeg=0.1")
    assert (status, json.loads(out)["design"]["area"]) == (0, pytest.approx(bar_area(), rel=1e-3))
    assert "solving" in err


def test_a_missed_target_exits_with_1(command):
    status, out, err = command("run bar.py --set upper=5")
    assert (status, "FAILED" in out, err) == (1, True, "")


def test_a_warning_from_building_the_case_is_shown(command):
    Path("loads.csv").write_text("part,load\nA,1\nSum,2\n")
    reads = "from mdao_rel.tables import read_table\nread_table('loads.csv', numbers=['load'])\n"
    Path("bar.py").write_text(CASE + reads)
    status, _, err = command("run bar.py")
    assert (status, "warning: loads.csv, row 3: 'Sum' is taken for a total" in err) == (0, True)


@pytest.mark.slow
def test_replay_runs_a_file_only_when_the_user_names_it(command):
    command("run bar.py --out run --set upper=50")
    Path("was_run").unlink()
    status, _, err = command("replay run")
    assert (status, "--case" in err) == (2, True)
    for words in ("replay run --list", "report run", "compare run run --html both.html"):
        assert command(words)[0] == 0
    assert not Path("was_run").exists()
    assert command("replay run --case bar.py")[0] == 0
    assert command("replay run --case bar.py --restart 0 --driver cobyla --out again")[0] == 0
    Path("bar.py").write_text(CASE.replace("- load", "- 1.01 * load"))
    status, out, _ = command("replay run --case bar.py --iteration 0 -1")
    assert (status, "0 of 2 iterations match" in out) == (1, True)


def test_a_bundled_case_replays_with_its_settings(command):
    command("run cantilever --set beta=2 --out run")
    assert command("replay run")[0] == 0


def test_a_case_may_have_a_method_of_its_own(command):
    Path("own.py").write_text(CASE + 'DEFAULT_METHOD = "pma"\n')
    for flags, method in (("", "pma"), ("--method sora", "sora")):
        assert json.loads(command(f"run own.py --json {flags}")[1])["method"] == method
    command("run own.py --out run")
    assert command("replay run --case own.py")[0] == 0


def test_sweep(command):
    status, out, _ = command("sweep bar.py --beta 2 3 --json")
    areas = [run["design"]["area"] for run in json.loads(out)["runs"].values()]
    assert (status, areas) == (0, pytest.approx([bar_area(2), bar_area(3)], rel=1e-4))


def test_an_analysis_prints_and_records_its_values(command):
    Path("sum.py").write_text("def analyze(a=1.0):\n    return {'twice': 2 * a}")
    assert json.loads(command("run sum.py --set a=4 --json --out run")[1])["values"] == {"twice": 8}
    assert "twice" in Path("run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_case_as_windows_saves_it(command, encoding):
    Path("bar.py").write_text(CASE, encoding=encoding, newline="\r\n")
    assert command("run bar.py")[0] == 0


@pytest.mark.parametrize(
    ("words", "edit", "message"),
    [
        ("run trus", None, "Did you mean 'truss'"),
        ("run truss --set ro=1", None, "Did you mean 'rho'"),
        ("run truss --set rho=0,5", None, "is a number"),
        ("run missing.py", None, "no file missing.py"),
        ("replay nowhere", None, "no result.json"),
        ("run bar.py --workers 0", None, "number of local processes"),
        ("run bar.py", ("2 * area", "2 * aera"), "bar.py, line 10: NameError"),
        ("run bar.py", ("def build(", "def build(("), "SyntaxError"),
        ("run bar.py", ("def build", "def make"), "Define build()"),
    ],
)
def test_a_mistake_is_one_message(command, words, edit, message):
    Path("bar.py").write_text(CASE.replace(*edit) if edit else CASE)
    status, _, err = command(words)
    assert (status, message in err, "Traceback" in err) == (2, True, False)


@pytest.mark.parametrize(
    ("words", "method"),
    [
        ("--verify bar.py", "surrogate"),
        ("bar.py --verify", "surrogate"),
        ("bar.py --verify sampling --verify-cov 0.1", "importance"),
    ],
)
def test_verify_takes_a_method_or_none(command, words, method):
    status, out, _ = command(f"run {words} --json")
    assert (status, json.loads(out)["reliability"]["margin"]["sampled"]["method"]) == (0, method)

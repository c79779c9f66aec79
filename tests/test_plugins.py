"""The plugin of docs/plugins.md, installed by pip from outside the project, beside a broken one."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from openmdao.utils.om import openmdao_cmd
from scipy import stats

import mdao_rel as mr
from mdao_rel.cli.main import main

PAGE = (Path(__file__).parents[1] / "docs" / "plugins.md").read_text(encoding="utf-8")
FAULTY = """
[project]
name = "faulty-rel"
version = "1.0"
[tool.setuptools]
py-modules = ["faulty_import", "faulty_exit"]
[project.entry-points."mdao_rel.cases"]
wreck = "faulty_import"
quitter = "faulty_exit"
not-a-module = "math:pi"
[project.entry-points."mdao_rel.methods"]
wreck = "faulty_import:method"
form = "faulty_import:method"
[project.entry-points."mdao_rel.drivers"]
wreck = "faulty_import:make"
not-a-function = "math"
[project.entry-points."mdao_rel.commands"]
wreck = "faulty_import:main"
list = "faulty_import:main"
[project.entry-points.openmdao_component]
wreckcomp = "faulty_import:WreckComp"
"""


def blocks(language):
    return "\n\n".join(re.findall(rf"```{language}\n(.*?)```", PAGE, flags=re.DOTALL))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("plugins")
    files = {
        "acme/pyproject.toml": blocks("toml"),
        "acme/acme_rel.py": blocks("python"),
        "faulty/pyproject.toml": FAULTY,
        "faulty/faulty_import.py": "import a_missing_solver",
        "faulty/faulty_exit.py": "raise SystemExit('no licence')",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", *offline, "--no-cache-dir"]
    done = subprocess.run(
        [*command, "--target", "site", "./acme", "./faulty"],
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return root / "site"


@pytest.fixture(autouse=True)
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    yield
    sys.modules.pop("acme_rel", None)


@pytest.fixture
def study(installed):
    from acme_rel import build

    return build()


def test_the_list_shows_what_works_and_names_what_does_not(capsys):
    assert main(["list"]) == 0
    listed = capsys.readouterr().out
    for line in (
        r"tie-rod +A tie rod in tension.\n +--set beta=3.0",
        r"sobol +Quasi-Monte Carlo",
        r"fine-slsqp +SLSQP with a tight",
        r"index +The reliability index",
        r"ExpectedLossComp +The cost of a failure",
        r"beams-dtmc +Two I-beams",
        r"DiscreteChainComp +The reliability of a load-sharing system",
        r"quitter +BROKEN.*'faulty-rel'.*no licence",
        r"not-a-module +BROKEN.*'package.module'",
        r"not-a-function +BROKEN.*'package.module:name'",
        r"form +UNUSED.*'faulty-rel'",
        r"list +UNUSED.*'faulty-rel'",
    ):
        assert re.search(line, listed), line
    assert len(re.findall(r"BROKEN.*'faulty-rel'.*a_missing_solver", listed)) == 5


def test_a_case_and_a_driver_through_the_command(capsys):
    assert main(["run", "tie-rod", "--set", "beta=4", "--driver", "fine-slsqp", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["objective"] == pytest.approx(100 / (50 - 4 * 5), rel=1e-3)


def test_a_command(capsys):
    assert main(["index", "1e-3"]) == 0
    assert capsys.readouterr().out == "3.0902\n"
    assert main(["index", "7"]) == 2
    assert capsys.readouterr().err == "mdao-rel: pf lies between 0 and 1, not 7.0.\n"


def test_a_method(study):
    estimate = study.analyze("margin", "sobol", samples=1024)
    assert estimate.pf == pytest.approx(stats.norm.cdf(-2), abs=1 / 1024)
    assert estimate.evaluations >= 1024
    with pytest.raises(mr.InputError, match="no option 'size'"):
        study.analyze("margin", "sobol", size=8)


def test_a_driver(study):
    with pytest.raises(KeyError, match="colour"):
        study.optimize(driver="fine-slsqp", driver_options={"colour": 1})
    assert study.optimize(driver="fine-slsqp").objective == pytest.approx(100 / 35, rel=1e-3)


def test_a_broken_plugin_fails_only_whoever_asks_for_it(study, capsys):
    for words in (["wreck"], ["run", "wreck"], ["run", "tie-rod", "--driver", "wreck"]):
        assert main(words) == 2
        assert re.fullmatch(r".*'faulty-rel'.*a_missing_solver.*\n", capsys.readouterr().err)
    with pytest.raises(mr.ReliabilityError, match="faulty-rel"):
        study.analyze("margin", "wreck")
    assert study.analyze("margin", "form").beta == pytest.approx(2)


def test_two_packages_with_one_name(study, tmp_path, monkeypatch):
    metadata = tmp_path / "rival-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: rival\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[mdao_rel.methods]\nsobol = rival:sobol\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mr.ReliabilityError, match=r"'rival' is also offered by 'acme-rel'"):
        study.analyze("margin", "sobol")


def test_openmdao_lists_the_components(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["openmdao", "list_installed", "component"])
    openmdao_cmd()
    listed = capsys.readouterr().out
    for name in ("ExpectedLossComp", "FormComp", "StaticSystemComp", "ContinuousChainComp"):
        assert re.search(rf"^ +{name} ", listed, flags=re.MULTILINE)


def test_a_method_verifies_an_optimum(installed):
    from acme_rel import build

    result = build(beta=1.5).optimize(verify="sobol")
    assert result.success
    assert "by the method 'sobol', which states no error" in result.message
    assert result.objective == pytest.approx(100 / (50 - 1.5 * 5), rel=0.005)

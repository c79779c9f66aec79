"""A hierarchy in OpenMDAO: its groups, its recorded cycles and its report."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openmdao.api as om
import pytest
from hierarchy_problems import chain, cheapest_chain, crane, glider, glider_area, members
from openmdao.utils.assert_utils import assert_check_partials

import mdao_rel as mr


def budgeted():
    return members([1.0, 2.0], [mr.Gumbel(2, 0.3), mr.Normal(2, 0.3)], pf=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("build", [chain, glider, budgeted, crane])
def test_every_cycle_is_recorded_and_replays(build):
    result = build().optimize(record="run")
    assert result.design == pytest.approx(dict(build().optimize().design), rel=1e-9)
    assert len(om.CaseReader("run/cases.sql").list_cases("driver", out_stream=None)) == (
        result.cycles + 1
    )
    run = mr.load_run("run")
    assert run.iterations[-1].design == pytest.approx(dict(result.design))
    reached = {name: own.beta for name, own in result.reliability.items()}
    assert run.iterations[-1].beta == pytest.approx(reached, abs=2e-3)
    assert run.replay(build()) == ()


def test_a_case_holds_the_targets_gaps_and_multipliers():
    result = chain().optimize(record="run")
    last = om.CaseReader("run/cases.sql").get_cases("driver")[-1]
    gap = last["chain.rod0"] - last["rod0.stretch:mean"]
    assert last["gaps.rod0:stretch:mean"] == pytest.approx(gap)
    assert gap == pytest.approx(result.gaps["rod0.stretch:mean"], abs=1e-9)
    assert last["multipliers.rod0:stretch:mean"] == result.multipliers["rod0.stretch:mean"]
    assert mr.load_run("run").replay(chain(lengths=(1.1, 4.0)), -1)


def test_a_study_restarts_from_a_recorded_cycle():
    first = glider().optimize(record="run")
    again = glider().optimize(start=mr.load_run("run").iterations[-2].design)
    assert again.success
    assert again.cycles < first.cycles
    assert again.design["spar.area"] == pytest.approx(glider_area(), rel=1e-3)


def test_a_cascade_that_the_first_release_recorded_opens_whole():
    shutil.copytree(Path(__file__).parents[1] / "stored" / "cascade-1", "run")
    run = mr.load_run("run")
    assert run.iterations[-1].objective == pytest.approx(cheapest_chain(), rel=1e-4)
    assert run.replay(chain()) == ()
    assert "rod1.stretch" in run.write_report().read_text(encoding="utf-8")


def test_the_report_draws_the_hierarchy_and_links_each_diagram():
    result = glider().optimize(record="run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    for name in ("glider", "spar"):
        assert f'href="elements/{name}.html"' in page
        assert Path("run/elements", f"{name}.html").stat().st_size
    drawings = [f"<svg{own.partition('</svg>')[0]}</svg>" for own in page.split("<svg")[1:]]
    words = [set(ElementTree.fromstring(own).itertext()) for own in drawings]
    assert any({"glider", "spar"} <= own for own in words)
    (line,) = (own for own in str(result).splitlines() if own.strip().startswith("spar.mass:mean"))
    assert "glider.spar_mass" in line and "kg" in line
    assert list(result.reliability["spar.stress"].variable_importance) == ["glider.gust"]


def test_each_element_is_a_group_and_couplings_and_prices_are_connections():
    problem = glider().build_problem()
    problem.setup()
    problem.run_driver()
    model = problem.model
    assert {own.name for own in model.system_iter(recurse=False, typ=om.Group)} == {
        "glider",
        "spar",
    }
    assert model.get_source("spar.at_means.moment") == "glider.at_means.moment:mean"
    assert model.get_source("glider.at_means.spar_mass") == "spar.at_means.mass:mean"
    assert model.get_source("spar.payment.spar:mass:mean:target") == "glider.targets.spar_mass"
    assert model.get_source("spar.payment.spar:mass:mean:price") == "multipliers.spar:mass:mean"
    assert problem["spar.area"] == pytest.approx(glider_area(), rel=1e-3)
    assert problem["total.objective"] == pytest.approx(problem.result.objective)


@pytest.mark.parametrize("build", [chain, glider, budgeted])
def test_the_built_problem_has_right_partials_and_suits_any_optimiser(build):
    problem = build().build_problem()
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-7, disp=False)
    problem.driver.options["singular_jac_behavior"] = "ignore"
    problem.setup()
    assert problem.run_driver().success
    assert problem["total.objective"] == pytest.approx(build().optimize().objective, rel=3e-4)
    for path in problem.model.get_io_metadata("output", includes="multipliers.*"):
        problem[path] = np.full_like(problem[path], 0.7)
    checked = problem.check_partials(out_stream=None, form="central", step=1e-4, step_calc="rel")
    assert_check_partials(checked, 1e-3, 1e-3)

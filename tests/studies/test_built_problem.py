"""`build_problem()` in its user's hands: other bounds, other drivers, and plain runs."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from problems import bar, bar_area, bar_index, bar_study
from scipy import stats

import mdao_rel as mr

METHODS = ["single-loop", "sora", "pma", "ria"]


def pair_study():
    """Two independent bars of one area, of which neither may fail."""
    study = mr.Study(lambda area, strength, load: bar(area, strength, load))
    study.add_design_var("area", val=8.0, lower=1, upper=20)
    study.add_random_var("strength", mr.Normal(np.full(2, 30), 3))
    study.add_random_var("load", mr.Normal(np.full(2, 100), 20))
    study.add_objective("mass")
    study.add_limit_state("margin", lower=0)
    study.add_reliability_constraint("margin", beta=3)
    return study


def readout(method):
    return f"reliability.from_{'form' if method == 'ria' else 'measure'}"


@pytest.mark.parametrize("method", METHODS)
def test_run_model_gives_the_true_index_before_and_after_a_driver(method):
    problem = pair_study().build_problem(method).setup()
    for area in (4.0, None, 9.0):
        if area is None:
            problem.run_driver()
            area = problem["area"].item()
        else:
            problem.set_val("area", area)
            problem.run_model()
        assert problem[f"{readout(method)}.beta"] == pytest.approx([bar_index(area)] * 2, abs=1e-3)
        truth = 1 - stats.norm.cdf(bar_index(area)) ** 2
        assert problem["reliability.system_1.pf"] == pytest.approx(truth, rel=3e-3)


def test_totals_of_the_index_are_right_outside_a_driver():
    problem = bar_study().build_problem().setup()
    problem.run_model()
    (slope,) = problem.compute_totals("reliability.from_measure.beta", "area").values()
    assert slope.item() == pytest.approx((bar_index(8 + 1e-6) - bar_index(8)) / 1e-6, rel=1e-4)


def test_a_requirement_with_room_shows_its_confirmed_index_after_a_driver():
    study = bar_study()
    study.add_constraint("mass", lower=20)
    problem = study.build_problem().setup()
    problem.run_driver()
    assert problem["reliability.from_measure.beta"] == pytest.approx(bar_index(10), abs=1e-3)


@pytest.mark.parametrize("has_optimised", [False, True])
def test_experiments_record_true_probabilities_and_nan_where_the_model_fails(has_optimised):
    def fragile(area, strength, load):
        return bar(area, strength, load) if area < 11 else {"mass": np.nan, "margin": np.nan}

    problem, areas = bar_study(fragile).build_problem(), np.array([4.0, 12.0, 9.0])
    if has_optimised:
        problem.setup().run_driver()
    problem.driver = om.DOEDriver(om.ListGenerator([[("area", area)] for area in areas]))
    problem.driver.add_recorder(om.SqliteRecorder(Path("doe.sql").absolute()))
    problem.driver.recording_options["includes"] = ["*"]
    (problem if has_optimised else problem.setup()).run_driver()
    problem.cleanup()
    found = [c["reliability.from_measure.pf"].item() for c in om.CaseReader("doe.sql").get_cases()]
    truth = np.where(areas < 11, stats.norm.sf(bar_index(areas)), np.nan)
    assert found == pytest.approx(truth, rel=1e-3, nan_ok=True)


def test_a_grid_of_experiments_varies_only_the_design():
    problem = pair_study().build_problem()
    problem.driver = om.DOEDriver(om.FullFactorialGenerator(levels=2))
    problem.setup().run_driver()
    assert problem.driver.iter_count == 2


def test_changed_bounds_are_kept():
    study = bar_study()
    study.add_constraint("mass", lower=20, alias="ballast")
    problem = study.build_problem("ria").setup()
    model = problem.model
    for change, area in (
        (lambda: None, 10),
        (lambda: model.set_constraint_options("ballast", lower=1.0), bar_area()),
        (
            lambda: model.reliability.set_constraint_options("reliability:margin", lower=4.0),
            bar_area(4),
        ),
        (lambda: model.set_design_var_options("area", lower=9.0, upper=50.0), 9),
        (problem.setup, 9),
    ):
        change()
        problem.run_driver()
        assert problem.result.success
        assert problem.result.design["area"] == pytest.approx(area, rel=1e-4)
    assert problem.result.reliability["margin"].target_beta == 4


def test_a_bound_on_a_margin_is_not_taken_for_a_target():
    problem = bar_study().build_problem().setup()
    problem.model.reliability.set_constraint_options("reliability:margin", lower=4.0)
    with pytest.raises(mr.InputError, match="Set the target in add_reliability_constraint"):
        problem.run_driver()


@pytest.mark.filterwarnings("ignore::mdao_rel.ReliabilityWarning")
@pytest.mark.parametrize(("bounds", "area"), [({"lower": 14}, 7), ({"upper": 10}, None)])
def test_success_includes_constraints_that_were_added(bounds, area):
    problem = bar_study().build_problem()
    problem.model.add_subsystem("own", om.ExecComp("price = 2 * area", area=8.0), promotes=["*"])
    problem.model.add_constraint("price", **bounds)
    problem.setup().run_driver()
    assert problem.result.success == (area is not None)
    assert area is None or problem["area"] == pytest.approx(area, rel=1e-4)

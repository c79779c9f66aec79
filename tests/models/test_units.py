"""Problems whose variables are declared to the driver in other units than the model's."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import mdao_rel as mr


def shelf(**objective):
    """Depths are in cm in the model and in m for the driver; the sag is in m and in mm."""
    problem = om.Problem(reports=False)
    plank = om.ExecComp(
        ["wood = sum(depth)", "sag = load * 1e-3 - depth[2] * 1e-3", "gap = depth[0] * 1e-2"],
        depth={"val": np.array([30.0, 30.0, 30.0]), "units": "cm"},
        load={"val": 20.0, "units": "kN"},
        wood={"units": "cm"},
        sag={"units": "m"},
        gap={"units": "m"},
    )
    model = problem.model
    model.add_subsystem("plank", plank, promotes=["*"])
    model.add_design_var("depth", lower=0.01, upper=0.5, indices=[2, 0], units="m", ref=0.1)
    model.add_objective("wood", **objective)
    model.add_constraint("sag", upper=5, units="mm", ref=5)
    model.add_constraint("gap", lower=70, units="mm", ref=70)
    return problem


def loaded(problem):
    study = mr.Study(problem)
    study.add_random_var("load", mr.Normal(std=2000), units="N")
    study.add_reliability_constraint("sag", beta=3)
    return study


def test_a_design_is_found_shown_and_adopted_in_its_declared_units():
    problem = shelf(units="mm", ref=100)
    study = loaded(problem)
    result = study.optimize(record="run")
    assert result.design["depth"] == pytest.approx([0.21, 0.07], rel=1e-4)
    assert "0.21  0.07  m\n" in str(result)
    report = Path("run/report.html").read_text()
    assert all(words in report for words in (">26 kN<", ">20000<", "model_n2.html"))
    study.adopt(result.design)
    assert problem["depth"] == pytest.approx([7, 30, 21], rel=1e-4)


def test_a_negative_ref_maximises_in_any_units():
    assert loaded(shelf(units="mm", ref=-100)).optimize().objective == pytest.approx(1300)


@pytest.mark.parametrize(
    "declare",
    [
        lambda study: study.add_random_var("depth", mr.Normal(std=0.002)),
        lambda study: study.add_design_var("depth", lower=0.1, upper=0.4),
        lambda study: study.add_limit_state("sag", upper=4),
        lambda study: study.add_constraint("gap", lower=80),
    ],
)
def test_numbers_that_could_be_in_either_of_two_units_are_refused(declare):
    study = loaded(shelf())
    declare(study)
    with pytest.raises(mr.InputError, match="could mean either"):
        study.optimize()


def test_numbers_that_mean_the_same_in_both_need_no_units():
    study = loaded(shelf())
    study.add_random_var("depth", mr.Normal(cov=0.1))
    study.add_limit_state("sag", upper=0, alias="any")
    assert study.analyze("any").beta == pytest.approx(10 / np.hypot(2, 3))


def test_only_inputs_that_can_be_set_are_offered():
    with pytest.raises(mr.InputError, match=r"Choose from 'depth', 'load'\.$"):
        mr.Study(shelf()).add_random_var("x", mr.Normal(std=1))

"""Quantiles and failure costs in the elements of a hierarchy, against closed forms."""

import numpy as np
import pytest
from goal_problems import least, least_of_two
from scipy import stats
from scipy.special import ndtr

import mdao_rel as mr

each_method = pytest.mark.parametrize("method", ["cascade", "all-in-one"])


def damper(depth, gust):
    return {"load": gust * (1 + 2 / depth), "mass": depth, "room": 25 * depth - gust}


def strut(size, strength, load):
    return {"margin": size * strength - load, "mass": size, "loss": 500 * size, "use": load / size}


def elements(*, pay=True):
    top, part = (mr.Study(mr.FunctionModel(own, vectorized=True)) for own in (strut, damper))
    top.add_design_var("size", val=2, lower=1, upper=20 if pay else 8)
    top.add_random_var("strength", mr.Normal(30, 3))
    top.add_limit_state("margin", lower=0)
    part.add_design_var("depth", val=2, lower=1, upper=20 if pay else 6)
    part.add_random_var("gust", mr.Normal(70, 14))
    part.add_limit_state("room", lower=0)
    for study in (top, part) if pay else ():
        study.add_objective("mass")
    return top, part


def joined(top, part):
    hierarchy = mr.Hierarchy()
    hierarchy.add_element("strut", top)
    hierarchy.add_element("damper", part, parent="strut", responses="load")
    return hierarchy


def priced(*, pay=True):
    top, part = elements(pay=pay)
    top.add_failure_cost("margin", "loss")
    part.add_failure_cost("room", 1000)
    return joined(top, part)


def risk(size, depth):
    gain = 1 + 2 / depth
    breaks = ndtr((70 * gain - 30 * size) / np.hypot(3 * size, 14 * gain))
    return 500 * size * breaks + 1000 * ndtr((70 - 25 * depth) / 14)


LEAST_TOTAL = least_of_two(lambda x: x.sum() + risk(*x), [8, 5])


def with_a_tail():
    top, part = elements()
    top.add_statistic("high", "use", superquantile=0.99)
    top.add_constraint("high", upper=25)
    return joined(top, part)


@pytest.mark.slow
@each_method
def test_failure_costs_add_to_the_total(method):
    hierarchy = priced()
    result = hierarchy.optimize(method, record="run")
    assert result.success
    assert result.objective == pytest.approx(LEAST_TOTAL, rel=1e-5)
    assert (set(result.risks), result.reliability) == ({"strut.margin", "damper.room"}, {})
    run = mr.load_run("run")
    assert run.iterations[-1].objective == pytest.approx(LEAST_TOTAL, rel=1e-5)
    assert run.replay(hierarchy if method == "cascade" else hierarchy.as_study(), [-1, 0]) == ()


@each_method
def test_risks_alone(method):
    result = priced(pay=False).optimize(method)
    assert result.success
    assert result.objective == pytest.approx(risk(8, 6), rel=1e-3)


@pytest.mark.slow
def test_checked_risks():
    result = priced().optimize(verify=True)
    assert result.success
    assert result.objective == pytest.approx(LEAST_TOTAL, rel=3e-3)
    assert all(own.pf == own.estimate.sampled.pf for own in result.risks.values())


@each_method
def test_a_superquantile_sees_the_scatter_of_other_elements(method):
    gust = stats.norm(70, 14).expect(lb=stats.norm(70, 14).ppf(0.99), conditional=True)
    hierarchy = with_a_tail()
    result = hierarchy.optimize(method, record="run")
    assert result.success
    assert result.objective == pytest.approx(least(lambda d: d + gust * (1 + 2 / d) / 25, 1), 1e-4)
    replayed = hierarchy if method == "cascade" else hierarchy.as_study()
    assert mr.load_run("run").replay(replayed, -1) == ()


@pytest.mark.parametrize(("make", "words"), [(priced, "failure cost"), (with_a_tail, "'high'")])
def test_the_cascade_of_moments_refuses_both(make, words):
    with pytest.raises(mr.InputError, match=words):
        make().optimize("moments")

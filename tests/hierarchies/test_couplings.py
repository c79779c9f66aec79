"""Couplings of every direction and law, against closed forms."""

import numpy as np
import openmdao.api as om
import pytest
from hierarchy_problems import (
    GUST,
    LIMIT,
    PAYLOAD,
    WEIGHT,
    Hierarchy,
    chain,
    cheapest_chain,
    glider,
    glider_area,
)
from hierarchy_problems import rod as plain_rod
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import mdao_rel as mr


@pytest.mark.parametrize("law", [mr.LogNormal, mr.Gumbel, mr.Weibull])
def test_a_skewed_response_keeps_its_tail(law):
    top = mr.Study(lambda stretch: {"total": 2 * stretch})
    top.add_limit_state("total", upper=LIMIT)
    top.add_reliability_constraint("total", beta=4)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    bar = plain_rod(1.0, law=lambda mean, _: law(mean, 0.4))
    hierarchy.add_element("rod", bar, parent="top", responses="stretch")
    result, load = hierarchy.optimize(), law(1.0, 0.4).to_scipy()
    area = load.isf(special.ndtr(-4))
    assert result.success
    assert result.design["rod.area"] == pytest.approx(area, rel=1e-3)
    assert result.responses["rod.stretch:mean"] == pytest.approx(1 / area, rel=5e-3)
    assert result.responses["rod.stretch:std"] == pytest.approx(0.4 / area, rel=3e-2)
    assert result.reliability["top.total"].variable_importance == pytest.approx({"rod.load": 1.0})


def test_parts_under_one_load_are_matched_so_that_it_cancels():
    top = mr.Study(lambda left, right: {"tilt": left - right, "drop": left + right})
    top.add_limit_state("tilt", lower=-0.02, upper=0.02)
    top.add_limit_state("drop", upper=LIMIT)
    for name in ("tilt", "drop"):
        top.add_reliability_constraint(name, beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for name, price in (("left", 1.0), ("right", 9.0)):
        hierarchy.add_element(
            name, plain_rod(1.0, price), parent="top", responses={"stretch": name}
        )
    hierarchy.add_linking_var("load", ["left", "right"])
    result = hierarchy.optimize()
    # At the load of 1.3, the two stretches add up to 2 and differ by 0.02.
    assert result.success
    assert list(result.design.values()) == pytest.approx([1.3 / 0.99, 1.3 / 1.01], rel=1e-3)


@pytest.mark.parametrize("method", ["cascade", "all-in-one"])
def test_loads_go_down_and_masses_come_up(method):
    result = glider().optimize(method)
    assert result.success
    assert result.design["spar.area"] == pytest.approx(glider_area(), rel=1e-3)
    mass = (PAYLOAD + WEIGHT * glider_area()) / (1 - 0.05 * GUST.to_scipy().mean())
    assert result.objective == pytest.approx(mass, rel=1e-3)


def ring(gains, start):
    """Each element passes on a multiple of what it gets. The first adds a load over its size."""
    first = mr.Study(
        lambda size, load, given=0.0: {"cost": size, "out": load / size + gains[0] * given}
    )
    first.add_design_var("size", start, lower=1e-3, upper=1e3)
    first.add_random_var("load", mr.Normal(1, 0.1))
    first.add_objective("cost")
    first.add_limit_state("out", lower=-1, upper=1)
    first.add_reliability_constraint("out", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("e0", first)
    for k, gain in enumerate(gains[1:], 1):
        hierarchy.add_element(f"e{k}", mr.Study((lambda g: lambda given: {"out": g * given})(gain)))
    for k in range(len(gains)):
        hierarchy.connect(f"e{k}.out", f"e{(k + 1) % len(gains)}.given")
    return hierarchy


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.lists(st.floats(-2, 2), min_size=2, max_size=4).filter(lambda g: abs(np.prod(g) - 1) > 0.1),
    st.floats(0.1, 50),
)
def test_a_ring_is_closed_even_where_plain_iteration_diverges(gains, start):
    result = ring(gains, start).optimize()
    assert result.success
    assert result.objective == pytest.approx(1.3 / abs(1 - np.prod(gains)), rel=1e-3)


def twisting(stiffness, wings=1):
    """Lift twists a wing, which adds lift. It diverges where the pressure is its stiffness."""
    spar = mr.Study(lambda stiffness, torque: {"mass": stiffness, "twist": torque / stiffness})
    spar.add_design_var("stiffness", stiffness, lower=0.5, upper=10)
    spar.add_objective("mass")
    spar.add_limit_state("twist", upper=0.3)
    spar.add_reliability_constraint("twist", beta=3)
    level = np.zeros(wings)
    air = mr.Study(lambda pressure, twist=level: {"torque": pressure * (0.02 + twist)})
    air.add_random_var("pressure", mr.Normal(1, 0.1))
    hierarchy = Hierarchy()
    hierarchy.add_element("spar", spar)
    hierarchy.add_element("air", air, parent="spar", responses="torque")
    hierarchy.connect("spar.twist", "air.twist")
    return hierarchy


@pytest.mark.parametrize("method", ["cascade", "all-in-one"])
@pytest.mark.parametrize(("start", "wings"), [(8, 1), (2.5, 1), (1.6, 1), (1.2, 1), (4, 2)])
def test_a_design_does_not_leap_past_a_divergence(start, wings, method):
    result = twisting(start, wings).optimize(method)
    assert result.success
    assert result.objective == pytest.approx(1.3 * (1 + 0.02 / 0.3), rel=1e-3)


def test_a_sample_past_a_divergence_is_not_taken_for_safe():
    options = {"design": {"spar.stiffness": 1.15}, "cov": 0.04, "on_failure": "count"}
    estimate = twisting(2).analyze("spar.twist", "monte-carlo", **options)
    assert estimate.pf == pytest.approx(special.ndtr((1 - 1.15 * 0.3 / 0.32) / 0.1), rel=0.12)


def test_a_start_past_a_divergence_is_warned_of():
    (warning,) = twisting(0.6).optimize().reliability["spar.twist"].warnings
    assert "'spar.twist'" in warning and "amplifies a disturbance" in warning


def problem_of(formulas, **variables):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("model", om.ExecComp(formulas, **variables), promotes=["*"])
    return problem


def test_arrays_and_units_carry_over_sideways():
    shares = np.array([1.0, 2.0, 3.0])
    air = mr.Study(
        problem_of(
            "loads = gust * shares", loads={"shape": 3, "units": "kN"}, shares={"val": shares}
        )
    )
    air.add_random_var("gust", GUST)
    three = {"val": np.full(3, 50.0)}
    ribs = mr.Study(
        problem_of(
            ["stress = loads / areas", "mass = sum(areas)"],
            loads={"shape": 3, "units": "N"},
            areas=three,
            stress=dict(three),
        )
    )
    ribs.add_design_var("areas", lower=1, upper=500)
    ribs.add_objective("mass")
    ribs.add_limit_state("stress", upper=100)
    ribs.add_reliability_constraint("stress", pf=1e-4)
    hierarchy = Hierarchy()
    hierarchy.add_element("ribs", ribs)
    hierarchy.add_element("air", air)
    hierarchy.connect("air.loads", "ribs.loads")
    result = hierarchy.optimize()
    assert result.success
    assert result.design["ribs.areas"] == pytest.approx(
        10 * shares * GUST.to_scipy().isf(1e-4), rel=1e-3
    )
    assert result.responses["air.loads:mean"] == pytest.approx(2 * shares, rel=1e-3)
    assert result.units["air.loads:mean"] == "kN"


def test_a_statistic_sees_the_scatter_of_other_elements():
    top = mr.Study(lambda stretch: {"total": stretch})
    top.add_statistic("high", "total", mean=1, std=2)
    top.add_constraint("high", upper=0.5)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    hierarchy.add_element("rod", plain_rod(1.0), parent="top", responses="stretch")
    result = hierarchy.optimize()
    assert result.success
    assert result.design["rod.area"] == pytest.approx(1.2 / 0.5, rel=1e-4)


def test_a_multiplier_is_what_a_smaller_response_is_worth():
    result = chain().optimize()
    # The cost is inversely proportional to the limit, of which a deviation takes three.
    worth = cheapest_chain() / LIMIT
    for name in ("rod0", "rod1"):
        label = f"{name}.stretch:mean"
        assert result.multipliers[label] == pytest.approx(-worth, rel=0.01)
        assert result.multipliers[f"{name}.stretch:std"] == pytest.approx(-3 * worth, rel=0.01)
        assert result.targets[label] == pytest.approx(result.responses[label], rel=1e-3)
        assert abs(result.gaps[label]) < 1e-3

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from scipy import stats

import mdao_rel as mr
from mdao_rel_supplier_bounds import Part, SharedLoadComp, SupplierBoundsComp

LOAD = mr.Normal(2000, 200)
PF = (9.920e-5, 1.2696e-4, 3.87e-6)
FAMILIES = ["normal", "lognormal", "weibull"]


def parts(pfs, families=("normal",) * 3, **ranges):
    ranges = {"safety_factor": (1.5, 2.5), "cov": (0.08, 0.2)} | ranges
    return [Part("abc"[k], pf=pf, strength=families[k], **ranges) for k, pf in enumerate(pfs)]


def solved(component, **inputs):
    problem = om.Problem()
    problem.model.add_subsystem("system", component, promotes=["*"])
    problem.setup()
    for name, value in inputs.items():
        problem[name] = value
    problem.run_model()
    return problem


def check_partials(problem, step=1e-5):
    data = problem.check_partials(
        method="fd", form="central", step=step, step_calc="rel_element", out_stream=None
    )
    # As elasticities, so that tiny probabilities cannot pass on an absolute tolerance.
    for (output, name), pair in data["system"].items():
        scale = problem[name].ravel() / problem[output][:, None]
        assert np.ravel(pair["J_fwd"] * scale) == pytest.approx(
            np.ravel(pair["J_fd"] * scale), rel=1e-4, abs=2e-6
        )
    assert_check_partials(data, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("load", [LOAD, mr.Weibull(2000, 300), stats.lognorm(0.1, scale=2000)])
def test_partials_of_the_probability(load):
    event = mr.series("a", mr.parallel("b", "c"))
    component = SharedLoadComp(names=list("abc"), load=load, event=event, strength=FAMILIES)
    means, stds = [3500, 1400, 2000], [350, 130, 300]
    check_partials(solved(component, strength_mean=means, strength_std=stds, share=[1, 0.5, 0.7]))


def test_values_and_units():
    known = solved(
        SharedLoadComp(names=list("abc"), load=LOAD, units="kN"),
        strength_mean=[3500, 3200, 4000],
        strength_std=[350, 260, 400],
    )
    assert known["pf"] == pytest.approx(2.295017e-4, rel=1e-6)
    assert known.get_val("load_mean", units="MN") == pytest.approx(2)
    bounds = solved(SupplierBoundsComp(parts=parts(PF), load=LOAD))
    assert bounds["pf_lower"] == pytest.approx(2.289052e-4, rel=1e-6)
    assert bounds["beta_lower"] == pytest.approx(stats.norm.isf(2.299964e-4), rel=1e-6)


@pytest.mark.parametrize(
    ("listed", "load", "event"),
    [
        (parts(PF), LOAD, None),
        (parts([1e-3, 2e-3], FAMILIES[1:]), mr.Gumbel(2000, 200), mr.parallel("a", "b")),
    ],
)
def test_partials_of_bounds_at_corners(listed, load, event):
    check_partials(solved(SupplierBoundsComp(parts=listed, load=load, event=event)))


def test_partials_with_intervals():
    component = SupplierBoundsComp(
        parts=parts([(1e-4, 3e-4), (2e-3, 4e-3)]), load=LOAD, intervals=True
    )
    check_partials(solved(component, load_mean=[1900, 2100], load_std=[180, 230]))


def check_one_direction(problem):
    """One central difference through all inputs at once, where each run is a search."""
    names = ["part_pf", "safety_factor", "strength_cov", "load_mean", "load_std"]
    outputs = ["beta_lower", "beta_upper"]
    totals, rng = problem.compute_totals(outputs, names), np.random.default_rng(0)
    start = {name: problem[name].copy() for name in names}
    move = {name: 1e-4 * value * rng.normal(size=value.shape) for name, value in start.items()}
    ends = []
    for sign in (1, -1):
        for name in names:
            problem[name] = start[name] + sign * move[name]
        problem.run_model()
        ends.append(np.ravel([problem[output] for output in outputs]))
    linear = [sum(totals[out, name][0] @ move[name].ravel() for name in names) for out in outputs]
    assert linear == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


def test_partials_of_a_bound_between_the_corners():
    listed = parts([1e-4, 1e-2, 1e-2], safety_factor=(1, 9), cov=(0.03, 0.2))
    options = {"load": mr.Normal(1, 0.3), "event": mr.at_least(2, "a", "b", "c")}
    check_one_direction(solved(SupplierBoundsComp(parts=listed, **options)))


def test_partials_where_a_supplier_and_not_its_interval_limits_the_load():
    component = SupplierBoundsComp(
        parts=parts([(4e-6, 8e-6), (1e-4, 2e-4)]),
        load=LOAD,
        event=mr.series("a", "b"),
        intervals=True,
    )
    check_one_direction(solved(component, load_mean=[1900, 2100], load_std=[200, 2000]))


def test_a_driver_buys_the_cheapest_parts_that_meet_the_upper_bound():
    problem = om.Problem()
    model = problem.model
    prices = np.array([1.0, 2.0, 4.0])
    buy = om.ExecComp(
        ["part_pf = 10**-nines", "cost = sum(prices * nines)"],
        nines=np.full(3, 5.0),
        part_pf=np.ones(3),
        prices=prices,
        do_coloring=False,
    )
    model.add_subsystem("buy", buy, promotes=["*"])
    model.add_subsystem("system", SupplierBoundsComp(parts=parts(PF), load=LOAD), promotes=["*"])
    model.add_design_var("nines", lower=2, upper=7)
    model.add_objective("cost")
    model.add_constraint("beta_lower", lower=stats.norm.isf(1e-4))
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
    problem.setup()
    assert problem.run_driver().success
    # The worst case is all but independent, where the best pf is in proportion to the price.
    assert problem["part_pf"] == pytest.approx(1e-4 * prices / prices.sum(), rel=1e-3)


def test_an_impossible_point_is_an_analysis_error_that_names_the_part():
    with pytest.raises(om.AnalysisError, match="part 'b' cannot be met"):
        solved(SupplierBoundsComp(parts=parts(PF), load=LOAD), part_pf=[1e-4, 1e-20, 1e-4])
    with pytest.raises(om.AnalysisError, match="strength_mean must be positive"):
        solved(SharedLoadComp(names=["a"], load=LOAD), strength_mean=-1)
    with pytest.raises(mr.InputError, match="intervals=True"):
        solved(SupplierBoundsComp(parts=parts([(1e-4, 2e-4)]), load=LOAD))

"""Reliability allocation against a published case, closed forms and sampling."""

import numpy as np
import pytest
from scipy import special

import mdao_rel as mr
from mdao_rel.hierarchies.allocation import ReliabilityAllocation
from mdao_rel_cases import allocation

BOUNDS = {"std": 0.005, "lower": 0.5, "upper": 0.99}


@pytest.mark.slow
def test_the_bundled_case_reaches_its_fixed_point():
    result = allocation.build().optimize("moments")
    assert result.success
    assert result.objective == pytest.approx(1.285649, abs=5e-5)
    design = [0.942515, 0.769729, 0.788409, 0.644771, 0.40080, 0.26457, 0.804937, 0.625175]
    assert list(result.design.values()) == pytest.approx([*design, 0.956836, 0.940373], abs=2e-3)
    sampled = (
        allocation.build()
        .as_study()
        .analyze("system.lower", "monte-carlo", design=result.design, cov=0.03, seed=0)
    )
    assert sampled.pf == pytest.approx(1 - 0.9484, rel=0.1)


@pytest.mark.parametrize("method", ["cascade", "all-in-one"])
def test_the_bundled_case_reaches_the_first_order_optimum(method):
    result = allocation.build().optimize(method)
    assert result.success
    assert result.objective == pytest.approx(1.287211, abs=2e-5)
    if method == "all-in-one":
        assert result.evaluations < 600  # its flat, concave optimum must not be taken for a kink


def test_nested_subsystems_of_equal_parts_get_equal_shares():
    problem = ReliabilityAllocation(mr.series("a", "rest"), reliability=0.7, confidence=0.9)
    problem.add_subsystem("rest", mr.series("b", "last"))
    problem.add_subsystem("last", "c")
    for name, start in zip("abc", (0.8, 0.9, 0.95), strict=True):
        problem.add_component(name, lambda r: -np.log(1 - r), val=start, **BOUNDS)
    result = problem.optimize()
    assert result.success
    # By symmetry the design point lies equally far below each mean.
    each = 0.7 ** (1 / 3) + special.ndtri(0.9) * BOUNDS["std"] / np.sqrt(3)
    assert list(result.design.values()) == pytest.approx([each] * 3, abs=3e-4)


def test_parts_without_scatter_just_reach_the_goal():
    problem = ReliabilityAllocation(mr.series("a", "pair"), reliability=0.9, confidence=0.95)
    problem.add_subsystem("pair", mr.parallel("b", "c"))
    for name in "abc":
        problem.add_component(name, lambda r: 1 / (1 - r), std=0.0, lower=0.3, upper=0.999)
    result = problem.optimize()
    spares = np.linspace(0.7, 0.99, 30_000)
    costs = 2 / (1 - spares) + 1 / (1 - 0.9 / (1 - (1 - spares) ** 2))
    assert result.success
    assert result.objective == pytest.approx(costs.min(), rel=1e-4)


def test_a_mean_near_one_may_scatter_beyond_it():
    problem = ReliabilityAllocation("pair", reliability=0.9999, confidence=0.6)
    problem.add_subsystem("pair", mr.parallel("a", "b"))
    problem.add_component("a", lambda r: -np.log(1 - r), std=0.01, lower=0.995, upper=0.995)
    problem.add_component("b", lambda r: -np.log(1 - r), std=0.0, lower=0.5, upper=0.9999)
    worst = 0.005 + 0.01 * special.ndtri(0.6)
    assert problem.optimize().design["pair.b"] == pytest.approx(1 - 1e-4 / worst, abs=2e-5)


def test_wrong_declarations_are_refused():
    def declared(event, **subsystems):
        problem = ReliabilityAllocation(event, reliability=0.9, confidence=0.9)
        for name in "ab":
            problem.add_component(name, lambda r: r, **BOUNDS)
        for name, failure in subsystems.items():
            problem.add_subsystem(name, failure)
        return problem

    for problem, words in (
        (declared(mr.series("a", "s"), s=mr.series("a", "b")), "'a' is in both 'system' and 's'"),
        (declared("s", s="a"), "No event names 'b'"),
        (declared("s", s=mr.series("a", "b", "c")), "in 's': 'c'"),
        (declared("a", s=mr.series("b", "t"), t="s"), "cycle"),
    ):
        with pytest.raises(mr.InputError, match=words):
            problem.optimize()
    with pytest.raises(mr.InputError, match="confidence is a probability"):
        ReliabilityAllocation("a", reliability=0.9, confidence=95)
    with pytest.raises(mr.InputError, match="cost of 'c' is a function"):
        declared("a").add_component("c", 3.0, **BOUNDS)
    with pytest.raises(mr.InputError, match="'a' is taken"):
        declared("a").add_subsystem("a", "b")


def test_an_event_over_components_alone_needs_no_subsystem():
    problem = ReliabilityAllocation(mr.series("a", "b"), reliability=0.8, confidence=0.9)
    for name in "ab":
        problem.add_component(name, lambda r: -np.log(1 - r), **BOUNDS)
    each = np.sqrt(0.8) + special.ndtri(0.9) * BOUNDS["std"] / np.sqrt(2)
    assert list(problem.optimize().design.values()) == pytest.approx([each] * 2, abs=3e-4)

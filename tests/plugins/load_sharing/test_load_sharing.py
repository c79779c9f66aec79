"""Chains and simulation of load-sharing systems, against published values and closed forms."""

from dataclasses import replace
from functools import cache
from itertools import product
from math import comb

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, sparse, stats

import mdao_rel as mr
import mdao_rel_load_sharing as ls
from mdao_rel_load_sharing import long_run
from mdao_rel_load_sharing.transient import Transient

pytestmark = pytest.mark.filterwarnings("ignore:The paper's rule ignores")

THREE = {"a": mr.Normal(55, 5), "b": mr.Normal(60, 6), "c": mr.Normal(65, 7)}
LOAD = mr.Normal(100, 12)
TIMED = ls.Mission(time=300, rate=4)
ONCE = ls.Mission(loads=1)


def three(rule, **options):
    return ls.LoadSharingSystem(list(THREE), load=LOAD, rule=rule, **options)


def assert_agrees(sampled, pf):
    assert abs(sampled.pf - pf) < 3.5 * np.sqrt(pf * (1 - pf) / sampled.details["missions"])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("paper", [1, 0.95451339, 0.00648819, 0.54827358]),
        ("redrawn", [0.99959100, 0.95116671, 0.00630835, 0.54486087]),
        ("kept", [0.99959100, 0.98126485, 0.85054495, 0.93163705]),
    ],
)
def test_three_members_under_a_common_load(rule, expected):
    missions = [ONCE, ls.Mission(loads=100), ls.Mission(loads=10_000), TIMED]
    found = [ls.assess(three(rule), mission, THREE).reliability for mission in missions]
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("rule", "loads"), [("paper", 1991.635), ("redrawn", 1975.436)])
def test_mean_loads_to_failure(rule, loads):
    assert ls.assess(three(rule), ONCE, THREE).mttf == pytest.approx(loads, abs=1e-3)
    assert ls.assess(three(rule), TIMED, THREE).mttf == pytest.approx(loads / 4, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "pf"), [("a", 3.5517071e-4), ("b", 1.0675366e-4), ("c", 4.2111981e-5)]
)
def test_which_member_fails_first(kind, pf):
    assert ls.assess(three("paper", failure=kind), ONCE, THREE).pf == pytest.approx(pf, rel=1e-7)


@pytest.mark.parametrize(
    ("rule", "down", "mttf", "reliability"),
    [("paper", 2.690163e-3, 897.4712, 0.71632446), ("redrawn", 8.712201e-3, 538.1774, 0.57272289)],
)
def test_two_out_of_three_with_repair(rule, down, mttf, reliability):
    system = three(rule, failure=mr.at_least(2, *THREE), repair=0.5)
    found = ls.assess(system, TIMED, THREE)
    assert (found.unavailability, found.mttf) == pytest.approx((down, mttf), rel=2e-7)
    assert found.reliability == pytest.approx(reliability, abs=1e-8)


@pytest.mark.parametrize("rule", ["paper", "redrawn", "kept"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "sharing": "proportional",
            "weights": [1, 1.2, 1.2, 1],
            "failure": mr.at_least(2, "a", "b"),
        },
        {"sharing": "nearest-neighbour", "failure": mr.fails("a[0]") & "b"},
        {"sharing": "nearest-neighbour-ring"},
    ],
)
def test_simulation_agrees_with_the_chain(rule, options):
    laws = {"a": mr.Weibull(40, 9), "b": stats.lognorm(0.2, scale=45)}
    system = ls.LoadSharingSystem(
        ["a", "b", "a", "a"], load=mr.Gumbel(90, 15), rule=rule, **options
    )
    mission = ls.Mission(loads=6) if "failure" in options else ls.Mission(time=2, rate=3)
    sampled = ls.simulate(system, mission, laws, missions=6000)
    assert_agrees(sampled, ls.assess(system, mission, laws).pf)


@pytest.mark.parametrize("rule", ["paper", "redrawn"])
@pytest.mark.parametrize("mission", [ls.Mission(loads=150), ls.Mission(time=75, rate=2)])
def test_simulation_agrees_with_repair(rule, mission):
    system = replace(
        three(rule, failure=mr.at_least(2, *THREE), repair=0.6, crews=1), load=mr.Normal(120, 12)
    )
    exact, sampled = (
        ls.assess(system, mission, THREE),
        ls.simulate(system, mission, THREE, missions=2000),
    )
    assert_agrees(sampled, exact.pf)
    # A mission begins intact, which spares it a few percent of the steady downtime.
    assert sampled.details["unavailability"] == pytest.approx(exact.unavailability, rel=0.1)


def test_a_repaired_member_with_kept_strength_is_a_new_one():
    system = ls.LoadSharingSystem({"a": 1}, load=50, rule="kept", repair=1.0)
    sampled = ls.simulate(system, ls.Mission(loads=20), {"a": mr.Normal(50, 5)}, missions=20_000)
    # Each member is a coin toss, so on average one load finds a weak one.
    assert sampled.details["unavailability"] == pytest.approx(1 / 20, rel=0.04)


@cache
def daniels(count, load, law):
    """The failure of an equal bundle, by Daniels's alternating recursion in long arithmetic."""
    with mpmath.workdps(200):
        p = [mpmath.ncdf(mpmath.mpf(load) / n, *law) for n in range(1, count + 1)]
        fails = [mpmath.mpf(1)]
        for n in range(1, count + 1):
            terms = (
                comb(n, r) * (-1) ** (r + 1) * p[n - 1] ** r * fails[n - r] for r in range(1, n + 1)
            )
            fails.append(mpmath.fsum(terms))
        return float(fails[-1])


@pytest.mark.parametrize("rule", ["redrawn", "kept"])
@pytest.mark.parametrize(("count", "load"), [(5, 30), (40, 1100), (200, 6400)])
def test_a_bundle_keeps_its_relative_accuracy(rule, count, load):
    system = ls.LoadSharingSystem({"wire": count}, load=load, rule=rule)
    found = ls.assess(system, ONCE, {"wire": mr.Normal(50, 5)})
    assert found.pf == pytest.approx(daniels(count, load, (50, 5)), rel=1e-9, abs=0)


def test_a_rare_failure_needs_a_rare_load():
    system = ls.LoadSharingSystem({"a": 1}, load=mr.Normal(100, 20), rule="redrawn")
    found = ls.assess(system, ls.Mission(loads=10**9), {"a": mr.Normal(400, 15)})
    assert found.pf == pytest.approx(1e9 * stats.norm.sf(12), rel=1e-7, abs=0)
    assert found.mttf == pytest.approx(1 / stats.norm.sf(12), rel=1e-7)


def test_strengths_far_narrower_than_the_load():
    system = ls.LoadSharingSystem({"a": 1}, load=mr.Normal(100, 20), rule="kept")
    exact = integrate.quad(
        lambda s: stats.norm.pdf(s, 170, 0.5) * -np.expm1(500 * stats.norm.logcdf(s, 100, 20)),
        165,
        175,
    )[0]
    found = ls.assess(system, ls.Mission(loads=500), {"a": mr.Normal(170, 0.5)})
    assert found.pf == pytest.approx(exact, rel=1e-7)


def test_two_coarse_sums_that_agree_by_chance_do_not_end_the_integral():
    def gap(mean):
        z = np.arange(-7, 8.1, 0.25)
        terms = stats.norm.pdf(z) * stats.norm.cdf(100 + 20 * z, mean)
        return terms[::2].sum() - terms[1::2].sum()

    mean = optimize.brentq(gap, 170, 171)
    system = ls.LoadSharingSystem({"a": 1}, load=mr.Normal(100, 20), rule="redrawn")
    exact = stats.norm.sf((mean - 100) / np.hypot(20, 1))
    assert ls.assess(system, ONCE, {"a": mr.Normal(mean, 1)}).pf == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("squares", [True, False])
def test_a_defective_matrix(squares):
    def survival(first, second, span, is_discrete):
        moves = sparse.csr_array(([first, second], ([0, 1], [1, 2])), (3, 3))
        chain = Transient(moves, np.array([span]), is_discrete, 2)
        chain._squares = squares
        return chain.probabilities(np.array([[1.0], [1.0], [0.0]])).item()

    assert survival(0.002, 0.002, 300.0, False) == pytest.approx(1.6 * np.exp(-0.6), rel=1e-12)
    assert survival(0.02, 0.02, 100.0, True) == pytest.approx(0.4032717108, abs=1e-10)


@pytest.mark.parametrize(
    ("indices", "rate", "span", "expected"),
    [((3.460500, 0.821451), None, 100.0, 0.9499931), ((4.090396, 1.212010), 4, 300.0, 0.9499995)],
)
def test_the_beams_with_simultaneous_failure_but_no_cascade(indices, rate, span, expected):
    p, q = stats.norm.sf(indices)
    moves = (rate or 1) * sparse.csr_array(
        np.array([[0, 2 * p * (1 - p), p**2], [0, 0, q], [0, 0, 0]])
    )
    pf = Transient(moves, np.array([span]), rate is None, 2).probabilities(np.eye(3))[0, 2]
    assert 1 - pf == pytest.approx(expected, abs=2e-7)


def test_stepping_and_squaring_agree_with_the_frechet_derivative():
    rng = np.random.default_rng(1)
    rates = rng.random((5, 5)) * (1 - np.eye(5)) * [[1], [1], [1], [1], [0]] * [1, 1, 1, 1, 0.01]
    generator, members = rates - np.diag(rates.sum(axis=1)), np.eye(5)[4]
    direction = np.outer(np.eye(5)[1], np.eye(5)[4] - np.eye(5)[1])
    exact = linalg.expm_frechet(90 * generator, 90 * direction)[1][0, 4]
    for squares in (True, False):
        chain = Transient(sparse.csr_array(rates), np.array([90.0]), False, 4)
        chain._squares = squares
        found = chain.gradient(0, members, sparse.eye_array(5), np.array([1]), np.array([4]))
        assert found.item() / chain.pace == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(("a", "b"), [(0.03, 0.06), (3e-19, 6e-19)])
def test_long_run_figures_lose_no_digits_to_fast_repair(a, b):
    mu, is_down = 0.5, np.array([False, False, True])
    moves = sparse.csr_array(np.array([[0, a, 0], [mu, 0, b], [0, mu, 0]]))
    mttf = long_run.time_to_failure(moves, is_down)[0]
    assert mttf == pytest.approx((a + b + mu) / (a * b), rel=1e-13)
    exact = a * b / mu**2 / (1 + a / mu + a * b / mu**2)
    assert long_run.unavailability(moves, is_down)[0] == pytest.approx(exact, rel=1e-13, abs=0)


@pytest.mark.parametrize("options", [{}, {"repair": 0.3, "failure": mr.at_least(7, "a")}])
def test_lumping_changes_nothing(options):
    """Nine members one by one have enough states for the sparse and the blocked solvers."""
    laws, mission = {"a": mr.Normal(50, 20)}, ls.Mission(time=5, rate=2)
    lumped = ls.LoadSharingSystem({"a": 9}, load=130, rule="paper", **options)
    apart = replace(lumped, sharing=lambda working: working / working.sum())
    one, other = ls.assess(lumped, mission, laws), ls.assess(apart, mission, laws)
    for name in ("pf", "mttf", "unavailability", "ignored"):
        assert (getattr(other, name) or 0) == pytest.approx(
            getattr(one, name) or 0, rel=1e-9, abs=0
        )


@settings(max_examples=15)
@given(
    means=st.lists(st.floats(30, 80), min_size=2, max_size=4),
    load=st.floats(40, 160),
    sharing=st.sampled_from(["equal", "nearest-neighbour", "nearest-neighbour-ring"]),
)
def test_the_cascade_matches_an_enumeration(means, load, sharing):
    """Between two successive loads that a member can meet, its exact strength does not matter."""
    laws = {f"m{k}": stats.norm(mean, 12) for k, mean in enumerate(means)}
    system = ls.LoadSharingSystem(list(laws), load=load, rule="redrawn", sharing=sharing)
    states = np.array(list(product([False, True], repeat=len(laws))))
    carried = dict(zip(map(bytes, states), load * system._shares(states), strict=True))
    bands = []
    for k, law in enumerate(laws.values()):
        edges = np.unique([-np.inf, *(loads[k].round(9) for loads in carried.values()), np.inf])
        bands.append(list(zip(edges[1:] - 1e-8, np.diff(law.cdf(edges)), strict=True)))
    pf = 0.0
    for chosen in product(*bands):
        (strengths, chances), working = np.transpose(chosen), np.ones(len(laws), dtype=bool)
        for _ in laws:
            working = working & (strengths > carried[bytes(working)])
        pf += chances.prod() * (not working.any())
    for rule in ("redrawn", "kept"):
        assert ls.assess(replace(system, rule=rule), ONCE, laws).pf == pytest.approx(pf, rel=1e-7)


@settings(max_examples=10)
@given(count=st.integers(1, 6), loads=st.integers(2, 500), share=st.floats(20, 40))
def test_redrawing_never_helps(count, loads, share):
    system = ls.LoadSharingSystem(
        {"a": count}, load=mr.LogNormal(count * share, cov=0.1), rule="kept"
    )
    mission, laws = ls.Mission(loads=loads), {"a": mr.Normal(50, 6)}
    kept, redrawn = (ls.assess(replace(system, rule=r), mission, laws) for r in ("kept", "redrawn"))
    assert kept.pf <= redrawn.pf * (1 + 1e-9)
    assert np.all(np.diff(kept.plot.series[0].y) <= 1e-12)


@pytest.mark.parametrize(
    ("sharing", "expected"),
    [("nearest-neighbour", [0, 2.5, 0, 1.5, 1]), ("nearest-neighbour-ring", [0, 2, 0, 1.5, 1.5])],
)
def test_neighbours_take_the_load(sharing, expected):
    system = ls.LoadSharingSystem({"a": 5}, load=5, rule="kept", sharing=sharing)
    assert 5 * system._shares(np.array([[0, 1, 0, 1, 1]], dtype=bool))[0] == pytest.approx(expected)


def test_an_event_that_a_further_failure_ends():
    only_a = mr.fails("a") & ~mr.fails("b")
    system = replace(three("redrawn", failure=only_a), load=mr.Normal(130, 12))
    mission = ls.Mission(loads=5)
    assert_agrees(ls.simulate(system, mission, THREE), ls.assess(system, mission, THREE).pf)


def test_the_papers_rule_warns_where_weak_members_look_safe():
    system, p = ls.LoadSharingSystem({"a": 2}, load=130, rule="paper"), stats.norm.cdf(3)
    with pytest.warns(mr.ReliabilityWarning, match="several members at once"):
        found = ls.assess(system, ls.Mission(loads=10), {"a": mr.Normal(50, 5)})
    assert found.reliability > 0.95
    assert found.ignored == pytest.approx(p**2 / (1 - (1 - p) ** 2), rel=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"members": "bolt"}, "members is a dict"),
        ({"members": {"a": 2.5}}, "whole number"),
        ({"members": {"a": 10**9}}, "limited to 10,000"),
        ({"rule": "exact"}, "'paper', 'redrawn', 'kept'"),
        ({"load": -1}, "positive"),
        ({"load": mr.Normal(std=1)}, "no mean"),
        ({"load": "heavy"}, "distribution"),
        ({"sharing": "local"}, "nearest-neighbour"),
        ({"sharing": "proportional"}, "needs weights"),
        ({"sharing": "proportional", "weights": [1]}, "each of the 2"),
        ({"weights": [1, 2]}, "weights go with"),
        ({"sharing": lambda working: 50.0 * working}, "add up to 100"),
        ({"sharing": lambda working: [0.5, 0.5]}, "failed member"),
        ({"sharing": lambda working: 0.5}, "for each of the 2"),
        ({"sharing": lambda w: w * w.sum() / 4, "rule": "kept"}, "lower a survivor's load"),
        ({"failure": "b"}, "Unknown member 'b'"),
        ({"failure": mr.at_least(3, "a")}, "never occur"),
        ({"failure": ~mr.fails("a")}, "before any member"),
        ({"crews": 1}, "without repair"),
        ({"repair": 2.0}, "is a probability"),
        ({"repair": 0.5, "rule": "kept"}, "Use simulate"),
        ({"members": {"a": 15}, "sharing": "nearest-neighbour"}, "32,768 states.*simulate"),
        ({"members": {"a": 5000}, "sharing": "nearest-neighbour"}, "over 1e.*simulate"),
        ({"members": {"a": 300}, "rule": "kept"}, "300 members.*simulate"),
        ({"members": ["a", "b"]}, "strength of 'b'"),
    ],
)
def test_bad_systems_are_refused(options, words):
    options = {"members": {"a": 2}, "load": 10, "rule": "paper"} | options
    with pytest.raises(mr.InputError, match=words):
        ls.assess(ls.LoadSharingSystem(**options), ONCE, {"a": mr.Normal(9, 1)})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time": 1},
        {"loads": 1, "rate": 1},
        {"loads": 0},
        {"loads": 1.5},
        {"time": np.nan, "rate": 1},
    ],
)
def test_bad_missions_are_refused(options):
    with pytest.raises(mr.InputError):
        ls.Mission(**options)


def test_an_endless_simulation_is_refused():
    with pytest.raises(mr.InputError, match="fewer missions"):
        ls.simulate(three("paper"), ls.Mission(loads=10**6), THREE)

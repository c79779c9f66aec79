"""One probability of failure for several elements, against exact probabilities."""

import numpy as np
import pytest
from hierarchy_problems import members
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import mdao_rel as mr

LAWS = mr.Normal(2, 0.2), mr.Gumbel(2, 0.4), mr.LogNormal(2, 0.6)


def best_sizes(prices, laws, probability, pf):
    """Independent parts, whose failures the `probability` combines."""
    tails = [law.to_scipy() for law in laws]

    def sizes(beta):
        return np.array(
            [tail.isf(special.ndtr(-own)) for tail, own in zip(tails, beta, strict=True)]
        )

    found = optimize.minimize(
        lambda beta: sizes(beta) @ prices / sum(prices),
        np.full(len(laws), 3.0),
        bounds=[(-2, 7)] * len(laws),
        constraints={"type": "ineq", "fun": lambda b: np.log(pf / probability(special.ndtr(-b)))},
        tol=1e-12,
    )
    return sizes(found.x), found.x


def any_fails(p):
    return -np.expm1(np.log1p(-p).sum())


@pytest.mark.slow
@settings(max_examples=6)
@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3), st.floats(-7, -2))
def test_a_budget_is_shared_at_the_least_cost(log_prices, log_pf):
    prices, pf = 10.0 ** np.array(log_prices), 10.0**log_pf
    result = members(prices, LAWS, pf=pf).optimize()
    sizes = best_sizes(prices, LAWS, any_fails, pf)[0]
    assert result.success
    assert result.objective == pytest.approx(sizes @ prices, rel=3e-4)
    reached = [law.to_scipy().sf(s) for law, s in zip(LAWS, result.design.values(), strict=True)]
    assert any_fails(np.array(reached)) == pytest.approx(pf, rel=0.01)


def test_each_element_gets_its_share_and_its_price():
    prices = np.array([1.0, 3.0, 2.0])
    result = members(prices, LAWS, pf=1e-3).optimize()
    beta = best_sizes(prices, LAWS, any_fails, 1e-3)[1]
    for k, (own, law) in enumerate(zip(result.budgets["budget"].values(), LAWS, strict=True)):
        ends = law.to_scipy().isf(special.ndtr(-beta[k] + np.array([1e-4, -1e-4])))
        assert own["pf"] == pytest.approx(special.ndtr(-beta[k]), rel=0.03)
        assert own["share"] == pytest.approx(special.ndtr(-beta[k]) / 1e-3, rel=0.03)
        assert own["price"] == pytest.approx(prices[k] * np.diff(ends)[0] / 2e-4, rel=0.03)
    assert "cost of a unit of beta" in str(result)


def test_parts_under_one_load_fail_together_and_need_no_split():
    hierarchy = members([1.0, 5.0, 2.0], [LAWS[1]] * 3, pf=1e-4)
    hierarchy.add_linking_var("load", ["part0", "part1", "part2"])
    result = hierarchy.optimize()
    assert result.success
    assert list(result.design.values()) == pytest.approx([LAWS[1].to_scipy().isf(1e-4)] * 3, 1e-3)


@pytest.mark.parametrize(
    ("event", "probability"),
    [
        (mr.parallel, np.prod),
        (
            lambda a, b, c: mr.series(a, mr.parallel(b, c)),
            lambda p: any_fails(np.array([p[0], p[1] * p[2]])),
        ),
    ],
)
def test_redundant_elements_share_a_budget_too(event, probability):
    prices, laws = np.array([1.0, 1.2, 0.9]), [mr.Normal(2, 0.3)] * 3
    result = members(prices, laws, event, pf=1e-5).optimize()
    reached = laws[0].to_scipy().sf(list(result.design.values()))
    assert result.success
    assert probability(reached) == pytest.approx(1e-5, rel=0.02)
    assert result.objective <= 1.001 * best_sizes(prices, laws, probability, 1e-5)[0] @ prices

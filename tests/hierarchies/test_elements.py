"""Elements of every kind: with states, integers, noise and failed runs, and on executors."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from hierarchy_problems import LIMIT, Hierarchy, chain, cheapest_chain, glider, glider_area, rod

import mdao_rel as mr


def under_a_limit(**children):
    """A parent whose children's stretches may add up to the limit, with index 3."""
    top = mr.Study(lambda **parts: {"total": sum(parts.values())})
    top.add_limit_state("total", upper=LIMIT)
    top.add_reliability_constraint("total", beta=3)
    hierarchy = Hierarchy()
    hierarchy.add_element("top", top)
    for name, (study, driver) in children.items():
        hierarchy.add_element(name, study, parent="top", responses={"stretch": name}, driver=driver)
    if len(children) > 1:
        hierarchy.add_linking_var("load", list(children))
    return hierarchy


def loaded(model, **design):
    study = mr.Study(model)
    for name, declared in design.items():
        study.add_design_var(name, **declared)
    study.add_random_var("load", mr.Normal(1, 0.1))
    study.add_objective("cost")
    return study


AREA = {"val": 3.0, "lower": 0.1, "upper": 50}


def test_an_elements_state_is_solved_for_every_load():
    def spring(area, load, travel):
        return {"cost": area, "stretch": travel, "balance": area * travel**3 - load}

    study = loaded(spring, area=AREA, travel={"val": 1.0, "lower": 0.01, "upper": 9})
    study.add_constraint("balance", equals=0)
    study.add_state("travel", solves="balance")
    result = under_a_limit(spring=(study, None), rod=(rod(1.0), None)).optimize()
    travels = np.linspace(0.5, 1.9, 20_000)
    assert result.success
    assert result.objective == pytest.approx(1.3 * np.min(travels**-3 + 1 / (2 - travels)), 1e-4)
    assert result.design["spring.travel"] == pytest.approx(result.design["spring.area"] ** (-1 / 3))


def cable(length, price):
    def model(strands, load):
        return {"cost": price * strands, "stretch": length * load / strands}

    return loaded(model, strands={"val": 20, "lower": 1, "upper": 30, "integer": True}), "ga"


def test_integers_alone_are_traded_between_elements():
    lengths, prices = np.array([5.4, 2.4, 4.0]), np.array([1.6, 1.5, 1.9])
    cables = {name: cable(*own) for name, *own in zip("abc", lengths, prices, strict=True)}
    result, strands = (
        under_a_limit(**cables).optimize(),
        np.array([*product(range(1, 31), repeat=3)]),
    )
    assert result.success
    assert result.objective == pytest.approx(
        min(strands[1 / strands @ lengths <= LIMIT / 1.3] @ prices)
    )


def test_elements_choose_integers_with_a_genetic_driver_of_their_own():
    result = under_a_limit(a=cable(3, 1.0), b=cable(5, 0.7), rod=(rod(1.0), None)).optimize()
    left = {n: LIMIT / 1.3 - 3 / n[0] - 5 / n[1] for n in product(range(1, 31), repeat=2)}
    costs = {n: n[0] + 0.7 * n[1] + 1 / own for n, own in left.items() if own > 0.02}
    best = min(costs, key=costs.get)
    assert result.success
    assert (result.design["a.strands"], result.design["b.strands"]) == best
    assert result.objective == pytest.approx(costs[best], rel=1e-4)


def test_a_global_driver_takes_its_element_to_a_better_valley():
    def model(area, shape, load):
        price = 2 + 0.3 * shape + (shape**2 - 1) ** 2
        return {"cost": price * area, "stretch": load / area}

    def optimum(driver):
        study = loaded(model, area=AREA, shape={"val": 1.0, "lower": -2, "upper": 2})
        return under_a_limit(odd=(study, driver), rod=(rod(4.0), None)).optimize()

    shapes = np.linspace(-2, 2, 40_001)
    price = np.min(2 + 0.3 * shapes + (shapes**2 - 1) ** 2)
    assert optimum(None).design["odd.shape"] > 0
    assert optimum("de").objective == pytest.approx(cheapest_chain(prices=(price, 1.0)), rel=1e-4)


def test_a_noisy_element_is_coordinated_to_within_its_noise():
    def model(area, load):
        noise = 1 + 1e-5 * np.sin(1e9 * (area + np.pi * load))
        return {"cost": area * noise, "stretch": load / area * noise}

    result = under_a_limit(noisy=(loaded(model, area=AREA), None), rod=(rod(4.0), None)).optimize()
    areas = np.array([*result.design.values()])
    assert result.success
    assert areas.sum() == pytest.approx(cheapest_chain(), rel=2e-3)
    assert (LIMIT / np.sum([1, 4] / areas) - 1) / 0.1 == pytest.approx(3, abs=0.01)


def test_designs_at_which_an_element_fails_are_stepped_round():
    def model(area, load):
        if area < 1.8:
            raise mr.ConvergenceError("the mesh is tangled")
        return {"cost": area, "stretch": load / area}

    fragile = loaded(model, area=AREA | {"val": 3.3})
    hierarchy = under_a_limit(fragile=(fragile, None), rod=(rod(4.0), None))
    result = hierarchy.optimize(start={"rod.area": 30})
    assert result.success
    assert result.failed_runs
    assert result.objective == pytest.approx(cheapest_chain(), rel=1e-4)


def test_independent_elements_run_side_by_side():
    meeting, met = threading.Barrier(2), []

    def model(area, load):
        if not met and area != AREA["val"] and abs(area - AREA["val"]) > 0.01:
            met.append(meeting.wait(20))
        return {"cost": area, "stretch": load / area}

    pair = {name: (loaded(model, area=AREA), None) for name in "ab"}
    with ThreadPoolExecutor(4) as executor:
        assert under_a_limit(**pair).optimize(executor=executor).success
    assert met


def test_an_executor_and_a_cache_do_not_change_the_result():
    alone = chain().optimize(cache="runs.db")
    with ThreadPoolExecutor(2) as executor:
        together = chain().optimize(executor=executor)
    resumed = chain().optimize(cache="runs.db")
    assert together.design == alone.design == resumed.design
    assert resumed.evaluations < 0.1 * together.evaluations
    assert together.evaluations == sum(together.element_evaluations.values())


@pytest.mark.slow
def test_a_loop_runs_on_other_processes():
    result = glider().optimize(executor=2)
    assert result.design["spar.area"] == pytest.approx(glider_area(), rel=1e-3)

"""The bundled cases against values recomputed independently of this package."""

import numpy as np
import pytest
from scipy import special

import mdao_rel as mr
from mdao_rel_cases import cantilever, engine, truss, truss_progressive


def test_cantilever():
    result = cantilever.build().optimize()
    assert result.objective == pytest.approx(9.52025, abs=1e-4)


@pytest.mark.parametrize(
    ("target", "power", "design", "far"),
    [
        ("component", 50.966934, [82.133333, 35.842986, 30.334488, 9.344576, 5.314095], 1.04967e-6),
        ("system", 51.100588, [82.142286, 35.836244, 30.364806, 9.317881, 5.364087], 2.76441e-6),
    ],
)
def test_engine_optima(target, power, design, far):
    result = engine.build(target).optimize()
    assert result.success
    assert result.objective == pytest.approx(power, abs=3e-4)
    assert list(result.design.values()) == pytest.approx(design, abs=5e-4)
    pf = {
        name: special.ndtr(-beta)
        for estimate in result.reliability.values()
        for name, beta in estimate.mode_beta.items()
    }
    active = [1.45249, 1.54602, 0.725689, 2.59428, 0.237249] if target == "system" else [1.3499] * 5
    assert [1e3 * pf[engine.LIMITS[i]] for i in (0, 2, 3, 5, 6)] == pytest.approx(active, rel=5e-3)
    assert pf["converter_speed"] == pytest.approx(far, rel=5e-3)
    if target == "component":
        distant = [result.reliability[engine.LIMITS[i]].beta for i in (1, 4, 8)]
        assert distant == pytest.approx([13.0220, 7.7975, 15.0362], abs=2e-3)


@pytest.mark.parametrize(
    ("design", "power", "pf"),
    [
        ([82.1333, 35.8430, 30.3345, 9.3446, 5.3141], 50.96701, 6.71121e-3),
        ([82.1419, 35.8456, 30.3641, 9.3174, 5.3598], 51.09778, 6.53736e-3),
        ([82.1434, 35.8394, 30.3639, 9.3194, 5.3621], 51.10116, 6.54839e-3),
    ],
)
def test_engine_at_the_published_designs(design, power, pf):
    design = dict(zip(engine.VARIABLES, design, strict=True))
    assert engine.engine(**design)["power"] == pytest.approx(power, abs=1e-5)
    estimate = engine.build().analyze(mr.series(*engine.LIMITS), design=design)
    assert estimate.pf == pytest.approx(pf, rel=3e-4)


@pytest.mark.parametrize(
    ("case", "law", "rho", "areas", "weight"),
    [
        (truss, "normal", 0, [17.83695, 13.22842], 103.36419),
        (truss, "normal", 0.25, [18.14106, 13.44663], 105.09721),
        (truss, "normal", 0.5, [18.43262, 13.62272], 106.62621),
        (truss, "normal", 0.75, [18.70403, 13.72041], 107.78464),
        (truss, "lognormal", 0, [18.17641, 13.50725], 105.43966),
        (truss, "lognormal", 0.25, [18.38203, 13.61764], 106.46280),
        (truss, "lognormal", 0.5, [18.57582, 13.69104], 107.30451),
        (truss, "lognormal", 0.75, [18.75482, 13.70092], 107.85032),
        (truss_progressive, "normal", 0, [19.91870, 14.44149], 114.10457),
        (truss_progressive, "normal", 0.25, [19.89087, 14.41038], 113.90141),
        (truss_progressive, "normal", 0.5, [19.82217, 14.33465], 113.40415),
        (truss_progressive, "normal", 0.75, [19.66012, 14.15950], 112.24524),
        (truss_progressive, "lognormal", 0, None, 113.35270),
        (truss_progressive, "lognormal", 0.75, None, 111.22003),
    ],
)
def test_truss_optima(case, law, rho, areas, weight):
    result = case.build(law, rho).optimize()
    assert result.success
    assert result.objective == pytest.approx(weight, abs=0.005)
    if areas:
        assert result.design["area"] == pytest.approx(areas, abs=0.01)


def test_truss_indices_and_importances():
    design = {"area": [17.83695, 13.22842]}
    estimate = truss.build().analyze(mr.at_least(2, "yields"), design=design)
    counts = [2, 4]
    assert list(estimate.mode_beta.values()) == pytest.approx(
        np.repeat([2.64809, 3.00737], counts), abs=1e-4
    )
    assert list(estimate.importance.values()) == pytest.approx(
        np.repeat([0.55288, 0.26328], counts), abs=2e-3
    )


def test_progressive_event_at_the_design_that_ignores_it():
    estimate = truss_progressive.build().analyze(
        truss_progressive.collapse(), design={"area": [17.89, 13.20]}
    )
    assert estimate.pf == pytest.approx(0.0119778, rel=2e-3)


@pytest.mark.slow
def test_six_free_areas_stay_symmetric_from_a_symmetric_start():
    result = truss_progressive.build(areas="free").optimize()
    assert result.design["area"] == pytest.approx(np.repeat([19.91870, 14.44149], [2, 4]), abs=0.02)

"""The examples of Nguyen, Song and Paulino (2010), against independently recomputed values."""

import numpy as np
import pytest
from scipy import stats

from mdao_rel import (
    InputError,
    ReliabilityWarning,
    at_least,
    fails,
    parallel,
    series,
    system_bounds,
    system_probability,
)
from mdao_rel.methods.system import system_index
from mdao_rel.methods.system.factors import least_squares_loadings, misfit

FIVE = dict.fromkeys("abcde", 3.0)
MATRIX = np.full((5, 5), 0.9)
MATRIX[0] = MATRIX[:, 0] = [1, 0.89, 0.88, 0.87, 0.86]
np.fill_diagonal(MATRIX, 1.0)
# The event, its probability, and the negated derivatives to the indices.
APPENDIX = [
    (
        series(*"abcde"),
        3.526016e-3,
        [2.425611e-3, 2.043535e-3, 2.093372e-3, 2.137760e-3, 2.177153e-3],
    ),
    (
        parallel(*"abcde"),
        2.321986e-4,
        [2.222816e-4, 1.565674e-4, 1.657224e-4, 1.746466e-4, 1.833492e-4],
    ),
    (
        series(*"abc") & series(*"bcd") & series(*"cde"),
        1.741737e-3,
        [2.865604e-4, 7.908306e-4, 35.63301e-4, 6.906934e-4, 3.780915e-4],
    ),
]


@pytest.mark.parametrize(("event", "pf", "slopes"), APPENDIX)
def test_five_components(event, pf, slopes):
    result = system_probability(event, FIVE, MATRIX)
    assert result.pf == pytest.approx(pf, rel=2e-4)
    assert abs(result.pf - pf) < result.error < 5e-3 * pf
    assert [-x for x in result.dpf_dbeta.values()] == pytest.approx(slopes, rel=2e-3)
    birnbaum = np.array(list(result.birnbaum.values()))
    assert birnbaum * stats.norm.pdf(3) == pytest.approx(slopes, rel=2e-3)


@pytest.mark.parametrize(
    ("case", "two_factors"),
    list(zip(APPENDIX, [3.526079e-3, 2.321896e-4, 1.740154e-3], strict=True)),
)
def test_msr_takes_two_factors_and_its_error_covers_the_fit(case, two_factors):
    event, pf, _ = case
    result = system_probability(event, FIVE, MATRIX, method="msr")
    assert result.pf == pytest.approx(two_factors, rel=1e-5)
    assert abs(result.pf - pf) < result.error


def test_least_squares_loadings():
    expected = [0.922372, 0.953908, 0.950402, 0.946923, 0.943469]
    assert np.abs(least_squares_loadings(MATRIX, 1)[:, 0]) == pytest.approx(expected, abs=1e-6)
    two = least_squares_loadings(MATRIX, 2)
    assert (misfit(MATRIX, two) ** 2).sum() / 2 == pytest.approx(1.877e-6, rel=1e-3)


def test_a_poor_factor_fit_is_not_silent():
    # Four independent pairs need four factors.
    names = list("abcdefgh")
    matrix = np.kron(np.eye(4), [[1, 0.7], [0.7, 1]])
    with pytest.warns(ReliabilityWarning) as caught:
        result = system_probability(series(names), dict.fromkeys(names, 2.0), matrix, method="msr")
    assert "common factors miss" in str(caught[0].message)
    exact = 1 - stats.multivariate_normal(cov=matrix[:2, :2]).cdf([2, 2]) ** 4
    assert 1e-3 * exact < abs(result.pf - exact) < result.error


def test_ditlevsen_bounds():
    bounds = system_bounds(series(*"abcde"), FIVE, MATRIX, method="ditlevsen")
    assert bounds == pytest.approx((2.309150e-3, 4.338774e-3), rel=1e-6)


def test_the_misprinted_matrix_is_refused():
    printed = MATRIX.copy()
    printed[2, 1] = 0.99
    with pytest.raises(InputError, match="not symmetric: 'b' with 'c'"):
        system_probability(series(*"abcde"), FIVE, printed)


def truss(diagonal, side, rho, members, load_factors):
    """Indices and directions of members' strengths against multiples of their share of the load."""
    area = np.array([diagonal] * 2 + [side] * 4)[members]
    share = np.array([0.707] * 2 + [0.5] * 4)[members] * load_factors
    strength = np.linalg.cholesky((1 - rho) * np.eye(6) + rho)[members] * 62 / 3
    rows = np.column_stack([-area[:, None] * strength, share * 445])
    lengths = np.linalg.norm(rows, axis=1)
    return (area * 745 / 3 - share * 4450) / lengths, rows / lengths[:, None]


def test_truss_importances():
    beta, rows = truss(17.83695, 13.22842, 0.0, np.arange(6), 1.0)
    indices = {f"g[{i}]": index for i, index in enumerate(beta)}
    result = system_probability(at_least(2, "g"), indices, rows @ rows.T)
    expected = [0.55288] * 2 + [0.26328] * 4
    assert result.pf == pytest.approx(1e-3, rel=1e-5)
    assert list(result.importance.values()) == pytest.approx(expected, abs=1e-5)
    by_direction = system_index(at_least(2, "g"), list(indices), beta, rows)
    assert by_direction.importance == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("diagonal", "side", "rho"),
    [(17.83695, 13.22842, 0.0), (18.43262, 13.62272, 0.5), (18.70403, 13.72041, 0.75)],
)
def test_truss_optima_meet_their_target(diagonal, side, rho):
    beta, rows = truss(diagonal, side, rho, np.arange(6), 1.0)
    result = system_index(at_least(2, *"abcdef"), "abcdef", beta, rows)
    assert result.pf == pytest.approx(1e-3, rel=5e-4)


@pytest.mark.parametrize(
    ("diagonal", "side", "rho", "pf"),
    [
        (17.89, 13.20, 0.0, 0.0119778),
        (19.94, 14.44, 0.0, 9.87117e-4),
        (19.68, 14.16, 0.75, 9.86981e-4),
    ],
)
def test_progressive_failure_written_out_with_all_36_events(diagonal, side, rho, pf):
    # When a member fails, the load doubles on the members of the other group.
    group = np.array([0, 1, 0, 0, 1, 0])
    after = [(first, other) for first in range(6) for other in range(6) if other != first]
    members = np.array([*range(6), *(other for _, other in after)])
    factors = np.array([1] * 6 + [1 + (group[first] != group[other]) for first, other in after])
    names = [f"E{i}" for i in range(1, 37)]
    survives = parallel([~fails(name) for name in names[:6]])
    for first in range(6):
        alone = [fails(names[i]) if i == first else ~fails(names[i]) for i in range(6)]
        rest = [~fails(name) for name in names[6 + 5 * first : 11 + 5 * first]]
        survives |= parallel(alone) & parallel(rest)
    beta, rows = truss(diagonal, side, rho, members, factors)
    result = system_probability(~survives, dict(zip(names, beta, strict=True)), rows @ rows.T)
    assert result.pf == pytest.approx(pf, rel=1e-3)
    assert abs(result.pf - pf) < result.error
    assert system_index(~survives, names, beta, rows).pf == pytest.approx(pf, rel=2e-3)

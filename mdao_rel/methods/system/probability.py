"""The probability of a system event, from its modes' indices and their correlation matrix."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import ReliabilityWarning
from mdao_rel.events.algebra import Event
from mdao_rel.methods.system.conditional import Conditioned
from mdao_rel.methods.system.inputs import checked_problem, factorised
from mdao_rel.methods.system.linear_system import PRECISE, LinearSystem, check_method
from mdao_rel.probability.distribution import log_normal_density


@dataclass(frozen=True)
class SystemProbability:
    """The result of `system_probability`. The dictionaries are by mode."""

    pf: float
    beta: float  # the generalised index, which stays accurate when pf underflows or rounds to 1
    error: float  # absolute, in pf
    dpf_dbeta: dict[str, float]
    importance: dict[str, float]  # P(the mode fails | the event)
    warnings: tuple[str, ...]
    _conditioned: Conditioned = field(repr=False, compare=False)

    @property
    def birnbaum(self) -> dict[str, float]:
        """The derivative of pf to each mode's own probability of failure."""
        return dict(zip(self.importance, self._conditioned.birnbaum.tolist(), strict=True))

    @property
    def dpf_dcorrelation(self) -> np.ndarray:
        """Entry (i, j) is the derivative to the correlation of that pair, both entries moving.

        It takes two system analyses for each mode, on first use.
        """
        return self._conditioned.dpf_dcorrelation.copy()


def system_probability(
    event: Event | str, beta: Mapping[str, float], correlation: ArrayLike, method: str = "auto"
) -> SystemProbability:
    """The probability of a failure event whose modes have jointly normal margins.

    `beta` maps each mode's name to its reliability index, and `correlation` follows its order.
    The matrix may be singular. `method` is "auto" (any matrix), "msr" (a fit of up to three common
    factors) or "independent" (ignores the matrix, for comparison). The result is deterministic.
    It is exact for linear margins to within its `error`, and first-order for any others.
    """
    check_method(method)
    event, names, indices, matrix = checked_problem(event, beta, correlation)
    system = LinearSystem(event, names, indices, factorised(matrix)[0])
    solution = system.solve(method, PRECISE, full=True, exact=True)
    for message in solution.warnings:
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    d_pf = -np.exp(log_normal_density(solution.index)) * solution.d_beta
    return SystemProbability(
        solution.pf,
        solution.index,
        solution.pf_error,
        dict(zip(names, d_pf.tolist(), strict=True)),
        dict(zip(names, np.clip(solution.importance, 0, 1).tolist(), strict=True)),
        solution.warnings,
        Conditioned(system, method),
    )

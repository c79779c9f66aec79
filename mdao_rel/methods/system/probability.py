"""The probability of a system event, from its modes' indices and their correlation matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import warn
from mdao_rel.events.algebra import Event
from mdao_rel.methods.system.conditional import Conditioned
from mdao_rel.methods.system.inputs import checked_problem, factorised
from mdao_rel.methods.system.linear_system import PRECISE, LinearSystem, check_method
from mdao_rel.probability.distribution import log_normal_density


@dataclass(frozen=True)
class SystemProbability:
    """The result of `system_probability`.

    Attributes
    ----------
    pf : float
        The probability of the event.
    beta : float
        The generalised reliability index, which stays accurate when `pf` underflows or rounds to 1.
    error : float
        An estimate of the absolute error of integration in `pf`. It does not include the error of
        linearising the limit states.
    dpf_dbeta : dict of str to float
        By mode, the derivative of `pf` with respect to the mode's reliability index.
    importance : dict of str to float
        By mode, the probability that the mode has failed, given the event.
    warnings : tuple of str
        The doubts about the result, which were also issued as `ReliabilityWarning`.
    """

    pf: float
    beta: float  # the generalised index, which stays accurate when pf underflows or rounds to 1
    error: float  # absolute, in pf
    dpf_dbeta: dict[str, float]
    importance: dict[str, float]  # P(the mode fails | the event)
    warnings: tuple[str, ...]
    _conditioned: Conditioned = field(repr=False, compare=False)

    @property
    def birnbaum(self) -> dict[str, float]:
        """The importance of each mode in the sense of Birnbaum (1969), computed on first use.

        It takes two system analyses for each mode. For an event of more than 50 modes it is counted
        from plain samples instead, and is less precise.

        Returns
        -------
        dict of str to float
            By mode, the derivative of `pf` with respect to the mode's own probability of failure.
        """
        return dict(zip(self.importance, self._conditioned.birnbaum.tolist(), strict=True))

    @property
    def dpf_dcorrelation(self) -> np.ndarray:
        """The derivatives of `pf` with respect to the correlations, computed on first use.

        They follow from the identity of Plackett (1954), and take two system analyses for each
        mode.

        Returns
        -------
        ndarray
            A symmetric matrix in the order of the modes. Entry (i, j) is the derivative with
            respect to the correlation of that pair, with both of its entries in the correlation
            matrix moving. It is NaN for two identical modes, where there is no derivative.
        """
        return self._conditioned.dpf_dcorrelation.copy()


def system_probability(
    event: Event | str, beta: Mapping[str, float], correlation: ArrayLike, method: str = "auto"
) -> SystemProbability:
    """Compute the probability of a failure event whose modes have jointly normal margins.

    Mode i fails when a standard normal variable exceeds its reliability index. The result is
    deterministic. It is exact for linear margins, to within its `error`, and a first-order
    approximation for any others.

    Parameters
    ----------
    event : Event or str
        The failure event, or the name of one mode. A name such as ``"s"`` stands for all of
        ``"s[0]"``, ``"s[1]"`` and so on.
    beta : mapping of str to float
        The reliability index of each mode, by name. An index may be negative or infinite.
    correlation : array_like
        The correlation matrix of the modes' margins, in the order of `beta`. It may be singular.
    method : {"auto", "msr", "independent"}, default "auto"
        ``"auto"`` takes any matrix. ``"msr"`` fits up to three common factors to the matrix and
        integrates over them. ``"independent"`` ignores the matrix, and is for comparison.

    Returns
    -------
    SystemProbability
        The probability, its error, the generalised reliability index and the sensitivities.

    Raises
    ------
    InputError
        If the method or a mode of the event is unknown, an index is NaN, or `correlation` is not a
        symmetric, positive semidefinite correlation matrix of the right size.

    Warns
    -----
    ReliabilityWarning
        If the error exceeds 3%, the factors fit the matrix poorly, or a probability of zero is not
        proven.

    See Also
    --------
    system_bounds : Bounds on the same probability.

    Notes
    -----
    ``"auto"`` integrates by quadrature if one common factor reproduces the matrix (Dunnett and
    Sobel 1955). Otherwise it samples one variable at a time (Genz 1992), with minimax exponential
    tilting (Botev 2017). ``"msr"`` is the matrix-based system reliability method of Song and Kang
    (2009), as Nguyen, Song and Paulino (2010) use it.

    Examples
    --------
    Two modes of index 0 and correlation 0.5 both fail with probability 1/4 + arcsin(0.5) / (2 pi),
    which is 1/3.

    >>> import mdao_rel as mr
    >>> beta, correlation = {"a": 0.0, "b": 0.0}, [[1, 0.5], [0.5, 1]]
    >>> result = mr.system_probability(mr.parallel("a", "b"), beta, correlation)
    >>> round(result.pf, 4)
    0.3333
    """
    check_method(method)
    event, names, indices, matrix = checked_problem(event, beta, correlation)
    system = LinearSystem(event, names, indices, factorised(matrix)[0])
    solution = system.solve(method, PRECISE, full=True, exact=True)
    for message in solution.warnings:
        warn(message, 2)
    d_pf = -np.exp(log_normal_density(solution.index)) * solution.d_beta
    each = d_pf, np.clip(solution.importance, 0, 1)
    slopes, shares = (dict(zip(names, values.tolist(), strict=True)) for values in each)
    figures = solution.pf, solution.index, solution.pf_error
    return SystemProbability(
        *figures, slopes, shares, solution.warnings, Conditioned(system, method)
    )

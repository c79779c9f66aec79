"""Copulas as maps from independent to dependent standard normal variables.

Each is the inverse of the transform of Rosenblatt (1952), in the order of its variables. They work
in logarithms and from the nearer tail, so that they keep their digits far out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, optimize, special

from mdao_rel.arrays import Array, as_number, as_numbers
from mdao_rel.errors import InputError, unknown_name

_STEP = 1e-5
# Squares and products of more extreme probabilities would leave the range of a float.
_FARTHEST = 20.0
MOST_VARIABLES = 50


class Copula(ABC):
    @abstractmethod
    def _dependent(self, u: Array) -> Array:
        """Rows of independent variables, none too far out, as dependent ones."""

    def scores(self, u: Array) -> Array:
        rows = np.reshape(u, (-1, u.shape[-1])).clip(-_FARTHEST, _FARTHEST)
        return self._dependent(rows).clip(-37.0, 37.0).reshape(u.shape)

    def jacobians(self, u: Array) -> Array:
        """The derivatives of `scores` as (points, scores, variables), by central differences."""
        steps = _STEP * np.eye(u.shape[1])
        ahead, behind = self.scores(u[:, None] + np.array([steps, -steps])[:, None])
        return np.asarray((ahead - behind).swapaxes(1, 2) / (2 * _STEP))


def _log_expm1(y: Array) -> Array:
    return y + np.log(-np.expm1(-y))


def _root(rising: Callable[[Array], Array], goal: Array) -> Array:
    """Where a function of a positive number meets a positive goal, by bisecting its logarithm."""
    low, high = np.full(len(goal), -700.0), np.full(len(goal), 12.0)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for _ in range(57):
            is_short = rising(np.exp(middle := (low + high) / 2)) < goal
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.exp((low + high) / 2)


def _log_growth(log_terms: Array, log_factor: Array) -> Array:
    """The logarithm of the factor by which a polynomial changes when its argument does by another.

    `log_terms` (points, powers from one up) are the logarithms of its terms before the change.
    """
    shares = special.softmax(log_terms, axis=1)
    logs = np.outer(log_factor, np.arange(1, shares.shape[1] + 1))
    small = np.log1p((shares * np.expm1(logs.clip(-1, 1))).sum(axis=1))
    large = np.logaddexp.reduce(np.log(shares) + logs, axis=1)
    return np.where(np.abs(logs[:, -1]) < 1, small, large)


class _Clayton(Copula):
    def __init__(self, tau: float) -> None:
        self._theta = 2 * tau / (1 - tau)

    def _dependent(self, u: Array) -> Array:
        theta, log_w, z = self._theta, special.log_ndtr(u), u.copy()
        log_sum = -theta * log_w[:, 0]  # of one and the generators so far
        for k in range(1, u.shape[1]):
            log_own = log_sum + _log_expm1(-log_w[:, k] * theta / (1 + k * theta))
            z[:, k] = special.ndtri_exp(-np.logaddexp(0, log_own) / theta)
            log_sum = np.logaddexp(log_sum, log_own)
        return z


class _Gumbel(Copula):
    """The k-th derivative of exp(-s**a) is that times a polynomial in s**a, over s**k."""

    def __init__(self, tau: float) -> None:
        self._a = 1 - tau

    def _loss(self, x: Array, log_terms: Array, r: Array) -> Array:
        """Minus the logarithm of the conditional probability, if s grows by the factor exp(r)."""
        a, order = self._a, log_terms.shape[1]
        return x * np.expm1(a * r) + order * r - _log_growth(log_terms, a * r)

    def _dependent(self, u: Array) -> Array:
        a, log_w, z = self._a, special.log_ndtr(u), u.copy()
        log_x, terms = np.log(-log_w[:, 0]), np.array([a])
        for k in range(1, u.shape[1]):
            powers = np.arange(1, k + 1)
            log_terms = np.log(terms + 1e-300) + np.outer(log_x, powers)

            growth = _root(partial(self._loss, np.exp(log_x), log_terms), -log_w[:, k])
            z[:, k] = special.ndtri_exp(-np.exp(log_x + a * _log_expm1(growth)))
            log_x = log_x + a * growth
            terms = np.r_[0.0, a * terms] + np.r_[(k - a * powers) * terms, 0.0]
        return z


class _Frank(Copula):
    """The derivatives of its generator's inverse are polynomials in q = y / (1 - y).

    Here y is `(1 - exp(-theta)) * exp(-s)`. A negative tau mirrors the second of two variables.
    """

    def __init__(self, tau: float) -> None:
        def kendall(theta: float) -> float:
            debye = integrate.quad(lambda t: 1 / special.exprel(t), 0, min(theta, 700))[0] / theta
            return theta / 9 if theta < 1e-3 else 1 - 4 * (1 - debye) / theta

        self._sign = np.sign(tau)
        self._theta = optimize.brentq(lambda t: kendall(t) - abs(tau), 1e-12, 1e4, xtol=1e-15)

    @staticmethod
    def _change(log_q: Array, t: Array) -> Array:
        """That of the logarithm of q, if s grows by t."""
        return -t - np.logaddexp(0, log_q + np.log(-np.expm1(-t)))

    def _loss(self, log_q: Array, log_terms: Array, t: Array) -> Array:
        return -_log_growth(log_terms, self._change(log_q, t))

    def _dependent(self, u: Array) -> Array:
        u = u * np.r_[1.0, np.full(u.shape[1] - 1, self._sign)]
        theta, log_w, z = self._theta, special.log_ndtr(u), u.copy()
        log_q, terms = _log_expm1(theta * special.ndtr(u[:, 0])), np.ones(1)
        for k in range(1, u.shape[1]):
            powers = np.arange(1, k + 1)
            log_terms = np.log(terms) + np.outer(log_q, powers)
            own = _root(partial(self._loss, log_q, log_terms), -log_w[:, k])
            below = -np.log1p(np.expm1(-theta) * np.exp(-own)) / theta
            above = np.logaddexp(0, _log_expm1(np.array(theta)) + np.log(-np.expm1(-own))) / theta
            below = np.where(own > 1, below, 1 - above)
            z[:, k] = np.where(below < above, special.ndtri(below), -special.ndtri(above))
            log_q = log_q + self._change(log_q, own)
            terms = np.r_[powers * terms, 0.0] + np.r_[0.0, powers * terms]
        return z * np.r_[1.0, np.full(u.shape[1] - 1, self._sign)]


class _Student(Copula):
    def __init__(self, tau: Array, df: float) -> None:
        self._df = df
        try:
            self._factor = np.linalg.cholesky(np.sin(np.pi / 2 * tau))
        except np.linalg.LinAlgError:
            raise InputError("These values of tau cannot hold together in a copula.") from None

    def _dependent(self, u: Array) -> Array:
        y, squares = np.zeros_like(u), np.full(len(u), self._df)
        for k in range(u.shape[1]):
            half, size = (self._df + k) / 2, np.abs(u[:, k]) / np.sqrt(2)
            tail = special.erfc(size)
            inside = np.where(
                tail < 0.5,
                special.betainccinv(0.5, half, tail),
                special.betaincinv(0.5, half, special.erf(size)),
            )
            outside = np.maximum(special.betaincinv(half, 0.5, tail), 1e-100)
            y[:, k] = np.sign(u[:, k]) * np.sqrt(squares * inside / outside)
            squares = np.minimum(squares + y[:, k] ** 2, 1e200)
        t = np.einsum("nj,ij->ni", y, self._factor)
        return -np.sign(t) * special.ndtri(special.stdtr(self._df, -np.abs(t)))


class _Foreign(Copula):
    """A user's object. Probabilities near one have few digits, so it serves to about 6."""

    def __init__(self, given: Any, size: int) -> None:
        self._given = given
        try:
            tried = self._dependent(np.linspace(-1, 1, 3 * size).reshape(3, size))
        except Exception as error:
            raise InputError(f"The copula fails for {size} variables: {error}") from error
        if tried.shape != (3, size) or np.isnan(tried).any():
            raise InputError(f"The copula must turn rows of {size} probabilities into such rows.")

    def _dependent(self, u: Array) -> Array:
        w = np.asfortranarray(special.ndtr(u.clip(-8, 8)))
        return special.ndtri(np.clip(self._given.inverse_rosenblatt(w), 1e-300, 1 - 1e-16))


_FAMILIES = {"clayton": _Clayton, "gumbel": _Gumbel, "frank": _Frank, "student": _Student}


def make_copula(family: Any, size: int, tau: Any, df: Any) -> Copula:
    """For so many variables, from the arguments of `set_copula`."""
    if not 2 <= size <= MOST_VARIABLES:
        raise InputError(f"A copula joins 2 to {MOST_VARIABLES} variables, not {size}.")
    check_copula(family, tau, df)
    if not isinstance(family, str):
        copula: Copula = _Foreign(family, size)
    elif family == "student":
        if np.shape(tau) not in [(), (size, size)] or not np.allclose(tau, np.transpose(tau)):
            raise InputError(f"tau is one number, or a symmetric matrix of {size} rows.")
        copula = _Student(np.where(np.eye(size), 1.0, tau), float(df))
    elif tau < 0 and (family != "frank" or size > 2):
        raise InputError(
            f"A {family} copula of {size} variables needs a positive tau. For a negative one, use "
            "'student', or 'frank' for two."
        )
    else:
        copula = _FAMILIES[family](float(tau))
    return copula


def check_copula(family: Any, tau: Any, df: Any) -> None:
    if not isinstance(family, str):
        if not hasattr(family, "inverse_rosenblatt"):
            raise InputError(
                f"A copula is one of {', '.join(_FAMILIES)}, or an object with the method "
                f"inverse_rosenblatt; not {family!r}."
            )
        if tau is not None or df is not None:
            raise InputError("A copula of your own takes neither tau nor df.")
        return
    if family not in _FAMILIES:
        raise unknown_name("copula", family, _FAMILIES)
    if tau is None:
        raise InputError(f"The {family} copula needs Kendall's tau.")
    if (df is None) == (family == "student"):
        raise InputError(
            "The student copula needs df, its degrees of freedom, and no other has any."
        )
    if df is not None and not as_number(df, "df") >= 1:
        raise InputError(f"df is at least 1, not {df!r}.")
    taus = as_numbers(tau, "tau") if family == "student" else np.array(as_number(tau, "tau"))
    apart = taus[np.eye(len(taus), taus.shape[1]) == 0] if taus.ndim == 2 else taus
    if np.any(np.abs(apart) > 0.99) or (family != "student" and abs(taus) < 1e-6):
        raise InputError(
            f"tau lies between -0.99 and 0.99, and is not 0 for this family: {tau!r}. "
            "Independent variables need no copula."
        )

"""The checker passes sound classes, and names the fault in each broken one."""

import numpy as np
import pytest
from outsiders import (
    EitherCase,
    FixedPoint,
    Gusty,
    LinearIndex,
    LinearIndexComp,
    Logistic,
    SharedError,
)
from scipy import special

import mdao_rel as mr
from mdao_rel.groups.formulations import FORMULATIONS

FAMILIES = mr.Normal, mr.LogNormal, mr.Gumbel, mr.Weibull, mr.Gamma, mr.Uniform, mr.Exponential
CASES = ["a", "b"]


@pytest.mark.parametrize(
    "sound",
    [
        *(family([2e-6, 3e9], cov=0.4) for family in FAMILIES),
        *FORMULATIONS.values(),
        *(
            Logistic(0, 1),
            Gusty(),
            SharedError(0.1),
            EitherCase(CASES),
            LinearIndex(),
            FixedPoint(),
        ),
    ],
    ids=lambda sound: type(sound).__name__,
)
def test_a_sound_class_passes(sound):
    assert mr.check_extension(sound) is None


def spoilt(kind, method, change, part=None):
    """A subclass in which `change` is applied to what a method returns, or to a part of that."""

    def wrong(self, *arguments, **options):
        right = getattr(kind, method)(self, *arguments, **options)
        if part is None:
            return change(right)
        return [change(value) if k == part else value for k, value in enumerate(right)]

    return type("Spoilt", (kind,), {method: wrong})


def larger(value):
    return 1.01 * value


class FromTheFarTail(Logistic):
    def value_at(self, z, mean, std):
        return mean + std * np.sqrt(3) / np.pi * special.logit(special.ndtr(z))


class TooWide(Logistic):
    def value_at(self, z, mean, std):
        return super().value_at(z, mean, 1.01 * std)


class OnlyTheFirst(Logistic):
    def value_at(self, z, mean, std):
        return super().value_at(z, mean.flat[0], std.flat[0])


class Centring(Gusty):
    def to_x(self, u, p):
        return super().to_x(u - u.mean(axis=0), p)


class SaferIsWorse(EitherCase):
    def index(self, beta, alpha):
        return beta[0] - beta[1] + 3, np.array([1.0, -1.0]), 0 * alpha


class BlindToCorrelation(EitherCase):
    def index(self, beta, alpha):
        index, *derivatives = super().index(beta, alpha)
        return index + 0.01 * alpha[0] @ alpha[1], *derivatives


def formulation_with(component):
    return type("Spoilt", (LinearIndex,), {"component": lambda _, **given: component(**given)})()


@pytest.mark.parametrize(
    ("broken", "words"),
    [
        (FromTheFarTail(5, 1), "nearer tail"),
        (Logistic(std=1), "no mean"),
        (spoilt(Logistic, "value_at", np.negative)(5, 1), "rise with z"),
        (spoilt(Logistic, "value_at", larger)(5, 1), "The mean is 5,"),
        (TooWide(5, 1), "The std is 1,"),
        (spoilt(Logistic, "slopes_at", larger, 0)(5, 1), "to z in slopes_at"),
        (spoilt(Logistic, "slopes_at", larger, 1)(5, 1), "to mean in slopes_at"),
        (spoilt(Logistic, "slopes_at", larger, 2)(5, 1), "to std in slopes_at"),
        (spoilt(Logistic, "slopes_at", lambda _: 1.0, 1)(5, 1), r"has the shape \(\)"),
        (Centring(), "one point at a time"),
        (spoilt(Gusty, "to_x", np.transpose)(), "has the shape"),
        (spoilt(Gusty, "jacobians", larger, 0)(), "to u in jacobians"),
        (spoilt(Gusty, "jacobians", larger, 1)(), "to p in jacobians"),
        (spoilt(Gusty, "moments", larger, 0)(), "mean in moments"),
        (spoilt(Gusty, "moments", np.square, 1)(), "std in moments"),
        (spoilt(EitherCase, "index", larger, 1)(CASES), "to beta in index"),
        (spoilt(EitherCase, "index", lambda b: b + 0.2, 0)(CASES), "by sample"),
        (SaferIsWorse(CASES), "is_monotone"),
        (BlindToCorrelation(CASES), "to alpha in index"),
        (formulation_with(spoilt(LinearIndexComp, "indices", larger)), "value of indices"),
        (formulation_with(spoilt(LinearIndexComp, "index_gradients", larger)), "index_gradients"),
        (spoilt(LinearIndex, "freeze", lambda given: given | {"gradeint": 0})(), "'gradient'"),
        (spoilt(LinearIndex, "freeze", lambda _: {"intercept": [3, 3]})(), "From freeze"),
        (spoilt(LinearIndex, "freeze", lambda _: {"intercept": [3] * 5})(), "'intercept' does not"),
        (formulation_with(lambda **_: LinearIndexComp()), "needs its options"),
        (OnlyTheFirst(5, 1), "The mean is 6,"),
        (LinearIndex, "takes an instance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named(broken, words):
    with pytest.raises(mr.InputError, match=words):
        mr.check_extension(broken)

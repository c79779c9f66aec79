"""The families that can be fitted, from their classes, their names or SciPy's objects."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from scipy import stats

from mdao_rel.errors import InputError, unknown_name
from mdao_rel.probability import marginals
from mdao_rel.probability.fitting import named, scipy_families
from mdao_rel.probability.fitting.sample import Sample
from mdao_rel.probability.fitting.search import Maximum


class Family(NamedTuple):
    """A family's name, the number of parameters that are fitted, and how."""

    name: str
    parameter_count: int
    most_likely: Callable[[Sample], Maximum]


# Each class with SciPy's name for the same family.
_OWN = {
    (kind, twin): Family(kind.__name__, count, most_likely)
    for kind, twin, count, most_likely in (
        (marginals.Normal, "norm", 2, named.normal),
        (marginals.LogNormal, "lognorm", 2, named.lognormal),
        (marginals.Weibull, "weibull_min", 2, named.weibull),
        (marginals.Gumbel, "gumbel_r", 2, named.gumbel),
        (marginals.Gamma, "gamma", 2, named.gamma),
        (marginals.Exponential, "expon", 1, named.exponential),
        (marginals.Uniform, "uniform", 2, named.uniform),
    )
}
_USUAL = ("Normal", "LogNormal", "Weibull", "Gumbel", "Gamma")


def chosen_families(given: Any) -> list[Family]:
    if given is None:
        given = _USUAL
    elif isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    families = {family.name: family for family in map(_family, given)}
    if not families:
        raise InputError(
            "families is empty. Name at least one, or leave it out for the usual five."
        )
    return list(families.values())


def _family(given: Any) -> Family:
    if isinstance(given, str):
        given = _by_name(given)
    for (kind, twin), family in _OWN.items():
        if given is kind or given is getattr(stats, twin):
            return family
    if isinstance(given, stats.rv_continuous):
        count = scipy_families.parameter_count(given)
        return Family(given.name, count, partial(scipy_families.most_likely, given))
    shown = getattr(given, "__name__", None) or getattr(given, "name", None) or f"{given!r:.80}"
    raise InputError(
        f"{shown} is not a family that can be fitted. Give a continuous one without its "
        "parameters, such as mr.Weibull, 'lognormal' or scipy.stats.fisk."
    )


def _by_name(name: str) -> Any:
    plain = name.strip().lower().removeprefix("scipy.").removeprefix("stats.")
    for kind, _ in _OWN:
        if kind.__name__.lower() == "".join(filter(str.isalpha, plain)):
            return kind
    theirs = {
        n: found for n, found in vars(stats).items() if isinstance(found, stats.rv_continuous)
    }
    if plain not in theirs:
        raise unknown_name("family", name, [*(family.name for family in _OWN.values()), *theirs])
    return theirs[plain]

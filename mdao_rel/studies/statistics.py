"""Statistics, from the arguments with which a study declares them."""

from mdao_rel.arrays import as_number
from mdao_rel.errors import InputError, unknown_name
from mdao_rel.models import moments
from mdao_rel.models.declarations import Statistic

# The outermost of so many nodes lies four deviations beyond the quantile or more.
_MOST_TAIL_NODES = 8


def declared_statistic(
    name: str,
    of: str,
    weights: tuple[float, float],
    levels: dict[str, float | None],
    method: str,
    order: int | None,
) -> Statistic:
    """`weights` are those of the mean and the deviation, and `levels` go by their kind."""
    mean, std = as_number(weights[0], "mean"), as_number(weights[1], "std")
    given = {kind: level for kind, level in levels.items() if level is not None}
    if len(kinds := [*given, *["mean and std"] * bool(mean or std)]) > 1:
        raise InputError(f"{name!r} is given both {kinds[0]} and {kinds[1]}. It takes one kind.")
    if not kinds:
        raise InputError(f"{name!r} needs a weight, such as mean=1, std=3, or a quantile.")
    if method not in moments.METHODS:
        raise unknown_name("method for moments", method, moments.METHODS)
    for kind, level in given.items():
        if not 0 < (level := as_number(level, kind)) < 1:
            raise InputError(f"{kind} is a level between 0 and 1, such as 0.99, not {level:g}.")
        if method != "pmi":
            raise InputError(f"method={method!r} finds moments, and has no use for a {kind}.")
        if order is not None and (
            kind == "quantile" or order not in range(2, _MOST_TAIL_NODES + 1)
        ):
            raise InputError(
                f"order is a whole number from 2 to {_MOST_TAIL_NODES} for a superquantile, and "
                "has no use for a quantile."
            )
        # As its mean does, it moves with the output and has the output's units.
        return Statistic(name, of, 1.0, 0.0, kind, int(order or 3), level)
    if order is not None and (method != "quadrature" or order not in range(2, 61)):
        raise InputError("order is a whole number from 2 to 60, for method='quadrature'.")
    return Statistic(name, of, mean, std, method, int(order or 3))

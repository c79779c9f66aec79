"""Whether the data decide between concepts."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

import mdao_rel as mr
from mdao_rel_supplier_bounds.bounds import Bounds, gap_shares
from mdao_rel_supplier_bounds.parts import Interval


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The result of `compare_concepts`. Printing it gives the bounds and the verdict.

    Attributes
    ----------
    best : str or None
        The concept that is safer than every other whatever the missing data, or None if the data do
        not decide.
    contenders : tuple of str
        The concepts that no other beats for certain, with the lowest upper bound first.
    traditional_best : str or None
        What `best` would be by the traditional bounds.
    bounds : mapping of str to Bounds
        The bounds of each concept.
    plot : mdao_rel.Plot
        Each concept's interval, beside its traditional one.
    """

    best: str | None
    contenders: tuple[str, ...]
    traditional_best: str | None
    bounds: Mapping[str, Bounds] = field(repr=False)
    plot: mr.Plot = field(repr=False)

    @property
    def verdict(self) -> str:
        """The outcome of the comparison in words.

        Returns
        -------
        str
            The best concept or, if the data do not decide, the contenders and the data that are
            most worth asking for.
        """
        if len(self.bounds) == 1:
            return "There is only one concept."
        if self.best is not None:
            words = f"The data decide: {self.best!r} is the most reliable concept."
            if self.traditional_best is None:
                words += " The traditional bounds do not decide."
            return words
        words = f"The data do not decide between {' and '.join(map(repr, self.contenders))}."
        gaps = [
            (share * (self.bounds[name].upper - self.bounds[name].lower), f"{gap} of {name!r}")
            for name in self.contenders
            for gap, share in list(gap_shares(self.bounds[name]).items())[:1]
        ]
        if gaps:
            widest = max(gaps, key=lambda gap: gap[0])[1]
            words += f" Their bounds are widened most by {widest}."
        return words

    def __str__(self) -> str:
        blocks = [f"{name}\n{textwrap.indent(str(b), '  ')}" for name, b in self.bounds.items()]
        return "\n".join(blocks + [self.verdict] * (len(blocks) > 1))


def compare_concepts(concepts: Mapping[str, Bounds]) -> Comparison:
    """Find out whether the bounds of several concepts decide which is the most reliable.

    A concept is beaten if its lower bound lies above another's upper bound. Comparing intervals is
    cautious where concepts share a part or an uncertain load.

    Parameters
    ----------
    concepts : mapping of str to Bounds
        The result of `pf_bounds` for each concept, by name.

    Returns
    -------
    Comparison
        The best concept if there is one, the contenders, and a plot.

    Raises
    ------
    InputError
        If `concepts` is empty or is not a mapping to `Bounds`.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> from mdao_rel_supplier_bounds import Part, compare_concepts, pf_bounds
    >>> ranges, load = {"safety_factor": (1.5, 2.5), "cov": (0.08, 0.2)}, mr.Normal(2000, 200)
    >>> chain = pf_bounds([Part("chain", pf=3e-4, **ranges)], load)
    >>> belts = pf_bounds([Part(name, pf=1e-4, **ranges) for name in "AB"], load)
    >>> compare_concepts({"chain": chain, "belts": belts}).best  # at most 2e-4, against 3e-4
    'belts'
    """
    valid = isinstance(concepts, Mapping) and all(isinstance(b, Bounds) for b in concepts.values())
    if not valid or not concepts:
        raise mr.InputError("Give a dictionary from each concept's name to its pf_bounds(...).")
    bounds = {str(name): each for name, each in concepts.items()}
    narrow = {name: (each.lower, each.upper) for name, each in bounds.items()}
    traditional = {name: each.traditional for name, each in bounds.items()}
    contenders, by_tradition = _contenders(narrow), _contenders(traditional)
    return Comparison(
        best=contenders[0] if len(contenders) == 1 else None,
        contenders=contenders,
        traditional_best=by_tradition[0] if len(by_tradition) == 1 else None,
        bounds=bounds,
        plot=_plot(narrow, traditional),
    )


def _contenders(intervals: Mapping[str, Interval]) -> tuple[str, ...]:
    ranked = sorted(intervals, key=lambda name: intervals[name][1])
    # A gap no larger than the error of integration decides nothing.
    to_beat = intervals[ranked[0]][1] * (1 + 1e-6)
    return tuple(name for name in ranked if intervals[name][0] <= to_beat)


def _plot(narrow: Mapping[str, Interval], traditional: Mapping[str, Interval]) -> mr.Plot:
    rows = np.arange(len(narrow))
    series = []
    kinds = ("from the suppliers' data", narrow, -0.18), ("traditional", traditional, 0.18)
    for label, intervals, offset in kinds:
        low, high = np.array(list(intervals.values())).T
        series.append(mr.Series(label, low, rows + offset, "intervals", upper=high))
    ends = np.array([*narrow.values(), *traditional.values()])
    title, axis = "Bounds on the probability of system failure", "probability of failure"
    is_wide = bool(0 < 30 * ends.min() < ends.max())
    return mr.Plot(title, axis, "", series, log_x=is_wide, rows=list(narrow))

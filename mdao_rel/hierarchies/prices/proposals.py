"""Has each element's driver look for what slopes cannot show, and prices what they find."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.errors import InputError
from mdao_rel.hierarchies.chain.network import Stage
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.analysis import Analyst
from mdao_rel.hierarchies.prices.descent import Cycle
from mdao_rel.hierarchies.prices.element_problem import ElementProblem, Proposal, Terms
from mdao_rel.hierarchies.prices.rows import gradient_matrix
from mdao_rel.hierarchies.prices.selection import best_selection
from mdao_rel.hierarchies.prices.shares import shares_at
from mdao_rel.hierarchies.structure import Drivers, naming

# How far the other variables may answer a proposal, and the share of that answer that is doubted.
_ANSWER_LIMIT, _DOUBT = 1.5, 0.3


@dataclass(frozen=True, eq=False)
class Trial:
    """A design that is worth coordinating from, and the most that it is likely to gain.

    `reach` is the length of the other variables' answer. It `is_single` if it has one proposal.
    """

    p: Array
    levels: Mapping[str, Array]
    hope: float
    reach: float
    is_single: bool


def check_drivers(analyst: Analyst, drivers: Drivers) -> None:
    """Refuse a driver that cannot be made, or integers that no driver would choose."""
    elements = analyst.whole.chain.structure.elements
    for label, own in analyst.design.variables.items():
        with naming(own.element):
            driver = drivers.made_for(elements[own.element])
        if own.quantity.declared.is_integer and own.is_shared:
            raise InputError(
                f"{label!r} is an integer and a linking variable, so no element's driver may "
                "choose it. Let one element pass it on, or use method='all-in-one'."
            )
        if own.quantity.declared.is_integer and not driver.supports["integer_design_vars"]:
            raise InputError(
                f"{label!r} is an integer, which its driver cannot vary. Give the element "
                "driver='ga', or use method='all-in-one' with 'ga+slsqp'."
            )


def _problems(analyst: Analyst, cycle: Cycle, drivers: Drivers) -> dict[str, ElementProblem]:
    standing, design, plain = cycle.standing, analyst.design, cycle.curvature.plain
    rows, paid = standing.rows, dict.fromkeys(cycle.standing.rows, 0.0)
    for row, price in cycle.plan.prices.rows:
        paid[standing.like(row)] += price
    prices, is_equality = np.array([*paid.values()]), np.array([r.is_equality for r in rows], bool)
    # What is short by no more than the tolerances is not for a driver to mend.
    values = np.array([0.0 if row.violation and not row.is_missed else row.value for row in rows])
    is_loose = design.is_free & (np.abs(design.room(standing.p)).min(axis=0) > 0)
    give = gradient_matrix(rows, design.size) ** 2 / plain * is_loose
    # A mode of a system can also be given another target, whose price grows with its hazard rate.
    slopes = np.array([abs(r.slope) * (r.is_mode and r.name in standing.levels) for r in rows])
    total = give.sum(axis=1) + slopes**2 / (3 * (np.abs(prices) * slopes + 1e-3 * cycle.worth))
    problems, elements = {}, analyst.whole.chain.structure.elements
    for name, share in shares_at(analyst, standing).items():
        own, columns = share.rows[1:] - 1, share.columns
        others = total[own] - give[np.ix_(own, columns)].sum(axis=1)
        others[others < 1e-6 * total[own]] = 0.0
        scales = plain[columns], design.units(standing.p)[columns]
        terms = Terms(values[own], prices[own], others, is_equality[own], *scales)
        problems[name] = ElementProblem(share, terms, drivers.made_for(elements[name]))
    return problems


def trials(
    analyst: Analyst, cycle: Cycle, drivers: Drivers, work_dir: str, *, runs_drivers: bool
) -> list[Trial]:
    """The most promising designs first. Without the drivers, only integers next door are seen."""

    def propose(name: str, problem: ElementProblem) -> list[Proposal]:
        with naming(name):
            return [*problem.neighbours(), *(problem.solved(work_dir) if runs_drivers else ())]

    problems = _problems(analyst, cycle, drivers)
    jobs = [partial(propose, *own) for own in problems.items()]
    each = analyst.whole.chain.resources.side_by_side(jobs)
    proposals = list(dict.fromkeys(own for made in each for own in made))
    combined = [*_combinations(proposals), best_selection([*problems.values()])]
    found = (_trial(analyst, cycle, own) for own in combined if own)
    hopeful = [trial for trial in found if trial.hope > thresholds.NO_PLAIN_GAIN * cycle.worth]
    return sorted(hopeful, key=lambda trial: -trial.hope)


def _combinations(proposals: Sequence[Proposal]) -> Iterator[Sequence[Proposal]]:
    """Each alone, each element's best together, and pairs, of which one may pay for the other."""
    ranked, best = sorted(proposals, key=lambda own: own.cost), dict[Stage, Proposal]()
    yield from ([own] for own in ranked[: thresholds.MOST_COMBINATIONS])
    for own in (own for own in ranked if own.cost < 0):
        best.setdefault(own.share.stage, own)
    if len(best) > 2:
        yield list(best.values())
    pairs = [
        pair
        for pair in combinations(ranked[: thresholds.MOST_COMBINATIONS], 2)
        if pair[0].share is not pair[1].share
    ]
    pairs.sort(key=lambda pair: abs(pair[0].changes[0] + pair[1].changes[0]))
    yield from pairs[: thresholds.MOST_COMBINATIONS]


def _trial(analyst: Analyst, cycle: Cycle, proposals: Sequence[Proposal]) -> Trial:
    """What the market makes of some proposals, which takes no run of a model."""
    standing, design = cycle.standing, analyst.design
    p, changes = standing.p.copy(), np.zeros(1 + len(standing.rows))
    for own in proposals:
        p[design.places[own.share.columns]] = own.x
        changes[own.share.rows] += own.changes
    shifts = dict(zip(standing.rows, changes[1:].tolist(), strict=True))
    plan = cycle.negotiation.plan(design.room(p), _ANSWER_LIMIT, cycle.plan.prices, shifts)
    scales = {key: own[0].norm + own[0].scale for key, own in standing.by_key.items()}

    def owed(violations: Mapping) -> float:
        missed = sum(own / scales.get(key, 1.0) for key, own in violations.items())
        return thresholds.PRICE_CAP * cycle.worth * max(missed - 1e-4, 0.0)

    answer = plan.cost + plan.bend
    doubt = _DOUBT * (abs(plan.cost) + plan.bend)
    hope = owed(cycle.plan.violations) - owed(plan.violations) - changes[0] - answer + doubt
    reach = float(np.abs(plan.step).max(initial=0))
    return Trial(design.moved(p, plan.step), plan.levels, float(hope), reach, len(proposals) == 1)

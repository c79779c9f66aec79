"""An element's own problem: its own driver on its own model, given only prices and targets."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel.arrays import Array, Marks
from mdao_rel.drivers import nsga2
from mdao_rel.drivers.base import Advice, VectorDriver
from mdao_rel.drivers.foreign import advised
from mdao_rel.drivers.names import is_gradient_free
from mdao_rel.errors import model_failure
from mdao_rel.hierarchies.chain.network import Use
from mdao_rel.hierarchies.prices import thresholds
from mdao_rel.hierarchies.prices.shares import Share
from mdao_rel.variables import openmdao_name

# A driver is asked for gains of this share of its element's forces.
_PRECISION = 1e-5
# Of the other integer choices that a search has seen, the first number go to the market, and the
# second to a selection.
_MOST_PROPOSED, _MOST_CHOICES = 4, 100


@dataclass(frozen=True)
class Terms:
    """What an element is told of its rows: their `values` and `prices`, and the others' give.

    A row's `compliance` is how far all other variables move it for a unit of price. Where that is
    zero, the element must meet the row by itself. `forces` and `units` scale its variables.
    """

    values: Array
    prices: Array
    compliance: Array
    is_equality: Marks
    forces: Array
    units: Array


@dataclass(frozen=True, eq=False)
class Proposal:
    """A design of one element, with the change of each row of its share, and its priced cost."""

    share: Share
    x: Array
    changes: Array
    cost: float


class ShareComp(om.ExplicitComponent):
    """The `share:cost` of an element's design to the whole, and its own rows' `share:margins`.

    The other elements' answer to a changed row is the augmented Lagrangian of Rockafellar (1973).
    """

    def initialize(self) -> None:
        self.options.declare("problem", recordable=False)

    def setup(self) -> None:
        self._own: ElementProblem = self.options["problem"]
        for name, part in self._own.parts.items():
            self.add_input(name, self._own.share.start[part])
        self.add_output("share:cost")
        if count := int(self._own.is_own.sum()):
            self.add_output("share:margins", shape=count)
        self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any) -> None:
        cost, margins = self._own.values(self._own.joined(inputs))
        outputs["share:cost"] = cost
        if len(margins):
            outputs["share:margins"] = margins

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        cost, margins = self._own.slopes(self._own.joined(inputs))
        for name, part in self._own.parts.items():
            partials["share:cost", name] = cost[part]
            if len(margins):
                partials["share:margins", name] = margins[:, part]


class ElementProblem:
    """It keeps every design that it is asked about, as a proposal."""

    def __init__(self, share: Share, terms: Terms, driver: Driver) -> None:
        self.share, self.terms, self._driver = share, terms, driver
        self._quantities = [own.quantity for own in share.variables.values()]
        sizes = [own.entries.size for own in self._quantities]
        ends = np.cumsum([0, *sizes])
        names = [openmdao_name(own.declared.name) for own in self._quantities]
        self.parts = dict(zip(names, map(slice, ends, ends[1:]), strict=True))
        self._is_integer = np.repeat([own.declared.is_integer for own in self._quantities], sizes)
        self.is_own, self._is_blind = terms.compliance == 0, is_gradient_free(driver)
        self._stiffness = np.divide(1, terms.compliance, out=0 * terms.values, where=~self.is_own)
        # A frozen model lacks the curvature that the others add, and a slope alone would lead far.
        self._springs = terms.forces / terms.units**2 * (not self._is_blind)
        self._seen: dict[bytes, Proposal] = {}
        self._scales = np.ones(1 + len(terms.values))
        self._neighbours = list(self._next_integers())
        moves = [np.abs(share.slopes(share.start)) @ (terms.units * ~self._is_integer)]
        sizes = np.max([*moves, *(np.abs(own.changes) for own in self._neighbours)], axis=0)
        sizes[0] = max(sizes[0], terms.forces[~self._is_integer].sum())
        self._scales = np.where(sizes > 0, sizes, 1.0)

    def joined(self, named: Any) -> Array:
        return np.concatenate([np.ravel(named[name]) for name in self.parts]).astype(float)

    def _next_integers(self) -> Iterator[Proposal]:
        lower, upper = (
            np.concatenate([getattr(q, end) for q in self._quantities])
            for end in ("lower", "upper")
        )
        for k in np.flatnonzero(self._is_integer):
            for step in (-1, 1):
                x = self.share.start + step * (np.arange(len(lower)) == k)
                with suppress(om.AnalysisError):
                    if lower[k] <= x[k] <= upper[k]:
                        yield self._proposal(x)

    def _paid(self, changes: Array) -> Array:
        """The price that each row comes to, once the others have made up for its change."""
        terms = self.terms
        prices = terms.prices - self._stiffness * (terms.values + changes[1:])
        return np.where(
            self.is_own, 0.0, np.where(terms.is_equality, prices, np.maximum(prices, 0))
        )

    def _proposal(self, x: Array) -> Proposal:
        if (key := x.tobytes()) not in self._seen:
            changes = self.share.changes(x, Use.KEPT if self._is_blind else Use.DIFFERENTIATED)
            if np.isnan(changes).any():
                raise model_failure(self.share.stage.last_failure)
            now, before = self._paid(changes), self._paid(0 * changes)
            others = (now**2 - before**2) @ self.terms.compliance
            cost = changes[0] + (others + self._springs @ (x - self.share.start) ** 2) / 2
            self._seen[key] = Proposal(self.share, x, changes, float(cost))
        return self._seen[key]

    def values(self, x: Array) -> tuple[float, Array]:
        own = self._proposal(x)
        margins = (self.terms.values + own.changes[1:]) / self._scales[1:]
        return own.cost / self._scales[0], margins[self.is_own]

    def slopes(self, x: Array) -> tuple[Array, Array]:
        slopes, paid = self.share.slopes(x), self._paid(self._proposal(x).changes)
        cost = slopes[0] - paid @ slopes[1:] + self._springs * (x - self.share.start)
        return cost / self._scales[0], (slopes[1:] / self._scales[1:, None])[self.is_own]

    def _fitness(self, own: Proposal) -> float:
        cost, margins = self.values(own.x)
        missed = np.where(self.terms.is_equality[self.is_own], np.abs(margins), -margins)
        return cost + 10 * float(np.maximum(missed, 0).sum())

    def neighbours(self) -> list[Proposal]:
        """The designs with one integer changed by one."""
        return self._neighbours

    def solved(self, work_dir: str) -> list[Proposal]:
        """Run the driver. It proposes its best design, if that gains, and other integers."""
        with suppress(om.AnalysisError):
            self._run(work_dir)
        start, (same, others) = self._proposal(self.share.start), self._best_of_each_choice()
        gains = self._fitness(same) < self._fitness(start) - thresholds.LEAST_PROPOSAL
        return [same] * bool(gains) + others[:_MOST_PROPOSED]

    def other_choices(self) -> list[Proposal]:
        """The best design that was seen with each other choice of integers."""
        return self._best_of_each_choice()[1][:_MOST_CHOICES]

    def _best_of_each_choice(self) -> tuple[Proposal, list[Proposal]]:
        start, best = self._proposal(self.share.start), dict[bytes, Proposal]()
        for own in sorted(self._seen.values(), key=self._fitness):
            best.setdefault(own.x[self._is_integer].tobytes(), own)
        return best.pop(start.x[self._is_integer].tobytes()), list(best.values())

    def _run(self, work_dir: str) -> None:
        problem = om.Problem(reports=False, work_dir=work_dir, group_by_pre_opt_post=False)
        driver = self._driver
        problem.driver, model = driver, problem.model
        design = model.add_subsystem("design", om.IndepVarComp(), promotes=["*"])
        model.add_subsystem("share", ShareComp(problem=self), promotes=["*"])
        # OpenMDAO's population drivers mix scaled values with unscaled bounds.
        is_raw = isinstance(driver, om.SimpleGADriver | om.DifferentialEvolutionDriver)
        for (name, part), own in zip(self.parts.items(), self._quantities, strict=True):
            design.add_output(name, self.share.start[part])
            scaler = None if is_raw or own.declared.is_integer else 1 / self.terms.units[part]
            model.add_design_var(name, **replace(own, units=None).bounds, scaler=scaler)
        model.add_objective("share:cost")
        if self.is_own.any():
            upper = np.where(self.terms.is_equality[self.is_own], 0.0, np.inf)
            model.add_constraint(
                "share:margins", lower=0.0, upper=upper if (upper == 0).any() else None
            )
        if dict(driver.options.items()).get("optimizer") == "NSGA2":
            nsga2.allow_repeated_runs()
        if "singular_jac_behavior" in driver.options:
            driver.options["singular_jac_behavior"] = "ignore"
        pairs = zip(self.parts, self._quantities, strict=True)
        integers = frozenset(name for name, own in pairs if own.declared.is_integer)
        is_parallel = self.share.stage.bound.evaluator.resources.workers.executor is not None
        advice = Advice(
            _PRECISION, self._is_blind, integers, self._prefetch if is_parallel else None
        )
        if isinstance(driver, VectorDriver):
            driver.advice = advice
        problem.setup()
        with advised(driver, advice):
            problem.run_driver()

    def _prefetch(self, designs: list[dict[str, Array]]) -> None:
        points = [self.share.points(self.joined(design)) for design in designs]
        if points and len(points[0]):
            self.share.stage.run(np.concatenate(points), Use.KEPT)

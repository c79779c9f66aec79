"""Global searches, which try a whole population of designs at a time and need no gradients."""

from abc import abstractmethod
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import optimize
from scipy.stats import qmc

from mdao_rel.arrays import Array
from mdao_rel.drivers.slsqp import SlsqpDriver
from mdao_rel.errors import InputError

# A population whose scaled objectives lie this close together has nothing left to find.
_SETTLED = 5e-5
_MOST_SEARCHES = 6


class PopulationDriver(SlsqpDriver):
    """A search of the unit cube that the bounds span. With `polish`, SLSQP finishes its best."""

    def __init__(self, seed: int, **options: Any) -> None:
        super().__init__(**options)
        self._seed = seed
        self.supports["gradients"] = False
        self.supports["integer_design_vars"] = True

    def _declare_options(self) -> None:
        super()._declare_options()
        declare = self.options.declare
        declare("pop_size", None, types=int, lower=6, desc="By default it grows with the design.")
        declare("max_gen", None, types=int, lower=1, desc="By default it grows with the design.")
        declare("penalty", 1.0, types=(int, float), lower=0, desc="First price of violation.")
        declare("polish", False, types=bool, desc="Finish with SLSQP, integers held.")

    def run(self) -> bool:
        start = self._begin()
        if not np.isfinite(self._lower - self._upper).all():
            raise InputError("A population driver needs finite bounds on every design variable.")
        self._lower = np.where(self._is_integer, np.ceil(self._lower), self._lower)
        self._upper = np.where(self._is_integer, np.floor(self._upper), self._upper)
        self._width = self._upper - self._lower + self._is_integer
        self._rated: dict[bytes, tuple[float, float]] = {}
        self._penalty = float(self.options["penalty"])
        self._best = np.inf, False, start
        if self.advice.is_first_cycle or not self._polish_repairs:
            self._rate(start[None])
            width = np.where(self._width, self._width, 1)
            share = (start - self._lower + 0.5 * self._is_integer) / width
            for _ in range(_MOST_SEARCHES):
                self._search(np.clip(share, 0, 1))
                if not self._is_cheaper_to_violate():
                    break
                self._penalty *= 4
        if self.options["polish"]:
            self.forget_curvature()
            self._descend(self._best[2])
        else:
            self._values(self._best[2])
        return False

    @property
    def _polish_repairs(self) -> bool:
        """Whether SLSQP will be free to move every variable back within the constraints."""
        return bool(self.options["polish"] and not self._is_integer.any())

    @abstractmethod
    def _search(self, start: Array) -> None:
        """Call `_rate_shares` on one population after another."""

    def _is_cheaper_to_violate(self) -> bool:
        """A penalty below a constraint's multiplier draws the population past the constraint."""
        if self._polish_repairs:
            return False
        objectives, violations = np.array(list(self._rated.values())).T
        fitness = objectives + self._penalty * violations
        if violations[np.argmin(fitness)] < 1e-5:
            return False
        return not self._best[1] or self._best[0] - fitness.min() > 10 * _SETTLED

    def _rate_shares(self, shares: Array) -> Array:
        steps = shares * self._width
        designs = self._lower + np.where(self._is_integer, np.floor(steps), steps)
        return self._rate(np.minimum(designs, self._upper))

    def _rate(self, designs: Array) -> Array:
        """The penalised objective of each design. One that the model fails on ranks last."""
        new = {x.tobytes(): x for x in designs if x.tobytes() not in self._rated}
        if self.advice.prefetch is not None:
            self.advice.prefetch([self._named(x) for x in new.values()])
        for key, x in new.items():
            try:
                values = self._values(x)
            except om.AnalysisError:
                self._rated[key] = np.inf, 0.0
                continue
            violation = self._violation(values)
            self._rated[key] = values[0], violation
            fitness = values[0] + self._penalty * violation
            # Without a polish to repair it, the answer must meet the constraints as it stands.
            is_usable = violation < 1e-5 or self._polish_repairs
            if (not is_usable, fitness) < (not self._best[1], self._best[0]):
                self._best = fitness, is_usable, x
        return np.array([self._rated[x.tobytes()] for x in designs]) @ [1, self._penalty]

    def _named(self, x: Array) -> dict[str, Array]:
        self._move_to(x)
        return {name: np.array(self.problem.get_val(name)) for name in self.get_design_var_values()}


class GeneticDriver(PopulationDriver):
    """A real-coded genetic algorithm, in which a child competes only with its own parent.

    Children lie along the lines between members, so they follow the ridges that active
    constraints make. OpenMDAO's binary algorithm changes one variable at a time, and stalls there.
    """

    def _declare_options(self) -> None:
        super()._declare_options()
        declare = self.options.declare
        declare("Pm", 0.1, types=float, lower=0, upper=1, desc="Share of children that mutate.")

    def _search(self, start: Array) -> None:
        options, size, rng = self.options, len(start), np.random.default_rng(self._seed)
        count = options["pop_size"] or 12 + 4 * size
        members = np.vstack([start, qmc.LatinHypercube(size, rng=rng).random(count - 1)])
        fitness = self._rate_shares(members)
        generations = 8 + 3 * size if options["polish"] else 20 + 15 * size
        for _ in range(options["max_gen"] or generations):
            order = np.argsort(fitness, kind="stable")
            members, fitness = members[order], fitness[order]
            if fitness[0] < np.inf and fitness[count * 3 // 4] - fitness[0] < _SETTLED:
                break
            # Members are ranked, so the least of some random places wins a tournament.
            mates = members[rng.integers(count, size=(count // 3, count)).min(axis=0)]
            one, other = members[rng.integers(count, size=(2, count))]
            children = members + rng.uniform(0.5, 1.3, (count, 1)) * (mates - members)
            children += rng.uniform(0.3, 1.0, (count, 1)) * (one - other)
            # A mutation redraws one variable, a little beyond its range so that bounds get tried.
            mutants = np.flatnonzero(rng.random(count) < options["Pm"])
            children[mutants, rng.integers(size, size=len(mutants))] = rng.uniform(
                -0.2, 1.2, len(mutants)
            )
            children = np.clip(children, 0, 1)
            theirs = self._rate_shares(children)
            wins = theirs <= fitness
            members[wins], fitness[wins] = children[wins], theirs[wins]


class EvolutionDriver(PopulationDriver):
    """SciPy's differential evolution."""

    def _declare_options(self) -> None:
        super()._declare_options()
        declare = self.options.declare
        declare("F", None, types=float, lower=0, upper=2, desc="Weight of a difference.")
        declare("Pc", 0.9, types=float, lower=0, upper=1, desc="Crossover rate.")

    def _search(self, start: Array) -> None:
        options, size = self.options, len(start)
        optimize.differential_evolution(
            lambda shares: self._rate_shares(np.reshape(shares.T, (-1, size))),
            [(0, 1)] * size,
            x0=start,
            popsize=-(-(options["pop_size"] or 8 + 5 * size) // size),
            maxiter=options["max_gen"] or 40 + 25 * size,
            mutation=options["F"] or (0.5, 1.0),
            recombination=options["Pc"],
            tol=0,
            atol=_SETTLED,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=self._seed,
        )

"""Global searches, which try a whole population of designs at a time and need no gradients."""

import threading
import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.drivers.genetic_algorithm_driver import GeneticAlgorithm
from scipy import optimize

from mdao_rel.arrays import Array
from mdao_rel.drivers.slsqp import SlsqpDriver
from mdao_rel.errors import InputError

# OpenMDAO's genetic algorithm draws from NumPy's global generator.
_GLOBAL_GENERATOR = threading.Lock()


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
        declare("penalty", 3.0, types=(int, float), lower=0, desc="Per unit of scaled violation.")
        declare("polish", False, types=bool, desc="Finish with SLSQP, integers held.")

    def run(self) -> bool:
        start = self._begin()
        if not np.isfinite(self._lower - self._upper).all():
            raise InputError("A population driver needs finite bounds on every design variable.")
        self._lower = np.where(self._is_integer, np.ceil(self._lower), self._lower)
        self._upper = np.where(self._is_integer, np.floor(self._upper), self._upper)
        self._width = self._upper - self._lower + self._is_integer
        self._fitness: dict[bytes, float] = {}
        self._best = np.inf, False, start
        if self.advice.is_first_cycle or not self.options["polish"] or self._is_integer.any():
            self._rate(start[None])
            share = (start - self._lower + 0.5 * self._is_integer) / np.where(
                self._width, self._width, 1
            )
            self._search(np.clip(share, 0, 1))
        if self.options["polish"]:
            self._curvature = None
            self._descend(self._best[2])
        else:
            self._values(self._best[2])
        return False

    @abstractmethod
    def _search(self, start: Array) -> None:
        """Call `_rate_shares` on one population after another."""

    def _rate_shares(self, shares: Array) -> Array:
        steps = shares * self._width
        designs = self._lower + np.where(self._is_integer, np.floor(steps), steps)
        return self._rate(np.minimum(designs, self._upper))

    def _rate(self, designs: Array) -> Array:
        """The penalised objective of each design. One that the model fails on ranks last."""
        new = {x.tobytes(): x for x in designs if x.tobytes() not in self._fitness}
        if self.advice.prefetch is not None:
            self.advice.prefetch([self._named(x) for x in new.values()])
        for key, x in new.items():
            try:
                values = self._values(x)
            except om.AnalysisError:
                self._fitness[key] = np.inf
                continue
            violation = self._violation(values)
            self._fitness[key] = fitness = values[0] + self.options["penalty"] * violation
            # Without a polish to repair it, the answer must meet the constraints as it stands.
            is_usable = violation < 1e-5 or (self.options["polish"] and not self._is_integer.any())
            if (not is_usable, fitness) < (not self._best[1], self._best[0]):
                self._best = fitness, is_usable, x
        return np.array([self._fitness[x.tobytes()] for x in designs])

    def _named(self, x: Array) -> dict[str, Array]:
        self._move_to(x)
        return {name: np.array(self._problem().get_val(name)) for name in self._designvars}


class GeneticDriver(PopulationDriver):
    """OpenMDAO's genetic algorithm, with Gray codes."""

    def _declare_options(self) -> None:
        super()._declare_options()
        declare = self.options.declare
        declare("bits", 12, types=int, lower=1, upper=40, desc="For each continuous variable.")
        declare("Pc", 0.8, types=float, lower=0, upper=1, desc="Crossover rate.")
        declare("Pm", None, types=float, lower=0, upper=1, desc="Mutation rate of a bit.")

    def _search(self, start: Array) -> None:
        options, size, rate = self.options, len(start), self._rate_shares

        class Batched(GeneticAlgorithm):
            def decode(self, *args: Any) -> Array:
                population: Array = super().decode(*args)
                rate(population)
                return population

        algorithm = Batched(lambda shares, _: (rate(shares[None])[0], True, 0))
        algorithm.elite, algorithm.gray_code, algorithm.cross_bits = True, True, False
        needed = np.ceil(np.log2(np.maximum(self._width, 1))) + 1
        bits = np.where(self._is_integer, needed, options["bits"]).astype(int)
        cube = np.zeros(size), np.ones(size), np.full(size, np.inf)
        generations = (10 + 4 * size) if options["polish"] else (20 + 10 * size)
        with _GLOBAL_GENERATOR, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*random_state")
            state = np.random.get_state()  # noqa: NPY002
            np.random.seed(self._seed)  # noqa: NPY002
            try:
                algorithm.execute_ga(
                    start,
                    *cube,
                    bits,
                    options["pop_size"] or 20 + 6 * size,
                    options["max_gen"] or generations,
                    self._seed,
                    options["Pm"] or 1 / max(bits.sum(), 8),
                    options["Pc"],
                )
            finally:
                np.random.set_state(state)  # noqa: NPY002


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
            atol=2e-4,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=self._seed,
        )

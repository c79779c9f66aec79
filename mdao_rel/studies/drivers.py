"""Drivers by name."""

import io
import sys
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel import plugins
from mdao_rel.arrays import Array
from mdao_rel.errors import InputError, unknown_name


class _GoingNowhere(Exception):
    """The optimiser keeps asking for the same design."""


class _ScipyDriver(om.ScipyOptimizeDriver):
    """Keeps its verdict to itself, as one cycle's failure is not the study's, and stops when stuck.

    On constraints that cannot be met, SLSQP spends hundreds of runs within a hair of one design,
    and on stale design points it backtracks at every step.
    """

    def set_precision(self, precision: float) -> None:
        """Early cycles and noisy models are not worth solving to the last digit."""
        if self.options["optimizer"] == "SLSQP":
            self.options["tol"] = precision

    def run(self) -> Any:
        self._recent: deque[Array] = deque(maxlen=8)
        self._steps = 0
        try:
            return super().run()
        except _GoingNowhere:
            return True

    def _objfunc(self, x_new: Array) -> Any:
        self._recent.append(x_new.copy())
        if len(self._recent) == self._recent.maxlen and np.ptp(self._recent, axis=0).max() < 1e-6:
            raise _GoingNowhere
        if self._steps and self.iter_count > 20 + 4 * self._steps:  # its line searches keep failing
            raise _GoingNowhere
        return super()._objfunc(x_new)

    def _gradfunc(self, x_new: Array) -> Any:
        self._steps += 1
        return super()._gradfunc(x_new)

    def _run(self) -> Any:
        self._stdout = sys.stdout
        with redirect_stdout(io.StringIO()):
            return super()._run()

    def _run_solve_nonlinear(self) -> Any:
        with redirect_stdout(self._stdout):
            return super()._run_solve_nonlinear()

    def _compute_totals(self, *args: Any, **kwargs: Any) -> Any:
        with redirect_stdout(self._stdout):
            return super()._compute_totals(*args, **kwargs)


class _GeneticDriver(om.SimpleGADriver):
    """Seeded, and with every design variable continuous: OpenMDAO's default is integers."""

    _BITS = 14

    def __init__(self, seed: int) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", om.OMDeprecationWarning)
            super().__init__(gray=True, Pc=0.8, Pm=None)
        self._randomstate = seed

    def _setup_driver(self, problem: om.Problem) -> None:
        try:
            super()._setup_driver(problem)
        except ValueError as error:
            raise InputError(f"The genetic algorithm needs finite bounds. {error}") from None
        size = sum(int(meta["size"]) for meta in self._designvars.values())
        self.options["bits"] = dict.fromkeys(self._designvars, self._BITS)
        self.options["pop_size"] = 20 + 8 * size
        self.options["max_gen"] = 30 + 10 * size
        self.options["Pm"] = 0.7 / (self._BITS * size)

    def run(self) -> Any:
        # The algorithm draws from NumPy's global generator, which is the user's to keep.
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(self._randomstate)  # noqa: NPY002
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*random_state.*")
                return super().run()
        finally:
            np.random.set_state(state)  # noqa: NPY002


def _slsqp(seed: int) -> Driver:
    return _ScipyDriver(optimizer="SLSQP", tol=1e-7, maxiter=150, disp=False)


DRIVERS: dict[str, Callable[[int], Driver]] = {"slsqp": _slsqp, "ga": _GeneticDriver}


def make_driver(driver: str | Driver, seed: int) -> Driver:
    if isinstance(driver, Driver) and driver.supports["optimization"]:
        return driver
    if not isinstance(driver, str):
        raise InputError(f"driver is a name or an OpenMDAO driver that optimises, not {driver!r}.")
    if driver.lower() in DRIVERS:
        return DRIVERS[driver.lower()](seed)
    if driver not in (added := plugins.installed("drivers")):
        raise unknown_name("driver", driver, [*DRIVERS, *added])
    return plugins.load(added[driver])(seed)

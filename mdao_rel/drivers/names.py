"""Drivers by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel import plugins
from mdao_rel.drivers.population import EvolutionDriver, GeneticDriver
from mdao_rel.drivers.scipy import ScipyDriver
from mdao_rel.drivers.slsqp import SlsqpDriver
from mdao_rel.errors import InputError, unknown_name

# pyOptSparse prints and writes files unless it is told not to.
_PYOPTSPARSE: dict[str, dict[str, Any]] = {
    "SLSQP": {"ACC": 1e-7, "IPRINT": -1},
    "PSQP": {"IPRINT": 0},
    "NSGA2": {"PopSize": 40, "maxGen": 60, "PrintOut": 0},
    "IPOPT": {"print_level": 0, "sb": "yes", "tol": 1e-7},
    "SNOPT": {},
}


def _pyoptsparse(optimizer: str, seed: int) -> Driver:
    try:
        import pyoptsparse
    except ImportError:
        raise InputError(
            "pyOptSparse is not installed, and is not on PyPI. Get it from conda-forge: "
            "conda install -c conda-forge pyoptsparse"
        ) from None
    try:
        getattr(pyoptsparse, optimizer)()
    except Exception as error:
        raise InputError(f"This pyOptSparse was built without {optimizer}: {error}") from None
    driver = om.pyOptSparseDriver(optimizer=optimizer, print_results=False)
    driver.opt_settings.update(_PYOPTSPARSE[optimizer])
    if optimizer == "NSGA2":
        driver.opt_settings["seed"] = seed + 1  # 0 would ask for the clock
    return driver


DRIVERS: dict[str, Callable[[int], Driver]] = {
    "slsqp": lambda seed: SlsqpDriver(),
    "cobyla": lambda seed: ScipyDriver("COBYLA"),
    "trust-constr": lambda seed: ScipyDriver("trust-constr"),
    "ga": GeneticDriver,
    "de": EvolutionDriver,
    "ga+slsqp": partial(GeneticDriver, polish=True),
    **{f"pyoptsparse:{name}": partial(_pyoptsparse, name) for name in _PYOPTSPARSE},
}


def _detached(driver: Driver) -> Driver:
    """A new driver with the settings of one that belongs to a problem, which must keep it."""
    twin = type(driver)()
    twin.options.update({name: driver.options[name] for name in driver.options})
    if hasattr(driver, "opt_settings"):
        twin.opt_settings = dict(driver.opt_settings)
    return twin


def make_driver(
    driver: str | Driver,
    seed: int,
    options: Mapping[str, Any] | None = None,
    own: Driver | None = None,
) -> Driver:
    """An option that the driver does not declare goes to its optimiser's `opt_settings`.

    `own` is the driver of the user's problem.
    """
    options = dict(options or {})
    if type(seed) is not int or not 0 <= seed < 2**32:
        raise InputError(f"seed is a whole number from 0 to 2**32 - 1, not {seed!r}.")
    if isinstance(driver, str):
        known = {name.lower(): make for name, make in DRIVERS.items()}
        if driver.lower() not in known:
            if driver not in (added := plugins.installed("drivers")):
                raise unknown_name("driver", driver, [*DRIVERS, *added])
            return plugins.load(added[driver])(seed, **options)
        driver = known[driver.lower()](seed)
    if not (isinstance(driver, Driver) and driver.supports["optimization"]):
        raise InputError(f"driver is a name or an OpenMDAO driver that optimises, not {driver!r}.")
    if driver is own:
        driver = _detached(driver)
    for name, value in options.items():
        if name in driver.options:
            wants_float = driver.options._dict[name]["types"] is float and type(value) is int
            try:
                driver.options[name] = float(value) if wants_float else value
            except (TypeError, ValueError) as error:
                raise InputError(str(error)) from None
        elif hasattr(driver, "opt_settings"):
            driver.opt_settings[name] = value
        else:
            raise unknown_name("driver option", name, reversed(list(driver.options)))
    return driver

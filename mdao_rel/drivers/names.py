"""Drivers by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel import openmdao_internals as internals
from mdao_rel import plugins
from mdao_rel.drivers.population import EvolutionDriver, GeneticDriver
from mdao_rel.drivers.scipy import ScipyDriver
from mdao_rel.drivers.slsqp import SlsqpDriver
from mdao_rel.errors import InputError, unknown_name, warn

# pyOptSparse prints and writes files unless it is told not to.
_PYOPTSPARSE: dict[str, dict[str, Any]] = {
    "SLSQP": {"IPRINT": -1},
    "PSQP": {"IPRINT": 0},
    "NSGA2": {"PopSize": 40, "maxGen": 60, "PrintOut": 0},
    "IPOPT": {"print_level": 0, "sb": "yes"},
    "SNOPT": {},
}
_USES_NO_GRADIENTS = {
    *("Nelder-Mead", "Powell", "COBYLA", "COBYQA", "differential_evolution", "dual_annealing"),
    *("NSGA2", "ALPSO"),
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


# A record names no code to run, so only these classes are made again from one.
_POPULATIONS = om.SimpleGADriver, om.DifferentialEvolutionDriver
_RESTORABLE = {d.__name__: d for d in (om.ScipyOptimizeDriver, om.pyOptSparseDriver, *_POPULATIONS)}


def driver_settings(driver: str | Driver, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """What a record keeps of the driver that was asked for."""
    settings: dict[str, Any] = {"driver": driver, "driver_options": dict(options or {})}
    if not isinstance(driver, str):
        own = dict(driver.options.items()) | getattr(driver, "opt_settings", {})
        kept = {n: v for n, v in own.items() if isinstance(v, str | int | float | dict)}
        settings |= {"driver": type(driver).__name__, "driver_instance": kept}
    return settings


def recorded_driver(settings: Mapping[str, Any], own: Driver | None) -> dict[str, Any]:
    """The arguments of `optimize` that bring back a record's driver, as nearly as can be."""
    name, options = settings.get("driver") or "slsqp", settings.get("driver_options") or None
    is_known = name.lower() in map(str.lower, DRIVERS) or name in plugins.installed("drivers")
    if is_known and "driver_instance" not in settings:
        return {"driver": name, "driver_options": options}
    if name in _RESTORABLE:
        given = settings.get("driver_instance", {}) | (options or {})
        return {"driver": make_driver(_RESTORABLE[name](), 0, given)}
    if own is not None and type(own).__name__ == name:
        return {"driver": own, "driver_options": options}
    other = "cobyla" if settings.get("gradient_free") else "slsqp"
    remedy = f"so {other!r} takes its place. Give driver= to choose."
    warn(f"The run's driver, a {name}, cannot be made from its record, {remedy}", 3)
    return {"driver": other}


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
        internals.restart_recorders(driver)
        driver = internals.twin_driver(driver)
    internals.restart_recorders(driver)
    for name, value in options.items():
        if name in driver.options:
            wants_float = internals.option_type(driver, name) is float and type(value) is int
            try:
                driver.options[name] = float(value) if wants_float else value
            except (TypeError, ValueError) as error:
                raise InputError(str(error)) from None
        elif hasattr(driver, "opt_settings"):
            driver.opt_settings[name] = value
        else:
            raise unknown_name("driver option", name, reversed(list(driver.options)))
    return driver


def is_gradient_free(driver: Driver) -> bool:
    # A driver that wraps several optimisers reports what it supports only once it is set up.
    if "optimizer" in driver.options:
        return driver.options["optimizer"] in _USES_NO_GRADIENTS
    return bool(driver.supports["optimization"] and not driver.supports["gradients"])

"""Tolerances and warm starts for OpenMDAO's own drivers, cycle by cycle."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from mdao_rel.drivers.base import Advice

# These optimisers have one tolerance for all, and a constraint must be met more closely than this.
_WIDEST_TOLERANCE = 1e-5
# OpenMDAO's default for SciPy's optimisers.
_DEFAULT_TOLERANCE = 1e-6


def _settings(optimizer: str, advice: Advice) -> dict[str, Any]:
    """The options of pyOptSparse, for a problem that is scaled already."""
    tolerance = min(advice.precision, _WIDEST_TOLERANCE)
    # A step gains about the square of the gradient of the Lagrangian.
    stationarity = 0.3 * advice.precision**0.5
    if optimizer == "IPOPT":
        # By default it begins every run far inside the constraints, and so discards its start.
        barrier = 1e-2 if advice.is_first_cycle else 10 * tolerance
        pushes = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mu_init"
        return dict.fromkeys(pushes, barrier) | {
            "tol": stationarity,
            "compl_inf_tol": tolerance,
            "constr_viol_tol": tolerance,
            "nlp_scaling_method": "none",
            "bound_relax_factor": 0.0,
            "limited_memory_max_history": 30,
        }
    return {
        "SLSQP": {"ACC": tolerance},
        "PSQP": {"TOLG": stationarity, "TOLC": tolerance},
        "SNOPT": {
            "Major optimality tolerance": stationarity,
            "Major feasibility tolerance": tolerance,
        },
    }.get(optimizer, {})


@contextmanager
def advised(driver: Driver, advice: Advice) -> Iterator[None]:
    """Set, for one run, those of a driver's options that its user has left alone."""
    options = dict(driver.options.items())
    optimizer, settings = options.get("optimizer", ""), {}
    if isinstance(driver, om.pyOptSparseDriver):
        settings = _settings(optimizer, advice)
    elif isinstance(driver, om.ScipyOptimizeDriver) and optimizer == "SLSQP":
        is_default = options["tol"] == _DEFAULT_TOLERANCE
        settings = {"ftol": min(advice.precision, _WIDEST_TOLERANCE)} if is_default else {}
    added = {name: value for name, value in settings.items() if name not in driver.opt_settings}
    for name, value in added.items():
        driver.opt_settings[name] = value
    try:
        yield
    finally:
        for name in added:
            del driver.opt_settings[name]

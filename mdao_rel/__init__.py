"""Reliability-based design for OpenMDAO. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Names load on first use, so that `mdao-rel --help` does not wait for OpenMDAO.
_MODULES = {
    "components.form": ["FormComp"],
    "components.inverse_form": ["InverseFormComp"],
    "components.performance": ["PerformanceMeasureComp"],
    "components.system": ["SystemReliabilityComp"],
    "errors": ["ConvergenceError", "InputError", "ReliabilityError", "ReliabilityWarning"],
    "events.algebra": ["Event", "at_least", "cut_sets", "fails", "link_sets", "parallel", "series"],
    "methods.system": ["system_bounds", "system_probability"],
    "models.function": ["FunctionModel"],
    "models.openmdao": ["OpenMDAOModel"],
    "models.uncertain": ["UncertainModel"],
    "probability.laws": [
        "Exponential",
        "Gamma",
        "Gumbel",
        "LogNormal",
        "Normal",
        "Uniform",
        "Weibull",
    ],
    "studies.results": ["Estimate", "OptimizationResult"],
    "studies.study": ["Study"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)  # noqa: PLE0605

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)

    def __dir__() -> list[str]:
        return __all__

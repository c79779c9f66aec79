"""The public names, which `import mdao_rel` offers. Everything else may change."""

from mdao_rel.components.form import FormComp
from mdao_rel.components.frozen_form import FrozenFormComp
from mdao_rel.components.inverse_form import InverseFormComp
from mdao_rel.components.moments import MomentsComp
from mdao_rel.components.performance import PerformanceMeasureComp
from mdao_rel.components.sampling import SamplingComp
from mdao_rel.components.sorm import SormComp
from mdao_rel.components.surrogate import SurrogateComp
from mdao_rel.components.system import SystemReliabilityComp
from mdao_rel.errors import ConvergenceError, InputError, ReliabilityError, ReliabilityWarning
from mdao_rel.events.algebra import Event, at_least, cut_sets, fails, link_sets, parallel, series
from mdao_rel.events.diagram import Diagram
from mdao_rel.extensions import check_extension
from mdao_rel.groups.formulation import Formulation
from mdao_rel.groups.requirement import Requirement
from mdao_rel.hierarchies.allocation import ReliabilityAllocation
from mdao_rel.hierarchies.hierarchy import Hierarchy
from mdao_rel.methods.system import system_bounds, system_probability
from mdao_rel.models.function import FunctionModel
from mdao_rel.models.openmdao.model import OpenMDAOModel
from mdao_rel.models.uncertain import UncertainModel
from mdao_rel.plots.plot import Plot, Series
from mdao_rel.probability.conditional import Conditional
from mdao_rel.probability.distribution import Distribution
from mdao_rel.probability.field import RandomField
from mdao_rel.probability.fitting.fit import fit
from mdao_rel.probability.joint import JointDistribution
from mdao_rel.probability.marginals import (
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    Uniform,
    Weibull,
)
from mdao_rel.probability.mixture import Mixture
from mdao_rel.probability.truncated import Truncated
from mdao_rel.records.comparing import compare
from mdao_rel.records.reading import RecordedRun, load_run
from mdao_rel.results.comparison import Comparison
from mdao_rel.results.hierarchy import HierarchyResult
from mdao_rel.results.results import Estimate, OptimizationResult
from mdao_rel.studies.analysis.problem import AnalysisProblem
from mdao_rel.studies.study import Study

__all__ = [
    "AnalysisProblem",
    "Comparison",
    "Conditional",
    "ConvergenceError",
    "Diagram",
    "Distribution",
    "Estimate",
    "Event",
    "Exponential",
    "FormComp",
    "Formulation",
    "FrozenFormComp",
    "FunctionModel",
    "Gamma",
    "Gumbel",
    "Hierarchy",
    "HierarchyResult",
    "InputError",
    "InverseFormComp",
    "JointDistribution",
    "LogNormal",
    "Mixture",
    "MomentsComp",
    "Normal",
    "OpenMDAOModel",
    "OptimizationResult",
    "PerformanceMeasureComp",
    "Plot",
    "RandomField",
    "RecordedRun",
    "ReliabilityAllocation",
    "ReliabilityError",
    "ReliabilityWarning",
    "Requirement",
    "SamplingComp",
    "Series",
    "SormComp",
    "Study",
    "SurrogateComp",
    "SystemReliabilityComp",
    "Truncated",
    "UncertainModel",
    "Uniform",
    "Weibull",
    "at_least",
    "check_extension",
    "compare",
    "cut_sets",
    "fails",
    "fit",
    "link_sets",
    "load_run",
    "parallel",
    "series",
    "system_bounds",
    "system_probability",
]

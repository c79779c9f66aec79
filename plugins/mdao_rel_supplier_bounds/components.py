"""The system's probability and its bounds, as OpenMDAO components."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_supplier_bounds.bounds import load_intervals
from mdao_rel_supplier_bounds.extremes import find_extremes
from mdao_rel_supplier_bounds.load import Load, index_of, normal_density
from mdao_rel_supplier_bounds.parts import Interval, Part, family_name
from mdao_rel_supplier_bounds.probability import KnownSystem
from mdao_rel_supplier_bounds.region import Limits
from mdao_rel_supplier_bounds.search import Extreme
from mdao_rel_supplier_bounds.sensitivity import bound_slopes
from mdao_rel_supplier_bounds.structure import Structure


class _LoadedParts(om.ExplicitComponent):
    """What both components share: the load and the event."""

    def initialize(self) -> None:
        declare = self.options.declare
        declare("load", desc="The load's distribution. Its moments are the defaults of the inputs.")
        declare("event", None, types=(mr.Event, str), desc="By default, any part fails.")
        declare("units", None, types=str, desc="Of the load and the strengths.")

    def _add_load(self, size: int) -> None:
        self._load = Load(self.options["load"])
        units = self.options["units"]
        self.add_input("load_mean", np.full(size, self._load.mean), units=units)
        self.add_input("load_std", np.full(size, self._load.std), units=units)

    @contextmanager
    def _analysing(self) -> Iterator[None]:
        """Inputs without an answer are a failed point, which some drivers can step back from."""
        if self.under_complex_step:
            raise mr.InputError(
                f"{self.msginfo} does not take a complex step. Check it with method='fd'."
            )
        try:
            yield
        except mr.InputError as error:
            raise mr.ConvergenceError(f"{self.msginfo}: {error}") from None


class SharedLoadComp(_LoadedParts):
    """The probability of failure of a system of known strengths under one shared load.

    This is `shared_load_probability` as a component.

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if an option is invalid; and under a complex step, which is not supported.
    ConvergenceError
        In a run, if the inputs are out of range. It is an ``AnalysisError``, from which some
        drivers can step back.

    Notes
    -----
    The options are:

    names : list of str
        The parts, in the order of the arrays.
    load : mdao_rel.Distribution or frozen scipy.stats distribution
        The shared load. Its moments are the defaults of `load_mean` and `load_std`.
    event : mdao_rel.Event or str, optional
        The system's failure event, which must be monotone and name every part. By default the
        system fails when any part does.
    strength : str or list of str, default "normal"
        The family of the strengths, or one for each part: ``"normal"``, ``"lognormal"`` or
        ``"weibull"``.
    units : str, optional
        The units of the load and the strengths.

    The inputs are:

    strength_mean, strength_std : ndarray
        The mean and the standard deviation of each part's strength.
    share : ndarray
        Each part's share of the load, by default 1.
    load_mean, load_std : float
        The mean and the standard deviation of the load.

    The outputs, which have analytic partials, are:

    pf : float
        The probability of the event.
    beta : float
        Its generalised reliability index. Constrain this output, which needs no scaling.
    part_pf : ndarray
        Each part's own probability of failure.

    Examples
    --------
    A single part has the index (3500 - 2000) / hypot(400, 300).

    >>> import openmdao.api as om
    >>> import mdao_rel as mr
    >>> from mdao_rel_supplier_bounds import SharedLoadComp
    >>> system = SharedLoadComp(names=["shaft"], load=mr.Normal(2000, 300))
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("system", system, promotes=["*"])
    >>> _ = problem.setup()
    >>> problem["strength_mean"], problem["strength_std"] = 3500, 400
    >>> problem.run_model()
    >>> round(problem["beta"].item(), 4)
    3.0
    """

    def initialize(self) -> None:
        super().initialize()
        declare = self.options.declare
        declare("names", types=(list, tuple), desc="The parts, in the order of the arrays.")
        declare("strength", "normal", types=(str, list, tuple), desc="A family, or one a part.")

    def setup(self) -> None:
        names, strength = self.options["names"], self.options["strength"]
        self._structure = Structure(names, self.options["event"])
        families = [strength] * len(names) if isinstance(strength, str) else strength
        if len(families) != len(names):
            raise mr.InputError(f"strength has {len(families)} entries for {len(names)} parts.")
        named = zip(names, families, strict=True)
        self._families = [family_name(family, f"part {name!r}") for name, family in named]
        self._add_load(1)
        ones, units = np.ones(len(names)), self.options["units"]
        self.add_input("strength_mean", 2 * self._load.mean * ones, units=units)
        self.add_input("strength_std", 0.2 * self._load.mean * ones, units=units)
        self.add_input("share", ones, desc="Each part's share of the load")
        self.add_output("pf", shape=(1,), desc="Probability of the event")
        self.add_output("beta", shape=(1,), desc="Generalised reliability index")
        self.add_output("part_pf", shape=ones.shape, desc="Each part's probability of failure")
        self.declare_partials(["pf", "beta"], "*")
        self.declare_partials("part_pf", "load_*")
        each = np.arange(len(names))
        self.declare_partials("part_pf", ["strength_*", "share"], rows=each, cols=each)

    def compute(self, inputs: Any, outputs: Any) -> None:
        system = self._analyse(inputs)
        outputs["pf"], outputs["beta"], outputs["part_pf"] = system.pf, system.beta, system.part_pf

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        system = self._analyse(inputs)
        of_system, of_parts = system.slopes()
        of_beta = -of_system / normal_density(system.beta)
        mean, load_mean = inputs["strength_mean"], inputs["load_mean"]
        load_cov = inputs["load_std"] / load_mean
        for output, slopes in (("pf", of_system), ("beta", of_beta), ("part_pf", of_parts)):
            to_log_factor, to_cov, to_load_cov = slopes[0] * system.factor, slopes[1], slopes[2]
            partials[output, "strength_mean"] = (to_log_factor - to_cov * system.cov) / mean
            partials[output, "strength_std"] = to_cov / mean
            partials[output, "share"] = -to_log_factor / inputs["share"]
            to_load = {
                "load_mean": -(to_log_factor + to_load_cov * load_cov) / load_mean,
                "load_std": to_load_cov / load_mean,
            }
            for name, slope in to_load.items():
                partials[output, name] = slope if output == "part_pf" else slope.sum()

    def _analyse(self, inputs: Any) -> KnownSystem:
        with self._analysing():
            means, _, covs = load_intervals(inputs["load_mean"], inputs["load_std"])
            for name in ("strength_mean", "share"):
                if not np.all(np.isfinite(inputs[name]) & (inputs[name] > 0)):
                    raise mr.InputError(f"{name} must be positive: {inputs[name]}.")
            mean = inputs["strength_mean"]
            factor, cov = mean / (inputs["share"] * means[0]), inputs["strength_std"] / mean
            return KnownSystem(self._structure, self._families, self._load, covs[0], factor, cov)


class SupplierBoundsComp(_LoadedParts):
    """The bounds on a system's probability of failure from its suppliers' data.

    This is `pf_bounds` as a component.

    Parameters
    ----------
    **kwargs : dict
        The options under Notes, and those of any OpenMDAO component.

    Raises
    ------
    InputError
        At setup, if an option is invalid; and under a complex step, which is not supported.
    ConvergenceError
        In a run, if the inputs are out of range or no strength can meet them. It is an
        ``AnalysisError``, from which some drivers can step back.

    Notes
    -----
    The options are:

    parts : list of Part
        The parts, in the order of the arrays. The inputs start at their data.
    load : mdao_rel.Distribution or frozen scipy.stats distribution
        The shared load. Its moments are the defaults of `load_mean` and `load_std`.
    event : mdao_rel.Event or str, optional
        The system's failure event, which must be monotone and name every part. By default the
        system fails when any part does.
    intervals : bool, default False
        Whether `part_pf` and the moments of the load are (low, high) pairs as well. It must be True
        if any part's `pf` is a range.
    units : str, optional
        The units of the load.

    The inputs are:

    part_pf : ndarray
        Each part's probability of failure, or with `intervals` a (low, high) row for each part.
    safety_factor, strength_cov : ndarray
        A (low, high) row for each part, of its safety factor and of the coefficient of variation of
        its strength.
    load_mean, load_std : ndarray
        The mean and the standard deviation of the load: one value each, or with `intervals` two.

    The outputs are:

    pf_lower, pf_upper : float
        The bounds on the probability of the event.
    beta_lower, beta_upper : float
        The bounds on its reliability index. `beta_lower` belongs to `pf_upper`, so constrain it to
        design against the worst case.

    The partials are analytic. A bound has a kink where another limit takes over, and there they are
    one-sided.

    Examples
    --------
    For a single part, both bounds are its own probability, whose index is 3.719.

    >>> import openmdao.api as om
    >>> import mdao_rel as mr
    >>> from mdao_rel_supplier_bounds import Part, SupplierBoundsComp
    >>> shaft = Part("shaft", pf=1e-4, safety_factor=(1.5, 2.5), cov=(0.08, 0.2))
    >>> bounds = SupplierBoundsComp(parts=[shaft], load=mr.Normal(2000, 200))
    >>> problem = om.Problem(reports=False)
    >>> _ = problem.model.add_subsystem("bounds", bounds)
    >>> problem.setup().run_model()
    >>> round(problem["bounds.beta_lower"].item(), 3)
    3.719
    """

    def initialize(self) -> None:
        super().initialize()
        declare = self.options.declare
        declare("parts", types=(list, tuple), desc="The parts, as Part.")
        declare("intervals", False, types=bool, desc="Ranges for part_pf and the load's moments.")

    def setup(self) -> None:
        parts, intervals = self.options["parts"], self.options["intervals"]
        if not all(isinstance(part, Part) for part in parts):
            raise mr.InputError(f"{self.msginfo}: parts is a list of Part.")
        self._structure = Structure([part.name for part in parts], self.options["event"])
        limits = Limits(parts)
        if not intervals and np.any(limits.pf[:, 0] < limits.pf[:, 1]):
            raise mr.InputError(f"{self.msginfo}: a part's pf is a range, so set intervals=True.")
        self._add_load(2 if intervals else 1)
        self.add_input("part_pf", limits.pf if intervals else limits.pf[:, 0])
        self.add_input("safety_factor", limits.factor, desc="Mean strength over mean load")
        self.add_input("strength_cov", limits.cov, desc="Std of the strength over its mean")
        for name in ("pf_lower", "pf_upper", "beta_lower", "beta_upper"):
            self.add_output(name, shape=(1,))
        self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any) -> None:
        lower, upper, _ = self._analyse(inputs)
        outputs["pf_lower"], outputs["beta_upper"] = lower.pf, index_of(lower.pf)
        outputs["pf_upper"], outputs["beta_lower"] = upper.pf, index_of(upper.pf)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        lower, upper, load_covs = self._analyse(inputs)
        means = np.broadcast_to(inputs["load_mean"], 2)
        outputs_of = (lower, "pf_lower", "beta_upper"), (upper, "pf_upper", "beta_lower")
        for extreme, pf, beta in outputs_of:
            slopes = bound_slopes(extreme, load_covs)
            # The least cov of the load is its least std over its greatest mean, and conversely.
            to_std = slopes.load_cov / means[::-1]
            to_mean = -(to_std * load_covs)[::-1]
            by_input = {"part_pf": slopes.pf, "load_mean": to_mean, "load_std": to_std}
            if not self.options["intervals"]:
                by_input = {name: slope.sum(axis=-1) for name, slope in by_input.items()}
            by_input |= {"safety_factor": slopes.factor, "strength_cov": slopes.cov}
            for name, slope in by_input.items():
                partials[pf, name] = np.ravel(slope)
                partials[beta, name] = -np.ravel(slope) / normal_density(index_of(extreme.pf))

    def _analyse(self, inputs: Any) -> tuple[Extreme, Extreme, Interval]:
        columns = (inputs[name] for name in ("part_pf", "safety_factor", "strength_cov"))
        with self._analysing():
            parts = [
                Part(part.name, pf=pf, safety_factor=factor, cov=cov, strength=part.strength)
                for part, pf, factor, cov in zip(self.options["parts"], *columns, strict=True)
            ]
            covs = load_intervals(inputs["load_mean"], inputs["load_std"])[2]
            return *find_extremes(self._structure, Limits(parts), self._load, covs), covs

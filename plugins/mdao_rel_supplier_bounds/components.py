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
    """The `pf` and `beta` of a system of known strengths under one load, and each `part_pf`.

    The inputs are `strength_mean`, `strength_std` and `share`, one entry for each of `names`,
    and `load_mean` and `load_std`. Constrain `beta`, which needs no scaling.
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
        self._families = [
            family_name(family, f"part {name!r}")
            for name, family in zip(names, families, strict=True)
        ]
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
    """The bounds `pf_lower` and `pf_upper`, and the indices `beta_lower` and `beta_upper`.

    `beta_lower` belongs to `pf_upper`: constrain it to design against the worst case. The inputs
    start at the data of `parts`: `part_pf`, `safety_factor` and `strength_cov` (the last two with
    a (low, high) row for each part), `load_mean` and `load_std`. With `intervals=True`,
    `part_pf` and the load's moments are (low, high) as well.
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
        for extreme, pf, beta in (
            (lower, "pf_lower", "beta_upper"),
            (upper, "pf_upper", "beta_lower"),
        ):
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

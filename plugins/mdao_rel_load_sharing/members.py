"""From a model's limit states to the input of a mission component, by the core's components."""

from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array
from mdao_rel_load_sharing.fragility import STRENGTH_INDICES

_METHOD_INPUTS = ("start", "target", "role", "anchor", "offset", "slope", "search")


class MembersGroup(om.Group):
    """One search for each site: a kind under a load, or a kind at an index.

    With `cases`, the output `table` holds each case's index by FORM. If `frozen`, those indices
    are free instead, and each site gives its margin at that index. Without `cases`, `table` holds
    strengths: the loads at which the margins at `STRENGTH_INDICES` are zero. A site whose `start`
    is set to a direction runs the model there and makes no search.
    """

    def initialize(self) -> None:
        for name in ("model", "kinds", "cases", "load", "units", "nominal", "frozen"):
            self.options.declare(name, recordable=False)

    def setup(self) -> None:
        options, cases = self.options, self.options["cases"]
        self.sites: dict[str, Any] = {}
        if cases is None:
            pairs = [(kind, index) for kind in options["kinds"] for index in STRENGTH_INDICES]
            for k, (kind, index) in enumerate(pairs):
                self._add_strength(f"site_{k}", kind, index)
            self._gather((len(options["kinds"]), len(STRENGTH_INDICES)), options["units"])
            return
        loads = om.IndepVarComp("load", [load for _, load in cases], units=options["units"])
        self.add_subsystem("cases", loads)
        if options["frozen"]:
            allocated = om.IndepVarComp("table", np.zeros(len(cases)))
            self.add_subsystem("allocated", allocated, promotes=["table"])
        for k, (kind, _) in enumerate(cases):
            method = mr.PerformanceMeasureComp if options["frozen"] else mr.FormComp
            self.sites[f"site_{k}"] = self.add_subsystem(f"site_{k}", self._search(method, kind))
        if not options["frozen"]:
            self._gather((len(cases),), None)

    def _search(self, method: Any, kind: str, **options: Any) -> Any:
        model = self.options["model"]
        return method(model=model, limit_states=kind, turning=False, tolerance=1e-5, **options)

    def _add_strength(self, name: str, kind: str, index: float) -> None:
        group = self.add_subsystem(name, _Strength(start=0.1 * self.options["nominal"]))
        search = self._search(mr.PerformanceMeasureComp, kind, beta=index)
        self.sites[f"{name}.search"] = group.add_subsystem("search", search)
        balance = om.BalanceComp("strength", units=self.options["units"], normalize=False)
        group.add_subsystem("balance", balance)
        group.nonlinear_solver = om.NewtonSolver(
            solve_subsystems=True, maxiter=40, atol=1e-300, rtol=1e-8, iprint=-1
        )
        group.nonlinear_solver.options["err_on_non_converge"] = True
        group.nonlinear_solver.linesearch = None
        group.linear_solver = om.DirectSolver()

    def _gather(self, shape: tuple[int, ...], units: str | None) -> None:
        self.add_subsystem("gather", _Gather(shape=shape, units=units), promotes_outputs=["table"])

    def configure(self) -> None:
        load = self.options["load"]
        for k, (path, site) in enumerate(self.sites.items()):
            if len(site.mode_names) > 1:
                raise mr.InputError(
                    f"A kind of member is one limit state with one bound, but "
                    f"{site.options['limit_states']!r} is {site.mode_names}. Name an entry, or "
                    "let the model return the least of the member's margins."
                )
            own = {load, *map(site.own_name, _METHOD_INPUTS)}
            shared = [name for name in site.get_io_metadata("input", []) if name not in own]
            holder = path.partition(".")[0]
            if self.options["cases"] is None:
                group = getattr(self, holder)
                group.promotes("search", inputs=shared)
                group.connect("balance.strength", f"search.{load}")
                group.connect(f"search.{site.own_name('performance')}", "balance.lhs:strength")
                self.connect(f"{holder}.balance.strength", f"gather.site_{k}")
            else:
                self.connect("cases.load", f"{path}.{load}", src_indices=[k])
                if self.options["frozen"]:
                    self.connect("table", f"{path}.{site.own_name('target')}", src_indices=[k])
                else:
                    self.connect(f"{path}.{site.own_name('beta')}", f"gather.site_{k}")
            self.promotes(holder, inputs=shared)

    def directions(self) -> list[Array]:
        return [site.get_val(site.own_name("direction")).copy() for site in self.sites.values()]

    def freeze(self, directions: list[Array]) -> None:
        for site, direction in zip(self.sites.values(), directions, strict=True):
            site.set_val(site.own_name("start"), direction)


class _Strength(om.Group):
    """A search, and the balance that finds the load at which its margin is zero."""

    def initialize(self) -> None:
        self.options.declare("start")

    def guess_nonlinear(self, inputs: Any, outputs: Any, residuals: Any) -> None:
        # Always the same start, so that no run depends on the one before. It is low because
        # Newton's method converges on a margin in 1 / load only from below.
        outputs["balance.strength"] = self.options["start"]


class _Gather(om.ExplicitComponent):
    """The sites' scalars as one array."""

    def initialize(self) -> None:
        self.options.declare("shape")
        self.options.declare("units")

    def setup(self) -> None:
        table = np.zeros(self.options["shape"])
        self.add_output("table", table, units=self.options["units"])
        for k in range(table.size):
            self.add_input(f"site_{k}", units=self.options["units"])
            self.declare_partials("table", f"site_{k}", rows=[k], cols=[0], val=1.0)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["table"] = inputs.asarray().reshape(self.options["shape"])

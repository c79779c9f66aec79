"""What a Dymos trajectory's design variables and equalities are for. Dymos is not imported."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

_DEFECTS = r"\.(defects|defect_states|state_(rate_)?defects|(initial|final)_state_defects):"
_LINKAGE = re.compile(r"(.*)\.linkages\.(.+?):(.+)_(initial|final)\|(.+?):(.+)_(initial|final)")


@dataclass(frozen=True)
class PhaseState:
    """One state of a phase, of `size` entries a node, or its start time. All names are sources.

    `nodes` hold its values, and `ends` its first and last where a transcription keeps them apart.
    """

    phase: str
    name: str
    size: int
    nodes: str | None
    rates: str | None = None
    ends: tuple[str | None, str | None] = (None, None)
    fixes_final: bool = False

    @property
    def label(self) -> str:
        """Its name as Dymos gives it to a boundary constraint, less the location."""
        return f"{self.phase.replace('.phases.', '.')}.{self.name}"

    def has_defect(self, source: str) -> bool:
        pattern = rf"{re.escape(self.phase)}(\..*)?{_DEFECTS}{re.escape(self.name)}"
        return re.fullmatch(pattern, source) is not None

    def begins_at(self, source: str) -> bool:
        """Whether an output is a linkage that has this state's first value on one side."""
        if (found := _LINKAGE.fullmatch(source)) is None:
            return False
        sides = found.group(2, 3, 4), found.group(5, 6, 7)
        starts = ((f"{found[1]}.phases.{p}", name) for p, name, end in sides if end == "initial")
        return (self.phase, self.name) in starts


def is_dymos(system: Any, kind: str) -> bool:
    return any(
        own.__name__ == kind and own.__module__.startswith("dymos.") for own in type(system).__mro__
    )


def phase_states(problem: om.Problem) -> Iterator[PhaseState]:
    for phase in problem.model.system_iter(include_self=True):
        if is_dymos(phase, "Phase"):
            variables = phase.get_io_metadata(("input", "output"), [], return_rel_names=False)
            paths = {meta["prom_name"]: path for path, meta in variables.items()}

            def source(name: str, paths: dict[str, str] = paths) -> str | None:
                return problem.model.get_source(paths[name]) if name in paths else None

            # A first value that is an input belongs to whatever feeds it.
            if not phase.time_options["input_initial"]:
                yield PhaseState(phase.pathname, phase.time_options["name"], 1, source("t_initial"))
            for name, options in phase.state_options.items():
                size, nodes = int(np.prod(options["shape"])), source(f"states:{name}")
                first = None if options["input_initial"] else source(f"initial_states:{name}")
                ends = first, source(f"final_states:{name}")
                rates = source(f"state_rates:{name}")
                yield PhaseState(
                    phase.pathname, name, size, nodes, rates, ends, options["fix_final"]
                )

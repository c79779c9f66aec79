"""CPU seconds for large systems: `python benchmarks/load_sharing.py`."""

from time import process_time
from typing import Any

import numpy as np
import openmdao.api as om

import mdao_rel as mr
from mdao_rel_load_sharing import STRENGTH_INDICES, ContinuousChainComp, LoadSharingSystem


def _time(label: str, system: LoadSharingSystem) -> None:
    start, problem = process_time(), om.Problem(reports=False)
    comp = ContinuousChainComp(system=system, time=300, rate=4)
    problem.model.add_subsystem("mission", comp, promotes=["*"])
    problem.setup()
    means = 50 + np.arange(len(system.kinds))
    problem["strength"] = means[:, None] - 5 * np.array(STRENGTH_INDICES)
    problem.run_model()
    solved = process_time()
    problem.compute_totals("beta", "strength")
    seconds = f"{solved - start:.2f} s, with derivatives {process_time() - start:.2f} s"
    print(f"{label}, {system.rule}: pf {problem['pf'][0]:.3g} in {seconds}", flush=True)


def main() -> None:
    loads: dict[str, Any] = {"constant": 6000, "random": mr.Normal(5200, 500)}
    for rule in ("paper", "kept", "redrawn"):
        for name, load in loads.items():
            _time(
                f"200 identical, {name} load", LoadSharingSystem({"a": 200}, load=load, rule=rule)
            )
    for count, rule, repair in (
        (12, "paper", None),
        (12, "paper", 0.5),
        (10, "kept", None),
        (8, "redrawn", None),
    ):
        system = LoadSharingSystem(
            [f"m{k}" for k in range(count)],
            load=mr.Normal(30 * count, 3 * count),
            rule=rule,
            sharing="proportional",
            weights=1 + 0.01 * np.sqrt(np.arange(count)),
            repair=repair,
        )
        _time(f"{count} distinct, random load{', repair' * bool(repair)}", system)


if __name__ == "__main__":
    main()

"""Model runs of the bundled studies with each gradient driver. Needs pyOptSparse and the wing."""

import contextlib
import io
import sys
import warnings

import openmdao.api as om

from mdao_rel_cases import allocation, cantilever, engine, geometric, truss, truss_progressive, wing

CASES = cantilever, truss, truss_progressive, engine, geometric, allocation, wing
DRIVERS = {
    "slsqp": lambda: "slsqp",
    "ScipyOptimizeDriver": lambda: om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False),
    **{name: (lambda name=name: f"pyoptsparse:{name}") for name in ("SLSQP", "PSQP", "IPOPT")},
    "trust-constr": lambda: "trust-constr",
}


def runs(case, driver):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        result = case.build().optimize(driver=driver)
    return f"{result.evaluations:,}" + ", no success" * (not result.success)


if __name__ == "__main__":
    print(f"| Case | {' | '.join(DRIVERS)} |\n{'|---' * (len(DRIVERS) + 1)}|")
    for case in CASES:
        if (name := case.__name__.rpartition(".")[2]) in (sys.argv[1:] or [name]):
            cells = [runs(case, make()) for make in DRIVERS.values()]
            print(f"| {name.replace('_', '-')} | {' | '.join(cells)} |", flush=True)

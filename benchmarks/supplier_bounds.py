"""CPU time of pf_bounds for 24 and for 1,000 parts, all different. The best of three runs."""

import time
from typing import Any

import numpy as np

import mdao_rel as mr
from mdao_rel_supplier_bounds import Part, pf_bounds

LAWS = {"normal": mr.Normal(2000, 200), "weibull": mr.Gumbel(2000, 200)}


def measure(count: int, failures: int, strength: str, **intervals: Any) -> None:
    pf = 10 ** np.random.default_rng(count).uniform(-5, -3.5, count)
    ranges: dict[str, Any] = {"safety_factor": (1.5, 2.5), "cov": (0.08, 0.2)}
    parts = [Part(f"p{k}", pf=pf[k], strength=strength, **ranges) for k in range(count)]
    event = mr.at_least(failures, [part.name for part in parts])
    times = []
    for _ in range(3):
        start = time.process_time()
        bounds = pf_bounds(parts, LAWS[strength], event=event, **intervals)
        times.append(time.process_time() - start)
    print(
        f"{failures:>2} of {count:<5} {strength:<8} {type(LAWS[strength]).__name__:<7} "
        f"{'interval' if intervals else 'fixed':<9} {min(times):6.3f} s  "
        f"{bounds.lower:.4e} {bounds.upper:.4e}  {'proven' if bounds.proven else 'searched'}"
    )


if __name__ == "__main__":
    print("event       strength load    moments       time  bounds")
    for count, failures in ((24, 1), (24, 24), (24, 2), (24, 12), (1000, 1)):
        for strength in LAWS:
            measure(count, failures, strength)
    measure(24, 1, "normal", load_std=(180, 220))

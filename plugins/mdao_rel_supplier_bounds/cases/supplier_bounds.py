"""Bounds on system failure from the suppliers' data: the examples of Cheng and Du (2016).

`example` is 1 (three different parts), 2 (three alike), 3 (two concepts for a hoist) or
"reducer" (the 24 parts of their speed reducer, under the load and ranges of example 1).
`event` is "series", "parallel" or "at_least(K)", and `load` and `strength` name their families.
"""

from dataclasses import dataclass
from math import cos, radians, sin
from typing import Any

import mdao_rel as mr
from mdao_rel_supplier_bounds import Part, compare_concepts, pf_bounds, shared_load_probability
from mdao_rel_supplier_bounds.event_text import parse_event
from mdao_rel_supplier_bounds.load import LOAD_FAMILIES


@dataclass(frozen=True)
class _Example:
    load: tuple[float, float]
    # By concept and part: pf, load share, and the true mean and std that the supplier keeps.
    concepts: dict[str, dict[str, tuple[float, float, tuple[float, float] | None]]]
    safety_factor: tuple[float, float] = (1.5, 2.5)
    cov: tuple[float, float] = (0.08, 0.2)


# The second hoist drags its block up a slope of 30 degrees, with a friction coefficient of 0.2.
_PULL = sin(radians(30)) + 0.2 * cos(radians(30))

_EXAMPLES = {
    "1": _Example(
        (2000, 200),
        {
            "system": {
                "1": (9.920e-5, 1, (3500, 350)),
                "2": (1.2696e-4, 1, (3200, 260)),
                "3": (3.87e-6, 1, (4000, 400)),
            }
        },
    ),
    "2": _Example(
        (2400, 450),
        {"system": dict.fromkeys("123", (3.1789e-4, 1, (4000, 130)))},
        safety_factor=(1.5, 2.2),
        cov=(0.03, 0.15),
    ),
    "3": _Example(
        (1500, 160),
        {
            "concept 1": {
                "cable 1": (2.2078e-4, 0.5, (1200, 100)),
                "cable 2": (3.7709e-4, 1, (2500, 250)),
            },
            "concept 2": {
                "cable 3": (1.9475e-4, _PULL / 3, (600, 65)),
                "cable 4": (2.5523e-4, 2 * _PULL / 3, (1220, 140)),
            },
        },
    ),
    "reducer": _Example((2000, 200), {"system": {str(k + 1): (1e-4, 1, None) for k in range(24)}}),
}


def analyze(
    example: str | int = "1", event: str = "series", load: str = "normal", strength: str = "normal"
) -> dict[str, Any]:
    """The bounds; with two concepts, those of each and, unprefixed, those of the safer one."""
    choices = ("example", str(example), _EXAMPLES), ("load", load, LOAD_FAMILIES)
    for setting, value, known in choices:
        if value.lower() not in known:
            raise mr.InputError(f"{setting} is one of {', '.join(known)}; not {value!r}.")
    data = _EXAMPLES[str(example).lower()]
    shared = LOAD_FAMILIES[load.lower()](*data.load)
    ranges: dict[str, Any] = {"safety_factor": data.safety_factor, "cov": data.cov}
    results, figures = {}, {}
    for concept, rows in data.concepts.items():
        parts = [
            Part(name, pf=pf, share=share, strength=strength, **ranges)
            for name, (pf, share, _) in rows.items()
        ]
        failure = parse_event(event, list(rows))
        bounds = results[concept] = pf_bounds(parts, shared, event=failure)
        figures[concept] = {
            "pf_lower": bounds.lower,
            "pf_upper": bounds.upper,
            "traditional_lower": bounds.traditional[0],
            "traditional_upper": bounds.traditional[1],
            "proven": bounds.proven,
            "widest_part": next(iter(bounds.widening)),
        }
        # The true strengths give the suppliers' probabilities only under the paper's distributions.
        truth = {name: mr.Normal(*true) for name, (_, _, true) in rows.items() if true}
        if truth and load.lower() == parts[0].strength == "normal":
            shares = {part.name: part.share for part in parts}
            exact = shared_load_probability(truth, shared, shares=shares, event=failure)
            figures[concept]["pf_exact"] = exact.pf

    comparison = compare_concepts(results)
    values: dict[str, Any] = dict(figures[comparison.contenders[0]])
    if len(results) > 1:
        values |= {"best": comparison.best, "verdict": comparison.verdict}
        for concept, own in figures.items():
            values |= {f"{concept.replace(' ', '_')}_{name}": value for name, value in own.items()}
    return values | {"intervals": comparison.plot}

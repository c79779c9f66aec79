"""What a hierarchy returns, and its printout."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mdao_rel.results.hierarchy_sections import couplings_of, hierarchy_html, in_tree_order
from mdao_rel.results.results import OptimizationResult, Value
from mdao_rel.results.text import table, words_for


@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchyResult(OptimizationResult):
    """The result of a hierarchy, with names such as "wing.t" and "wing.mass:mean".

    It has the fields of `OptimizationResult` too. `reliability` is that of the chained models at
    `design`, and `cycles` counts the rounds through all elements.

    Attributes
    ----------
    responses : mapping
        The mean and the deviation of each coupling, and each member's linking variable.
    targets : mapping
        What the last cycle asked of each.
    gaps : mapping
        Target minus response, as the last cycle left them.
    multipliers : mapping
        The multiplier of each gap, negative where its receiver would pay for less.
    budgets : mapping
        For each requirement and each element with a mode in it: the `pf` that any of those modes
        fails, their `share` of the requirement's risk, and the `price` in the objective of raising
        their indices by one.
    element_objectives, element_evaluations : mapping
        Each element's own objective, and its part of `evaluations`.
    units : mapping
        The units of those responses and objectives that have any. An objective goes by its
        element's name.
    parents : mapping
        Each element's parent, or None.
    connections : mapping
        For each output that is passed on, the inputs that it feeds.
    """

    responses: Mapping[str, Value] = field(repr=False)
    gaps: Mapping[str, Value] = field(repr=False)
    multipliers: Mapping[str, Value] = field(repr=False)
    element_objectives: Mapping[str, float] = field(repr=False)
    element_evaluations: Mapping[str, int] = field(repr=False)
    targets: Mapping[str, Value] = field(default_factory=dict, repr=False)
    budgets: Mapping[str, Mapping[str, Mapping[str, float]]] = field(
        default_factory=dict, repr=False
    )
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    parents: Mapping[str, str | None] = field(default_factory=dict, repr=False)
    connections: Mapping[str, tuple[str, ...]] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        body, _, runs = super().__str__().rpartition("\n")
        elements = [
            [
                "  " * depth + name,
                words_for(self.element_objectives.get(name, "")),
                self.units.get(name, ""),
                str(self.element_evaluations[name]),
            ]
            for name, depth in in_tree_order(self.parents)
        ]
        couplings = [[*map(words_for, row)] for row in couplings_of(vars(self))]
        budgets = [
            [name, element, f"{own['pf']:.3e}", f"{own['share']:.1%}", f"{own['price']:.4g}"]
            for name, shares in self.budgets.items()
            for element, own in shares.items()
            if len(shares) > 1 or own["price"]
        ]
        tables = [
            (["Element", "objective", "", "runs"], elements),
            (
                ["Coupling", "goes to", "target", "response", "", "last gap", "multiplier"],
                couplings,
            ),
            (["Requirement", "element", "pf", "share", "cost of a unit of beta"], budgets),
        ]
        lines = [line for head, rows in tables if rows for line in (*table([head, *rows]), "")]
        return "\n".join([body, *lines, runs])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + hierarchy_html(self.to_dict())

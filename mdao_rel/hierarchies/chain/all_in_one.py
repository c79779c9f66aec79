"""A hierarchy's declarations as one study of its chained models."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdao_rel.errors import InputError, listed
from mdao_rel.events.algebra import prefixed
from mdao_rel.groups.mode_constraints import FailureCost, ReliabilityConstraint
from mdao_rel.groups.quantity import Quantity
from mdao_rel.hierarchies.chain.binding import Element
from mdao_rel.hierarchies.chain.chain import Chain
from mdao_rel.hierarchies.chain.model import TOTAL, ChainedModel
from mdao_rel.models.declarations import Declaration, Statistic
from mdao_rel.models.states.model import StateModel
from mdao_rel.models.states.pairing import held_labels
from mdao_rel.studies.compiling import Compiled, merged_declarations
from mdao_rel.studies.study import Study
from mdao_rel.variables import split_entry


class ChainedStudy(Study):
    """A study of all design variables and random inputs of a chain, and as yet of nothing else."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(ChainedModel(chain))
        for label, (_, own) in chain.design_vars().items():
            lower, upper = map(own.in_declared_units, (own.lower, own.upper))
            renamed = replace(own.declared, name=label, units=own.units, scaling={})
            self._declared.design_vars[label] = replace(renamed, lower=lower, upper=upper)
        self._solved_inside: set[str] = set()
        for element in chain.top_down:
            self._add_chance(chain, element)
            if isinstance(model := element.bound.model, StateModel):
                self._solved_inside |= {f"{element.name}.{name}" for name in model.states}
        self._solved_inside -= self._declared.design_vars.keys()

    def _add_chance(self, chain: Chain, element: Element) -> None:
        own = chain.structure.elements[element.name].study
        for chance in own._random:
            if not chain.is_repeat(element, chance.name):
                units = element.bound.inputs.units_of(chance.name, chance.units)
                name = chain.signal_of(element, chance.name)
                given = tuple(chain.signal_of(element, parent) for parent in chance.given)
                self._random.append(
                    replace(chance, name=name, units=units, also_feeds=(), given=given)
                )

        def signal(name: str) -> str:
            base = split_entry(name)[0]
            return chain.signal_of(element, base) + name[len(base) :]

        others = {frozenset(known.names): known for known in self._dependences}
        for declared in own._dependences:
            renamed = replace(declared, names=tuple(map(signal, declared.names)))
            if (theirs := others.get(frozenset(renamed.names))) is None:
                self._dependences.append(renamed)
            elif not theirs.is_like(renamed):
                first, *rest = declared.names
                raise InputError(
                    f"The element {element.name!r} shares {first!r} and "
                    f"{listed(rest or [first])} with another that correlates them differently. "
                    "Set the same correlation in both."
                )

    def _compile(
        self, constraints: Sequence[ReliabilityConstraint] | None = None, **options: Any
    ) -> Compiled:
        """A hierarchy's design holds the states too, which the elements solve for themselves."""
        design = options.pop("design", None) or {}
        rest = {name: value for name, value in design.items() if name not in self._solved_inside}
        return super()._compile(constraints, design=rest, **options)


def carried(
    chain: Chain, element: Element, declared: Mapping[str, Declaration]
) -> dict[str, Declaration]:
    """An element's limit states or constraints, under the names that they have in the whole."""
    each = ((f"{element.name}.{label}", own) for label, own in declared.items())
    return {n: replace(own, name=chain.output_name(element, own.name), alias=n) for n, own in each}


def carried_statistics(chain: Chain, element: Element) -> Iterator[Statistic]:
    for name, own in element.declarations.statistics.items():
        yield replace(own, name=f"{element.name}.{name}", of=chain.output_name(element, own.of))


def carried_requirement(
    chain: Chain, element: Element, own: ReliabilityConstraint
) -> ReliabilityConstraint:
    requirement = own.requirement._with_event(lambda event: prefixed(event, f"{element.name}."))
    if (cost := own.cost) is not None:
        amount, objective = cost.amount, element.objective
        amount = chain.output_name(element, amount) if isinstance(amount, str) else amount
        cost = FailureCost(
            amount, (objective.units or objective.variable.units) if objective else None
        )
    return replace(own, name=f"{element.name}.{own.name}", requirement=requirement, cost=cost)


def bounded_couplings(chain: Chain, element: Element) -> Iterator[tuple[str, str, Quantity]]:
    """The label, the source and the bounds of each received input that has any."""
    for own in element.variables:
        if own.declared.name in element.received and np.isfinite([own.lower, own.upper]).any():
            source = chain.signal_of(element, own.declared.name)[1:]
            is_alone = sum(c.label == source for c in chain.structure.connections) < 2
            yield f"{source}:bounds" + f":{element.name}" * (not is_alone), source, own


def all_in_one(chain: Chain) -> Study:
    study = ChainedStudy(chain)
    for element in chain.top_down:
        _add_requirements(study, chain, element)
    study._requirements |= chain.structure.requirements
    _add_objective(study, chain)
    return study


def _add_requirements(study: Study, chain: Chain, element: Element) -> None:
    own = chain.structure.elements[element.name].study
    study._limit_states |= carried(chain, element, own._limit_states)
    merged = merged_declarations(own._model, own._declared)
    # The element's model solves its states, which leaves their bounds in place of equalities.
    solved = {label for _, labels in getattr(element.bound.model, "pairs", ()) for label in labels}
    constraints = element.declarations.constraints | merged.constraints
    left = {label: c for label, c in constraints.items() if label not in solved}
    study._declared.constraints |= carried(chain, element, left)
    held = held_labels(own._model, replace(merged, constraints=constraints), own._pairing)
    study.hold_at_means(*(f"{element.name}.{label}" for label in sorted(held)))
    for s in carried_statistics(chain, element):
        study._add_statistic(s)
    for r in (carried_requirement(chain, element, r) for r in own._constraints):
        if r.cost is None:
            study.add_reliability_constraint(r.requirement, beta=r.beta, name=r.name)
            continue
        study._failure_costs[r.name] = replace(r, label=str(r.requirement))
        if isinstance(r.cost.amount, str):
            study.add_response(r.cost.amount)
    for label, source, target in bounded_couplings(chain, element):
        lower, upper = map(target.in_declared_units, (target.lower, target.upper))
        study.add_constraint(source, lower, upper, alias=label, units=target.units)


def _add_objective(study: Study, chain: Chain) -> None:
    _, sense, _ = chain.objective_terms()
    for name, (objective, _) in (paying := chain.paying).items():
        element, declared = chain.elements[name], objective.declared
        if len(paying) == 1:
            own = chain.output_name(element, declared.name)
            study._declared.objectives[own] = replace(declared, name=own, alias=None)
            return
        if declared.name in element.declarations.statistics:
            raise InputError(
                f"The objective of {name!r} is a statistic, which the all-in-one problem cannot "
                "add to others. Pass the outputs up, and take the statistic of their sum."
            )
    if paying:
        study.add_objective(TOTAL, scaler=sense)

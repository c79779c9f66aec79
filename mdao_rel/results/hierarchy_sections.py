"""The sections of a report on a hierarchy: its drawing, its couplings and its budgets."""

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from mdao_rel.results.markup import Html, gauge, number, section, table, tag
from mdao_rel.results.sections import Data
from mdao_rel.variables import Variable

_MOST_DRAWN, _MOST_ENTRIES = 40, 4
_ROW, _BOX, _GAP, _LETTER, _LONGEST = 44, 28, 90, 8, 28


def in_tree_order(parents: Mapping[str, str | None]) -> Iterator[tuple[str, int]]:
    """Each element with its depth, and straight after it all that are below it."""
    children: dict[str | None, list[str]] = {}
    for name, parent in parents.items():
        children.setdefault(parent, []).append(name)
    waiting = [(name, 0) for name in reversed(children.get(None, []))]
    while waiting:
        yield (own := waiting.pop())
        waiting += [(name, own[1] + 1) for name in reversed(children.get(own[0], []))]


def couplings_of(data: Data) -> Iterator[list[Any]]:
    """Each coupling's name, receivers, target, response, units, gap and multiplier.

    A long array is shown by the entry whose mean is largest.
    """
    for name, response in data["responses"].items():
        gap, multiplier = data["gaps"][name], data["multipliers"][name]
        target = data.get("targets", {}).get(name, np.full(np.shape(response), None))
        fed = ", ".join(data.get("connections", {}).get(name.removesuffix(":mean"), ()))
        means = np.array(data["responses"].get(name.replace(":std", ":mean"), response), float)
        is_long = means.size > _MOST_ENTRIES
        for k in [int(np.argmax(np.abs(means)))] if is_long else range(means.size):
            label = Variable(name, means).label(k) + f", largest of {means.size}" * is_long
            entries = [np.ravel(own).tolist()[k] for own in (target, response, gap, multiplier)]
            yield [label, fed, *entries[:2], data.get("units", {}).get(name, ""), *entries[2:]]


def _drawing(parents: Data, connections: Data, links: Mapping[str, str]) -> Html:
    """The tree from left to right, with an arrow wherever one element feeds another."""
    order = list(in_tree_order(parents))[:_MOST_DRAWN]
    wide = 20 + _LETTER * min(max(len(name) for name, _ in order), _LONGEST)
    at = {n: (10.0 + depth * (wide + _GAP), 10.0 + k * _ROW) for k, (n, depth) in enumerate(order)}
    flows = dict.fromkeys(
        (source.partition(".")[0], target.partition(".")[0])
        for source, targets in connections.items()
        for target in targets
    )
    marks, right = [], max(x for x, _ in at.values()) + wide
    for name, (x, y) in at.items():
        if (parent := parents[name]) in at:
            left, top = at[parent]
            arrow = ' marker-end="url(#up)"' * ((name, parent) in flows)
            path = f"M{x} {y + _BOX / 2}H{left + wide / 2}V{top + _BOX + 1}"
            marks.append(f'<path d="{path}" stroke="#50575e"{arrow}/>')
    others = [f for f in flows if set(f) <= at.keys() and parents[f[0]] != f[1]]
    for source, target in others:
        (x0, y0), (x1, y1) = at[source], at[target]
        # Arrows that go down bow out farther than those that come back.
        bow = max(x0, x1) + wide + 28 + (0.2 + 0.1 * (y1 > y0)) * abs(y1 - y0) + 14 * (y1 > y0)
        y0, y1, right = y0 + 0.7 * _BOX, y1 + 0.3 * _BOX, max(right, bow)
        path = f"M{x0 + wide} {y0}C{bow} {y0} {bow} {y1} {x1 + wide + 2} {y1}"
        marks.append(f'<path d="{path}" stroke="#0072b2" marker-end="url(#across)"/>')
    for name, (x, y) in at.items():
        label = escape(name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…")
        box = (
            f'<rect x="{x}" y="{y}" width="{wide}" height="{_BOX}" rx="4" fill="#f0f4f8" '
            f'stroke="#50575e"/><text x="{x + wide / 2}" y="{y + 19}" text-anchor="middle" '
            f'fill="#1d2327" font-size="14">{label}</text>'
        )
        marks.append(f'<a href="{escape(links[name])}">{box}</a>' if name in links else box)
    heads = "".join(
        f'<marker id="{name}" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" '
        f'orient="auto"><path d="M0 0L8 4L0 8z" fill="{colour}"/></marker>'
        for name, colour in (("up", "#50575e"), ("across", "#0072b2"))
    )
    size = f'width="{right + 10:.0f}" height="{len(at) * _ROW + 4}"'
    note = "Grey arrows carry responses up to a parent."
    note += " Blue arrows are the other connections." * bool(others)
    note += f" Only the first {len(at)} elements are drawn." * (len(at) < len(parents))
    drawn = Html(f'<svg {size} fill="none" stroke-width="1.5">{heads}{"".join(marks)}</svg>')
    return tag("div", drawn, tag("div", note, css="note"))


def _budgets(data: Data) -> Html:
    rows = [
        [
            name,
            element,
            number(own["pf"], ".3e"),
            f"{share:.1%}",
            gauge(share, filled=True),
            number(own["price"], ".4g"),
        ]
        for name, shares in data.get("budgets", {}).items()
        for element, own in shares.items()
        if (len(shares) > 1 or own["price"]) and (share := own["share"] or 0.0) >= 0
    ]
    units = ((data.get("definition") or {}).get("objective") or {}).get("units")
    head = [
        "requirement",
        "element",
        "pf",
        "share",
        "of the risk",
        "cost of a unit of β" + f", {units}" * bool(units),
    ]
    return section("What reliability costs where", table(head, rows)) if rows else Html("")


def hierarchy_html(data: Data, links: Mapping[str, str] | None = None) -> Html:
    """`links` has the address of each element's own N2 diagram."""
    parents = data.get("parents") or (data.get("definition") or {}).get("parents")
    if not parents:
        return Html("")
    links, units = links or {}, data.get("units", {})
    drawing = _drawing(parents, data.get("connections", {}), links)
    if "responses" not in data:  # the run did not finish
        return section("Hierarchy", drawing)
    elements = [
        [
            name,
            f"{number(data['element_objectives'].get(name))} {units.get(name, '')}",
            data["element_evaluations"][name],
            Html(f'<a href="{escape(links[name])}">N2 diagram</a>') if name in links else "",
        ]
        for name, _ in in_tree_order(parents)
    ]
    beside = tag(
        "div", drawing, table(["element", "objective", "runs", ""], elements), css="beside"
    )
    head = ["coupling", "goes to", "target", "response", "units", "last gap", "multiplier"]
    couplings = table(head, ([*map(number, row)] for row in couplings_of(data)))
    return tag("div", section("Hierarchy", beside, couplings), _budgets(data))

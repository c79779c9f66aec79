"""The pieces of a page. Whatever is not marked as `Html` is escaped, so users' text stays text."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from mdao_rel.plots.plot import Plot

_MOST_ROWS = 40
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2327; max-width: 64rem; margin: 2rem auto;
  padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: .2rem; overflow-wrap: anywhere }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccd; break-after: avoid }
h3 { font-size: 1rem; margin-bottom: .3rem; overflow-wrap: anywhere; break-after: avoid }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem .25rem 0; text-align: left; border-bottom: 1px solid #e6e6ec;
  vertical-align: top }
td:first-child { overflow-wrap: anywhere; min-width: 7rem }
th { color: #50575e; font-weight: 600 }
.verdict { padding: .8rem 1rem; border-left: 6px solid #1a7f4b; background: #edf8f1;
  margin: 1rem 0 }
.verdict.failed { border-color: #b32d2e; background: #fcf0f1 }
.warning { padding: .4rem .8rem; border-left: 4px solid #dba617; background: #fcf9e8;
  margin: .4rem 0 }
.note { color: #50575e; margin: .3rem 0 }
.beside { display: flex; flex-wrap: wrap; gap: .5rem 2rem; align-items: flex-start }
figure { margin: .5rem 0; flex: 0 1 31rem; break-inside: avoid }
figure svg { width: 100%; height: auto }
"""


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, *contents: Any, css: str = "") -> Html:
    inside = "".join(part if isinstance(part, Html) else escape(str(part)) for part in contents)
    attribute = f' class="{css}"' if css else ""
    return Html(f"<{name}{attribute}>{inside}</{name}>")


def section(title: str, *contents: Any) -> Html:
    return tag("section", tag("h2", title), *contents)


def number(value: Any, form: str = ".6g") -> str:
    """A figure for a table. JSON has None for whatever is not finite."""
    if isinstance(value, list | tuple):
        return ", ".join(number(v, form) for v in value[:12]) + ", …" * (len(value) > 12)
    if isinstance(value, dict):
        return "; ".join(f"{name}: {number(v, form)}" for name, v in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, form) if isinstance(value, float) else "—" if value is None else str(value)


def table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> Html:
    """A table of the first rows, with any more folded away."""
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    if not lines:
        return Html("")
    top = [tag("tr", *(tag("th", cell) for cell in head))] if head else []
    shown, rest = tag("table", *top, *lines[:_MOST_ROWS]), lines[_MOST_ROWS:]
    if not rest:
        return shown
    folded = tag("details", tag("summary", f"{len(rest)} more"), tag("table", *top, *rest))
    return tag("div", shown, folded)


def gauge(share: float, *, filled: bool) -> Html:
    """A bar filled to a share of its length, or a track with a dot there."""
    x = 5 + 110 * min(max(float(share), 0.0), 1.0)
    mark = (
        f'<rect x="5" y="2" width="{x - 5:.1f}" height="8" fill="#0072b2"/>'
        if filled
        else f'<circle cx="{x:.1f}" cy="6" r="5" fill="#0072b2"/>'
    )
    track = '<rect x="5" y="5" width="110" height="2" fill="#ccd"/>'
    return Html(f'<svg width="120" height="12">{track}{mark}</svg>')


def figures(plots: Iterable[Plot]) -> Html:
    return tag("div", *(tag("figure", Html(plot.to_svg())) for plot in plots), css="beside")


def page(title: str, body: str) -> str:
    """A whole page, which has no script and loads nothing."""
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>"
        f"<body>{tag('h1', title)}{body}</body></html>\n"
    )

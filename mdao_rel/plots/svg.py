"""Draws a plot as SVG. It is written out here so that a report needs no plotting library."""

import re
import textwrap
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from mdao_rel.arrays import Array

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_WIDTH, _LETTER, _LINE = 640, 6.8, 18


class _Axis:
    def __init__(self, values: Array, is_log: bool, whole: bool) -> None:
        self._is_log = is_log
        shown = self._warp(values)
        shown = shown[np.isfinite(shown)]
        low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 1.0)
        pad = 0.04 * (high - low) if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
        self.low, self.high = low - pad, high + pad
        self.start, self.end = 0.0, 1.0
        self.ticks = self._log_ticks() if is_log else self._even_ticks(self.low, self.high, whole)

    def _warp(self, values: Array) -> Array:
        return np.log10(np.where(values > 0, values, np.nan)) if self._is_log else values

    @staticmethod
    def _even_ticks(low: float, high: float, whole: bool) -> dict[float, str]:
        power = 10 ** np.floor(np.log10((high - low) / 6))
        step = next(power * k for k in (1, 2, 5, 10) if (high - low) / (power * k) <= 7)
        step = max(step, 1) if whole else step
        ticks = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        return {tick: _number(tick) for tick in ticks + 0.0}

    def _log_ticks(self) -> dict[float, str]:
        span = self.high - self.low
        if span < 0.8:
            return self._even_ticks(10**self.low, 10**self.high, False)
        powers = np.arange(np.floor(self.low), self.high + 1, max(1, np.ceil(span / 8)))
        ticks = [k * 10**power for power in powers for k in ((1, 2, 5) if span < 2.5 else (1,))]
        return {t: _number(t) for t in ticks if self.low <= np.log10(t) <= self.high}

    def place(self, values: object) -> Array:
        share = (self._warp(np.asarray(values, dtype=float)) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)


def _number(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:.10g}"
    return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{value:.9e}")


def _text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(words)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, style: str) -> str:
    return f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}" {style}/>'


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))


def _marks(style: str, colour: str, x: Array, y: Array, upper: Array) -> Iterator[str]:
    known = np.flatnonzero(np.isfinite(x + y + upper))
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if style == "intervals":
            pen = f'stroke="{colour}" stroke-width="8" stroke-linecap="round"'
            yield from (_line(x[k], y[k], upper[k], y[k], pen) for k in run)
        elif style == "points" or len(run) == 1:
            dot = '<circle cx="{:.1f}" cy="{:.1f}" r="3.5" fill="{}"/>'
            yield from (dot.format(x[k], y[k], colour) for k in run)
        elif style == "band":
            outline = f"{_points(x[run], y[run])} {_points(x[run][::-1], upper[run][::-1])}"
            pen = f'fill="{colour}" fill-opacity=".25" stroke="{colour}"'
            yield f'<polygon points="{outline}" {pen}/>'
        else:
            dashes = ' stroke-dasharray="6 4"' if style == "dashed" else ""
            pen = f'stroke="{colour}" stroke-width="2"{dashes}'
            yield f'<polyline points="{_points(x[run], y[run])}" fill="none" {pen}/>'


def _extent(series: Any, axis: str) -> Array:
    has_upper = series.style == ("intervals" if axis == "x" else "band")
    return np.array([*getattr(series, axis), *(np.asarray(series.upper) if has_upper else ())])


def _legend(plot: Any, left: float, top: float) -> tuple[list[str], float]:
    parts, x, y = [], left, top
    for k, series in enumerate(plot.series):
        if not series.label or len(plot.series) == 1:
            continue
        label = textwrap.shorten(series.label, 70) if " " in series.label else series.label[:70]
        width = 44 + _LETTER * len(label)
        if x + width > _WIDTH and x > left:
            x, y = left, y + _LINE
        ends, level = np.array([x, x + 20]), np.full(2, y - 4)
        sample = {
            "points": (ends[:1] + 10, level[:1], level[:1]),
            "intervals": (ends[:1] + 4, level[:1], ends[1:] - 4),
            "band": (ends, level + 5, level - 5),
        }.get(series.style, (ends, level, level))
        parts += [*_marks(series.style, _COLOURS[k % 7], *sample), _text(x + 26, y, label, "start")]
        x += width
    return parts, y + 10 if parts else top - 8


def draw(plot: Any) -> str:
    xs, ys = (np.concatenate([[], *(_extent(s, axis) for s in plot.series)]) for axis in "xy")
    x = _Axis(xs, plot.log_x, whole=bool(np.all(xs == np.round(xs))) and np.ptp([0, *xs]) > 1)
    y = _Axis(ys, plot.log_y, whole=False)
    height = 250.0
    if plot.rows:
        y.low, y.high = len(plot.rows) - 0.4, -0.6
        y.ticks = {k: row if len(row) < 38 else f"…{row[-36:]}" for k, row in enumerate(plot.rows)}
        height = 26.0 * len(plot.rows) + 10
    title = textwrap.wrap(plot.title, 80)
    x.start = 14 + _LINE * bool(plot.y_label) + _LETTER * max(map(len, y.ticks.values()), default=1)
    x.end, y.end = _WIDTH - 24, 14.0 + _LINE * len(title)
    y.start = y.end + height
    bold = ' font-size="14" font-weight="600"'
    parts = [_text(_WIDTH / 2, _LINE * (k + 1), line, extra=bold) for k, line in enumerate(title)]
    for at, label in zip(x.place(list(x.ticks)), x.ticks.values(), strict=True):
        parts += [_line(at, y.start, at, y.end, 'stroke="#e4e4e4"'), _text(at, y.start + 16, label)]
    for at, label in zip(y.place(list(y.ticks)), y.ticks.values(), strict=True):
        parts += [
            _line(x.start, at, x.end, at, 'stroke="#e4e4e4"'),
            _text(x.start - 6, at + 4, label, "end"),
        ]
    frame = f'x="{x.start:.1f}" y="{y.end}" width="{x.end - x.start:.1f}" height="{height}"'
    parts.append(f'<rect {frame} fill="none" stroke="#888"/>')
    parts.append(_text((x.start + x.end) / 2, y.start + 34, plot.x_label))
    parts.append(_text(-(y.start + y.end) / 2, 14, plot.y_label, extra=' transform="rotate(-90)"'))
    for k, series in enumerate(plot.series):
        upper = (x if series.style == "intervals" else y).place(series.upper or series.y)
        parts += _marks(series.style, _COLOURS[k % 7], x.place(series.x), y.place(series.y), upper)
    legend, bottom = _legend(plot, min(x.start, 70), y.start + 54)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {bottom:.0f}" '
        f'width="{_WIDTH}" height="{bottom:.0f}" font-family="sans-serif" font-size="12" '
        f'role="img"><title>{escape(plot.title)}</title>'
        '<rect width="100%" height="100%" fill="white"/>'
        f"{''.join(parts + legend)}</svg>"
    )

"""A plot described by its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from mdao_rel.errors import InputError, unknown_name
from mdao_rel.plots.svg import draw

Style = Literal["line", "dashed", "points", "band", "intervals"]


@dataclass(frozen=True)
class Series:
    """Points (x, y) under one label; a point that is not finite leaves a gap.

    A `"band"` fills from `y` up to `upper`. `"intervals"` are horizontal bars from `x` to
    `upper`, at heights `y`.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Style = "line"
    upper: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.style not in get_args(Style):
            raise unknown_name("style", self.style, get_args(Style))
        if (self.upper is None) == (self.style in ("band", "intervals")):
            raise InputError(f"{self.label!r}: upper goes with the styles 'band' and 'intervals'.")
        for name in ("x", "y", "upper")[: 2 if self.upper is None else 3]:
            values = tuple(np.asarray(getattr(self, name), dtype=float).ravel().tolist())
            if len(values) != np.size(self.x):
                raise InputError(f"{self.label!r}: {name} must have as many values as x.")
            object.__setattr__(self, name, values)


@dataclass(frozen=True)
class Plot:
    """Series on common axes. `rows` names the heights 0, 1, ..., from the top down."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    rows: Sequence[str] = ()

    def to_svg(self) -> str:
        """The plot as an SVG element, in which every label is text."""
        return draw(self)

    _repr_svg_ = to_svg

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plot to an SVG file."""
        if Path(path).suffix.lower() != ".svg":
            raise InputError(f"Plots are saved as SVG, so the name must end in .svg: {path}")
        save_text(path, self.to_svg())


def save_text(path: str | PathLike[str], text: str) -> None:
    try:
        Path(path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def plot_from(data: Mapping[str, Any]) -> Plot:
    """A plot from its JSON form."""
    return Plot(**{**data, "series": [Series(**series) for series in data["series"]]})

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
    """One labelled set of points in a `Plot`.

    The arrays are flattened and stored as tuples of floats. A point that is not finite leaves a
    gap.

    Parameters
    ----------
    label : str
        The name in the legend, which is drawn only if the plot has several series. An empty label
        is left out of it.
    x, y : array_like
        The coordinates of the points.
    style : {"line", "dashed", "points", "band", "intervals"}, default "line"
        How the points are drawn. A ``"band"`` fills from `y` up to `upper`, and ``"intervals"`` are
        horizontal bars from `x` to `upper` at the heights `y`.
    upper : array_like, optional
        The upper edge of a band, or the right ends of intervals. Only those two styles take it, and
        both need it.

    Raises
    ------
    InputError
        If the style is unknown, `upper` does not go with it, or the arrays differ in size.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> band = mr.Series("bounds", [0, 10], [0.98, 0.9], "band", upper=[0.99, 0.95])
    >>> band.x
    (0.0, 10.0)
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
    """Series on common axes, held as data and drawn as SVG without a plotting library.

    A notebook shows a plot as its picture.

    Parameters
    ----------
    title : str
        The text above the plot.
    x_label, y_label : str
        The labels of the horizontal and the vertical axis.
    series : sequence of Series
        What to draw, in order.
    log_x, log_y : bool, default False
        Whether that axis is logarithmic. Values that are not positive then leave a gap.
    rows : sequence of str, optional
        Names for the heights 0, 1, ..., which then run from the top down and replace the numbers on
        the vertical axis.

    Examples
    --------
    >>> import mdao_rel as mr
    >>> curve = mr.Series("optimum", [2, 3, 4], [8.6, 9.5, 10.5])
    >>> plot = mr.Plot("The cost of reliability", "Target index", "Mass", [curve])
    >>> plot.to_svg().startswith("<svg")
    True
    """

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    rows: Sequence[str] = ()

    def to_svg(self) -> str:
        """Draw the plot.

        Returns
        -------
        str
            An SVG element, in which every label is text.
        """
        return draw(self)

    _repr_svg_ = to_svg

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plot to an SVG file.

        Parameters
        ----------
        path : str or path-like
            The file, whose name must end in ``.svg``. An existing file is replaced.

        Raises
        ------
        InputError
            If the name has another ending, or the file cannot be written.
        """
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

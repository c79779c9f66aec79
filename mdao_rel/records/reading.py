"""Reads a run's folder. Everything in it is data: nothing is unpickled, imported or run."""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mdao_rel.arrays import Array
from mdao_rel.drivers.names import recorded_driver
from mdao_rel.errors import InputError
from mdao_rel.plots.plot import save_text
from mdao_rel.records.replay import Difference, replay
from mdao_rel.reports.page import report_html
from mdao_rel.results.results import OptimizationResult, Value
from mdao_rel.variables import plain

FORMAT_VERSION = 1

Chosen = Iterable[int] | int | None


def element_diagram(name: str) -> str:
    """Where a run's folder has the N2 diagram of one element of a hierarchy."""
    return f"elements/{name}.html"


@dataclass(frozen=True, eq=False)
class Iteration:
    """One design that the driver tried, in declared units.

    `beta` is each requirement's index as the driver saw it, which is exact only once the design
    points have settled. `variables` holds every output of the problem, by its promoted name.
    """

    number: int
    cycle: str
    objective: float
    design: Mapping[str, Value]
    beta: Mapping[str, float]
    variables: Mapping[str, Array] = field(repr=False)


class RecordedRun:
    """A run's folder, finished or not, as `load_run` opens it.

    Attributes
    ----------
    path : Path
        The folder.
    data : dict
        Its ``result.json``.
    iterations : tuple
        Each design that the driver tried, with its `number`, `cycle`, `objective`, `design`, `beta`
        and `variables`.
    """

    def __init__(self, path: Path, data: dict[str, Any]) -> None:
        self.path, self.data = path, data

    def __repr__(self) -> str:
        return f"load_run({str(self.path)!r})"

    @cached_property
    def iterations(self) -> tuple[Iteration, ...]:
        definition = self.data.get("definition") or {}
        with _reading(self.path):
            return tuple(
                _iteration(number, cycle, variables, definition)
                for number, (cycle, variables) in enumerate(_cases(self.path / "cases.sql"))
            )

    def _chosen(self, numbers: Chosen) -> list[Iteration]:
        count = len(self.iterations)
        if not count:
            raise InputError(f"{self.path} holds no iteration.")
        numbers = range(count) if numbers is None else numbers
        wanted = np.array([*numbers] if isinstance(numbers, Iterable) else [numbers]).tolist()
        for number in wanted:
            if type(number) is not int or not -count <= number < count:
                raise InputError(
                    f"There is no iteration {number!r}: they run from 0 to {count - 1}."
                )
        return [self.iterations[number] for number in wanted]

    def replay(
        self, study: Any, iterations: Chosen = None, *, tolerance: float = 1e-6, method: Any = None
    ) -> tuple[Difference, ...]:
        """Run recorded iterations on today's study, and see what differs.

        Parameters
        ----------
        study : Study or Hierarchy
            With the same variables and requirements as the recorded one.
        iterations : int or iterable of int, optional
            Their numbers. All of them by default.
        tolerance : float, optional
            The share of an output's size by which it may differ.
        method : Formulation, optional
            The run's formulation, if that has no entry point.

        Returns
        -------
        tuple
            For each output that differs, its `iteration` and `name` with the values `recorded` and
            `today`. It is empty if all agree.

        Raises
        ------
        InputError
            If there is no such iteration, or the study has other variables.
        """
        cases = {iteration.number: iteration.variables for iteration in self._chosen(iterations)}
        return replay(study, self.data.get("definition") or {}, cases, tolerance, method)

    def restart(self, study: Any, iteration: int = -1, **options: Any) -> OptimizationResult:
        """Optimise today's study from a recorded design.

        Parameters
        ----------
        study : Study or Hierarchy
            The study.
        iteration : int, optional
            The number of the design, by default the last.
        **options
            Those of `optimize`, in place of the recorded settings.

        Returns
        -------
        OptimizationResult
            The new result.

        Raises
        ------
        InputError
            If there is no such iteration.
        """
        (chosen,) = self._chosen(iteration)
        recorded = (self.data.get("definition") or {}).get("settings", {})
        names = ["method", "seed", "verify"]
        if options.get("verify", True):
            names += ["verify_cov", "verify_runs", "on_failure"]
        settings = {name: recorded[name] for name in names if recorded.get(name)}
        if "driver" not in options:
            settings |= recorded_driver(recorded, getattr(study, "_own_driver", None))
        result: OptimizationResult = study.optimize(**{**settings, **options}, start=chosen.design)
        return result

    def write_report(self, path: str | PathLike[str] | None = None) -> Path:
        """Write the HTML report.

        Parameters
        ----------
        path : path, optional
            The file, by default ``report.html`` in the run's folder.

        Returns
        -------
        Path
            The file that was written.
        """
        target = self.path / "report.html" if path is None else Path(path)
        history = [(i.objective, i.design, i.beta) for i in self.iterations]
        links = [name for name in ("n2.html", "model_n2.html") if (target.parent / name).exists()]
        with _reading(self.path):
            elements = (self.data.get("definition") or {}).get("parents", ())
            own = {name: element_diagram(name) for name in elements if name.isidentifier()}
            own = {name: link for name, link in own.items() if (target.parent / link).exists()}
            page = report_html(self.data, history, self.path.name, links, own)
        save_text(target, page)
        return target


def load_run(path: str | PathLike[str]) -> RecordedRun:
    """Open the folder of a recorded run. Nothing in it is unpickled, imported or run.

    Parameters
    ----------
    path : path
        The folder, or one of its files.

    Returns
    -------
    RecordedRun
        The run.

    Raises
    ------
    InputError
        If it is no run's folder, is damaged, or comes from a later release.
    """
    folder = Path(path).expanduser().absolute()
    if folder.is_file() and folder.name in ("result.json", "cases.sql", "report.html"):
        folder = folder.parent
    if not (folder / "result.json").is_file():
        inside = sorted(found.parent.name for found in folder.glob("*/result.json"))
        hint = f" The runs inside it are {', '.join(inside[:12])}." * bool(inside)
        raise InputError(f"{path} is not the folder of a run: it has no result.json.{hint}")
    with _reading(folder):
        data = json.loads((folder / "result.json").read_bytes())
        if data["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade mdao-rel.")
    return RecordedRun(folder, data)


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, sqlite3.Error, zlib.error) as error:
        raise InputError(
            f"The run in {folder} is damaged or was edited ({type(error).__name__}: {error})."
        ) from None


def _cases(path: Path) -> list[tuple[str, dict[str, Array]]]:
    """Each driver case's cycle and outputs. `om.CaseReader` would unpickle parts of the file."""
    if not path.is_file():
        return []
    # Opened for writing where that is allowed, so that SQLite can undo a half-written case.
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as db:
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        query = "SELECT iteration_coordinate, outputs FROM driver_iterations ORDER BY id"
        rows = db.execute(query).fetchall() if "driver_iterations" in tables else []
        if not rows:
            return []
        packed = db.execute("SELECT abs2prom FROM metadata").fetchone()[0]
    promoted = json.loads(zlib.decompress(packed))["output"]
    return [
        (
            coordinate.partition("rank")[0].rstrip("_"),
            {promoted.get(n, n): np.array(v, dtype=float) for n, v in json.loads(outputs).items()},
        )
        for coordinate, outputs in rows
    ]


def _iteration(
    number: int, cycle: str, variables: dict[str, Array], definition: Mapping[str, Any]
) -> Iteration:
    def read(described: Mapping[str, Any]) -> Any:
        where = described["recorded"]
        values = variables[where["variable"]].ravel()[np.array(where["entries"])]
        return plain(values / where.get("factor", 1.0) - where.get("offset", 0.0))

    objective = read(definition["objective"]) if "objective" in definition else np.nan
    design, beta = (
        {name: read(described) for name, described in definition.get(kind, {}).items()}
        for kind in ("design_vars", "requirements")
    )
    return Iteration(number, cycle, objective, design, beta, variables)

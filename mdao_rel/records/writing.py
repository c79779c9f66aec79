"""Writes a run's folder: `cases.sql`, `result.json`, `n2.html` and `report.html`."""

import json
import sqlite3
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from datetime import UTC, datetime
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from platform import python_version
from typing import Any

import openmdao.api as om

from mdao_rel import openmdao_internals as internals
from mdao_rel.errors import InputError, ReliabilityError
from mdao_rel.records.reading import FORMAT_VERSION, load_run
from mdao_rel.results.results import OptimizationResult, as_json

_FILES = ("cases.sql", "cases.sql-journal", "n2.html", "model_n2.html", "report.html", "sweep.html")
_PACKAGES = ("mdao-rel", "openmdao", "numpy", "scipy")


class _Recorder(om.SqliteRecorder):
    """OpenMDAO files the whole model's options as "root", and raises on a group of that name."""

    def record_metadata_system(self, system: Any, run_number: int | None = None) -> None:
        with suppress(sqlite3.IntegrityError):
            super().record_metadata_system(system, run_number)

    def record_metadata_solver(self, solver: Any, run_number: int | None = None) -> None:
        with suppress(sqlite3.IntegrityError):
            super().record_metadata_solver(solver, run_number)


class RunFolder(PathLike[str]):
    """The folder of one run. `case` says which case was run, if the command ran it."""

    def __init__(
        self,
        path: str | PathLike[str],
        overwrite: bool = False,
        case: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.case, self._overwrite = Path(path).expanduser().absolute(), case, overwrite
        self._head: dict[str, Any] = {}
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{path} is a file. A run needs a folder.")
        taken = [name for name in (*_FILES, "result.json") if (self.path / name).exists()]
        if taken and not overwrite:
            raise InputError(
                f"{path} already holds {taken[0]}, and a run never overwrites another unasked. "
                "Name a new folder, or ask with overwrite=True or --overwrite."
            )

    def __fspath__(self) -> str:
        return str(self.path)

    def inside(self, name: str) -> "RunFolder":
        return RunFolder(self.path / name, self._overwrite, self.case)

    def make(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.path}: {error.strerror}.") from None

    def begin(self, definition: Mapping[str, Any] | None) -> None:
        """Replace an earlier run with the start of this one, which can be opened as it stands."""
        self.make()
        for name in _FILES:
            (self.path / name).unlink(missing_ok=True)
        self._head = {
            "format_version": FORMAT_VERSION,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "case": self.case,
            "versions": {"python": python_version(), **{p: version(p) for p in _PACKAGES}},
            "definition": definition,
        }
        self._write({"finished": False, "success": False, "message": "The run did not finish."})

    def finish(self, data: Mapping[str, Any]) -> None:
        self._write({"finished": True, **data})
        load_run(self.path).write_report()

    def abandon(self, error: BaseException) -> None:
        message = f"The run stopped early. {type(error).__name__}: {error}".removesuffix(": ")
        self._write({"finished": False, "success": False, "message": message})

    def _write(self, data: Mapping[str, Any]) -> None:
        # Through a second file, so that a run killed now still leaves a whole one.
        draft = self.path / "result.json.part"
        try:
            text = json.dumps(as_json({**self._head, **data}), indent=1, default=repr)
            draft.write_text(text + "\n", encoding="utf-8")
            draft.replace(self.path / "result.json")
        except OSError as error:
            raise ReliabilityError(f"Cannot write in {self.path}: {error.strerror}.") from None

    def draw_n2(self, problem: om.Problem, name: str = "n2.html") -> None:
        (self.path / name).parent.mkdir(exist_ok=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            om.n2(problem, str(self.path / name), show_browser=False, display_in_notebook=False)


def run_folder(record: str | PathLike[str] | None, overwrite: bool = False) -> RunFolder | None:
    """The folder that `record` names, checked before any model runs."""
    if record is None and overwrite:
        raise InputError("overwrite has no use without a folder to record in.")
    if record is None or isinstance(record, RunFolder):
        return copy(record)
    return RunFolder(record, overwrite)


@contextmanager
def working_folder(folder: RunFolder | None) -> Iterator[str]:
    """Where OpenMDAO and its optimisers may write: the run's folder, or one that is removed."""
    if folder is not None:
        yield str(folder.path)
    else:
        with tempfile.TemporaryDirectory(prefix="mdao-rel-", ignore_cleanup_errors=True) as path:
            yield path


@contextmanager
def recording(
    folder: RunFolder | None,
    problem: om.Problem,
    define: Callable[[], Mapping[str, Any] | None] = lambda: None,
) -> Iterator[Callable[[OptimizationResult], None]]:
    """Set a problem up, and record it if there is a folder. Yields what to call with the result."""
    problem.setup()
    internals.number_runs_apart(problem)
    if folder is None:
        yield lambda result: None
        return
    folder.begin(define())
    driver, recorder = problem.driver, _Recorder(folder.path / "cases.sql")
    driver.add_recorder(recorder)
    driver.recording_options.update({"includes": ["*"], "record_inputs": False})
    results: list[OptimizationResult] = []
    try:
        problem.final_setup()
        yield results.append
    except BaseException as error:
        folder.abandon(error)
        raise
    finally:
        # The driver may be the user's, and go on to other studies.
        internals.remove_recorder(driver, recorder)
        recorder.shutdown()
    folder.draw_n2(problem)
    folder.finish(results[0].to_dict())

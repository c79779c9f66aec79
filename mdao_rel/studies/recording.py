"""A run's folder: its iterations in `cases.sql` and its result in `result.json`."""

import json
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import openmdao.api as om

from mdao_rel.errors import InputError
from mdao_rel.studies.results import OptimizationResult

FORMAT_VERSION = 1


class RunFolder:
    """A new or empty folder that takes one run."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        if self.path.exists() and (not self.path.is_dir() or any(self.path.iterdir())):
            raise InputError(
                f"{path} exists and is not an empty folder, and a run never overwrites anything. "
                "Name a new folder, or remove this one."
            )

    def attach(self, problem: om.Problem) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.path}: {error.strerror}.") from None
        problem.driver.add_recorder(om.SqliteRecorder(self.path / "cases.sql"))
        problem.driver.recording_options["includes"] = ["*"]

    def write(self, result: OptimizationResult, driver: Any, seed: int) -> None:
        packages = ("mdao-rel", "openmdao", "numpy", "scipy")
        data = {
            "format_version": FORMAT_VERSION,
            **result.to_dict(),
            "driver": driver if isinstance(driver, str) else type(driver).__name__,
            "seed": seed,
            "versions": {package: version(package) for package in packages},
        }
        (self.path / "result.json").write_text(json.dumps(data, indent=1), encoding="utf-8")

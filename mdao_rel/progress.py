"""A progress bar for terminals, which stays out of logs and out of short jobs."""

import shutil
import sys
import time

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 24


class Progress:
    """One line on standard error, erased on leaving the `with` block."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._next_draw = time.monotonic() + _QUIET_SECONDS
        self._drawn = 0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._drawn:
            self._draw("")

    def update(self, fraction: float | None = None, note: str = "") -> None:
        """Show the share that is done, if it is known, and a few words."""
        now = time.monotonic()
        if now < self._next_draw or not (sys.stderr and sys.stderr.isatty()):
            return
        self._next_draw = now + _REDRAW_SECONDS
        bar = ""
        if fraction is not None:
            fraction = min(max(fraction, 0.0), 1.0)
            bar = f" [{'#' * int(fraction * _WIDTH):{_WIDTH}}] {fraction:4.0%}"
        self._draw(f"{self._label}{bar} {note}"[: shutil.get_terminal_size().columns - 1])

    def _draw(self, line: str) -> None:
        # The cursor goes back to the margin, so that other output overwrites the bar.
        sys.stderr.write(f"\r{line:{self._drawn}}\r")
        sys.stderr.flush()
        self._drawn = len(line)

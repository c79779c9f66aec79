"""A file of finished model runs, in SQLite, with numbers as raw bytes and nothing pickled."""

import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from mdao_rel.errors import InputError, ReliabilityError
from mdao_rel.execution.runs import Numbers, Runner, Runs
from mdao_rel.variables import Layout

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"mrel")
_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE IF NOT EXISTS shelves (
    id INTEGER PRIMARY KEY, model TEXT, inputs TEXT, outputs TEXT, UNIQUE (model, inputs, outputs));
CREATE TABLE IF NOT EXISTS runs (
    shelf INTEGER, kind TEXT, point BLOB, result BLOB, failure TEXT, checksum INTEGER,
    UNIQUE (shelf, kind, point));
COMMIT;
"""


class Cache:
    """One cache file. The models of a hierarchy share it, and differ in their `identity`."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._lock = threading.Lock()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(self.path, timeout=60, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"Cannot open the cache {self.path}: {error}.") from None
        try:
            self._check_format()
        except BaseException:
            self.close()
            raise

    def _check_format(self) -> None:
        with self.transaction() as db:
            asked = ["PRAGMA application_id", "PRAGMA user_version", "PRAGMA quick_check(1)"]
            asked.append("SELECT count(*) FROM sqlite_master")
            application, version, health, tables = (db.execute(q).fetchone()[0] for q in asked)
            if not tables:
                db.executescript(_SCHEMA)
            elif application != _APPLICATION_ID:
                raise InputError(f"{self.path} is a database, but not a run cache. Name another.")
            elif version > FORMAT_VERSION:
                raise InputError(f"The cache {self.path} is of a later release. Upgrade mdao-rel.")
            elif health != "ok":
                raise sqlite3.DatabaseError(health)
            # With the write-ahead log, a stored run survives a kill without a wait for the disk.
            db.execute("PRAGMA synchronous = NORMAL")

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._connection:
                yield self._connection
        except sqlite3.OperationalError as error:
            raise ReliabilityError(
                f"Cannot use the cache {self.path}: {error}. The runs stored so far are safe. "
                "Free some space or mend the access, and start again."
            ) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path} is damaged or is not a run cache ({error}), and was left as it is. "
                "Restore a copy, try `sqlite3 FILE .recover`, or name a new file."
            ) from None

    def namespace(self, runner: Runner) -> "CacheNamespace":
        """The runs for these inputs and outputs. Other outputs of the model get their own."""
        key = runner.model.identity, _signature(runner.inputs), _signature(runner.outputs)
        with self.transaction() as db:
            known = db.execute("SELECT model, inputs FROM shelves").fetchall()
            is_foreign = known and bool(known[0][0]) != bool(key[0])
            if is_foreign or any(m == key[0] and inputs != key[1] for m, inputs in known):
                raise InputError(
                    f"The cache {self.path} holds runs of a different model, or of other inputs. "
                    "Name a new file."
                )
            db.execute("INSERT OR IGNORE INTO shelves VALUES (NULL, ?, ?, ?)", key)
            query = "SELECT id FROM shelves WHERE model = ? AND inputs = ? AND outputs = ?"
            return CacheNamespace(self, db.execute(query, key).fetchone()[0], runner)

    def close(self) -> None:
        self._connection.close()


def _signature(layout: Layout) -> str:
    return json.dumps([[v.name, v.value.shape, v.units] for v in layout.variables.values()])


def _bytes(numbers: Numbers) -> bytes:
    return numbers.astype(numbers.dtype.newbyteorder("<")).tobytes()


class CacheNamespace:
    """Stored results of the kinds "run" and "linearize".

    A failed run may be due to a licence or a full disk, so none is stored, and none is believed.
    """

    def __init__(self, cache: Cache, number: int, runner: Runner) -> None:
        self.path, self._cache, self._id, self._runner = cache.path, cache, number, runner

    def find(self, kind: str, points: Numbers) -> dict[int, Numbers]:
        """The result for each row that is stored."""
        query = (
            "SELECT result, checksum FROM runs WHERE shelf=? AND kind=? AND point=? AND failure=''"
        )
        shape = (self._runner.outputs.size,) if kind == "run" else (-1, self._runner.inputs.size)
        found = {}
        with self._cache.transaction() as db:
            for row, point in enumerate(map(_bytes, points)):
                if stored := db.execute(query, (self._id, kind, point)).fetchone():
                    result, checksum = stored
                    if not isinstance(result, bytes) or zlib.crc32(point + result) != checksum:
                        raise sqlite3.DatabaseError("a stored run fails its checksum")
                    numbers = np.frombuffer(result, points.dtype.newbyteorder("<"))
                    found[row] = numbers.reshape(shape)
        return found

    def store(self, points: Numbers, runs: Runs) -> None:
        rows = []
        for kind, results in (("run", runs.values), ("linearize", runs.jacobians)):
            for x, result in zip(points, () if results is None else results, strict=False):
                if not np.isnan(result).any():
                    point, packed = _bytes(x), _bytes(result)
                    rows.append((self._id, kind, point, packed, zlib.crc32(point + packed)))
        with self._cache.transaction() as db:
            db.executemany(
                "INSERT INTO runs VALUES (?, ?, ?, ?, '', ?) ON CONFLICT (shelf, kind, point) DO "
                "UPDATE SET result = excluded.result, checksum = excluded.checksum, failure = '' "
                "WHERE failure != ''",
                rows,
            )

    def latest(self, kind: str) -> Numbers | None:
        """The real point that was stored last, if there is any."""
        query = (
            "SELECT point FROM runs WHERE shelf = ? AND kind = ? AND failure = '' "
            "AND length(point) = ? ORDER BY rowid DESC LIMIT 1"
        )
        with self._cache.transaction() as db:
            row = db.execute(query, (self._id, kind, 8 * self._runner.inputs.size)).fetchone()
        return None if row is None else np.frombuffer(row[0], "<f8").astype(float)

    def points_before(self, first: Numbers, count: int) -> Numbers:
        """The latest real points that were stored before any of `first` was.

        A study that names its own first points so sees the same runs when it is resumed.
        """
        place = "SELECT rowid FROM runs WHERE shelf = ? AND kind = 'run' AND point = ?"
        query = (
            "SELECT point FROM runs WHERE shelf = ? AND kind = 'run' AND failure = '' "
            "AND length(point) = ? AND rowid < ? ORDER BY rowid DESC LIMIT ?"
        )
        size = self._runner.inputs.size
        with self._cache.transaction() as db:
            places = [row for x in first for (row,) in db.execute(place, (self._id, _bytes(x)))]
            rows = db.execute(query, (self._id, 8 * size, min(places, default=2**62), count))
            return np.frombuffer(b"".join(point for (point,) in rows), "<f8").reshape(-1, size)

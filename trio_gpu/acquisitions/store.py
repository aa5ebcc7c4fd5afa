"""An acquisition's SQLite file. Each batch is one transaction, which is on the disk before it returns."""

import errno
import json
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.containers.table import damaged, from_library, library_errors
from ..formats.schema import FORMAT_VERSION
from ..formats.writers.atomic import sync_folder
from ..values.errors import BusyError, InputError
from ..values.hits import Hits, from_columns
from ..values.state import Backlog
from .parts import Coincidences, Part, coincidence_bytes, coincidences_in, vertex_bytes, vertex_table_in
from .record import Content, Opening, Record, Result, Summary

FILE_NAME = "acquisition.sqlite"
_WAIT_SECONDS = 60
_SCHEMA = f"""
PRAGMA page_size = 65536;
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE summary (json TEXT NOT NULL, state TEXT NOT NULL);
CREATE TABLE batches (number INTEGER PRIMARY KEY, digest TEXT NOT NULL);
CREATE TABLE parts (number INTEGER PRIMARY KEY, vertices BLOB, coincidences BLOB);
CREATE TABLE arrays (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
COMMIT;
"""


def _encoded(value: Any, id_of: Callable[[np.ndarray], int]) -> Any:
    """A state as JSON, in which each object has one key that names its type."""
    if isinstance(value, np.ndarray):
        return {"array": [id_of(value), value.dtype.str, value.shape]}
    if isinstance(value, Hits | dict):
        name, items = ("hits", value.columns()) if isinstance(value, Hits) else ("dict", value)
        return {name: {key: _encoded(each, id_of) for key, each in items.items()}}
    if isinstance(value, list | tuple):
        each = [_encoded(each, id_of) for each in value]
        return {"backlog": each} if isinstance(value, Backlog) else each
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, array_of: Callable[..., np.ndarray]) -> Any:
    match value:
        case {"array": described}:
            return array_of(*described)
        case {"dict": items}:
            return {key: _decoded(each, array_of) for key, each in items.items()}
        case {"hits": columns}:
            return from_columns(_decoded({"dict": columns}, array_of))
        case {"backlog": stretches}:
            return Backlog(_decoded(stretches, array_of))
        case list():
            return [_decoded(each, array_of) for each in value]
    return value


class Store:
    """An array of the state is written once, and stays for as long as the state holds that very array."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._where = folder, folder.name
        self._saved: dict[int, tuple[np.ndarray, int]] = {}  # by the array's identity: itself, and its row

    @contextmanager
    def _connection(self, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """With a rollback journal, a large row is written once and not twice, and reading needs no free space."""
        try:
            address = f"{(self.folder / FILE_NAME).absolute().as_uri()}?mode={mode}"
            with closing(sqlite3.connect(address, _WAIT_SECONDS, isolation_level=None, uri=True)) as database:
                database.executescript(_SCHEMA * (mode == "rwc") + "PRAGMA journal_mode = TRUNCATE;")
                database.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = OFF;")
                if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
                    raise InputError(f"{self._where}: it has format version {version}; upgrade trio-gpu to read it")
                yield database
        except sqlite3.DatabaseError as error:
            code = (getattr(error, "sqlite_errorcode", 0) or 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise BusyError(f"{self._where} is being written by another program") from error
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                raise OSError(errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO, str(error)) from error
            raise damaged(self._where, error) from error

    @classmethod
    def create(cls, folder: Path, record: Record) -> None:
        """The folder appears whole or not at all."""
        partial = cls(folder.with_name(f".{folder.name}.partial"))
        partial.folder.mkdir(0o700)  # its CT is a patient's
        try:
            with partial._connection("rwc") as database:
                database.execute("BEGIN")
                database.execute("INSERT INTO facts VALUES ('opening', ?)", [json.dumps(record.opening.stored())])
                database.execute("INSERT INTO summary VALUES (?, ?)", [json.dumps(vars(record.summary)), '{"dict":{}}'])
                database.execute("COMMIT")
            sync_folder(partial.folder)
            os.rename(partial.folder, folder)
            sync_folder(folder.parent)
        finally:
            shutil.rmtree(partial.folder, ignore_errors=True)

    def _summary(self, database: sqlite3.Connection) -> Summary:
        row = database.execute("SELECT json FROM summary").fetchone()
        with library_errors(self._where):
            return Summary(**json.loads(row[0]))

    def summary(self) -> Summary:
        with self._connection() as database:
            return self._summary(database)

    def digest(self, number: int) -> str:
        with self._connection() as database:
            return database.execute("SELECT digest FROM batches WHERE number = ?", [number]).fetchone()[0]

    def load(self) -> Record:
        with self._connection() as database:
            database.execute("BEGIN")
            summary, (state,) = self._summary(database), database.execute("SELECT state FROM summary").fetchone()
            facts = dict(database.execute("SELECT name, json FROM facts"))
            blobs = dict(database.execute("SELECT id, data FROM arrays"))
        self._saved = {}

        def array_of(row: int, kind: str, shape: list[int]) -> np.ndarray:
            array = np.frombuffer(blobs[row], kind).reshape(shape).copy()
            self._saved[id(array)] = array, row
            return array

        with library_errors(self._where):
            known = {name: json.loads(text) for name, text in facts.items()}
            content = Content.of_stored(known["content"]) if "content" in known else None
            result = Result.of_stored(known["result"]) if "result" in known else None
            opening = Opening.of_stored(known["opening"])
            return Record(opening, summary, content, _decoded(json.loads(state), array_of), result)

    def _write_state(self, database: sqlite3.Connection, record: Record) -> dict[int, tuple[np.ndarray, int]]:
        """New rows go in before old ones go out, since SQLite would journal a page that it freed and reused."""
        saved: dict[int, tuple[np.ndarray, int]] = {}

        def id_of(array: np.ndarray) -> int:
            if (known := saved.get(id(array)) or self._saved.get(id(array))) is None:
                data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
                known = array, database.execute("INSERT INTO arrays (data) VALUES (?)", [data]).lastrowid or 0
            saved[id(array)] = known
            return known[1]

        texts = json.dumps(vars(record.summary)), json.dumps(_encoded(record.state, id_of))
        database.execute("UPDATE summary SET json = ?, state = ?", texts)
        gone = {row for _, row in self._saved.values()} - {row for _, row in saved.values()}
        database.executemany("DELETE FROM arrays WHERE id = ?", [[row] for row in gone])
        return saved

    def _write_part(self, database: sqlite3.Connection, number: int, part: Part) -> None:
        vertices = None if part.vertices is None else vertex_bytes(part.vertices)
        coincidences = part.coincidences and coincidence_bytes(part.coincidences)
        database.execute("INSERT OR REPLACE INTO parts VALUES (?, ?, ?)", [number, vertices, coincidences])

    @contextmanager
    def _transaction(self, before: Summary) -> Iterator[sqlite3.Connection]:
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            if self._summary(database) != before:
                raise BusyError(f"{self._where} was changed by another service in the meantime")
            yield database
            database.execute("COMMIT")

    def stage(self, before: Summary, number: int, part: Part) -> None:
        """A part that counts only once a later commit says so."""
        with self._transaction(before) as database:
            self._write_part(database, number, part)

    def commit(self, before: Record, after: Record, part: Part | None) -> None:
        """`part` is the last of those that `after` counts."""
        with self._transaction(before.summary) as database:
            for name in ("content", "result"):
                if (fact := getattr(after, name)) is not getattr(before, name):
                    database.execute("INSERT INTO facts VALUES (?, ?)", [name, json.dumps(fact.stored())])
            if after.summary.next_batch > before.summary.next_batch:
                numbered = before.summary.next_batch, after.summary.last_digest
                database.execute("INSERT INTO batches VALUES (?, ?)", numbered)
            if part:
                self._write_part(database, after.summary.parts - 1, part)
            saved = self._write_state(database, after)
        self._saved = saved

    def give_back_space(self) -> None:
        with self._connection() as database:
            database.executescript("PRAGMA incremental_vacuum;")

    def _blobs(self, column: str, numbers: range) -> Iterator[bytes]:
        """Each is read by itself, so that a writer never waits for long."""
        query, number = f"SELECT number, {column} FROM parts WHERE number >= ? AND number < ?", numbers.start
        while number < numbers.stop:
            with self._connection() as database:
                row = database.execute(
                    f"{query} AND typeof({column}) = 'blob' LIMIT 1", [number, numbers.stop]
                ).fetchone()
            number = row[0] + 1 if row else numbers.stop
            yield from row[1:] if row else ()

    def vertex_tables(self, numbers: range) -> Iterator[Any]:
        return from_library(map(vertex_table_in, self._blobs("vertices", numbers)), self._where)

    def coincidences(self, numbers: range) -> Iterator[Coincidences]:
        return from_library(map(coincidences_in, self._blobs("coincidences", numbers)), self._where)

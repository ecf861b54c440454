"""Holds the files' rows and their faults in a temporary SQLite database, so that memory stays flat."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from identity import errors
from identity.saved_text import open_saved
from identity.server.directory.names import Names
from identity.server.process.importing.csv_file import Row, Unreadable, read_rows
from identity.server.process.importing.files import File

Progress = Callable[[str, int], None]  # Takes what is being done, and how many rows of it are done.

# A cell with a fault is NULL, and so is an empty expire_time. `rules` sets each row's state.
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA temp_store = FILE;
CREATE TABLE users (line INTEGER PRIMARY KEY, id INT, handle TEXT, email TEXT, display_name TEXT, state TEXT);
CREATE TABLE orgs (line INTEGER PRIMARY KEY, id INT, slug TEXT, display_name TEXT, state TEXT);
CREATE TABLE workspaces (
    line INTEGER PRIMARY KEY, id INT, org_id INT, slug TEXT, display_name TEXT, state TEXT);
CREATE TABLE members (
    line INTEGER PRIMARY KEY, org_id INT, workspace_id INT, user_id INT, role TEXT, state TEXT,
    kind TEXT AS (iif(workspace_id, 'workspace', 'org')),
    place_id INT AS (iif(workspace_id, workspace_id, org_id)));
CREATE TABLE tokens (
    line INTEGER PRIMARY KEY, user_id INT, name TEXT, scopes TEXT, sha256 BLOB, expire_time REAL, state TEXT);
CREATE TABLE faults (file TEXT, line INT, cause TEXT);
"""
# It is quicker to build these once the rows are in.
_INDEXES = """
CREATE INDEX users_by_id ON users (id);
CREATE INDEX orgs_by_id ON orgs (id);
CREATE INDEX workspaces_by_id ON workspaces (id);
CREATE INDEX members_by_org ON members (org_id, user_id, workspace_id);
CREATE INDEX owners ON members (workspace_id, org_id) WHERE coalesce(role, 'owner') = 'owner';
"""
_FAULTS = """
SELECT file, line, cause FROM faults
ORDER BY instr('users orgs workspaces members tokens', file), line, rowid LIMIT ?
"""
# It matches the index `owners`. A row whose role is at fault may have been meant as the owner's.
NEW_OWNERS = "FROM members m WHERE coalesce(role, 'owner') = 'owner' AND m.state = 'new'"


class Fault(NamedTuple):
    file: str
    line: int
    cause: str


class Staging:
    def __init__(self, progress: Progress) -> None:
        # With no name, SQLite makes a private file and unlinks it at once, so not even a kill leaves it.
        self.db, self.progress = sqlite3.connect(""), progress
        self.db.executescript(_SCHEMA)
        self.db.create_function("name_digest", 3, _name_digest, deterministic=True)

    def load(self, paths: Iterable[tuple[File, Path]]) -> bool:
        """Reads the files, and notes each row's own faults. Returns whether each could be read to its end."""
        whole = True
        for file, path in paths:
            columns = ["line", *file.columns]
            insert = (
                f"INSERT INTO {file.name} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
            )
            try:
                with open_saved(path) as text:
                    self.db.executemany(
                        insert,
                        self._parsed(
                            file, read_rows(text, file.columns, file.optional, partial(self._ignoring, file))
                        ),
                    )
            except Unreadable as error:
                self.note(file.name, error.line, error.cause)
                whole = False
        self.db.executescript(_INDEXES)
        return whole

    def note(self, file: str, line: int, cause: str) -> None:
        self.db.execute("INSERT INTO faults (file, line, cause) VALUES (?, ?, ?)", (file, line, cause))

    def faults(self, most: int) -> list[Fault]:
        return [Fault(f"{file}.csv", *rest) for file, *rest in self.db.execute(_FAULTS, [most])]

    def count(self, table: str) -> int:
        return int(self.db.execute(f"SELECT count(*) FROM {table}").fetchone()[0])

    def close(self) -> None:
        self.db.close()

    def _ignoring(self, file: File, column: str) -> None:
        self.progress(f"Ignoring the column {column!r} of {file.name}.csv", 0)

    def _parsed(self, file: File, rows: Iterable[Row]) -> Iterator[list[object]]:
        for done, (line, cells, fault) in enumerate(rows):
            if done % 5000 == 0:
                self.progress(f"Reading {file.name}.csv", done)
            if fault:
                self.note(file.name, line, fault)
            values: list[object] = [line]
            has_key = True
            for (column, parse), cell in zip(file.columns.items(), cells, strict=True):
                try:
                    # Of a row that is at fault as a whole, only the key is kept, for the rows that name it.
                    values.append(None if fault and column not in file.key else parse(cell, column))
                except errors.InvalidArgument as error:
                    if not fault:
                        self.note(file.name, line, error.message)
                    values.append(None)
                    has_key &= column not in file.key
            if has_key:
                yield values


def _name_digest(kind: str, within: int, name: object) -> bytes:
    return Names(kind, "", within).digest(str(name))

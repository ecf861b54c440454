"""Runs an import: reads, compares, checks and then writes."""

import sqlite3
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import psycopg

from identity import errors
from identity.server.access import facts
from identity.server.access.token_prefixes import MAX_PREFIXES, READ_PREFIXES, prefix_fault
from identity.server.primitives.startup import StartupError
from identity.server.process.importing import rules, stored, writer
from identity.server.process.importing.files import NAMES, files
from identity.server.process.importing.staging import Fault, Progress, Staging
from identity.server.process.parts import Parts

MAX_FAULTS = 100
MAX_PASSES = 5

_OVERTAKEN = (
    errors.Aborted,
    errors.AlreadyExists,
    psycopg.errors.UniqueViolation,
    psycopg.errors.DeadlockDetected,
    psycopg.errors.LockNotAvailable,
)


class Count(NamedTuple):
    file: str
    state: str  # NEW, PRESENT, or why the rows are left out.
    rows: int
    first_line: int


@dataclass
class Report:
    faults: list[Fault] = field(default_factory=list)  # The first MAX_FAULTS.
    fault_count: int = 0
    counts: list[Count] = field(default_factory=list)
    new_prefixes: list[str] = field(default_factory=list)
    prefixes: list[str] = field(default_factory=list)  # The earlier ones and the new.
    passes: int = 0  # How often writing began. After the first, `counts` has earlier batches as present.


def find_files(folder: Path) -> tuple[dict[str, Path], list[str]]:
    """Returns the paths of the import's files, and the names of the folder's other CSV files."""
    known, found, others = {f"{name}.csv": name for name in NAMES}, dict[str, Path](), []
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise StartupError(f"cannot read the folder {str(folder)!r}: {error.strerror}") from None
    for path in paths:
        if name := known.get(path.name.lower()):
            if found.setdefault(name, path) != path:
                raise StartupError(f"there are both {found[name].name} and {path.name}. Remove one")
        elif path.suffix.lower() == ".csv":
            others.append(path.name)
    if not found:
        raise StartupError(f"{str(folder)!r} has none of {', '.join(known)}")
    return found, others


def checked_prefixes(texts: Collection[str]) -> set[str]:
    prefixes = {text.strip() for text in texts}
    for prefix in prefixes:
        if fault := prefix_fault(prefix):
            raise StartupError(f"--token-prefix {fault}")
    return prefixes


def run_import(
    parts: Parts, paths: Mapping[str, Path], prefixes: set[str], progress: Progress, *, dry_run: bool
) -> Report:
    try:
        with closing(Staging(progress)) as staging:
            given = [
                (each, paths[each.name]) for each in files(parts.cached.resources()) if each.name in paths
            ]
            if not staging.load(given):
                return Report(staging.faults(MAX_FAULTS), staging.count("faults"))
            return _check_and_write(parts, staging, prefixes, dry_run)
    except OSError as error:
        raise StartupError(f"cannot read {error.filename}: {error.strerror}") from None
    except sqlite3.OperationalError as error:
        raise StartupError(f"the temporary file failed: {error}. Set TMPDIR to a folder with room") from None
    except errors.Unavailable:
        raise StartupError("Postgres is not available. Run it again, and it resumes") from None


def _check_and_write(parts: Parts, staging: Staging, prefixes: set[str], dry_run: bool) -> Report:
    for passes in range(MAX_PASSES):
        report = _check(parts, staging, prefixes)
        report.passes = passes
        if dry_run or report.faults:
            return report
        report.passes += 1
        try:
            if report.new_prefixes:
                writer.write_prefixes(parts.system, report.new_prefixes)
            writer.write_rows(parts.system, staging)
        except _OVERTAKEN:
            staging.progress("A call has changed what a batch relied on, so comparing again", 0)
        else:
            return report
    raise StartupError(f"calls got in the way {MAX_PASSES} times. Run it again, and it resumes")


def _check(parts: Parts, staging: Staging, prefixes: set[str]) -> Report:
    with parts.system.read_system_wide() as sql:
        system_org, named = facts.system_org(sql), set(sql.column(READ_PREFIXES))
    if not system_org:
        raise StartupError("there is no operator yet. Run `identity bootstrap` first")
    if len(named | prefixes) > MAX_PREFIXES:
        raise StartupError(f"the limit is {MAX_PREFIXES} token prefixes, and {len(named)} are in use")
    stored.copy_stored(parts.system, staging)
    rules.check(staging, system_org, parts.clock.now())
    if not named | prefixes:
        for (line,) in staging.db.execute("SELECT line FROM tokens LIMIT 1"):
            staging.note(
                "tokens", line, "no secret would be looked up. Say how they start, with --token-prefix"
            )
    counts = [
        Count(f"{name}.csv", *row)
        for name in NAMES
        for row in staging.db.execute(f"SELECT state, count(*), min(line) FROM {name} GROUP BY state")
    ]
    return Report(
        staging.faults(MAX_FAULTS),
        staging.count("faults"),
        counts,
        sorted(prefixes - named),
        sorted(prefixes | named),
    )

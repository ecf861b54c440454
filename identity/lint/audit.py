"""Reads what it is given, and applies every rule."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from identity.lint import files
from identity.lint.catalog import read_catalog
from identity.lint.endpoints import declared_in_proto, open_endpoints
from identity.lint.findings import Finding, Place
from identity.lint.projects import projects
from identity.lint.python import Module, load
from identity.lint.revisions import is_revision, project_of, replay_project
from identity.lint.rules import Judge, Review, personal_columns
from identity.lint.schema import Schema
from identity.lint.script import Replay
from identity.lint.source import source_findings

# For source that is linted without its schema.
_PERSONAL_TABLES = ("user", "users", "account", "accounts", "customer", "customers", "profile", "profiles")


@dataclass(frozen=True)
class Audit:
    findings: list[Finding]
    suppressed: int
    files: int
    tables: int


def audit(
    paths: Sequence[Path], judge: Judge, database_url: str | None = None, exclude: Sequence[str] = ()
) -> Audit:
    findings: list[Finding] = []
    runs = files.collect(paths, exclude, findings)
    found = [path for run in runs for path in run]
    python = [path for path in found if path.suffix.lower() == ".py"]
    protos = [path for path in found if path.suffix.lower() == ".proto"]
    sql = [[path for path in run if path.suffix.lower().endswith("sql")] for run in runs]
    generated = ("_pb2", "_pb2_grpc")
    modules = [m for path in python if not path.stem.endswith(generated) and (m := load(path, findings))]

    schemas = _replay_migrations([each for each in modules if is_revision(each)], sql, findings)
    tables = [name for schema in schemas for name in _table_names(schema)]
    if database_url is not None:
        live = Replay(findings)
        read_catalog(database_url, live)
        tables += set(_table_names(live.schema)) - set(tables)
        _copy_comments(schemas, live.schema)
        schemas.append(live.schema)
    personal: dict[tuple[str, ...], bool] = {}
    for review in (Review(schema, judge) for schema in schemas):
        findings += review.findings()
        for table in (each for each in review.schema.tables if each.kind != "outside"):
            for name in ((table.name,), (table.schema, table.name)):
                personal[name] = personal.get(name) or bool(personal_columns(table) or review.scope_of(table))

    def is_personal(name: tuple[str, ...]) -> bool:
        return personal.get(name, name[-1] in _PERSONAL_TABLES)

    declared = {each for path in protos for each in declared_in_proto(files.read(path, findings) or "")}
    source = []
    for module in modules:
        try:
            findings += () if is_revision(module) else source_findings(module, is_personal)
            source.append(module)
        except RecursionError:
            findings.append(Finding(Place(str(module.path), 1), "unreadable", "it is nested too deeply"))
    findings += open_endpoints(source, python, declared)

    unsuppressed = {each for each in findings if not each.suppressed}
    suppressed = len(set(findings) - unsuppressed)
    return Audit(sorted(unsuppressed), suppressed, len(found), len(tables))


def _table_names(schema: Schema) -> list[tuple[str, str]]:
    return [(each.schema, each.name) for each in schema.tables if each.kind.endswith("table")]


def _replay_migrations(
    revisions: list[Module], sql: list[list[Path]], findings: list[Finding]
) -> list[Schema]:
    """One schema for each Alembic project, and one for each project of SQL files that no revision runs."""
    alembic: dict[Path, list[Module]] = {}
    for module in revisions:
        alembic.setdefault(project_of(module), []).append(module)
    by_name: dict[str, list[Path]] = {}
    for path in (path for run in sql for path in run):
        by_name.setdefault(path.name.lower(), []).append(path)
    replays = []
    for modules in alembic.values():
        replays.append(Replay(findings))
        replay_project(modules, by_name, replays[-1])
    used = {path for replay in replays for path in replay.runs}
    for project in projects(
        [[each for each in run if os.path.realpath(each) not in used] for run in sql], findings
    ):
        replays.append(replay := Replay(findings))
        for path in project:
            replay.file(path)
            replay.end_session()
    return [replay.schema for replay in replays]


def _copy_comments(schemas: list[Schema], live: Schema) -> None:
    """Copies the migrations' `--` comments to the live tables, since Postgres does not keep them."""
    for key, overloads in live.functions.items():
        for same in (schema.functions.get(key, {}) for schema in schemas):
            for signature in overloads.keys() & same.keys():
                overloads[signature].place = replace(
                    overloads[signature].place, comments=same[signature].place.comments
                )
    for table in live.tables:
        for written in filter(None, (schema.get((table.schema, table.name)) for schema in schemas)):
            table.remarks = written.remarks
            table.place = replace(table.place, comments=written.place.comments)
            for name in table.columns.keys() & written.columns.keys():
                place = replace(table.place, comments=written.columns[name].place.comments)
                table.columns[name] = replace(table.columns[name], place=place)
            for name in table.policies.keys() & written.policies.keys():
                table.policies[name].place = replace(
                    table.place, comments=written.policies[name].place.comments
                )
            for name in table.keys.keys() & written.keys.keys():
                table.keys[name].place = replace(table.place, comments=written.keys[name].place.comments)

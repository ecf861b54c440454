"""Deletes the rows and Redis keys of deleted tenants. Each generator yields a batch's count."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from sqlalchemy import Engine, text

from identity.isolation.ids import ScopeError
from identity.isolation.keys import KeyTenant, redis_key
from identity.isolation.names import quoted

if TYPE_CHECKING:
    from redis import Redis

_KIND_OF = {
    "koder_user_id": "user",
    "user_id": "user",
    "org_id": "org",
    "workspace_id": "workspace",
    "project_id": "project",
}
_MAX_IDLE_BATCHES = 5

# Row policies hide rows without an error, so a purge with no policy of its own would report success.
_COLUMNS = """
    WITH policy AS (
        SELECT polrelid, polpermissive, polcmd, pg_get_expr(polqual, polrelid) = 'true' AS open
        FROM pg_policy WHERE polcmd IN ('*', 'r', 'd')
            AND EXISTS (SELECT FROM unnest(polroles) role WHERE role = 0 OR pg_has_role(role, 'USAGE'))
    )
    SELECT c.oid, nspname, relname, attname,
        atttypid IN ('int8'::regtype, 'int4'::regtype, 'numeric'::regtype)
        AND has_schema_privilege(n.oid, 'USAGE')
        AND has_table_privilege(c.oid, 'SELECT') AND has_table_privilege(c.oid, 'DELETE')
        AND (NOT row_security_active(c.oid) OR (
            EXISTS (SELECT FROM policy WHERE polrelid = c.oid AND polpermissive AND polcmd = '*' AND open)
            AND NOT EXISTS (SELECT FROM policy WHERE polrelid = c.oid AND NOT polpermissive AND NOT open)
        )) AS purgeable
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
    WHERE relkind IN ('r', 'p') AND NOT relispartition AND attname = ANY (:columns)
        AND CASE WHEN cardinality(CAST(:schemas AS text[])) > 0 THEN nspname = ANY (:schemas)
            ELSE nspname !~ '^pg_' AND nspname NOT IN ('information_schema', 'koder_id') END
    ORDER BY nspname, relname, attname
"""
_REFERENCES = """
    SELECT conrelid, confrelid, confdeltype IN ('a', 'r') FROM pg_constraint
    WHERE contype = 'f' AND conrelid <> confrelid
"""


@dataclass(frozen=True)
class ScopeColumn:
    table: str  # Both names are quoted.
    column: str
    kind: str


def scope_columns(engine: Engine, schemas: Collection[str], keep: Collection[str]) -> list[ScopeColumn]:
    """Every column that names a tenant, with referring tables before those that they refer to."""
    with engine.connect() as connection:
        found = connection.execute(text(_COLUMNS), {"columns": [*_KIND_OF], "schemas": [*schemas]}).all()
        references = connection.execute(text(_REFERENCES)).all()
    if empty := set(schemas) - {row.nspname for row in found}:
        raise ScopeError(f"schemas has {', '.join(sorted(empty))}, where no table has a scope column")
    found = [row for row in found if not {row.relname, f"{row.nspname}.{row.relname}"} & set(keep)]
    if closed := [f"{row.nspname}.{row.relname}.{row.attname}" for row in found if not row.purgeable]:
        raise ScopeError(
            f"this role cannot purge by {', '.join(closed)}: make the column a bigint and give the table"
            " policies.job_access(table, delete=True), or name the table in keep"
        )
    try:
        order = _children_first([(child, parent) for child, parent, _ in references])
    except CycleError:  # A foreign key with an ON DELETE action allows any order.
        order = _children_first([(child, parent) for child, parent, blocks in references if blocks])
    return [
        ScopeColumn(f"{quoted(row.nspname)}.{quoted(row.relname)}", row.attname, _KIND_OF[row.attname])
        for row in sorted(found, key=lambda row: order.get(row.oid, 0))
    ]


def _children_first(references: list[tuple[int, int]]) -> dict[int, int]:
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for child, parent in references:
        sorter.add(parent, child)
    return {oid: place for place, oid in enumerate(sorter.static_order())}


def rows(engine: Engine, scope: ScopeColumn, tenant_id: int | None, batch: int) -> Iterator[int]:
    theirs = f"FROM {scope.table} WHERE {scope.column} = CAST(:id AS bigint)"
    # The column is compared again because a ctid is unique only within one partition.
    delete = text(f"DELETE {theirs} AND ctid = ANY (ARRAY(SELECT ctid {theirs} LIMIT :batch))")
    values, idle = {"id": tenant_id, "batch": batch}, 0
    while True:
        with engine.begin() as connection:
            if not connection.scalar(text(f"SELECT EXISTS (SELECT {theirs})"), values):
                return
            # Replicas are serialized, so that they neither deadlock nor pick the same rows.
            connection.execute(text("SELECT pg_advisory_xact_lock(hashtextextended('identity purge', 0))"))
            count = connection.execute(delete, values).rowcount
        idle = 0 if count else idle + 1
        if idle == _MAX_IDLE_BATCHES:
            raise RuntimeError(f"rows of {scope.table} stay when deleted; a trigger or rule may keep them")
        yield count


def keys(redis: "Redis", namespace: str, gone: Collection[KeyTenant], batch: int) -> Iterator[int]:
    pattern = f"{namespace}:*" if len(gone) > 1 else redis_key(namespace, next(iter(gone))) + "*"
    return matching_keys(redis, pattern, namespace, gone, batch)


def matching_keys(
    redis: "Redis",
    pattern: str,
    namespace: str,
    gone: Collection[KeyTenant],
    batch: int,
    without_prefix: Callable[[bytes], bytes] = bytes,
) -> Iterator[int]:
    """Deletes those of the matching keys that are these tenants', a page at a time."""
    prefixes, cursor = {redis_key(namespace, tenant).encode() for tenant in gone}, 0
    while True:
        cursor, found = redis.scan(cursor, match=pattern, count=batch)
        names = [key.encode() if isinstance(key, str) else key for key in found]
        theirs = [key for key in names if b":".join(without_prefix(key).split(b":", 3)[:3]) in prefixes]
        if theirs:
            redis.unlink(*theirs)
        yield len(theirs)
        if cursor == 0:
            return

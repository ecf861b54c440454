"""Writes the events that have no audit row."""

from collections.abc import Collection

from identity.server.access.audit_log import AuditRow
from identity.server.stores.postgres.sql import Sql, new_id

_INSERT = """
INSERT INTO koder_id.event
    (home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id, payload, created_unix)
VALUES (:home_id, :id, :actor_user_id, :target_user_id, :org_id, :action, :resource, :resource_id,
    CAST(:payload AS jsonb), :now)
"""
# RETURNING keeps Citus from using COPY, which row-level security refuses.
_INSERT_EACH = """
INSERT INTO koder_id.event
    (id, target_user_id, home_id, actor_user_id, org_id, action, resource, resource_id, payload, created_unix)
SELECT *, CAST(:org_id AS bigint), :actor_user_id, CAST(:org_id AS bigint),
    :action, :resource, :resource_id, CAST(:payload AS jsonb), :now
FROM unnest(CAST(:ids AS bigint[]), CAST(:targets AS bigint[])) RETURNING 1
"""


def write_event(sql: Sql, row: AuditRow, now: float) -> None:
    sql.queue(_INSERT, **row.columns(), id=new_id(), now=now)


def write_event_for_each(sql: Sql, row: AuditRow, user_ids: Collection[int], now: float) -> None:
    """Writes an org's event once for each of these target users, in one statement."""
    ids = [new_id() for _ in user_ids]
    sql.queue(_INSERT_EACH, **row.columns(), ids=ids, targets=list(user_ids), now=now)

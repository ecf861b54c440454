"""Writes the audit row and the event of a change."""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import Enum
from functools import partial
from operator import itemgetter
from typing import Literal

import structlog

from identity.server.primitives import metrics
from identity.server.stores.postgres.connection import Rows
from identity.server.stores.postgres.sql import Sql, as_arrays, new_id

log = structlog.get_logger(__name__)

Action = Literal["create", "update", "delete", "user_deleted"]
# An event can also tell of something that changed nothing, and so has no audit row.
EventAction = Literal[Action, "expiring"]

_WRITE = """
SELECT koder_id.record_change(CAST(:home_id AS bigint), CAST(:id AS bigint), CAST(:actor_user_id AS bigint),
    CAST(:target_user_id AS bigint), CAST(:org_id AS bigint), CAST(:token_id AS bigint), :action, :resource,
    CAST(:resource_id AS bigint), CAST(:payload AS jsonb), CAST(:event_id AS bigint), :now) AS failure
"""


@dataclass(frozen=True, kw_only=True)
class AuditRow:
    actor_user_id: int  # 0 for a job, or a call with no credential.
    token_id: int | None
    target_user_id: int | None
    org_id: int | None
    action: EventAction
    resource: str
    resource_id: int
    payload: Mapping[str, object]

    def columns(self) -> dict[str, object]:
        """Returns the values to store, by column. `home_id` is the column that Citus distributes by."""
        home_id = self.org_id or self.target_user_id or self.actor_user_id
        return vars(self) | {"home_id": home_id, "payload": json.dumps(as_json(self.payload))}


def write_change(sql: Sql, row: AuditRow, now: float) -> Callable[[], None]:
    """Writes the event and the audit row. Both commit or roll back with the change.

    The audit row is best effort: unlike the event, it cannot fail the change. Returns a function to call
    after the commit, which logs and counts such a failure.
    """
    written = sql.queue(_WRITE, **row.columns(), id=new_id(), event_id=new_id(), now=now)
    return partial(_report_failure, written, row)


def write_batch(sql: Sql, rows: Collection[AuditRow], now: float, *, best_effort: bool) -> Callable[[], None]:
    """Writes the audit rows and the events of a batch of changes. Returns what `write_change` does."""
    columns = "home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id, payload"
    types = "bigint bigint bigint bigint bigint text text bigint jsonb"
    in_order = itemgetter(*columns.split(", "))
    values = [in_order(row.columns() | {"id": new_id()}) for row in rows]
    dated = [(*each, now) for each in values]
    sql.insert(f"INSERT INTO koder_id.event ({columns}, created_unix)", f"{types} float8", dated)
    audited = [(*each, row.token_id) for each, row in zip(values, rows, strict=True)]
    if not (best_effort and rows):
        sql.insert(f"INSERT INTO koder_id.audit_log ({columns}, token_id)", f"{types} bigint", audited)
        return lambda: None
    arrays, parameters = as_arrays(f"{types} bigint", audited)
    written = sql.queue(f"SELECT koder_id.try_audit({arrays}) AS failure", **parameters)
    return partial(_report_failure, written, next(iter(rows)), len(rows))


def _report_failure(written: Callable[[], Rows], like: AuditRow, count: int = 1) -> None:
    if cause := written().one().failure:
        metrics.AUDIT_FAILURES.inc(count)
        log.error("an audit row was not written", action=like.action, resource=like.resource, cause=cause)


def as_json(value: object) -> object:
    """Converts a value for JSON. Ids become strings, since many JSON parsers round numbers past 2^53."""
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, Mapping):
        return {key: as_json(each) for key, each in value.items()}
    return [as_json(each) for each in value] if isinstance(value, list | tuple) else value


def iso_time(unix: float) -> str:
    return datetime.fromtimestamp(unix, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")

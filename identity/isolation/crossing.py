"""`admin_tx`: an audited transaction that can read and write across scopes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from sqlalchemy import Connection, Engine, text

from identity.isolation.binds import any_bind
from identity.isolation.crossing_audit import audit_insert, require_admin_role, require_written
from identity.isolation.ids import ScopeError
from identity.isolation.open_transactions import begin, find_open


@any_bind
@contextmanager
def admin_tx(
    bind: Engine,
    actor: int,
    reason: str,
    *,
    target_user_id: int | None = None,
    org_id: int | None = None,
    token_id: int | None = None,
    resource: str = "system",
    resource_id: int | None = None,
    details: Mapping[str, str] | None = None,
    audit_table: str = "koder_id.audit_log",
) -> Iterator[Connection]:
    """Commit an audit row, then open every scope's rows. `actor` is a user's id, or 0 for a job."""
    insert, row = audit_insert(
        actor,
        reason,
        target_user_id=target_user_id,
        org_id=org_id,
        token_id=token_id,
        resource=resource,
        resource_id=resource_id,
        details=details,
        audit_table=audit_table,
    )
    if find_open(bind):
        raise ScopeError("admin_tx must be the outermost helper, so that its audit row can commit first")
    # One connection for both transactions: waiting for a second could deadlock a small pool.
    with bind.connect() as connection:
        with begin(bind, connection):
            require_admin_role(connection.exec_driver_sql("SELECT current_user").scalar())
            require_written(
                connection.execute(text(insert), row, execution_options={"preserve_rowcount": True}).rowcount
            )
        with begin(bind, connection):
            yield connection

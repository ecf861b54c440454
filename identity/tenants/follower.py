"""The purge follower, for a service whose tenants have spaces of their own."""

import time
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import Any

from sqlalchemy import Connection, Engine, text

from identity import errors
from identity.client import Client
from identity.isolation import KeyTenant, purging
from identity.isolation.follower import Follower
from identity.isolation.names import CURSOR_TABLE, backlog_table, quoted
from identity.isolation.purging import _KIND_OF
from identity.tenants.backlog import Backlog
from identity.tenants.pool import log
from identity.tenants.router import Router
from identity.v1 import tenant_pb2 as pb
from identity.v1.access_pb2 import CheckRequest
from identity.v1.access_pb2_grpc import AccessServiceStub
from identity.v1.event_pb2 import Event
from identity.v1.tenant_pb2_grpc import TenantServiceStub

# Between visits to the spaces that are waiting. Each lists the tenants, which is audited for an operator.
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 300.0
# With no backlog table the cursor is held back, but not for so long that its events are swept.
MAX_HOLD_DAYS = 7

_TABLES = """
    SELECT relname, relforcerowsecurity, array_agg(attname::text)
    FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relnamespace = CAST(quote_ident(current_schema()) AS regnamespace)
        AND relkind IN ('r', 'p') AND NOT relispartition AND attname = ANY (:columns)
    GROUP BY 1, 2 ORDER BY 1
"""


class TenantFollower(Follower):
    """A `Follower` that also purges each tenant's own schema or database.

    It takes `Follower`'s arguments after the router. Name the shared tables' schemas in `schemas`.
    A space that cannot be purged now goes into a backlog, and holds up no other.
    """

    def __init__(self, router: Router, client: Client, engine: Engine, **options: Any) -> None:
        super().__init__(client, engine, **options)
        self._router = router
        self._backlog = Backlog(engine, backlog_table(options.get("cursor_table", CURSOR_TABLE)))
        # By org. New purges skip these spaces until the next visit, since an attempt can take a timeout.
        self._failures: dict[int, Exception] = {}
        self._ungranted: set[int] = set()
        self._next_visit, self._pause = 0.0, FIRST_PAUSE
        self._handling_events = False

    def catch_up(self) -> None:
        """Purge all that is due now, the backlog included. A space's failure is raised after the rest."""
        self._visit_soon()
        super().catch_up()
        self._raise_failure()

    def purge(self, gone: Collection[KeyTenant]) -> bool:
        """As `Follower.purge`. A space's failure goes into the backlog, and is raised after the rest."""
        if self._handling_events:
            return super().purge(gone)
        self._failures.clear()
        self._ungranted.clear()
        finished = super().purge(gone)
        self._raise_failure()
        return finished

    @cached_property
    def _is_operator(self) -> bool:
        try:
            self._client.stub(AccessServiceStub).Check(CheckRequest(scope="read:system"))
        except errors.PermissionDenied:
            return False
        return True

    def _reads_only_purges(self) -> bool:
        return not self._is_operator  # An operator also hears when a waiting tenant or its grant changes.

    def _raise_failure(self) -> None:
        for failure in self._failures.values():
            raise failure

    def _handle(self, events: Iterable[Event], cursor: str) -> bool:
        events = list(events)
        if any(event.resource in ("tenant", "tenant_grant") for event in events):
            self._visit_soon()
        # Before the new purges, so that a space that fails now is not tried twice.
        if self._router.settings.enabled and time.monotonic() >= self._next_visit:
            self._visit_backlog()
        self._handling_events = True
        try:
            return super()._handle(events, cursor)
        finally:
            self._handling_events = False

    def _save_cursor(self, cursor: str) -> None:
        if not self._backlog.save():
            advice = f"make the table {self._backlog.table} with op.backlog_table()"
            age = f"SELECT (extract(epoch FROM now()) - saved_unix) / 86400 FROM {self._cursor_table}"
            with self._engine.connect() as connection:
                days = connection.scalar(text(age)) or 0
            if days < MAX_HOLD_DAYS:
                log.warning("a tenant space waits for a purge, so the cursor is not saved: %s", advice)
                return
            log.error("a restart will now lose the purges that tenant spaces wait for: %s", advice)
        super()._save_cursor(cursor)

    def _batches(self, gone: Collection[KeyTenant]) -> Iterator[int]:
        if not self._router.settings.enabled:
            yield from super()._batches(gone)
            return
        waiting = set()
        for tenant in self._tenants():
            count = self._purge_space(tenant, gone)
            if count is None:
                waiting.add(tenant.org_id)
            yield count or 0
        yield from super()._batches(gone)
        yield from self._prefixed_keys(gone)
        # With no table, a space that belongs to other services would hold the cursor back for ever.
        self._backlog.add(gone, waiting if self._backlog.has_table() else waiting - self._ungranted)

    def _visit_soon(self) -> None:
        self._next_visit, self._pause = 0.0, FIRST_PAUSE

    def _visit_backlog(self) -> None:
        """Purges each waiting space that can be purged now."""
        self._failures.clear()
        self._ungranted.clear()
        if not (waiting := self._backlog.org_ids()):
            self._visit_soon()
            return
        tenants = {tenant.org_id: tenant for tenant in self._tenants()}
        for org_id in sorted(waiting & tenants.keys()):
            for due in self._backlog.due(org_id):
                if self._stopping.is_set():
                    return
                if self._purge_space(tenants[org_id], due.gone) is None:
                    break
                # Again, because a cache could have been filled from the rows that were still there.
                sum(self._prefixed_keys(due.gone))
                self._backlog.remove(org_id, due)
        self._next_visit, self._pause = time.monotonic() + self._pause, min(2 * self._pause, LONGEST_PAUSE)

    def _tenants(self) -> list[pb.TenantToPurge]:
        """This environment's tenants that have, or will have, a schema or database."""
        stub, env_key = self._client.stub(TenantServiceStub), self._router.settings.env_key.lower()
        if not self._is_operator:
            ids = pb.ListTenantsToPurgeRequest(env_key=env_key, page_size=1000)
            return list(self._client.each(stub.ListTenantsToPurge, ids, lambda reply: reply.tenants))
        request = pb.ListTenantsRequest(page_size=1000, show_deleted=True)
        return [
            pb.TenantToPurge(
                org_id=tenant.org_id, active=tenant.status == pb.TENANT_STATUS_ACTIVE and not tenant.deleted
            )
            for tenant in self._client.each(stub.ListTenants, request, lambda reply: reply.tenants)
            if tenant.isolation != pb.ISOLATION_SHARED and tenant.env_key.lower() == env_key
        ]

    def _purge_space(self, tenant: pb.TenantToPurge, gone: Collection[KeyTenant]) -> int | None:
        """Returns how many rows were deleted, or None if the space has to wait."""
        org_id = tenant.org_id
        if not tenant.active:
            log.info("the tenant of org %s is not active, so its space waits for its purge", org_id)
            return None
        if org_id in self._failures or org_id in self._ungranted:
            return None
        try:
            with self._router.tx(self._router.unchecked_space(org_id)) as connection:
                return _delete_rows(connection, gone, self._keep)
        except errors.NotFound:
            self._ungranted.add(org_id)  # It may be granted later, or granted again.
        except (errors.PermissionDenied, errors.FailedPrecondition):
            log.info("the tenant of org %s is no longer active, so its space waits for its purge", org_id)
        except Exception as failure:
            log.exception("the purge of the space of org %s failed, and will be tried again", org_id)
            self._failures[org_id] = failure
        return None

    def _prefixed_keys(self, gone: Collection[KeyTenant]) -> Iterator[int]:
        if self._redis is None:
            return
        env_key = self._router.settings.env_key.lower().encode()

        def without_prefix(key: bytes) -> bytes:
            env, _, rest = key.split(b"/", 2)
            return rest if env.lower() == env_key else b""

        for namespace in self._namespaces:
            pattern = f"*/*/{namespace}:*"
            yield from purging.matching_keys(
                self._redis, pattern, namespace, gone, self._batch, without_prefix
            )


def _delete_rows(connection: Connection, gone: Collection[KeyTenant], keep: Collection[str]) -> int:
    """Deletes the rows of deleted tenants from one space, and returns how many there were.

    A space has no jobs role. The space's own role owns the tables, and exempts itself from their policies
    inside this transaction. That locks the tables, so no other transaction sees the exemption.
    """
    ids = {kind: [each.id for each in gone if each.kind == kind] for kind in _KIND_OF.values()}
    columns = [column for column, kind in _KIND_OF.items() if ids[kind]]
    kept = {*keep, *(name.rpartition(".")[2] for name in keep)}  # Each space has another schema.
    tables = [row for row in connection.execute(text(_TABLES), {"columns": columns}) if row[0] not in kept]
    if not tables:
        return 0
    forced = [quoted(table) for table, is_forced, _ in tables if is_forced]
    # Calls queue behind a waiting lock, so give up before they would notice, and before a deadlock is found.
    # Without row_security, a policy that would still hide a row is an error.
    connection.exec_driver_sql("SET LOCAL lock_timeout = '900ms'; SET LOCAL row_security = off")
    for table in forced:
        connection.exec_driver_sql(f"ALTER TABLE {table} NO FORCE ROW LEVEL SECURITY")
    # One statement, so that foreign keys are checked when every table has lost its rows.
    deletes = ", ".join(
        f"gone_{number} AS (DELETE FROM {quoted(table)} WHERE "
        + " OR ".join(f"{column} = ANY (CAST(:{_KIND_OF[column]} AS bigint[]))" for column in own)
        + " RETURNING 1)"
        for number, (table, _, own) in enumerate(tables)
    )
    counts = " + ".join(f"(SELECT count(*) FROM gone_{number})" for number in range(len(tables)))
    count: int = connection.execute(text(f"WITH {deletes} SELECT {counts}"), ids).scalar_one()
    connection.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")  # ALTER refuses a table with checks pending.
    for table in forced:
        connection.exec_driver_sql(f"ALTER TABLE {table} FORCE ROW LEVEL SECURITY")
    return count

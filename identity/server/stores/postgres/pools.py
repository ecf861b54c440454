"""A worker's connection pools, by database role."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from identity.isolation.crossing_audit import audit_insert, require_admin_role, require_written
from identity.server.stores.postgres.heartbeat import Heartbeat
from identity.server.stores.postgres.pool import Pool
from identity.server.stores.postgres.sql import Sql

ADMIN_CONNECTIONS = 4
JOB_CONNECTIONS = 3


class Pools:
    def __init__(self, database_url: str, admin_url: str, size: int) -> None:
        self._heartbeat = heartbeat = Heartbeat()
        self.serving = Pool(database_url, size, heartbeat, fair=True)
        self.admin = Pool(admin_url, min(size, ADMIN_CONNECTIONS), heartbeat)
        self._jobs = Pool(admin_url, JOB_CONNECTIONS, heartbeat)
        # Invalidation within 2 s depends on this connection, so nothing else may hold it.
        self._following = Pool(admin_url, 1, heartbeat, polls=True)

    @contextmanager
    def job(self, *, following: bool = False) -> Iterator[Sql]:
        """Opens a transaction with only the privileges of background jobs."""
        poll = self._heartbeat.poll() if following else nullcontext()
        with poll, (self._following if following else self._jobs).transaction() as sql:
            sql.queue("SET LOCAL ROLE koder_jobs")
            yield sql

    @contextmanager
    def across_tenants(self, actor: int, reason: str, **audited: Any) -> Iterator[Sql]:
        """Commits an audit row, then opens every tenant's rows. It takes the arguments of `admin_tx`."""
        insert, row = audit_insert(actor, reason, **audited)
        with self.admin.transaction() as sql:
            written = sql.queue(insert, **row)
            require_admin_role(sql.value("SELECT current_user"))
            require_written(written().rowcount)
        with self.admin.transaction() as sql:
            yield sql

    def read_table(self, query: str) -> list[dict[str, Any]]:
        """Reads rows that need no scope, in a transaction of their own."""
        return [row._asdict() for row in self.serving.read(query)]

    def use(self) -> dict[str, tuple[int, int]]:
        """Returns, for each pool, the number of connections in use and the limit."""
        pools = {"serving": self.serving, "crossing": self.admin, "jobs": self._jobs}
        return {name: (pool.in_use, pool.size) for name, pool in pools.items()}

    def close(self) -> None:
        for pool in (self.serving, self.admin, self._jobs, self._following):
            pool.close()

"""A pool of connections as one role. Waiting calls get connections in arrival order, or give up.

psycopg's pool has no fair shares, and turns a refused connection into a wait for its timeout.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psycopg

from identity.isolation.settings import Settings
from identity.libpq import connection_options
from identity.server.primitives.concurrency import FairShares
from identity.server.stores.postgres import query_context, wait_limit
from identity.server.stores.postgres.connection import Connection, Rows, Statement
from identity.server.stores.postgres.heartbeat import FROZEN, Heartbeat
from identity.server.stores.postgres.session import Session, begin
from identity.server.stores.postgres.sql import Sql

# One connection in this many is kept for checks, so that slow calls cannot stop the cache from refilling.
KEEP_ONE_IN = 5
POLL_SECONDS = 0.25

_DEFAULTS = {"connect_timeout": "3", "target_session_attrs": "read-write", "application_name": "identity"}

Claim = tuple[Hashable, int]  # The arguments of `FairShares.take`.


class Pool:
    """If `fair`, each user gets a fair share. While Postgres is frozen, only a pool that `polls` connects."""

    def __init__(
        self, url: str, size: int, heartbeat: Heartbeat, *, fair: bool = False, polls: bool = False
    ) -> None:
        self.size, self._heartbeat, self._fair, self._polls = size, heartbeat, fair, polls
        self._options: dict[str, Any] = {**_DEFAULTS, **connection_options(url)}
        self._shares, self._lock = FairShares(size), threading.Lock()
        self._waiting: dict[threading.Event, Claim] = {}
        self._idle: list[Connection] = []
        self._threads_in_scope: set[int] = set()
        self._closed = False

    @property
    def in_use(self) -> int:
        return self.size - self._shares.free

    @contextmanager
    def transaction(self, scope: Settings | None = None) -> Iterator[Sql]:
        """Commits when the block ends, and rolls back if it raises."""
        thread = threading.get_ident() if scope else 0
        if thread and thread in self._threads_in_scope:
            raise RuntimeError("a second scoped transaction could wait for the first: use Sql.scoped")
        with self._connection() as connection:
            session = Session(connection)
            self._threads_in_scope.add(thread)
            try:
                session.widen(scope or {})
                yield Sql(session)
                session.flush()
            except BaseException:
                with suppress(psycopg.Error):  # The connection is closed then, which rolls back too.
                    session.roll_back()
                raise
            else:
                session.commit()
            finally:
                self._threads_in_scope.discard(thread)

    def read(self, query: str, /, **values: object) -> Rows:
        """Runs one query as a transaction of its own, with no scope, in one round trip."""
        statement = Statement(query, values)
        with self._connection() as connection:
            around = connection.behind_pooler or connection.on_citus
            statements = [*begin(connection), statement, Statement("COMMIT")] if around else [statement]
            connection.send(statements, query_context.current.get().is_active)
        assert statement.rows is not None
        return statement.rows

    def close(self) -> None:
        with self._lock:
            self._closed, idle, self._idle = True, self._idle, []
        for connection in idle:
            connection.close()

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        context = query_context.current.get()
        holder = context.fairness_key if self._fair else None
        reserved = self.size // KEEP_ONE_IN if self._fair and not context.priority else 0
        self._take_slot((holder, reserved), context.is_active)
        connection = None
        try:
            connection = self._reuse() or self._connect()
            yield connection
        finally:
            self._give_back(holder, connection)

    def _reuse(self) -> Connection | None:
        with self._lock:
            connection = self._idle.pop() if self._idle else None
        if connection is None or connection.is_usable():
            return connection
        with self._lock:  # The others have been idle for longer, and each would cost a timeout.
            older, self._idle = self._idle, []
        for each in older:
            each.close()
        return None

    def _connect(self) -> Connection:
        if self._heartbeat.frozen and not self._polls:
            raise psycopg.OperationalError(FROZEN)
        return Connection(self._options, self._heartbeat, polls=self._polls)

    def _take_slot(self, claim: Claim, is_active: Callable[[], bool]) -> None:
        with self._lock:
            if self._shares.take(*claim):
                return
            self._waiting[granted := threading.Event()] = claim
        deadline = time.monotonic() + wait_limit.WAIT_SECONDS
        while not granted.wait(POLL_SECONDS):
            if self._heartbeat.frozen or time.monotonic() > deadline or not is_active():
                with self._lock:
                    if self._waiting.pop(granted, None):
                        raise psycopg.OperationalError("gave up waiting for a connection")

    def _give_back(self, holder: Hashable, connection: Connection | None) -> None:
        with self._lock:
            if connection and self._closed:
                connection.close()
            elif connection and not connection.driver.closed:
                self._idle.append(connection)
            self._shares.release(holder)
            for granted, claim in list(self._waiting.items()):
                if not self._shares.free:
                    break
                if self._shares.take(*claim):
                    del self._waiting[granted]
                    granted.set()

"""One transaction: its scope, and the statements that wait to travel with its next round trip."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache

from identity.isolation.settings import Settings, added_by
from identity.server.stores.postgres import query_context
from identity.server.stores.postgres.connection import Connection, Statement

# Locks are taken first and rows read after, which is sound only at this level.
BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"


class Session:
    """A change of scope is sent together with the next statement, so it costs no round trip."""

    def __init__(self, connection: Connection) -> None:
        self._connection: Connection | None = connection
        self._wanted: dict[str, str] = {}
        self._set: dict[str, str] = {}
        self._queued: list[Statement] = []
        self._with_commit: list[Statement] = []
        self._begun = False

    @property
    def connection(self) -> Connection:
        if self._connection is None:
            raise RuntimeError("a query needs an open transaction, or nothing would commit it")
        return self._connection

    def widen(self, scope: Settings) -> None:
        """Adds settings until the transaction ends."""
        self._wanted |= added_by(self._wanted, scope)

    @contextmanager
    def scoped(self, scope: Settings) -> Iterator[None]:
        """Adds a scope for the block. A second value for a kind of scope that is set raises."""
        added = added_by(self._wanted, scope)
        replaced = {name: self._wanted[name] for name in added if name in self._wanted}
        self._wanted |= added
        try:
            yield
        finally:
            for name in added:
                del self._wanted[name]
            self._wanted |= replaced

    def queue(self, statement: Statement) -> None:
        connection = self.connection
        if self._wanted != self._set:
            ended = dict.fromkeys(self._set.keys() - self._wanted.keys(), "")
            changed = {name: value for name, value in self._wanted.items() if self._set.get(name) != value}
            self._queued += _set_local(ended | changed, on_citus=connection.on_citus)
            self._set = dict(self._wanted)
        self._queued.append(statement)

    def queue_with_commit(self, statement: Statement) -> None:
        """Has a statement travel with the commit. It must need no scope, and wait for no row's lock."""
        self._with_commit.append(statement)

    def flush(self) -> None:
        if statements := self._queued:
            self._queued = []
            self.connection.send(self._in_transaction(statements), query_context.current.get().is_active)

    def commit(self) -> None:
        self.flush()
        # This round trip is never cancelled: a commit that waits for a standby would stand, unreplicated.
        self._end([*self._in_transaction(self._with_commit), Statement("COMMIT")])

    def roll_back(self) -> None:
        self._end([Statement("ROLLBACK")])

    def _in_transaction(self, statements: list[Statement]) -> list[Statement]:
        if self._begun or not statements:
            return statements
        self._begun = True
        return [*begin(self.connection), *statements]

    def _end(self, statements: list[Statement]) -> None:
        connection, self._connection = self.connection, None
        if self._begun:
            connection.send(statements)


def begin(connection: Connection) -> list[Statement]:
    # A pooler may have moved to a server that libpq never checked. A standby refuses READ WRITE.
    if not connection.behind_pooler:
        return [Statement(BEGIN)]
    return [Statement(f"{BEGIN} READ WRITE"), *_set_statements(connection.local_settings)]


def _set_local(values: Mapping[str, str], *, on_citus: bool) -> list[Statement]:
    if not on_citus:
        return [Statement(_set_config(*values), {f"v{n}": value for n, value in enumerate(values.values())})]
    return _set_statements(values)  # set_config() does not reach Citus's workers.


def _set_statements(values: Mapping[str, str]) -> list[Statement]:
    # SET takes no parameters. The names and values are checked where they are made.
    return [Statement(f"SET LOCAL {name} = '{value}'", prepare=False) for name, value in values.items()]


@lru_cache(maxsize=256)
def _set_config(*names: str) -> str:
    return "SELECT " + ", ".join(f"set_config('{name}', :v{n}, true)" for n, name in enumerate(names))

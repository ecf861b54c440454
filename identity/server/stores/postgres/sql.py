"""Plain SQL in, plain values out."""

import secrets
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

from identity import errors
from identity.isolation.settings import Settings
from identity.server.stores.postgres.connection import Rows, Statement
from identity.server.stores.postgres.session import Session

Value = TypeVar("Value")

_ANY_ID = "= ANY (CAST(:ids AS bigint[]))"


def new_id() -> int:
    """Returns a random id. It is below 2^53, so that a JSON number holds it exactly."""
    return 1 + secrets.randbelow(2**53 - 1)


def as_arrays(types: str, rows: Collection[Sequence[object]]) -> tuple[str, dict[str, list[object]]]:
    """Returns SQL with an array for each column, and its parameters. `types` has a word for each column."""
    arrays = ", ".join(f"CAST(:c{n} AS {each}[])" for n, each in enumerate(types.split()))
    return arrays, {f"c{n}": [row[n] for row in rows] for n in range(len(types.split()))}


def unnest(types: str, rows: Collection[Sequence[object]]) -> tuple[str, dict[str, list[object]]]:
    """Like `as_arrays`, but returns a FROM item that yields the rows."""
    arrays, parameters = as_arrays(types, rows)
    return f"unnest({arrays})", parameters


class Sql:
    """Queries in an open transaction. `shape` is called with each row's columns, by name."""

    def __init__(self, session: Session) -> None:
        self.session = session

    def scoped(self, scope: Settings) -> AbstractContextManager[None]:
        """Adds a scope for the block. `identity.isolation.settings` makes the scopes."""
        return self.session.scoped(scope)

    def run(self, query: str, /, **values: object) -> Rows:
        return self.queue(query, **values)()

    def queue(self, query: str, /, **values: object) -> Callable[[], Rows]:
        """Has a statement travel with the next one that is waited for, or just before the commit.

        It runs in order, in the scope that is set now. The returned function waits for its rows.
        """
        self.session.queue(statement := Statement(query, values))
        return partial(self._rows_of, statement)

    def queue_with_commit(self, query: str, /, **values: object) -> Callable[[], Rows]:
        """Like `queue`, under the rules of `Session.queue_with_commit`. Read the rows after the commit."""
        self.session.queue_with_commit(statement := Statement(query, values))
        return partial(self._rows_of, statement)

    def stream(self, query: str, at_a_time: int, /, **values: object) -> Iterator[Any]:
        """Yields the query's rows, holding only some of them in memory."""
        name = f"stream_{new_id()}"
        declare = f"DECLARE {name} NO SCROLL CURSOR FOR {query}"
        self.session.queue(Statement(declare, values, prepare=False))
        while True:
            self.session.queue(fetch := Statement(f"FETCH {at_a_time} FROM {name}", prepare=False))
            self.session.flush()
            if not fetch.rows:
                return
            yield from fetch.rows

    def among(self, query: str, ids: Collection[int], /, **values: object) -> Rows:
        """Runs a query that contains `_ANY_ID`.

        A single id is sent as a scalar: given an array of one, Postgres would plan the query again each time.
        """
        if len(ids) == 1:
            return self.run(query.replace(_ANY_ID, "= CAST(:ids AS bigint)"), ids=min(ids), **values)
        return self.run(query, ids=list(ids), **values)

    def insert(self, into: str, types: str, rows: Collection[Sequence[object]], conflict: str = "") -> int:
        """Inserts rows with one statement, and returns how many went in.

        `into` is the statement as far as its list of columns, and `types` has a word for each column. As
        in `among`, a single row is sent as scalars.
        """
        if not rows:
            return 0
        if len(rows) == 1:
            scalars = ", ".join(f"CAST(:c{n} AS {each})" for n, each in enumerate(types.split()))
            values = {f"c{n}": value for row in rows for n, value in enumerate(row)}
            return self.run(f"{into} VALUES ({scalars}) {conflict}", **values).rowcount
        arrays, columns = unnest(types, rows)
        # RETURNING keeps Citus from using COPY, which row-level security refuses.
        return self.run(f"{into} SELECT * FROM {arrays} {conflict} RETURNING 1", **columns).rowcount

    def value(self, query: str, /, **values: object) -> Any:
        """Returns the first column of the first row, or None."""
        rows = self.run(query, **values)
        return rows[0][0] if rows else None

    def column(self, query: str, /, **values: object) -> list[Any]:
        return [row[0] for row in self.run(query, **values)]

    def all(self, shape: Callable[..., Value], query: str, /, **values: object) -> list[Value]:
        return [shape(**row._asdict()) for row in self.run(query, **values)]

    def one(self, shape: Callable[..., Value], query: str, /, **values: object) -> Value:
        """Returns the first row, or raises NOT_FOUND."""
        rows = self.all(shape, query, **values)
        if not rows:
            raise errors.not_found()
        return rows[0]

    def read_in_index_order(self) -> None:
        """Makes the planner avoid sorts for the rest of the transaction, for paginated queries.

        The planner counts a policy's filter on top of the query's own, expects a handful of rows, and would
        sort all of a large tenant's rows for every page.
        """
        # Before Postgres 18, a sort that cannot be avoided would now seem costly enough for JIT compilation.
        self.session.widen({"enable_sort": "off", "jit": "off"})

    def update(self, table: str, key: Mapping[str, object], values: Mapping[str, object]) -> None:
        """Updates the row with this key. Table and column names must come from code, never from a caller."""
        assignments = ", ".join(f"{name} = :{name}" for name in values)
        where = " AND ".join(f"{name} = :{name}" for name in key)
        self.queue(f'UPDATE koder_id."{table}" SET {assignments} WHERE {where}', **key, **values)

    def first(self, shape: Callable[..., Value], query: str, /, **values: object) -> Value | None:
        """Returns the first row, or None."""
        return next(iter(self.all(shape, query, **values)), None)

    def _rows_of(self, statement: Statement) -> Rows:
        if statement.rows is None:
            self.session.flush()
        if statement.rows is None:
            raise RuntimeError("the statement's transaction failed before it ran")
        return statement.rows

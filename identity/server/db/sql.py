"""Plain SQL in, plain values out."""

import secrets
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeVar

from sqlalchemy import Connection, CursorResult, Engine, text

from identity import errors

Value = TypeVar("Value")

_statement = lru_cache(maxsize=1024)(text)


def new_id() -> int:
    """Below 2^53, so that it survives a trip through a JSON number."""
    return 1 + secrets.randbelow(2**53 - 1)


class Sql:
    """Queries in an open transaction. `shape` is called with each row's columns, by name."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    def run(self, query: str, /, **values: object) -> CursorResult[*tuple[Any, ...]]:
        return self.connection.execute(_statement(query), values)

    def value(self, query: str, /, **values: object) -> Any:
        """The first column of the first row, or None."""
        return self.run(query, **values).scalar()

    def column(self, query: str, /, **values: object) -> list[Any]:
        return list(self.run(query, **values).scalars())

    def all(self, shape: Callable[..., Value], query: str, /, **values: object) -> list[Value]:
        return [shape(**row) for row in self.run(query, **values).mappings()]

    def one(self, shape: Callable[..., Value], query: str, /, **values: object) -> Value:
        """With no row, the caller's answer is NOT_FOUND."""
        rows = self.all(shape, query, **values)
        if not rows:
            raise errors.not_found()
        return rows[0]

    def read_in_index_order(self) -> None:
        """For pages. The planner counts a policy's filter on top of the query's own, expects a handful of
        rows, and would sort all that a large tenant has for every page.
        """
        # Before Postgres 18, a sort that cannot be avoided would now seem dear enough to compile.
        self.run("SET LOCAL enable_sort = off; SET LOCAL jit = off")

    def update(self, table: str, key: Mapping[str, object], values: Mapping[str, object]) -> None:
        """The names come from this code, never from a caller."""
        assignments = ", ".join(f"{name} = :{name}" for name in values)
        where = " AND ".join(f"{name} = :{name}" for name in key)
        self.run(f'UPDATE koder_id."{table}" SET {assignments} WHERE {where}', **key, **values)


def whole_table(engine: Engine, query: str) -> list[list[Any]]:
    """Rows that need no scope, as lists, read in a transaction of their own."""
    with engine.begin() as connection:
        return [list(row) for row in Sql(connection).run(query)]

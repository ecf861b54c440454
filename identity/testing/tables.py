"""What the tests see of a service's tables, with and without its policies."""

from contextlib import ExitStack

from sqlalchemy import Connection, Engine, QueuePool, text

from identity.isolation.names import quoted, quoted_table

_USER_COLUMNS = """
SELECT attrelid::regclass::text, attname FROM pg_attribute JOIN pg_class ON oid = attrelid
WHERE attname IN ('koder_user_id', 'user_id') AND relkind IN ('r', 'm') AND relispopulated
    AND relnamespace::regnamespace::text <> 'koder_id'
"""
_OPEN_PARTITIONS = """
SELECT relid::text FROM pg_partition_tree(:table)
WHERE level > 0 AND has_any_column_privilege(relid, 'SELECT') AND NOT row_security_active(relid) ORDER BY 1
"""


def count(superuser: Engine, table: str, column: str, value: int) -> int:
    query = text(f"SELECT count(*) FROM {quoted_table(table)} WHERE {quoted(column)} = :value")
    with superuser.connect() as connection:
        return int(connection.execute(query, {"value": value}).scalar_one())


def tables_holding(superuser: Engine, user_id: int) -> set[str]:
    """Returns every table that has a row of the user's, whether or not the `Resource` names it."""
    holding = set()
    with superuser.connect() as connection:
        for table, column in connection.exec_driver_sql(_USER_COLUMNS).all():
            # Compared as text, since the column may hold another kind of id, such as a UUID.
            query = f"SELECT 1 FROM {table} WHERE CAST({column} AS text) = '{user_id:d}'"
            if connection.exec_driver_sql(query).first():
                holding.add(table)
    return holding


def open_partitions(app: Engine, table: str) -> list[str]:
    """Returns the partitions that the serving role can read by name, past the table's policies."""
    with app.connect() as connection:
        return list(connection.scalars(text(_OPEN_PARTITIONS), {"table": quoted_table(table)}))


def visible_unscoped(app: Engine, table: str) -> int:
    """The most rows that any connection shows: each idle one, where a scope may linger, and a new one."""

    def visible(connection: Connection) -> int:
        return int(connection.exec_driver_sql(f"SELECT count(*) FROM {quoted_table(table)}").scalar_one())

    idle = app.pool.checkedin() if isinstance(app.pool, QueuePool) else 0
    with ExitStack() as stack:
        connections = [stack.enter_context(app.connect()) for _ in range(max(idle, 1))]
        reused = max(map(visible, connections))
        connections[0].invalidate()
        connections[0].rollback()
        return max(reused, visible(connections[0]))

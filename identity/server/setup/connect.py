"""Connections to the Postgres primary, directly or through a pooler. Failures become one-line errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.rows import TupleRow

from identity.libpq import connection_options
from identity.server.primitives.startup import StartupError
from identity.server.primitives.urls import CONNECT_TIMEOUT_SECONDS
from identity.server.setup.session_settings import set_unless_pooled

Connection = psycopg.Connection[TupleRow]


def first_line(error: BaseException) -> str:
    """Returns the first line of a driver's error, without the hints and SQL that follow it."""
    return " ".join(str(error).strip().partition("\n")[0].split()).rstrip(".")


@contextmanager
def connect(
    url: str, name: str, advice: str = "Check the URL, and that Postgres is running"
) -> Iterator[Connection]:
    """Yields a connection that commits on exit. `name` identifies the URL in error messages."""
    defaults = {"connect_timeout": CONNECT_TIMEOUT_SECONDS, "target_session_attrs": "read-write"}
    options: dict[str, Any] = defaults | connection_options(url)
    try:
        # No prepared statements, so that a pooler in transaction mode can be used.
        connection = psycopg.connect(**options, prepare_threshold=None)
    except psycopg.Error as error:
        cause = first_line(error).removeprefix("connection failed: ")
        if "read-only" in cause:
            advice = "Name the primary. Some hosts also make a primary read-only when its disk is nearly full"
        raise StartupError(f"cannot reach Postgres with {name}: {cause}. {advice}") from None
    try:
        with connection:
            connection.execute(set_unless_pooled(connection.info.backend_pid))
            connection.commit()
            yield connection
    except psycopg.Error as error:
        raise StartupError(
            f"Postgres failed with {name}: {first_line(error)}. Fix that and try again"
        ) from None


def require_utf8(connection: Connection) -> None:
    if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
        raise StartupError(
            f"the database's encoding is {encoding}, which cannot hold and compare every name."
            " Use a database that was created with TEMPLATE template0 ENCODING 'UTF8'"
        )


def is_standby_error(error: BaseException | None) -> bool:
    """Returns whether the error is a standby's refusal of BEGIN READ WRITE.

    That error has no SQLSTATE of its own, and its text may be translated.
    """
    return (
        isinstance(error, psycopg.errors.FeatureNotSupported)
        and error.diag.source_function == "call_bool_check_hook"
    )

"""An SQLAlchemy engine for each database, all drawing on one bounded pool.

SQLAlchemy has no public way to write a pool class. So each engine has a NullPool, whose connections come
from the bounded pool and go back to it when SQLAlchemy closes them.
"""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

import psycopg
from sqlalchemy import Engine, NullPool, create_engine, event

from identity.libpq import connection_options
from identity.tenants.pool import BoundedPool
from identity.tenants.settings import RouterSettings

CONNECT_SECONDS = 5
EXIT_SECONDS = 2


class _PooledConnection(psycopg.Connection[Any]):
    # Only a checkout that asks for this key can reuse the connection.
    key: tuple[Engine, int]
    # While it is checked out, `close` calls this instead, once.
    release: "Callable[[_PooledConnection], None] | None" = None
    handlers: tuple[object, ...] = ()

    def close(self) -> None:
        release, self.release = self.release, None
        if release:
            release(self)
            return
        # Postgres counts a connection until its process has exited, which is when it closes the socket.
        # Without this wait, the connection that replaces this one could be one too many.
        with suppress(OSError, psycopg.Error), socket.socket(fileno=socket.dup(self.fileno())) as end:
            super().close()
            end.settimeout(EXIT_SECONDS)
            while end.recv(4096):
                pass
        super().close()

    def add_notice_handler(self, callback: Callable[[psycopg.errors.Diagnostic], None]) -> None:
        # SQLAlchemy takes each checkout for a new connection, and adds its handler again.
        if callback not in self.handlers:
            self.handlers += (callback,)
            super().add_notice_handler(callback)


class _EngineEvents:
    """Connects one engine to the pool. An idle connection keeps its engine alive, and nothing else does."""

    def __init__(self, engine: Engine, pool: BoundedPool[_PooledConnection]) -> None:
        self._engine, self._pool, self._generation = engine, pool, 0
        event.listen(engine, "do_connect", self._check_out)
        event.listen(engine, "checkin", self._check_in)
        event.listen(engine, "invalidate", self._invalidate)
        event.listen(engine, "engine_disposed", self._close_idle)

    def _check_out(self, _dialect: object, _entry: object, args: Any, options: Any) -> _PooledConnection:
        key = self._engine, self._generation
        connection = self._pool.take(key, lambda: _PooledConnection.connect(*args, **options))
        # Until SQLAlchemy has rolled it back and checked it in, a connection is not fit to be reused.
        connection.key, connection.release = key, self._pool.discard
        return connection

    def _check_in(self, connection: _PooledConnection | None, _entry: object) -> None:
        if connection is not None and connection.release:
            connection.release = lambda idle: self._pool.give(idle.key, idle)

    def _invalidate(self, connection: _PooledConnection, _entry: object, _error: object) -> None:
        # Whatever closed this connection, such as a restart, has probably closed the engine's others too.
        if connection.closed:
            self._generation += 1

    def _close_idle(self, _engine: Engine) -> None:
        self._pool.close_idle(lambda idle: idle.connection.key[0] is self._engine)


class Engines:
    def __init__(self, settings: RouterSettings) -> None:
        self._pool: BoundedPool[_PooledConnection] = BoundedPool(settings, _PooledConnection.close)
        self._engines: WeakValueDictionary[str, Engine] = WeakValueDictionary()
        self._lock = threading.Lock()

    def of(self, url: str) -> Engine:
        with self._lock:
            engine = self._engines.get(url)
            if engine is None:
                engine = self._engines[url] = self._new(url)
            return engine

    def close(self) -> None:
        self._pool.close()

    def _new(self, url: str) -> Engine:
        try:
            given = connection_options(url.strip().replace("postgresql+psycopg://", "postgresql://", 1))
        except psycopg.Error:
            raise ValueError("DATABASE_URL must be a postgresql:// URL") from None  # It may hold a password.
        # A prepared statement keeps its result's columns, which differ between schemas during a migration.
        arguments = {"connect_timeout": CONNECT_SECONDS, **given, "prepare_threshold": None}
        engine = create_engine("postgresql+psycopg://", poolclass=NullPool, connect_args=arguments)
        _EngineEvents(engine, self._pool)
        return engine

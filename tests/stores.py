"""Fixtures for the real stores. TEST_DATABASE_URL names a Postgres superuser to use in place of our own."""

import os
import secrets
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from psycopg import sql

from identity.server.embedded import EmbeddedPostgres, EmbeddedRedis


class QuickPostgres(EmbeddedPostgres):
    """For tests in which it never crashes, and no password matters."""

    def _command(self, port):
        return [*super()._command(port), "--fsync=off", "--scram_iterations=1"]


@contextmanager
def _temporary(store_class):
    with tempfile.TemporaryDirectory(prefix="identity-test-") as folder:
        store = store_class(Path(folder))
        store.start()
        try:
            yield store.url
        finally:
            store.stop()


def with_database(url, name):
    parts = urlsplit(url)
    query = "&".join(pair for pair in parts.query.split("&") if not pair.startswith("dbname="))
    return f"{parts.scheme}://{parts.netloc}/{name}" + (f"?{query}" if query else "")


@pytest.fixture(scope="session")
def postgres_url():
    """A superuser's URL."""
    if url := os.environ.get("TEST_DATABASE_URL", "").strip():
        yield url
    else:
        with _temporary(QuickPostgres) as url:
            yield url


@pytest.fixture(scope="session")
def redis_url():
    with _temporary(EmbeddedRedis) as url:
        yield url


@pytest.fixture(scope="session")
def new_database(postgres_url):
    """A function that makes an empty database and returns a superuser's URL for it."""
    names = []

    def execute(statement, name):
        with psycopg.connect(postgres_url, autocommit=True) as connection:
            connection.execute(sql.SQL(statement).format(sql.Identifier(name)))

    def create(template="template0"):
        name = f"identity_test_{secrets.token_hex(8)}"
        execute(f"CREATE DATABASE {{}} TEMPLATE {template} ENCODING 'UTF8'", name)
        names.append(name)
        return with_database(postgres_url, name)

    yield create
    for name in names if os.environ.get("TEST_DATABASE_URL") else ():
        execute("DROP DATABASE IF EXISTS {} WITH (FORCE)", name)

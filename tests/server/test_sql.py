"""Queries go past SQLAlchemy, which must still learn how they fail."""

import psycopg
import pytest
from sqlalchemy.exc import DBAPIError

from identity.server.db.pools import new_engine
from identity.server.db.sql import Sql


@pytest.fixture
def engine(service):
    engine = new_engine(service.installation.database_url, 1)
    yield engine
    engine.dispose()


def test_values_are_bound_by_name_and_a_percent_sign_stays_one(engine):
    with engine.begin() as connection:
        rows = Sql(connection).run("SELECT :text || '%' AS said, 7 % :n AS rest", text="'; %s :n", n=4)
    assert (rows.one().said, rows.one().rest, rows.rowcount) == ("'; %s :n%", 3, 1)


def test_a_query_outside_a_transaction_is_refused(engine):
    with engine.connect() as connection, pytest.raises(RuntimeError, match="open transaction"):
        Sql(connection).run("SELECT 1")


def test_an_error_keeps_its_cause_and_the_connection_and_shows_no_value(engine):
    with pytest.raises(DBAPIError) as caught, engine.begin() as connection:
        Sql(connection).run("SELECT length(:text) / 0", text="a-secret")
    assert isinstance(caught.value.orig, psycopg.errors.DivisionByZero)
    assert not caught.value.connection_invalidated
    assert "a-secret" not in str(caught.value)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(5)",
        "DO $$ BEGIN RAISE read_only_sql_transaction; END $$",
    ],
    ids=["lost", "demoted"],
)
def test_a_connection_that_is_of_no_more_use_leaves_the_pool(engine, query):
    with pytest.raises(DBAPIError) as caught, engine.begin() as connection:
        Sql(connection).run(query)
    assert caught.value.connection_invalidated
    with engine.begin() as connection:
        assert Sql(connection).value("SELECT 1") == 1

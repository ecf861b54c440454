import asyncio
import contextvars
import itertools
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg.conninfo import make_conninfo
from sqlalchemy import create_engine, text
from sqlalchemy.exc import DataError, InvalidRequestError, OperationalError

from identity.isolation import Grant, ScopeError, org_tx, project_tx, tenant_tx, user_tx
from identity.isolation.transaction import ids_tx, widen
from tests.faults import Proxy
from tests.fixtures import preparing
from tests.isolation.world import ACME, ANN, BOB, TEAM, bodies, changed, run

ADD_KEY = f"INSERT INTO product.key VALUES ({ANN}, 9, 'new')"


def visible_tx(bind, user_id):
    return ids_tx(bind, "app.visible_user_ids", [user_id])


HELPERS = pytest.mark.parametrize("helper", [user_tx, org_tx, project_tx, tenant_tx, visible_tx])


def setting(connection, name):
    return connection.scalar(text("SELECT current_setting(:name, true)"), {"name": name})


def anns_keys(app):
    with user_tx(app, ANN) as connection:
        return bodies(connection, "product.key")


@HELPERS
def test_a_bad_id_raises_before_a_connection_is_taken(untouchable, helper):
    for bad in (None, "", "7", "7; RESET ALL", 0, -1, True, False, 7.0, 2**63, [7]):
        with pytest.raises(ScopeError, match="must be"), helper(untouchable, bad):
            pass


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("role", [1]),
        ("app.a_ids = ''; SET app.b_ids", [1]),
        ("app.a_ids\n", [1]),
        ("app.current_user_id", [1]),
        ("app.write_workspace_ids", [1]),
        ("app.a_ids", b"12"),
        ("app.a_ids", None),
        ("app.a_ids", itertools.count(1)),
    ],
)
def test_ids_tx_refuses_other_settings_and_endless_lists(untouchable, name, ids):
    with pytest.raises(ScopeError), ids_tx(untouchable, name, ids):
        pass


def test_ids_tx_sets_an_array_that_may_be_empty(app):
    with ids_tx(app, "app.a_ids", iter([3, 1, 3])), ids_tx(app, "app.b_ids", []) as connection:
        assert (setting(connection, "app.a_ids"), setting(connection, "app.b_ids")) == ("{1,3}", "{}")


def test_an_int_subclass_is_sent_as_its_number(app):
    class Labelled(int):
        def __str__(self):
            return "not a number"

    with user_tx(app, Labelled(ANN)) as connection:
        assert bodies(connection, "product.key") == {"ann"}


def test_a_bind_that_cannot_hold_a_scope_is_refused(urls, new_engine):
    autocommit = new_engine(urls.database_url, isolation_level="AUTOCOMMIT")
    for bind, why in ((autocommit, "AUTOCOMMIT"), (create_engine("sqlite://"), "psycopg"), (None, "Engine")):
        with pytest.raises(ScopeError, match=why), user_tx(bind, ANN):
            pass


@pytest.mark.parametrize("prepare_threshold", [*(pytest.param(n, marks=preparing) for n in (0, 5)), None])
def test_one_pooled_connection_keeps_tenants_apart_and_prepares_no_set(urls, new_engine, prepare_threshold):
    engine = new_engine(urls.database_url, prepare_threshold=prepare_threshold)
    for _ in range(8):
        for user, body in ((ANN, "ann"), (BOB, "bob")):
            with tenant_tx(engine, user), user_tx(engine, user) as connection:
                assert bodies(connection, "product.grant_note") == bodies(connection, "product.key") == {body}
            with engine.begin() as connection:
                assert bodies(connection, "product.grant_note") == bodies(connection, "product.key") == set()
    with engine.connect() as connection:
        prepared = connection.scalars(text("SELECT statement FROM pg_prepared_statements")).all()
    assert not any("SET LOCAL" in statement for statement in prepared)
    assert any("product.key" in statement for statement in prepared) == (prepare_threshold is not None)


def test_a_helper_sends_one_message_with_the_engines_modes_and_a_repeat_sends_none(urls, new_engine):
    with Proxy(urls.database_url) as proxy:
        readable = make_conninfo(proxy.url, sslmode="disable")
        engine = new_engine(readable, isolation_level="SERIALIZABLE")
        engine = engine.execution_options(postgresql_readonly=True)
        engine.connect().close()
        proxy.sent.clear()
        with (
            tenant_tx(engine, Grant(ANN, [TEAM, 11])),
            tenant_tx(engine, Grant(ANN, [11, TEAM])) as connection,
        ):
            (sent,) = re.findall(rb"Q\0\0..([^\0]+)\0", proxy.sent, re.DOTALL)
            modes = (
                "SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')"
            )
            assert connection.exec_driver_sql(modes).one() == ("serializable", "on")
        begin, *statements = sent.decode().split("; ")
        assert begin.startswith("BEGIN") and all(each.startswith("SET LOCAL app.") for each in statements)

        with proxy.cut(), pytest.raises(OperationalError) as lost, user_tx(engine, ANN):
            pass
        assert lost.value.connection_invalidated and anns_keys(engine) == {"ann"}


def test_a_nested_helper_commits_and_rolls_back_with_the_outer_one(app):
    with pytest.raises(KeyError), org_tx(app, ACME):
        with user_tx(app, ANN) as connection:
            changed(connection, ADD_KEY)
        raise KeyError
    assert anns_keys(app) == {"ann"}
    with org_tx(app, ACME), user_tx(app, ANN) as connection:
        changed(connection, ADD_KEY)
    assert anns_keys(app) == {"ann", "new"}


@HELPERS
def test_a_second_value_for_the_same_kind_raises(app, helper):
    with helper(app, 1), pytest.raises(ScopeError, match="another value"), helper(app, 2):
        pass


def test_a_grant_cannot_be_widened_from_inside(app):
    with tenant_tx(app, Grant(ANN, [TEAM])):
        for wider in (ANN, Grant(ANN, [TEAM], [TEAM]), Grant(ANN, [TEAM], read_personal=True)):
            with pytest.raises(ScopeError, match="another value"), tenant_tx(app, wider):
                pass


def test_an_inner_scope_ends_with_its_block_and_a_repeated_one_stays(app):
    with org_tx(app, ACME) as connection:
        for user, body in ((ANN, "ann"), (BOB, "bob")):
            with user_tx(app, user), org_tx(app, ACME):
                assert bodies(connection, "product.key") == {body}
            assert bodies(connection, "product.key") == set()
        assert bodies(connection, "product.rule") == {"acme"}


def test_an_inner_scope_ends_when_its_block_raises_and_the_caller_catches_it(app):
    with org_tx(app, ACME) as connection:
        with pytest.raises(KeyError), user_tx(app, ANN):
            raise KeyError
        assert bodies(connection, "product.key") == set()
        with pytest.raises(DataError), connection.begin_nested(), user_tx(app, ANN):
            changed(connection, "SELECT 1 / 0")
        assert (bodies(connection, "product.key"), bodies(connection, "product.rule")) == (set(), {"acme"})


def test_a_caught_sql_error_does_not_pass_for_a_commit(app):
    with pytest.raises(ScopeError, match="nothing was committed"), user_tx(app, ANN) as connection:
        changed(connection, ADD_KEY)
        with pytest.raises(DataError), org_tx(app, ACME):
            changed(connection, "SELECT 1 / 0")
    assert anns_keys(app) == {"ann"}


def test_a_savepoint_cannot_bring_an_ended_scope_back(app):
    with pytest.raises(ScopeError, match="nothing was committed"), org_tx(app, ACME) as connection:
        with pytest.raises(ScopeError, match="savepoint"), user_tx(app, ANN):
            connection.begin_nested()
        assert connection.invalidated
    assert anns_keys(app) == {"ann"}


def test_nothing_runs_after_a_commit_inside_the_block(app):
    with user_tx(app, ANN) as connection:
        connection.commit()
        with pytest.raises(InvalidRequestError):
            bodies(connection, "product.key")


def test_a_lost_connection_is_sqlalchemys_error_and_the_pool_recovers(urls, app):
    with pytest.raises(OperationalError), org_tx(app, ACME), user_tx(app, ANN) as connection:
        backend = connection.scalar(text("SELECT pg_backend_pid()"))
        run(urls.superuser_url, f"SELECT pg_terminate_backend({backend}, 5000::bigint)")
    assert anns_keys(app) == {"ann"}


def test_another_engine_has_its_own_transaction(urls, app, new_engine):
    with user_tx(app, ANN) as first, user_tx(new_engine(urls.database_url), BOB) as second:
        assert (bodies(first, "product.key"), bodies(second, "product.key")) == ({"ann"}, {"bob"})


def keys_in_an_org_scope(engine):
    with org_tx(engine, ACME) as connection:
        return bodies(connection, "product.key")


def test_a_scope_does_not_pass_to_a_thread_that_copies_the_context(urls, new_engine):
    engine = new_engine(urls.database_url, pool_size=2)
    with user_tx(engine, ANN), ThreadPoolExecutor(1) as pool:
        assert pool.submit(contextvars.copy_context().run, keys_in_an_org_scope, engine).result() == set()
        assert keys_in_an_org_scope(engine) == {"ann"}


def test_a_scope_does_not_pass_to_another_task(urls, new_engine):
    engine = new_engine(urls.database_url, pool_size=2)

    async def look():
        return keys_in_an_org_scope(engine)

    async def main():
        with user_tx(engine, ANN):
            return await asyncio.create_task(look()), await look()

    assert asyncio.run(main()) == (set(), {"ann"})


def test_a_copy_of_the_context_does_not_revive_an_ended_transaction(app):
    with user_tx(app, ANN):
        context = contextvars.copy_context()
    assert context.run(keys_in_an_org_scope, app) == set()


def test_threads_that_share_a_small_pool_each_see_their_own_rows(urls, new_engine):
    engine = new_engine(urls.database_url, pool_size=2)
    together = threading.Barrier(6)

    def look(user):
        together.wait(30)
        seen = set()
        for _ in range(20):
            with org_tx(engine, ACME), user_tx(engine, user) as connection:
                seen.add(frozenset(bodies(connection, "product.key")))
        return seen

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(look, [ANN, BOB] * 3)) == [{frozenset(["ann"])}, {frozenset(["bob"])}] * 3


def test_the_package_loads_neither_grpc_nor_the_server():
    script = "import sys, identity.isolation.policies; print({'grpc', 'identity.server'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_widening_adds_scopes_once_and_they_end_with_the_transaction(app):
    org = "SELECT current_setting('app.current_org_id', true)"
    with pytest.raises(ScopeError, match="open transaction"):
        widen(app, 7, None)
    with user_tx(app, 1) as connection:
        widen(app, 7, None)
        with pytest.raises(ScopeError, match="no org"):
            widen(app, 8, None)
        with pytest.raises(ScopeError, match="another value"), org_tx(app, 8):
            pass
        assert connection.exec_driver_sql(org).scalar() == "7"
    with app.begin() as connection:
        assert not connection.exec_driver_sql(org).scalar()

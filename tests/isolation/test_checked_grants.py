"""A grant from a real check opens that verb, that resource and that object, and no more."""

import asyncio
from contextlib import ExitStack, contextmanager

import pytest
from sqlalchemy import NullPool, make_url, text
from sqlalchemy.exc import DataError, InternalError
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import sessionmaker

from identity.isolation import Grant, ScopeError, org_tx, policies, project_tx, tenant_tx, user_tx
from identity.isolation.transaction import ids_tx
from tests.isolation.test_plans import nodes
from tests.isolation.world import FORMS, changed, refused, run
from tests.service import Service

COLUMNS = """koder_user_id bigint, workspace_id bigint, project_id bigint, user_id bigint, org_id bigint,
    id bigint, body text, created_unix float8"""
TABLES = {
    **{f"tenant_{form}": (policies.tenant_table, {"form": form}) for form in FORMS},
    **{f"project_{form}": (policies.project_table, {"form": form}) for form in FORMS},
    "org": (policies.org_table, {}),
    "user": (policies.user_table, {}),
    "mixed": (policies.mixed_table, {}),
}
ALL = {41, 42, 43}


@pytest.fixture(scope="module")
def service(new_installation, redis_url):
    """The tables are in the identity database, where the membership form works."""
    started = Service(installation := new_installation(), redis_url)
    statements = ["CREATE SCHEMA shop", "GRANT USAGE ON SCHEMA shop TO koder_app"]
    for table, (template, options) in TABLES.items():
        statements += [f"CREATE TABLE shop.{table} ({COLUMNS})"]
        statements += template(f"shop.{table}", mutable=["body", "id"], resource="repo", **options)
    statements += [f"CREATE TABLE shop.plain ({COLUMNS})"]
    run(installation.owner_url, *statements, *policies.tenant_table("shop.plain", mutable=["body"]))
    yield started
    started.stop()


@pytest.fixture(scope="module")
def team(service):
    return service.team()


class Shop:
    def __init__(self, service, team, engine):
        self.service, self.team, self.engine, self.user = service, team, engine, team.member
        self.scopes = f"{self.user.id}, {team.workspace_id}, {team.project_id}, {self.user.id}, {team.org_id}"
        for table in (*TABLES, "plain"):
            service.sql(f"TRUNCATE shop.{table}; {self.insert(table, *ALL)}")

    def insert(self, table, *ids):
        return f"INSERT INTO shop.{table} VALUES " + ", ".join(f"({self.scopes}, {id_})" for id_ in ids)

    def grant(self, scope, **target):
        target = target or {"workspace_id": self.team.workspace_id}
        return Grant.from_check(self.user.Check(scope=scope, **target), scope)

    @contextmanager
    def under(self, scope, table):
        """The grant of a check, and the further scopes that the table needs."""
        with ExitStack() as stack:
            if table.startswith("project"):
                grant = self.grant(scope, project_id=self.team.project_id)
                yield stack.enter_context(project_tx(self.engine, grant))
                return
            connection = stack.enter_context(tenant_tx(self.engine, self.grant(scope)))
            if table in ("org", "user", "mixed"):
                stack.enter_context(org_tx(self.engine, self.team.org_id))
                stack.enter_context(user_tx(self.engine, self.user.id))
            yield connection


@pytest.fixture
def shop(service, team, new_engine):
    return Shop(service, team, new_engine(service.installation.database_url))


def ids(connection, table):
    return set(connection.scalars(text(f"SELECT id FROM shop.{table}")))


@contextmanager
def read_only():
    with pytest.raises(InternalError, match="read-only transaction"):
        yield


@pytest.mark.parametrize("table", TABLES)
def test_a_grant_for_one_object_reads_writes_and_inserts_only_its_row(shop, table):
    with shop.under("write:repo:42", table) as connection:
        assert ids(connection, table) == {42}
        assert changed(connection, f"UPDATE shop.{table} SET body = 'new'") == 1
        for statement in (shop.insert(table, 44), f"UPDATE shop.{table} SET id = 44"):
            with refused(), connection.begin_nested():
                changed(connection, statement)
        assert changed(connection, f"DELETE FROM shop.{table}") == 1
        changed(connection, shop.insert(table, 42))
    with shop.under("write:repo", table) as connection:
        changed(connection, shop.insert(table, 44))
        assert ids(connection, table) == ALL | {44}
        assert changed(connection, f"UPDATE shop.{table} SET body = 'all'") == 4


@pytest.mark.parametrize("scope", ["write:backups", "write:backups:42"])
@pytest.mark.parametrize("table", TABLES)
def test_a_grant_for_another_resource_opens_nothing(shop, table, scope):
    with shop.under(scope, table) as connection:
        assert ids(connection, table) == set()
        assert changed(connection, f"UPDATE shop.{table} SET body = 'new'") == 0
        assert changed(connection, f"DELETE FROM shop.{table}") == 0
    with refused(), shop.under(scope, table) as connection:
        changed(connection, shop.insert(table, 42))


@pytest.mark.parametrize("table", [name for name in TABLES if "_" in name])
def test_one_objects_grant_keeps_its_verb_and_its_place(shop, table):
    shop.service.sql(f"INSERT INTO shop.{table} VALUES ({shop.user.id}, 5, 5, 5, 5, 42, 'elsewhere')")
    with shop.under("read:repo:42", table) as connection:
        assert connection.exec_driver_sql(f"SELECT id, body FROM shop.{table}").all() == [(42, None)]
        assert changed(connection, f"DELETE FROM shop.{table}") == 0


def test_a_personal_grant_for_one_object_opens_only_that_personal_row(shop):
    shop.service.sql("UPDATE shop.tenant_grant SET workspace_id = NULL")
    with tenant_tx(shop.engine, shop.grant("write:repo:42", workspace_id=0)) as connection:
        assert ids(connection, "tenant_grant") == {42}


def test_a_table_with_no_resource_and_a_grant_with_none_are_not_narrowed(shop):
    for scope in ("write:repo:42", "write:backups"):
        with shop.under(scope, "plain") as connection:
            assert changed(connection, "UPDATE shop.plain SET body = 'new'") == 3
    with tenant_tx(shop.engine, Grant(shop.user.id, [shop.team.workspace_id])) as connection:
        assert ids(connection, "tenant_grant") == ALL


@pytest.mark.not_on_citus("a policy there cannot read workspace_member")
def test_a_users_own_scope_is_not_narrowed(shop):
    with tenant_tx(shop.engine, shop.user.id) as connection:
        assert ids(connection, "tenant_membership") == ALL


def test_a_nested_grant_for_the_same_place_applies_for_its_block(shop):
    by_hand = Grant(shop.user.id, write_workspaces=[shop.team.workspace_id])
    inner = {"write:repo:41": {41}, "write:repo": ALL, "write:backups": set()}
    with shop.under("write:repo:42", "tenant_grant") as connection:
        for grant, expected in [
            *((shop.grant(scope), rows) for scope, rows in inner.items()),
            (by_hand, {42}),
        ]:
            with tenant_tx(shop.engine, grant):
                assert ids(connection, "tenant_grant") == expected
            assert ids(connection, "tenant_grant") == {42}


def test_project_tx_takes_only_a_projects_grant(shop):
    with pytest.raises(ScopeError, match="project"):
        project_tx(shop.engine, shop.grant("write:repo"))


@pytest.mark.parametrize("table", ["tenant_grant", "project_grant"])
def test_one_object_is_found_through_a_scope_led_index_in_a_large_workspace(shop, table):
    shop.service.sql(
        f"""INSERT INTO shop.{table} SELECT {shop.scopes}, n FROM generate_series(100, 2000) n;
        INSERT INTO shop.{table} SELECT n, n, n, n, n, 42 FROM generate_series(1, 30000) n;
        ANALYZE shop.{table}"""
    )
    for scope, expected in {"read:repo:42": 1, "read:backups": 0, "read:repo": 1904}.items():
        with shop.under(scope, table) as connection:
            explain = f"EXPLAIN (ANALYZE, FORMAT JSON) SELECT * FROM shop.{table}"
            plan = connection.exec_driver_sql(explain).scalar()[0]["Plan"]
        assert plan["Actual Rows"] == expected
        for node in nodes(plan):
            assert node["Node Type"] != "Seq Scan"
            assert node["Actual Rows"] + node.get("Rows Removed by Filter", 0) <= expected


@pytest.mark.parametrize("target", ["workspace_id", "org_id"])
def test_a_scope_added_to_a_read_grant_gives_no_writes(shop, target):
    team, engine = shop.team, shop.engine
    grant = shop.grant("read:repo", **{target: getattr(team, target)})
    with tenant_tx(engine, grant), org_tx(engine, team.org_id) as connection:
        assert ids(connection, "org") == ALL
    for table, scope in {"org": (org_tx, team.org_id), "user": (user_tx, shop.user.id)}.items():
        with read_only(), tenant_tx(engine, grant), scope[0](engine, scope[1]) as connection:
            changed(connection, f"DELETE FROM shop.{table}")
    with tenant_tx(engine, grant), ids_tx(engine, "app.team_ids", [1]) as connection:
        assert connection.scalar(text("SHOW transaction_read_only")) == "on"


@pytest.mark.parametrize("orm", [False, True])
def test_a_read_grant_inside_another_scope_stops_writes_only_for_its_block(shop, orm):
    bind, grant = sessionmaker(shop.engine) if orm else shop.engine, shop.grant("read:repo")
    with org_tx(bind, shop.team.org_id) as connection:
        with read_only(), connection.begin_nested(), tenant_tx(bind, grant):
            connection.execute(text("DELETE FROM shop.org"))
        with pytest.raises(KeyError), tenant_tx(bind, grant):
            raise KeyError
        with tenant_tx(bind, grant):
            with pytest.raises(DataError), connection.begin_nested():
                connection.execute(text("SELECT 1 / 0"))
            assert connection.scalar(text("SHOW transaction_read_only")) == "on"
        assert ids(connection, "tenant_grant") == set()
        connection.execute(text("DELETE FROM shop.org WHERE id = 41"))
    assert shop.service.sql("SELECT count(*) FROM shop.org") == [(2,)]


def test_a_read_grant_gives_no_writes_on_an_async_engine(shop):
    url = make_url(shop.service.installation.database_url).set(drivername="postgresql+psycopg")
    engine, grant = create_async_engine(url, poolclass=NullPool), shop.grant("read:repo:42")

    async def delete():
        async with org_tx(engine, shop.team.org_id) as connection:
            async with tenant_tx(engine, grant):
                assert (await connection.scalars(text("SELECT id FROM shop.org"))).all() == [42]
            async with tenant_tx(engine, grant):
                await connection.execute(text("DELETE FROM shop.org"))

    with read_only():
        asyncio.run(delete())

import pytest
from sqlalchemy import create_engine

from identity.client import Client
from identity.isolation import KeyTenant, user_tx
from identity.isolation.policies import Roles, user_table
from identity.tenants.follower import TenantFollower


@pytest.fixture
def follower(world, router, new_database):
    engine = create_engine(new_database().replace("postgresql://", "postgresql+psycopg://"))
    with Client(world.service.address, world.operator.token, timeout=60) as client:
        yield TenantFollower(router, client, engine)
    engine.dispose()


def test_a_purge_follows_foreign_keys_in_a_space_and_leaves_its_policies_forced(world, router, follower):
    space = router.unchecked_space(world.customer("schema").org_id)
    with router.tx(space) as connection:
        run = connection.exec_driver_sql
        run("CREATE TABLE album (user_id bigint PRIMARY KEY, name text)")
        run("CREATE TABLE photo (user_id bigint REFERENCES album ON DELETE RESTRICT, name text)")
        run("INSERT INTO album VALUES (1), (2); INSERT INTO photo VALUES (1), (2)")
        for table in ("album", "photo"):
            run("; ".join(user_table(table, mutable=["name"], roles=Roles(app=space.role_name))))

    assert follower.purge([KeyTenant.user(1)])
    left = "SELECT user_id FROM album UNION ALL SELECT user_id FROM photo"
    with router.tx(space) as connection:
        assert connection.exec_driver_sql(left).all() == []
        for user_id, rows in {1: [], 2: [(2,), (2,)]}.items():
            with user_tx(connection.engine, user_id):
                assert connection.exec_driver_sql(left).all() == rows


@pytest.mark.parametrize("name", ["ledger", "public.ledger"])
def test_a_table_to_keep_is_kept_in_every_space_however_it_is_named(world, router, follower, name):
    space = router.unchecked_space(world.customer("schema").org_id)
    with router.tx(space) as connection:
        connection.exec_driver_sql("CREATE TABLE ledger AS SELECT CAST(1 AS bigint) AS user_id")
    assert TenantFollower(router, follower._client, follower._engine, keep=[name]).purge([KeyTenant.user(1)])
    with router.tx(space) as connection:
        assert connection.exec_driver_sql("SELECT user_id FROM ledger").all() == [(1,)]

from identity.isolation.policies import KODER_ROLES
from identity.testing.database import new_database
from identity.testing.tables import tables_holding

pytest_plugins = ["identity.testing"]


def test_a_users_rows_are_found_beside_columns_that_hold_other_kinds_of_id(identity_service):
    with new_database(identity_service.deployment.postgres_url, KODER_ROLES) as database:
        with database.owner.begin() as connection:
            for name, kind in [("a", "uuid"), ("b", "integer"), ("c", "bigint"), ("d", "text")]:
                connection.exec_driver_sql(f"CREATE TABLE {name} (user_id {kind})")
            connection.exec_driver_sql(f"INSERT INTO c VALUES ({2**40}); INSERT INTO d VALUES ({2**40})")
        assert tables_holding(database.superuser, 2**40) == {"c", "d"}

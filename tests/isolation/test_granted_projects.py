"""A grant's single projects open their own rows, and nothing else of their workspaces."""

import pytest

from identity.isolation import Grant, ScopeError, project_tx, tenant_tx
from tests.isolation.world import ANN, APP, EVE, RIVAL, SITE, TEAM, bodies, changed, refused

pytestmark = pytest.mark.parametrize("form", ["grant", "large_grant"])


def test_a_project_opens_its_rows_beside_the_workspaces(app, form):
    with tenant_tx(app, Grant(EVE, [RIVAL], read_projects=[SITE])) as connection:
        assert bodies(connection, f"product.{form}_repo") == {"rival", "site"}
        assert bodies(connection, f"product.{form}_note") == {"rival"}
        for project, expected in ((SITE, {"site"}), (APP, set())):
            with project_tx(app, project):
                assert bodies(connection, f"product.{form}_repo") == expected


@pytest.mark.not_on_citus("a policy there cannot read workspace_member")
def test_the_membership_form_trusts_no_granted_project(app, form):
    with tenant_tx(app, Grant(EVE, [RIVAL], read_projects=[SITE])) as connection:
        assert "site" in bodies(connection, f"product.{form}_repo")
        assert bodies(connection, "product.membership_repo") == {"rival"}


def test_only_a_writable_project_is_changed_and_none_takes_a_new_row(app, form):
    table, grant = f"product.{form}_repo", Grant(EVE, read_projects=[APP], write_projects=[SITE])
    with tenant_tx(app, grant) as connection:
        assert changed(connection, f"UPDATE {table} SET body = 'new'") == 1
        assert bodies(connection, table) == {"new", "app"}
        assert changed(connection, f"DELETE FROM {table}") == 1
    # The grant does not say which workspace the project is in, so an insert needs a check on the project.
    with refused(), tenant_tx(app, grant) as connection, project_tx(app, SITE):
        changed(connection, f"INSERT INTO {table} VALUES ({EVE}, {RIVAL}, {SITE}, 9)")


def test_projects_left_on_a_connection_or_in_a_nested_grant_open_nothing(app, form):
    with app.begin() as connection:
        connection.exec_driver_sql(f"SET app.read_projects = '{{{SITE}}}'")
    for scope in (EVE, Grant(EVE)):
        with tenant_tx(app, scope) as connection:
            assert bodies(connection, f"product.{form}_repo") == set()
    with (
        tenant_tx(app, Grant(ANN, [TEAM])),
        pytest.raises(ScopeError, match="another value"),
        tenant_tx(app, Grant(ANN, [TEAM], read_projects=[SITE])),
    ):
        pass

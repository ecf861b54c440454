"""Creates a tenant's schema or database. Each step is atomic and idempotent, so a retry resumes."""

from collections.abc import Collection
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from identity.libpq import connection_options
from identity.server.features.tenants.roles import NotReady, acting_as, has_role, make_role, run, set_password
from identity.server.features.tenants.rows import Tenant, read_connections
from identity.server.primitives.urls import CONNECT_TIMEOUT_SECONDS, with_login
from identity.server.setup.connect import Connection
from identity.server.setup.keyring import Keyring
from identity.server.stores.postgres.sql import Sql

LOCK_SECONDS = 30

_OWNER = {
    "schema": "SELECT pg_get_userbyid(nspowner) FROM pg_namespace WHERE nspname = %s",
    "database": "SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = %s",
}
_READABLE = """
SELECT relname, has_table_privilege(%s, c.oid, 'SELECT')
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE nspname = %s AND relkind IN ('r', 'p', 'v', 'm') AND relowner = nspowner
"""


def session(url: str) -> Connection:
    """Opens an autocommit connection, since a database cannot be created inside a transaction."""
    options: dict[str, Any] = {"connect_timeout": CONNECT_TIMEOUT_SECONDS, **connection_options(url)}
    connection = psycopg.connect(**options, autocommit=True, prepare_threshold=None)
    connection.execute(f"SET lock_timeout = '{LOCK_SECONDS}s'; SET search_path = pg_catalog")
    # A space lies wholly on the coordinator. Where there is no Citus, this changes nothing.
    # identity-lint: ignore session-setting: the connection is in no pool, and ends with its one task.
    connection.execute("SET citus.enable_ddl_propagation = off")
    return connection


def has(connection: Connection, tenant: Tenant, kind: str, name: str) -> bool:
    """Returns whether the schema or database exists. Raises if the tenant's role does not own it."""
    found = connection.execute(_OWNER[kind], [name]).fetchone()
    if found and not (found[0] == tenant.role_name and has_role(connection, tenant, tenant.role_name)):
        raise NotReady(f"the {kind} {name} exists and is not this tenant's")
    return found is not None


def require_schema(connection: Connection, tenant: Tenant) -> None:
    if not has_role(connection, tenant, tenant.role_name):
        raise NotReady(f"the role {tenant.role_name} is missing")
    if not has(connection, tenant, "schema", tenant.schema_name):
        raise NotReady(f"the schema {tenant.schema_name} is missing")


def schema_exists(connection: Connection, tenant: Tenant) -> bool:
    try:
        require_schema(connection, tenant)
    except NotReady:
        return False
    return True


def require_space(provisioner: Connection, tenant: Tenant) -> None:
    if not tenant.database_name:
        require_schema(provisioner, tenant)
    elif not has(provisioner, tenant, "database", tenant.database_name):
        raise NotReady(f"the database {tenant.database_name} is missing")
    if not has_role(provisioner, tenant, tenant.login_name):
        raise NotReady(f"the role {tenant.login_name} is missing")


def login_url(sql: Sql, keyring: Keyring, provisioner_url: str, tenant: Tenant) -> str:
    """Returns the URL of the tenant's own login, for everything that reads or changes the tenant's tables.

    A service can leave a trigger or a view in the schema, and such code can escape a role that was only SET.
    """
    if not tenant.database_name:
        given = conninfo_to_dict(provisioner_url)
        return with_login(
            provisioner_url,
            user=tenant.login_name,
            password=keyring.key(f"tenant login {tenant.id}").hex(),
            database=str(given.get("dbname") or given["user"]),
        )
    if url := read_connections(sql, keyring, tenant.id).postgres_url:
        return url
    raise NotReady("the database has no stored URL")  # Given an empty URL, libpq would use its defaults.


def make_schema(provisioner: Connection, tenant: Tenant, url: str) -> None:
    present = has(provisioner, tenant, "schema", tenant.schema_name)
    _make_roles(provisioner, tenant, url)
    may_connect = "SELECT WHERE has_database_privilege(%s, current_database(), 'CONNECT')"
    if not provisioner.execute(may_connect, [tenant.login_name]).rowcount:
        run(provisioner, "GRANT CONNECT ON DATABASE {} TO {}", provisioner.info.dbname, tenant.login_name)
    if not present:
        run(provisioner, "CREATE SCHEMA {} AUTHORIZATION {}", tenant.schema_name, tenant.role_name)
    with acting_as(provisioner, tenant.role_name):
        _set_default_privileges(provisioner)


def make_database(provisioner: Connection, tenant: Tenant, url: str) -> None:
    """Creates the tenant's database, and creates its contents through `url`, which services will get."""
    database, role, login = tenant.database_name, tenant.role_name, tenant.login_name
    present = has(provisioner, tenant, "database", database)
    _make_roles(provisioner, tenant, url)
    if not present:
        # No connections until PUBLIC has lost the CONNECT privilege that every new database gives it.
        create = "CREATE DATABASE {} OWNER {} TEMPLATE template0 ENCODING 'UTF8' ALLOW_CONNECTIONS false"
        run(provisioner, create, database, role)
    with acting_as(provisioner, role):
        run(provisioner, "REVOKE ALL ON DATABASE {} FROM PUBLIC", database)
        run(provisioner, "GRANT CONNECT ON DATABASE {} TO {}", database, login)
        run(provisioner, "ALTER DATABASE {} ALLOW_CONNECTIONS true", database)
    with session(url) as inside, acting_as(inside, role):
        if not has(inside, tenant, "schema", tenant.schema_name):
            run(inside, "CREATE SCHEMA {}", tenant.schema_name)
        _set_default_privileges(inside)


def share(provisioner: Connection, tenant: Tenant, system: Tenant, tables: Collection[str]) -> None:
    """Lets the tenant read these tables of the system schema, and revokes all others from every tenant.

    The privileges belong to one reader role, of which each tenant's role is a member, because a table's ACL
    has a size limit.
    """
    reader, schema = system.role_name.removesuffix("_role") + "_reader", system.schema_name
    with provisioner.transaction():
        provisioner.execute("SELECT pg_advisory_xact_lock(hashtext('koder_id shared tables'), 0)")
        make_role(provisioner, system, reader)
        if tenant.id != system.id:
            run(provisioner, "GRANT {} TO {}", reader, tenant.role_name)
        run(provisioner, "SET LOCAL ROLE {}", system.role_name)
        run(provisioner, "GRANT USAGE ON SCHEMA {} TO {}", schema, reader)
        for table, readable in provisioner.execute(_READABLE, [reader, schema]).fetchall():
            if readable != (table in tables):
                change = "REVOKE ALL ON {}.{} FROM {}" if readable else "GRANT SELECT ON {}.{} TO {}"
                run(provisioner, change, schema, table, reader)


def _make_roles(provisioner: Connection, tenant: Tenant, url: str) -> None:
    make_role(provisioner, tenant, tenant.role_name)
    # Creating a role is not enough to act as it, on any Postgres version.
    # The grantee is named, because CURRENT_USER crashes a Postgres that has supautils before 3.2.3.
    ((own_role,),) = provisioner.execute("SELECT current_user").fetchall()
    run(provisioner, "GRANT {} TO {}", tenant.role_name, own_role)
    make_role(provisioner, tenant, tenant.login_name, "LOGIN NOINHERIT")
    set_password(provisioner, tenant.login_name, str(conninfo_to_dict(url)["password"]))
    run(provisioner, "GRANT {} TO {}", tenant.role_name, tenant.login_name)


def _set_default_privileges(owner: Connection) -> None:
    """Keeps new functions and types from PUBLIC. New tables are private by default."""
    owner.execute("ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM PUBLIC")
    owner.execute("ALTER DEFAULT PRIVILEGES REVOKE ALL ON TYPES FROM PUBLIC")

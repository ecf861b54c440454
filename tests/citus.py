"""When TEST_DATABASE_URL names a database of a Citus coordinator, each installation is distributed.

Citus is set up one database at a time, so a new one is made on every node. The workers must take
TEST_DATABASE_URL's login.
"""

import secrets
from functools import cache

import psycopg
import pytest

from identity.server.setup.bootstrap import prepare
from identity.server.setup.citus import distribute
from tests.stores import with_database

SHARDS = 4


class Cluster:
    def __init__(self, url, nodes):
        self._url, self._nodes, self._names = url, nodes, []

    def new_database(self):
        """A superuser's URL for an empty database, prepared as docs/how-to/citus.md says."""
        name = self._create("template0")
        self.everywhere("CREATE EXTENSION citus", name)
        with psycopg.connect(url := with_database(self._url, name), autocommit=True) as connection:
            connection.execute("SELECT citus_set_coordinator_host(%s, %s)", self._nodes[0])
            for worker in self._nodes[1:]:
                connection.execute("SELECT citus_add_node(%s, %s)", worker)
        return url

    def prepare(self, url, passwords):
        urls = prepare(url, passwords)
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("ALTER ROLE koder_jobs LOGIN")
        return urls

    def distributed_template(self, passwords):
        """Returns its name."""
        with psycopg.connect(self._url) as turn:  # Citus copies the roles, which all test processes share.
            turn.execute("SELECT pg_advisory_lock(1)")
            distribute(self.prepare(self.new_database(), passwords).owner_url)
        name = self._names[-1]
        self.everywhere(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        self.everywhere(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'")
        return name

    def copy(self, template):
        name = self._create(template)
        self.everywhere(f"GRANT CREATE ON DATABASE {name} TO koder_owner")  # Citus does not pass that on.
        return with_database(self._url, name)

    def everywhere(self, statement, database=None):
        """Runs it on each node by itself, and returns the rows of each, the coordinator's first."""
        url = with_database(self._url, database) if database else self._url
        found = []
        for host, port in self._nodes:
            with psycopg.connect(url, host=host, port=port, autocommit=True) as connection:
                connection.execute("SET citus.enable_ddl_propagation = off")
                cursor = connection.execute(statement)
                found.append(cursor.fetchall() if cursor.description else None)
        return found

    def drop(self, name):
        self.everywhere(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")

    def drop_all(self):
        for name in self._names:
            self.drop(name)

    def _create(self, template):
        self._names.append(name := f"identity_test_{secrets.token_hex(8)}")
        self.everywhere(f"CREATE DATABASE {name} TEMPLATE {template} ENCODING 'UTF8' STRATEGY file_copy")
        self.everywhere(f"ALTER DATABASE {name} SET citus.propagate_set_commands = 'local'")
        self.everywhere(f"ALTER DATABASE {name} SET citus.shard_count = {SHARDS}")
        return name


def _has_citus(connection):
    return connection.execute("SELECT FROM pg_extension WHERE extname = 'citus'").rowcount


def distribution_column(connection, table):
    """None unless Citus has split the table."""
    query = """SELECT column_to_column_name(logicalrelid, partkey) FROM pg_dist_partition
        WHERE logicalrelid = %s::regclass AND partmethod = 'h'"""
    found = _has_citus(connection) and connection.execute(query, [table]).fetchone()
    return found[0] if found else None


@cache
def nodes_of(url):
    """Empty on plain Postgres, and for no URL."""
    if not url.strip():
        return []
    with psycopg.connect(url.strip()) as connection:
        query = "SELECT nodename, nodeport FROM pg_dist_node ORDER BY groupid"
        return connection.execute(query).fetchall() if _has_citus(connection) else []


@pytest.fixture(scope="session")
def citus(postgres_url):
    """The cluster, or None on plain Postgres."""
    nodes = nodes_of(postgres_url)
    cluster = Cluster(postgres_url, nodes) if nodes else None
    yield cluster
    if cluster:
        cluster.drop_all()

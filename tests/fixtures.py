"""The fixtures that every folder of tests may use."""

import os
import uuid
from dataclasses import dataclass
from functools import cache, partial

import psycopg
import pytest
import structlog
import typer
from psycopg.conninfo import conninfo_to_dict

from identity.server.primitives import metrics
from identity.server.setup.bootstrap import Passwords, prepare, role_urls
from tests.citus import citus, nodes_of  # noqa: F401
from tests.folders import copy_stores, filled_once
from tests.peers import pgbouncer
from tests.server.process import served
from tests.service import Service
from tests.stores import GIVEN_URL

# Roles belong to the whole Postgres, so every test process must agree on these.
PASSWORDS = Passwords("owner-for-tests", "app-for-tests", "admin-for-tests")
POOLED = os.environ.get("TEST_PGBOUNCER", "").strip() == "1"
preparing = pytest.mark.skipif(POOLED, reason="prepared statements are off behind PgBouncer")

# The rights on the database, and the roles' timeouts in it. `prepare` would take four logins to set them.
_WHAT_A_COPY_LACKS = """
WITH template AS (SELECT oid, datacl FROM pg_database WHERE datname = %(template)s), copy AS (
    UPDATE pg_database SET datacl = template.datacl FROM template WHERE datname = current_database()
    RETURNING pg_database.oid
)
INSERT INTO pg_db_role_setting
SELECT copy.oid, setrole, setconfig FROM pg_db_role_setting, template, copy WHERE setdatabase = template.oid
"""


def pytest_configure():
    served.FORKING = True
    # By default every traceback is drawn with its source and its variables, which takes a second.
    plain = structlog.processors
    structlog.configure(
        [structlog.contextvars.merge_contextvars, plain.add_log_level, plain.format_exc_info, _line]
    )


def _line(_logger, _level, event):
    trace = event.pop("exception", "")
    return f"{event}\n{trace}".rstrip()


def pytest_runtest_setup(item):
    if (mark := item.get_closest_marker("not_on_citus")) and nodes_of(GIVEN_URL):
        pytest.skip(f"not on Citus: {mark.args[0]}")
    params = item.callspec.params if POOLED and hasattr(item, "callspec") else {}
    if params.get("engine") == "new":
        pytest.skip("it needs a connection that nobody has used, which PgBouncer does not give")


@pytest.fixture(scope="module", autouse=True)
def few_timed_calls():
    """Each server that starts reads all of them, and here they would add up over the whole run."""
    metrics.CALLS.clear()
    metrics.calls.cache_clear()


@pytest.fixture(scope="session", autouse=True)
def commands_built_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("typer.testing._get_command", cache(typer.main.get_command))
        yield


@dataclass(frozen=True)
class Installation:
    superuser_url: str
    owner_url: str
    database_url: str
    admin_url: str


@pytest.fixture(scope="session")
def role_url_of(postgres_url):
    """A function that gives the URL by which a role reaches Postgres: with TEST_PGBOUNCER=1, a pooler's."""
    if not POOLED:
        yield lambda url: url
        return
    connect = psycopg.connect
    with pgbouncer(postgres_url, PASSWORDS) as pooler, pytest.MonkeyPatch.context() as patch:
        # Tests' own connections do as a calling service must. The server's pools do not come this way.
        patch.setattr(psycopg, "connect", lambda *a, **kw: connect(*a, **kw | {"prepare_threshold": None}))
        yield pooler.before


@pytest.fixture(scope="session")
def new_installation(new_database, role_url_of, citus):  # noqa: F811
    """A function that makes a migrated database. It copies the first, which is several times quicker."""
    if citus:
        template = citus.distributed_template(PASSWORDS)
    else:
        prepare(first := new_database(), PASSWORDS)
        template = conninfo_to_dict(first)["dbname"]

    def create():
        url = citus.copy(template) if citus else new_database(template)
        with psycopg.connect(url) as connection:
            connection.execute("UPDATE koder_id.installation SET id = %s", [uuid.uuid4()])
            if not citus:
                connection.execute(_WHAT_A_COPY_LACKS, {"template": template})
            urls = role_urls(url, connection.info.dbname, PASSWORDS)
        if citus:
            prepare(url, PASSWORDS)
        return Installation(url, **{name: role_url_of(each) for name, each in vars(urls).items()})

    return create


@pytest.fixture(scope="session", autouse=True)
def roles_on_every_node(request):
    """On a new Citus cluster, a test of a plain database would make the roles on the coordinator alone."""
    if nodes_of(GIVEN_URL):
        request.getfixturevalue("new_installation")


@pytest.fixture(scope="session")
def shared_service(new_installation, redis_url):
    shared = Service(new_installation(), redis_url)
    yield shared
    shared.stop()


@pytest.fixture(scope="session")
def service(shared_service):
    """Tests make their own users, and leave its clock and schema alone. Some files have their own instead."""
    return shared_service


@pytest.fixture
def new_service(new_installation, redis_url, citus):  # noqa: F811
    """A function that makes a service for this test alone. It takes settings by their field names."""
    made = []

    def create(**settings):
        made.append(Service(new_installation(), **{"redis_url": redis_url, **settings}))
        return made[-1]

    yield create
    for each in made:
        each.stop()
        if citus:  # Each database keeps a process on every node.
            citus.drop(conninfo_to_dict(each.installation.superuser_url)["dbname"])


@pytest.fixture(scope="session")
def new_data_dir(tmp_path_factory):
    """A function that fills a folder as `identity bootstrap` does."""

    def bootstrap(folder):
        result = served.identity("bootstrap", "--data-dir", folder)
        assert result.returncode == 0, result.stderr

    return partial(copy_stores, filled_once(tmp_path_factory, "bootstrapped", bootstrap))


@pytest.fixture
def forked_purge(monkeypatch):
    """The plugin's `identity purge` needs no new interpreter. The example's own twelve give it one."""
    monkeypatch.setattr("identity.testing.deployment._identity", served.identity)


@pytest.fixture
def team(service):
    return service.team()


@pytest.fixture
def ann(service):
    return service.user()


@pytest.fixture
def bob(service):
    return service.user()

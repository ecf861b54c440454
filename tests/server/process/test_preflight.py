import socket

import pytest

from identity.server.primitives.config import Settings
from identity.server.primitives.startup import StartupError
from identity.server.primitives.urls import with_login
from identity.server.setup.bootstrap import Passwords, prepare
from identity.server.setup.keyring import rotate_master_key
from identity.server.setup.preflight import check_postgres, check_redis
from tests.server.process.sql import execute

PASSWORDS = Passwords(owner="hunter2-owner", app="hunter2-app", admin="hunter2-admin")


def refusal(check, **settings):
    unset = dict.fromkeys(["admin_database_url", "owner_database_url", "redis_url"])
    with pytest.raises(StartupError) as raised:
        check(Settings(**unset | settings))
    line = str(raised.value)
    assert "\n" not in line
    assert "hunter2" not in line
    return line


@pytest.fixture
def closed_port():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def test_a_serving_role_that_could_cross_tenants_is_refused(empty_database):
    superuser = empty_database()
    urls = prepare(superuser, PASSWORDS)
    settings = {"database_url": urls.database_url, "admin_database_url": urls.admin_url}
    file_roles = "pg_read_server_files", "pg_write_server_files", "pg_execute_server_program"
    execute(superuser, "CREATE ROLE mighty SUPERUSER; CREATE TABLE koder_id.extra ()")
    for harm, undo, cause in [
        ("ALTER ROLE koder_app SUPERUSER", "ALTER ROLE koder_app NOSUPERUSER", "is a superuser"),
        ("ALTER ROLE koder_app BYPASSRLS", "ALTER ROLE koder_app NOBYPASSRLS", "has BYPASSRLS"),
        ("ALTER ROLE koder_app CREATEROLE", "ALTER ROLE koder_app NOCREATEROLE", "has CREATEROLE"),
        ("ALTER ROLE koder_app REPLICATION", "ALTER ROLE koder_app NOREPLICATION", "has REPLICATION"),
        ("ALTER TABLE koder_id.extra OWNER TO koder_app", "DROP TABLE koder_id.extra", "owns tables"),
        *(
            (f"GRANT {role} TO koder_app", f"REVOKE {role} FROM koder_app", f"a member of {role}")
            for role in ("koder_owner", "koder_admin", "koder_jobs", "mighty", *file_roles)
        ),
    ]:
        execute(superuser, harm)
        assert cause in refusal(check_postgres, **settings)
        execute(superuser, undo)
        check_postgres(Settings(**settings, owner_database_url=None))


def test_each_url_must_be_its_own_role_on_the_one_database(empty_database):
    superuser = empty_database()
    urls, elsewhere = prepare(superuser, PASSWORDS), prepare(empty_database(), PASSWORDS)
    execute(superuser, "CREATE ROLE stranger LOGIN PASSWORD 'hunter2'")
    stranger = with_login(superuser, user="stranger", password="hunter2", database="postgres")
    good = {"database_url": urls.database_url, "admin_database_url": urls.admin_url}
    for field, url, cause in [
        ("database_url", superuser, "is a superuser"),
        ("database_url", urls.owner_url, "owns the schema"),
        ("database_url", urls.admin_url, "works across tenants"),
        ("database_url", stranger, "not as koder_app"),
        ("database_url", urls.database_url.replace("hunter2-app", "hunter2"), "authentication failed"),
        ("admin_database_url", None, "ADMIN_DATABASE_URL is not set"),
        ("admin_database_url", superuser, "must log in as koder_admin"),
        ("admin_database_url", elsewhere.admin_url, "must name the same database"),
        ("owner_database_url", elsewhere.owner_url, "must name the same database"),
    ]:
        assert cause in refusal(check_postgres, **good | {field: url})


def test_a_schema_that_is_older_or_newer_is_refused(empty_database):
    urls = prepare(empty_database(), PASSWORDS)
    settings = {"database_url": urls.database_url, "admin_database_url": urls.admin_url}
    execute(urls.owner_url, "UPDATE koder_migrations.alembic_version SET version_num = '9999'")
    assert "Run a newer release" in refusal(check_postgres, **settings)
    execute(urls.owner_url, "DROP SCHEMA koder_id, koder_migrations CASCADE")
    assert "Run `identity migrate`" in refusal(check_postgres, **settings)


def test_a_store_that_cannot_be_reached_is_named(closed_port):
    place = f"a:hunter2@127.0.0.1:{closed_port}/0"
    assert "Postgres with DATABASE_URL" in refusal(check_postgres, database_url=f"postgresql://{place}")
    assert "Redis with REDIS_URL" in refusal(check_redis, redis_url=f"redis://{place}")
    assert "Redis with REDIS_URL" in refusal(check_redis, redis_url=f"redis://{place}?no_such_option=1")
    assert "REDIS_URL is not set" in refusal(check_redis)


def test_a_master_key_is_not_rotated_before_the_database_has_keys(empty_database):
    admin_url = prepare(empty_database(), PASSWORDS).admin_url
    assert "identity bootstrap" in refusal(
        rotate_master_key, admin_database_url=admin_url, master_key="k" * 32
    )

"""Checks the stores before a server takes calls. Each error says what to do."""

import secrets
from typing import TYPE_CHECKING

from identity.server.primitives.config import Settings
from identity.server.primitives.startup import StartupError
from identity.server.primitives.urls import CONNECT_TIMEOUT_SECONDS, redis_group
from identity.server.setup.connect import Connection, connect, first_line
from identity.server.setup.migrate import migrate, pending

if TYPE_CHECKING:
    from redis import Redis

_USE_PRINTED = "Use the URL that `identity bootstrap` prints"

# Every role that this login is or can become, and what would let that role bypass row-level security.
# CREATEROLE counts because on Postgres 15 it can grant itself any other role.
_PRIVILEGES = """
SELECT rolname, CASE
    WHEN rolsuper THEN 'is a superuser'
    WHEN rolbypassrls THEN 'has BYPASSRLS'
    WHEN rolcreaterole THEN 'has CREATEROLE'
    WHEN rolreplication THEN 'has REPLICATION'
    WHEN rolname ~ '^pg_(read|write|execute)_server_' THEN 'reaches the database server''s files'
    WHEN oid IN (SELECT nspowner FROM pg_namespace WHERE nspname = 'koder_id') THEN 'owns the schema'
    WHEN oid IN (
        SELECT relowner FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = 'koder_id'
    ) THEN 'owns tables of the schema'
    WHEN rolname IN ('koder_owner', 'koder_admin', 'koder_jobs') THEN 'works across tenants'
END
FROM pg_roles WHERE pg_has_role(session_user, oid, 'MEMBER')
ORDER BY rolname <> session_user, rolname
"""


def check_postgres(settings: Settings) -> None:
    """Checks the roles, then the schema, which it first migrates if it has the owner's URL."""
    assert settings.database_url
    with connect(settings.database_url, "DATABASE_URL") as serving:
        check_roles(serving, settings)
        if settings.owner_database_url:
            migrate(settings.owner_database_url)
        check_schema(serving)


def check_roles(serving: Connection, settings: Settings) -> None:
    _check_serving_role(serving)
    if settings.admin_database_url is None:
        raise StartupError(f"ADMIN_DATABASE_URL is not set. {_USE_PRINTED}")
    _check_login(serving, settings.admin_database_url, "ADMIN_DATABASE_URL", "koder_admin")
    if settings.owner_database_url:
        _check_login(serving, settings.owner_database_url, "IDENTITY_OWNER_DATABASE_URL", "koder_owner")


def check_schema(serving: Connection) -> None:
    if missing := pending(serving):
        raise StartupError(
            f"the schema lacks revision {', '.join(missing)}."
            " Run `identity migrate`, or `identity bootstrap` on a new database"
        )


def check_redis(settings: Settings) -> None:
    import redis

    from identity.server.setup import redis_clients

    if settings.redis_url is None:
        raise StartupError("REDIS_URL is not set. Set it, or unset DATABASE_URL to use the embedded stores")
    try:
        with redis_clients.connect(settings.redis_url, CONNECT_TIMEOUT_SECONDS) as client:
            mode = None if redis_group(settings.redis_url) else _redis_mode(client)
            if mode in ("cluster", "sentinel"):
                raise StartupError(f"REDIS_URL names a Redis in {mode} mode. Begin it with redis+{mode}://")
            client.time()
    # An option in the URL that redis-py does not know is a TypeError, and a bad value is a ValueError.
    except (redis.RedisError, TypeError, ValueError) as error:
        raise StartupError(
            f"cannot reach Redis with REDIS_URL: {first_line(error)}."
            " Check the URL, and that Redis is running"
        ) from None


def _redis_mode(client: "Redis") -> str | None:
    from redis import ResponseError

    try:
        about = client.info("server")
    except ResponseError:  # An ACL may forbid INFO, and nothing else needs it.
        return None
    return about.get("redis_mode") or about.get("server_mode")


def _check_serving_role(serving: Connection) -> None:
    privileges: dict[str, str | None] = dict(serving.execute(_PRIVILEGES).fetchall())
    login = next(iter(privileges))
    for role, privilege in privileges.items():
        if privilege:
            who = login if role == login else f"{login}, a member of {role}"
            raise StartupError(
                f"DATABASE_URL logs in as {who}, which {privilege}, so tenants would not be isolated."
                " Serve as a plain koder_app, with the URL that `identity bootstrap` prints"
            )
    if "koder_app" not in privileges:
        raise StartupError(f"DATABASE_URL logs in as {login}, not as koder_app. {_USE_PRINTED}")
    serving.rollback()


def _check_login(serving: Connection, url: str, name: str, role: str) -> None:
    with connect(url, name) as other:
        if other.execute("SELECT session_user, current_user").fetchone() != (role, role):
            raise StartupError(f"{name} must log in as {role}. {_USE_PRINTED}")
        # Hosts and names can differ for one database and match for two. A lock is visible in only one
        # database.
        key = secrets.randbits(63)
        serving.execute("SELECT pg_advisory_xact_lock(%s)", [key])
        if other.execute("SELECT pg_try_advisory_xact_lock(%s)", [key]).fetchone() != (False,):
            raise StartupError(f"{name} and DATABASE_URL must name the same database. {_USE_PRINTED}")
        serving.rollback()

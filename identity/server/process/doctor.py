"""Checks a deployment, and changes nothing. Each finding says how to fix the problem."""

import secrets
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

import psycopg
import redis
from cryptography.exceptions import InvalidTag
from psycopg.conninfo import make_conninfo

from identity.libpq import connection_options
from identity.lint.drift import differences
from identity.server.primitives.clock import DAY
from identity.server.primitives.config import Settings
from identity.server.primitives.startup import StartupError
from identity.server.primitives.urls import CONNECT_TIMEOUT_SECONDS
from identity.server.setup import preflight, redis_clients
from identity.server.setup.connect import Connection, connect, first_line, require_utf8
from identity.server.setup.keyring import has_root_key, open_keyring
from identity.server.setup.migrate import MIGRATIONS, VERSION_SCHEMA, revisions
from identity.server.setup.tls import open_certificates
from identity.server.stores.fault_counts import redis_cause

MAX_SKEW_SECONDS = 2
WARNING_DAYS = 14
OLD_KEY_DAYS = 366

_SECRET_FILES = ("operator.token", "passwords.json", "master.key")
_TIMEOUTS = (
    "SELECT name FROM pg_settings WHERE setting = '0' AND name IN ('statement_timeout', 'lock_timeout')"
)
_OPERATORS = """
SELECT user_id FROM koder_id.org_member WHERE org_id = (SELECT system_org FROM koder_id.installation)
"""
_LAST_TOKEN = """
SELECT max(expires_unix) FROM koder_id.token t JOIN koder_id."user" u ON u.id = user_id
WHERE user_id = ANY (%s) AND 'admin:system' = ANY (scopes)
    AND revoked_unix IS NULL AND suspended_unix IS NULL AND deleted_unix IS NULL
"""
# Postgres cannot report its free space. With little work_mem, this writes over 1 MB to a temporary file.
_SPILL = "SELECT count(*) FROM generate_series(1, 100000)"
# Every command that the service's scripts use, on keys that it leaves deleted.
_REDIS_COMMANDS = """
local a, b = KEYS[1], KEYS[2]
redis.call('SET', a, 1, 'PX', 5000) redis.call('INCRBY', a, 1) redis.call('GET', a) redis.call('PTTL', a)
redis.call('EXISTS', a) redis.call('EXPIRE', a, 5) redis.call('RENAME', a, b) redis.call('PEXPIREAT', b, 1)
redis.call('LPUSH', a, 1) redis.call('LINDEX', a, 0) redis.call('LTRIM', a, 1, 0)
redis.call('HSET', a, 1, 1) redis.call('HMGET', a, 1) redis.call('PEXPIREAT', a, 1)
redis.call('ZADD', a, 1, 1) redis.call('ZRANGEBYSCORE', a, 0, 1) redis.call('ZREMRANGEBYSCORE', a, 0, 1)
redis.call('TIME') redis.call('PUBLISH', a, '')
"""
_REDIS_NEEDS = "Use Redis 6.2 or later, and let its user run scripts, write, publish and subscribe"
_REDIS_REMEDIES = {
    "out_of_memory": "Redis is out of memory. Raise maxmemory, or free some",
    "disk_full": "Redis cannot save to its disk. Free some space, or turn persistence off",
    "read_only": "Name a primary",
    "unreachable": "Check the URL, and that Redis is running",
}

Outcome = Literal["ok", "warning", "fault", "skipped"]
Findings = Iterator[tuple[Outcome, str]]


@dataclass(frozen=True)
class Result:
    check: str
    result: Outcome
    detail: str


def examine(settings: Settings) -> list[Result]:
    # Each check, and the check that must pass before it can run.
    checks: dict[str, tuple[Callable[[Settings], Findings], str]] = {
        "roles": (_roles, ""),
        "migrations": (_migrations, "roles"),
        "policies": (_policies, "migrations"),
        "storage": (_storage, "roles"),
        "redis": (_redis, ""),
        "postgres clock": (_postgres_clock, "roles"),
        "redis clock": (_redis_clock, "redis"),
        "keys": (_keys, "migrations"),
        "operator": (_operator, "migrations"),
        "files": (_files, ""),
    }
    results: list[Result] = []
    for name, (check, needs) in checks.items():
        if any(each.check == needs and each.result in ("fault", "skipped") for each in results):
            results.append(Result(name, "skipped", f"fix {needs} first"))
            continue
        try:
            for finding in check(settings):
                results.append(Result(name, *finding))
        except StartupError as error:
            results.append(Result(name, "fault", str(error)))
    return results


def _roles(settings: Settings) -> Findings:
    with _serving(settings) as serving:
        preflight.check_roles(serving, settings)
        unlimited = [name for (name,) in serving.execute(_TIMEOUTS)]
    with _jobs(settings) as jobs:
        query = "SELECT rolname FROM pg_roles WHERE rolname ~ '^koder_' AND (rolsuper OR rolbypassrls)"
        for (role,) in jobs.execute(query).fetchall():
            raise StartupError(
                f"{role} bypasses row-level security. Run: ALTER ROLE {role} NOSUPERUSER NOBYPASSRLS"
            )
    if unlimited:
        yield "warning", f"koder_app has no {' or '.join(unlimited)}. Run `identity bootstrap` again"
    else:
        yield "ok", "the serving role owns nothing, and can become no other"


def _migrations(settings: Settings) -> Findings:
    with _serving(settings) as serving:
        preflight.check_schema(serving)
    yield "ok", f"the schema is at revision {_revision(settings)}"


def _policies(settings: Settings) -> Findings:
    if _revision(settings) != revisions()[-1]:
        yield "skipped", "the schema is a later release's. Run that release's doctor"
        return
    assert settings.database_url
    url = make_conninfo(**connection_options(settings.database_url))
    problems = list(differences(MIGRATIONS, url, "koder_id"))
    for problem in problems:
        yield "fault", problem
    if not problems:
        yield "ok", "each table has its row-level security, its policies and its grants"


def _storage(settings: Settings) -> Findings:
    with _serving(settings) as serving:
        require_utf8(serving)
        serving.execute("SET LOCAL work_mem = '64kB'")
        try:
            serving.execute(_SPILL)
        except psycopg.errors.DiskFull as error:
            raise StartupError(
                f"Postgres's disk is full: {first_line(error)}. Enlarge it, or free some space"
            ) from None
        except psycopg.errors.ConfigurationLimitExceeded:
            yield "warning", "the disk was not tried. Raise temp_file_limit to 2MB or more"
        else:
            yield "ok", "the database is UTF8, and its disk takes writes"


def _redis(settings: Settings) -> Findings:
    preflight.check_redis(settings)
    first, second = (
        f"identity:system:doctor:{secrets.token_hex(8)}:{redis_clients.CLOCK_TAG}" for _ in range(2)
    )
    with _redis_client(settings) as client:
        redis_clients.get_all(client, [first])
        redis_clients.set_all(client, {first: b""}, until_ms=1)
        client.eval(_REDIS_COMMANDS, 2, first, second)
        with suppress(redis.exceptions.NoScriptError):
            client.evalsha("0" * 40, 1, first)
        client.zrem(first, "")
        with client.pubsub() as subscription:
            subscription.subscribe(first)
            subscription.get_message(timeout=CONNECT_TIMEOUT_SECONDS)
    yield "ok", "it answers, and takes writes, scripts and messages"


def _postgres_clock(settings: Settings) -> Findings:
    query = "SELECT CAST(extract(epoch FROM clock_timestamp()) AS float8)"
    with _serving(settings) as serving:
        yield _skew(lambda: serving.execute(query).fetchall()[0][0])


def _redis_clock(settings: Settings) -> Findings:
    def read() -> float:
        seconds, microseconds = client.time()
        return seconds + microseconds / 1e6

    with _redis_client(settings) as client:
        yield _skew(read)


def _skew(read: Callable[[], float]) -> tuple[Outcome, str]:
    before, theirs, after = time.time(), read(), time.time()
    skew = theirs - min(max(theirs, before), after)
    if abs(skew) <= MAX_SKEW_SECONDS:
        return "ok", f"within {MAX_SKEW_SECONDS} s of this machine's"
    side = "ahead of" if skew > 0 else "behind"
    return "fault", f"it is {abs(skew):,.0f} s {side} this machine's. Turn on NTP on both"


def _keys(settings: Settings) -> Findings:
    assert settings.admin_database_url
    if not has_root_key(settings.admin_database_url):
        raise StartupError("the database has no root key. Run `identity bootstrap`")
    keyring = open_keyring(settings)
    yield "ok", "the master key opens the database's root key"
    with _serving(settings) as serving:
        query = "SELECT kid, encrypted, signs_unix FROM koder_id.signing_key WHERE ends_unix IS NULL"
        for kid, encrypted, signs_unix in serving.execute(query).fetchall():
            try:
                keyring.decrypt(encrypted, f"signing key {kid}")
            except (InvalidTag, ValueError):
                yield "fault", f"the signing key {kid} is damaged. Run `identity keys rotate --now`"
            if time.time() - signs_unix > OLD_KEY_DAYS * DAY:
                yield "warning", f"the signing key {kid} is over a year old. Run `identity keys rotate`"
    if certificates := open_certificates(settings):
        expires = certificates.current.leaf.not_valid_after_utc.timestamp()
        yield _expiry_finding("the TLS certificate", expires, "Replace its files")


def _operator(settings: Settings) -> Findings:
    remedy = "Run `identity bootstrap --new-token`"
    with _jobs(settings) as jobs:
        operators = [user_id for (user_id,) in jobs.execute(_OPERATORS)]
        ((expires,),) = jobs.execute(_LAST_TOKEN, [operators]).fetchall()
    if (expires or 0) <= time.time():
        raise StartupError(f"no operator has a live token with admin:system. {remedy}")
    yield _expiry_finding("the last token with admin:system", expires, remedy)


def _files(settings: Settings) -> Findings:
    paths = [*(settings.data_dir / name for name in _SECRET_FILES), settings.master_key_file]
    exposed = [path for path in paths if path and path.exists() and path.stat().st_mode & stat.S_IRWXO]
    for path in exposed:
        yield "warning", f"any user may open {path}. Run chmod 600 on it"
    if not exposed:
        yield "ok", "no secret's file is open to every user"


def _expiry_finding(what: str, expires_unix: float, remedy: str) -> tuple[Outcome, str]:
    detail = f"{what} expires on {datetime.fromtimestamp(expires_unix, UTC):%F}"
    return (
        ("warning", f"{detail}. {remedy}")
        if expires_unix - time.time() < WARNING_DAYS * DAY
        else ("ok", detail)
    )


def _revision(settings: Settings) -> str:
    with _serving(settings) as serving:
        return str(serving.execute(f"TABLE {VERSION_SCHEMA}.alembic_version").fetchall()[0][0])


@contextmanager
def _serving(settings: Settings) -> Iterator[Connection]:
    if not settings.database_url:
        raise StartupError("DATABASE_URL is not set. Use the URL that `identity bootstrap` prints")
    with connect(settings.database_url, "DATABASE_URL") as connection:
        yield connection


@contextmanager
def _jobs(settings: Settings) -> Iterator[Connection]:
    assert settings.admin_database_url
    with connect(settings.admin_database_url, "ADMIN_DATABASE_URL") as connection:
        if not connection.execute("SELECT WHERE pg_has_role('koder_jobs', 'MEMBER')").rowcount:
            raise StartupError("koder_admin cannot become koder_jobs. Run `identity bootstrap` again")
        connection.execute("SET LOCAL ROLE koder_jobs")
        yield connection


@contextmanager
def _redis_client(settings: Settings) -> Iterator[redis.Redis]:
    assert settings.redis_url
    try:
        with redis_clients.connect(settings.redis_url, CONNECT_TIMEOUT_SECONDS) as client:
            yield client
    except redis.RedisError as error:
        remedy = _REDIS_REMEDIES.get(redis_cause(error), _REDIS_NEEDS)
        raise StartupError(f"Redis refused: {first_line(error)}. {remedy}") from None

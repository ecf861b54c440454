"""The Python examples of a calling service's own tables, keys and objects."""

import asyncio
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import httpx
import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import BigInteger, NullPool
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from examples.notes.tests.running import ROLES
from identity.client import Client
from identity.isolation import Grant, KeyTenant, admin_tx, redis_key, tenant_tx
from identity.isolation.policies import KODER_ROLES
from identity.testing.database import new_database
from identity.v1.access_pb2 import CheckRequest
from tests.api import refused
from tests.manual.pages import bearer, block, run
from tests.process.served import eventually

NOTE = """CREATE TABLE note (koder_user_id bigint, id bigint GENERATED ALWAYS AS IDENTITY,
    workspace_id bigint, body text,
    created_unix bigint DEFAULT 0, PRIMARY KEY (koder_user_id, id))"""


class Base(DeclarativeBase):
    pass


class Note(Base):
    __tablename__ = "note"
    koder_user_id: Mapped[int] = mapped_column(BigInteger)
    id: Mapped[int] = mapped_column(primary_key=True)
    body: Mapped[str]


def sql(engine, statement):
    with engine.begin() as connection:
        result = connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def migration(connection, **options):
    return Operations(MigrationContext.configure(connection, opts=options))


@pytest.fixture(scope="module")
def database(postgres_url):
    """The example's revision has been run in it."""
    with new_database(postgres_url, ROLES) as made:
        with made.owner.begin() as connection:
            connection.exec_driver_sql(f"{NOTE}; CREATE TABLE plan (id bigint PRIMARY KEY)")
            op = migration(connection)

            class Context:
                def configure(connection, **options):
                    op.migration_context.opts.update(options)

            run("isolation.md", "op.system_table", context=Context, op=op, connection=connection)
        yield made


def test_a_template_and_a_helper(postgres_url, team):
    with new_database(postgres_url, KODER_ROLES) as own:
        rows = f"({team.owner.id}, 1, {team.workspace_id}, 'ours'), ({team.owner.id}, 2, NULL, 'personal')"
        sql(own.owner, "CREATE SCHEMA notes; GRANT USAGE ON SCHEMA notes TO koder_app")
        sql(own.owner, f"SET LOCAL search_path = notes; {NOTE}; INSERT INTO note VALUES {rows}")
        answer = team.viewer.Check(scope="read:repo", workspace_id=team.workspace_id)
        with own.owner.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            names = run(
                "isolation.md", "Grant.from_check", connection=connection, engine=own.app, answer=answer
            )
    assert names["notes"] == [(1, "ours")]


def test_a_session_adds_a_row_that_the_guard_shows_only_to_its_tenant(service, database, ann, bob):
    sessions = async_sessionmaker(create_async_engine(database.url("app"), poolclass=NullPool))
    grant = Grant.from_check(ann.Check(scope="write:repo"), "write:repo")
    run("isolation.md", "session.add", tenant_tx=tenant_tx, sessions=sessions, grant=grant, Note=Note)

    names = {"grpc": grpc, "ThreadPoolExecutor": ThreadPoolExecutor, "tenant_tx": tenant_tx}
    names |= {"SERVICE_TOKEN": service.operator.token, "engine": database.app}
    exec(block("client.md", "Guard(client").replace("127.0.0.1:50051", service.address), names)
    handler = grpc.unary_unary_rpc_method_handler(
        lambda *call: repr(names["ListNotes"](None, *call)).encode(), CheckRequest.FromString
    )
    server = names["server"]
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler("notes.v1.NoteService", {"ListNotes": handler})]
    )
    with (
        names["client"],
        grpc.insecure_channel(f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}") as channel,
    ):
        server.start()
        try:
            call = channel.unary_unary("/notes.v1.NoteService/ListNotes")
            assert [b"hello" in call(b"", metadata=bearer(each)) for each in (ann, bob)] == [True, False]
            with refused("UNAUTHENTICATED"):
                call(b"")
        finally:
            server.stop(0)


def test_a_follower_purges(new_service, database, redis_url):
    service = new_service(retention_days=1)
    ann = service.user()
    sql(database.superuser, f"INSERT INTO note VALUES ({ann.id}, 1, NULL, 'hers')")
    with (
        Client(service.address, service.operator.token) as client,
        database.owner.connect().execution_options(isolation_level="AUTOCOMMIT") as connection,
    ):
        given = {"client": client, "jobs_engine": database.jobs, "REDIS_URL": redis_url, "objects": None}
        op = migration(connection, identity_roles=ROLES)
        follower = run("isolation.md", "Follower", op=op, threading=threading, **given)["follower"]
        try:
            eventually(lambda: sql(database.superuser, "TABLE identity_cursor"))
            ann.DeleteUser()
            service.clock.advance(2 * 86400)
            service.app.parts.jobs.by_name["purge"]()
            eventually(
                lambda: not sql(database.superuser, f"SELECT 1 FROM note WHERE koder_user_id = {ann.id}")
            )
        finally:
            follower.stop()


def test_a_crossing_is_audited(service):
    engine = service.app.parts.pools.crossing
    run("isolation.md", "restore request", admin_tx=admin_tx, admin_engine=engine, operator_id=7)
    query = (
        "SELECT target_user_id FROM koder_id.audit_log WHERE payload ->> 'reason' = 'restore request 4411'"
    )
    assert service.sql(query) == [(42,)]


def test_the_keys_are_as_shown():
    shown = re.findall(r"(.*)  # (.*)", block("isolation.md", "KeyTenant.workspace"))
    names = {"redis_key": redis_key, "KeyTenant": KeyTenant}
    assert len(shown) == 3 and all(eval(call, names) == key for call, key in shown)


def test_an_object_is_put_and_its_url_is_served(team, tmp_path, monkeypatch):
    monkeypatch.setenv("STORAGE_LOCAL_DIR", str(tmp_path))
    grant = Grant.from_check(
        team.member.Check(scope="write:repo", workspace_id=team.workspace_id), "write:repo"
    )
    made = run(
        "objects.md", "objects.put", grant=grant, workspace_id=team.workspace_id, note_id=1, content=b"%PDF"
    )
    signed = run("objects.md", "objects.serve", objects=made["objects"], Response=Response)["signed"]
    app = httpx.ASGITransport(Starlette(routes=[Route("/objects/{rest:path}", signed)]))
    browser = httpx.AsyncClient(transport=app, base_url="http://notes.example")
    assert asyncio.run(browser.get(made["url"])).content == b"%PDF"

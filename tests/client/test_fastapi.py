"""The FastAPI guard and its dependencies, on real tables."""

from typing import Annotated

import psycopg
import pytest
from fastapi import APIRouter, BackgroundTasks, Depends, FastAPI, HTTPException, WebSocket
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import PlainTextResponse
from fastapi.sse import EventSourceResponse
from fastapi.testclient import TestClient
from sqlalchemy import NullPool, text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from identity import errors
from identity.client import PUBLIC, Caller, GuardMiddleware, Needs
from identity.client.fastapi import CurrentCaller, ScopedSession, protect, requires
from identity.isolation import ScopeError, policies, tenant_tx
from tests.isolation import world
from tests.manual.pages import run
from tests.server.process.served import eventually

READ, WRITE = (requires(Needs(f"{verb}:repo", workspace="ws")) for verb in ("read", "write"))
UNDECLARED = (403, {"error": "this method declares no scope"})
NOT_FOUND = (404, {"error": "not found"})


@pytest.fixture(scope="module")
def team(service):
    return service.team()


@pytest.fixture(scope="module")
def sessions(service):
    world.run(
        service.installation.owner_url,
        "CREATE SCHEMA web; GRANT USAGE ON SCHEMA web TO koder_app",
        """CREATE TABLE web.note (koder_user_id bigint, workspace_id bigint, body text, created_unix float8,
            UNIQUE (workspace_id, body) DEFERRABLE INITIALLY DEFERRED)""",
        *policies.tenant_table("web.note"),
        *world.create_plain_tables("web."),
    )
    url = service.installation.database_url
    engine = create_async_engine(
        "postgresql+psycopg://",
        async_creator=lambda: psycopg.AsyncConnection.connect(url),
        poolclass=NullPool,
    )
    yield async_sessionmaker(engine)
    service.sql("DROP SCHEMA web CASCADE")


@pytest.fixture
def app(client, sessions):
    protect(app := FastAPI(), client, sessions=sessions, public=["/docs", "/static/{path:path}"])
    return app


@pytest.fixture
def ask(app, team):
    def ask(path, user=None, method="GET", **options):
        headers = {"Authorization": f"Bearer {user.token}"} if user else {}
        http = TestClient(app, raise_server_exceptions=False)
        reply = http.request(method, path.replace("WS", str(team.workspace_id)), headers=headers, **options)
        is_json = reply.headers.get("content-type") == "application/json"
        return reply.status_code, reply.json() if is_json else reply.text

    return ask


def who(caller: CurrentCaller):
    return caller.sender.user_id


def hello():
    return "hello"


def test_refusals_have_the_contracts_status_and_body_and_the_credential_comes_first(app, ask, team, ann):
    @app.post("/w/{ws}", dependencies=[WRITE])
    def create(body: dict, caller: CurrentCaller):
        return caller.sender.user_id

    assert ask("/w/WS", team.member, "POST", json={}) == (200, team.member.id)
    assert ask("/w/WS", None, "POST", json=None, content="{") == (401, {"error": "auth required"})
    assert ask("/w/WS", ann, "POST") == NOT_FOUND
    assert ask("/w/WS", team.viewer, "POST") == (403, {"error": "insufficient role"})
    for bad in ("acme", "0", "+7", "1_0"):
        assert ask(f"/w/{bad}", ann, "POST") == (400, {"error": "workspace_id must be a positive integer"})


def test_only_a_declared_route_runs(app, ask, ann):
    app.get("/forgotten")(hello)
    app.get("/static/mine")(hello)
    app.get("/open/{name}", dependencies=[requires(PUBLIC)])(hello)
    app.add_route("/plain", lambda _: PlainTextResponse("plain"))
    app.mount("/files", PlainTextResponse("file"))
    app.mount("/static", PlainTextResponse("static"))
    app.mount("/inner", inner := FastAPI())
    app.host("other.example", inner)
    inner.get("/forgotten")(hello)
    inner.get("/me", dependencies=[requires(Needs("read:repo"))])(who)
    for path in ("/forgotten", "/static/mine", "/plain", "/files/a", "/inner/forgotten", "/openapi.json"):
        assert ask(path, ann) == UNDECLARED
    assert (ask("/open/x"), ask("/static/a/b"), ask("/docs")[0]) == ((200, "hello"), (200, "static"), 200)
    assert (ask("/inner/me", ann), ask("/inner/me")[0]) == ((200, ann.id), 401)
    assert ask("/absent") == ask("/static/%2e%2e/files/a") == NOT_FOUND


@pytest.mark.parametrize(
    ("public", "mount", "opened", "closed"),
    [
        ("/docs/{page}", "/docs/internal", [], ["/docs/internal/secret.txt", "/docs/internal/"]),
        ("/{slug}", "/private", [], ["/private/a"]),
        ("/img/{n:int}", "/img", ["/img/7"], ["/img/private", "/img/7/private"]),
    ],
)
def test_a_public_path_opens_only_the_requests_that_it_matches(client, public, mount, opened, closed):
    protect(app := FastAPI(), client, public=[public])
    app.mount(mount, PlainTextResponse("file"))
    statuses = [TestClient(app).get(path).status_code for path in opened + closed]
    assert statuses == [200] * len(opened) + [UNDECLARED[0]] * len(closed)


def test_a_public_routes_refusal_has_the_contracts_status_and_body_too(app, ask):
    @app.get("/missing", dependencies=[requires(PUBLIC)])
    def missing():
        raise errors.not_found()

    assert ask("/missing") == NOT_FOUND


def test_every_need_of_a_route_and_its_routers_applies_and_the_routes_own_is_current(app, ask, team):
    def by_dependency(caller: Annotated[Caller, WRITE]):
        return caller

    def verbs(current: CurrentCaller):
        return current.grant.verb.name

    router = APIRouter()
    router.get("/inherited")(who)
    router.get("/public", dependencies=[requires(PUBLIC)])(hello)
    router.get("/write", dependencies=[Depends(by_dependency)])(verbs)
    app.include_router(router, prefix="/w/{ws}", dependencies=[READ])
    assert ask("/w/WS/inherited", team.viewer) == (200, team.viewer.id)
    assert ask("/w/WS/public")[0] == 401
    assert (ask("/w/WS/write", team.viewer)[0], ask("/w/WS/write", team.member)) == (403, (200, "WRITE"))


def test_the_need_is_that_of_the_route_that_runs(app, ask, team):
    app.get("/w/{ws}/{note:int}", dependencies=[READ])(hello)
    app.get("/w/{ws}/export", dependencies=[requires(Needs("admin:repo", workspace="ws"))])(hello)

    @app.middleware("http")
    async def rewrite(request, call_next):
        request.scope["path"] = request.scope["path"].replace("/999", "/export")
        return await call_next(request)

    assert [ask(f"/w/WS/{name}", team.viewer)[0] for name in ("1", "export", "999")] == [200, 403, 403]


def test_a_need_fails_closed_without_the_guard_or_its_parameter(app, ann):
    headers = {"Authorization": f"Bearer {ann.token}"}
    (bare := FastAPI()).get("/", dependencies=[requires(Needs("read:repo"))])(hello)
    with pytest.raises(RuntimeError, match="call protect"):
        TestClient(bare).get("/", headers=headers)
    app.get("/w/{id}", dependencies=[READ])(hello)
    with pytest.raises(ValueError, match=r"/w/\{id\} needs \{ws\}"), TestClient(app):
        pass


def test_the_schema_has_the_bearer_scheme_on_guarded_routes_alone(app):
    app.get("/w/{ws}", dependencies=[READ])(who)
    app.get("/open", dependencies=[requires(PUBLIC)])(hello)
    schema = app.openapi()
    assert schema["components"]["securitySchemes"] == {"bearer": {"type": "http", "scheme": "bearer"}}
    assert schema["paths"]["/w/{ws}"]["get"]["security"] == [{"bearer": ["read:repo"]}]
    assert "security" not in schema["paths"]["/open"]["get"]


@pytest.mark.parametrize("cors_first", [True, False])
def test_a_preflight_needs_no_token_and_a_refusal_has_cors_headers(client, cors_first):
    app, origin = FastAPI(), {"Origin": "https://app.example"}
    app.post("/w/{ws}", dependencies=[WRITE])(hello)
    steps = [
        lambda: app.add_middleware(
            CORSMiddleware, allow_origins=["*"], allow_methods=["*"], allow_headers=["*"]
        ),
        lambda: protect(app, client),
    ]
    for step in steps if cors_first else reversed(steps):
        step()
    asked = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
    assert TestClient(app).options("/w/7", headers=origin | asked).status_code == 200
    refusal = TestClient(app).post("/w/7", headers=origin)
    assert (refusal.status_code, refusal.headers["access-control-allow-origin"]) == (401, "*")


def test_a_rate_limited_key_is_told_when_to_retry(app, client, ann):
    app.get("/", dependencies=[requires(Needs("read:repo"))])(hello)
    for guarded in (app, GuardMiddleware(PlainTextResponse(), client, {"GET /": Needs("read:repo")})):
        key = ann.CreateApiKey(name="slow", scopes=["read:repo"], calls_per_minute=1).secret
        replies = [TestClient(guarded).get("/", headers={"Authorization": f"Bearer {key}"}) for _ in range(3)]
        assert replies[-1].status_code == 429 and 1 <= int(replies[-1].headers["retry-after"]) <= 120


def test_the_session_commits_before_the_response_and_rolls_back_on_an_error(app, ask, team):
    @app.post("/w/{ws}/{body}", dependencies=[WRITE])
    async def create(body: str, caller: CurrentCaller, session: ScopedSession):
        row = {"user": caller.sender.user_id, "ws": caller.target.workspace_id, "body": body}
        await session.execute(text("INSERT INTO web.note VALUES (:user, :ws, :body)"), row)
        if error := {"gone": errors.not_found(), "teapot": HTTPException(418)}.get(body):
            raise error

    @app.get("/w/{ws}", dependencies=[READ])
    async def bodies(session: ScopedSession):
        return list(await session.scalars(text("SELECT body FROM web.note")))

    # The second "kept" breaks a deferred constraint, and so fails only at the commit.
    statuses = [ask(f"/w/WS/{body}", team.member, "POST")[0] for body in ("kept", "kept", "gone", "teapot")]
    assert statuses == [200, 500, 404, 418]
    assert ask("/w/WS", team.viewer) == (200, ["kept"])


def test_the_session_opens_user_and_org_tables_only_for_a_check_on_them(app, ask, team, service):
    user = team.member
    service.sql(f"INSERT INTO web.key VALUES ({user.id}, 1, 'user')")
    service.sql(f"INSERT INTO web.rule VALUES ({team.org_id}, 1, 'org')")

    async def bodies(session: ScopedSession, write: bool = False):
        if write:
            await session.execute(text("UPDATE web.key SET body = body; UPDATE web.rule SET body = body"))
        return list(await session.scalars(text("SELECT body FROM web.key UNION SELECT body FROM web.rule")))

    for path, needs, expected in (
        ("/me", {}, ["user"]),
        (f"/org/{team.org_id}", {"org": "id"}, ["org"]),
        (f"/w/{team.workspace_id}", {"workspace": "id"}, []),
        ("/all", {"everywhere": True}, []),
        (f"/all/{team.org_id}", {"everywhere": True, "org": "id"}, []),
    ):
        template = path.rstrip("0123456789") + ("{id}" if "id" in needs.values() else "")
        app.get(template, dependencies=[requires(Needs("read:repo", **needs))])(bodies)
        assert ask(path, user) == (200, expected)
        if expected:
            assert ask(f"{path}?write=1", user)[0] == 500


def test_a_session_that_would_outlive_its_request_raises(app, ann):
    needs, query = [requires(Needs("read:repo"))], text("SELECT 1")

    @app.get("/later", dependencies=needs)
    async def later(session: ScopedSession, tasks: BackgroundTasks):
        tasks.add_task(session.execute, query)

    @app.websocket("/live", dependencies=needs)
    async def live(websocket: WebSocket, session: ScopedSession):
        await websocket.accept()

    http = TestClient(app, headers={"Authorization": f"Bearer {ann.token}"})
    with pytest.raises(ScopeError, match="use tenant_tx"):
        http.get("/later")
    with pytest.raises(ScopeError, match="use tenant_tx"), http.websocket_connect("/live"):
        pass


def test_a_stream_that_is_ended_during_a_query_gives_its_connection_back(client, service):
    app, team, url = FastAPI(), service.team(), service.installation.database_url
    engine = create_async_engine(
        "postgresql+psycopg://", async_creator=lambda: psycopg.AsyncConnection.connect(url)
    )
    protect(app, client, recheck_seconds=0.05)

    @app.get("/w/{ws}", response_class=EventSourceResponse, dependencies=[READ])
    async def events(caller: CurrentCaller):
        async with tenant_tx(async_sessionmaker(engine), caller.grant) as session:
            team.owner.RemoveMember(workspace_id=team.workspace_id, user_id=team.member.id)
            await session.execute(text("SELECT pg_sleep(20)"))
        yield "too late"

    with TestClient(app, headers={"Authorization": f"Bearer {team.member.token}"}) as http:
        reply = http.get(f"/w/{team.workspace_id}")
        assert (reply.status_code, reply.text) == (200, "")
        eventually(lambda: engine.pool.checkedout() == 0)
        http.portal.call(engine.dispose)


def test_the_manuals_application(client, sessions, team, service):
    service.sql(f"INSERT INTO web.note VALUES ({team.owner.id}, {team.workspace_id}, 'manual')")
    names = {"client": client, "sessions": sessions, "NOTES": text("SELECT body FROM web.note")}
    http = TestClient(run("client.md", "protect(app", **names)["app"])
    path = f"/workspaces/{team.workspace_id}/notes"
    assert "manual" in http.get(path, headers={"Authorization": f"Bearer {team.viewer.token}"}).json()
    assert [http.get(each).status_code for each in (path, "/health", "/docs")] == [401, 200, 200]

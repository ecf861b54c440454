"""The guard for FastAPI: each route declares its need, and takes the caller and a scoped session."""

from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import AsyncExitStack
from importlib import import_module
from typing import Annotated, Any

from identity import errors
from identity.client.asgi_routes import Route, routes_of, routing_of
from identity.client.asgi_rules import Applicable
from identity.client.client import Client
from identity.client.guard import PUBLIC, Caller, Needs, Rule, current_caller, require_rule
from identity.client.guard_asgi import CALLERS, Application, AsgiGuard, Message
from identity.client.guard_streams import RECHECK_SECONDS, require_interval
from identity.client.path_template import PathPattern
from identity.isolation import ScopeError, org_tx, tenant_tx, user_tx
from identity.isolation.extras import from_extra

with from_extra("fastapi"):
    import_module("greenlet")  # SQLAlchemy's own message would name its extra, not ours.
    from fastapi import Depends, FastAPI, Security
    from fastapi.middleware import Middleware
    from fastapi.requests import HTTPConnection
    from fastapi.security import HTTPBearer
    from sqlalchemy import event
    from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker

__all__ = ["CurrentCaller", "ScopedSession", "protect", "requires"]

_SESSIONS = "identity.sessions"


def protect(
    app: FastAPI,
    client: Client,
    *,
    sessions: async_sessionmaker[Any] | None = None,
    public: Collection[str] = (),
    peer_is_caller: bool = False,
    recheck_seconds: float = RECHECK_SECONDS,
) -> None:
    """Checks each request for what its route `requires`, and refuses a route that declares nothing.

    `sessions` makes each `ScopedSession`. `public` lists the open paths that can take no dependency, such as
    `/docs` or `/static/{path:path}`.
    """
    if app.middleware_stack is not None:
        raise RuntimeError("protect must be called before the application starts")
    if isinstance(public, str):
        raise ValueError("public must be a collection of paths")
    patterns = [PathPattern(path.strip()) for path in public]
    options = client, sessions, patterns, peer_is_caller, require_interval(recheck_seconds)
    # The last middleware is the innermost, and `add_middleware` adds at the front. So CORS preflights are
    # answered before the guard, its refusals get CORS headers, and no middleware reroutes a checked request.
    app.user_middleware.append(Middleware(_RouteGuard, *options))


def requires(rule: Rule) -> Any:
    """A dependency that declares a `Needs`, or `PUBLIC`, on a route or a router. Its value is the caller."""
    require_rule("requires", rule)
    return Depends(_public) if rule is PUBLIC else Security(_Requirement(rule), scopes=[rule.scope])


async def _public() -> None:
    """Marks a route as open to anyone."""


class _Requirement(HTTPBearer):
    """Holds a route's need, and puts the bearer scheme in the OpenAPI schema.

    The guard has made the check by now, since FastAPI reads and parses a body before any dependency runs.
    """

    def __init__(self, needs: Needs) -> None:
        super().__init__(scheme_name="bearer")
        self.needs = needs

    async def __call__(self, connection: HTTPConnection) -> Caller:  # type: ignore[override]
        caller: Caller | None = connection.scope.get(CALLERS, {}).get(self.needs)
        if caller is None:
            raise RuntimeError(f"{self.needs.scope} was not checked: call protect(app, client)")
        return caller


class _RouteGuard(AsgiGuard):
    def __init__(
        self,
        app: Application,
        client: Client,
        sessions: async_sessionmaker[Any] | None,
        public: list[PathPattern],
        peer_is_caller: bool,
        recheck_seconds: float,
    ) -> None:
        super().__init__(app, client, peer_is_caller, recheck_seconds)
        self._sessions, self._public = sessions, public
        for route in routes_of(app):
            self._rules_of(route)  # A need that names no parameter of its path fails now.

    def applicable(self, scope: Message) -> list[Applicable]:
        scope[_SESSIONS] = self._sessions
        try:
            routing = routing_of(self.app, scope)
            public = [each.template for each in self._public if each.match(routing.path) is not None]
        except ValueError:  # A converter refused its text, as `int` does thousands of digits.
            raise errors.not_found() from None
        # A mounted application might resolve dots, and so leave its public path.
        if routing.route is None or {".", ".."} & {*routing.path.split("/")}:
            raise errors.not_found()
        if routing.route.dependant is None and any(map(routing.route.template.narrows, public)):
            return [Applicable(PUBLIC, {})]
        parameters = dict(zip(routing.route.template.names, routing.values or (), strict=False))
        return [Applicable(rule, parameters) for rule in self._rules_of(routing.route)]

    def _rules_of(self, route: Route) -> list[Rule]:
        """The route's own rules come first, and then those of its routers."""
        if route.dependant is None:
            return []
        rules = list(dict.fromkeys(reversed([*_declared(route.dependant)])))
        for needs in (rule for rule in rules if isinstance(rule, Needs)):
            for name in {*needs.sources} - {*route.template.names}:
                raise ValueError(f"{route.dependant.path} needs {{{name}}}, which is not in its path")
        return rules


def _declared(dependant: Any) -> Iterator[Rule]:
    for each in dependant.dependencies:
        yield from _declared(each)
    if isinstance(dependant.call, _Requirement):
        yield dependant.call.needs
    elif dependant.call is _public:
        yield PUBLIC


async def _caller() -> Caller:
    return current_caller()


async def _session(connection: HTTPConnection) -> AsyncIterator[AsyncSession]:
    caller = current_caller()
    sessions: async_sessionmaker[AsyncSession] | None = connection.scope.get(_SESSIONS)
    if sessions is None:
        raise RuntimeError("ScopedSession needs protect(app, client, sessions=...)")
    if connection.scope["type"] == "websocket":
        _refuse_use()
    async with AsyncExitStack() as stack:
        session = await stack.enter_async_context(tenant_tx(sessions, caller.grant))
        if caller.grant.read_personal:
            await stack.enter_async_context(user_tx(session, caller.sender.user_id))
        elif caller.target.org_id and not caller.target.workspace_id:
            await stack.enter_async_context(org_tx(session, caller.target.org_id))
        yield session
    # With no scope the session would find no rows, and say nothing.
    for name in ("do_orm_execute", "before_attach"):
        event.listen(session.sync_session, name, _refuse_use)


def _refuse_use(*_: object) -> None:
    raise ScopeError("a ScopedSession ends before the response: in a stream or a later task, use tenant_tx")


CurrentCaller = Annotated[Caller, Depends(_caller)]
# With the scope "function" the commit comes before the response, so a failed commit is not a 200.
ScopedSession = Annotated[AsyncSession, Depends(_session, scope="function")]

"""Authenticates and limits SCIM requests, as the interceptor does calls, and gives errors RFC 7644's form."""

from collections.abc import Callable

import structlog

from identity import errors
from identity.scopes import Scope, Verb
from identity.server.access.cached import CachedFacts
from identity.server.access.caller import Caller, CallMetadata
from identity.server.access.decision import require_audience
from identity.server.access.model import OWN_AUDIENCE
from identity.server.primitives.concurrency import ConcurrencyLimit
from identity.server.primitives.networks import Networks
from identity.server.stores.postgres.query_context import QueryContext, using_context
from identity.server.transport.error_mapping import error_for
from identity.server.transport.http.routes import ApiLimits, Reply, Request, Route
from identity.server.transport.rpc.metadata import bearer_in

ROOT = "/scim/v2"
MEDIA_TYPE = {"Content-Type": "application/scim+json"}
MAX_BODY_BYTES = 4 * 1024 * 1024
MAX_REQUESTS = 96

_SCOPE = Scope(Verb.ADMIN, "org")
_SCIM_TYPES = {errors.InvalidArgument: "invalidValue", errors.AlreadyExists: "uniqueness"}

Answer = Callable[[Caller, Request], Reply]


class ScimEndpoint:
    def __init__(self, cached: CachedFacts, proxies: Networks, load: Callable[[], Answer]) -> None:
        self._cached, self._proxies, self._load = cached, proxies, load
        busy = f"a worker runs at most {MAX_REQUESTS} SCIM requests at once, and half of those for one org"
        self._requests = ConcurrencyLimit(MAX_REQUESTS, lambda: errors.over_limit(busy))

    def routes(self) -> list[Route]:
        protocol = ApiLimits(MAX_BODY_BYTES, _error_reply)
        methods = ("GET", "POST", "PUT", "PATCH", "DELETE")
        return [Route(method, ROOT + "/{path:path}", self._handle, protocol) for method in methods]

    def _handle(self, request: Request) -> Reply:
        try:
            caller = self._authenticate(request)
            with (
                self._requests.share(caller.credential.service_org_id),
                using_context(QueryContext(caller.user_id, request.is_active)),
            ):
                if caller.credential.rate_limit:
                    self._cached.spend(caller.credential)
                return self._load()(caller, request)
        except Exception as error:
            return _error_reply(error_for(error))

    def _authenticate(self, request: Request) -> Caller:
        secret = CallMetadata(bearer_in(request.header("authorization")), "").bearer()
        credential = self._cached.credential(secret)
        structlog.contextvars.bind_contextvars(
            user_id=str(credential.user_id), token_id=str(credential.token_id)
        )
        require_audience(credential, OWN_AUDIENCE)
        if not credential.service_org_id:
            raise errors.PermissionDenied("INSUFFICIENT_ROLE", "SCIM takes only a service account's token")
        return Caller(credential, f"SCIM/{request.method}", _SCOPE, address=request.sender(self._proxies))


def refusal(status: int, detail: str, scim_type: str | None = None, **headers: str) -> Reply:
    body = {
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:Error"],
        "status": str(status),
        "detail": detail,
    }
    return Reply(body | ({"scimType": scim_type} if scim_type else {}), status, MEDIA_TYPE | headers)


def _error_reply(error: errors.IdentityError) -> Reply:
    headers = {}
    if isinstance(error, errors.Unauthenticated):
        headers["WWW-Authenticate"] = 'Bearer realm="identity"'
    if seconds := error.metadata.get("retry_seconds"):
        headers["Retry-After"] = seconds
    return refusal(error.http_status, error.message, _SCIM_TYPES.get(type(error)), **headers)

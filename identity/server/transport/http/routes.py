"""What a feature needs to declare an HTTP route, and the routes that every worker has."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from starlette.datastructures import Headers, QueryParams

from identity import errors
from identity.server.primitives.networks import Address, Networks, sender
from identity.version import VERSION

# Requests for these have threads of their own, so requests that wait for Postgres cannot hold them up.
PROBES = ("/health", "/live", "/metrics")
CLOSE = {"Connection": "close"}


@dataclass(frozen=True, repr=False)
class Request:
    """A request that has been read whole."""

    method: str
    path: str
    path_params: Mapping[str, str]
    query: QueryParams
    headers: Headers
    body: bytes
    peer: str  # The connection's own address, which may be a proxy's.
    is_active: Callable[[], bool]  # Whether the client still waits for the reply.

    def header(self, name: str) -> str:
        """Returns a header's values joined by commas, so that a repeated header never passes for one."""
        return ",".join(self.headers.getlist(name))

    @property
    def media_type(self) -> str:
        return self.header("content-type").partition(";")[0].strip().lower()

    def sender(self, proxies: Networks) -> Address | None:
        return sender(self.peer, self.headers.getlist("x-forwarded-for"), proxies)


@dataclass(frozen=True)
class Reply:
    """A reply, which is JSON unless `headers` says otherwise.

    An iterator is streamed, and must end once its request is no longer active. If it raises, the
    connection is closed with the body unfinished.
    """

    body: Mapping[str, object] | bytes | Iterator[bytes]
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


Handler = Callable[[Request], Reply]


class ApiLimits(NamedTuple):
    """Runs a route on the API's thread pool, which has no queue. So its handler must limit callers."""

    max_body_bytes: int
    error_reply: Callable[[errors.IdentityError], Reply]  # For a refusal that comes before the handler.


class Route(NamedTuple):
    method: str  # GET also serves HEAD.
    path: str  # May have parameters, as in /users/{id}.
    handler: Handler
    protocol: ApiLimits | None = None  # The same for each method of a path.


def plain_error(error: errors.IdentityError) -> Reply:
    return Reply({"error": error.message}, error.http_status)


def standard_routes(ready: Callable[[], bool]) -> list[Route]:
    def health(_: Request) -> Reply:
        if not ready():
            raise errors.unavailable()
        return Reply({"status": "ok"})

    return [
        Route("GET", "/health", health),
        Route("GET", "/live", lambda _: Reply({"status": "ok"})),
        Route("GET", "/version", lambda _: Reply({"name": "foundation-identity", "version": VERSION})),
    ]

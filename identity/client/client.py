"""The client, for threads and for asyncio."""

import asyncio
import threading
import time
import warnings
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self, TypedDict, TypeVar, Unpack, cast

from identity import errors
from identity.client.checks import Checks, Pending
from identity.client.transport import Tls, Transport, bare_token, copy_of, open_channel, pauses
from identity.client.workload import PLACEHOLDER, Workload, WorkloadChannel
from identity.scopes import MAX_ID
from identity.v1.access_pb2 import (
    CheckRequest,
    CheckResponse,
    CheckUserRequest,
    LookupAccessRequest,
    LookupAccessResponse,
)
from identity.v1.access_pb2_grpc import AccessServiceStub
from identity.v1.event_pb2 import WatchEventsRequest, WatchEventsResponse
from identity.v1.event_pb2_grpc import EventServiceStub

if TYPE_CHECKING:
    from identity.isolation import Grant

Stub = TypeVar("Stub")
Request = TypeVar("Request")
Reply = TypeVar("Reply")
Item = TypeVar("Item")

_LOOKUP_PAGE = 1000
_OWN_TOKEN: Any = object()  # The default of `Client.stub`, so that an explicit None can be told from it.


class Question(TypedDict, total=False):
    org_id: int
    workspace_id: int
    project_id: int
    fresh: bool
    client_address: str


class LookupOptions(TypedDict, total=False):
    org_id: int
    client_address: str


class Client:
    """The identity service's client. Make one for each process, and share it between threads.

    Every refusal is raised as an `identity.errors` class. `token` is the calling service's own token, or
    a `Workload` that buys and renews one. `audience` is the calling service's name.
    """

    def __init__(
        self,
        address: str,
        token: str | Workload | None = None,
        *,
        audience: str = "",
        tls: Tls | None = None,
        timeout: float = 10,
        check_timeout: float = 2,
    ) -> None:
        self._token = (
            PLACEHOLDER if isinstance(token, Workload) else None if token is None else bare_token(token)
        )
        self._audience, self._timeout, self._check_timeout = audience, timeout, check_timeout
        self._channel, self._closed = open_channel(address, tls), threading.Event()
        if isinstance(token, Workload):
            self._channel = cast(Any, WorkloadChannel(self._channel, token, timeout))
        service_metadata = [("x-service-authorization", f"Bearer {self._token}")] if self._token else []
        transport: Any = Transport(self._channel, service_metadata, check_timeout)
        self._checks, self._access = Checks(transport, self._token), AccessServiceStub(transport)
        self.aio = AsyncClient(self)

    @property
    def audience(self) -> str:
        return self._audience

    def check(self, token: str | None, scope: str, **question: Unpack[Question]) -> CheckResponse:
        """Checks the token for the scope. Returns the answer if the check is allowed, and raises otherwise.

        `token` is the token that came with the call, with or without `Bearer`.
        """
        return self._checks.ask(self._pending(token, scope, question))

    def lookup(self, token: str | None, scope: str, **options: Unpack[LookupOptions]) -> "Grant":
        """Returns a grant for every workspace and single project in which the token may use the scope.

        The grant opens no personal rows. If there is no such place, it opens nothing.
        """
        from identity.isolation import Grant  # Imported late, since it loads SQLAlchemy.

        return Grant.from_lookup(self.lookup_places(token, scope, **options), scope)

    def lookup_places(
        self, token: str | None, scope: str, **options: Unpack[LookupOptions]
    ) -> LookupAccessResponse:
        """Returns LookupAccess's answer, with the places of every page. Each has its org and role."""
        from identity.isolation.ids import MAX_IDS

        metadata = (("authorization", f"Bearer {bare_token(token)}"),)
        _require_ids(options)
        request = LookupAccessRequest(scope=scope, audience=self._audience, page_size=_LOOKUP_PAGE, **options)
        answer = LookupAccessResponse()
        while True:
            page = self._access.LookupAccess(request, metadata=metadata)
            request.page_token, page.next_page_token = page.next_page_token, ""
            answer.MergeFrom(page)
            if len(answer.places) > MAX_IDS:
                raise errors.over_limit(f"a lookup gives at most {MAX_IDS:,} places: name an org")
            if not request.page_token:
                return answer

    def check_user(self, user_id: int, scope: str, **question: Unpack[Question]) -> "Grant":
        """Returns a grant for a background job, or raises if the user no longer has the role for the scope.

        The client's own token must be a trusted service account's. No token of the user's is checked.
        """
        from identity.isolation import Grant

        _require_ids({"user_id": user_id, **question})
        request = CheckUserRequest(user_id=user_id, scope=scope, **question)
        return Grant.from_check(self.stub(AccessServiceStub).CheckUser(request), scope)

    def stub(self, kind: Callable[[Any], Stub], *, token: str | None = _OWN_TOKEN, reason: str = "") -> Stub:
        """Returns a generated stub that calls with `token`, or else with the client's own token.

        `reason` is sent as `x-operator-reason`, with which an operator acts across tenants.
        To forward a caller's token, use `stub_for`.
        """
        if token is None:
            warnings.warn(
                "stub(token=None) calls as the service itself: forward a caller's token with stub_for,"
                " or leave token out",
                RuntimeWarning,
                stacklevel=2,
            )
        return self._stub(kind, self._token if token in (None, _OWN_TOKEN) else bare_token(token), reason)

    def stub_for(self, kind: Callable[[Any], Stub], token: str | None, *, reason: str = "") -> Stub:
        """Returns a generated stub that calls with a caller's token, and never with the client's own.

        A missing or empty token raises `Unauthenticated`.
        """
        return self._stub(kind, bare_token(token), reason)

    def _stub(self, kind: Callable[[Any], Stub], token: str | None, reason: str) -> Stub:
        metadata = [("authorization", f"Bearer {token}")] if token else []
        if reason:
            if not (reason.isascii() and reason.isprintable()):
                raise errors.invalid("x-operator-reason", "be printable ASCII")
            metadata.append(("x-operator-reason", reason))
        return kind(Transport(self._channel, metadata, self._timeout))

    @staticmethod
    def each(
        call: Callable[[Request], Reply], request: Request, items: Callable[[Reply], Iterable[Item]]
    ) -> Iterator[Item]:
        """Yields the items of a paginated list, fetching each page when it is needed."""
        page: Any = copy_of(request)
        while True:
            reply: Any = call(page)
            yield from items(reply)
            if not reply.next_page_token:
                return
            page.page_token = reply.next_page_token

    def watch(self, request: WatchEventsRequest) -> Iterator[WatchEventsResponse]:
        """Yields the event stream's replies until the client is closed, resuming after an outage.

        Store each reply's cursor.
        """
        request, stub, waits = copy_of(request), self.stub(EventServiceStub), pauses()
        while not self._closed.is_set():
            try:
                for reply in stub.WatchEvents(request):
                    request.cursor, request.from_now, waits = reply.cursor, False, pauses()
                    yield reply
            except (errors.Unavailable, errors.ResourceExhausted):
                pass
            self._closed.wait(next(waits))

    def close(self) -> None:
        self._closed.set()
        self._checks.close()
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _pending(self, token: str | None, scope: str, question: Question) -> Pending:
        token = bare_token(token)
        _require_ids(question)
        request = CheckRequest(scope=scope, audience=self._audience, **question)
        return Pending(token, request, time.monotonic() + self._check_timeout)


class AsyncClient:
    """`Client.aio`: the same client, for a coroutine. A waiting check holds no thread."""

    def __init__(self, client: Client) -> None:
        self._client = client

    async def check(self, token: str | None, scope: str, **question: Unpack[Question]) -> CheckResponse:
        pending = self._client._pending(token, scope, question)
        self._client._checks.submit(pending)
        try:
            # A timeout or a cancellation here also cancels `pending.answer`, which withdraws the check.
            return await asyncio.wait_for(asyncio.wrap_future(pending.answer), self._client._check_timeout)
        except TimeoutError:
            raise errors.unavailable() from None

    async def lookup(self, token: str | None, scope: str, **options: Unpack[LookupOptions]) -> "Grant":
        """`Client.lookup`, on a worker thread."""
        return await asyncio.to_thread(self._client.lookup, token, scope, **options)

    async def check_user(self, user_id: int, scope: str, **question: Unpack[Question]) -> "Grant":
        """`Client.check_user`, on a worker thread."""
        return await asyncio.to_thread(self._client.check_user, user_id, scope, **question)

    def stub_for(self, kind: Callable[[Any], Stub], token: str | None, *, reason: str = "") -> Stub:
        """`Client.stub_for`. It does no I/O: pass the stub's methods to `call`."""
        return self._client.stub_for(kind, token, reason=reason)

    async def call(self, method: Callable[[Request], Reply], request: Request) -> Reply:
        """Runs a method of a stub from `Client.stub` or `stub_for` on a worker thread."""
        return await asyncio.to_thread(method, request)

    async def iterate(self, items: Iterator[Item]) -> AsyncIterator[Item]:
        """Iterates `Client.each`, `Client.watch` or a stream on a worker thread.

        Close the client to end a watch that is waiting.
        """
        end: Any = object()
        while (item := await asyncio.to_thread(next, items, end)) is not end:
            yield item


def _require_ids(fields: Mapping[str, object]) -> None:
    for name, value in fields.items():
        # protobuf reads None as absent, which would turn the question into one about personal data.
        if name.endswith("_id") and (type(value) is not int or abs(value) > MAX_ID):
            raise errors.invalid(name, f"be an integer (a Python int) of at most {MAX_ID}")

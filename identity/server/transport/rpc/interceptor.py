"""Wraps every servicer method with authentication, input validation, limits, logging and error mapping.

A servicer has a `SERVICE` descriptor and a method for each RPC. The method gets the request and a `Caller` if
the RPC declares a scope. A public method gets the bare `CallMetadata` instead. So does a check, whose request
and response are encoded bytes. A paged check gets a `Caller`, whose JWT may be for the request's audience.
"""

import hashlib
import hmac
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import monotonic
from typing import Any, Protocol, cast

import grpc
import structlog
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from identity import errors, status
from identity.scopes import Scope, Verb, parse_scope
from identity.server.access.cached import CachedFacts
from identity.server.access.caller import Caller, CallMetadata, RetryKey
from identity.server.access.decision import require_audience
from identity.server.access.model import OWN_AUDIENCE, Credential
from identity.server.primitives import metrics, token_format
from identity.server.primitives.concurrency import ConcurrencyLimit
from identity.server.primitives.networks import Networks
from identity.server.primitives.paging import Page
from identity.server.primitives.startup import StartupError
from identity.server.stores.postgres.query_context import QueryContext, using_context
from identity.server.transport.error_mapping import error_for
from identity.server.transport.rpc import fields
from identity.server.transport.rpc.context import CallContext, Unreadable
from identity.server.transport.rpc.metadata import read_metadata
from identity.v1 import options_pb2

log = structlog.get_logger(__name__)

MAX_CALLS = 192
MAX_STREAMS = 64

# The checks that wait for a store only through the cache, which has its own concurrency limits.
_CACHED = ("Check", "BatchCheck")

_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")

# For a method that takes any credential. No token holds it, so its service must tell the gate what it needs.
_NO_SCOPE = Scope(Verb.READ, "")

_ANONYMOUS = 0  # All calls with no credential count as one user for the concurrency limits.

Method = Callable[[Any, Any], Any]


class Servicer(Protocol):
    @property
    def SERVICE(self) -> ServiceDescriptor: ...


class Interceptor:
    def __init__(self, cached: CachedFacts, page_secret: bytes, proxies: Networks) -> None:
        self._cached, self._page_secret, self._proxies = cached, page_secret, proxies
        self._calls = _concurrency_limit(MAX_CALLS, "calls")
        self._streams = _concurrency_limit(MAX_STREAMS, "streams")

    def handlers(self, servicer: Servicer) -> dict[str, "grpc.RpcMethodHandler[bytes, bytes]"]:
        return {rpc.name: self._handler(rpc, getattr(servicer, rpc.name)) for rpc in servicer.SERVICE.methods}

    def authenticate(self, context: CallContext) -> Credential:
        return self._cached.credential(read_metadata(context, self._proxies).bearer())

    def _handler(self, rpc: MethodDescriptor, method: Method) -> "grpc.RpcMethodHandler[bytes, bytes]":
        # Handlers take and return bytes. If gRPC did the parsing, a malformed request would be INTERNAL.
        auth = rpc.GetOptions().Extensions[options_pb2.auth]
        if auth.scope_in_request and not _is_paged(rpc):
            return grpc.unary_unary_rpc_method_handler(self._check(rpc, method))
        if not (auth.scope or auth.public or auth.any_credential or auth.scope_in_request):
            raise StartupError(f"{rpc.full_name} must declare its scope, or that it is public")
        try:
            scope = parse_scope(auth.scope) if auth.scope else None if auth.public else _NO_SCOPE
        except errors.InvalidArgument as error:
            raise StartupError(f"{rpc.full_name}: its {error.message}") from None

        def unary(data: bytes, context: CallContext) -> bytes:
            with _logged(rpc, context), self._open(rpc, scope, data, context) as opened:
                request, caller = opened
                if isinstance(caller, Caller) and caller.paging:
                    return caller.page.encoded(lambda page: method(request, replace(caller, paging=page)))
                reply: bytes = method(*opened).SerializeToString()
                return reply

        def stream(data: bytes, context: CallContext) -> Iterator[bytes]:
            with _logged(rpc, context), self._open(rpc, scope, data, context) as opened:
                for response in method(*opened):
                    if not context.is_active():
                        return
                    # An idle stream yields None now and then, so that it ends once its client has gone.
                    if response is not None:
                        yield response.SerializeToString()

        if rpc.server_streaming:
            return grpc.unary_stream_rpc_method_handler(stream)
        return grpc.unary_unary_rpc_method_handler(unary)

    def _check(self, rpc: MethodDescriptor, method: Method) -> Callable[[bytes, CallContext], bytes]:
        """Wraps a check, which authenticates, validates and encodes by itself.

        Only unexpected errors are logged.
        """
        name, cached = _short_name(rpc), rpc.name in _CACHED

        def check(data: bytes, context: CallContext) -> bytes:
            started, outcome = monotonic(), "OK"
            try:
                metadata = read_metadata(context, self._proxies)
                try:
                    if cached:
                        return cast(bytes, method(data, metadata))
                    with _slot(self._calls, self._cached.credential(metadata.bearer()).user_id, context):
                        return cast(bytes, method(data, metadata))
                except DecodeError:
                    self._cached.credential(metadata.bearer())
                    raise _malformed_request(rpc, data) from None
            except errors.IdentityError as error:
                outcome = error.status
                status.abort(context, error)
            except Exception as exception:
                mapped = error_for(exception, _request_id(context))
                outcome = mapped.status
                status.abort(context, mapped)
            finally:
                metrics.calls(name, outcome).observe(monotonic() - started)

        return check

    @contextmanager
    def _open(
        self, rpc: MethodDescriptor, scope: Scope | None, data: bytes, context: CallContext
    ) -> Iterator[tuple[Message, Caller | CallMetadata]]:
        metadata = read_metadata(context, self._proxies)
        concurrency = self._streams if rpc.server_streaming else self._calls
        if scope is None:
            with _slot(concurrency, _ANONYMOUS, context):
                yield _request(rpc, data), metadata
            return
        started = monotonic()
        credential = self._cached.credential(metadata.bearer())
        structlog.contextvars.bind_contextvars(
            user_id=str(credential.user_id), token_id=str(credential.token_id)
        )
        for_any_audience = (
            credential.audience and rpc.GetOptions().Extensions[options_pb2.auth].scope_in_request
        )
        audience = cast(Any, _request(rpc, data)).audience if for_any_audience else OWN_AUDIENCE
        require_audience(credential, audience)
        with _slot(concurrency, credential.user_id, context, monotonic() - started):
            request, caller = self._read(rpc, scope, data, metadata, credential)
            yield request, replace(caller, audience=audience) if for_any_audience else caller

    def _read(
        self, rpc: MethodDescriptor, scope: Scope, data: bytes, metadata: CallMetadata, credential: Credential
    ) -> tuple[Message, Caller]:
        if credential.rate_limit:
            self._cached.spend(credential)
        request = _request(rpc, data)
        return request, Caller(
            credential,
            _short_name(rpc),
            scope,
            metadata.override_reason(credential),
            _retry_key(rpc, request),
            self._page(rpc, request, credential.user_id),
            metadata.sender(),
            service_secret=metadata.service_secret,
        )

    def _page(self, rpc: MethodDescriptor, request: Any, user_id: int) -> Page | None:
        if not _is_paged(rpc):
            return None
        size, token = request.page_size, request.page_token
        request.ClearField("page_size")
        request.ClearField("page_token")
        return Page.read(
            size, token, hmac.digest(self._page_secret, b"%d:" % user_id + _hash(rpc, request), "sha256")
        )


def _is_paged(rpc: MethodDescriptor) -> bool:
    return "page_token" in rpc.input_type.fields_by_name


def _concurrency_limit(limit: int, what: str) -> ConcurrencyLimit:
    message = (
        f"a worker runs at most {limit} {what} at once, and gives one user no more slots than remain free"
    )
    return ConcurrencyLimit(limit, lambda: errors.over_limit(message))


@contextmanager
def _slot(
    concurrency: ConcurrencyLimit, user_id: int, context: CallContext, waited: float = 0
) -> Iterator[None]:
    with concurrency.share(user_id), using_context(QueryContext(user_id, context.is_active, waited=waited)):
        yield


def _request(rpc: MethodDescriptor, data: bytes) -> Message:
    try:
        request = GetMessageClass(rpc.input_type).FromString(data)
    except DecodeError:
        raise _malformed_request(rpc, data) from None
    request.DiscardUnknownFields()
    fields.normalize(request)
    return request


def _malformed_request(rpc: MethodDescriptor, data: bytes) -> errors.IdentityError:
    if isinstance(data, Unreadable):
        return data.error
    return errors.invalid("request", f"be a {rpc.input_type.name} message, with its text in UTF-8")


def _retry_key(rpc: MethodDescriptor, request: Message) -> RetryKey | None:
    request_id = getattr(request, "request_id", "")
    return RetryKey(request_id, _hash(rpc, request)) if request_id else None


def _hash(rpc: MethodDescriptor, request: Message) -> bytes:
    return hashlib.sha256(
        rpc.full_name.encode() + b":" + request.SerializeToString(deterministic=True)
    ).digest()


def _short_name(rpc: MethodDescriptor) -> str:
    return f"{rpc.containing_service.name}/{rpc.name}"


def _request_id(context: CallContext) -> str:
    sent = str(dict(context.invocation_metadata()).get("x-request-id", ""))
    return (
        sent if _REQUEST_ID.fullmatch(sent) and token_format.redacted(sent) == sent else secrets.token_hex(8)
    )


@contextmanager
def _logged(rpc: MethodDescriptor, context: CallContext) -> Iterator[None]:
    started, request_id, outcome = monotonic(), _request_id(context), "OK"
    structlog.contextvars.bind_contextvars(request_id=request_id, method=_short_name(rpc))
    try:
        yield
    except Exception as exception:
        error = error_for(exception, request_id)
        outcome = error.status
        status.abort(context, error)
    finally:
        seconds = monotonic() - started
        # How long a stream lasts is its client's choice, and says nothing about the server.
        metrics.calls(_short_name(rpc), outcome).observe(0 if rpc.server_streaming else seconds)
        log.info("call", status=outcome, ms=round(seconds * 1000, 1))
        structlog.contextvars.clear_contextvars()

"""A channel for the generated stubs that adds the credential, a deadline, safe retries and typed errors."""

import ipaddress
import random
import re
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import grpc
from google.protobuf import descriptor_pool

from identity import errors
from identity.saved_text import read_saved
from identity.status import from_wire
from identity.v1 import options_pb2

Metadata = Sequence[tuple[str, str]]
Request = TypeVar("Request")

# gRPC refuses metadata past 8 KiB, which would read as an outage and not as a bad token.
MAX_TOKEN = 7000

_TOKEN = re.compile(r"[!-~]+")
_OPTIONS = [
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.lb_policy_name", "round_robin"),
    # These end the connection to a frozen worker. The server accepts a ping every 5 s.
    ("grpc.keepalive_time_ms", 6000),
    ("grpc.keepalive_timeout_ms", 4000),
    ("grpc.http2.ping_timeout_ms", 4000),
]


@dataclass(frozen=True)
class Tls:
    """The PEM files for TLS. With no `ca_file` the usual roots are trusted.

    `cert_file` and `key_file` are for mutual TLS.
    """

    ca_file: str | Path | None = None
    cert_file: str | Path | None = None
    key_file: str | Path | None = None


def open_channel(address: str, tls: Tls | None) -> grpc.Channel:
    options = [*_OPTIONS, ("grpc.enable_http_proxy", int(not is_loopback(address)))]
    if tls is None:
        return grpc.insecure_channel(address, options)
    pems = [
        read_saved(Path(file)).encode() if file else None
        for file in (tls.ca_file, tls.key_file, tls.cert_file)
    ]
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems), options)


def is_loopback(address: str) -> bool:
    """Whether a host, with or without a port or a gRPC scheme, is this machine. No proxy could reach it."""
    host = re.sub(r"^(dns|ipv4|ipv6):(//[^/]*)?/?", "", address.strip().lower())
    host = re.sub(r"^\[(.*)\](:\d+)?$|^([^:]*):\d+$", r"\1\3", host).rstrip(".")
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback or ip.is_unspecified


def bare_token(text: str | None) -> str:
    """Returns the secret without `Bearer` and stray spaces. Raises if the text cannot be a token."""
    words = (text or "").replace("\ufeff", "").split()
    if words and words[0].lower() == "bearer":
        del words[0]
    if not words:
        raise errors.auth_required()
    if len(words) > 1 or len(words[0]) > MAX_TOKEN or not _TOKEN.fullmatch(words[0]):
        raise errors.invalid_token()
    return words[0]


def copy_of(message: Request) -> Request:
    original: Any = message
    copy: Request = type(original).FromString(original.SerializeToString())
    return copy


def pauses() -> Iterator[float]:
    ceiling = 0.05
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(2 * ceiling, 2)


def is_retryable(refusal: errors.IdentityError, *, repeatable: bool) -> bool:
    """Whether a refused call may be sent again.

    A conflict was rolled back. After UNAVAILABLE the call may or may not have run, so it must be repeatable.
    """
    return refusal.reason == "CONFLICT" or (repeatable and isinstance(refusal, errors.Unavailable))


@dataclass(frozen=True)
class Transport:
    """Wraps a channel for the generated stubs, with the two methods that they use."""

    channel: grpc.Channel
    metadata: Metadata
    timeout: float

    def unary_unary(self, method: str, **codecs: Any) -> Callable[..., Any]:
        send, reads = self.channel.unary_unary(method, **codecs), _is_read_only(method)

        def call(request: Any, timeout: float | None = None, metadata: Metadata = ()) -> Any:
            deadline = time.monotonic() + (self.timeout if timeout is None else timeout)
            if keyed := hasattr(request, "request_id"):
                request = copy_of(request)
                request.request_id = request.request_id or uuid.uuid4().hex
            waits = pauses()
            while True:
                pause = next(waits)
                try:
                    # Waiting for a connection is safe for every call, since nothing has been sent.
                    left = deadline - time.monotonic()
                    return send(request, left, (*self.metadata, *metadata), wait_for_ready=True)
                except grpc.RpcError as error:
                    refusal = from_wire(error)
                    safe = is_retryable(refusal, repeatable=reads or keyed or _was_never_handled(error))
                    if not safe or time.monotonic() + pause >= deadline:
                        raise refusal from error
                time.sleep(pause)

        return call

    def unary_stream(self, method: str, **codecs: Any) -> Callable[..., Any]:
        send = self.channel.unary_stream(method, **codecs)

        def call(request: Any, timeout: float | None = None, metadata: Metadata = ()) -> Iterator[Any]:
            replies = send(request, timeout, (*self.metadata, *metadata))
            try:
                yield from replies
            except grpc.RpcError as error:
                raise from_wire(error) from error
            finally:
                replies.cancel()

        return call


def _was_never_handled(error: grpc.RpcError) -> bool:
    """Whether gRPC ended the call before any handler got it, as when the server sheds load or drains.

    A call that is cut off at the end of the drain, or with its connection, is UNAVAILABLE.
    """
    return error.code() == grpc.StatusCode.CANCELLED and error.details() == "CANCELLED"


def _is_read_only(method: str) -> bool:
    rpc = descriptor_pool.Default().FindMethodByName(method[1:].replace("/", "."))
    auth = rpc.GetOptions().Extensions[options_pb2.auth]
    return bool(auth.scope.startswith("read:") or auth.scope_in_request or auth.any_credential)

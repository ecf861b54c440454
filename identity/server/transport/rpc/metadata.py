"""Reads a call's metadata."""

from urllib.parse import unquote

from identity.server.access.caller import CallMetadata
from identity.server.primitives import token_format
from identity.server.primitives.networks import Address, Networks, sender
from identity.server.transport.rpc.context import CallContext


def read_metadata(context: CallContext, proxies: Networks) -> CallMetadata:
    secret, reason, service_secret = None, "", ""
    for key, value in context.invocation_metadata():
        if key == "authorization":
            # Two credentials count as an invalid one: a proxy in front may have checked the other.
            secret = bearer_in(str(value)) if secret is None else ""
        elif key == "x-operator-reason":
            # The reason goes to the audit log, and someone may paste a secret into it.
            reason = token_format.redacted(str(value).strip())
        elif key == "x-service-authorization":
            service_secret = str(value)
    return CallMetadata(secret, reason, service_secret, lambda: _sender(context, proxies), context.is_active)


def bearer_in(authorization: str) -> str | None:
    """Returns the bearer token: None if there is no credential, and the invalid "" for another scheme."""
    scheme, _, rest = authorization.strip(" \t").partition(" ")
    return "" if scheme and scheme.lower() != "bearer" else rest.lstrip(" \t") or None


def peer_of(context: CallContext) -> str:
    """Returns the peer's address and port. gRPC gives ipv4:10.0.0.1:4711 or ipv6:%5B::1%5D:4711."""
    return unquote(context.peer()).partition(":")[2]


def _sender(context: CallContext, proxies: Networks) -> Address | None:
    forwarded = [str(value) for key, value in context.invocation_metadata() if key == "x-forwarded-for"]
    return sender(peer_of(context), forwarded, proxies)

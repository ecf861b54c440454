"""Who is calling, and what came with the call."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from identity import errors
from identity.isolation.crossing_audit import MAX_TEXT
from identity.scopes import Scope
from identity.server.access.decision import may_override
from identity.server.access.model import OWN_AUDIENCE, Credential
from identity.server.primitives.networks import Address
from identity.server.primitives.paging import Page


class CallMetadata(NamedTuple):
    """A call's metadata. No secret in it has been verified."""

    secret: str | None
    reason: str
    service_secret: str = ""  # From x-service-authorization.
    # The sender's address, past any configured proxies. Computed only when needed.
    sender: Callable[[], Address | None] = lambda: None
    is_active: Callable[[], bool] = lambda: True  # Whether the caller still waits for the answer.

    def bearer(self) -> str:
        if self.secret is None:
            raise errors.auth_required()
        return self.secret

    def override_reason(self, credential: Credential) -> str | None:
        """Returns the override's reason. It is None for anyone but an operator with admin:system."""
        if not self.reason or not may_override(credential):
            return None
        if len(self.reason) > MAX_TEXT or not self.reason.isprintable():
            raise errors.invalid("x-operator-reason", f"be at most {MAX_TEXT} printable characters")
        return self.reason


class RetryKey(NamedTuple):
    request_id: str
    fingerprint: bytes  # A hash of the method and the whole request.


@dataclass(frozen=True)
class Caller:
    """An authenticated caller, and the method being called.

    `credential` came from the cache. The gate reads the credential again in the call's own transaction.
    """

    credential: Credential
    method: str
    scope: Scope  # The scope that the method declares.
    reason: str | None = None  # Set only for an operator override.
    retry: RetryKey | None = None
    paging: Page | None = None
    address: Address | None = None
    audience: str = OWN_AUDIENCE  # Differs only in a call that asks on another service's behalf.
    service_secret: str = field(default="", repr=False)  # As in CallMetadata.

    @property
    def user_id(self) -> int:
        return self.credential.user_id

    @property
    def page(self) -> Page:
        assert self.paging, "the request has no page_token"
        return self.paging

"""A QR session, and the steps that each of its states allows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from identity import errors
from identity.server.access.fact_rows import RESTRICTED
from identity.server.access.transaction import Transaction
from identity.server.stores.postgres.sql import Sql

PAYLOAD, CLAIM = "kqrp_", "kqrc_"  # The prefixes of the two secrets.

State = Literal["waiting", "claimed", "approved", "denied", "redeemed", "expired"]

_ERRORS: dict[State, tuple[type[errors.IdentityError], str, str]] = {
    "waiting": (
        errors.FailedPrecondition,
        "QR_UNCLAIMED",
        "no device has claimed the session; scan it first",
    ),
    "claimed": (errors.FailedPrecondition, "QR_PENDING", "the user has not answered yet; ask again"),
    "approved": (errors.FailedPrecondition, "QR_APPROVED", "the session is already approved"),
    "denied": (errors.PermissionDenied, "QR_DENIED", "the user denied the session"),
    "redeemed": (
        errors.FailedPrecondition,
        "QR_REDEEMED",
        "the session is redeemed; revoke its device to undo that",
    ),
    "expired": (errors.FailedPrecondition, "QR_EXPIRED", "the session has expired; create another"),
}


@dataclass(frozen=True)
class QrSession:
    id: int
    user_id: int
    state: State
    created_unix: float
    expires_unix: float
    confirmation_code: str  # Empty until it is claimed.
    name: str
    platform: str
    address: str
    requested_scopes: Sequence[str]
    parent_id: int
    granted_scopes: Sequence[str]
    token_expires_unix: float
    # These two are stored for release 0.1.0, whose replicas mint from them.
    second_factor: bool
    rate_limit: int
    device_id: int | None

    @property
    def granted(self) -> list[str]:
        """The granted scopes, without the mark that a blocked approver leaves among them."""
        return [scope for scope in self.granted_scopes if scope != RESTRICTED]

    def require(self, *states: State) -> None:
        if self.state not in states:
            error_type, reason, message = _ERRORS[self.state]
            raise error_type(reason, message)


_SELECT = f"SELECT {', '.join(field.name for field in fields(QrSession))} FROM koder_id.qr_session"


def find_session(
    sql: Sql,
    user_id: int,
    column: Literal["id", "payload_hash", "claim_hash"],
    value: int | bytes,
    now: float,
) -> QrSession:
    """Returns the session with its state at `now`. The expired state is computed, never stored."""
    query = f"{_SELECT} WHERE user_id = :user_id AND {column} = :value"
    session = sql.one(QrSession, query, user_id=user_id, value=value)
    expired = now >= session.expires_unix and session.state not in ("denied", "redeemed")
    return replace(session, state="expired") if expired else session


def advance(
    tx: Transaction, session: QrSession, state: State, *, claim_hash: bytes = b"", **changes: Any
) -> QrSession:
    """Moves the session to `state`. Read the session under its user's lock, so each step happens once."""
    values = {"state": state, **changes} | ({"claim_hash": claim_hash} if claim_hash else {})
    tx.update("qr_session", {"user_id": session.user_id, "id": session.id}, values)
    tx.record("update", "qr_session", session.id, state=state)
    return replace(session, state=state, **changes)

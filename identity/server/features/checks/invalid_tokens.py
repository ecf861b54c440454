"""Tells an operator why a token is invalid. Anyone else only ever learns that it is."""

import math
from contextlib import suppress
from dataclasses import replace

import jwt

from identity import errors
from identity.server.access import decision, facts
from identity.server.access.audit_log import iso_time
from identity.server.access.cached import CachedFacts
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.fact_loader import Presented
from identity.server.access.gate import Gate
from identity.server.access.model import OWN_AUDIENCE, Credential
from identity.server.access.targets import RowsOf
from identity.server.access.token_prefixes import could_be_imported
from identity.server.directory import tokens, users
from identity.server.primitives import token_format as secrets


def may_be_told(credential: Credential) -> bool:
    return credential.audience in ("", OWN_AUDIENCE) and decision.may_read_system(credential)


class InvalidTokens:
    """Each method is a system call: the gate checks the operator again, and writes an audit row."""

    def __init__(self, cached: CachedFacts, gate: Gate) -> None:
        self._cached, self._gate = cached, gate

    def of_secret(self, caller: Caller, secret: str, audience: str) -> str:
        user_id, presented, secret = 0, None, secrets.as_sent(secret)
        with suppress(errors.Unauthenticated):
            user_id, presented = self._cached.parse(secret, fresh=True)
        with self._gate.read(replace(caller, scope=decision.READ_SYSTEM), RowsOf(user_id)) as tx:
            if presented and not user_id:
                user_id = tokens.imported_for(tx, presented.digest) or 0
            return _causes(tx, user_id, presented, audience) if presented else _unreadable(secret, tx.now)

    def of_user(self, caller: Caller, user_id: int) -> str:
        with self._gate.read(replace(caller, scope=decision.READ_SYSTEM), RowsOf(user_id)) as tx:
            return _joined(_owners_state(tx, user_id))


def _causes(tx: CallerTransaction, user_id: int, presented: Presented, audience: str) -> str:
    """Returns every cause, since fixing only the first would leave the token invalid."""
    claims = presented.claims
    column, value = ("id", claims.token_id) if claims else ("secret_hash", presented.digest)
    token = tx.first(tokens.Token, f"{tokens.SELECT} AND {column} = :value", user_id=user_id, value=value)
    if token is None:
        return "unknown: it was never issued here, or it has ended and been removed"
    causes = _owners_state(tx, user_id) | {
        "revoked": token.revoked_unix,
        "reported as leaked": token.reported_unix,
        "expired": None if tx.now < token.expires_unix else token.expires_unix,
    }
    told = [_joined(causes)]
    if claims and facts.is_revoked(tx, claims):
        told.append("the JWT or its client is on the revocation list")
    if claims and claims.audience != audience.strip():
        told.append(f"the JWT is for the audience {claims.audience}")
    subject = f"{'a JWT from ' if claims else ''}token {token.id} of user {user_id}"
    return f"{subject}: {'; '.join(filter(None, told)) or 'it has become valid since the check'}"


def _owners_state(tx: CallerTransaction, user_id: int) -> dict[str, float | None]:
    user = users.get_user(tx, user_id)
    return {"owner deleted": user.deleted_unix, "owner suspended": user.suspended_unix}


def _joined(times: dict[str, float | None]) -> str:
    return "; ".join(f"{cause} at {iso_time(unix)}" for cause, unix in times.items() if unix is not None)


def _unreadable(secret: str, now: float) -> str:
    if could_be_imported(secret):
        return "malformed: it starts with no prefix of this service, and with no imported prefix either"
    if not secret.startswith("ey"):
        return "malformed: it is cut short, mistyped, or not an access token of this service"
    with suppress(jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
        expires = jwt.decode(secret, options={"verify_signature": False}).get("exp", math.inf)
        if 0 < expires <= now:
            return f"a JWT that says it expired at {iso_time(expires)}"
    return "a JWT that is malformed, is not an access token, or has no valid signature of this service"

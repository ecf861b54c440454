"""The audit row that is committed before a transaction crosses scopes."""

import json
import secrets
from collections.abc import Mapping

from identity.isolation.ids import ScopeError, checked_id
from identity.isolation.names import ADMIN_ROLE, quoted_table

MAX_TEXT = 500
MAX_DETAILS = 32

_INSERT = """
    INSERT INTO {table} (id, home_id, actor_user_id, target_user_id, org_id, token_id,
                         action, resource, resource_id, payload)
    VALUES (:id, :home_id, :actor, :target_user_id, :org_id, :token_id,
            'read_admin', :resource, :resource_id, CAST(:payload AS jsonb))
"""


def audit_insert(
    actor: int,
    reason: str,
    *,
    target_user_id: int | None = None,
    org_id: int | None = None,
    token_id: int | None = None,
    resource: str = "system",
    resource_id: int | None = None,
    details: Mapping[str, str] | None = None,
    audit_table: str = "koder_id.audit_log",
) -> tuple[str, dict[str, object]]:
    """Check the arguments of `admin_tx`, and return the statement for its audit row, with the values."""
    actor = checked_id("actor", actor, lowest=0)
    ids = {
        "target_user_id": target_user_id,
        "org_id": org_id,
        "token_id": token_id,
        "resource_id": resource_id,
    }
    ids = {name: None if value is None else checked_id(name, value) for name, value in ids.items()}
    row: dict[str, object] = {
        **ids,
        "id": 1 + secrets.randbelow(2**53 - 1),
        "home_id": ids["org_id"] or ids["target_user_id"] or actor,
        "actor": actor,
        "resource": _checked_text("resource", resource),
        "payload": _payload(reason, {} if details is None else details),
    }
    return _INSERT.format(table=quoted_table(audit_table)), row


def require_admin_role(role: object) -> None:
    if role != ADMIN_ROLE:
        raise ScopeError(f"admin_tx needs an engine that connects as {ADMIN_ROLE}")


def require_written(rowcount: int) -> None:
    if rowcount != 1:  # A rule or trigger can drop a row without an error.
        raise ScopeError("the audit row was not written")


def _payload(reason: str, details: Mapping[str, str]) -> str:
    if not isinstance(details, Mapping) or len(details) > MAX_DETAILS:
        raise ScopeError(f"details must be a mapping of at most {MAX_DETAILS} entries")
    payload = {
        _checked_text("a key of details", key): _checked_text("a value of details", value, blank=True)
        for key, value in details.items()
    }
    if "reason" in payload:
        raise ScopeError("details must not have the key 'reason'")
    return json.dumps({"reason": _checked_text("reason", reason), **payload})


def _checked_text(name: str, value: object, *, blank: bool = False) -> str:
    if not isinstance(value, str):
        raise ScopeError(f"{name} must be text, not {type(value).__name__}")
    value = value.strip()
    if not value and not blank:
        raise ScopeError(f"{name} must not be blank")
    if len(value) > MAX_TEXT or not value.isprintable():
        raise ScopeError(f"{name} must be at most {MAX_TEXT} printable characters")
    return value

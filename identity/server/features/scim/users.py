"""Provisions, changes, deactivates and removes an org's users."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

from identity import errors
from identity.server.access import roles
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.model import Role
from identity.server.directory import deactivation, scim_records
from identity.server.directory.deletion import parked_role, remove_inactive_member
from identity.server.directory.memberships import ORG_MEMBERS
from identity.server.directory.names import EMAILS
from identity.server.directory.operators import is_another_operator
from identity.server.directory.users import profiles
from identity.server.directory.workspaces import leave_org
from identity.server.features.scim.accounts import Accounts, is_in_domains
from identity.server.features.scim.filters import Column
from identity.server.features.scim.models import MAX_NAME, User, checked_name, external_id_of, folded, id_in
from identity.server.features.scim.parsing import check_json
from identity.server.features.scim.service import Scim, Table, meta
from identity.server.primitives import normalize

MAX_USERS = 100_000
MAX_RECORD_BYTES = 16 * 1024

_IN_ORG = "koder_id.scim_user WHERE org_id = :org_id"
_COLUMNS = "user_id, attributes, created_unix, modified_unix"
_NOT_STORED = ("schemas", "id", "meta", "password", "groups")
_INSERT = """
INSERT INTO koder_id.scim_user (org_id, user_id, attributes, user_name, external_id, addresses, active,
    given_address, created_unix, modified_unix)
VALUES (:org_id, :user_id, CAST(:attributes AS jsonb), :user_name, :external_id, CAST(:addresses AS text[]),
    :active, :given_address, :now, :now)
"""
_UPDATE = """
UPDATE koder_id.scim_user SET attributes = CAST(:attributes AS jsonb), user_name = :user_name,
    external_id = :external_id, addresses = CAST(:addresses AS text[]), active = :active, modified_unix = :now
WHERE org_id = :org_id AND user_id = :user_id
"""


def _resource(user_id: int, attributes: Any, created_unix: float, modified_unix: float, **_: object) -> User:
    user = User.model_validate(attributes)
    user.id, user.meta = str(user_id), meta("User", created_unix, modified_unix)
    return user


USERS = Table(
    User,
    _COLUMNS,
    _IN_ORG,
    "created_unix, user_id",
    {
        "id": Column("user_id = CAST({} AS bigint)", id_in),
        "username": Column("user_name = {}", lambda value: folded(str(value))),
        "externalid": Column("external_id = {}"),
        "emails": Column("CAST({} AS text) = ANY (addresses)", lambda value: folded(str(value))),
        "active": Column("active = {}", TypeAdapter(bool).validate_python),
    },
    "groups",
    _resource,
)


class Users:
    def __init__(self, scim: Scim, accounts: Accounts) -> None:
        self._scim, self._accounts = scim, accounts

    def get(self, caller: Caller, user_id: int) -> User:
        with self._scim.read(caller) as tx:
            return _resource(**_row(tx, user_id))

    def create(self, caller: Caller, user: User) -> User:
        user.active = user.active is not False
        columns = _columns(user, user.active)
        with self._scim.read(caller) as tx:
            _require_room(tx, columns["user_name"])
            org_id, address = tx.place.org_id, _address(tx, user)
            # No other address is looked up, so nothing can show whether it has an account.
            holder_id = EMAILS.holder(tx, address) if address else None
        user_id = holder_id or self._accounts.create(org_id, address, _display_name(user))
        try:
            with self._scim.write(caller, user_id) as tx:
                _require_room(tx, columns["user_name"])
                if address != _address(tx, user) or (address and EMAILS.holder(tx, address) != user_id):
                    raise errors.conflict()
                _join(tx, user_id)
                given = None if holder_id else address
                tx.queue(_INSERT, **columns, org_id=org_id, user_id=user_id, given_address=given, now=tx.now)
                tx.record("create", "scim_user", user_id, target_user_id=user_id)
                if not user.active:
                    _deactivate(tx, user_id)
                return _resource(**_row(tx, user_id))
        except Exception:
            if not holder_id:
                # If this fails too, the account stays, and a retry finds it by its address.
                with suppress(Exception):
                    self._accounts.discard(org_id, user_id)
            raise

    def replace(self, caller: Caller, user_id: int, new: User) -> User:
        def change(old: User) -> User:
            new.active = old.active if new.active is None else new.active
            return new

        return self.update(caller, user_id, change)

    def update(self, caller: Caller, user_id: int, change: Callable[[User], User]) -> User:
        """Stores what `change` makes of the user. Without `active`, the user's access stays as it is."""
        with self._scim.write(caller, user_id) as tx:
            org_id, row = tx.place.org_id, _row(tx, user_id)
            user = change(_resource(**row))
            active = row["active"] if user.active is None else user.active
            columns = _columns(user, active)
            _require_free_name(tx, columns["user_name"], user_id)
            given, address = row["given_address"], _address(tx, user)
            moves = given is not None and address != given
            if moves and address != _address(tx, _resource(**row)):
                tx.require_may_grant(org_id)  # Whoever has the new address gets the membership.
            old, new = row["attributes"], json.loads(columns["attributes"])
            if fields := sorted(name for name in old | new if old.get(name) != new.get(name)):
                tx.queue(_UPDATE, **columns, org_id=org_id, user_id=user_id, now=tx.now)
                tx.record("update", "scim_user", user_id, target_user_id=user_id, fields=fields)
            if not active:
                _deactivate(tx, user_id)
            elif not row["active"]:
                deactivation.reactivate(tx, org_id, user_id)
            moves = moves and active and tx.may_grant(org_id) and not (address and EMAILS.holder(tx, address))
            stored = _resource(**_row(tx, user_id))
        if moves:
            self._accounts.change_address(org_id, user_id, given, address)
        return stored

    def delete(self, caller: Caller, user_id: int) -> None:
        with self._scim.write(caller, user_id) as tx:
            org_id = tx.place.org_id
            _row(tx, user_id)
            role = _role_to_take(tx, user_id)
            deactivation.pass_on_workspaces(tx, org_id, user_id)
            if ORG_MEMBERS.role_of(tx, org_id, user_id):
                leave_org(tx, org_id, user_id)
            elif role:
                remove_inactive_member(tx, org_id, user_id)
            else:  # Release 0.1.0 removed the user from the org, and left their record.
                scim_records.delete_record(tx, org_id, user_id)


def _row(tx: CallerTransaction, user_id: int) -> dict[str, Any]:
    query = f"SELECT {_COLUMNS}, active, given_address FROM {_IN_ORG} AND user_id = :id"
    return tx.one(dict, query, org_id=tx.place.org_id, id=user_id)


def _columns(user: User, active: bool) -> dict[str, Any]:
    attributes = {name: value for name, value in user.model_dump().items() if name not in _NOT_STORED}
    check_json(attributes)  # A PATCH's path can bring text of its own.
    text = json.dumps(attributes, ensure_ascii=False)
    if len(text.encode()) > MAX_RECORD_BYTES:
        raise errors.invalid("a user's attributes", f"be at most {MAX_RECORD_BYTES} bytes")
    return {
        "attributes": text,
        "user_name": folded(checked_name(user.user_name, "userName")),
        "external_id": external_id_of(user),
        "addresses": [folded(each.value) for each in user.emails or () if each.value],
        "active": active,
    }


def _address(tx: CallerTransaction, user: User) -> str:
    """Returns the primary e-mail address if it is in the org's domains, else the userName if so, else ""."""
    emails = sorted(user.emails or (), key=lambda each: (not each.primary, each.type != "work"))
    for text in [*(each.value for each in emails[:1]), user.user_name]:
        with suppress(errors.InvalidArgument):
            address = normalize.email((text or "").strip(), "emails")
            if is_in_domains(tx, tx.place.org_id, address):
                return address
    return ""


def _display_name(user: User) -> str:
    name = user.name
    full = name and (name.formatted or f"{name.given_name or ''} {name.family_name or ''}")
    return normalize.UNPRINTABLE.sub(" ", user.display_name or full or "").strip()[:MAX_NAME]


def _require_room(tx: CallerTransaction, user_name: str) -> None:
    tx.require_may_grant(tx.place.org_id)
    _require_free_name(tx, user_name, 0)
    tx.enforce_limit(MAX_USERS, "provisioned users in an org", _IN_ORG, org_id=tx.place.org_id)


def _require_free_name(tx: CallerTransaction, user_name: str, user_id: int) -> None:
    query = f"SELECT user_id FROM {_IN_ORG} AND user_name = :name"
    if tx.value(query, org_id=tx.place.org_id, name=user_name) not in (None, user_id):
        raise errors.taken("userName")


def _join(tx: CallerTransaction, user_id: int) -> None:
    """Makes the account a member, unless it is one. The refusal does not say which rule refused."""
    org_id, profile = tx.place.org_id, profiles(tx, [user_id]).get(user_id)
    is_provisioned = tx.value(f"SELECT 1 FROM {_IN_ORG} AND user_id = :id", org_id=org_id, id=user_id)
    if is_provisioned or not profile or profile.service_org_id or is_another_operator(tx, user_id):
        raise errors.taken("email")
    if not ORG_MEMBERS.role_of(tx, org_id, user_id):
        ORG_MEMBERS.add(tx, org_id, user_id, Role.MEMBER)


def _deactivate(tx: CallerTransaction, user_id: int) -> None:
    _role_to_take(tx, user_id)
    deactivation.deactivate(tx, tx.place.org_id, user_id)


def _role_to_take(tx: CallerTransaction, user_id: int) -> Role:
    """Returns the user's role. Refuses an owner, as RemoveOrgMember does: no service account is one."""
    role = ORG_MEMBERS.role_of(tx, tx.place.org_id, user_id) or parked_role(tx, tx.place.org_id, user_id)
    try:
        roles.require_may_change_org_role(tx.role, role, Role.NONE)
    except errors.PermissionDenied as error:
        why = "the user is an owner of the org; an owner must first give them another role"
        raise errors.PermissionDenied(error.reason, why) from None
    return role

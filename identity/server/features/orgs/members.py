"""Adds, lists, updates and removes an org's members."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from identity import errors
from identity.server.access import facts, roles
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.gate import Gate
from identity.server.access.model import Place, Role
from identity.server.access.roles import BY_SENIORITY
from identity.server.access.targets import MemberOf
from identity.server.directory import cascade
from identity.server.directory.deletion import delete_org, parked_role, remove_inactive_member, was_handed
from identity.server.directory.memberships import ORG_MEMBERS, Member, has_another_owner
from identity.server.directory.service_account_lookup import AccountLookup
from identity.server.directory.service_accounts import delete_account
from identity.server.directory.tokens import Token
from identity.server.directory.users import is_active, profiles
from identity.server.directory.workspaces import leave_org
from identity.server.primitives.paging import Listing


class OrgMembers:
    def __init__(self, gate: Gate, service_accounts: AccountLookup) -> None:
        self._gate, self._service_accounts = gate, service_accounts

    def add(self, caller: Caller, org_id: int, user_id: int, role: Role) -> Member:
        with self._gate.write(caller, MemberOf(Place(org_id), user_id)) as tx:
            _require_eligible(tx, user_id, role)
            ORG_MEMBERS.add(tx, org_id, user_id, role)
            return ORG_MEMBERS.get(tx, org_id, user_id)

    def get(self, caller: Caller, org_id: int, user_id: int) -> Member:
        with self._gate.read_object(caller, Place(org_id), _member(user_id)) as (_, member):
            return member

    def list(self, caller: Caller, org_id: int) -> Listing[Member]:
        with self._gate.read(caller, Place(org_id)) as tx:
            return ORG_MEMBERS.page(tx, org_id)

    def update(self, caller: Caller, org_id: int, user_id: int, role: Role) -> Member:
        with self._gate.write_object(caller, MemberOf(Place(org_id), user_id), _member(user_id)) as (
            tx,
            member,
        ):
            _require_may_change(tx, member, role)
            if member.is_service_account:
                roles.require_service_account_role(role)
            if role != member.role:
                ORG_MEMBERS.set_role(tx, org_id, user_id, member.role, role)
            return replace(member, role=role)

    def remove(self, caller: Caller, org_id: int, user_id: int, revoke: bool = False) -> Sequence[Token]:
        """Removes a member, whose user may be deleted.

        Returns the service-account tokens that they may hold. `revoke` ends those, and all that those made.
        """
        leaving = user_id == caller.user_id and not revoke
        account = self._service_accounts.target(caller, user_id)
        is_own_account = account is not None and account.place == Place(org_id)
        target = account if account and is_own_account else MemberOf(Place(org_id), user_id)
        find = partial(_role_to_remove, user_id=user_id)
        with self._gate.write_object(caller, target, find, roles.to_remove_member(leaving=leaving)) as (
            tx,
            found,
        ):
            role, inactive = found
            allowed = not leaving or tx.override or bool(tx.within_policy([tx.place]))
            roles.require_may_change_org_role(tx.role, role, Role.NONE)
            if role == Role.OWNER and not inactive and not has_another_owner(tx, org_id, user_id):
                if allowed or not was_handed(tx, org_id, user_id):
                    raise _last_owner()
                if not _pass_on(tx, user_id):
                    return []
            made = (
                cascade.through_accounts(tx, org_id, user_id) if roles.manages(tx.role) and allowed else set()
            )
            if is_own_account:
                delete_account(tx, org_id, user_id)
            revoked = cascade.end(tx, made, "minter_removed") if revoke else []
            if inactive:
                remove_inactive_member(tx, org_id, user_id)
            elif not is_own_account:
                leave_org(tx, org_id, user_id)
            held = [token for token in revoked if token.expires_unix > tx.now] or cascade.live_tokens(
                tx, made
            )
            return sorted(held, key=lambda token: token.created_unix)


def _require_eligible(tx: CallerTransaction, user_id: int, role: Role) -> None:
    user = profiles(tx, [user_id]).get(user_id)
    if user is None:
        raise errors.not_found()
    if user.service_org_id:
        if user.service_org_id != tx.place.org_id:
            raise errors.FailedPrecondition(
                "SERVICE_ACCOUNT", "a service account is in its own org only; create one in this org"
            )
        roles.require_service_account_role(role)


def _require_may_change(tx: CallerTransaction, member: Member, new_role: Role) -> None:
    roles.require_may_change_org_role(tx.role, member.role, new_role)
    steps_down = member.role == Role.OWNER and new_role != Role.OWNER
    if steps_down and not has_another_owner(tx, tx.place.org_id, member.user_id):
        raise _last_owner()


def _member(user_id: int) -> Callable[[CallerTransaction], Member]:
    return lambda tx: ORG_MEMBERS.get(tx, tx.place.org_id, user_id)


def _last_owner() -> errors.FailedPrecondition:
    return errors.FailedPrecondition("LAST_OWNER", "this is the org's last owner; make another first")


def _role_to_remove(tx: CallerTransaction, user_id: int) -> tuple[Role, bool]:
    """Returns the member's role, and whether their user is deleted or deactivated."""
    if role := ORG_MEMBERS.role_of(tx, tx.place.org_id, user_id):
        return role, False
    if role := parked_role(tx, tx.place.org_id, user_id):
        return role, True
    raise errors.not_found()


def _pass_on(tx: CallerTransaction, owner_id: int) -> bool:
    """Frees a last owner whom the org's policies lock out, and who therefore cannot make another owner.

    The senior active person becomes the owner, or else the senior suspended one. With no other person, the
    org is deleted and this returns False.
    """
    org_id = tx.place.org_id
    others = f"""SELECT user_id, role FROM koder_id.org_member WHERE org_id = :org_id AND user_id <> :id
        ORDER BY {BY_SENIORITY}, user_id"""
    heir = None
    for member in tx.run(others, org_id=org_id, id=owner_id):
        if (user := profiles(tx, [member.user_id]).get(member.user_id)) and not user.service_org_id:
            if is_active(tx, member.user_id):
                heir = member
                break
            heir = heir or member
    if heir:
        ORG_MEMBERS.set_role(tx, org_id, heir.user_id, Role.stored(heir.role), Role.OWNER)
        return True
    if org_id == facts.system_org(tx):
        raise _last_owner()
    delete_org(tx, org_id)
    return False

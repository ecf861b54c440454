"""The rules of a workspace's membership."""

from dataclasses import replace

from identity import errors
from identity.isolation import tenant_tx
from identity.server.access.caller import Caller
from identity.server.access.gate import Gate
from identity.server.access.model import Place, Role
from identity.server.access.tx import Tx
from identity.server.access.work import Work
from identity.server.members.roster import ORG_MEMBERS, WORKSPACE_MEMBERS, Member, require_active
from identity.server.paging import Listing
from identity.server.users.rows import profiles
from identity.server.workspaces.rows import Workspace, delete_workspaces, get_workspace

_ROLES_IN_ORG = """
SELECT m.workspace_id, m.role FROM koder_id.workspace_member m
JOIN koder_id.workspace w ON w.id = m.workspace_id
WHERE m.koder_user_id = :user_id AND w.org_id = :org_id
"""
_HEIRS = """
SELECT koder_user_id FROM koder_id.workspace_member WHERE workspace_id = :id
ORDER BY array_position(ARRAY['admin', 'member', 'viewer'], role), joined_unix, koder_user_id
"""


class WorkspaceMembers:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def add(self, caller: Caller, workspace_id: int, user_id: int, role: Role) -> Member:
        with self._gate.write(
            caller, Place(workspace_id=workspace_id), member_id=user_id, deferred=True
        ) as tx:
            ORG_MEMBERS.get(tx, tx.place.org_id, user_id)
            tx.authorize()
            refuse_change_of_owner(tx, role)
            WORKSPACE_MEMBERS.add(tx, workspace_id, user_id, role)
            return WORKSPACE_MEMBERS.get(tx, workspace_id, user_id)

    def get(self, caller: Caller, workspace_id: int, user_id: int) -> Member:
        with self._gate.read(caller, Place(workspace_id=workspace_id), deferred=True) as tx:
            member = WORKSPACE_MEMBERS.get(tx, workspace_id, user_id)
            tx.authorize()
            return member

    def list(self, caller: Caller, workspace_id: int) -> Listing[Member]:
        with self._gate.read(caller, Place(workspace_id=workspace_id)) as tx:
            return WORKSPACE_MEMBERS.page(tx, workspace_id, caller.page)

    def update(self, caller: Caller, workspace_id: int, user_id: int, role: Role) -> Member:
        with self._gate.write(
            caller, Place(workspace_id=workspace_id), member_id=user_id, deferred=True
        ) as tx:
            member = WORKSPACE_MEMBERS.get(tx, workspace_id, user_id)
            tx.authorize()
            if role != member.role:
                refuse_change_of_owner(tx, member.role, role)
                WORKSPACE_MEMBERS.set_role(tx, workspace_id, user_id, role)
            return replace(member, role=role)

    def remove(self, caller: Caller, workspace_id: int, user_id: int) -> None:
        target = Place(workspace_id=workspace_id)
        least = Role.VIEWER if user_id == caller.user_id else Role.ADMIN
        with self._gate.write(caller, target, role=least, member_id=user_id, deferred=True) as tx:
            member = WORKSPACE_MEMBERS.get(tx, workspace_id, user_id)
            tx.authorize()
            refuse_change_of_owner(tx, member.role)
            WORKSPACE_MEMBERS.remove(tx, workspace_id, user_id)

    def transfer(self, caller: Caller, workspace_id: int, user_id: int) -> Workspace:
        target = Place(workspace_id=workspace_id)
        with self._gate.write(caller, target, role=Role.OWNER, member_id=user_id, deferred=True) as tx:
            member = WORKSPACE_MEMBERS.get(tx, workspace_id, user_id)
            tx.authorize()
            if member.role != Role.OWNER:
                require_active(tx, user_id)
                WORKSPACE_MEMBERS.set_role(
                    tx, workspace_id, get_workspace(tx, workspace_id).owner_id, Role.ADMIN
                )
                make_owner(tx, workspace_id, user_id)
                tx.record("update", "workspace", workspace_id, target_user_id=user_id, fields=["owner_id"])
            return get_workspace(tx, workspace_id)


def leave_all(tx: Work, org_id: int, user_id: int) -> None:
    """Takes a user out of an org's workspaces. Each that they own gets an heir, or is deleted."""
    with tenant_tx(tx.connection.engine, user_id):
        roles = tx.run(_ROLES_IN_ORG, user_id=user_id, org_id=org_id)
    abandoned = []
    for workspace_id, role in roles:
        with tx.granted([workspace_id], write=True):
            WORKSPACE_MEMBERS.remove(tx, workspace_id, user_id)
            if Role.stored(role) != Role.OWNER:
                continue
            if heir := _heir(tx, workspace_id):
                make_owner(tx, workspace_id, heir)
            else:
                abandoned.append(workspace_id)
                tx.record("delete", "workspace", workspace_id)
    delete_workspaces(tx, org_id, abandoned)
    tx.outdate("workspace", *abandoned)


def make_owner(tx: Work, workspace_id: int, user_id: int) -> None:
    """The former owner has already been removed or demoted."""
    WORKSPACE_MEMBERS.set_role(tx, workspace_id, user_id, Role.OWNER)
    tx.update("workspace", {"id": workspace_id}, {"owner_id": user_id})


def _heir(tx: Work, workspace_id: int) -> int | None:
    """A deleted user has no profile, and inherits nothing."""
    return next((id_ for id_ in tx.column(_HEIRS, id=workspace_id) if profiles(tx, [id_])), None)


def refuse_change_of_owner(tx: Tx, *roles: Role) -> None:
    if Role.OWNER in roles:
        if tx.role < Role.OWNER:
            raise errors.insufficient_role()
        raise errors.FailedPrecondition("ONE_OWNER", "a workspace has exactly one owner; transfer it first")

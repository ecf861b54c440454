"""Deletes a user or an org, and cascades to the workspaces, memberships and service accounts affected."""

from typing import Any

from identity import errors
from identity.server.access import facts
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.locks import lock_org
from identity.server.access.model import Place, Role
from identity.server.access.policy_exceptions import Exempt
from identity.server.access.transaction import Change, Transaction
from identity.server.directory import bindings, cascade, places, scim_records
from identity.server.directory.deactivation import pass_on_workspaces
from identity.server.directory.memberships import (
    ORGS_OF_USER,
    before_operator_leaves,
    has_another_owner,
    record_departure,
)
from identity.server.directory.past_windows import remember_window
from identity.server.directory.restore_records import (
    park_org_members,
    park_workspace_members,
    record_cascaded_delete,
)
from identity.server.directory.users import mark_deleted
from identity.server.directory.workspaces import delete_workspaces, in_grants
from identity.server.primitives.clock import DAY
from identity.server.stores.cache import tags

_PARKED_ORGS = "SELECT org_id FROM koder_id.parked_member WHERE user_id = :id"
_DEACTIVATED_IN = "SELECT org_id FROM koder_id.deactivated_member WHERE user_id = :id AND workspace_id = 0"
_WORKSPACES = """
SELECT m.workspace_id, m.role, (
    SELECT in_org FROM koder_id.place WHERE kind = 'workspace' AND id = m.workspace_id
) AS org_id FROM koder_id.workspace_member m WHERE m.koder_user_id = :id
"""
_OTHER_IN_ORG = "SELECT 1 FROM koder_id.org_member WHERE org_id = :org_id AND user_id <> :id"
_SHARED_WORKSPACE = f"""
SELECT COALESCE((
    SELECT workspace_id FROM koder_id.workspace_member
    WHERE workspace_id = ANY (CAST(:ids AS bigint[])) AND koder_user_id <> :id LIMIT 1
), (
    SELECT workspace_id FROM koder_id.held_binding
    WHERE org_id = :org_id AND workspace_id = ANY (CAST(:ids AS bigint[])) AND user_id <> :id
        AND {bindings.UNEXPIRED} AND {bindings.PLACE_EXISTS} LIMIT 1
))
"""

MAX_RETENTION = 366 * DAY


def delete_user(tx: CallerTransaction, user_id: int) -> None:
    """Deletes a user. The user must be locked, so that nobody can add them to anything meanwhile."""
    # Deleted orgs are locked too: an org's restore must see this user either live throughout, or deleted.
    org_ids = sorted(tx.column(f"{ORGS_OF_USER} UNION {_PARKED_ORGS} UNION {_DEACTIVATED_IN}", id=user_id))
    for org_id in org_ids:
        lock_org(tx, org_id)
    before_operator_leaves(tx, user_id)
    workspaces = tx.run(_WORKSPACES, id=user_id)
    for org_id in sorted(tx.column(ORGS_OF_USER, id=user_id)):
        with tx.inside(org_id, Exempt.LEAVING):
            if tx.value(f"{_OTHER_IN_ORG} LIMIT 1", org_id=org_id, id=user_id):
                _leave(tx, org_id, user_id, [row for row in workspaces if row.org_id == org_id])
            else:
                # Without this check, a token that the org's policy refuses could delete the org.
                if not tx.override and not was_handed(tx, org_id, user_id):
                    tx.require_policy_of(org_id, Role.OWNER)
                delete_org(tx, org_id)
                record_cascaded_delete(tx, "org", [org_id], "user", user_id)
    # A deactivated owner cannot transfer a workspace, and the org must not block their deletion.
    for org_id in tx.column(_DEACTIVATED_IN, id=user_id):
        with tx.inside(org_id, Exempt.LEAVING):
            pass_on_workspaces(tx, org_id, user_id)
    # Leaving has done this in the live orgs. A deleted org could be restored without the user.
    for org_id in org_ids:
        if not facts.locate(tx, ("org", org_id)):
            with tx.inside(org_id, Exempt.LEAVING):
                cascade.end_org_webhooks(tx, org_id, user_id)
                cascade.end_derived_bindings(tx, org_id, user_id)
    mark_deleted(tx, [user_id])


def delete_org(tx: Transaction, org_id: int) -> None:
    """Deletes an org with its workspaces and service accounts. The org must be locked and in scope."""
    live = tx.column(
        "SELECT id FROM koder_id.workspace WHERE org_id = :id AND deleted_unix IS NULL", id=org_id
    )
    delete_workspaces(tx, org_id, live)
    record_cascaded_delete(tx, "workspace", live, "org", org_id)
    tx.tell_members(
        Place(org_id), tx.column("SELECT user_id FROM koder_id.org_member WHERE org_id = :id", id=org_id)
    )
    park_org_members(tx, org_id)
    _delete_service_accounts(tx, org_id)
    tx.update("org", {"id": org_id}, {"deleted_unix": tx.now})
    places.remove(tx, "org", org_id)
    tx.record("delete", "org", org_id, org_id=org_id)
    tx.invalidate_cache(tags.org(org_id))


def was_handed(tx: Transaction, org_id: int, user_id: int) -> bool:
    """Returns whether this owner joined an org that someone else created, perhaps unasked."""
    query = """SELECT joined_unix > o.created_unix
        FROM koder_id.org_member JOIN koder_id.org o ON o.id = org_id
        WHERE org_id = :org_id AND user_id = :id"""
    return bool(tx.value(query, org_id=org_id, id=user_id))


def parked_role(tx: Transaction, org_id: int, user_id: int) -> Role:
    """Returns the role in a live org that a deleted or deactivated user would get back, or NONE."""
    where = "WHERE org_id = :org_id AND workspace_id = 0 AND user_id = :id"
    query = f"""SELECT role FROM koder_id.parked_member {where}
        UNION ALL SELECT role FROM koder_id.deactivated_member {where}"""
    return Role.stored(tx.value(query, org_id=org_id, id=user_id))


def remove_inactive_member(tx: Transaction, org_id: int, user_id: int) -> None:
    """Keeps a deleted or deactivated user from coming back into the org."""
    pass_on_workspaces(tx, org_id, user_id)
    scim_records.delete_record(tx, org_id, user_id)
    remember_window(tx, org_id, [user_id])
    tx.run(
        "DELETE FROM koder_id.parked_member WHERE org_id = :org_id AND user_id = :id",
        org_id=org_id,
        id=user_id,
    )
    cascade.leave_org(tx, org_id, user_id)
    record_departure(tx, org_id, user_id)


def _leave(tx: Transaction, org_id: int, user_id: int, workspaces: list[Any]) -> None:
    if not has_another_owner(tx, org_id, user_id):
        raise _only_owner("org", org_id, "make another owner")
    owned = [row.workspace_id for row in workspaces if row.role == "owner"]
    joined = [row.workspace_id for row in workspaces if row.role != "owner"]
    for ids in in_grants(owned):
        with tx.granted(ids):
            if shared := tx.value(_SHARED_WORKSPACE, org_id=org_id, ids=ids, id=user_id, now=tx.now):
                raise _only_owner("workspace", shared, "transfer it")
    for ids in in_grants(joined):
        park_workspace_members(tx, org_id, ids, user_id)
    delete_workspaces(tx, org_id, owned)
    record_cascaded_delete(tx, "workspace", owned, "user", user_id)
    tx.record_each("delete", "workspace_member", [Change(id_, user_id, org_id) for id_ in joined])
    tx.record_each("delete", "workspace", [Change(id_, None, org_id) for id_ in owned])
    tx.invalidate_in_org(org_id, list(map(tags.workspace, owned)))
    park_org_members(tx, org_id, user_id)
    record_departure(tx, org_id, user_id)


def _only_owner(kind: str, id_: int, remedy: str) -> errors.FailedPrecondition:
    return errors.FailedPrecondition(
        "ONLY_OWNER",
        f"the user is the only owner of {kind} {id_}, which others use; {remedy} or delete it first",
        {f"{kind}_id": str(id_)},
    )


def _delete_service_accounts(tx: Transaction, org_id: int) -> None:
    live = 'SELECT id FROM koder_id."user" WHERE service_org_id = :id AND deleted_unix IS NULL'
    if service_account_ids := tx.column(live, id=org_id):
        mark_deleted(tx, service_account_ids, org_id)
        record_cascaded_delete(tx, "user", service_account_ids, "org", org_id)

"""Adds and removes a group's members, at a cost that does not grow with the group. Hold the org's lock."""

from collections.abc import Collection, Mapping

from identity import errors
from identity.server.access.audit_log import Action
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.transaction import Change
from identity.server.directory import bindings, cascade
from identity.server.directory.org_objects import GROUPS
from identity.server.stores.cache import tags

MAX_MEMBERS = 100_000
MAX_GROUPS_OF_USER = 1000

IN_GROUP = "koder_id.group_member WHERE org_id = :org_id AND group_id = :group_id"

# Of more users than this, only those who have made something are examined, as when a group is deleted.
_FEW = 100
_USERS = "user_id = ANY (CAST(:ids AS bigint[]))"
_BINDINGS = f"{bindings.SELECT} AND group_id = :group_id"
_WITH_SINCE = "unnest(CAST(:ids AS bigint[]), CAST(:since AS float8[]))"
# Rows from an earlier membership of the org. See the column member_since.
_DELETE_STALE = f"""
DELETE FROM koder_id.group_member
WHERE org_id = :org_id AND {_USERS} AND (user_id, member_since) NOT IN (SELECT * FROM {_WITH_SINCE})
"""
_INSERT = f"""
INSERT INTO koder_id.group_member (org_id, group_id, user_id, member_since, joined_unix)
SELECT CAST(:org_id AS bigint), CAST(:group_id AS bigint), *, CAST(:now AS float8) FROM {_WITH_SINCE}
ON CONFLICT DO NOTHING RETURNING user_id
"""
_IN_TOO_MANY = f"""
SELECT 1 FROM koder_id.group_member WHERE org_id = :org_id AND {_USERS}
GROUP BY user_id HAVING count(*) > :most LIMIT 1
"""


def add_members(tx: CallerTransaction, group_id: int, member_since: Mapping[int, float]) -> list[int]:
    """Adds users, given when each joined the org. Returns those who were not yet in the group."""
    key = {"org_id": tx.place.org_id, "group_id": group_id}
    tx.require_may_grant(tx.place.org_id)
    if tx.credential.barred_in:
        for binding in tx.all(bindings.from_row, _BINDINGS, **key):
            tx.require_may_grant(binding.workspace_id)
    users = {"ids": list(member_since), "since": list(member_since.values())}
    tx.queue(_DELETE_STALE, **key, **users)
    added: list[int] = tx.column(_INSERT, **key, **users, now=tx.now)
    if added:
        _count(tx, group_id, len(added))
        if tx.value(_IN_TOO_MANY, **key, ids=added, most=MAX_GROUPS_OF_USER):
            raise errors.over_limit(f"the limit is {MAX_GROUPS_OF_USER:,} groups of one user in an org")
    _record(tx, "create", group_id, added)
    return added


def remove_members(tx: CallerTransaction, group_id: int, user_ids: Collection[int]) -> list[int]:
    """Removes users, and closes the ways back of any whom the group made admins. Returns who was in it."""
    org_id = tx.place.org_id
    key = {"org_id": org_id, "group_id": group_id}
    query = f"DELETE FROM {IN_GROUP} AND {_USERS} RETURNING user_id"
    removed: list[int] = tx.column(query, **key, ids=list(user_ids))
    _record(tx, "delete", group_id, removed)
    for binding in tx.all(bindings.from_row, f"{_BINDINGS} AND role = 'admin'", **key) if removed else ():
        if binding.expires_unix:
            made = "created_by = ANY (CAST(:ids AS bigint[])) AND source_binding_id = :id"
            cascade.end_bindings(tx, org_id, made, "source_ended", ids=removed, id=binding.id)
        for user_id in removed if len(removed) <= _FEW else cascade.makers_among(tx, org_id, removed):
            cascade.after_binding_lost(tx, binding, user_id)
    return removed


def delete_group(tx: CallerTransaction, group_id: int) -> None:
    cascade.end_bindings(tx, tx.place.org_id, "group_id = :id", "group_deleted", id=group_id)
    tx.queue(f"DELETE FROM {IN_GROUP}", org_id=tx.place.org_id, group_id=group_id)
    GROUPS.delete(tx, group_id)


def _count(tx: CallerTransaction, group_id: int, added: int) -> None:
    """Applies the limit on members. It counts them only when the stored upper bound passes the limit."""
    key = {"org_id": tx.place.org_id, "id": group_id}
    at_most = tx.value(
        """UPDATE koder_id.org_group SET members_at_most = members_at_most + :added
        WHERE org_id = :org_id AND id = :id RETURNING members_at_most""",
        **key,
        added=added,
    )
    if at_most is None or at_most > MAX_MEMBERS:
        count = tx.value(f"SELECT count(*) FROM {IN_GROUP}", org_id=tx.place.org_id, group_id=group_id)
        if count > MAX_MEMBERS:
            raise errors.over_limit(f"the limit is {MAX_MEMBERS:,} members of a group")
        tx.update("org_group", key, {"members_at_most": count})


def _record(tx: CallerTransaction, action: Action, group_id: int, user_ids: Collection[int]) -> None:
    org_id = tx.place.org_id
    tx.record_each(action, "group_member", [Change(group_id, user_id, org_id) for user_id in user_ids])
    tx.invalidate_in_org(org_id, list(map(tags.user, user_ids)))

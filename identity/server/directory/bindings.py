"""The role_binding table: reads, inserts and deletes bindings, and finds the ones that a user holds."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from identity.isolation.settings import of_org
from identity.server.access import fact_rows
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.model import Binding, Place, Role
from identity.server.access.transaction import Transaction
from identity.server.directory import provenance
from identity.server.primitives.paging import Keyset
from identity.server.stores.cache import tags
from identity.server.stores.postgres.sql import Sql

COLUMNS = """id, org_id, workspace_id, project_id, user_id, member_since, group_id, role, custom_role_id,
    expires_unix, created_unix, created_by, barred_user_id, source_binding_id"""
SELECT = f"SELECT {COLUMNS} FROM koder_id.role_binding WHERE org_id = :org_id"
UNEXPIRED = "(expires_unix IS NULL OR expires_unix > :now)"
# Whether the row's workspace, or its project if it has one, is not deleted.
PLACE_EXISTS = """EXISTS (SELECT FROM koder_id.place p WHERE p.id = COALESCE(project_id, workspace_id)
    AND p.kind = CASE WHEN project_id IS NULL THEN 'workspace' ELSE 'project' END)"""
BY_PLACE = Keyset("workspace_id", "project_id", types=["bigint", "bigint"])

_IDS = "ANY (CAST(:ids AS bigint[]))"
_ORGS = """
SELECT org_id FROM koder_id.group_member WHERE user_id = :id
UNION SELECT org_id FROM koder_id.role_binding WHERE user_id = :id
"""
_PLACES = f"""
SELECT DISTINCT * FROM (
    SELECT org_id, workspace_id, COALESCE(project_id, 0) AS project_id FROM koder_id.held_binding
    WHERE org_id = :org_id AND user_id = :user_id AND {UNEXPIRED} AND {PLACE_EXISTS}
) bound WHERE
"""


@dataclass(frozen=True, kw_only=True)
class RoleBinding:
    id: int
    org_id: int
    workspace_id: int
    project_id: int | None
    user_id: int | None
    member_since: float | None  # When that user joined the org.
    group_id: int | None
    role: Role
    custom_role_id: int | None
    expires_unix: float | None
    created_unix: float
    created_by: int
    barred_user_id: int | None
    source_binding_id: int | None

    @property
    def place(self) -> Place:
        return Place(self.org_id, self.workspace_id, self.project_id or 0)


def from_row(role: str | None, **columns: Any) -> RoleBinding:
    return RoleBinding(role=Role.stored(role), **columns)


def insert(tx: CallerTransaction, binding: RoleBinding) -> None:
    names = RoleBinding.__dataclass_fields__
    tx.queue(
        f"INSERT INTO koder_id.role_binding ({', '.join(names)}) VALUES (:{', :'.join(names)})",
        **vars(binding) | {"role": binding.role.text if binding.role else None},
    )
    provenance.record(tx, "role_binding", binding.id, binding.org_id)
    _record(tx, "create", binding, **({"expires_unix": binding.expires_unix} if binding.expires_unix else {}))
    _invalidate(tx, binding.org_id, [binding])


def delete(
    tx: Transaction, org_id: int, where: str, cause: str = "", /, **values: object
) -> list[RoleBinding]:
    """Deletes the org's bindings that match, with all that were made on their strength, and returns them.

    Where someone may lose an admin's role by this, use `cascade.end_bindings`.
    """
    found = {each.id: each for each in tx.all(from_row, f"{SELECT} AND ({where})", org_id=org_id, **values)}
    matched, sources = set(found), list(found.values())
    while ids := [each.id for each in sources if each.expires_unix]:
        sources = tx.all(from_row, f"{SELECT} AND source_binding_id = {_IDS}", org_id=org_id, ids=ids)
        found |= {each.id: each for each in sources}
    if not found:
        return []
    query = f"DELETE FROM koder_id.role_binding WHERE org_id = :org_id AND id = {_IDS} RETURNING id"
    # The foreign key may remove a derived binding before this statement comes to it.
    gone = {*tx.column(query, org_id=org_id, ids=list(found)), *(found.keys() - matched)}
    deleted = [each for each in found.values() if each.id in gone]
    for each in deleted:
        why = cause if each.id in matched else "source_ended"
        _record(tx, "delete", each, **({"cause": why} if why else {}))
    _invalidate(tx, org_id, deleted)
    return deleted


def bar_user(tx: Transaction, place: Place, user_id: int, ids: Collection[int]) -> None:
    """Stops these bindings from giving the user access in a workspace, or anywhere in an org.

    It deletes the user's own, and sets `barred_user_id` on a group's.
    """
    if not ids:
        return
    values = {"workspace_id": place.workspace_id, "user_id": user_id, "ids": list(ids)}
    made = f"id = {_IDS}" + (" AND workspace_id = :workspace_id" if place.workspace_id else "")
    # A binding has room to bar one user. For a second, it has to go.
    theirs = "user_id = :user_id OR barred_user_id <> :user_id"
    delete(tx, place.org_id, f"{made} AND ({theirs})", "maker_removed", **values)
    barred = tx.all(
        from_row,
        f"""UPDATE koder_id.role_binding SET barred_user_id = :user_id
        WHERE org_id = :org_id AND {made} AND group_id IS NOT NULL AND barred_user_id IS NULL
        RETURNING {COLUMNS}""",
        org_id=place.org_id,
        **values,
    )
    for each in barred:
        _record(tx, "update", each, barred_user_id=user_id)
    _invalidate(tx, place.org_id, barred)


def leave_org(tx: Transaction, org_id: int, user_id: int) -> None:
    """Deletes a user's own bindings and group memberships in an org. Use `cascade.leave_org`."""
    delete(tx, org_id, "user_id = :id", "left_org", id=user_id)
    query = "DELETE FROM koder_id.group_member WHERE org_id = :org_id AND user_id = :id RETURNING group_id"
    for group_id in tx.column(query, org_id=org_id, id=user_id):
        tx.record("delete", "group_member", group_id, target_user_id=user_id, org_id=org_id, cause="left_org")


def held_by(sql: Sql, org_id: int, user_id: int, now: float) -> list[Binding]:
    """Returns the unexpired bindings that a user holds in an org, those of deleted places included."""
    query = "SELECT line FROM koder_id.binding_line WHERE org_id = :org_id AND user_id = :user_id"
    held = map(fact_rows.binding, sql.column(query, org_id=org_id, user_id=user_id))
    return [each for each in held if now < each.expires_unix]


def places_of(tx: Transaction, org_id: int, where: str, after: object, limit: int) -> list[Place]:
    """Returns the next places, in each org or in `org_id` alone, where the open user holds a binding.

    The result has ids alone, and the caller must still decide on each. It is in no order.
    """
    clauses, keys = BY_PLACE.clauses(after, limit)
    queued = []
    for each in tx.column(_ORGS, id=tx.user_id):
        if org_id in (0, each):
            with tx.scoped(of_org(each)):
                query = f"{_PLACES} {where} {clauses}"
                queued.append(tx.queue(query, org_id=each, user_id=tx.user_id, now=tx.now, **keys))
    return [Place(*row) for rows in queued for row in rows()]


def _record(tx: Transaction, action: Any, binding: RoleBinding, **payload: Any) -> None:
    for name in ("workspace_id", "project_id", "group_id", "role", "custom_role_id"):
        if value := getattr(binding, name):
            payload[name] = value
    tx.record(
        action, "role_binding", binding.id, target_user_id=binding.user_id, org_id=binding.org_id, **payload
    )


def _invalidate(tx: Transaction, org_id: int, changed: Collection[RoleBinding]) -> None:
    stale = {tags.project(b.project_id) if b.project_id else tags.workspace(b.workspace_id) for b in changed}
    tx.invalidate_in_org(org_id, stale)

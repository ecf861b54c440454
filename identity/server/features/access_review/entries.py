"""Reads the sources of access in an org, a page at a time."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from identity.scopes import MAX_ID
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.model import Role
from identity.server.directory import bindings
from identity.server.directory.users import profiles
from identity.server.directory.workspaces import members_of, roles_in_org
from identity.server.primitives.paging import Listing

_WORKSPACES = """
SELECT id FROM koder_id.workspace WHERE org_id = :org_id AND deleted_unix IS NULL AND id >= :first
ORDER BY id LIMIT :limit
"""
_HELD = f"""
SELECT workspace_id, id AS role_binding_id, user_id, project_id, role, custom_role_id, group_id, expires_unix
FROM koder_id.held_binding WHERE org_id = :org_id AND {bindings.UNEXPIRED} AND {bindings.PLACE_EXISTS}
"""
# Postgres would read and sort all of that view for each page. This walks the bindings and each group's
# members in index order from where the last page ended, and asks the view about one pair at a time.
_HOLDS = """user_id > CASE WHEN b.id = :binding_id THEN CAST(:last_user_id AS bigint) ELSE 0 END AND (
    SELECT true FROM koder_id.held_binding h
    WHERE h.org_id = :org_id AND h.id = b.id AND h.user_id = c.user_id)"""
_HELD_BY_ANYONE = f"""
SELECT workspace_id, id AS role_binding_id, holder.user_id, project_id, role, custom_role_id, group_id,
    expires_unix
FROM koder_id.role_binding b CROSS JOIN LATERAL (
    SELECT user_id FROM (SELECT b.user_id) c WHERE {_HOLDS}
    UNION ALL (
        SELECT user_id FROM koder_id.group_member c
        WHERE org_id = :org_id AND group_id = b.group_id AND {_HOLDS} ORDER BY user_id LIMIT :limit
    )
) holder WHERE org_id = :org_id AND {bindings.UNEXPIRED} AND {bindings.PLACE_EXISTS}
"""

Key = tuple[int, int, int]  # The ids of a workspace, a binding or 0, and a user.


@dataclass(frozen=True, kw_only=True)
class Entry:
    workspace_id: int
    role_binding_id: int = 0
    user_id: int
    project_id: int | None = None
    role: Role
    custom_role_id: int | None = None
    group_id: int | None = None
    expires_unix: float | None = None
    handle: str = ""
    display_name: str = ""
    workspace_slug: str = ""
    project_slug: str = ""
    custom_role_slug: str = ""
    group_slug: str = ""

    @property
    def key(self) -> Key:
        return self.workspace_id, self.role_binding_id, self.user_id


def page(tx: CallerTransaction, workspace_id: int, user_id: int) -> Listing[Entry]:
    """Returns the page that the call asks for. An id of 0 stands for all."""
    asked = tx.caller.page
    after: Key = asked.after_ids(3)
    read = [*_memberships(tx, workspace_id, user_id, after), *_bindings(tx, workspace_id, user_id, after)]
    entries = sorted((each for each in read if each.key > after), key=lambda each: each.key)
    found = asked.cut(entries, lambda each: each.key)
    return found.with_items(_named(tx, found.items))


def _memberships(tx: CallerTransaction, workspace_id: int, user_id: int, after: Key) -> Iterable[Entry]:
    rows: Iterable[tuple[int, int, str]]
    if user_id:
        held = roles_in_org(tx, tx.place.org_id, user_id)
        rows = [(id_, user_id, role) for id_, role in held if workspace_id in (0, id_)]
    else:
        rows = _members(tx, workspace_id, (after[0], MAX_ID if after[1] else after[2]))
    return [
        Entry(workspace_id=id_, user_id=member_id, role=Role.stored(role)) for id_, member_id, role in rows
    ]


def _members(tx: CallerTransaction, workspace_id: int, after: tuple[int, int]) -> list[tuple[int, int, str]]:
    limit = tx.caller.page.limit
    if workspace_id:
        return members_of(tx, [workspace_id], after, limit)
    # One batch usually fills the page. But a workspace whose owner is deactivated may have no member.
    found, first, batch = list[tuple[int, int, str]](), after[0], limit + 1
    while True:
        ids = tx.column(_WORKSPACES, org_id=tx.place.org_id, first=first, limit=batch)
        found += members_of(tx, ids, after, limit - len(found))
        if len(found) >= limit or len(ids) < batch or ids[-1] == MAX_ID:
            return found
        first, batch = ids[-1] + 1, 2 * batch


def _bindings(tx: CallerTransaction, workspace_id: int, user_id: int, after: Key) -> list[Entry]:
    limit = tx.caller.page.limit
    values = {"org_id": tx.place.org_id, "now": tx.now, "workspace_id": workspace_id, "limit": limit}
    values |= {"first": after[0], "binding_id": after[1], "last_user_id": after[2], "user_id": user_id}
    query = f"{_HELD} AND user_id = :user_id" if user_id else _HELD_BY_ANYONE
    # A group's binding may have more members after the last page.
    query += f" AND (workspace_id, id) {'>' if user_id else '>='} (:first, :binding_id)"
    if workspace_id:
        query += " AND workspace_id = :workspace_id"
    return tx.all(_entry, f"{query} ORDER BY workspace_id, id, user_id LIMIT :limit", **values)


def _entry(role: str | None, **columns: Any) -> Entry:
    return Entry(role=Role.stored(role), **columns)


def _named(tx: CallerTransaction, entries: Collection[Entry]) -> list[Entry]:
    def slugs(table: str, field: str) -> dict[int | None, str]:
        ids = {getattr(each, field) for each in entries} - {None}
        query = f"""SELECT id, slug FROM koder_id.{table}
            WHERE org_id = :org_id AND id = ANY (CAST(:ids AS bigint[]))"""
        return (
            {row.id: row.slug for row in tx.run(query, org_id=tx.place.org_id, ids=list(ids))} if ids else {}
        )

    users = profiles(tx, {each.user_id for each in entries})
    workspaces, projects = slugs("workspace", "workspace_id"), slugs("project", "project_id")
    custom_roles, groups = slugs("custom_role", "custom_role_id"), slugs("org_group", "group_id")
    return [
        replace(
            each,
            handle=user.handle,
            display_name=user.display_name,
            workspace_slug=workspaces.get(each.workspace_id, ""),
            project_slug=projects.get(each.project_id, ""),
            custom_role_slug=custom_roles.get(each.custom_role_id, ""),
            group_slug=groups.get(each.group_id, ""),
        )
        for each in entries
        if (user := users.get(each.user_id))
    ]

"""The workspace table."""

from collections.abc import Sequence
from dataclasses import dataclass

from identity.server.access.work import Work
from identity.server.db import places
from identity.server.db.names import workspace_slugs
from identity.server.db.sql import Sql
from identity.server.retention.parking import park_workspace_members

SELECT = """SELECT id, org_id, slug, display_name, owner_id, created_unix
    FROM koder_id.workspace WHERE deleted_unix IS NULL"""

# A policy parses its grant again for each row that it filters, so grants are kept short.
_GRANT_SIZE = 100


@dataclass(frozen=True)
class Workspace:
    id: int
    org_id: int
    slug: str
    display_name: str
    owner_id: int
    created_unix: float


def get_workspace(sql: Sql, workspace_id: int) -> Workspace:
    return sql.one(Workspace, f"{SELECT} AND id = :id", id=workspace_id)


def delete_workspaces(tx: Work, org_id: int, workspace_ids: Sequence[int]) -> None:
    """The member rows go at once, since services that share the database read them directly."""
    for start in range(0, len(workspace_ids), _GRANT_SIZE):
        ids = list(workspace_ids[start : start + _GRANT_SIZE])
        park_workspace_members(tx, org_id, ids)
        deleted = tx.run(
            """UPDATE koder_id.workspace SET deleted_unix = :now
            WHERE id = ANY (CAST(:ids AS bigint[])) RETURNING id, slug""",
            ids=ids,
            now=tx.now,
        )
        for workspace_id, slug in deleted:
            workspace_slugs(org_id).free(tx, slug, workspace_id)
        places.remove_workspaces(tx, org_id, ids)

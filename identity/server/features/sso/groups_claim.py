"""The `groups` claim: a user's groups, in the orgs whose policies allow the token that asks."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from identity import errors
from identity.scopes import Scope, Verb
from identity.server.access import roles
from identity.server.access.caller import Caller
from identity.server.access.gate import Gate
from identity.server.access.model import Place
from identity.server.access.targets import OWN
from identity.server.directory.memberships import ORGS_OF_USER

MAX_GROUPS = 200
READ_ORG = Scope(Verb.READ, "org")

# As in the view held_binding, a row counts only for the org membership in which it was made.
_NAMES = """
SELECT concat(o.slug, ':', g.slug) FROM koder_id.group_member gm
    JOIN koder_id.org_member m
        ON m.org_id = gm.org_id AND m.user_id = gm.user_id AND m.joined_unix = gm.member_since
    JOIN koder_id.org_group g ON g.org_id = gm.org_id AND g.id = gm.group_id
    JOIN koder_id.org o ON o.id = gm.org_id
WHERE gm.user_id = :user_id AND gm.org_id = ANY (CAST(:org_ids AS bigint[])) AND o.deleted_unix IS NULL
LIMIT :limit
"""


class Groups(NamedTuple):
    names: list[str]
    hidden_org_ids: list[int]  # The user's orgs that were left out.


def read_groups(gate: Gate, caller: Caller, hidden_org_ids: Collection[int] = ()) -> Groups:
    """Reads the caller's groups. The calling code has checked that `read:org` stands behind the request.

    Too many groups are an error, since a client could take a shortened list for the whole.
    """
    with gate.read(replace(caller, scope=READ_ORG), OWN, roles.ANY_TOKEN) as tx:
        own = set(tx.column(ORGS_OF_USER, id=tx.user_id))
        with tx.visible_orgs([Place(id_) for id_ in own.difference(hidden_org_ids)]) as org_ids:
            names = tx.column(_NAMES, user_id=tx.user_id, org_ids=org_ids, limit=MAX_GROUPS + 1)
    if len(names) > MAX_GROUPS:
        raise errors.FailedPrecondition(
            "TOO_MANY_GROUPS", f"the groups claim holds at most {MAX_GROUPS}; ask without the scope groups"
        )
    return Groups(sorted(names), sorted(own.difference(org_ids)))

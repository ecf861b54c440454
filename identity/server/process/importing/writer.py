"""Writes the new rows in batches. Each is one transaction, and leaves a valid directory behind.

Calls go on meanwhile. So each batch takes the locks that they take, and checks again what it relies on.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from identity import errors
from identity.server.access.locks import lock_many
from identity.server.access.model import Role
from identity.server.access.system import SystemAccess
from identity.server.access.transaction import Transaction
from identity.server.directory import minting
from identity.server.directory.memberships import ORG_MEMBERS, WORKSPACE_MEMBERS, MemberTable, NewMember
from identity.server.directory.orgs import NewOrg, create_orgs
from identity.server.directory.tokens import DEFAULT_LIFE
from identity.server.directory.users import User, create_users
from identity.server.directory.workspaces import MAX_WORKSPACES, Workspace, create_workspaces
from identity.server.features.orgs.service import MAX_OWNED
from identity.server.process.importing import stored
from identity.server.process.importing.staging import NEW_OWNERS, Staging
from identity.server.stores.cache import tags
from identity.server.stores.postgres.sql import unnest

MAX_ROWS = 2500
MAX_LOCKS = 500

Rows = Sequence[Any]

_ROLES = {role.text: role for role in Role}
_USERS = f'SELECT count(*) FROM koder_id."user" WHERE id = {stored.IDS} AND deleted_unix IS NULL'
_PLACES = f"SELECT count(*) FROM koder_id.place WHERE kind = :kind AND id = {stored.IDS}"


class _Step(NamedTuple):
    what: str
    # A query of the staging database. Its first two columns are the user and the org to lock, or 0.
    query: str
    write: Callable[[Transaction, Rows], None]
    shared_users: bool = True  # As in a call, a change of membership needs only a share of the user's lock.


def write_prefixes(system: SystemAccess, prefixes: Collection[str]) -> None:
    with stored.across_tenants(system, "token prefixes") as tx:
        for prefix in sorted(prefixes):
            into = "INSERT INTO koder_id.token_prefix (prefix, created_unix)"
            tx.insert(into, "text float8", [(prefix, tx.now)])
            tx.record("create", "token_prefix", 0, prefix=prefix)
        tx.invalidate_cache(tags.TOKEN_PREFIXES)


def write_rows(system: SystemAccess, staging: Staging) -> None:
    """Raises Aborted or AlreadyExists if a call has changed what a batch relies on."""
    for step in _STEPS:
        done, rows = 0, staging.db.execute(step.query)
        try:
            for batch, user_ids, org_ids in _batches(rows):
                with stored.across_tenants(system, step.what) as tx:
                    lock_many(tx, user_ids, org_ids, shared_users=step.shared_users)
                    step.write(tx, batch)
                staging.progress(f"Writing {step.what}", done := done + len(batch))
        finally:
            rows.close()


def _batches(rows: Iterable[Any]) -> Iterator[tuple[Rows, set[int], set[int]]]:
    """Yields rows with the users and the orgs to lock for them."""
    batch, user_ids, org_ids = list[Any](), set[int](), set[int]()
    for row in rows:
        batch.append(row)
        user_ids.add(row[0])
        org_ids.add(row[1])
        if len(batch) >= MAX_ROWS or len(user_ids) + len(org_ids) >= MAX_LOCKS:
            yield batch, user_ids - {0}, org_ids - {0}
            batch, user_ids, org_ids = [], set(), set()
    if batch:
        yield batch, user_ids - {0}, org_ids - {0}


def _write_users(tx: Transaction, rows: Rows) -> None:
    create_users(
        tx,
        [
            User(id_, handle, name, email=email, created_unix=tx.now)
            for _, _, id_, handle, name, email in rows
        ],
    )


def _write_orgs(tx: Transaction, rows: Rows) -> None:
    orgs = [NewOrg(id_, slug, name, owner_id) for owner_id, _, id_, slug, name in rows]
    _require_users(tx, owner_ids := {org.owner_id for org in orgs}, active=True)
    create_orgs(tx, orgs)
    _require_within(tx, MAX_OWNED, stored.OWNED_ORGS, owner_ids)


def _write_workspaces(tx: Transaction, rows: Rows) -> None:
    workspaces = [Workspace(id_, org, slug, name, owner, tx.now) for owner, org, id_, slug, name in rows]
    _require_users(tx, {each.owner_id for each in workspaces}, active=True)
    _require_in_orgs(tx, {(each.org_id, each.owner_id) for each in workspaces})
    create_workspaces(tx, workspaces)
    _require_within(tx, MAX_WORKSPACES, stored.LIVE_WORKSPACES, {each.org_id for each in workspaces})


def _write_members(table: MemberTable, tx: Transaction, rows: Rows) -> None:
    members = _members(rows)
    _require_users(tx, {each.user_id for each in members})
    place_ids = list({each.place_id for each in members})
    _require(tx.value(_PLACES, kind=table.kind, c0=place_ids) == len(place_ids))
    if table is WORKSPACE_MEMBERS:
        _require_in_orgs(tx, {(each.org_id, each.user_id) for each in members})
    table.add_all(tx, members)
    if owner_ids := {each.user_id for each in members if each.role == Role.OWNER}:
        _require_users(tx, owner_ids, active=True)
        _require_within(tx, MAX_OWNED, stored.OWNED_ORGS, owner_ids)


def _mark_members(table: MemberTable, tx: Transaction, rows: Rows) -> None:
    table.mark_imported(tx, _members(rows))


def _write_tokens(tx: Transaction, rows: Rows) -> None:
    tokens = [
        minting.Imported(user_id, name, scopes.split(), digest, expires or tx.now + DEFAULT_LIFE)
        for user_id, _, name, scopes, digest, expires in rows
    ]
    _require_users(tx, user_ids := {token.user_id for token in tokens}, active=True)
    minting.adopt(tx, tokens)
    _require_within(tx, minting.MAX_LIVE_TOKENS, stored.LIVE_TOKENS, user_ids)


def _members(rows: Rows) -> list[NewMember]:
    return [NewMember(org_id, place_id, user_id, _ROLES[role]) for user_id, org_id, place_id, role in rows]


def _require_users(tx: Transaction, user_ids: Collection[int], *, active: bool = False) -> None:
    _require(tx.value(_USERS + " AND suspended_unix IS NULL" * active, c0=list(user_ids)) == len(user_ids))


def _require_in_orgs(tx: Transaction, pairs: Collection[tuple[int, int]]) -> None:
    """A deleted org has no members, so this also shows that the orgs are live."""
    keys, columns = unnest("bigint bigint", pairs)
    _require(len(tx.run(stored.ORG_ROLES.format(keys=keys), **columns)) == len(pairs))


def _require_within(tx: Transaction, limit: int, counts: str, ids: Collection[int]) -> None:
    _require(all(held <= limit for _, held in tx.run(counts, c0=list(ids), now=tx.now)))


def _require(still_so: bool) -> None:
    if not still_so:
        raise errors.conflict()


# Ordered by org and user, the rows of one batch share their locks.
_MEMBERS = "SELECT user_id, org_id, place_id, role FROM members m WHERE {} ORDER BY org_id, user_id"
_FIRST_OWNER = f"(SELECT user_id {NEW_OWNERS} AND workspace_id = 0 AND org_id = o.id ORDER BY line LIMIT 1)"
_NEW_ORGS = f"SELECT {_FIRST_OWNER} AS owner_id, 0, id, slug, display_name FROM orgs o WHERE state = 'new'"
_UNMARKED = """state = 'present' AND NOT EXISTS (
    SELECT 1 FROM imported_member WHERE (user_id, place_id, kind) = (m.user_id, m.place_id, m.kind))"""

_STEPS = [
    *(
        _Step(
            f"a record of the {table.kind} members who are there already",
            _MEMBERS.format(f"kind = '{table.kind}' AND {_UNMARKED}"),
            partial(_mark_members, table),
        )
        for table in (ORG_MEMBERS, WORKSPACE_MEMBERS)
    ),
    # What does not exist yet needs no lock.
    _Step(
        "users", "SELECT 0, 0, id, handle, display_name, email FROM users WHERE state = 'new'", _write_users
    ),
    _Step("orgs", _NEW_ORGS, _write_orgs),
    _Step(
        "org members",
        _MEMBERS.format(
            f"""kind = 'org' AND state = 'new' AND NOT (
                role = 'owner' AND (org_id, user_id) IN (SELECT id, owner_id FROM ({_NEW_ORGS})))"""
        ),
        partial(_write_members, ORG_MEMBERS),
    ),
    _Step(
        "workspaces",
        f"""SELECT (SELECT user_id {NEW_OWNERS} AND workspace_id = w.id), org_id, id, slug, display_name
        FROM workspaces w WHERE state = 'new' ORDER BY org_id""",
        _write_workspaces,
    ),
    _Step(
        "workspace members",
        _MEMBERS.format("kind = 'workspace' AND state = 'new' AND role <> 'owner'"),
        partial(_write_members, WORKSPACE_MEMBERS),
    ),
    _Step(
        "tokens",
        """SELECT user_id, 0, name, scopes, sha256, expire_time FROM tokens
        WHERE state = 'new' ORDER BY user_id""",
        _write_tokens,
        shared_users=False,
    ),
]

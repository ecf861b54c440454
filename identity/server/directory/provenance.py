"""The record of what each token, identity link and SSO grant made, and the one walk over it.

Release 0.1.0 wrote no such record. Its tokens and links name their parent in their own rows, so the walk
reads those too, and `preserve` copies them before they are removed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from identity import errors
from identity.isolation.settings import of_org
from identity.server.access import facts
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.locks import lock_org
from identity.server.access.model import Credential
from identity.server.access.transaction import Transaction
from identity.server.directory.domains import Domain
from identity.server.directory.tokens import Token
from identity.server.primitives.clock import DAY
from identity.server.stores.postgres.sql import Sql

# Each is also its table's name.
Kind = Literal[
    "token", "identity_link", "webhook", "org_webhook", "invitation", "role_binding", "workload", "domain"
]
# The kinds that belong to an org, and not to their makers.
OF_ORGS = ("org_webhook", "role_binding", "domain")
_SOURCES = ("token", "identity_link", "workload", "domain")  # The kinds that make others.
Key = tuple[int, int]  # A user's id, and the id of something of theirs.

REVIEW_SECONDS = 30 * DAY
FINGERPRINT_BYTES = 8

COLUMNS = "kind, user_id, id, org_id, made_by, source_id, created_unix"
_TOKEN_COLUMNS = """'token' AS kind, user_id, id, service_org_id AS org_id, minted_by AS made_by,
    parent_id AS source_id, created_unix"""
_LINKS = """SELECT 'identity_link' AS kind, user_id, id, CAST(NULL AS bigint) AS org_id, user_id AS made_by,
    token_id AS source_id, created_unix FROM koder_id.identity_link"""
_USERS = "ANY (CAST(:users AS bigint[]))"
_FOR_THEMSELVES = f"user_id = {_USERS} AND minted_by = user_id"
_FOR_OTHERS = f"minted_by = {_USERS} AND minted_by <> user_id"
_ANYWHERE = (
    f"SELECT {COLUMNS} FROM koder_id.provenance WHERE made_by = {_USERS}",
    f"SELECT {_TOKEN_COLUMNS} FROM koder_id.token WHERE {_FOR_THEMSELVES}",
    f"SELECT {_TOKEN_COLUMNS} FROM koder_id.token WHERE {_FOR_OTHERS}",
    f"{_LINKS} WHERE user_id = {_USERS}",
)
_IN_ORG = (
    f"SELECT {COLUMNS} FROM koder_id.provenance WHERE org_id = :org_id AND made_by = {_USERS}",
    f"SELECT {_TOKEN_COLUMNS} FROM koder_id.token WHERE service_org_id = :org_id AND minted_by = {_USERS}",
)
# RETURNING keeps Citus from using COPY, which row-level security refuses.
_INSERT = f"""
INSERT INTO koder_id.provenance ({COLUMNS}, fingerprint, review_unix)
SELECT *, CAST(:review AS float8) FROM unnest(CAST(:kind AS text[]), CAST(:user_id AS bigint[]),
    CAST(:id AS bigint[]), CAST(:org_id AS bigint[]), CAST(:made_by AS bigint[]),
    CAST(:source_id AS bigint[]), CAST(:created_unix AS float8[]), CAST(:fingerprint AS bytea[]))
ON CONFLICT DO NOTHING RETURNING 1
"""


@dataclass(frozen=True, kw_only=True)
class Made:
    """Something that outlives its call, and one of its sources."""

    kind: Kind
    user_id: int
    id: int
    org_id: int | None
    made_by: int
    source_id: int
    created_unix: float
    fingerprint: bytes | None = None

    @property
    def key(self) -> Key:
        return self.user_id, self.id

    @property
    def source(self) -> Key:
        return self.made_by, self.source_id


def record(tx: CallerTransaction, kind: Kind, id_: int, org_id: int = 0, *, owner_id: int = 0) -> None:
    """Records that the caller's token made this, or chose where it leads. `org_id` is its org, if any."""
    if own_org := tx.credential.service_org_id:
        lock_org(tx, own_org)  # Removing a member revokes under this lock, and not under the account's.
        require_unchanged(tx, tx.credential)
    made = Made(
        kind=kind,
        user_id=owner_id or tx.user_id,
        id=id_,
        org_id=org_id or own_org or None,
        made_by=tx.actor_id,
        source_id=tx.token_id,
        created_unix=tx.now,
    )
    _insert(tx, [made])


def record_claim(tx: Transaction, link_id: int, domain: Domain) -> None:
    """Records that a domain's assignment made this identity link of the open user's."""
    if not (assigned_by := domain.created_by):  # The operator was purged, and only this record has their id.
        with tx.scoped(of_org(domain.org_id)):
            query = "SELECT user_id FROM koder_id.provenance WHERE org_id = :org_id AND id = :id"
            assigned_by = tx.value(query, org_id=domain.org_id, id=domain.id) or 0
    made = Made(
        kind="identity_link",
        user_id=tx.user_id,
        id=link_id,
        org_id=None,
        made_by=assigned_by,
        source_id=domain.id,
        created_unix=tx.now,
    )
    _insert(tx, [made])


def record_token(tx: Transaction, token: Token, digest: bytes, also_from: int) -> None:
    sources = [(token.minted_by, token.parent_id), *([(token.user_id, also_from)] if also_from else [])]
    _insert(tx, [_made_token(token, digest, source) for source in sources])


def record_imported(tx: Transaction, tokens: Mapping[bytes, Token]) -> None:
    """Records tokens that have no source. The keys are the hashes of their secrets."""
    _insert(tx, [_made_token(token, digest, (0, 0)) for digest, token in tokens.items()])


def forget_invitation(sql: Sql, inviter_id: int, invitation_id: int) -> None:
    query = "DELETE FROM koder_id.provenance WHERE user_id = :user_id AND id = :id AND kind = 'invitation'"
    sql.run(query, user_id=inviter_id, id=invitation_id)


def preserve(tx: Transaction, where: str, /, **values: object) -> None:
    """Records the provenance of these token rows if it is missing. Call it before the rows are removed."""
    fingerprint = f"substr(secret_hash, 1, {FINGERPRINT_BYTES}) AS fingerprint"
    _insert(tx, tx.all(Made, f"SELECT {_TOKEN_COLUMNS}, {fingerprint} FROM koder_id.token {where}", **values))


def preserve_children(tx: Transaction, users: Collection[int], ids: Collection[int]) -> None:
    """Records the provenance of what these users' tokens made, if it is missing.

    Call it before the tokens' rows are removed: pruning keeps a token's record only for a recorded child.
    """
    values, parents = {"users": list(users), "ids": list(ids)}, "ANY (CAST(:ids AS bigint[]))"
    for minted in (_FOR_THEMSELVES, _FOR_OTHERS):
        preserve(tx, f"WHERE {minted} AND parent_id = {parents}", **values)
    _insert(tx, tx.all(Made, f"{_LINKS} WHERE user_id = {_USERS} AND token_id = {parents}", **values))


def require_unchanged(sql: Sql, credential: Credential) -> None:
    """Refuses a credential that was revoked, barred or blocked while its call waited for a lock."""
    if (present := facts.reread_credential(sql, credential)) is None:
        raise errors.invalid_token()
    if (present.barred_in, present.blocked_in) != (credential.barred_in, credential.blocked_in):
        raise errors.conflict()


def token_with(sql: Sql, user_id: int, digest: bytes) -> int | None:
    """Returns the id of the token with this hash, which may have been swept or purged."""
    query = "SELECT id FROM koder_id.provenance WHERE user_id = :user_id AND fingerprint = :fingerprint"
    token_id: int | None = sql.value(query, user_id=user_id, fingerprint=digest[:FINGERPRINT_BYTES])
    return token_id


def owners_of_imported(sql: Sql, digest: bytes) -> list[int]:
    """Returns the owner of the imported token with this hash, who may have been purged.

    There are two if the secret was imported again, for someone else, after the purge.
    """
    fingerprint = digest[:FINGERPRINT_BYTES]
    query = "SELECT user_id FROM koder_id.provenance WHERE made_by = 0 AND fingerprint = :fingerprint"
    with sql.scoped({"app.held_fingerprint": fingerprint.hex()}):
        return sql.column(query, fingerprint=fingerprint)


def made_by(sql: Sql, user_ids: Collection[int], org_id: int = 0) -> set[Made]:
    """Returns all that these users made: in one org, or else anywhere, which needs every tenant's rows."""
    queries = _IN_ORG if org_id else _ANYWHERE
    queued = [sql.queue(query, users=list(user_ids), org_id=org_id) for query in queries]
    return {Made(**row._asdict()) for rows in queued for row in rows()}


def descendants(sql: Sql, roots: Iterable[Key], org_id: int = 0) -> set[Made]:
    """Returns all that descends from the roots, whether or not it, or what lies between, still exists."""
    # All that a user made is read at once, so a chain of any length within one user takes one read.
    children: dict[Key, list[Made]] = defaultdict(list)
    read: set[int] = set()
    found: set[Made] = set()
    sources = list(roots)
    while sources:
        if unread := {user_id for user_id, _ in sources} - read:
            read |= unread
            for made in made_by(sql, unread, org_id):
                children[made.source].append(made)
        generation = [made for source in sources for made in children.pop(source, ())]
        found.update(generation)
        sources = [made.key for made in generation if made.kind in _SOURCES]
    return found


def _made_token(token: Token, digest: bytes, source: Key) -> Made:
    return Made(
        kind="token",
        user_id=token.user_id,
        id=token.id,
        org_id=token.service_org_id,
        made_by=source[0],
        source_id=source[1],
        created_unix=token.created_unix,
        fingerprint=digest[:FINGERPRINT_BYTES],
    )


def _insert(tx: Transaction, rows: Collection[Made]) -> None:
    if rows:
        columns = {name: [getattr(made, name) for made in rows] for name in Made.__dataclass_fields__}
        tx.run(_INSERT, **columns, review=tx.now + REVIEW_SECONDS)

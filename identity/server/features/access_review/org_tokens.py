"""Finds the tokens that can reach an org, and shows the org only what concerns it."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from identity.isolation.settings import of_ids
from identity.scopes import MAX_ID, SELF, Scope, parse_scopes
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.decision import PLACES
from identity.server.directory.tokens import COLUMNS, Token, TokenKey, stored
from identity.server.primitives.paging import Keyset

_USERS_AT_ONCE = 200
_TOKENS_AT_ONCE = 1000

_ORDER = Keyset("user_id", "id")
_MEMBERS = """
SELECT user_id FROM koder_id.org_member WHERE org_id = :org_id AND user_id >= :first
ORDER BY user_id LIMIT :most
"""
_TOKENS = f"""
SELECT {COLUMNS} FROM koder_id.token WHERE user_id = ANY (CAST(:users AS bigint[]))
    AND (confined_org_ids = '{{}}' OR CAST(:org_id AS bigint) = ANY (confined_org_ids))
"""
_LIVE = "revoked_unix IS NULL AND expires_unix > :now AND NOT CAST(:org_id AS bigint) = ANY (blocked_in)"
_IN_ORG = "SELECT kind, id FROM koder_id.place WHERE in_org = :org_id AND id = ANY (CAST(:ids AS bigint[]))"


def live(tx: CallerTransaction, user_id: int, after: TokenKey) -> Iterator[Token]:
    """Yields the live tokens that can reach the open org, in order: those of one member, or of all."""
    first = after[0]
    while (
        users := [user_id]
        if user_id
        else tx.column(_MEMBERS, org_id=tx.place.org_id, first=first, most=_USERS_AT_ONCE)
    ):
        clauses, keys = _ORDER.clauses(after, _TOKENS_AT_ONCE)
        tokens = _read(tx, users, _LIVE + clauses, now=tx.now, **keys)
        yield from _as_the_org_sees(tx, tokens)
        if len(tokens) == _TOKENS_AT_ONCE:
            after = tokens[-1].key
            first = after[0]
        elif user_id or len(users) < _USERS_AT_ONCE:
            return
        else:
            first, after = users[-1], (users[-1], MAX_ID)


def find(tx: CallerTransaction, user_id: int, token_id: int) -> Token | None:
    """Returns a member's token that can reach the open org, or once could: what it made may still be live."""
    return next(_as_the_org_sees(tx, _read(tx, [user_id], "id = :id", id=token_id)), None)


def _read(tx: CallerTransaction, users: list[int], rest: str, /, **values: object) -> list[Token]:
    with tx.scoped(of_ids("app.reviewed_user_ids", users)):
        return tx.all(Token, f"{_TOKENS} AND {rest}", users=users, org_id=tx.place.org_id, **values)


def _as_the_org_sees(tx: CallerTransaction, tokens: Collection[Token]) -> Iterator[Token]:
    """Leaves out the scopes that do not count in the org, and the tokens that have no other."""
    org_id = tx.place.org_id
    scopes = {token.key: parse_scopes(token.scopes, resources=None) for token in tokens}
    ids = {each.modifier for held in scopes.values() for each in held if isinstance(each.modifier, int)}
    ids.update(id_ for token in tokens for id_ in token.confined_workspace_ids)
    here = set(map(tuple, tx.run(_IN_ORG, org_id=org_id, ids=list(ids)))) if ids else set()

    def counts(scope: Scope) -> bool:
        if scope.resource in PLACES and scope.modifier is not None:
            return (scope.resource, scope.modifier) in here
        return scope.modifier != SELF and scope.resource != "system"

    for token in tokens:
        workspace_ids = [id_ for id_ in token.confined_workspace_ids if ("workspace", id_) in here]
        shown = stored(filter(counts, scopes[token.key]))
        if not shown or (token.confined_workspace_ids and not workspace_ids):
            continue
        visible = (
            token if token.service_org_id or token.confined_org_ids == [org_id] else _without_private(token)
        )
        yield replace(
            visible,
            scopes=shown,
            confined_org_ids=[org_id] if token.confinement else [],
            confined_workspace_ids=workspace_ids,
            blocked_in=[org_id] if org_id in token.blocked_in else [],
        )


def _without_private(token: Token) -> Token:
    return replace(
        token,
        name="",
        labels={},
        last_used_unix=None,
        device_id=None,
        rate_limit=0,
        minted_by=0,
        parent_id=0,
        successor_id=None,
    )

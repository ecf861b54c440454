"""Revokes tokens: one user's, chosen tokens of several users, or all tokens of deleted or restored users."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from identity.server.access.transaction import Transaction
from identity.server.directory.tokens import COLUMNS, Token, TokenKey, record_token
from identity.server.stores.cache import tags


def revoke_tokens(
    tx: Transaction, user_id: int, only: Collection[int] | None = None, *, keep: int = 0, **payload: object
) -> list[Token]:
    """Revokes a user's tokens: those in `only`, or else all live tokens but `keep`. Returns those revoked.

    Hold the user's lock, or the org's lock for a service account, so that no token is minting meanwhile.
    """
    which = "expires_unix > :now AND id <> :keep" if only is None else "id = ANY (CAST(:only AS bigint[]))"
    revoked = tx.all(
        Token,
        f"""UPDATE koder_id.token SET revoked_unix = :now
        WHERE user_id = :user_id AND revoked_unix IS NULL AND {which} RETURNING {COLUMNS}""",
        user_id=user_id,
        now=tx.now,
        keep=keep,
        only=list(only or ()),
    )
    for token in revoked:
        record_token(tx, "delete", token, **payload)
    # A retry invalidates too: the first attempt may have been cut off before it notified the workers.
    tx.invalidate_cache(tags.user(user_id))
    return revoked


def revoke_matching(tx: Transaction, user_id: int, where: str, cause: str, /, **values: object) -> None:
    """Like `revoke_tokens`, for the user's live tokens that match a condition."""
    query = f"""SELECT id FROM koder_id.token
        WHERE user_id = :user_id AND revoked_unix IS NULL AND expires_unix > :now AND {where}"""
    revoke_tokens(tx, user_id, tx.column(query, user_id=user_id, now=tx.now, **values), cause=cause)


def revoke_each(tx: Transaction, keys: Iterable[TokenKey], *, cause: str) -> list[Token]:
    """Like `revoke_tokens`, for the tokens of several users."""
    ids = defaultdict(list)
    for user_id, token_id in keys:
        ids[user_id].append(token_id)
    return [
        token for user_id in sorted(ids) for token in revoke_tokens(tx, user_id, ids[user_id], cause=cause)
    ]


def revoke_all_tokens(tx: Transaction, user_ids: Collection[int]) -> None:
    """Ends all tokens and workloads of users being deleted or restored. The user's audit row covers them."""
    tx.queue("DELETE FROM koder_id.workload WHERE user_id = ANY (CAST(:ids AS bigint[]))", ids=list(user_ids))
    tx.run(
        """UPDATE koder_id.token SET revoked_unix = :now
        WHERE user_id = ANY (CAST(:ids AS bigint[])) AND revoked_unix IS NULL""",
        ids=list(user_ids),
        now=tx.now,
    )
    tx.invalidate_cache(*map(tags.user, user_ids))

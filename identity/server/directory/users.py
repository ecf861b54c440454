"""The user table: reads users and profiles, creates users, and marks users as deleted."""

import secrets
from collections.abc import Collection
from dataclasses import dataclass

from identity import errors
from identity.isolation.settings import of_ids
from identity.server.access.transaction import Change, Transaction
from identity.server.directory.names import EMAILS, HANDLES, USER_IDS
from identity.server.directory.revocation import revoke_all_tokens
from identity.server.stores.postgres.sql import Sql

SELECT = """SELECT id, handle, display_name, service_org_id, email, created_unix, suspended_unix, deleted_unix
    FROM koder_id."user\""""


@dataclass(frozen=True)
class User:
    """A user. With only the first four fields set, it is the profile that others in an org see."""

    id: int
    handle: str
    display_name: str
    service_org_id: int | None = None  # The owning org, if the user is a service account.
    email: str = ""
    created_unix: float | None = None
    suspended_unix: float | None = None
    deleted_unix: float | None = None


def get_user(sql: Sql, user_id: int) -> User:
    return sql.one(User, f"{SELECT} WHERE id = :id", id=user_id)


def profiles(sql: Sql, user_ids: Collection[int]) -> dict[int, User]:
    """Returns the profiles of these users, unless deleted.

    It opens only these users' rows. The calling code must have checked that they are visible.
    """
    query = """SELECT id, handle, display_name, service_org_id FROM koder_id."user"
        WHERE id = ANY (CAST(:ids AS bigint[])) AND deleted_unix IS NULL"""
    with sql.scoped(of_ids("app.visible_user_ids", user_ids)):
        return {row.id: User(**row._asdict()) for row in sql.among(query, user_ids)}


def is_active(sql: Sql, user_id: int) -> bool:
    """Returns whether the user is neither suspended nor deleted. Does not check who may know that."""
    query = 'SELECT 1 FROM koder_id."user" WHERE id = :id AND suspended_unix IS NULL AND deleted_unix IS NULL'
    with sql.scoped(of_ids("app.visible_user_ids", [user_id])):
        return bool(sql.value(query, id=user_id))


def create_user(tx: Transaction, user: User) -> None:
    """Creates a person or a service account."""
    _insert(tx, [user])
    tx.record("create", "user", user.id, target_user_id=user.id)


def create_person(tx: Transaction, display_name: str, email: str) -> None:
    """Creates the open user with a random handle. Handles are public, so nothing personal goes into one."""
    create_user(
        tx, User(tx.user_id, f"user-{secrets.token_hex(5)}", display_name, email=email, created_unix=tx.now)
    )


def set_email(tx: Transaction, email: str) -> None:
    """Replaces the open user's address, which may be empty. The serving role cannot do this."""
    if old := get_user(tx, tx.user_id).email:
        EMAILS.free(tx, old, tx.user_id)
    if email:
        EMAILS.claim(tx, email, tx.user_id)
    tx.update("user", {"id": tx.user_id}, {"email": email})


def create_users(tx: Transaction, users: Collection[User]) -> None:
    """Like `create_user`, for a batch of an import."""
    _insert(tx, users)
    tx.record_created("user", [Change(user.id, user.id, None) for user in users])


def _insert(sql: Sql, users: Collection[User]) -> None:
    USER_IDS.claim_each(sql, [(str(user.id), user.id) for user in users])
    HANDLES.claim_each(sql, [(user.handle, user.id) for user in users])
    EMAILS.claim_each(sql, [(user.email, user.id) for user in users if user.email])
    sql.insert(
        'INSERT INTO koder_id."user" (id, handle, display_name, service_org_id, email, created_unix)',
        "bigint text text bigint text float8",
        [(u.id, u.handle, u.display_name, u.service_org_id, u.email, u.created_unix) for u in users],
    )


def mark_deleted(tx: Transaction, user_ids: Collection[int], org_id: int | None = None) -> None:
    """Marks users as deleted, and revokes their tokens. This is the only way to delete a user.

    The users' memberships must already be removed. `org_id` is a service account's org.
    """
    query = 'UPDATE koder_id."user" SET deleted_unix = :now WHERE id = ANY (CAST(:ids AS bigint[]))'
    tx.run(query, ids=list(user_ids), now=tx.now)
    revoke_all_tokens(tx, user_ids)
    for user_id in user_ids:
        tx.record("user_deleted", "user", user_id, target_user_id=user_id, org_id=org_id)


def get_undeleted_user(sql: Sql, user_id: int) -> User:
    user = get_user(sql, user_id)
    if user.deleted_unix is not None:
        raise errors.not_found()
    return user

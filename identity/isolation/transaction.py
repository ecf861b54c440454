"""Transactions that carry a scope, for the row policies to read."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING

from sqlalchemy import Connection, Engine

from identity.isolation import names
from identity.isolation.binds import any_bind
from identity.isolation.driver import driver_of, has_failed, send
from identity.isolation.grant import Grant
from identity.isolation.ids import ScopeError, checked_id
from identity.isolation.open_transactions import OpenTransaction, begin, find_open, open_here
from identity.isolation.settings import IDS_SETTING, added_by, of_grant, of_ids, of_org, of_tenant, of_user

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

__all__ = [
    "OpenTransaction",
    "begin",
    "driver_of",
    "find_open",
    "has_failed",
    "ids_tx",
    "make_read_only",
    "open_here",
    "org_tx",
    "project_tx",
    "read_only_block",
    "send",
    "tenant_tx",
    "user_tx",
    "widen",
]

# A leftover value of these could only narrow a grant, so they need no clearing.
_NARROWING = {names.GRANTED_PROJECT, names.GRANTED_OBJECT}


@any_bind
def user_tx(bind: Engine, user_id: int) -> AbstractContextManager[Connection]:
    """Open one user's rows in user and mixed tables."""
    return _scoped(bind, of_user(user_id))


@any_bind
def org_tx(bind: Engine, org_id: int) -> AbstractContextManager[Connection]:
    """Open one org's rows in org and mixed tables."""
    return _scoped(bind, of_org(org_id))


@any_bind
def project_tx(bind: Engine, project_id: Grant | int) -> AbstractContextManager[Connection]:
    """Open one project's rows in project tables. With `tenant_tx`, a row must satisfy both.

    Given the grant from a check on a project, it opens only what that grant allows.
    """
    if isinstance(grant := project_id, Grant):
        if grant.project_id is None:
            raise ScopeError("project_tx needs a project's id, or the grant from a check on a project")
        return _scoped(bind, of_grant(grant))
    return _scoped(bind, {names.PROJECT: str(checked_id("project_id", project_id))})


@any_bind
def tenant_tx(bind: Engine, grant_or_user_id: Grant | int) -> AbstractContextManager[Connection]:
    """Open what a grant names, or a user's personal rows (and workspaces, in the membership form)."""
    if isinstance(grant_or_user_id, Grant):
        return _scoped(bind, of_grant(grant_or_user_id))
    return _scoped(bind, of_tenant(grant_or_user_id))


@any_bind
def ids_tx(bind: Engine, setting: str, ids: Iterable[int]) -> AbstractContextManager[Connection]:
    """Set one array of ids, as a kind of scope of its own."""
    return _scoped(bind, of_ids(setting, ids))


def widen(bind: Engine, org_id: int, grant: Grant | None) -> None:
    """Add an org's scope, and a grant's, until the open transaction ends.

    Nothing undoes them earlier, so only the code that began the transaction should call this. The kit
    itself does not, but release 0.1.0 offered it.
    """
    settings = of_org(org_id) | (of_grant(grant) if grant else {})
    transaction = find_open(bind)
    if transaction is None or transaction.settings.keys() & settings.keys():
        raise ScopeError("widen needs an open transaction with no org and no tenant")
    _set_local(transaction.connection, settings)
    transaction.settings.update(settings)


def make_read_only(transaction: OpenTransaction) -> None:
    """Have Postgres refuse writes until the transaction, or its current savepoint, ends."""
    send(transaction.connection, "SET TRANSACTION READ ONLY")
    transaction.read_only = True


@contextmanager
def read_only_block(transaction: OpenTransaction) -> Iterator[None]:
    """Have Postgres refuse writes during the block. Only the end of a savepoint can allow them again."""
    if transaction.read_only:
        yield
        return
    connection = transaction.connection
    savepoint = connection.get_nested_transaction()
    send(connection, "SAVEPOINT identity_read_only")
    try:
        make_read_only(transaction)
        yield
    finally:
        transaction.read_only = False
        # After a failure, the rollback of the enclosing transaction or savepoint ends this savepoint too.
        if (
            transaction.runner is not None
            and connection.in_transaction()
            and connection.get_nested_transaction() is savepoint
            and (savepoint is None or savepoint.is_active)
            and all(session.is_active for session in transaction.sessions)
            and not has_failed(connection)
        ):
            send(connection, "RELEASE SAVEPOINT identity_read_only")


@contextmanager
def _scoped(bind: Engine, settings: Mapping[str, str]) -> Iterator[Connection]:
    if transaction := find_open(bind):
        with _join(transaction, settings):
            yield transaction.connection
    else:
        with bind.connect() as connection, begin(bind, connection) as transaction:
            _set_local(connection, {k: v for k, v in settings.items() if v or k not in _NARROWING})
            transaction.settings.update(settings)
            yield connection


def _join(transaction: OpenTransaction, settings: Mapping[str, str]) -> AbstractContextManager[None]:
    added = added_by(transaction.settings, settings)
    if not added:
        return nullcontext()
    return (
        _nested_scope_with_sessions(transaction, added)
        if transaction.sessions
        else _nested_scope(transaction, added)
    )


@contextmanager
def _nested_scope_with_sessions(transaction: OpenTransaction, added: Mapping[str, str]) -> Iterator[None]:
    with ExitStack() as stack:
        for session in transaction.sessions:
            stack.enter_context(_objects_detached(session))
        with _nested_scope(transaction, added):
            yield
            for session in transaction.sessions:
                session.flush()


@contextmanager
def _objects_detached(session: "Session") -> Iterator[None]:
    """Flush a session and detach its objects for the block, so that none crosses a change of scope."""
    session.flush()
    session.connection()  # A session sends its SAVEPOINT only when it first needs the connection.
    outer = list(session)
    session.expunge_all()
    try:
        yield
    finally:
        session.expunge_all()
        session.add_all(outer)


@contextmanager
def _nested_scope(transaction: OpenTransaction, added: Mapping[str, str]) -> Iterator[None]:
    connection = transaction.connection
    savepoint = connection.get_nested_transaction()
    replaced = {name: transaction.settings[name] for name in added if name in transaction.settings}
    _set_local(connection, added)
    transaction.settings.update(added)
    try:
        with read_only_block(transaction) if _needs_read_only(transaction.settings) else nullcontext():
            yield
    finally:
        for name in added:
            del transaction.settings[name]
        transaction.settings.update(replaced)
        # A failed flush rolls back by itself, to the last savepoint or all the way.
        flush_failed = bool(transaction.sessions) and not all(s.is_active for s in transaction.sessions)
        over = transaction.runner is None or (flush_failed and not connection.in_transaction())
        if not over and not connection.invalidated:
            try:
                undone = flush_failed and savepoint is not None and not savepoint.is_active
                if connection.get_nested_transaction() is not savepoint and not undone:
                    # Rolling back to it later would restore the scope that is being removed.
                    raise ScopeError("a savepoint must begin and end in the same scope")
                # A failed transaction runs nothing until it is rolled back, which also undoes SET LOCAL.
                if not has_failed(connection):
                    _set_local(connection, dict.fromkeys(added, "") | replaced)
            except BaseException:
                connection.invalidate()  # The scope could not be removed, so the transaction must end.
                raise


def _needs_read_only(settings: Mapping[str, str]) -> bool:
    """Whether a read check's grant is combined with a scope whose policies do not tell reads from writes."""
    others = settings.keys() - {names.READ_WORKSPACES, names.WRITE_WORKSPACES}
    return settings.get(names.GRANTED_ACCESS) == "read" and any(
        name in (names.ORG, names.USER) or IDS_SETTING.fullmatch(name) for name in others
    )


def _set_local(connection: Connection, settings: Mapping[str, str]) -> None:
    # set_config() does not reach Citus workers.
    statements = "; ".join([f"SET LOCAL {name} = '{value}'" for name, value in settings.items()])
    send(connection, statements)

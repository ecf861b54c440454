"""Finds a call's tenant, and opens a transaction in its space."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Self
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

from identity import errors
from identity.client import Caller, Client, Tls
from identity.isolation import Grant, ScopeError, org_tx, tenant_tx
from identity.isolation.ids import checked_id
from identity.isolation.transaction import (
    OpenTransaction,
    find_open,
    make_read_only,
    open_here,
    read_only_block,
)
from identity.tenants import refusals
from identity.tenants.engines import Engines
from identity.tenants.pool import log
from identity.tenants.settings import RouterSettings
from identity.tenants.spaces import Space, Spaces, canonical
from identity.v1.tenant_pb2 import TENANT_STATUS_ACTIVE, TENANT_STATUS_DISABLED

# Background work calls no Check, so it learns that a tenant was disabled only by resolving it again.
BACKGROUND_SECONDS = 60

_routed: WeakKeyDictionary[Connection, tuple["Router", Space]] = WeakKeyDictionary()


class Router:
    """Routes calls to their tenants' spaces. Make one for each process, and share it between threads.

    `client` carries the service account's token, and replaces the address and token of the settings.
    With `personal=True`, a call that names no tenant uses the static connection and is not refused.
    """

    def __init__(
        self, settings: RouterSettings | None = None, client: Client | None = None, *, personal: bool = False
    ) -> None:
        self.settings = settings = settings or RouterSettings.from_env()
        self._personal, self._engines = personal, Engines(settings)
        self._static = self._engines.of(settings.database_url) if settings.database_url else None
        self._own_client = None
        if settings.enabled and client is None:
            address, secure = settings.pool_manager()
            if not settings.service_token:
                raise ValueError("IDENTITY_SERVICE_TOKEN is required when MULTI_TENANT_ENABLED is true")
            client = self._own_client = Client(address, settings.service_token, tls=Tls() if secure else None)
        self._spaces = Spaces(client, settings) if settings.enabled and client else None

    def space(self, caller: Caller | Space) -> Space:
        """The space of the org that the call is about or, if there is none, of its token's claim."""
        if isinstance(caller, Space):
            return caller
        space = self._space_of_call(caller)
        return replace(space, read_only=True) if caller.grant.read_only else space

    def _space_of_call(self, caller: Caller) -> Space:
        org_id = caller.target.org_id or caller.lookup_org_id
        claim = caller.claim if caller.claim and caller.claim.tenant else None
        if self._spaces is None:
            return Space(org_id)
        if org_id:
            space = self._spaces.get(org_id)
            if claim and not space.is_named(claim.tenant):
                raise refusals.not_found()
        elif claim:
            space = self._spaces.get(canonical(claim.tenant))
            # Check membership first, because only members may learn the tenant's status.
            try:
                claim.check(space.org_id)
            except errors.NotFound:
                raise refusals.not_found() from None
        elif self._personal:
            return Space(0)
        else:
            raise refusals.id_required()
        return _require_active(space)

    def unchecked_space(self, tenant: int | str) -> Space:
        """Returns a space by org id, UUID or auth key, with no access check.

        It is for jobs and consumers. Never pass it a request's field.
        """
        if not tenant:
            raise refusals.id_required()
        key = canonical(tenant) if isinstance(tenant, str) else checked_id("tenant", tenant)
        if self._spaces is not None:
            return _require_active(self._spaces.get(key, BACKGROUND_SECONDS))
        if isinstance(key, str):
            raise refusals.not_found()
        return Space(key)

    @contextmanager
    def tx(self, caller: Caller | Space) -> Iterator[Connection]:
        """A transaction in the tenant's space, under a caller's grant or, given a space, its org's scope.

        To add a scope, nest its helper on `connection.engine`. After a read check it is read-only, since a
        space's role can write to any table that has no row policies.
        """
        space, grant = self.space(caller), None if isinstance(caller, Space) else caller.grant
        with ExitStack() as stack:
            if outer := self._open_here(space):
                connection = stack.enter_context(_scope(outer.engine, space, grant))
                if space.read_only:
                    stack.enter_context(read_only_block(transaction_of(connection)))
                yield connection
                return
            try:
                connection = self._enter(stack, space, grant)
            except DBAPIError:
                # None of the service's statements has run, so a retry repeats nothing.
                space = self.after_failure(space)
                try:
                    connection = self._enter(stack, space, grant)
                except DBAPIError as error:
                    log.warning("the space of org %d cannot be entered: %s", space.org_id, error.orig)
                    raise refusals.connection_error() from error
            try:
                yield connection
                stack.close()
            except DBAPIError as error:
                if error.connection_invalidated:
                    raise refusals.connection_error() from error
                raise

    def after_failure(self, space: Space) -> Space:
        """Resolves a space again, when a connection to it has failed."""
        if not (self._spaces and space.tenant_id):
            return space
        return replace(_require_active(self._spaces.after_failure(space)), read_only=space.read_only)

    def forget(self, org_id: int) -> None:
        if self._spaces:
            self._spaces.forget(org_id)

    def close(self) -> None:
        self._engines.close()
        if self._own_client:
            self._own_client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_here(self, space: Space) -> Connection | None:
        for transaction in open_here():
            router, outer = _routed.get(transaction.connection, (None, space))
            if router is self:
                if outer.org_id != space.org_id:
                    raise ScopeError("another tenant's transaction is open here")
                return transaction.connection
        return None

    def _enter(self, stack: ExitStack, space: Space, grant: Grant | None) -> Connection:
        engine = self._engines.of(space.postgres_url) if space.postgres_url else self._static
        if engine is None:
            raise ValueError("DATABASE_URL is required, except for tenants that have their own database")
        if find_open(engine):
            raise ScopeError("the router's transaction must be the outermost: its role lasts until the end")
        with ExitStack() as attempt:
            connection = attempt.enter_context(_scope(engine, space, grant))
            if self._spaces:
                connection.exec_driver_sql(_entry_statements(space))
            if space.read_only:
                make_read_only(transaction_of(connection))
            _routed[connection] = self, space
            attempt.callback(_routed.pop, connection)
            stack.push(attempt.pop_all())
        return connection


def space_of(connection: Connection) -> Space:
    if connection not in _routed or not any(tx.connection is connection for tx in open_here()):
        raise ScopeError("the connection must be that of an open router.tx, in this thread and task")
    return _routed[connection][1]


def transaction_of(connection: Connection) -> OpenTransaction:
    return next(tx for tx in open_here() if tx.connection is connection)


def _require_active(space: Space) -> Space:
    if space.status == TENANT_STATUS_ACTIVE:
        return space
    raise refusals.disabled() if space.status == TENANT_STATUS_DISABLED else refusals.not_provisioned()


def _scope(engine: Engine, space: Space, grant: Grant | None) -> AbstractContextManager[Connection]:
    if grant is None and not space.org_id:
        raise refusals.id_required()
    return org_tx(engine, space.org_id) if grant is None else tenant_tx(engine, grant)


def _entry_statements(space: Space) -> str:
    if not space.role_name:
        # Overrides whatever an earlier transaction on this connection has set without LOCAL.
        return "SET LOCAL role TO DEFAULT; SET LOCAL search_path TO DEFAULT"
    # `Space` admits only plain names. Postgres skips a missing schema in a search_path, but the cast fails.
    schemas = [f'"{name}"' for name in space.search_path]
    own = ", ".join(schemas)
    # Operators are found by the search_path too: without its extension's schema, citext compares as text.
    extensions = (
        "SELECT DISTINCT extnamespace::regnamespace::text FROM pg_extension"
        " WHERE extnamespace <> 'pg_catalog'::regnamespace ORDER BY 1"
    )
    return (
        f'SET LOCAL ROLE "{space.role_name}"; SET LOCAL search_path TO {own}, pg_temp;'
        f" SELECT '{schemas[0]}'::regnamespace, set_config('search_path',"
        f" array_to_string(ARRAY['{own}'] || ARRAY({extensions}) || ARRAY['pg_temp'], ', '), true)"
    )

"""Authorizes a call from Postgres, inside the call's own transaction. It is a call's only way to the tables.

A service's block runs only after the whole decision has passed, whichever entry point it uses:

- `read` and `write`, for a call about a place or personal data as a whole;
- `read_object` and `write_object`, for a call about one object, where NOT_FOUND comes before a missing scope;
- `list`, for a list that a scope such as `read:workspace:7` narrows.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from identity import errors
from identity.isolation import Grant
from identity.isolation.settings import of_grant, of_org, of_user
from identity.server.access import attempts, decision, fact_rows, facts
from identity.server.access.cached import CachedFacts
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import Admission, CallerTransaction
from identity.server.access.locks import queue_locks
from identity.server.access.model import (
    EXEMPT,
    OTHER_TENANT,
    OWN_DATA,
    PERSONAL,
    ROLE_FOR,
    TARGET_MISSING,
    Context,
    Credential,
    Membership,
    Place,
    PlaceKey,
    Question,
    Role,
)
from identity.server.access.org_turns import OrgTurns
from identity.server.access.policy_exceptions import OPERATORS_METHODS
from identity.server.access.roles import BY_VERB, Need
from identity.server.access.targets import OWN, Personal, RowsOf, Target, place_of, user_of
from identity.server.access.transaction import committing
from identity.server.primitives.clock import Clock
from identity.server.stores.cache.changes import Changes
from identity.server.stores.postgres.pools import Pools
from identity.server.stores.postgres.sql import Sql

Found = TypeVar("Found")
Locking = Literal["none", "try", "wait"]


@dataclass(frozen=True)
class _Call:
    caller: Caller
    target: Target
    need: Need
    mode: Literal["read", "write", "list"]

    @property
    def override(self) -> bool:
        """Whether this is an operator override. A method that declares a system scope needs no reason."""
        caller = self.caller
        by_scope = caller.scope.resource == "system" and decision.holds(caller.credential, [caller.scope])
        return (by_scope and caller.credential.operator) or caller.reason is not None

    @property
    def user_id(self) -> int:
        """The user whose personal data the call opens."""
        return (isinstance(self.target, Personal) and self.target.user_id) or self.caller.user_id

    def question(self, object_id: int | None = None) -> Question:
        scope = self.caller.scope if object_id is None else replace(self.caller.scope, modifier=object_id)
        role = self.need.role or ROLE_FOR[scope.verb]
        return Question(
            scope,
            place_of(self.target),
            role,
            self.need.org_admin_counts,
            self.need.about_members,
            self.need.open_to_confined,
        )


class Gate:
    def __init__(
        self,
        pools: Pools,
        changes: Changes,
        cached: CachedFacts,
        clock: Clock,
        finish_revocation: Callable[[int, int], None],
    ) -> None:
        self._pools, self._changes, self._cached, self._clock = pools, changes, cached, clock
        self._finish_revocation, self._turns = finish_revocation, OrgTurns()

    def read(
        self, caller: Caller, target: Target = OWN, need: Need = BY_VERB
    ) -> AbstractContextManager[CallerTransaction]:
        return self._open(_Call(caller, target, need, "read"))

    def write(
        self, caller: Caller, target: Target = OWN, need: Need = BY_VERB
    ) -> AbstractContextManager[CallerTransaction]:
        """Opens a write. Writes to one org are serialized, and so are writes to one user's own rows."""
        return self._open(_Call(caller, target, need, "write"))

    def list(
        self, caller: Caller, target: Target = OWN, need: Need = BY_VERB
    ) -> AbstractContextManager[CallerTransaction]:
        """Like `read`, but also admits a token whose scopes name ids. `tx.page` then shows only those ids."""
        return self._open(_Call(caller, target, need, "list"))

    def read_object(
        self,
        caller: Caller,
        target: Target,
        find: Callable[[CallerTransaction], Found],
        need: Need = BY_VERB,
        *,
        object_id: int | None = None,
    ) -> AbstractContextManager[tuple[CallerTransaction, Found]]:
        """Like `read`, but also yields the object that `find` returns.

        `find` runs once the target is known to be visible, before the checks of scope, role and policy. With
        `object_id`, a scope that names that id is enough.
        """
        return self._open_object(_Call(caller, target, need, "read"), find, object_id)

    def write_object(
        self,
        caller: Caller,
        target: Target,
        find: Callable[[CallerTransaction], Found],
        need: Need = BY_VERB,
        *,
        object_id: int | None = None,
    ) -> AbstractContextManager[tuple[CallerTransaction, Found]]:
        """Like `read_object`, but takes the same locks as `write`."""
        return self._open_object(_Call(caller, target, need, "write"), find, object_id)

    def check_override(self, caller: Caller, question: Question) -> Membership:
        """Answers a Check that comes with an operator override, and audits the override."""
        scope = question.scope
        user_id = scope.modifier if scope.resource == "user" and isinstance(scope.modifier, int) else 0
        with self.read(caller, RowsOf(user_id, question.target)) as tx:
            if user_id and not _user_exists(tx, user_id):
                raise errors.not_found()
            role = Role.NONE if tx.place == PERSONAL else Role.OWNER
            return Membership(tx.place, role, role)

    @contextmanager
    def _open(self, call: _Call) -> Iterator[CallerTransaction]:
        with self._open_object(call, lambda _: None, None) as (tx, _):
            yield tx

    @contextmanager
    def _open_object(
        self, call: _Call, find: Callable[[CallerTransaction], Found], object_id: int | None
    ) -> Iterator[tuple[CallerTransaction, Found]]:
        """Decides a write before it waits for any lock, and again once it has them all."""
        org_id = 0
        for locking in self._attempts(call, object_id):
            with self._transaction(call, locking, org_id) as tx:
                found = find(tx)
                _authorize(
                    call, tx.admission, object_id or min(tx.admission.listable_ids or (), default=None)
                )
                if tx.admission.locked:
                    yield tx, found
                    return
                org_id = tx.place.org_id
        raise AssertionError("the last attempt waits for its locks")

    def _attempts(self, call: _Call, object_id: int | None) -> tuple[Locking, ...]:
        if call.mode != "write":
            return ("none",)
        if call.override:  # Each attempt would write an audit row.
            return ("wait",)
        credential, question = call.caller.credential, call.question(object_id)
        # The cache only chooses how to begin. Postgres decides.
        if call.need.scope and (
            membership := self._cached.cached_membership(credential.user_id, question.key)
        ):
            membership = replace(membership, policy=EXEMPT) if call.need.exempt else membership
            try:
                decision.decide(
                    credential, question, membership, Context(self._clock.now(), call.caller.address)
                )
            except errors.IdentityError:
                return "none", "wait"
        return "try", "wait"

    @contextmanager
    def _transaction(self, call: _Call, locking: Locking, org_id: int) -> Iterator[CallerTransaction]:
        def admit(sql: Sql) -> CallerTransaction:
            return CallerTransaction(sql, self._admit(sql, call, locking))

        caller = call.caller
        transaction = self._audited(call) if call.override else self._serving(caller.user_id, org_id)
        with committing(transaction, admit, self._changes, self._finish_revocation) as tx:
            if org_id := tx.place.org_id:
                tx.session.widen(of_org(org_id))
            if workspace_id := tx.place.workspace_id:
                writable = [workspace_id] if call.mode == "write" else []
                tx.session.widen(of_grant(Grant(caller.user_id, [workspace_id], writable)))
            if caller.paging:
                tx.read_in_index_order()
            yield tx

    @contextmanager
    def _serving(self, user_id: int, waits_for_org_id: int) -> Iterator[Sql]:
        with self._turns.take(waits_for_org_id), self._pools.serving.transaction(of_user(user_id)) as sql:
            yield sql

    def _admit(self, sql: Sql, call: _Call, locking: Locking) -> Admission:
        """Takes the locks, and checks the credential and that the target is visible."""
        caller, question, override = call.caller, call.question(), call.override
        credential, membership, locked = _lock_and_read(sql, call, locking)
        credential, role, now = self._verified(credential, call), Role.OWNER, self._clock.now()
        if override:
            found = membership is not TARGET_MISSING and decision.matches_place(
                question.target, membership.place
            )
            if not found or not _user_exists(sql, call.user_id):
                raise errors.not_found()
        else:
            try:
                if call.user_id != caller.user_id:
                    raise errors.not_found()
                role = decision.require_visible(credential, question, membership, now)
            except errors.NotFound:
                attempts.note(credential, question, membership, call.user_id)
                raise
        if call.need.exempt or (override and caller.method.startswith(OPERATORS_METHODS)):
            membership = replace(membership, policy=EXEMPT)
        if caller.scope.resource == "system" and not override:
            decision.decide(credential, question, membership, Context(now, caller.address))
            raise errors.insufficient_role()  # A new operator, whom the cache does not yet show as one.
        narrowed = call.mode == "list" and not override
        return Admission(
            caller=caller,
            credential=credential,
            membership=membership,
            role=role,
            user_id=call.user_id,
            override=override,
            now=now,
            locked=locked,
            listable_ids=decision.listable(credential, caller.scope, membership.place) if narrowed else None,
        )

    def _verified(self, credential: Credential | None, call: _Call) -> Credential:
        if credential is None or self._clock.now() >= credential.expires_unix:
            raise errors.invalid_token()
        decision.require_audience(credential, call.caller.audience)
        if call.override and not credential.operator:
            raise errors.insufficient_role()
        return credential

    @contextmanager
    def _audited(self, call: _Call) -> Iterator[Sql]:
        """Opens a cross-tenant transaction for an operator, after writing an audit row."""
        caller, (kind, id_) = call.caller, place_of(call.target).innermost
        place = PERSONAL
        if id_:
            with self._pools.serving.transaction() as sql:
                place = facts.locate(sql, (kind, id_)) or PERSONAL
        with (
            self._turns.take(place.org_id if call.mode == "write" else 0),
            self._pools.across_tenants(
                caller.user_id,
                caller.reason or "the call needs a system scope",
                target_user_id=user_of(call.target) or None,
                org_id=place.org_id or None,
                token_id=caller.credential.token_id,
                resource=kind if id_ else caller.scope.resource,
                resource_id=id_ if id_ > 0 else None,
                details={"method": caller.method},
            ) as sql,
        ):
            yield sql


def _authorize(call: _Call, admission: Admission, object_id: int | None) -> None:
    """Checks scope, role and policy. For an override, or a call that needs no scope, checks only policy."""
    credential, membership = admission.credential, admission.membership
    context = Context(admission.now, call.caller.address)
    if admission.override or not call.need.scope:
        decision.require_policy(credential, call.caller.scope.resource, membership, context)
    elif admission.listable_ids == []:
        raise errors.insufficient_scope()
    else:
        decision.decide(credential, call.question(object_id), membership, context)


def _queue_locks(sql: Sql, call: _Call, key: PlaceKey | None, *, wait: bool) -> Callable[[], bool | None]:
    target, caller_id = call.target, call.caller.user_id
    # A caller who names another user's personal data will be refused, and must not delay that user.
    owner_id = call.user_id if call.override else caller_id
    named = 0 if isinstance(target, Personal) else user_of(target)
    changed = [owner_id if place_of(target) == PERSONAL else 0, named if isinstance(target, RowsOf) else 0]
    member_id = None if call.override else caller_id
    # The shared lock on the caller makes a revocation wait for the token's calls that are in flight.
    shared = [caller_id, named]
    return queue_locks(sql, exclusive=changed, shared=shared, place=key, member_id=member_id, wait=wait)


def _lock_and_read(sql: Sql, call: _Call, locking: Locking) -> tuple[Credential | None, Membership, bool]:
    """Takes a write's locks, and then reads the credential and the membership, in one round trip.

    Also returns whether the call has all the locks that it needs. The credential is read under the org's
    lock, since a removal revokes or bars tokens under that lock.
    """
    target = place_of(call.target)
    key = None if target == PERSONAL else target.innermost
    locks = None if locking == "none" else _queue_locks(sql, call, key, wait=locking == "wait")
    ask = facts.ask_again(call.caller.credential)._replace(places=[key] if key else [])
    found = facts.queue(sql, ask)()
    credential, taken = facts.credential_in(found, ask), locks() if locks else call.mode != "write"
    locked = bool(taken)
    if key is None:
        return credential, OWN_DATA, locked
    if found is None or (row := found.places.get(key)) is None:
        return credential, TARGET_MISSING, locked
    if taken is None:  # Even if they have joined, or the place was restored, since.
        return credential, TARGET_MISSING if call.override else OTHER_TENANT, locked
    if call.override:
        return credential, facts.operators_membership(sql, Place(*row["place"])), locked
    return credential, fact_rows.membership(row), locked


def _user_exists(sql: Sql, user_id: int) -> bool:
    return bool(sql.value('SELECT 1 FROM koder_id."user" WHERE id = :id', id=user_id))

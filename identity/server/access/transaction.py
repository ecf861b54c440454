"""A transaction whose changes are audited, become events, and invalidate the cache."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeVar

from identity import errors
from identity.event_types import EVENT_TYPES
from identity.isolation import Grant
from identity.isolation.settings import of_grant, of_ids, of_org
from identity.server.access.audit_log import Action, AuditRow, write_batch, write_change
from identity.server.access.model import PERSONAL, Place, Role
from identity.server.access.outbox import write_event_for_each
from identity.server.access.policy_exceptions import Exempt
from identity.server.primitives import metrics
from identity.server.stores.cache import tags
from identity.server.stores.cache.changes import Changes, log_change
from identity.server.stores.cache.tags import Tag
from identity.server.stores.postgres.sql import Sql
from identity.server.stores.postgres.wait_limit import with_wait_limit

MOST_TAGS = 100


class Change(NamedTuple):
    """One of the changes of a batch."""

    resource_id: int
    target_user_id: int | None
    org_id: int | None
    payload: Mapping[str, object] = {}


class Transaction(Sql):
    """A transaction with no authenticated caller, whose actor is 0. `CallerTransaction` adds the caller."""

    def __init__(self, sql: Sql, now: float, user_id: int = 0, place: Place = PERSONAL) -> None:
        super().__init__(sql.session)
        self._now, self._user_id, self._place = now, user_id, place
        self._stale_tags: set[Tag] = set()
        self._follow_ups: list[tuple[int, int]] = []
        self._event_orgs: list[int | None] = []  # The org of each event written.
        self._audit_checks: list[Callable[[], None]] = []

    @property
    def now(self) -> float:
        return self._now

    @property
    def user_id(self) -> int:
        """The user whose personal data is open. In a call, that is the caller, except in an override."""
        return self._user_id

    @property
    def place(self) -> Place:
        """The place that is open, with its parents. Changes are recorded under this place's org."""
        return self._place

    @property
    def actor_id(self) -> int:
        return 0

    @property
    def token_id(self) -> int | None:
        return None

    @contextmanager
    def granted(self, workspace_ids: Collection[int], *, write: bool = False) -> Iterator[None]:
        """Opens these workspaces' rows. A call that names a workspace keeps only that workspace open."""
        if self.place.workspace_id or not (self.actor_id or self.user_id):
            yield
            return
        grant = Grant(self.actor_id or self.user_id, workspace_ids, workspace_ids if write else ())
        with self.scoped(of_grant(grant)):
            yield

    @contextmanager
    def inside(self, org_id: int, exempt: Exempt | None = None) -> Iterator[None]:
        """Opens an org that the call did not name, and records changes as that org's."""
        if not exempt:
            self.require_policy_of(org_id)
        with self._at(Place(org_id)), self.scoped(of_org(org_id)):
            yield

    def outside_org(self) -> AbstractContextManager[None]:
        """Records changes as the user's own, which keeps them out of the open org's log."""
        return self._at(PERSONAL)

    def enforce_limit(self, limit: int, what: str, rows: str, /, **values: object) -> None:
        """Raises if `rows`, a FROM clause with its WHERE, already matches `limit` rows."""
        if self.value(f"SELECT 1 FROM {rows} OFFSET {limit - 1} LIMIT 1", **values):
            raise errors.over_limit(f"the limit is {limit:,} {what}")

    def record(
        self,
        action: Action,
        resource: str,
        resource_id: int,
        *,
        target_user_id: int | None = None,
        org_id: int | None = None,
        **payload: object,
    ) -> None:
        """Writes a change's event and audit row. The payload must hold no personal data and no secret."""
        if f"{resource}.{action}" not in EVENT_TYPES:
            raise RuntimeError(f"add {resource}.{action} to identity/event_types.py")
        if target_user_id is None and org_id is None and self.place == PERSONAL:
            target_user_id = self.user_id or None
        row = AuditRow(
            actor_user_id=self.actor_id,
            token_id=self.token_id,
            target_user_id=target_user_id,
            org_id=org_id or self.place.org_id or None,
            action=action,
            resource=resource,
            resource_id=resource_id,
            payload=payload,
        )
        self._audit_checks.append(write_change(self, row, self.now))
        self._event_orgs.append(row.org_id)

    def record_each(
        self, action: Action, resource: str, changes: Iterable[Change], *, best_effort: bool = True
    ) -> None:
        """Like `record`, for a batch. Unless `best_effort`, an audit row that fails rolls the batch back."""
        if f"{resource}.{action}" not in EVENT_TYPES:
            raise RuntimeError(f"add {resource}.{action} to identity/event_types.py")
        common: dict[str, Any] = {"actor_user_id": self.actor_id, "token_id": self.token_id}
        rows = [AuditRow(action=action, resource=resource, **common, **each._asdict()) for each in changes]
        self._audit_checks.append(write_batch(self, rows, self.now, best_effort=best_effort))
        self._event_orgs += [row.org_id for row in rows]

    def record_created(self, resource: str, created: Iterable[Change]) -> None:
        """Records a batch of an import, which must not happen without its audit rows."""
        self.record_each("create", resource, created, best_effort=False)

    def invalidate_in_org(self, org_id: int, stale: Collection[Tag]) -> None:
        """Invalidates tags for access within one org. For many, the org's one tag is cheaper to send."""
        self.invalidate_cache(*(stale if len(stale) <= MOST_TAGS else [tags.org(org_id)]))

    def invalidate_cache(self, *stale: Tag) -> None:
        """Has every worker drop the entries with these tags, after the commit and before the call returns."""
        self._stale_tags.update(stale)

    def visible_users(self, user_ids: Collection[int]) -> AbstractContextManager[object]:
        """Opens these users' profiles, and the few rows that others may read or write about them."""
        return self.scoped(of_ids("app.visible_user_ids", user_ids))

    def require_policy_of(self, org_id: int, role: Role = Role.NONE) -> None:
        """Applies an org's policies to the caller. Work with no caller has none to meet."""

    def require_may_grant(self, place_id: int, user_id: int = 0, until: float = math.inf) -> None:
        """Refuses a caller who may not give this user a role in an org or workspace, that lasts `until` then.

        Their token may be barred there, or they may be an admin only by a role binding.
        """

    def tell_members(self, place: Place, user_ids: Collection[int]) -> None:
        """Writes an event for each member of a place that was deleted. These have no audit rows."""
        kind, id_ = place.innermost
        row = AuditRow(
            actor_user_id=self.actor_id,
            token_id=self.token_id,
            target_user_id=None,
            org_id=place.org_id,
            action="delete",
            resource=f"{kind}_member",
            resource_id=id_,
            payload={"cause": f"{kind}_deleted"},
        )
        write_event_for_each(self, row, user_ids, self.now)
        self._event_orgs += [place.org_id] * len(user_ids)

    def follow_up(self, user_id: int, pending_id: int) -> None:
        """Has the gate finish this pending revocation after the commit, and before the call returns."""
        self._follow_ups.append((user_id, pending_id))

    @contextmanager
    def _at(self, place: Place) -> Iterator[None]:
        before, self._place = self._place, place
        try:
            yield
        finally:
            self._place = before


Opened = TypeVar("Opened", bound=Transaction)


@contextmanager
def committing(
    transaction: AbstractContextManager[Sql],
    admit: Callable[[Sql], Opened],
    changes: Changes,
    finish: Callable[[int, int], None] | None = None,
) -> Iterator[Opened]:
    """Runs a block in the transaction, commits it, and then tells every worker what to invalidate."""
    with with_wait_limit(transaction, admit) as tx:
        yield tx
        change = log_change(tx, tx._stale_tags) if tx._stale_tags else None
    # The connection is back in the pool and the locks are free, so this wait delays no other call.
    for report_failure in tx._audit_checks:
        report_failure()
    if change:
        changes.announce(change(), tx._stale_tags)
    metrics.count_changes(tx._event_orgs)
    if finish:  # Otherwise a job finishes them.
        for user_id, pending_id in tx._follow_ups:
            finish(user_id, pending_id)

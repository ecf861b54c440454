"""Invalidates every worker's cache. A change is logged in its transaction, broadcast, and polled for."""

from collections.abc import Callable, Collection, Iterable

import structlog

from identity.server.primitives import metrics
from identity.server.primitives.clock import Clock
from identity.server.stores.cache.broadcast import Broadcast
from identity.server.stores.cache.local import LocalTier
from identity.server.stores.cache.shared import SharedTier
from identity.server.stores.cache.tags import Tag
from identity.server.stores.postgres.pools import Pools
from identity.server.stores.postgres.sql import Sql

log = structlog.get_logger(__name__)

FOLLOW_SECONDS = 0.5
KEEP_SECONDS = 600
MAX_FOLLOWED = 10_000
# A snapshot that saw nothing, so that a worker's first poll gets all the changes that are still logged.
_BEFORE_ALL = "1:1:"

_LOG = "INSERT INTO koder_id.cache_change (tags) VALUES (:tags) RETURNING xid"
# Transactions do not commit in the order of their ids. What the last poll could not see are the ids from
# its snapshot's xmax on, and those that were then in progress.
_FOLLOW = """
SELECT pg_current_snapshot()::text, extract(epoch FROM pg_postmaster_start_time())::text, (
    SELECT json_object_agg(xid::text, tags) FROM (
        SELECT xid, tags FROM koder_id.cache_change
        WHERE xid >= pg_snapshot_xmax(CAST(:last AS pg_snapshot))
            OR xid = ANY (ARRAY(SELECT pg_snapshot_xip(CAST(:last AS pg_snapshot))))
        LIMIT :most
    ) AS unseen
)
"""
# On Citus a change is visible here a moment before the shards commit, so a read in between is still stale.
# The change's transaction holds this lock until the shards have committed.
_COMMITTING = "SELECT transactionid::text::bigint FROM pg_locks WHERE locktype = 'transactionid'"


def log_change(sql: Sql, tags: Collection[Tag]) -> Callable[[], str]:
    """Logs the tags to invalidate. Call it at most once in a transaction.

    After the commit, the returned function gives the change's id for `Changes.announce`.
    """
    rows = sql.queue_with_commit(_LOG, tags=list(tags))
    return lambda: str(rows().one().xid)


class Changes:
    def __init__(
        self,
        pools: Pools,
        local: LocalTier,
        shared: SharedTier,
        redis_url: str,
        installation: str,
        clock: Clock,
    ) -> None:
        self._pools, self._local, self._monotonic = pools, local, clock.monotonic
        self._broadcast = Broadcast(redis_url, installation, self._apply, shared, clock)
        self._snapshot = _BEFORE_ALL
        self.postgres_started = ""  # It differs after a restart or a failover.
        # Changes that came by broadcast since the last two polls, which need not be applied twice.
        self._announced: tuple[set[str], set[str]] = set(), set()
        self._committing: dict[str, list[Tag]] = {}  # Applied too early, so to be applied again.
        # For each tag, the last change from before this worker's first poll.
        self._earlier: dict[Tag, int] = {}
        self._first_followed_at = float("inf")
        self.followed_at = float("-inf")  # Every change committed before this has been applied.

    def start(self) -> None:
        self._broadcast.start()
        self.follow()

    def stop(self) -> None:
        self._broadcast.stop()

    def none_missed(self) -> bool:
        """Returns whether the changes that pub/sub dropped while down have since been read from Postgres."""
        since = self._broadcast.listening_since
        return since is not None and self.followed_at > since

    def lacks_earlier_change(self, read_at: float, seen_below: int, tags: Iterable[Tag]) -> bool:
        """Returns whether another worker's row may lack a change from before this worker's first poll.

        When those changes committed is not known, so they are compared by transaction id, not by time.
        """
        return read_at <= self._first_followed_at and any(
            self._earlier.get(tag, -1) >= seen_below for tag in tags
        )

    def announce(self, change: str, tags: Collection[Tag]) -> None:
        """Invalidates the tags on every worker. Call it after the commit.

        Returns when every worker has confirmed. Without that, the other workers get the change from `follow`.
        """
        self._apply(change, tags)
        with metrics.INVALIDATION.time():
            confirmed = self._broadcast.announce(change, tags)
        if not confirmed:
            metrics.UNCONFIRMED_CHANGES.inc()
            log.warning("not every worker confirmed a change; they will read it from Postgres")

    def follow(self) -> None:
        """Polls Postgres for changes. Covers lost messages, and a crash between commit and broadcast."""
        began_at = self._monotonic()
        older, newer = self._announced
        self._announced = newer, set()
        with self._pools.job(following=True) as sql:
            snapshot, started, unseen = sql.run(_FOLLOW, last=self._snapshot, most=MAX_FOLLOWED).one()
            new = self._committing | {each: unseen[each] for each in set(unseen or ()) - older - newer}
            locked = set(sql.column(_COMMITTING)) if new else set()
        self._committing = {change: tags for change, tags in new.items() if int(change) % 2**32 in locked}
        # After a restart or a failover, the database may be behind what was read from it.
        if self.postgres_started not in ("", started) or len(unseen or ()) >= MAX_FOLLOWED:
            self._local.invalidate_all()
        elif not self.postgres_started:
            self._earlier = {tag: int(change) for change in sorted(new, key=int) for tag in new[change]}
            self._first_followed_at = self._monotonic()
            self._local.allow_older_rows()
        elif new:
            self._local.invalidate(tag for tags in new.values() for tag in tags)
        self._snapshot, self.postgres_started, self.followed_at = snapshot, started, began_at

    def sweep(self) -> None:
        with self._pools.job() as sql:
            sql.run(
                """DELETE FROM koder_id.cache_change WHERE xid = ANY (ARRAY(
                    SELECT xid FROM koder_id.cache_change
                    WHERE created_unix < CAST(extract(epoch FROM now()) - :keep AS double precision)
                    LIMIT 100000))""",
                keep=KEEP_SECONDS,
            )

    def _apply(self, change: str, tags: Collection[Tag]) -> None:
        self._local.invalidate(tags)
        self._announced[1].add(change)

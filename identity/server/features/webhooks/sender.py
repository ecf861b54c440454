"""Makes the attempts that are due, each on a thread that holds no connection to Postgres."""

import threading
from collections import Counter

import structlog

from identity.server.features.webhooks import leases
from identity.server.features.webhooks.leases import Lease
from identity.server.features.webhooks.owners import Tables
from identity.server.features.webhooks.poster import Outcome, Poster
from identity.server.features.webhooks.rows import MAX_WEBHOOKS
from identity.server.features.webhooks.signing import Signer
from identity.server.primitives.clock import Clock
from identity.server.stores.postgres.faults import store_fault
from identity.server.stores.postgres.pools import Pools

log = structlog.get_logger(__name__)

# Unhealthy endpoints have a lane of their own, so however many there are, they never delay a healthy one.
LANE = 64
# Room for all of an owner's endpoints. It stops one who deletes endpoints in mid-request and creates more.
PER_OWNER = MAX_WEBHOOKS
SLOW_SECONDS = 2.0


class Sender:
    """Sends for one kind of owner, so users' endpoints and orgs' endpoints never delay each other."""

    def __init__(
        self,
        tables: Tables,
        pools: Pools,
        clock: Clock,
        stopping: threading.Event,
        signer: Signer,
        poster: Poster,
    ) -> None:
        self._pools, self._clock, self._stopping = pools, clock, stopping
        self._tables, self._signer, self._poster = tables, signer, poster
        # However many threads there are, they use only one of the jobs' connections.
        self._lock = threading.Lock()
        # Each thread's owner, and whether the thread is in the unhealthy lane.
        self._in_flight: dict[threading.Thread, tuple[int, bool]] = {}

    def run(self) -> None:
        """Starts the attempts that are due, as far as the limits allow. It waits for no endpoint."""
        with self._lock:
            if self._stopping.is_set():
                return
            for lease, unhealthy in self._take_leases():
                thread = threading.Thread(target=self._deliver, args=[lease], name="webhook", daemon=True)
                thread.start()
                self._in_flight[thread] = lease.endpoint.owner.id, unhealthy

    def _take_leases(self) -> list[tuple[Lease, bool]]:
        owners = Counter(owner_id for owner_id, _ in self._in_flight.values())
        lanes = Counter(unhealthy for _, unhealthy in self._in_flight.values())
        busy = [owner_id for owner_id, count in owners.items() if count >= PER_OWNER]
        taken = []
        with self._pools.job() as sql:
            room = LANE - lanes[False], LANE - lanes[True]
            for endpoint, unhealthy in leases.due(sql, self._tables, self._clock.now(), *room, busy):
                if owners[endpoint.owner.id] < PER_OWNER and (
                    lease := leases.take(sql, endpoint, self._clock.now())
                ):
                    owners[endpoint.owner.id] += 1
                    taken.append((lease, unhealthy))
        return taken

    def _deliver(self, lease: Lease) -> None:
        began = self._clock.monotonic()
        outcome = self._attempt(lease)
        slow = self._clock.monotonic() - began > SLOW_SECONDS
        try:
            with self._lock:
                del self._in_flight[threading.current_thread()]
                with self._pools.job() as sql:
                    leases.settle(sql, lease, outcome, self._clock.now(), slow=slow)
            self.run()  # So that a backlog is not limited by the polling interval.
        except Exception as error:
            # If the outcome was not stored, the lease expires and the attempt is made again.
            log.warning("a webhook's sender failed", cause=str(error), exc_info=not store_fault(error))

    def _attempt(self, lease: Lease) -> Outcome:
        try:
            headers = self._signer.headers(
                lease.endpoint, lease.secrets, lease.delivery_id, lease.body, self._clock.now()
            )
            return self._poster.post(lease.url, headers, lease.body.encode())
        except Exception as error:
            # Only the error's type, since its text might quote a URL with a secret in it.
            log.error("a webhook was not sent", webhook_id=lease.endpoint.id, cause=type(error).__name__)
            return Outcome(error="internal")

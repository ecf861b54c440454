"""The fast path of cache invalidation: Redis pub/sub, with a confirmation from every other worker."""

import json
import secrets
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic, time

import redis
import structlog

from identity.isolation import KeyTenant, redis_key
from identity.server.primitives.clock import Clock
from identity.server.setup.redis_clients import CLOCK_TAG, connect, reconnect
from identity.server.stores.cache.shared import SharedTier
from identity.server.stores.cache.tags import Tag
from identity.server.stores.fault_counts import count_fault

log = structlog.get_logger(__name__)

CONFIRM_SECONDS = 2.0
BEAT_SECONDS = 0.5
# A worker that has not renewed its lease for this long is no longer waited for.
LEASE_SECONDS = 3
TIMEOUT_SECONDS = 1.0

# The workers are a sorted set, scored by the end of each one's lease. Each renewal also compares Redis's
# clock with the last renewal's and with the worker's own, and notes if it was set back. The time noted is a
# little after the last renewal, since rows may have been stamped in between.
_RENEW = """
local time = redis.call('TIME')
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', time[1] - 1)
redis.call('ZADD', KEYS[1], time[1] + ARGV[2], ARGV[1])
redis.call('EXPIRE', KEYS[1], 60)
local now = time[1] + time[2] / 1000000
local last = redis.call('HMGET', KEYS[2], 'time', 'lead', 'steady_since')
local lead, steady_since = now - ARGV[3], tonumber(last[3]) or now
if last[1] and (now < tonumber(last[1]) or lead < last[2] - 1) then
    steady_since = math.max(steady_since, last[1] + 2 * ARGV[2])
end
local function text(number) return string.format('%.6f', number) end
redis.call('HSET', KEYS[2], 'time', text(now), 'lead', text(lead), 'steady_since', text(steady_since))
redis.call('PEXPIREAT', KEYS[2], string.format('%.0f', (math.max(now, steady_since) + 120) * 1000))
return {text(now), text(steady_since)}
"""
_PUBLISH = """
redis.call('PUBLISH', ARGV[1], ARGV[2])
return redis.call('ZRANGEBYSCORE', KEYS[1], redis.call('TIME')[1], '+inf')
"""


class Broadcast:
    def __init__(
        self,
        url: str,
        installation: str,
        on_change: Callable[[str, Collection[Tag]], None],
        shared: SharedTier,
        clock: Clock,
    ) -> None:
        self._redis = connect(url, TIMEOUT_SECONDS)
        self._installation, self._on_change, self._shared, self._clock = (
            installation,
            on_change,
            shared,
            clock,
        )
        self._worker_id = secrets.token_hex(8)
        self._workers, self._channel = f"{self._key('workers')}:{CLOCK_TAG}", self._key("changes")
        self._confirmations: dict[str, SimpleQueue[str]] = {}
        self._stopping, self._first_attempt_done = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_listening, name="broadcast", daemon=True)
        self._starting = threading.Lock()
        self.listening_since: float | None = None

    def start(self) -> None:
        """Starts listening. Returns once other workers wait for this worker, or Redis is found down."""
        with self._starting:
            if self._thread.ident is None:
                self._thread.start()
        self._first_attempt_done.wait(3 * TIMEOUT_SECONDS)

    def stop(self) -> None:
        self._stopping.set()
        if self.listening_since is not None:
            with suppress(redis.RedisError):  # Wakes the listener, which would sleep until its next beat.
                self._redis.publish(self._key("confirmations", self._worker_id), "{}")
        if self._thread.is_alive():
            self._thread.join(2 * TIMEOUT_SECONDS)
        with suppress(redis.RedisError):
            self._redis.zrem(self._workers, self._worker_id)
        self._redis.close()

    def announce(self, change: str, tags: Collection[Tag]) -> bool:
        """Publishes a change, and returns whether every other worker confirmed it in time."""
        if not self._first_attempt_done.is_set():  # A command listens only once it has a change to confirm.
            self.start()
        deadline = monotonic() + CONFIRM_SECONDS
        confirmations = self._confirmations[change] = SimpleQueue()
        try:
            message = json.dumps({"from": self._worker_id, "change": change, "tags": list(tags)})
            workers = self._redis.eval(_PUBLISH, 1, self._workers, self._channel, message)
            waiting = {worker.decode() for worker in workers} - {self._worker_id}
            while waiting:
                waiting.discard(confirmations.get(timeout=max(0, deadline - monotonic())))
        except (redis.RedisError, Empty) as error:
            count_fault(error)
            return False
        finally:
            del self._confirmations[change]
        return True

    def _key(self, *rest: str) -> str:
        return redis_key("identity", KeyTenant.system(), self._installation, *rest)

    def _keep_listening(self) -> None:
        while not self._stopping.is_set():
            try:
                self._listen()
            except Exception as error:
                if self.listening_since is not None or not self._first_attempt_done.is_set():
                    log.warning("lost Redis, so changes take up to 2 s to arrive", cause=str(error))
                count_fault(error)
                reconnect(self._redis)
            self.listening_since = None
            self._first_attempt_done.set()
            self._stopping.wait(BEAT_SECONDS / 2)

    def _listen(self) -> None:
        with self._redis.pubsub() as subscription:
            subscription.subscribe(self._channel, self._key("confirmations", self._worker_id))
            answered_at = next_beat = monotonic()
            while not self._stopping.is_set():
                if monotonic() >= next_beat:
                    if monotonic() - answered_at > CONFIRM_SECONDS:
                        raise redis.TimeoutError("no answer to a ping")
                    subscription.ping()
                    next_beat = monotonic() + BEAT_SECONDS
                message = subscription.get_message(timeout=max(0, next_beat - monotonic()))
                if message is None:
                    continue
                answered_at = monotonic()
                if message["type"] == "pong":
                    self._renew()
                elif message["type"] == "message":
                    self._receive(message["data"])

    def _renew(self) -> None:
        asked_at = self._clock.monotonic()
        keys = self._workers, f"{self._key('clock')}:{CLOCK_TAG}"
        now, steady_since = map(
            float, self._redis.eval(_RENEW, 2, *keys, self._worker_id, LEASE_SECONDS, time())
        )
        self._shared.note_time(now, asked_at)
        if self.listening_since is None:
            self._shared.join(now, steady_since)
            self.listening_since = self._clock.monotonic()
            if self._first_attempt_done.is_set():
                log.info("Redis is back")
            self._first_attempt_done.set()

    def _receive(self, data: bytes) -> None:
        match json.loads(data):
            case {"from": str(sender), "change": str(change), "tags": list(tags)} if (
                sender != self._worker_id
            ):
                self._on_change(change, tags)
                confirmation = json.dumps({"from": self._worker_id, "confirms": change})
                self._redis.publish(self._key("confirmations", sender), confirmation)
            case {"from": str(sender), "confirms": str(change)}:
                if confirmations := self._confirmations.get(change):
                    confirmations.put(sender)

"""The first tier: a worker's in-process map, and the time at which each tag was last invalidated.

A change does not search for entries to delete. Each entry has tags, such as its user's, and the time at which
its read from Postgres *began*. The entry is valid only if that time is later than the last invalidation of
each of its tags. So a load that began before a change is never used after the change, in either tier.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from identity.server.primitives.clock import Clock
from identity.server.stores.cache.tags import Tag

MAX_TAGS = 200_000


@dataclass(slots=True, eq=False)
class Entry:
    value: Any
    tags: tuple[Tag, ...]
    read_at: float  # By this process's monotonic clock.
    ttl_fraction: float = 1.0  # The fraction of the TTL for which the entry is valid.


class LocalTier:
    """A worker's in-process cache. Reads take no lock."""

    def __init__(self, clock: Clock, ttl: float, capacity: int) -> None:
        self._monotonic, self._ttl, self._capacity = clock.monotonic, ttl, capacity
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()
        self._invalidated_at: OrderedDict[Tag, float] = OrderedDict()
        # Changes before this moment may have been missed, so no entry read before it is valid.
        self._floor = self._monotonic()
        self._lock = threading.Lock()
        self._none_invalidated = dict.keys(self._invalidated_at).isdisjoint
        self.entry = self._entries.get  # An entry, whether or not it is still valid.
        self.hits = 0

    def now(self) -> float:
        return self._monotonic()

    def get(self, key: Hashable) -> Any:
        entry = self._entries.get(key)
        return None if entry is None else self.value_of(entry)

    def value_of(self, entry: Entry) -> Any:
        """Returns the value, or None. Every check calls this, so the usual case of `is_valid` is inlined."""
        if (
            entry.read_at > self._floor and self._monotonic() - entry.read_at < self._ttl * entry.ttl_fraction
            if self._none_invalidated(entry.tags)
            else self.is_valid(entry)
        ):
            self.hits += 1
            return entry.value
        return None

    def is_valid(self, entry: Entry) -> bool:
        read_at, invalidated_at = entry.read_at, self._invalidated_at
        for tag in entry.tags:
            if tag in invalidated_at and invalidated_at.get(tag, read_at) >= read_at:
                return False
        # The floor is checked last: it rises before a tag is forgotten.
        return read_at > self._floor and self._monotonic() - read_at < self._ttl * entry.ttl_fraction

    def put(self, key: Hashable, entry: Entry) -> None:
        with self._lock:
            present = self._entries.get(key)
            if present is None or present.read_at < entry.read_at:
                self._entries[key] = entry
                self._entries.move_to_end(key)
            # A reload drops nothing. The same users would soon be back, and deleting and inserting their keys
            # makes Python double the hash table.
            if present is not None:
                return
            # Dropping two expired entries for each new one lets memory follow the number of active users.
            for _ in range(2):
                oldest = next(iter(self._entries.values()), entry)
                if len(self._entries) > self._capacity or entry.read_at - oldest.read_at > self._ttl:
                    self._entries.popitem(last=False)

    def drop(self, key: Hashable) -> None:
        """Removes the entry for a row that Postgres no longer has.

        If the entry was still valid, its tags are invalidated, so that the copy in Redis cannot bring it
        back.
        """
        with self._lock:
            entry = self._entries.pop(key, None)
        if entry is not None and self.is_valid(entry):
            self.invalidate(entry.tags)

    def invalidate(self, tags: Iterable[Tag]) -> None:
        """Invalidates every entry with these tags that was read before now. Call it after the commit."""
        with self._lock:
            now = self._monotonic()
            for tag in tags:
                self._invalidated_at[tag] = now
                self._invalidated_at.move_to_end(tag)
            while self._invalidated_at:
                tag, at = next(iter(self._invalidated_at.items()))
                if now - at < self._ttl and len(self._invalidated_at) <= MAX_TAGS:
                    break
                self._floor = max(self._floor, at)
                del self._invalidated_at[tag]

    def allow_older_rows(self) -> None:
        """Lets rows from before this worker began be valid. `Changes` tells which of them lack a change."""
        with self._lock:
            self._floor = float("-inf")

    def invalidate_all(self) -> None:
        with self._lock:
            self._floor = self._monotonic()

"""Handles cache misses for tokens and memberships: reads Redis, and then Postgres, once for all of them.

A user has an entry for each token, and one with their `Roles`. So they miss once a minute, however many
workspaces they use. A place that is not among those roles gets an entry of its own.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from identity.isolation import KeyTenant
from identity.server.access import fact_rows, facts
from identity.server.access.fact_rows import Roles
from identity.server.access.facts import Ask, Facts
from identity.server.access.model import Claims, Credential, Membership, PlaceKey
from identity.server.primitives import metrics
from identity.server.stores.cache import tags
from identity.server.stores.cache.local import Entry
from identity.server.stores.cache.shared import SharedRow
from identity.server.stores.cache.tags import Tag
from identity.server.stores.cache.tiers import Cache
from identity.server.stores.postgres.pool import Pool

# Entries that are loaded together, as after a restart, would all expire together, again and again. So each
# user's TTL is cut by up to a twentieth. The cut depends on their id, so it is the same in every worker.
_TTL_FRACTIONS = [1 - step / 2000 for step in range(101)]


class Presented(NamedTuple):
    """A well-formed token that is not known to be valid."""

    digest: bytes
    claims: Claims | None = None
    # When a JWT's signature was checked. Its entry is no newer, since the key may have been withdrawn since.
    checked_at: float = float("inf")


class Miss(NamedTuple):
    user_id: int  # 0 if the token is an imported secret, whose owner is not yet known.
    token: Presented | None  # None if the user's credential is known.
    place: PlaceKey | None
    fresh: bool


class Found(NamedTuple):
    """What a miss asked for. If its token is not valid, it has neither."""

    credential: Credential | None
    membership: Membership | None


_Read = tuple[Found | Exception, dict[Hashable, Any]]  # An answer, and the rows behind it by their keys.


class FactLoader:
    def __init__(self, cache: Cache, pool: Pool) -> None:
        self._cache, self._local, self._pool = cache, cache.local, pool
        self._from_redis, self._from_postgres = map(metrics.LOOKUPS.labels, ("redis", "postgres"))

    def load(self, misses: Collection[Miss]) -> dict[Miss, Found | Exception]:
        """A row that cannot be understood fails only the misses of its own user."""
        found: dict[Miss, Found | Exception] = {}
        names: dict[Miss, dict[Hashable, str]] = {}
        for miss in misses:
            if miss.fresh:
                continue
            if cached := self._answer(miss, self._local.entry):  # The load before this one has read it.
                found[miss] = cached
            elif miss.user_id:  # Keys in Redis start with the user.
                names[miss] = self._names(miss)
        rows, stamp = self._cache.fetch({name for each in names.values() for name in each.values()})
        for miss, own_names in names.items():
            shared = {key: rows[name] for key, name in own_names.items() if name in rows}
            if shared and (cached := self._take_shared(miss, shared)):
                found[miss] = cached
                self._from_redis.inc(_size(miss))
        if unanswered := [miss for miss in misses if miss not in found]:
            self._from_postgres.inc(sum(map(_size, unanswered)))
            read: dict[str, Any] = {}
            answers, seen_below = self._read(unanswered)
            for miss, (answer, new_rows) in answers.items():
                found[miss] = answer
                read |= {
                    name: (new_rows[key], seen_below)
                    for key, name in names.get(miss, {}).items()
                    if key in new_rows
                }
            self._cache.store(read, stamp)
        return found

    def _names(self, miss: Miss) -> dict[Hashable, str]:
        """Returns the keys of the entries that could answer a miss, each with its key in Redis."""
        user_id, token, place, _ = miss
        prefix, names = self._cache.name(KeyTenant.user(user_id)), dict[Hashable, str]()
        if token:
            names[token.digest] = f"{prefix}:token:{token.digest.hex()}"
        if place:
            names[user_id] = f"{prefix}:roles"
            names[user_id, place] = f"{prefix}:{place[0]}:{place[1]}"
        return names

    def _answer(self, miss: Miss, find: Callable[[Hashable], Entry | None]) -> Found | None:
        """Returns None unless valid entries answer all of the miss."""
        user_id, token, place, _ = miss
        credential = membership = None
        if token and not (credential := self._valid(find(token.digest))):
            return None
        if place:
            roles = find(user_id)
            membership = self._valid(find((user_id, place))) or self._valid(roles and entry_at(roles, place))
            if membership is None:
                return None
        return Found(credential, membership)

    def _valid(self, entry: Entry | None) -> Any:
        return entry.value if entry and self._local.is_valid(entry) else None

    def _take_shared(self, miss: Miss, shared: dict[Hashable, SharedRow]) -> Found | None:
        """Keeps Redis's rows only if they complete the answer, so that an unknown token brings in none."""
        entries = {}
        for key, ((row, seen_below), read_at) in shared.items():
            if (own := self._local.entry(key)) and own.read_at >= read_at:
                continue
            try:
                entry = _entry(miss, key, row, read_at)
            except ValueError:  # Reading it from Postgres will fail this miss alone.
                continue
            if not self._cache.lacks_earlier_change(read_at, seen_below, _every_tag(entry)):
                entries[key] = entry
        if answer := self._answer(miss, lambda key: entries.get(key) or self._local.entry(key)):
            for key, entry in entries.items():
                self._local.put(key, entry)
        return answer

    def _read(self, misses: list[Miss]) -> tuple[dict[Miss, _Read], int]:
        """Returns what was read for each miss, and the transaction id that `facts.read` gives."""
        groups: dict[tuple[int, Presented | None], list[Miss]] = defaultdict(list)
        for miss in misses:
            groups[miss.user_id, miss.token].append(miss)
        asks = [self._ask(group) for group in groups.values()]
        read_at = self._local.now()
        answers: dict[Miss, _Read] = {}
        read, seen_below = facts.read(self._pool, asks)
        for group, found in zip(groups.values(), read, strict=True):
            try:
                answers |= self._keep(group, found, read_at)
            except Exception as error:
                answers |= dict.fromkeys(group, (error, {}))
        return answers, seen_below

    def _ask(self, group: list[Miss]) -> Ask:
        user_id, token, _, _ = group[0]
        digest, claims, _ = token or Presented(b"")
        places = {miss.place for miss in group if miss.place}
        return Ask(user_id, digest, claims=claims, places=places, roles=any(map(self._wants_roles, group)))

    def _wants_roles(self, miss: Miss) -> bool:
        """Returns False if the user's cached roles are valid, and lack the place: reading them is no help."""
        if miss.fresh or miss.place is None:
            return False
        roles: Roles | None = None if miss.token else self._valid(self._local.entry(miss.user_id))
        return roles is None or roles.at(miss.place) is not None

    def _keep(
        self, group: list[Miss], found: Facts | None, read_at: float
    ) -> dict[Miss, tuple[Found, dict[Hashable, Any]]]:
        user_id, token, _, _ = first = group[0]
        if found is None:
            # Unknown tokens are not cached, or a flood of them would evict the valid tokens.
            self._local.drop(token and token.digest)
            return dict.fromkeys(group, (Found(None, None), {}))
        if found.token and not user_id:
            first = first._replace(user_id=(user_id := found.token["user_id"]))
        rows: dict[Hashable, Any] = {}

        def keep(key: Hashable, row: Any) -> Any:
            rows[key] = row
            self._local.put(key, entry := _entry(first, key, row, read_at))
            return entry.value

        credential = keep(token.digest, found.token) if token else None
        roles: Roles | None = keep(user_id, found.roles) if found.roles else None
        answers = {}
        for miss in group:
            membership = None
            if place := miss.place:
                membership = (roles and roles.at(place)) or keep((user_id, place), found.places.get(place))
            answers[miss] = Found(credential, membership), rows
        return answers


@lru_cache(maxsize=8192)
def entry_at(roles: Entry, place: PlaceKey) -> Entry | None:
    """Returns the entry for one place among a user's roles, which a change to that place invalidates too."""
    membership = roles.value.at(place)
    return membership and Entry(membership, roles.tags + _tags(membership), roles.read_at, roles.ttl_fraction)


def _entry(miss: Miss, key: Hashable, row: Any, read_at: float) -> Entry:
    own, fraction = _user_tags(miss.user_id), _TTL_FRACTIONS[miss.user_id % len(_TTL_FRACTIONS)]
    if key == miss.user_id:
        return Entry(Roles(row), own, read_at, fraction)
    if miss.token and key == miss.token.digest:
        _, claims, checked_at = miss.token
        credential = fact_rows.credential(row, claims)
        return Entry(credential, (*own, tags.JWTS) if claims else own, min(read_at, checked_at), fraction)
    membership = fact_rows.membership(row)
    return Entry(membership, own + _tags(membership), read_at, fraction)


@lru_cache(maxsize=1024)  # So that the entries of one load share these in memory.
def _user_tags(user_id: int) -> tuple[Tag, ...]:
    return (tags.user(user_id),)


def _tags(membership: Membership) -> tuple[Tag, ...]:
    kinds = (tags.org, tags.workspace, tags.project)
    places = [tag(id_) for tag, id_ in zip(kinds, membership.place, strict=True) if id_]
    return tuple(places or [tags.MISSING_PLACES])


def _every_tag(entry: Entry) -> Iterator[Tag]:
    yield from entry.tags
    if isinstance(entry.value, Roles):
        for kind, id_ in entry.value.places():
            yield tags.org(id_) if kind == "org" else tags.workspace(id_)


def _size(miss: Miss) -> int:
    return bool(miss.token) + bool(miss.place)

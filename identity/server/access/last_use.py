"""Tracks when each token was last used. Times are buffered in memory, so authenticating writes nothing."""

from identity.scopes import MAX_ID
from identity.server.access.model import Credential
from identity.server.stores.postgres.pools import Pools

FLUSH_SECONDS = 1.0
# The most tokens in one flush. The rest wait for a later flush, so the load on Postgres stays bounded.
BATCH = 500
_ABOVE_ANY_ID = MAX_ID + 1

_UPDATE = """
UPDATE koder_id.token t SET last_used_unix = used.at
FROM unnest(CAST(:users AS bigint[]), CAST(:ids AS bigint[]), CAST(:times AS float8[]))
    AS used (user_id, id, at)
WHERE t.user_id = used.user_id AND t.id = used.id AND COALESCE(t.last_used_unix, 0) < used.at
"""


class LastUse:
    def __init__(self, pools: Pools) -> None:
        self._pools = pools
        # Every active token may be waiting here, so a key is both ids in one number, to save memory.
        self._pending: dict[int, float] = {}

    def note(self, credential: Credential, now: float) -> None:
        self._pending[credential.user_id * _ABOVE_ANY_ID + credential.token_id] = now

    def flush(self) -> None:
        batch = {key: self._pending.pop(key) for key in sorted(list(self._pending)[:BATCH])}
        if not batch:
            return
        try:
            with self._pools.job() as sql:
                # Shorter than Postgres's deadlock timeout, so a revocation is never a deadlock's victim.
                sql.run("SET LOCAL lock_timeout = '200ms'")
                users, ids = zip(*(divmod(key, _ABOVE_ANY_ID) for key in batch), strict=True)
                sql.run(_UPDATE, users=list(users), ids=list(ids), times=list(batch.values()))
        except BaseException:
            for key, used_unix in batch.items():
                self._pending.setdefault(key, used_unix)
            raise

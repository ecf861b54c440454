"""Advisory locks, which serialize changes to one user or one org until the transaction ends.

A user's key is the user's id, and an org's key is its negated id. Lock users in order of id, and then orgs,
so that no two transactions deadlock.
"""

from collections.abc import Callable, Collection

from identity.server.access.model import PlaceKey
from identity.server.stores.postgres.sql import Sql

_LOCK = "SELECT pg_advisory_xact_lock(CAST(:key AS bigint))"


def lock_org(sql: Sql, org_id: int) -> None:
    sql.run(_LOCK, key=-org_id)


def lock_user(sql: Sql, user_id: int) -> None:
    sql.run(_LOCK, key=user_id)


def lock_many(
    sql: Sql, user_ids: Collection[int], org_ids: Collection[int] = (), *, shared_users: bool
) -> None:
    """Takes the locks of a batch. Postgres has room for a few thousand locks in all."""
    query = "SELECT count(pg_advisory_xact_lock{}(key)) FROM unnest(CAST(:keys AS bigint[])) AS key"
    sql.queue(query.format("_shared" * shared_users), keys=sorted(user_ids))
    sql.run(query.format(""), keys=[-org_id for org_id in sorted(org_ids)])


def queue_locks(
    sql: Sql,
    *,
    exclusive: Collection[int],
    shared: Collection[int],
    place: PlaceKey | None,
    member_id: int | None,
    wait: bool,
) -> Callable[[], bool | None]:
    """Has these users' locks, and then the lock of the place's org, taken before the next statement runs.

    The returned function tells whether all were taken. It returns None if the place is missing, or if
    `member_id` is given and is not in the org. The org's lock is not taken then.
    """
    user_ids = sorted({*exclusive, *shared} - {0})
    calls = [
        f"pg_{'' if wait else 'try_'}advisory_xact_lock{'' if id_ in exclusive else '_shared'}"
        f"(CAST(:k{n} AS bigint))"
        for n, id_ in enumerate(user_ids)
    ]
    values: dict[str, object] = {f"k{n}": id_ for n, id_ in enumerate(user_ids)}
    if place:
        calls.append("koder_id.lock_org_of(:kind, CAST(:id AS bigint), CAST(:member AS bigint), :wait)")
        values |= {"kind": place[0], "id": place[1], "member": member_id, "wait": wait}
    rows = sql.queue(f"SELECT {', '.join(calls)}", **values)
    return lambda: None if None in rows().one() else False not in rows().one()

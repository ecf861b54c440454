"""What a check costs, and how loads from the stores meet changes and each other."""

import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import redis

from identity.server.access import cached
from identity.server.primitives.clock import Clock
from identity.server.primitives.token_format import new_secret
from identity.server.stores.cache import batcher, local
from identity.server.stores.cache.shared import SharedTier
from tests.api import MEMBER, VIEWER, outcome, refused
from tests.faults import Commits, Proxy, replica_of
from tests.server.process.served import eventually
from tests.service import unique

READ = {"scope": "read:repo"}


@pytest.fixture(scope="module")
def other(service):
    with replica_of(service) as replica:
        yield replica


@pytest.fixture
def threads():
    with ThreadPoolExecutor(50) as pool:
        yield pool


@pytest.fixture
def misses(monkeypatch):
    """Grows by one each time that a call queues for a load. A slow load is waited for."""
    seen, wait = [], batcher.Batcher._wait_for_turn
    monkeypatch.setattr(batcher, "HOLD_SECONDS", 60)
    monkeypatch.setattr(batcher.Batcher, "_wait_for_turn", lambda *each: seen.append(each) or wait(*each))
    return seen


def test_a_warm_check_and_a_bad_checksum_reach_neither_store(service, redis_url, team):
    checks = [READ, READ | {"project_id": team.project_id}, READ | {"workspace_id": 404}]
    good = team.member.token
    mistyped = [good[:at] + ("a" if good[at] != "a" else "b") + good[at + 1 :] for at in range(len(good))]
    with (
        Proxy(service.installation.database_url) as postgres,
        Proxy(redis_url) as shared,
        replica_of(service, database_url=postgres.url, redis_url=shared.url) as replica,
    ):
        member = team.member.on(replica)

        def reached():
            # A worker's heartbeat goes to Redis too, but names no user.
            return len(postgres.sent), shared.sent.count(b"identity:user:")

        member.BatchCheck(checks=checks)
        before = reached()
        assert [outcome(member.Check, **check) for check in checks] == ["OK", "OK", "NOT_FOUND"]
        assert len(member.BatchCheck(checks=checks).results) == 3
        for secret in [*mistyped, good[:-1], good + "a", good.upper(), new_secret(0), new_secret(2**63)]:
            with refused("UNAUTHENTICATED", "invalid token"):
                member.using(secret).Check(**READ)
        assert reached() == before
        with refused("UNAUTHENTICATED", "invalid token"):
            member.using(new_secret(member.id)).Check(**READ)
        assert all(now > then for now, then in zip(reached(), before, strict=True))


def test_what_one_replica_has_read_the_next_takes_from_redis(service, other):
    def is_shared():
        # A row about as old as the user's last change is too close to call, so ask about a new place.
        check = READ | {"workspace_id": next(places)}
        assert outcome(user.Check, **check) == "NOT_FOUND"
        with Commits(other) as commits:
            assert outcome(user.on(other).Check, **check) == "NOT_FOUND"
        return commits.count == 0

    user, places = service.user(), iter(range(1, 10**6))
    eventually(is_shared, 10)


def test_a_row_in_redis_counts_only_under_the_name_that_it_was_written_for(service, other, redis_url, ann):
    strong, weak = ann.narrowed("admin:repo"), ann.narrowed("read:repo")
    with redis.Redis.from_url(redis_url) as store:
        strong.Check(**READ), weak.Check(**READ)
        names = store.keys(f"identity:user:{ann.id}:*:token:*")
        (row,) = [row for row in store.mget(names) if b'"admin:repo"' in row]
        assert not any(each.token.encode() in b"".join(names + store.mget(names)) for each in (strong, weak))
        store.mset(dict.fromkeys(names, row))
    with refused("PERMISSION_DENIED", "insufficient scope"):
        weak.on(other).Check(scope="admin:repo")


@pytest.mark.parametrize("set_back", [5, 45, 600])
def test_a_row_never_grows_younger_when_the_clock_of_redis_is_set_back(redis_url, set_back):
    tier, stamp, read_at = SharedTier(redis_url, b"", Clock(), 60), 1_700_000_039.0, 1019.0
    tier.note_time(stamp, read_at)
    # Redis keeps the row until its own clock is 60 s past the stamp.
    for later in range(1, 60 + set_back):
        lead = tier.note_time(stamp + later - set_back, read_at + later)
        assert later < set_back or stamp - lead <= read_at
    assert tier.note_time(stamp + 300, read_at + 300 + set_back) == stamp - read_at - set_back


def test_fresh_skips_the_cache_and_what_it_finds_stands(service, team):
    check = {"scope": "write:repo", "workspace_id": team.workspace_id}
    member = team.member
    member.Check(**check)
    service.sql("UPDATE koder_id.workspace_member SET role = 'viewer' WHERE koder_user_id = %s", member.id)
    assert outcome(member.Check, **check) == "OK"
    stale, fresh = member.BatchCheck(checks=[check, check | {"fresh": True}]).results
    assert (stale.role, fresh.reason) == (MEMBER, "INSUFFICIENT_ROLE")
    assert outcome(member.Check, **check) == "PERMISSION_DENIED"

    token = member.narrowed("read:repo")
    time.sleep(0.1)  # So that its row in Redis is clearly younger than the user's last change.
    token.Check(**READ)
    service.sql('UPDATE koder_id."user" SET suspended_unix = 1 WHERE id = %s', member.id)
    assert outcome(token.Check, **READ) == "OK"
    assert outcome(token.Check, **READ, fresh=True) == "UNAUTHENTICATED"
    assert outcome(token.Check, **READ) == "UNAUTHENTICATED"


def test_a_change_is_decided_from_postgres_whatever_the_cache_holds(service, team):
    team.admin.Check(scope="admin:workspace", workspace_id=team.workspace_id)
    service.sql("DELETE FROM koder_id.workspace_member WHERE koder_user_id = %s", team.admin.id)
    with refused("NOT_FOUND"):
        team.admin.RemoveMember(workspace_id=team.workspace_id, user_id=team.viewer.id)


def test_a_cached_token_expires_at_its_exact_moment(new_service):
    service = new_service()
    user = service.user().narrowed("read:repo", ttl={"seconds": 3600})
    ((expires,),) = service.sql("SELECT expires_unix FROM koder_id.token WHERE id = %s", user.token_id)
    user.Check(**READ)
    with Commits(service.first) as commits:
        for now, status in ((expires - 0.001, "OK"), (expires, "UNAUTHENTICATED")):
            service.app.parts.cached._now = lambda now=now: now
            assert outcome(user.Check, **READ) == status
    assert commits.count == 0


def test_a_load_that_began_before_a_change_serves_no_call_made_after_it(team, other, threads, misses):
    member, space = team.member.on(other), {"workspace_id": team.workspace_id}
    member.Check(**READ)
    with Commits(other, hold_first=True) as commits:
        early = threads.submit(outcome, member.Check, **READ, **space)
        assert commits.reached.wait(30)
        team.owner.RemoveMember(**space, user_id=member.id)
        misses.clear()
        late = threads.submit(outcome, member.Check, **READ, **space)
        eventually(lambda: misses)
        commits.release.set()
        assert (early.result(), late.result()) == ("OK", "NOT_FOUND")


def test_a_load_that_ends_after_a_change_leaves_nothing_to_use_in_either_tier(ann, other, threads):
    token = ann.narrowed("read:repo")
    with Commits(other, hold_first=True) as commits:
        early = threads.submit(outcome, token.on(other).Check, **READ)
        assert commits.reached.wait(30)
        ann.RevokeToken(token_id=token.token_id)
        commits.release.set()
        assert early.result() == "OK"
    assert [outcome(each.Check, **READ) for each in (token, token.on(other))] == ["UNAUTHENTICATED"] * 2


def test_concurrent_misses_share_one_load(service, threads, misses):
    users = [service.user() for _ in range(20)]
    with replica_of(service) as cold, Commits(cold, hold_first=True) as commits:
        misses.clear()
        calls = [threads.submit(user.on(cold).Check, **READ) for user in users]
        eventually(lambda: len(misses) == 20 and commits.reached.is_set(), 10)
        commits.release.set()
        assert [call.result().user_id for call in calls] == [user.id for user in users]
        assert commits.count == 2


def test_past_the_limit_on_waiting_loads_a_cold_check_is_refused_and_a_warm_one_answered(
    service, ann, bob, threads, monkeypatch
):
    monkeypatch.setattr(cached, "MAX_WAITING", 1)
    with replica_of(service) as replica:
        ann.on(replica).Check(**READ)
        with Commits(replica, hold_first=True) as commits:
            waiting = threads.submit(outcome, bob.on(replica).Check, **READ)
            assert commits.reached.wait(30)
            assert outcome(ann.on(replica).Check, **READ, org_id=404) == "UNAVAILABLE"
            assert outcome(ann.on(replica).Check, **READ) == "OK"
            commits.release.set()
            assert waiting.result() == "OK"


def test_a_change_that_is_pushed_out_of_memory_still_outdates_what_came_before_it(monkeypatch):
    monkeypatch.setattr(local, "MAX_TAGS", 2)
    tier = local.LocalTier(Clock(), ttl=60, capacity=2)
    for key in "abc":
        tier.put(key, local.Entry(key, (key,), Clock.monotonic()))
    assert [tier.get(key) for key in "abc"] == [None, "b", "c"]
    tier.invalidate(["b", "x", "y"])
    assert tier.get("b") is None


def test_a_new_entry_drops_two_expired_ones_and_a_reload_drops_none():
    tier = local.LocalTier(Clock(), ttl=60, capacity=10)
    for key in "abcd":
        tier.put(key, local.Entry(key, (), 0))
    tier.put("a", local.Entry("a", (), 61))
    assert all(map(tier.entry, "abcd"))
    tier.put("e", local.Entry("e", (), 61))
    assert [key for key in "abcde" if tier.entry(key)] == ["a", "d", "e"]


def test_the_last_use_is_recorded_for_the_largest_user_id(new_service):
    service = new_service()
    user = service.user(user_id=2**63 - 1)
    user.Check(**READ)
    eventually(lambda: user.GetToken(token_id=user.token_id).token.HasField("last_used_time"))


LOCK_TOKEN = "SELECT FROM koder_id.token WHERE user_id = %s AND id = %s FOR UPDATE"


def test_fifty_callers_on_one_token_wait_for_no_lock_and_its_last_use_advances(service, ann, threads):
    token = ann.narrowed("read:repo")

    def last_used():
        return ann.GetToken(token_id=token.token_id).token.last_used_time.ToNanoseconds() / 1e9

    assert last_used() == 0
    with psycopg.connect(service.installation.superuser_url) as locker:
        locker.execute(LOCK_TOKEN, [ann.id, token.token_id])
        assert set(threads.map(lambda _: outcome(token.Check, **READ), range(200))) == {"OK"}
    first = eventually(last_used)
    token.Check(**READ)
    eventually(lambda: last_used() > first)


def test_a_last_use_that_cannot_be_written_yet_is_kept_for_the_next_turn(service, ann):
    with replica_of(service, jobs=False) as replica:
        with psycopg.connect(service.installation.superuser_url) as locker:
            locker.execute(LOCK_TOKEN, [ann.id, ann.token_id])
            ann.on(replica).Check(**READ)
            with pytest.raises(psycopg.OperationalError, match="lock timeout"):
                replica.app.parts.last_use.flush()
        replica.app.parts.last_use.flush()
        assert service.sql("SELECT last_used_unix FROM koder_id.token WHERE id = %s", ann.token_id)[0][0]


@pytest.mark.parametrize("pool_size", [1, 2])
def test_a_small_pool_finishes_twenty_writes_at_once_and_mixes_no_tenants(
    service, team, ann, threads, pool_size
):
    with replica_of(service, pool_size=pool_size) as replica:
        owner, operator = team.owner.on(replica), service.operator.on(replica).crossing()
        space = {"workspace_id": team.workspace_id}
        writes = [
            lambda: owner.CreateProject(**space, slug=unique("project")),
            lambda: owner.UpdateMember(**space, user_id=team.member.id, role=VIEWER),
            lambda: ann.on(replica).CreateOrg(slug=unique("org")),
            lambda: operator.CreateToken(name="spare", scopes=["read:repo"], user_id=ann.id),
        ]
        calls = [threads.submit(outcome, write) for write in writes * 5]
        assert [call.result() for call in calls] == ["OK"] * 20
        assert len(owner.every("ListProjects", **space)) == 6
        assert len(ann.on(replica).every("ListTokens")) == 6
        assert len(ann.on(replica).every("ListOrgs")) == 5
        assert [org.id for org in owner.every("ListOrgs")] == [team.org_id]
        assert outcome(ann.on(replica).Check, **READ, **space) == "NOT_FOUND"
        assert replica.app.parts.pools.serving.read("SELECT count(*) FROM koder_id.org_member") == [(0,)]

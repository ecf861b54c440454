"""One user's flood of slow calls, cold checks or streams leaves room for the others."""

import threading
from collections import Counter
from contextlib import ExitStack

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from identity.server.access import cached
from identity.server.primitives.concurrency import FairShares
from identity.server.primitives.token_format import new_secret
from identity.server.stores.cache import batcher
from identity.server.transport.rpc import interceptor, server
from tests.api import outcome, refused
from tests.overload.steps import begin, ended, holding, rename, stalled, waiting_queries
from tests.server.process.served import eventually

READ = {"scope": "read:repo"}


def test_floods_that_take_all_they_can_in_turn_get_equal_shares_and_leave_one_more():
    for floods in range(1, 8):
        shares, held = FairShares(192), Counter()
        for flood in list(range(floods)) * 200:
            held[flood] += shares.take(flood)
        assert all(abs(each - 192 / (floods + 1)) <= 1 for each in (*held.values(), shares.free))
        assert shares.take("newcomer")


def test_the_threads_outnumber_all_that_can_wait():
    waiting = interceptor.MAX_CALLS + interceptor.MAX_STREAMS + cached.MAX_WAITING
    assert waiting < server.MAX_ON_A_CONNECTION < server.THREADS
    assert waiting + server.MAX_REFLECTIONS < server.THREADS


def test_one_users_slow_calls_get_half_the_slots_and_four_connections_of_ten(service, ann, bob):
    ann.GetUser()
    with stalled(service, ann):
        flood = [rename(ann) for _ in range(300)]
        eventually(lambda: len(ended(flood)) == 300 - 96 and waiting_queries(service) == 4)
        with refused("RESOURCE_EXHAUSTED", "192 calls at once"):
            ann.Explain(**READ)
        assert rename(bob).code().name == "OK"
        assert {outcome(user.Check, **READ, fresh=True) for user in (ann, bob)} == {"OK"}
        assert waiting_queries(service) == 4
    assert Counter(call.code().name for call in flood) == {"OK": 96, "RESOURCE_EXHAUSTED": 204}


def test_slow_calls_of_many_users_leave_two_connections_for_checks(service, bob):
    users = [service.user() for _ in range(10)]
    with stalled(service, *users):
        flood = [rename(user) for user in users]
        eventually(lambda: waiting_queries(service) == 8)
        assert begin(bob, "Check", 10, **READ, fresh=True).code().name == "OK"
    assert {call.code().name for call in flood} == {"OK"}


def test_one_users_cold_checks_get_half_the_slots(service, ann, bob, monkeypatch):
    # Each miss loads by itself. Otherwise Bob's could share a load with Ann's, and wait for the locked table.
    monkeypatch.setattr(batcher, "FEW_KEYS", 0)
    ann.Check(**READ)
    with holding(service, "LOCK koder_id.place"):
        flood = [begin(ann, "Check", **READ, workspace_id=n) for n in range(1, 301)]
        eventually(lambda: len(ended(flood)) == 300 - 224)
        assert outcome(ann.Check, **READ) == "OK"
        assert begin(bob, "Check", 10, **READ, fresh=True).code().name == "OK"
    assert Counter(call.code().name for call in flood) == {"NOT_FOUND": 224, "UNAVAILABLE": 76}


def test_made_up_tokens_in_many_names_leave_slots_for_those_who_have_real_ones(service, ann):
    ann.Check(**READ)
    with holding(service, "LOCK koder_id.token"):
        flood = [begin(ann.using(new_secret(n)), "Check", **READ) for n in range(1, 451)]
        eventually(lambda: len(ended(flood)) == 450 - 384)
        assert outcome(ann.Check, **READ) == "OK"
        cold = begin(ann, "Check", **READ, workspace_id=1)
        eventually(lambda: service.app.parts.cached._waiting._shares.free == cached.MAX_WAITING - 385)
    assert cold.code().name == "NOT_FOUND"
    assert Counter(call.code().name for call in flood) == {"UNAUTHENTICATED": 384, "UNAVAILABLE": 66}


def test_users_halve_the_streams_that_are_left_and_checks_pass_when_none_is(service):
    def opened(user):
        for count in range(100):
            streams.callback((stream := user.WatchEvents(from_now=True)).cancel)
            try:
                next(stream)
            except grpc.RpcError as error:
                assert error.code().name == "RESOURCE_EXHAUSTED" and "64 streams" in error.details()
                return count
        raise AssertionError("no stream was refused")

    users = [service.user() for _ in range(8)]
    with ExitStack() as streams:
        assert [opened(user) for user in users] == [32, 16, 8, 4, 2, 1, 1, 0]
        assert {outcome(user.Check, **READ) for user in users} == {"OK"}
    with ExitStack() as streams:
        eventually(lambda: opened(users[-1]))


def test_health_watches_are_bounded_and_one_that_ends_makes_room(service, monkeypatch):
    monkeypatch.setattr(server, "MAX_HEALTH_WATCHES", 2)

    def watch(name=""):
        return HealthStub(service.channel).Watch(HealthCheckRequest(service=name), timeout=60)

    known, unknown = watch(), watch("x" * 100_000)
    assert next(known).status == HealthCheckResponse.SERVING
    assert next(unknown).status == HealthCheckResponse.SERVICE_UNKNOWN
    with refused("RESOURCE_EXHAUSTED", "2 watches"):
        next(watch())
    unknown.cancel()
    eventually(lambda: outcome(lambda: next(watch())) == "OK")
    known.cancel()


def test_a_worker_holds_64_reflection_streams(service):
    reflect = service.channel.stream_stream("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")

    def asking():
        yield ServerReflectionRequest(list_services="").SerializeToString()
        done.wait(60)

    done, streams = threading.Event(), []
    try:
        for _ in range(64):
            streams.append(reflect(asking(), timeout=60))
            assert next(streams[-1])
        with refused("RESOURCE_EXHAUSTED", "64 reflection streams"):
            next(reflect(asking(), timeout=60))
    finally:
        done.set()

"""Stopping a server loses no call."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from identity import errors
from identity.client import Client
from identity.server.process import DRAIN_SECONDS
from identity.server.process.app import App
from identity.v1.token_pb2 import CreateTokenRequest
from identity.v1.token_pb2_grpc import TokenServiceStub
from identity.v1.user_pb2 import UpdateUserRequest
from identity.v1.user_pb2_grpc import UserServiceStub
from tests import api
from tests.faults import replica_of
from tests.overload.steps import rename, stalled, waiting_queries
from tests.server.process.served import Served, eventually


def test_sigterm_ends_open_streams_and_lets_a_call_finish(service, ann, tmp_path):
    with Served(tmp_path, env=service.environment()) as server, grpc.insecure_channel(server.address) as link:
        there = api.Client(link, ann.token)
        health, events = HealthStub(link).Watch(HealthCheckRequest()), there.WatchEvents(from_now=True)
        assert next(health).status == HealthCheckResponse.SERVING and next(events).cursor
        with stalled(service, ann):
            call = rename(there)
            eventually(lambda: waiting_queries(service))
            server.process.terminate()
            assert next(health).status == HealthCheckResponse.NOT_SERVING
            # Had either stream lasted to the end of the drain, the call would have been cut off with it.
            assert (events.code().name, health.code().name) == ("UNAVAILABLE", "CANCELLED")
        assert call.code().name == "OK"
        assert server.process.wait(30) == 0


def test_a_change_that_is_cut_off_at_the_end_of_a_drain_is_not_sent_again(service, ann):
    with (
        replica_of(service) as first,
        replica_of(service) as second,
        ThreadPoolExecutor(1) as pool,
        stalled(service, ann),
        Client(f"ipv4:{first.address},{second.address}", ann.token, timeout=60) as client,
    ):
        request = UpdateUserRequest(user={"display_name": "Once"})
        call = pool.submit(client.stub(UserServiceStub).UpdateUser, request)
        eventually(lambda: waiting_queries(service))
        eventually(lambda: [each for each in (first, second) if each.app.parts.pools.serving.in_use])[
            0
        ].stop()
        with pytest.raises(errors.Unavailable):
            call.result(10)


def test_a_rolling_restart_fails_no_call_that_is_safe_to_repeat_and_repeats_no_change(service):
    """gRPC may report a closing connection as UNAVAILABLE, and a change with no request_id then stops."""

    def started(port=0):
        app = App(service.app.parts.settings)
        return app, app.start(f"127.0.0.1:{port}")

    def work(user):
        users = client.stub(UserServiceStub, token=user.token)
        tokens = client.stub(TokenServiceStub, token=user.token)
        while not done.is_set():
            try:
                client.check(user.token, "read:repo")
                tokens.CreateToken(CreateTokenRequest(name="keyed", scopes=["read:repo"]))
                minted[user.id] += 1
                try:
                    users.UpdateUser(UpdateUserRequest(user={"display_name": f"Name {minted[user.id]}"}))
                    changes[user.id] += 1
                except errors.Unavailable:
                    unsure[user.id] += 1
            except errors.IdentityError as refusal:
                failures.append(repr(refusal.__cause__ or refusal))

    people, replicas = [service.user() for _ in range(8)], [started(), started()]
    address = "ipv4:" + ",".join(f"127.0.0.1:{port}" for _, port in replicas)
    done, minted, changes, unsure, failures = threading.Event(), Counter(), Counter(), Counter(), []
    with (
        Client(address, people[0].token, timeout=60, check_timeout=60) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        workers = [pool.submit(work, user) for user in people]
        try:
            for turn in (0, 1) * 2:
                enough = changes.total() + 8
                eventually(lambda enough=enough: changes.total() > enough)
                app, port = replicas[turn]
                app.stop(DRAIN_SECONDS)
                replicas[turn] = started(port)
        finally:
            done.set()
            [each.result() for each in workers]
            for app, _ in replicas:
                app.stop()
    assert failures == []
    audited = "SELECT count(*) FROM koder_id.audit_log WHERE actor_user_id = %s AND action = %s"
    for user in people:
        assert service.sql(audited, user.id, "create")[0][0] == minted[user.id]
        assert 0 <= service.sql(audited, user.id, "update")[0][0] - changes[user.id] <= unsure[user.id]

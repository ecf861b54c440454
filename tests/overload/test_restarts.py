"""Stopping a server loses no call."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from identity import errors
from identity.client import Client
from identity.server.process import DRAIN_SECONDS
from identity.server.process.app import App
from identity.v1.access_pb2 import CheckRequest
from identity.v1.access_pb2_grpc import AccessServiceStub
from identity.v1.token_pb2 import CreateTokenRequest
from identity.v1.token_pb2_grpc import TokenServiceStub
from identity.v1.user_pb2 import UpdateUserRequest
from identity.v1.user_pb2_grpc import UserServiceStub
from tests import api
from tests.faults import replica_of
from tests.manual import pages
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


class Replicas:
    def __init__(self, settings):
        self._settings = settings
        self._running = [self._start(), self._start()]
        self.address = "ipv4:" + ",".join(f"127.0.0.1:{port}" for _, port in self._running)

    def _start(self, port=0):
        app = App(self._settings)
        return app, app.start(f"127.0.0.1:{port}")

    def restart_under(self, work, people, progress):
        """Restarts each replica twice, while a thread for each person repeats `work`."""

        def repeat(user):
            while not done.is_set():
                work(user)

        done = threading.Event()
        with ThreadPoolExecutor(len(people)) as pool:
            workers = [pool.submit(repeat, user) for user in people]
            try:
                for turn in (0, 1) * 2:
                    enough = progress.total() + len(people)
                    eventually(lambda enough=enough: progress.total() > enough)
                    app, port = self._running[turn]
                    app.stop(DRAIN_SECONDS)
                    self._running[turn] = self._start(port)
            finally:
                done.set()
                [each.result() for each in workers]

    def close(self):
        for app, _ in self._running:
            app.stop()


@pytest.fixture
def replicas(service):
    with closing(Replicas(service.app.parts.settings)) as both:
        yield both


def test_a_rolling_restart_fails_no_check_on_a_plain_channel_with_the_manuals_retry_policy(service, replicas):
    def work(user):
        try:
            access.Check(CheckRequest(scope="read:repo"), metadata=pages.bearer(user), timeout=60)
            allowed[user.id] += 1
        except grpc.RpcError as error:
            failures.append(repr(error))

    allowed, failures = Counter(), []
    with pages.run("stubs.md", "retryPolicy", grpc=grpc, address=replicas.address)["channel"] as channel:
        access = AccessServiceStub(channel)
        replicas.restart_under(work, [service.user() for _ in range(8)], allowed)
    assert failures == []


def test_a_rolling_restart_fails_no_call_that_is_safe_to_repeat_and_repeats_no_change(service, replicas):
    """gRPC may report a closing connection as UNAVAILABLE, and a change with no request_id then stops."""

    def work(user):
        users = client.stub(UserServiceStub, token=user.token)
        tokens = client.stub(TokenServiceStub, token=user.token)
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

    people = [service.user() for _ in range(8)]
    minted, changes, unsure, failures = Counter(), Counter(), Counter(), []
    with Client(replicas.address, people[0].token, timeout=60, check_timeout=60) as client:
        replicas.restart_under(work, people, changes)
    assert failures == []
    audited = "SELECT count(*) FROM koder_id.audit_log WHERE actor_user_id = %s AND action = %s"
    for user in people:
        assert service.sql(audited, user.id, "create")[0][0] == minted[user.id]
        assert 0 <= service.sql(audited, user.id, "update")[0][0] - changes[user.id] <= unsure[user.id]

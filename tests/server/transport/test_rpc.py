"""What every RPC gets from the interceptor, and the standard services."""

import logging
import os
import sys
import threading
from types import SimpleNamespace

import grpc
import psycopg
import pytest
import structlog
from google.protobuf import descriptor_pb2, descriptor_pool
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse
from grpc_status import rpc_status

from identity import errors
from identity.server.features.checks.service import Access
from identity.server.primitives.startup import StartupError
from identity.server.process.app import App
from identity.server.transport.rpc import interceptor
from identity.server.transport.rpc.threads import CallThreads
from identity.v1 import options_pb2
from tests.api import RPCS, error_info, outcome, refused
from tests.server.process.served import eventually

SERVICES = {rpc.containing_service.full_name for rpc in RPCS.values()}
CAUSE = "the cause, with a table's name in it"


def probe_servicer(**rpcs):
    """A service with empty messages. Each RPC is its auth option; one named Stream streams."""
    file = descriptor_pb2.FileDescriptorProto(name="probe.proto", package="probe", syntax="proto3")
    file.message_type.add(name="Empty")
    service = file.service.add(name="Probe")
    for name, auth in rpcs.items():
        method = service.method.add(
            name=name,
            input_type=".probe.Empty",
            output_type=".probe.Empty",
            server_streaming=name == "Stream",
        )
        if auth is not None:
            method.options.Extensions[options_pb2.auth].CopyFrom(options_pb2.Auth(**auth))
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    servicer = SimpleNamespace(SERVICE=pool.FindServiceByName("probe.Probe"))
    for name in rpcs:
        setattr(servicer, name, lambda request, caller: servicer.behave(request, caller))
    return servicer


def app_with(service, servicer):
    class Extended(App):
        def _servicers(self):
            return [*super()._servicers(), servicer]

    return Extended(service.app.parts.settings, service.clock)


@pytest.fixture(scope="module")
def ann(service):
    return service.user()


@pytest.fixture(scope="module")
def probe(service, ann):
    """The real server with one more service. `probe(name, behave)` calls it, and `behave` is the method."""
    scoped = {"scope": "read:user"}
    servicer = probe_servicer(Unary=scoped, Stream=scoped, Public={"public": True})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interceptor, "MAX_STREAMS", 1)
        app = app_with(service, servicer)
    with grpc.insecure_channel(f"127.0.0.1:{app.start('127.0.0.1:0')}") as channel:

        def call(name, behave, token=ann.token):
            servicer.behave = behave
            metadata = [("authorization", f"Bearer {token}")] if token else []
            kind = channel.unary_stream if name == "Stream" else channel.unary_unary
            return kind(f"/probe.Probe/{name}")(b"", metadata=metadata, timeout=60)

        yield call
    app.stop()


@pytest.fixture
def logs():
    """Events as the code gives them, before any secret is struck out."""
    processors = [structlog.contextvars.merge_contextvars, structlog.processors.format_exc_info]
    with structlog.testing.capture_logs(processors) as events:
        yield events


def raising(error):
    def behave(*_):
        raise error

    return behave


@pytest.mark.parametrize(
    ("error", "status", "reason"),
    [
        (errors.invalid_token(), "UNAUTHENTICATED", "INVALID_TOKEN"),
        (errors.not_found(), "NOT_FOUND", "NOT_FOUND"),
        (errors.insufficient_role(), "PERMISSION_DENIED", "INSUFFICIENT_ROLE"),
        (errors.insufficient_scope(), "PERMISSION_DENIED", "INSUFFICIENT_SCOPE"),
        (errors.refused_by_policy("mfa", "sign in again"), "PERMISSION_DENIED", "POLICY_REFUSED"),
        (errors.invalid("slug", "be 100% naïve"), "INVALID_ARGUMENT", "INVALID_FIELD"),
        (errors.taken("slug"), "ALREADY_EXISTS", "NAME_TAKEN"),
        (errors.FailedPrecondition("LAST_OWNER", "make another"), "FAILED_PRECONDITION", "LAST_OWNER"),
        (errors.Aborted("STALE", "read it again"), "ABORTED", "STALE"),
        (errors.over_limit("the limit is 3"), "RESOURCE_EXHAUSTED", "LIMIT_REACHED"),
        (errors.unavailable(), "UNAVAILABLE", "UNAVAILABLE"),
    ],
)
def test_a_refusal_arrives_with_its_status_message_and_error_info(probe, error, status, reason):
    with refused(status) as caught:
        probe("Unary", raising(error))
    info = error_info(caught.value)
    assert caught.value.details() == rpc_status.from_call(caught.value).message == error.message
    assert (info.reason, info.domain, dict(info.metadata)) == (reason, "identity.v1", error.metadata)


def failing_stream(request, caller):
    yield request
    raise KeyError(CAUSE)


@pytest.mark.parametrize("where", ["unary", "public", "stream", "check", "reply"])
def test_internal_hides_its_cause_and_gives_the_id_to_find_it_in_the_log(
    probe, ann, logs, monkeypatch, where
):
    fail = raising(KeyError(CAUSE))
    monkeypatch.setattr(Access, "check", fail)
    calls = {
        "unary": lambda: probe("Unary", fail),
        "public": lambda: probe("Public", fail),
        "stream": lambda: list(probe("Stream", failing_stream)),
        "check": lambda: ann.Check(scope="read:user"),
        "reply": lambda: probe("Unary", lambda *_: SimpleNamespace(SerializeToString=fail)),
    }
    with refused("INTERNAL") as caught:
        calls[where]()
    assert caught.value.details() == "internal"
    assert "KeyError" not in (trailers := str(caught.value.trailing_metadata())) and "table" not in trailers
    request_id = error_info(caught.value).metadata["request_id"]
    [logged] = [each for each in logs if each.get("request_id") == request_id and "exception" in each]
    assert CAUSE in logged["exception"]


def test_a_store_that_is_down_is_unavailable_and_its_address_is_not_told(probe):
    with refused("UNAVAILABLE") as caught:
        probe("Unary", raising(psycopg.OperationalError("db.internal refused")))
    assert caught.value.details() == "unavailable"
    assert "db.internal" not in str(caught.value.trailing_metadata())


@pytest.mark.parametrize(
    "auth",
    [None, {}, {"public": False}, {"scope": ""}, {"scope": "read:nothing"}, {"scope": "read"}],
    ids=str,
)
def test_an_rpc_that_does_not_say_what_it_needs_stops_the_server_from_starting(service, auth):
    with pytest.raises(StartupError, match=r"probe\.Probe\.Forgotten"):
        app_with(service, probe_servicer(Forgotten=auth))


def test_a_public_rpc_runs_with_no_token_and_a_stream_does_not(probe):
    assert probe("Public", lambda request, envelope: request, token=None) == b""
    for token, message in ((None, "auth required"), ("letmein", "invalid token")):
        with refused("UNAUTHENTICATED", message):
            next(probe("Stream", lambda request, caller: [request], token))


def test_streams_are_bounded_and_one_whose_reader_has_gone_ends(probe):
    ended = threading.Event()

    def quiet(request, caller):
        try:
            yield request
            while not ended.wait(0.01):
                yield None
        finally:
            ended.set()

    held = probe("Stream", quiet)
    try:
        next(held)
        with refused("RESOURCE_EXHAUSTED", "streams"):
            next(probe("Stream", quiet))
        held.cancel()
        assert ended.wait(30)
    finally:
        ended.set()


@pytest.mark.parametrize(
    "headers",
    [["{}"], ["Basic {}"], ["Bearer {0} {0}"], ["Bearer {}"] * 2, ["Basic x", "Bearer {}"]],
    ids=str,
)
def test_anything_but_one_bearer_token_is_an_invalid_token(service, ann, headers):
    client = service.anonymous
    for header in headers:
        client = client.sending("authorization", header.format(ann.token))
    for call in (client.GetUser, client.Check):
        with refused("UNAUTHENTICATED", "invalid token"):
            call()


def test_health_needs_no_token_knows_each_service_and_tells_a_watcher_of_a_shutdown(service):
    replica = service.replica()
    health = HealthStub(replica.channel)
    for name in ("", *SERVICES):
        assert (
            health.Check(HealthCheckRequest(service=name), timeout=60).status == HealthCheckResponse.SERVING
        )
    assert outcome(health.Check, request=HealthCheckRequest(service="nope"), timeout=60) == "NOT_FOUND"
    with grpc.insecure_channel(replica.address) as channel:
        watch = HealthStub(channel).Watch(HealthCheckRequest(), timeout=60)
        assert next(watch).status == HealthCheckResponse.SERVING
        stopping = threading.Thread(target=replica.app.stop, args=[60])
        stopping.start()
        assert next(watch).status == HealthCheckResponse.NOT_SERVING
    stopping.join()
    replica.stop()


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection_needs_no_token_and_describes_every_service_that_it_lists(service, version):
    reflect = service.channel.stream_stream(
        f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
        ServerReflectionRequest.SerializeToString,
        ServerReflectionResponse.FromString,
    )

    def ask(**question):
        [reply] = reflect(iter([ServerReflectionRequest(**question)]), timeout=60)
        return reply

    listed = {each.name for each in ask(list_services="").list_services_response.service}
    assert listed >= {*SERVICES, "grpc.health.v1.Health"}
    for name in listed:
        sent = ask(file_containing_symbol=name).file_descriptor_response.file_descriptor_proto
        files = [descriptor_pb2.FileDescriptorProto.FromString(each) for each in sent]
        assert name in {f"{file.package}.{each.name}" for file in files for each in file.service}
        assert {each for file in files for each in file.dependency} <= {file.name for file in files}
    assert ask(file_containing_symbol="nope").error_response.error_code == grpc.StatusCode.NOT_FOUND.value[0]


def calls_in(logs):
    return [each for each in logs if each["event"] == "call"]


def test_a_call_is_logged_with_its_request_id_and_the_next_inherits_nothing(service, ann, logs):
    ann.sending("x-request-id", "trace-1.a_b").GetUser()
    for _ in range(2):
        assert outcome(service.anonymous.GetOrg) == "UNAUTHENTICATED"
    first, second, third = calls_in(logs)
    expected = {"request_id": "trace-1.a_b", "method": "UserService/GetUser", "status": "OK"}
    assert first.items() >= (expected | {"user_id": str(ann.id), "token_id": str(ann.token_id)}).items()
    assert second["status"] == "UNAUTHENTICATED" and "user_id" not in second
    assert len({each["request_id"] for each in (first, second, third)}) == 3


@pytest.mark.parametrize("sent", ["", "x" * 65, 'a" level="error'])
def test_a_request_id_that_is_not_a_short_word_is_replaced(ann, logs, sent):
    ann.sending("x-request-id", sent).GetUser()
    [logged] = calls_in(logs)
    assert logged["request_id"] != sent and logged["request_id"].isalnum()


def test_a_secret_reaches_no_log_and_no_error_wherever_it_is_pasted(ann, logs, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "identity")
    secret = ann.narrowed("read:user").token
    client = ann.sending("x-request-id", secret).crossing(secret)
    told = [client.BatchCheck(checks=[{"scope": secret, "token": secret}, {"token": secret[:-1]}])]
    monkeypatch.setattr(Access, "batch", raising(KeyError(CAUSE)))
    for call in (
        lambda: client.using(secret[:-1]).GetUser(),
        lambda: client.Check(scope=secret),
        lambda: client.CreateToken(name="x", scopes=[f"read:{secret}"]),
        lambda: client.CreateOrg(slug=secret),
        lambda: client.ListTokens(page_token=secret),
        lambda: client.UpdateUser(user={"email": secret}),
        lambda: client.UpdateUser(user={}, update_mask={"paths": [secret]}),
        lambda: client.BatchCheck(checks=[{"token": secret}]),
    ):
        with pytest.raises(grpc.RpcError) as caught:
            call()
        told += [caught.value.details(), caught.value.trailing_metadata()]
    assert len(calls_in(logs)) == 7
    for token in (secret, ann.token):
        assert token[20:50] not in f"{told} {logs} {caplog.text}"


def test_a_secret_in_an_operators_reason_stays_out_of_the_audit_log(service):
    user = service.user()
    service.operator.crossing(f"leaked: {user.token}, revoking").GetUser(user_id=user.id)
    newest = str(user.ListAuditEvents().events[0].payload)
    assert "leaked: [redacted], revoking" in newest and user.token not in newest


@pytest.mark.skipif(sys.platform != "linux", reason="the batch policy is Linux's")
@pytest.mark.parametrize(("chosen", "expected"), [("OTHER", "BATCH"), ("IDLE", "IDLE")])
def test_a_calls_thread_takes_the_batch_policy_unless_the_operator_chose_another(chosen, expected):
    def dispatch():
        os.sched_setscheduler(0, getattr(os, f"SCHED_{chosen}"), os.sched_param(0))
        threads.submit(lambda: seen.append(os.sched_getscheduler(0)))

    threads, seen = CallThreads(1), []
    threading.Thread(target=dispatch).start()
    assert eventually(lambda: seen) == [getattr(os, f"SCHED_{expected}")]
    threads.close()


def test_a_calls_callback_runs_once_whether_it_is_added_before_or_after_the_end():
    threads, ended, gate = CallThreads(2), [], threading.Event()
    slow, quick = threads.submit(gate.wait, 30), threads.submit(lambda: 1 / 0)
    slow.add_done_callback(ended.append)
    queued = threads.submit(gate.set)  # Runs only if the thread that met the error is still there.
    eventually(lambda: ended == [slow])
    for call in (quick, queued):
        call.add_done_callback(ended.append)
    eventually(lambda: ended == [slow, quick, queued])
    threads.close()

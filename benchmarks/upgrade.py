"""Upgrades a filled deployment of the release under load, by the steps of the upgrade notes."""

import random
import re
import subprocess
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg

from benchmarks.figures import compare, say
from benchmarks.load import free_port, on_cores
from benchmarks.population import secret, user_id, workspace
from benchmarks.sides import NEW, RELEASE
from benchmarks.world import BOTH_CORES, ROOT, code_from, serving
from identity import errors
from identity.client import Client
from identity.v1.role_pb2 import ROLE_ADMIN, ROLE_MEMBER
from identity.v1.token_pb2 import CreateTokenRequest, RevokeTokenRequest
from identity.v1.token_pb2_grpc import TokenServiceStub
from identity.v1.workspace_pb2 import UpdateMemberRequest
from identity.v1.workspace_pb2_grpc import WorkspaceServiceStub
from tests.server.process.served import COMMAND, environment

CALLERS, STAGE_SECONDS, PATIENCE_SECONDS = 4, 4, 30
NOTES = ROOT / "docs/reference/upgrade-notes.md"
OWNER_URL = "IDENTITY_OWNER_DATABASE_URL"


def _round(client, n, stranger):
    """Yields whether each answer is right. Each question is asked twice, to reach both replicas."""

    def answers(token, place):
        for _ in range(2):
            try:
                yield client.check(token, "write:repo", workspace_id=place)
            except errors.Unauthenticated:
                yield None

    tokens, members = (
        client.stub(each, token=secret(n)) for each in (TokenServiceStub, WorkspaceServiceStub)
    )
    yield from (
        each and each.user_id == user_id(stranger) for each in answers(secret(stranger), workspace(stranger))
    )
    minted = tokens.CreateToken(CreateTokenRequest(name="short", scopes=["write:repo"], ttl={"seconds": 600}))
    yield from (each is not None for each in answers(minted.secret, workspace(n)))
    tokens.RevokeToken(RevokeTokenRequest(token_id=minted.token.id))
    yield from (each is None for each in answers(minted.secret, workspace(n)))
    for role in (ROLE_ADMIN, ROLE_MEMBER):
        members.UpdateMember(
            UpdateMemberRequest(workspace_id=workspace(n), user_id=user_id(n - 1), role=role)
        )
        yield from (each and each.role == role for each in answers(secret(n - 1), workspace(n)))


def _outcomes(client, n, stranger):
    try:
        for is_right in _round(client, n, stranger):
            yield "right" if is_right else "WRONG"
    except errors.IdentityError as error:
        yield f"{error.status} ({error.message})"


def _build_indexes(owner_url):
    (block,) = re.findall(
        r"^ {7}CREATE INDEX CONCURRENTLY.*?\n\n", NOTES.read_text(), re.MULTILINE | re.DOTALL
    )
    with psycopg.connect(owner_url, autocommit=True) as connection:
        for statement in filter(str.strip, block.split(";")):
            connection.execute(statement)


def _under_load(title, client, users, steps):
    """Runs each step while the callers work, and reports their answers and their longest wait."""

    def call(n):
        draws, last = random.Random(n), time.monotonic()
        while not done.is_set():
            for outcome in _outcomes(client, n, draws.randrange(users)):
                seen.append((stage, outcome))
                waits.append(time.monotonic() - last)
                last = time.monotonic()

    done, seen, waits, stage = threading.Event(), [], [], "before"
    with ThreadPoolExecutor(CALLERS) as pool:
        callers = [pool.submit(call, 100 * org + 1) for org in range(1, CALLERS + 1)]
        try:
            for stage, step in ({"before": lambda: None} | steps).items():
                began = time.monotonic()
                step()
                took = time.monotonic() - began
                time.sleep(STAGE_SECONDS)
                say(f"  {stage}, {took:.1f} s: {dict(Counter(each for at, each in seen[:] if at == stage))}")
        finally:
            done.set()
    for each in callers:
        each.result()
    say(f"  The longest wait for an answer: {max(waits):.1f} s")
    compare(f"{title}: right answers / all", [sum(each == "right" for _, each in seen)], [len(seen)], 1)


def one_replica_at_a_time(sides):
    def start(side, address):
        own, folder = stack.enter_context(ExitStack()), stack.enter_context(tempfile.TemporaryDirectory())
        options = {"settings": settings, "cores": BOTH_CORES}
        own.enter_context(serving(sides.checkouts[side], folder, host.users, "--listen", address, **options))
        return own

    def replace(turn):
        replicas[turn].close()
        replicas[turn] = start(NEW, addresses[turn])

    def migrate():
        env = environment({OWNER_URL: owner_url} | code_from(sides.checkouts[NEW]))
        subprocess.run([*COMMAND, "migrate"], env=env, check=True)

    steps = {
        "indexes": lambda: _build_indexes(owner_url),
        "migration": migrate,
        "first replica": lambda: replace(0),
        "second replica": lambda: replace(1),
    }
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    with on_cores(BOTH_CORES), ExitStack() as stack:
        # This server holds the stores, and gets no calls.
        host = stack.enter_context(sides.start(RELEASE, cores=BOTH_CORES, copy="-upgraded"))
        settings = host.server.settings()
        owner_url = settings.pop(OWNER_URL)
        replicas = [start(RELEASE, address) for address in addresses]
        with Client("ipv4:" + ",".join(addresses), secret(0)) as client:
            _under_load("A rolling upgrade", client, host.users, steps)


def embedded_folder(sides):
    """A data folder has one server, so calls wait while the new release starts and migrates it."""

    def restart():
        stack.close()
        arguments = old.server.data_dir, old.users, "--listen", address
        stack.enter_context(serving(sides.checkouts[NEW], *arguments, cores=BOTH_CORES))

    address = f"127.0.0.1:{free_port()}"
    with on_cores(BOTH_CORES), ExitStack() as stack:
        old = stack.enter_context(
            sides.start(RELEASE, "--listen", address, cores=BOTH_CORES, copy="-embedded")
        )
        with Client(address, secret(0), timeout=PATIENCE_SECONDS, check_timeout=PATIENCE_SECONDS) as client:
            _under_load("An embedded folder's upgrade", client, old.users, {"restart": restart})

"""Reaching the service past a proxy setting, and its keys behind a CDN."""

import socket
import threading
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from identity import errors
from identity.client import Client, JwtVerifier
from identity.client.transport import is_loopback
from tests.faults import Proxy
from tests.server.process.served import eventually


@pytest.fixture
def dead_proxy(monkeypatch):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        for name in ("http_proxy", "https_proxy", "grpc_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{unheard.getsockname()[1]}")
        for name in ("no_proxy", "NO_PROXY", "no_grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
        yield


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "dns:///127.0.0.1"])
def test_a_loopback_server_is_called_directly(service, ann, host, request):
    token, issuer = ann.ExchangeToken(audience="notes").access_token, service.first.http_url
    request.getfixturevalue("dead_proxy")
    with Client(service.address.replace("127.0.0.1", host), check_timeout=5) as client:
        assert client.check(ann.token, "read:repo").user_id == ann.id
    assert JwtVerifier(issuer, "notes").verify(token).user_id == ann.id


def test_which_addresses_are_loopback():
    local = [
        "127.8.0.1:1",
        "[::1]:50051",
        "::1",
        " LocalHost:80",
        "ipv4:127.0.0.1:5",
        "a.localhost",
        "0.0.0.0:5",
    ]
    assert all(map(is_loopback, [*local, "[::ffff:127.0.0.1]:5", "dns:localhost:5"]))
    assert not any(
        map(is_loopback, ["", "localhost.example:5", "192.0.2.1:5", "dns://127.0.0.1/id.example:5"])
    )


@contextmanager
def cdn(status, body):
    """Serves the body, and refuses urllib's own agent."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(403 if "urllib" in self.headers["User-Agent"] else status)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/keys"
        finally:
            server.shutdown()


def test_keys_are_fetched_with_our_own_agent(service, ann):
    issuer, token = service.first.http_url, ann.ExchangeToken(audience="notes").access_token
    with urllib.request.urlopen(f"{issuer}/.well-known/jwks.json") as keys, cdn(200, keys.read()) as url:
        assert JwtVerifier(issuer, "notes", jwks_url=url).verify(token).user_id == ann.id


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (403, b"", "403"),
        (200, b"<html>", "Expecting value"),
        (200, b"[]", "not a key set"),
        (200, b'{"keys": [7]}', "not a key set"),
        (200, b'{"keys": []}', "any keys"),
        (200, b" " * (2**20 + 1), "at most 1,048,576 bytes"),
    ],
    ids=range(6),
)
def test_keys_that_cannot_be_read_are_unavailable_with_the_cause(service, ann, caplog, status, body, cause):
    token = ann.ExchangeToken(audience="notes").access_token
    with cdn(status, body) as url, pytest.raises(errors.Unavailable) as caught:
        JwtVerifier(service.first.http_url, "notes", jwks_url=url).verify(token)
    assert cause in str(caught.value.__cause__) and cause in caplog.text


def test_calls_spread_over_the_replicas_and_leave_one_that_is_frozen(service, ann):
    def answers():
        try:
            return all(client.check(ann.token, "read:user") for _ in range(4))
        except errors.Unavailable:
            return False

    with Proxy(f"grpc://{service.address}") as first, Proxy(f"grpc://{service.address}") as second:
        addresses = ",".join(link.url.removeprefix("grpc://") for link in (first, second))
        with Client(f"ipv4:{addresses}") as client:
            eventually(lambda: answers() and all(b"/Check" in link.sent for link in (first, second)))
            with first.frozen():
                eventually(answers)

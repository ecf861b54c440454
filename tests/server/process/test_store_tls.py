"""TLS to Postgres and Redis. The embedded stores have none, so a proxy ends it, as on some hosts."""

import select
import socket
import socketserver
import ssl
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from psycopg.conninfo import conninfo_to_dict

from identity.lint.audit import audit
from identity.lint.rules import Judge
from identity.server.primitives.config import Settings
from identity.server.primitives.startup import StartupError
from identity.server.process import deployment, doctor
from identity.server.setup import preflight
from identity.server.setup.connect import connect
from identity.tenants import RouterSettings
from identity.tenants.engines import Engines
from tests.certificates import issue
from tests.fixtures import Installation
from tests.service import Service

CA = issue()


@contextmanager
def behind_tls(url, context):
    """Yields the URL with the port of a proxy that takes only TLS."""
    target = urlsplit(url)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), ExitStack() as stack:
                if target.scheme == "postgresql":  # Its client first asks whether to use TLS.
                    self.request.recv(8, socket.MSG_WAITALL)
                    self.request.sendall(b"S")
                client = stack.enter_context(context.wrap_socket(self.request, server_side=True))
                store = stack.enter_context(socket.create_connection((target.hostname, target.port)))
                other = {client: store, store: client}
                for each in other:
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield url.partition("?")[0].replace(f":{target.port}/", f":{proxy.server_address[1]}/")
        finally:
            proxy.shutdown()


@pytest.fixture
def stores(empty_database, redis_url, tmp_path):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*issue(CA).save(tmp_path).values())
    (ca := tmp_path / "ca.pem").write_bytes(CA.pem)
    (other_ca := tmp_path / "other.pem").write_bytes(issue().pem)
    with behind_tls(empty_database(), context) as postgres, behind_tls(redis_url, context) as redis:
        yield SimpleNamespace(
            postgres=f"{postgres}?gssencmode=disable&sslmode=verify-full&sslrootcert=",
            redis=f"{redis.replace('redis:', 'rediss:')}?ssl_ca_certs=",
            ca=ca,
            other_ca=other_ca,
        )


@pytest.mark.parametrize("system", [False, True], ids=["a named CA", "the system's CAs"])
def test_bootstrap_calls_and_the_doctor_work_over_tls(stores, tmp_path, monkeypatch, system):
    paths = ssl.get_default_verify_paths()._replace(cafile=str(stores.ca))
    monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: paths)
    root = "system" if system else str(stores.ca)
    given = Settings(data_dir=tmp_path / "data", redis_url=f"{stores.redis}{stores.ca}")
    settings = deployment.prepared(given, stores.postgres + root, reset_passwords=False)
    assert conninfo_to_dict(settings.database_url)["sslrootcert"] == root

    urls = settings.owner_database_url, settings.database_url, settings.admin_database_url
    service = Service(Installation("", *urls), settings.redis_url, master_key=settings.master_key)
    try:
        ann = service.user()
        limited = ann.CreateApiKey(name="k", scopes=["read:user"], calls_per_minute=9)  # It needs Redis.
        assert ann.using(limited.secret).GetUser().user.id == ann.id
    finally:
        service.stop()
    deployment.give_operator_token(settings)
    assert [each for each in doctor.examine(settings) if each.result != "ok"] == []


def test_the_linter_and_the_tenant_router_find_the_systems_cas(stores, monkeypatch):
    paths = ssl.get_default_verify_paths()._replace(cafile=str(stores.ca))
    monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: paths)
    url = f"{stores.postgres}system"
    with closing(Engines(RouterSettings())) as engines, engines.of(url).begin() as connection:
        connection.exec_driver_sql("CREATE TABLE note (user_id bigint)")
    assert "rls-off" in {each.rule for each in audit([], Judge(), url).findings}


def test_a_certificate_from_another_ca_is_refused_with_the_reason(stores):
    for root in (stores.other_ca, "system"):
        with pytest.raises(StartupError, match="certificate"), connect(f"{stores.postgres}{root}", "URL"):
            pass
    with pytest.raises(StartupError, match="certificate verify failed"):
        preflight.check_redis(Settings(redis_url=f"{stores.redis}{stores.other_ca}"))

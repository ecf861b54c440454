import json
import socket
import time
from itertools import groupby
from types import SimpleNamespace

import pytest

from identity.server.process import doctor
from identity.server.setup import migrate
from tests.certificates import issue
from tests.cli.conftest import invoke
from tests.service import Service


@pytest.fixture(scope="module")
def patient(new_installation, redis_url):
    own = Service(new_installation(), redis_url)
    own.operator.ExchangeToken(audience="notes", scopes=["read:user"])  # For a signing key.
    own.stop()  # The doctor needs no server.
    return own


def complaints(patient, **settings):
    done = invoke("doctor --json", **patient.environment() | settings)
    found = [each for each in json.loads(done.stdout) if each["result"] in ("fault", "warning")]
    assert done.exit_code == any(each["result"] == "fault" for each in found)
    return {
        check: "\n".join(each["detail"] for each in group)
        for check, group in groupby(found, lambda each: each["check"])
    }


def test_a_sound_deployment_passes_every_check(patient):
    done = invoke("doctor", **patient.environment())
    assert done.exit_code == 0 and done.stdout.count("  ok  ") == 10, done.stdout


@pytest.mark.parametrize(
    "harm",
    [
        "ALTER TABLE koder_id.token NO FORCE ROW LEVEL SECURITY",
        'ALTER TABLE koder_id."user" DISABLE ROW LEVEL SECURITY',
        "CREATE POLICY everyone ON koder_id.org USING (true)",
        "GRANT DELETE ON koder_id.audit_log TO koder_app",
        "ALTER VIEW koder_id.held_binding SET (security_invoker = false)",
        "GRANT UPDATE (user_id) ON koder_id.token TO PUBLIC",
    ],
)
def test_the_statement_that_it_gives_mends_the_fault(patient, harm):
    patient.sql(harm)
    patient.sql(complaints(patient)["policies"].partition("Run: ")[2])
    assert complaints(patient) == {}


SCOPE = "USING (id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)"
USER_SCOPE = "USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)"
VERSION = "UPDATE koder_migrations.alembic_version SET version_num = '{}'"


@pytest.mark.parametrize(
    ("harm", "undo", "check", "advice"),
    [
        ("ALTER POLICY scope ON koder_id.org USING (true)", f"ALTER POLICY scope ON koder_id.org {SCOPE}",
         "policies", "0003_orgs.sql"),
        ("ALTER POLICY scope ON koder_id.org USING (current_user = 'koder_app')",
         f"ALTER POLICY scope ON koder_id.org {SCOPE}", "policies", "0003_orgs.sql"),
        ("ALTER POLICY scope ON koder_id.token USING (current_user = 'koder_app')",
         f"ALTER POLICY scope ON koder_id.token {USER_SCOPE}", "policies", "no longer ties rows"),
        ("ALTER POLICY jobs ON koder_id.org TO koder_app", "ALTER POLICY jobs ON koder_id.org TO koder_jobs",
         "policies", "missing or changed"),
        ("REVOKE DELETE ON koder_id.place FROM koder_app", "GRANT DELETE ON koder_id.place TO koder_app",
         "policies", "has lost DELETE"),
        (VERSION.format("0001"), VERSION.format(migrate.revisions()[-1]), "migrations", "identity migrate"),
        ("UPDATE koder_id.token SET revoked_unix = 1", "UPDATE koder_id.token SET revoked_unix = NULL",
         "operator", "--new-token"),
        ("UPDATE koder_id.signing_key SET encrypted = '\\x00'::bytea || encrypted",
         "UPDATE koder_id.signing_key SET encrypted = substr(encrypted, 2)", "keys", "rotate --now"),
    ],
)  # fmt: skip
def test_a_fault_in_the_database_is_found_with_its_remedy(patient, harm, undo, check, advice):
    patient.sql(harm)
    try:
        found = complaints(patient, IDENTITY_OWNER_DATABASE_URL=patient.installation.owner_url)
    finally:
        patient.sql(undo)
    assert list(found) == [check] and advice in found[check]


def test_each_wrong_setting_is_found_and_the_other_checks_go_on(patient, tmp_path):
    assert "superuser" in complaints(patient, DATABASE_URL=patient.installation.superuser_url)["roles"]
    (key := tmp_path / "master.key").write_text("x" * 32)
    key.chmod(0o644)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"redis://127.0.0.1:{unused.getsockname()[1]}"
        found = complaints(patient, REDIS_URL=url, IDENTITY_MASTER_KEY="", IDENTITY_MASTER_KEY_FILE=str(key))
    assert list(found) == ["redis", "keys", "files"]


def test_clocks_that_differ_and_what_soon_ends_are_found(patient, monkeypatch, tmp_path):
    certificate = issue(issue())
    (file := tmp_path / "tls.pem").write_bytes(certificate.pem + certificate.key_pem)
    assert "TLS certificate expires" in complaints(patient, IDENTITY_TLS_CERT_FILE=str(file))["keys"]
    monkeypatch.setattr(doctor, "time", SimpleNamespace(time=lambda: time.time() + 360 * 86400))
    found = complaints(patient)
    assert list(found) == ["postgres clock", "redis clock", "operator"] and "behind" in found["redis clock"]

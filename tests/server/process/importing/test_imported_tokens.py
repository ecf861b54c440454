"""An imported token is a token like any other."""

import time

import pytest

from identity.client import Client
from identity.server.access import cached
from identity.server.features.tokens import leaks
from identity.server.setup import logs
from identity.v1.access_pb2 import DECISION_ALLOWED
from tests.api import ADMIN, outcome, refused
from tests.faults import Proxy, replica_of
from tests.server.features.envoy.test_replies import ask
from tests.server.features.retention.steps import purge_after
from tests.server.features.sso.steps import EXCHANGE, App, post
from tests.server.minted import mint, new_account, works
from tests.server.process.importing.company import PREFIX, sha256

DAY = 86400
READ = {"scope": "read:repo"}


def token_of(person):
    (token,) = person.ListTokens().tokens
    return token


def test_it_has_its_scopes_and_expiry_and_an_expired_one_is_left_out(service, company):
    expires = int(time.time() + 10 * DAY)
    company.set("tokens", 3, scopes="Read:Repo, read:credentials", expire_time=expires)
    company.set("tokens", 4, expire_time="2020-01-01")
    assert "tokens.csv: 1 left out, first on line 4: the token has expired" in company.load()
    bob = company.bob
    assert (token_of(bob).name, token_of(bob).expire_time.seconds) == ("old", expires)
    assert token_of(company.ann).expire_time.seconds == pytest.approx(time.time() + 90 * DAY, abs=600)
    assert bob.Check(**READ).user_id == bob.id and not works(company.cy)
    with refused("PERMISSION_DENIED", "insufficient scope"):
        bob.Check(scope="write:repo")
    assert outcome(bob.using(bob.token.lower()).Check, **READ) == "UNAUTHENTICATED"
    service.clock.advance(11 * DAY)
    try:
        assert outcome(bob.Check, **READ) == "UNAUTHENTICATED"
    finally:
        service.clock.advance(-11 * DAY)


def test_a_secret_is_looked_up_only_once_an_import_has_named_its_prefix(company):
    other = company.bob.using("glpat-0123456789")
    company.set("tokens", 3, sha256=sha256(other.token))
    assert f"Token prefixes in force: {PREFIX}" in company.load()
    assert not works(other)
    assert "Token prefixes added: glpat-" in company.load(prefix="glpat-")
    assert works(other)
    assert f"in force after the import: {PREFIX} glpat-" in company.load("--dry-run")


def test_an_unregistered_resource_is_named_with_the_command_that_adds_it(company):
    company.set("tokens", 3, scopes="read:repo read:voice")
    told = str(company.attempt())
    assert "`identity resource register voice`" in told and "nearest" not in told


def test_a_miss_takes_one_round_trip_and_a_hit_or_junk_none(service, moved):
    with (
        Proxy(service.installation.database_url) as link,
        replica_of(service, jobs=False, database_url=link.url) as replica,
    ):

        def count(client, expected="OK", call="Check", **fields):
            before = link.round_trips
            assert outcome(getattr(client.on(replica), call), **fields) == expected
            return link.round_trips - before

        asked = READ | {"workspace_id": moved.workspace_id}
        count(moved.ann, **READ)
        assert [count(moved.bob, **asked) for _ in range(2)] == [1, 0]
        assert count(moved.bob, **asked, fresh=True) == 1
        for junk in ("junk_0123456789", PREFIX.upper() + "0123456789", "kpat_0123456789", "é"):
            assert count(moved.ann, call="BatchCheck", checks=[READ | {"token": junk}]) == 0
            assert count(moved.ann, call="ReportLeakedToken", secret=junk) == 0
        assert count(moved.bob.using("junk_0123456789"), "UNAUTHENTICATED", **READ, fresh=True) == 0
        assert count(moved.bob.using(PREFIX + "unknown"), "UNAUTHENTICATED", **READ) == 1


def test_unknown_secrets_count_against_the_limit_on_unverified_tokens(service, moved, monkeypatch):
    monkeypatch.setattr(cached, "MAX_UNVERIFIED", 1)
    with replica_of(service, jobs=False) as replica:
        assert works(moved.ann.on(replica))
        with replica.app.parts.cached._unverified:
            assert outcome(moved.bob.using(PREFIX + "unknown").on(replica).Check, **READ) == "UNAVAILABLE"
            assert outcome(moved.ann.on(replica).Check, **READ) == "OK"


def test_a_batch_keeps_each_token_with_its_own_user(service, moved, ann):
    people = [moved.ann, moved.bob, moved.cy, moved.cy.using(PREFIX + "unknown")]
    checks = [READ | {"token": each.token, "workspace_id": moved.workspace_id} for each in people]
    for _ in range(2):
        results = ann.BatchCheck(checks=checks).results
        assert [each.decision == DECISION_ALLOWED for each in results] == [True, True, False, False]
        assert [each.user_id for each in results[:2]] == [moved.ann.id, moved.bob.id]


def test_envoy_the_python_client_exchange_and_introspection_take_it(service, moved):
    bob = moved.bob
    assert ask(bob, {"scope": "read:user"}).headers["x-identity-user-id"] == str(bob.id)
    with Client(service.address) as client:
        assert client.check(f"Bearer {bob.token}\n", "read:repo").user_id == bob.id
    traded = post(service.first, "token", **EXCHANGE, subject_token=bob.token, audience="notes").json()
    assert bob.using(traded["access_token"]).Check(**READ, audience="notes").user_id == bob.id
    assert App(service).post("introspect", token=bob.token).json()["sub"] == str(bob.id)


ENDINGS = {
    "revocation": lambda c: c.bob.RevokeToken(token_id=token_of(c.bob).id),
    "OAuth revocation": lambda c: post(c.service.first, "revoke", token=c.bob.token),
    "leak report": lambda c: c.service.anonymous.ReportLeakedToken(secret=f"Bearer {c.bob.token} "),
    "rotation": lambda c: c.bob.RotateToken(token_id=token_of(c.bob).id),
    "suspension": lambda c: c.service.operator.SuspendUser(user_id=c.bob.id),
    "block": lambda c: c.ann.BlockOrgToken(org_id=c.org_id, user_id=c.bob.id, token_id=token_of(c.bob).id),
    "removal": lambda c: c.ann.RemoveOrgMember(org_id=c.org_id, user_id=c.bob.id),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_its_cached_access_ends_at_once(moved, ending):
    asked = READ | {"workspace_id": moved.workspace_id}
    assert outcome(moved.bob.Check, **asked) == "OK"
    ENDINGS[ending](moved)
    assert outcome(moved.bob.Check, **asked) != "OK" and outcome(moved.ann.Check, **asked) == "OK"
    moved.load()
    assert outcome(moved.bob.Check, **asked) != "OK"


def test_an_operator_is_told_why_it_is_invalid(service, moved):
    token_id = token_of(moved.bob).id
    moved.bob.RevokeToken(token_id=token_id)
    assert not works(moved.bob)
    explained = str(service.operator.Explain(**READ, token=moved.bob.token))
    assert f"token {token_id} of user {moved.bob.id}: revoked at" in explained
    assert "never issued here" in str(service.operator.Explain(**READ, token=PREFIX + "unknown"))


@pytest.mark.parametrize("purged", [False, True])
def test_a_leak_report_ends_what_it_made_even_after_its_owners_purge(service, company, purged):
    admin = company.person("admin")
    company.load()
    account = new_account(company.ann, company.org_id, role=ADMIN)
    made, spared = mint(admin.narrowed(*token_of(admin).scopes), account), mint(company.ann, account)
    if purged:
        admin.DeleteUser()
        purge_after(service, 31)
        assert not service.sql("SELECT FROM koder_id.imported_secret WHERE account_id = %s", admin.id)
    assert works(made)
    service.anonymous.ReportLeakedToken(secret=admin.token)
    assert not works(made) and works(spared)


def test_reports_of_a_real_and_a_made_up_secret_are_limited_alike(service, moved):
    for secret in (moved.bob.token, moved.bob.token + "x"):
        report = service.anonymous.ReportLeakedToken
        answers = [outcome(report, secret=secret) for _ in range(leaks.RATE.limit + 1)]
        assert answers == ["OK"] * leaks.RATE.limit + ["RESOURCE_EXHAUSTED"]


def test_it_is_redacted_by_a_worker_that_was_never_shown_one(service, company):
    secret = "Unseen-0123456789/abc="
    company.load(prefix="Unseen-")
    service.app.parts.jobs.by_name["read token prefixes"]()
    service.operator.crossing(f"found {secret} in a gist").GetUser(user_id=company.bob.id)
    query = "SELECT payload ->> 'reason' FROM koder_id.audit_log WHERE target_user_id = %s"
    assert ("found [redacted] in a gist",) in service.sql(query, company.bob.id)
    assert logs._redacted(None, "info", f'{{"a": "{secret}"}}') == '{"a": "[redacted]"}'

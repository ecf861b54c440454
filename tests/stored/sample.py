"""A little of everything that is stored, made through the API, and the proof that it is all still there.

Each release's fixture keeps the facts of its day. So a fact is never renamed, and the check of a new one
passes over fixtures that lack it.
"""

import json
import time
from urllib.request import urlopen

import jwt
import psycopg
import pyotp
from psycopg.conninfo import conninfo_to_dict

from identity.server.features.audit.verify import verify
from identity.v1 import otp_pb2, tenant_pb2
from tests.api import MEMBER, VIEWER, outcome, refused

RABBITMQ_URL = "amqp://notes:a-sample-secret@queue.example/acme"
SCOPES = ["admin:credentials", "admin:org", "admin:user", "admin:workspace"]
LOGIN = {"user": "notes", "password": "a-sample-password"}


def fill(operator, superuser_url):
    """Returns the facts that `check` needs, but for the audit log's head."""
    ann, bob = (_user(operator, handle) for handle in ("ann", "bob"))
    org_id = ann.CreateOrg(slug="acme", display_name="Zoë's").org.id
    bob_id = bob.GetUser().user.id
    operator.AddOrgMember(org_id=org_id, user_id=bob_id, role=VIEWER)
    workspace_id = ann.CreateWorkspace(org_id=org_id, slug="main").workspace.id
    ann.AddMember(workspace_id=workspace_id, user_id=bob_id, role=VIEWER)

    teams = _fill_teams(operator, ann, org_id)

    cursor = operator.ListEvents(all=True, from_now=True).cursor
    revoked = ann.CreateToken(name="revoked", scopes=["read:user"])
    ann.RevokeToken(token_id=revoked.token.id)

    totp = bob.EnrollTotp().secret
    bob.ConfirmFactor(proof={"method": otp_pb2.OTP_METHOD_TOTP, "code": pyotp.TOTP(totp).now()})

    with psycopg.connect(superuser_url) as connection:
        connection.execute("CREATE ROLE {user} LOGIN NOINHERIT PASSWORD '{password}'".format(**LOGIN))
    account_id = ann.CreateServiceAccount(org_id=org_id, handle="notes").service_account.id
    bot = _client(operator, account_id, ["read:credentials"])
    tenants = []
    for isolation, place, login in (
        (tenant_pb2.ISOLATION_SCHEMA, org_id, LOGIN["user"]),
        (tenant_pb2.ISOLATION_DATABASE, ann.CreateOrg(slug="apart").org.id, ""),
    ):
        tenant_id = operator.CreateTenant(org_id=place, isolation=isolation).tenant.id
        assert operator.ProvisionTenant(tenant_id=tenant_id).tenant.last_error == ""
        operator.GrantTenant(tenant_id=tenant_id, service_account_id=account_id, postgres_login=login)
        operator.SetTenantConnections(tenant_id=tenant_id, rabbitmq_url=RABBITMQ_URL)
        _as_tenant(bot.ResolveTenant(tenant=tenant_id), superuser_url, "CREATE TABLE note AS SELECT 'kept'")
        tenants.append(tenant_id)

    return {
        "made_unix": time.time(),
        "tokens": {"ann": ann.token, "bob": bob.token, "bot": bot.token, "revoked": revoked.secret},
        "org_id": org_id,
        "workspace_id": workspace_id,
        "jwt": ann.ExchangeToken(audience="notes").access_token,
        "totp": totp,
        "cursor": cursor,
        "event_ids": [event.id for event in operator.every("ListEvents", all=True, cursor=cursor)],
        "tenants": tenants,
        "teams": teams,
    }


def _fill_teams(operator, ann, org_id):
    """A person whose only access is a group's custom role, and who has a confined token."""
    cy_id = operator.CreateUser(handle="cy", email="cy@example.com").user.id
    cy = _client(operator, cy_id, ["write:credentials", "admin:repo"])
    operator.AddOrgMember(org_id=org_id, user_id=cy_id, role=VIEWER)
    workspace_id = ann.CreateWorkspace(org_id=org_id, slug="bound").workspace.id
    group_id = ann.CreateGroup(org_id=org_id, slug="builders").group.id
    ann.AddGroupMember(org_id=org_id, group_id=group_id, user_id=cy_id)
    role_id = ann.CreateCustomRole(org_id=org_id, slug="pusher", scopes=["write:repo"]).custom_role.id
    ann.CreateRoleBinding(workspace_id=workspace_id, group_id=group_id, custom_role_id=role_id)
    confined = cy.CreateToken(name="confined", scopes=["admin:repo"], workspace_ids=[workspace_id]).secret
    return {"workspace_id": workspace_id, "confined": confined}


def _check_teams(operator, teams):
    confined, where = operator.using(teams["confined"]), {"workspace_id": teams["workspace_id"]}
    assert confined.Check(scope="write:repo", **where).role == MEMBER
    with refused("PERMISSION_DENIED", "insufficient role"):
        confined.Check(scope="admin:repo", **where)
    assert outcome(confined.Check, scope="read:repo") != "OK"


def check(opened, facts):
    ann, bob, bot, revoked = (
        opened.operator.using(facts["tokens"][name]) for name in ("ann", "bob", "bot", "revoked")
    )
    assert ann.GetOrg(org_id=facts["org_id"]).org.display_name == "Zoë's"
    assert bob.Check(scope="read:workspace", workspace_id=facts["workspace_id"]).role == VIEWER
    with refused("PERMISSION_DENIED", "insufficient role"):
        bob.Check(scope="write:workspace", workspace_id=facts["workspace_id"])
    with refused("UNAUTHENTICATED"):
        revoked.GetUser()

    if "teams" in facts:
        _check_teams(opened.operator, facts["teams"])

    # The old JWT is good, and the private key that signed it still signs.
    assert ann.using(facts["jwt"]).Check(scope="read:user", audience="notes").user_id == ann.GetUser().user.id
    with urlopen(f"{opened.replica.http_url}/.well-known/jwks.json") as reply:
        key = jwt.PyJWKSet.from_dict(json.load(reply))[jwt.get_unverified_header(facts["jwt"])["kid"]]
    jwt.PyJWS().decode(ann.ExchangeToken(audience="notes").access_token, key)

    code = pyotp.TOTP(facts["totp"]).at(int(opened.clock.now()))
    assert bob.VerifyOtp(proof={"method": otp_pb2.OTP_METHOD_TOTP, "code": code}).token.second_factor

    for tenant_id in facts["tenants"]:
        resolved = bot.ResolveTenant(tenant=tenant_id)
        assert resolved.connections.rabbitmq_url == RABBITMQ_URL
        assert _as_tenant(resolved, opened.superuser_url, "TABLE note") == [("kept",)]

    new_org_id = ann.CreateOrg(slug=f"new-{time.time_ns()}").org.id
    events = opened.operator.every("ListEvents", all=True, cursor=facts["cursor"])
    assert facts["event_ids"]
    assert [event.id for event in events[: len(facts["event_ids"])]] == facts["event_ids"]
    assert new_org_id in [event.org_id for event in events]

    parts = opened.replica.app.parts
    parts.jobs.by_name["seal audit rows"]()
    report = verify(parts.pools, parts.keyring, facts["audit_head"])
    assert [fault.text for fault in report.faults] == []


def _user(operator, handle):
    return _client(
        operator, operator.CreateUser(handle=handle, email=f"{handle}@example.com").user.id, SCOPES
    )


def _client(operator, user_id, scopes):
    return operator.using(
        operator.crossing().CreateToken(name="first", scopes=scopes, user_id=user_id).secret
    )


def _as_tenant(resolved, superuser_url, statement):
    """With a service's own login, on this Postgres: a stored URL's port may be another program's by now."""
    port = conninfo_to_dict(superuser_url)["port"]
    own_url = resolved.connections.postgres_url
    with psycopg.connect(own_url or superuser_url, port=port, **({} if own_url else LOGIN)) as connection:
        connection.execute(f"SET ROLE {resolved.space.role_name}")
        connection.execute(f"SET search_path = {resolved.space.schema_name}")
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None

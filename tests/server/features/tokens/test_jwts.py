import base64
import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from identity.server.access import signing_keys
from identity.server.primitives.startup import StartupError
from identity.server.setup.keyring import open_keyring, rotate_master_key
from tests.api import outcome, refused
from tests.faults import Commits, replica_of
from tests.server.process.served import identity, identity_here


def exchanged(client, audience="notes", **fields):
    return client.using(client.ExchangeToken(audience=audience, **fields).access_token)


def check(client, audience="notes", scope="read:repo", **fields):
    return outcome(client.Check, scope=scope, audience=audience, **fields)


def published(service):
    return jwt.PyJWKSet([key.jwk for key in service.app.parts.jwts.keys.published()])


def kid(client):
    return jwt.get_unverified_header(client.token)["kid"]


def test_a_jwt_follows_rfc_9068_and_names_the_tenant_but_no_role(service, team):
    token = exchanged(team.member, scopes=["Write:repo"], org_id=team.org_id)
    claims = jwt.decode(token.token, published(service)[kid(token)], ["RS256"], audience="notes")
    assert jwt.get_unverified_header(token.token)["typ"] == "at+jwt"
    assert set(claims) == {"iss", "sub", "aud", "iat", "exp", "jti", "client_id", "scope", "sid", "tenantId"}
    assert (claims["sub"], claims["scope"], claims["exp"] - claims["iat"]) == (
        str(team.member.id),
        "write:repo",
        300,
    )
    assert claims["tenantId"] == team.member.GetOrg(org_id=team.org_id).org.tenant_id
    assert claims["iss"] == service.first.http_url
    assert check(token, workspace_id=team.workspace_id) == "OK"
    assert check(token, scope="admin:repo") == "PERMISSION_DENIED"
    team.owner.RemoveOrgMember(org_id=team.org_id, user_id=team.member.id)
    assert check(token, org_id=team.org_id) == "NOT_FOUND"


def test_a_jwt_passes_only_for_its_audience_and_ends_with_its_parent_on_every_replica(service, ann):
    token = exchanged(ann)
    assert [check(token, each) for each in ("notes", "Notes", "")] == [
        "OK",
        "UNAUTHENTICATED",
        "UNAUTHENTICATED",
    ]
    checks = [{"scope": "read:repo", "audience": each, "token": token.token} for each in ("notes", "other")]
    assert [each.reason for each in ann.BatchCheck(checks=checks).results] == ["", "INVALID_TOKEN"]
    with Commits(service.first) as commits:
        assert check(token) == "OK"
    assert commits.count == 0
    with replica_of(service) as other:
        assert check(token.on(other)) == "OK"
        ann.RevokeToken(token_id=ann.token_id)
        assert check(token) == check(token.on(other)) == "UNAUTHENTICATED"


def test_only_a_jwt_for_this_service_manages_the_account_and_it_cannot_widen(ann):
    with refused("UNAUTHENTICATED", "invalid token"):
        exchanged(ann).GetUser()
    own = exchanged(ann, "identity", scopes=["admin:credentials", "read:user"])
    assert exchanged(own, "identity", scopes=["read:user"]).GetUser().user.id == ann.id
    with refused("PERMISSION_DENIED", "audience"):
        own.CreateToken(name="t", scopes=["read:user"])
    with refused("PERMISSION_DENIED", "audience"):
        exchanged(own)
    with refused("PERMISSION_DENIED", "insufficient scope"):
        exchanged(own, "identity", scopes=["write:user"])


def test_a_jwt_has_a_system_scope_only_if_asked_and_leads_around_no_policy(service, team):
    assert "admin:system" not in service.operator.ExchangeToken(audience="notes").scopes
    service.operator.crossing().UpdateOrgSettings(
        settings={"org_id": team.org_id, "max_token_life": {"seconds": 3600}}
    )
    assert check(exchanged(team.member), org_id=team.org_id) == "PERMISSION_DENIED"
    with refused("PERMISSION_DENIED", "max_token_life"):
        exchanged(team.member, org_id=team.org_id)
    brief = team.member.narrowed("read:repo", ttl={"seconds": 100})
    assert check(exchanged(brief), org_id=team.org_id) == "OK"
    assert brief.ExchangeToken(audience="notes").expire_time.seconds <= time.time() + 100


@pytest.mark.parametrize(
    "bad", [{"audience": ""}, {"audience": "a b"}, {"scopes": ["read:usr"]}, {"org_id": -1}]
)
def test_bad_input_is_named(ann, bad):
    with refused("INVALID_ARGUMENT", next(iter(bad))):
        ann.ExchangeToken(**{"audience": "notes", **bad})


def test_forged_and_faulty_jwts_are_invalid_tokens(service, ann):
    key_id, private = service.app.parts.jwts.keys.current()
    good = jwt.decode(exchanged(ann).token, options={"verify_signature": False}) | {
        "iss": "https://id.example"
    }
    header, now = {"typ": "at+jwt", "kid": key_id}, int(time.time())

    def signed(key=private, headers=header, **changes):
        return jwt.encode({k: v for k, v in (good | changes).items() if v is not None}, key, "RS256", headers)

    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    pem = private.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    body = ".".join(encoded(json.dumps(part).encode()) for part in (header | {"alg": "HS256"}, good))
    faulty = {
        "none": jwt.encode(good, None, "none", header),
        "HMAC with the public key": f"{body}.{encoded(hmac.digest(pem, body.encode(), 'sha256'))}",
        "another key": signed(rsa.generate_private_key(65537, 2048)),
        "unknown key": signed(headers=header | {"kid": "other"}),
        "wrong type": signed(headers=header | {"typ": "JWT"}),
        "wrong issuer": signed(iss="https://other.example"),
        "empty audience": signed(aud=""),
        "no expiry": signed(exp=None),
        "expired": signed(exp=now - 1),
        "past the leeway": signed(iat=now + 120),
        "junk": "eyJ.e30.x",
        "deep": encoded(b'{"a":' * 1000) + ".e30.x",
    }
    with replica_of(service, issuer="https://id.example/") as replica:
        assert check(ann.using(signed(iat=now + 2)).on(replica)) == "OK"
        answers = {name: check(ann.using(token).on(replica)) for name, token in faulty.items()}
    assert answers == dict.fromkeys(faulty, "UNAUTHENTICATED")


def test_a_new_key_is_published_before_it_signs_and_the_old_until_its_jwts_have_expired(new_service):
    service = new_service()
    ann = service.user()
    first = exchanged(ann)
    done = identity("keys", "rotate", env=service.environment())
    assert done.returncode == 0 and "confirmed" not in done.stdout + done.stderr
    old, new = (key.key_id for key in published(service).keys)
    service.clock.advance(signing_keys.PUBLISHED_AHEAD - 60)
    last = exchanged(ann)
    assert (check(first), kid(last)) == ("UNAUTHENTICATED", old)
    service.clock.advance(61)
    latest = exchanged(ann)
    assert (kid(latest), check(last), check(latest)) == (new, "OK", "OK")
    service.clock.advance(signing_keys.KEPT_AFTER)
    assert [key.key_id for key in published(service).keys] == [new]
    for (stored,) in service.sql("SELECT encrypted FROM koder_id.signing_key"):
        with pytest.raises(ValueError):
            serialization.load_der_private_key(stored, None)

    warm = exchanged(ann)
    assert check(warm) == "OK"
    assert identity_here("keys", "rotate", "--now", env=service.environment()).returncode == 0
    assert (check(warm), check(exchanged(ann))) == ("UNAUTHENTICATED", "OK")


def test_the_master_key_is_rotated_with_no_loss(new_service, tmp_path):
    service = new_service()
    parts, new = service.app.parts, "n" * 32
    old = parts.settings.master_key
    assert "NEW,OLD" in identity("keys", "rotate-master", env=service.environment()).stderr
    rotate_master_key(parts.settings.model_copy(update={"master_key": f"{new}, {old}"}))
    with pytest.raises(StartupError, match="not this database's"):
        open_keyring(parts.settings)

    (tmp_path / "master.key").write_text(new)
    generated = parts.settings.model_copy(update={"master_key": None, "data_dir": tmp_path})
    second, third = (rotate_master_key(generated).read_text().strip() for _ in range(2))
    assert len({new, second, third}) == 3
    assert (tmp_path / "master.key.previous").read_text().split() == [second, new]
    assert open_keyring(generated).key("a") == parts.keyring.key("a")

"""What the API makes of JSON as people write it, and of JSON that is wrong."""

import json
import sys

import pytest
from google.protobuf.json_format import MessageToDict

from identity.server.transport.http import proto_json
from tests.api import RPCS, auth_of
from tests.server.samples import leaves
from tests.server.transport.web import post, refusal
from tests.service import unique


@pytest.fixture(scope="module")
def ann(service):
    return service.user()


@pytest.fixture
def ask(service, ann):
    return lambda name, body, **options: post(service.first, name, body, ann.token, **options)


# From 3.14, Python parses deeper nesting.
TOO_DEEP = "request must be " + ("an object" if sys.version_info >= (3, 14) else "a GetUserRequest in JSON")


def nested(path, value):
    for name in reversed(path.split(".")):
        value = {name: value}
    return value


@pytest.mark.parametrize("name", RPCS)
def test_the_credential_is_checked_first_and_then_an_unknown_field_is_named(service, ask, name):
    for body, field in ((b'{"nope": 1}', "nope"), (b"{", "request"), (b"[]", "request")):
        reply = ask(name, body)
        assert reply.status == 400 and reply.json["error"].startswith(f"{field} must")
        assert reply.json["details"][0]["debug"]["metadata"] == {"field": field}
        if not auth_of(RPCS[name]).public:
            assert refusal(post(service.first, name, body)) == (401, "auth required")
            assert refusal(post(service.first, name, body, "letmein")) == (401, "invalid token")


@pytest.mark.parametrize("name", RPCS)
def test_a_value_of_the_wrong_type_is_refused_by_name_in_any_field(ask, name):
    for path, field in leaves(RPCS[name].input_type):
        reply = ask(name, nested(path, "yes" if field.type == field.TYPE_BOOL else True))
        assert reply.status == 400 and reply.json["error"].startswith(f"{path} must")


@pytest.mark.parametrize(
    ("name", "body", "message"),
    [
        ("CreateOrg", '{"slg": "a"}', "slg must be a field of CreateOrgRequest, such as slug"),
        ("UpdateOrg", '{"org": {"nme": 1}}', "org.nme must be a field of Org"),
        ("UpdateOrg", '{"org": []}', "org must be an object"),
        ("BatchCheck", '{"checks": [{}, {"x": 1}]}', "checks[1].x must be a field of BatchCheckItem"),
        ("BatchCheck", '{"checks": [null]}', "checks[0] must be an object"),
        ("GetOrg", '{"orgId": 1, "org_id": 2}', "org_id must be given only once"),
        ("GetOrg", '{"orgId": 1, "orgId": 2}', "orgId must be given only once"),
        *(
            ("GetOrg", f'{{"orgId": {id_}}}', "org_id must be a 64-bit integer")
            for id_ in (
                "9.00E+15",
                '"9.00E+15"',
                "1.5",
                '"1_0"',
                r'"\u0667"',
                '""',
                "NaN",
                2**63,
                f'"{"9" * 5000}"',
            )
        ),
        ("ListOrgs", f'{{"pageSize": {2**31}}}', "page_size must be a 32-bit integer"),
        ("AddMember", '{"role": "viewer"}', "role must be one of ROLE_VIEWER, ROLE_MEMBER"),
        ("AddMember", '{"role": 1.5}', "role must be one of"),
        ("CreateToken", '{"ttl": "30d"}', 'ttl must be a number of seconds, such as "3600s"'),
        ("CreateToken", f'{{"ttl": "{10**30}s"}}', "ttl must be a number of seconds"),
        ("CreateToken", '{"scopes": "read:user"}', "scopes must be an array"),
        ("CreateToken", '{"scopes": [null]}', "scopes must have values that are each a string"),
        ("CreateToken", r'{"name": "\ud800"}', "name must be a string of Unicode text"),
        ("CreateApiKey", '{"labels": {"a": 1}}', "labels must have values that are each a string"),
        ("CreateApiKey", r'{"labels": {"\ud800": "a"}}', "labels must have"),
        ("ListAuditEvents", '{"filter": {"startTime": "2030-13-01"}}', "filter.start_time must be a time"),
        ("GetUser", "{\n  'a': 1}", "request must be JSON: see line 2, column 3"),
        ("GetUser", "[" * 10_000 + "]" * 10_000, TOO_DEEP),
        ("GetUser", "9" * 5000, "request must be a GetUserRequest in JSON"),
        ("GetUser", "[" + "0," * 20_000 + "0]", "request must have at most 20,000 commas"),
        ("GetUser", r'{"\ud800\n": 1}', r"\ud800\n must be a field"),
        ("GetUser", f'{{"{"x" * 100_000}": 1}}', "x" * 64 + " must be a field"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_bad_json_gets_an_error_that_names_the_cause(ask, name, body, message):
    reply = ask(name, body.encode())
    assert reply.status == 400 and reply.json["error"].startswith(message)


def test_bytes_must_be_base64():
    kind = next(rpc.input_type for rpc in RPCS.values() if "value" in rpc.input_type.fields_by_name)
    assert proto_json.read(kind, b'{"value": "+/8="}') == proto_json.read(kind, b'{"value": "-_8"}') != b""
    with pytest.raises(proto_json.errors.InvalidArgument, match="value must be a string in base64"):
        proto_json.read(kind, b'{"value": "not base64!"}')


def test_no_error_quotes_a_secret(ask, ann):
    twice = f'{{"{ann.token}": 1, "{ann.token}": 2}}'.encode()
    for body in ({ann.token: 1}, {"orgId": ann.token}, {"role": ann.token}, twice, ann.token.encode()):
        reply = ask("AddOrgMember", body)
        assert reply.status == 400 and ann.token[10:40].encode() not in reply.content


def test_json_as_people_write_and_save_it_gives_the_same_answer(service, ask, ann):
    org_id = service.org(ann)
    expected, text = MessageToDict(ann.GetOrg(org_id=org_id)), f'{{\r\n"orgId": "{org_id}"}}\r\n'
    assert expected["org"]["id"] == str(org_id)
    for body in ({"org_id": org_id}, *(text.encode(each) for each in ("utf-8", "utf-8-sig", "utf-16"))):
        assert ask("GetOrg", body, content_type="Application/JSON; charset=utf-8").json == expected
    for body in (b"", b"\n", {"userId": None}):
        assert ask("GetUser", body).json["user"]["id"] == str(ann.id)
    for mask in ("displayName,slug", "display_name, slug"):
        org = {"id": org_id, "displayName": unique("Zoë"), "slug": unique("org")}
        updated = ask("UpdateOrg", json.dumps({"org": org, "updateMask": mask}, ensure_ascii=False).encode())
        assert updated.json["org"].items() >= (org | {"id": str(org_id)}).items()


def test_the_largest_batch_fits(ask):
    fields = RPCS["BatchCheck"].input_type.fields[0].message_type.fields
    check = {field.name: None for field in fields} | {"scope": "read:repo"}
    assert len(ask("BatchCheck", {"checks": [check] * 1000}).json["results"]) == 1000


def test_a_long_body_is_not_converted_for_a_stranger(service, ask, monkeypatch):
    converted, body = [], {"checks": [{"scope": "read:repo"}] * 1000}
    monkeypatch.setattr(proto_json, "read", lambda *_: converted.append(1) or b"")
    assert refusal(post(service.first, "BatchCheck", body)) == (401, "auth required")
    assert refusal(post(service.first, "BatchCheck", body, "letmein")) == (401, "invalid token")
    assert converted == []
    ask("BatchCheck", body)
    assert converted == [1]

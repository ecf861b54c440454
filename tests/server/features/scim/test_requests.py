"""Who may call, filters, bad input and limits."""

import json

import pytest

from tests.api import MEMBER
from tests.server.features.scim.directory import GROUP, PATCH, USER, Directory, members


@pytest.fixture(scope="module")
def shared(service):
    with Directory(service) as made:
        made.ann = made.create("ann", title="Chief", externalId="A", emails=[{"value": "a@x.example"}])["id"]
        made.bob = made.create("bob", active=False)["id"]
        made.group_id = made.group(made.ann, name="Sales")
        yield made


@pytest.mark.parametrize("path", ["/Users", "/Groups", "/Schemas"])
def test_only_an_admin_service_account_with_the_scope_is_served(directory, path):
    reply = directory.http.get(path)
    assert (reply.status_code, reply.json()["detail"]) == (401, "auth required")
    assert reply.headers["www-authenticate"].startswith("Bearer")
    directory.get(path, token="junk", status=401)
    assert "service account" in directory.get(path, token=directory.owner.token, status=403)["detail"]
    narrow = directory.mint(directory.owner, ["write:org"]).secret
    assert directory.get(path, token=narrow, status=403)["detail"] == "insufficient scope"
    directory.get(path)
    directory.owner.UpdateOrgMember(org_id=directory.org_id, user_id=directory.account_id, role=MEMBER)
    assert directory.get(path, status=403)["detail"] == "insufficient role"


def test_a_tokens_audience_rate_and_block_apply(directory):
    account = directory.owner.using(directory.token)
    jwt = account.ExchangeToken(audience="billing", scopes=["admin:org"]).access_token
    directory.get("/Users", token=jwt, status=401)
    key = directory.owner.CreateApiKey(
        name="scim", scopes=["admin:org"], user_id=directory.account_id, calls_per_minute=1
    ).secret
    directory.get("/Users", token=key)
    directory.get("/Users", token=key, status=429)
    directory.owner.BlockOrgToken(
        org_id=directory.org_id, user_id=directory.account_id, token_id=directory.token_id
    )
    assert directory.http.get(
        "/Users", headers={"Authorization": f"Bearer {directory.token}"}
    ).status_code in (403, 404)


def test_an_org_needs_a_domain(directory):
    directory.service.operator.UnassignDomain(domain=directory.domain)
    assert "no domain" in directory.get("/Users", status=403)["detail"]
    assert "no domain" in directory.send("DELETE", "/Users/1", status=403)["detail"]


def test_another_orgs_resources_are_not_found(shared, directory):
    for path in (f"/Users/{shared.ann}", f"/Groups/{shared.group_id}", f"/Users/{directory.owner.id}"):
        assert directory.get(path, status=404) == directory.get("/Users/nobody", status=404)
        directory.patch(path, {"op": "replace", "path": "externalId", "value": "x"}, status=404)
        directory.send("DELETE", path, status=404)
    assert directory.send("POST", "/.search", {})["totalResults"] == 0
    directory.group(shared.ann, status=400)


def test_it_is_served_with_the_json_api_off(new_service):
    with Directory(new_service(http_api=False)) as directory:
        assert directory.http.get(directory.url.replace("scim/v2", "openapi.json")).status_code == 404
        directory.create()


@pytest.mark.parametrize(
    ("filter", "names"),
    [
        ('externalId eq "A"', ["ann"]),
        ('externalId eq "a"', []),
        ('not (externalId eq "A")', ["bob"]),
        ("active eq false", ["bob"]),
        (f'{USER}:USERNAME Eq "ANN" or userName eq "bob"', ["ann", "bob"]),
        ('title sw "ch" or userName eq "bob"', ["ann", "bob"]),
        ('not (title pr) and userName ne "x"', ["bob"]),
        ('emails eq "A@x.example"', ["ann"]),
        ('meta.lastModified gt "2001-01-01T00:00:00Z"', ["ann", "bob"]),
        ('userName eq "\' OR true --"', []),
        ('id eq "99999999999999999999"', []),
    ],
)
def test_filters(shared, filter, names):
    assert shared.found("/Users", filter) == [getattr(shared, name) for name in names]


def test_a_search_of_the_root_pages_through_users_and_then_groups(shared):
    page = shared.send("POST", "/.search", {"startIndex": 2, "attributes": ["members.value"]})
    assert [each["id"] for each in page["Resources"]] == [shared.bob, shared.group_id]
    assert (page["totalResults"], page["Resources"][1]["members"]) == (3, members(shared.ann))
    assert shared.send("POST", "/.search", {"filter": 'userName eq "ann"'})["totalResults"] == 1


@pytest.mark.parametrize(
    ("path", "query", "scim_type"),
    [
        ("/Users", {"filter": "userName eq"}, "invalidFilter"),
        ("/Users", {"filter": 'nothing eq "x"'}, "invalidFilter"),
        ("/Users", {"filter": f'userName eq "{"x" * 1024}"'}, "invalidFilter"),
        ("/Users", {"filter": "not (" * 100 + "title pr" + ")" * 100}, "invalidFilter"),
        ("/Users", {"filter": r'userName eq "\u0000"'}, "invalidFilter"),
        ("/Users", {"filter": r'externalId eq "\ud800"'}, "invalidFilter"),
        ("/Users", {"filter": 'active eq "perhaps"'}, "invalidFilter"),
        ("/Users", {"filter": 'groups eq "1"'}, "invalidFilter"),
        ("/Groups", {"filter": "members pr"}, "invalidFilter"),
        ("/Users", {"count": "many"}, "invalidValue"),
    ],
)
def test_a_bad_query_is_refused(shared, path, query, scim_type):
    assert shared.get(path, status=400, **query)["scimType"] == scim_type


def _user(**attributes):
    return json.dumps({"schemas": [USER], "userName": "new", **attributes})


@pytest.mark.parametrize(
    ("body", "status", "detail"),
    [
        ("", 400, "JSON object"),
        ("[]", 400, "JSON object"),
        (b"\xff{", 400, "JSON object"),
        ("[" * 50_000, 400, "JSON object"),
        (_user(x=json.loads("[" * 11 + "]" * 11)), 400, "10 levels"),
        (_user(userName=None), 400, "userName"),
        (_user(userName=" "), 400, "userName"),
        (_user(userName="x" * 257), 400, "256"),
        (_user(externalId="x" * 257), 400, "256"),
        (_user(title="\0"), 400, "NUL"),
        (_user(title="\ud800"), 400, "surrogate"),
        (_user(active="perhaps"), 400, "active"),
        (_user(emails="a@b.example"), 400, "emails"),
        (_user(title="x" * 17_000), 400, "16384 bytes"),
        (_user(title="x" * 70_000), 413, "65536 bytes"),
        (_user(title="x" * 2**22), 413, "4194304 bytes"),
    ],
    ids=range(16),
)
def test_a_bad_user_is_refused(shared, body, status, detail):
    assert detail in shared.send("POST", "/Users", content=body, status=status)["detail"]


@pytest.mark.parametrize(
    ("kind", "operation"),
    [
        ("Users", {"op": "move", "path": "title"}),
        ("Users", {"op": "remove"}),
        ("Users", {"op": "remove", "path": "userName"}),
        ("Users", {"op": "replace", "path": "id", "value": "1"}),
        ("Users", {"op": "replace", "path": "emails[", "value": "1"}),
        ("Users", {"op": "replace", "path": 7, "value": "1"}),
        ("Users", {"op": "replace", "path": "x" * 1025, "value": "1"}),
        ("Users", {"op": "replace", "path": "active", "value": "perhaps"}),
        ("Users", {"op": "replace", "value": "text"}),
        ("Users", {"op": "add", "path": r'emails[type eq "\u0000"].value', "value": "a"}),
        ("Users", "text"),
        ("Groups", {"op": "add", "path": "members", "value": [{"value": "1"}]}),
        ("Groups", {"op": "add", "path": "members", "value": [7]}),
        ("Groups", {"op": "remove", "path": "members", "value": [{"display": "ann"}]}),
        ("Groups", {"op": "remove", "path": 'members[display eq "ann"]'}),
        ("Groups", {"op": "remove", "path": "members.value"}),
        ("Groups", {"op": "replace", "path": "displayName", "value": ""}),
        ("Groups", {"op": "replace", "value": ["text"]}),
    ],
)
def test_a_bad_operation_undoes_the_whole_patch(shared, kind, operation):
    path = f"/{kind}/{shared.ann if kind == 'Users' else shared.group_id}"
    before = shared.get(path)
    assert shared.patch(path, {"op": "add", "path": "externalId", "value": "new"}, operation, status=400)[
        "scimType"
    ]
    assert shared.get(path) == before


def test_what_is_not_served_says_so(shared):
    shared.send("POST", "/Bulk", {}, 501)
    shared.send("DELETE", "/Users", status=405)
    shared.send("POST", "/Users/1", {}, 405)
    shared.send("POST", "/Groups", {"schemas": [GROUP], "displayName": " SALES"}, 409)
    shared.patch(f"/Users/{shared.ann}", {"op": "replace", "path": "userName", "value": "Bob"}, status=409)
    shared.send("PATCH", f"/Users/{shared.ann}", {"schemas": [PATCH]}, 400)


def test_limits(shared, monkeypatch):
    operations = [{"op": "remove", "path": "nickName"}] * 101
    assert "100 operations" in shared.patch(f"/Users/{shared.ann}", *operations, status=400)["detail"]
    shared.group(name="Second")
    for name in ("service.MAX_PAGE", "service.MAX_EXAMINED", "groups.MAX_CHANGES"):
        monkeypatch.setattr(f"identity.server.features.scim.{name}", 1)
    assert shared.get("/Users", count=50)["itemsPerPage"] == 1
    assert shared.get("/Users", filter="title pr", status=400)["scimType"] == "tooMany"
    assert shared.found("/Users", 'title pr and userName eq "ann"') == [shared.ann]
    shared.group(shared.ann, shared.bob, status=400)
    monkeypatch.undo()
    monkeypatch.setattr("identity.server.features.scim.groups.MAX_PAGE_MEMBERS", 1)
    page = shared.get("/Groups")
    assert (page["totalResults"], page["itemsPerPage"]) == (2, 1)
    monkeypatch.setattr("identity.server.features.scim.users.MAX_USERS", 2)
    assert "2 provisioned users" in shared.create(status=429)["detail"]

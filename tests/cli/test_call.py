"""`identity call`."""

import json

import pytest
import typer

from identity.cli import rpcs
from identity.server.primitives.startup import StartupError
from tests.api import RPCS, outcome
from tests.cli.conftest import invoke


def test_every_rpc_is_found_and_has_a_stub(service):
    for name, rpc in RPCS.items():
        assert rpcs.find(f"{rpc.containing_service.name}/{name}") is rpc
        assert callable(getattr(rpcs.stub_of(rpc)(service.channel), name))


@pytest.mark.parametrize(
    "typed",
    ["/identity.v1.UserService/GetUser", "identity.v1.UserService.GetUser", " user/getuser ", "GetUser"],
)
def test_an_rpc_is_named_as_people_type_it(typed):
    assert rpcs.find(typed) is RPCS["GetUser"]


@pytest.mark.parametrize("typed", ["UserService/GetUsr", "OrgService/GetUser"])
def test_a_wrong_name_gets_the_nearest(typed):
    with pytest.raises(typer.BadParameter, match=r"the nearest is UserService/GetUser$"):
        rpcs.find(typed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_request_comes_from_an_argument_a_file_or_standard_input(shell, ann, tmp_path, encoding):
    def request(name):
        return f'\r\n{{"user": {{"display_name": "{name}"}},\r\n"updateMask": "displayName"}}\r\n'

    def named(given, stdin=None):
        return json.loads(shell(ann, f"call UserService/UpdateUser {given}", stdin=stdin).stdout)["user"]

    (tmp_path / "request").write_bytes(request("Zoë").encode(encoding))
    assert named("@request")["display_name"] == "Zoë"
    assert named("-", request("漢").encode(encoding))["display_name"] == "漢"
    assert (
        named(f"'{request('Ann')}'") == shell.json(ann, "call GetUser")["user"] == shell.json(ann, "user get")
    )


@pytest.mark.parametrize(
    ("rest", "said"),
    [
        ("GetUser ''", "must be a JSON object"),
        ("GetUser -", "must be a JSON object"),
        ("GetUser []", "must be a JSON object"),
        ("GetUser request.json", "@FILE"),
        ("GetUser {user_id:1}", "line 1 column 2"),
        ("""GetUser '{"usr_id": 1}'""", 'no field named "usr_id"'),
        ("""GetUser '{"user_id": "ann"}'""", "user_id"),
        ("""GetUser '{"user_id": 1, "user_id": 2}'""", "duplicate key"),
        ("""GetUser '{"\\u001b[2J": 1}'""", "\\x1b[2J"),
        ("""CreateOrg '{"slug": "\udcff"}'""", "slug"),
        pytest.param("GetUser '" + '{"a":' * 5000 + "'", "Failed to load JSON", id="nested"),
        ("GetUser --all", "has none"),
        ("ListOrgs --limit 1", "needs a stream"),
        ("GetUser - --token-file -", "cannot both"),
        (
            """CreateAccessPolicy '{"org_id": 1, "name": "aa", "allowed_networks": ["x"]}'""",
            ": allowed_networks",
        ),
    ],
)
def test_bad_input_names_its_cause(shell, ann, rest, said):
    done = shell(ann, f"call {rest}", 2)
    assert said in done.stderr and done.stdout == ""


def test_a_file_that_is_missing_or_too_large_is_refused(shell, ann, tmp_path):
    (tmp_path / "large").write_text(" " * (4 * 1024 * 1024 + 1))
    for name, cause in (("missing", "No such file"), ("large", "over 4,194,304 bytes")):
        with pytest.raises(StartupError, match=cause):
            shell(ann, f"call GetUser @{name}")


def test_pages_are_followed_only_when_asked(shell, service, ann):
    ids = sorted(service.org(ann) for _ in range(3))
    line = """call OrgService/ListOrgs '{"page_size": 1}'"""
    first, every = shell.json(ann, line), shell.json(ann, f"{line} --all")
    assert len(first["orgs"]) == 1 and first["next_page_token"]
    assert [int(each["id"]) for each in every["orgs"]] == ids and every["next_page_token"] == ""


def test_a_stream_prints_a_line_for_each_reply(shell, ann):
    lines = shell(ann, "call UserService/ExportUser").stdout.splitlines()
    assert {"user", "token"} <= {json.loads(each)["table"] for each in lines}
    (line,) = shell(ann, """call WatchEvents '{"from_now": true}' --limit 1""").stdout.splitlines()
    assert json.loads(line)["cursor"]
    shell(ann.narrowed("read:repo"), "call ExportUser", 5)


def test_a_refusal_has_its_exit_code_and_an_operator_gives_a_reason(shell, service, ann):
    line = f"""call GetUser '{{"user_id": "{ann.id}"}}'"""
    assert json.loads(shell(service.operator, f"--json {line}", 4).stderr)["status"] == "NOT_FOUND"
    assert shell.json(service.operator, f"{line} --reason look")["user"]["email"] == ann.email


@pytest.mark.parametrize("line", ["call ReportLeakedToken -", "token report"])
def test_a_public_rpc_needs_no_token(service, ann, line):
    given = json.dumps({"secret": ann.token}) if line.startswith("call") else ann.token
    assert invoke(line, given, IDENTITY_ADDRESS=service.address).exit_code == 0
    assert outcome(ann.GetUser) == "UNAUTHENTICATED"
    assert invoke("call GetUser", IDENTITY_ADDRESS=service.address).exit_code == 3

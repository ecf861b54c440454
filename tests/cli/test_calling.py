"""What the commands share: tokens, addresses, typed input, output and exit codes."""

import json
import re
import socket
import subprocess
import sys
from datetime import timedelta

import pytest
import typer

from identity import errors
from identity.cli.calling import EXIT_CODES
from identity.cli.reaching import Reach
from identity.cli.typed import duration
from identity.server.primitives.startup import StartupError
from tests.certificates import issue
from tests.cli.conftest import invoke
from tests.server.process.served import ROOT, Served, environment, identity


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_comes_from_a_file_the_environment_or_standard_input(service, ann, tmp_path, encoding):
    saved = f" Bearer {ann.token}\r\n".encode(encoding)
    (tmp_path / "token").write_bytes(saved)
    line = f"user get --address {service.address}"
    for done in (
        invoke(f"{line} --token-file token", IDENTITY_TOKEN="another"),
        invoke(f"{line} --token-file -", saved),
        invoke(line, IDENTITY_TOKEN_FILE="token"),
    ):
        assert ann.handle in done.stdout


def test_a_secret_given_in_place_of_its_file_is_not_shown(ann):
    with pytest.raises(StartupError, match="No such file") as caught:
        invoke(f"user get --token-file {ann.token}")
    assert ann.token not in str(caught.value)


def test_the_demo_its_folders_token_and_where_that_may_go(service, tmp_path, new_data_dir):
    with Served(new_data_dir(tmp_path / ".identity")):
        said = invoke("demo").stdout
        assert invoke("demo").stdout == said
        tried = [invoke(line.strip().removeprefix("identity ")) for line in said.splitlines()[1:]]
        assert [each.exit_code for each in tried] == [0, 0, 5, 0]
        assert "demo-cy" in tried[0].stdout and len(json.loads(invoke("user list --json").stdout)) == 4
        assert "--reason" in invoke("org get demo").stderr
        assert invoke("doctor").exit_code == 0

        for name in ("IDENTITY_TOKEN", "IDENTITY_TOKEN_FILE"):
            empty, misspelt = invoke("user get", **{name: ""}), invoke("user get", **{name[:-1]: "x"})
            assert (empty.exit_code, misspelt.exit_code) == (3, 3)
            assert f"{name} is empty" in empty.stderr and f"Did you mean {name}?" in misspelt.stderr
        for option in ("--token-file", "--workload-token-file", "--service-account-id"):
            empty = invoke(f"user get {option}=")
            assert empty.exit_code == 3 and "is empty" in empty.stderr
        weak = invoke("token create weak read:user").stdout
        assert "The token needs read:system" in invoke("demo", IDENTITY_TOKEN=weak).stderr
        assert "about the operator" in invoke("check read:repo --workspace demo/docs").stderr
        assert "no token was given" in invoke(f"user get --address {service.address}").stderr
        with pytest.raises(StartupError, match="no server with embedded stores"):
            invoke(f"demo --address {service.address}", IDENTITY_TOKEN=service.operator.token)
    # Another program may have the port by now.
    stopped = invoke("user get")
    assert stopped.exit_code == 8 and "no token was given" in stopped.stderr


def test_a_refusal_names_the_scope_or_the_option(shell, ann):
    assert "needs read:org" in shell(ann.narrowed("read:user"), "org list", 5).stderr
    for command in ("audit list", "audit export"):
        assert "--action must" in shell(ann, f"{command} --action made", 2).stderr
        assert "--before must" in shell(ann, f"{command} --since 1d --before 2d", 2).stderr
    assert "--reason must" in shell(ann, "user get --reason é", 2).stderr


def test_tls_is_used_beyond_loopback_unless_plaintext_is_asked_for():
    hosts = ("127.0.0.1", "::1", "LocalHost", "192.0.2.1", "identity.example", "127.0.0.1.example")
    assert [Reach().uses_tls(host) for host in hosts] == [False] * 3 + [True] * 3
    assert not any(Reach(allow_plaintext=True).uses_tls(host) for host in hosts)
    assert Reach(allow_plaintext=True, ca_file="ca.pem").uses_tls("127.0.0.1")


def test_a_command_calls_over_mutual_tls(service, ann, tmp_path):
    ca = issue()
    for name, made in (("server", issue(ca)), ("client", issue(ca))):
        (tmp_path / name).write_bytes(made.pem + made.key_pem)
    (tmp_path / "ca").write_bytes(ca.pem)
    replica = service.replica(tls_cert_file=tmp_path / "server", tls_client_ca_file=tmp_path / "ca")
    line = f"user get --address {replica.address} --ca-file ca"
    try:
        assert ann.handle in invoke(f"{line} --client-cert-file client", IDENTITY_TOKEN=ann.token).stdout
        refused = invoke(f"{line} --timeout 0.2s", IDENTITY_TOKEN=ann.token)
        assert refused.exit_code == 8 and re.search("TLS with .* failed: .*(?i:cert)", refused.stderr)
        (tmp_path / "ca").write_bytes(issue().pem)
        refused = invoke(f"{line} --client-cert-file client --timeout 0.2s", IDENTITY_TOKEN=ann.token)
        assert re.search("TLS with .* failed: .*(certificate|signature)", refused.stderr)
    finally:
        replica.stop()


def test_no_server_is_told_as_such(ann):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = invoke(f"user get --address 127.0.0.1:{unused.getsockname()[1]}", IDENTITY_TOKEN=ann.token)
    assert done.exit_code == 8 and "no server answers" in done.stderr


@pytest.mark.parametrize(
    ("typed", "hours"),
    [("30d", 720), (" 30 Days\u200b", 720), ("1h30m", 1.5), ("1H 30M", 1.5), ("1.5h", 1.5), ("2w", 336)],
)
def test_a_duration_is_read_as_typed(typed, hours):
    assert duration(typed, "--ttl") == timedelta(hours=hours)


@pytest.mark.parametrize("typed", ["", "30", "-1d", "1M", "1mo", "1,5h", "d", "1d x", "9" * 12 + "y", "1e3s"])
def test_what_is_no_duration_or_could_be_two_is_refused(typed):
    with pytest.raises(typer.BadParameter, match="--ttl must"):
        duration(typed, "--ttl")


@pytest.mark.parametrize(
    "line",
    [
        "user delete 0",
        "token revoke 0",
        "token revoke laptop",
        f"workspace restore {2**63}",
        "user delete ''",
        f"user delete {2**63}",
        "check read:repo --workspace ''",
        "check read:repo --workspace 0",
        "check read:repo --workspace docs",
        "member list",
        "member list --org aa --workspace aa/bb",
        "workspace create docs",
        "org create \udcff",
        "user get --address nowhere",
        "user get --reason é",
    ],
)
def test_an_argument_that_is_empty_or_wrong_is_never_taken_for_none(shell, ann, line):
    shell(ann, line, 2)
    assert ann.GetUser().user.id == ann.id


def test_a_name_of_digits_takes_an_at_sign(shell, ann):
    org = ann.CreateOrg(slug=str(ann.id)).org
    shell(ann, f"org get {ann.id}", 4)
    assert shell.json(ann, f"org get @{ann.id}")["id"] == str(org.id)


def test_users_text_cannot_drive_the_terminal(shell, service, team):
    text = "\x1b]0;x\x07\x9b2J\r\nfake\u202e\x7f 漢"
    service.sql('UPDATE koder_id."user" SET display_name = %s WHERE id = %s', text, team.viewer.id)
    listing = f"member list --org {team.org_id}"
    for line in (listing, f"{listing} --json", "user get", "user export"):
        assert shell(team.viewer, line).stdout.replace("\n", "").isprintable()
    table = shell(team.viewer, listing).stdout
    assert len(table.splitlines()) == 5 and "\\x1b]0;x" in table and "漢" in table
    assert text in [each["display_name"] for each in shell.json(team.viewer, listing)]
    assert shell(service.operator, "tenant get '\x9b2J'", 4).stderr.strip().isprintable()


def test_an_error_is_json_on_standard_error_when_json_was_asked_for(shell, ann):
    done = shell(ann, "org create x --json", 2)
    assert done.stdout == "" and json.loads(done.stderr)["metadata"] == {"field": "slug"}


def test_every_status_has_its_exit_code_in_the_manual():
    manual = (ROOT / "docs/start/cli.md").read_text().splitlines()
    for kind in errors.BY_STATUS.values():
        assert any(
            line.startswith(f"| {EXIT_CODES[kind.status]} |") and kind.status in line for line in manual
        )


def test_help_loads_nothing_heavy():
    program = "import sys, identity.cli; identity.cli.load(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], env=environment(), text=True).split()
    assert not {"grpc", "google.protobuf", "pydantic", "psycopg", "sqlalchemy", "rich"} & set(loaded)


def test_a_shell_completes_commands():
    asking = {"_IDENTITY_COMPLETE": "complete_bash", "COMP_WORDS": "identity token rev", "COMP_CWORD": 2}
    assert identity(env=asking).stdout.split() == ["revoke", "revoke-all"]

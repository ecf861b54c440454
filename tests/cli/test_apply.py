"""`identity apply` and `identity export`, against a server."""

import json
import re
from hashlib import sha256
from pathlib import Path

import pytest
import yaml

from identity.cli.config import export
from identity.cli.config.deployment_kinds import SSO_CLIENTS
from identity.v1 import sign_in_pb2, sso_pb2
from tests.api import ADMIN, MEMBER
from tests.cli.conftest import Shell
from tests.manual.pages import blocks
from tests.server.features.sign_in.provider import KeyServer, Provider
from tests.service import unique

(SAMPLE,) = blocks("config-files.md", "yaml")
EVERYTHING = "export --deployment --org acme --reason test"


class User:
    """Runs the two commands with one client's token. A file is given as text, or as its data."""

    def __init__(self, service, client, options=""):
        self.service, self.client, self.options = service, client, options

    def run(self, line, code=0):
        return Shell(self.service)(self.client, line, code)

    def apply(self, file, options="", code=0):
        Path("f").write_text(file if isinstance(file, str) else yaml.safe_dump(file))
        return self.run(f"apply -f f {self.options} {options}", code)

    def changes(self, file, options=""):
        """Applies the file, checks that it has converged, and returns the changes that were made."""
        done = re.findall("(?m)^Done: (.*)", self.apply(file, options).stdout)
        assert self.apply(file, f"{options} --dry-run --exit-code").stdout.startswith("No changes.")
        return done

    def faults(self, file, options=""):
        count = "SELECT count(*) FROM koder_id.audit_log WHERE action <> 'read_admin'"
        before, done = self.service.sql(count), self.apply(file, options, 2)
        assert self.service.sql(count) == before and not done.stdout
        return done.stderr.splitlines()[:-1]


def deployment(new_service, **settings):
    """Returns the operator of a new deployment, which has what the manual's file expects."""
    service = new_service(**settings)
    service.ann, service.bob = service.user(handle="ann"), service.user(handle="bob")
    service.org_id = service.ann.CreateOrg(slug="acme").org.id
    service.operator.AddOrgMember(org_id=service.org_id, user_id=service.bob.id, role=MEMBER)
    account = service.ann.CreateServiceAccount(org_id=service.org_id, handle="deployer").service_account
    service.account_id = account.id
    return User(service, service.operator, "--reason test")


@pytest.fixture
def operator(new_service):
    return deployment(new_service)


@pytest.fixture
def admin(service, team):
    user = User(service, team.admin)
    user.slug = team.owner.GetOrg(org_id=team.org_id).org.slug
    user.file = lambda **sections: {"orgs": [{"slug": user.slug, **sections}]}
    return user


def acme(**sections):
    return {"orgs": [{"slug": "acme", **sections}]}


def test_the_manuals_file_is_applied_and_its_export_moves_to_another_deployment(operator, new_service):
    service, empty = operator.service, operator.run(EVERYTHING).stdout
    planned = operator.apply(SAMPLE, "--dry-run --exit-code", 9).stdout
    assert "Plan: 12 to create, 2 to update, 0 to delete." in planned
    assert operator.apply(SAMPLE, "--dry-run").stdout == planned and operator.run(EVERYTHING).stdout == empty
    assert operator.changes(SAMPLE) == re.findall("(?m)^(?:create|update) .*", planned)
    (bucket,) = service.operator.every("ListRateLimitBuckets")
    assert (bucket.name, bucket.capacity, bucket.window.seconds) == ("builds", 100, 3600)
    (group,) = service.ann.every("ListGroups", org_id=service.org_id)
    members = service.ann.every("ListGroupMembers", org_id=service.org_id, group_id=group.id)
    assert {each.user_id for each in members} == {service.ann.id, service.bob.id}
    (workload,) = service.ann.every("ListWorkloads", service_account_id=service.account_id)
    assert workload.claims == {"repository": "acme/site"}

    exported = operator.run(EVERYTHING).stdout
    assert operator.changes(exported, "--prune") == operator.changes(SAMPLE, "--prune") == []
    assert operator.changes(operator.run(f"{EVERYTHING} --json").stdout, "--prune") == []
    assert not re.search("[0-9]{9}|kcli_", exported)
    assert "orgs" not in yaml.safe_load(operator.run("export").stdout)
    other = deployment(new_service)
    assert len(other.changes(exported)) == 14 and other.run(EVERYTHING).stdout == exported


def test_another_spelling_of_the_same_values_plans_nothing(operator):
    operator.apply(SAMPLE)
    text = SAMPLE
    for old, new in {
        "name: invoice": "name: ' Invoice '",
        "Customers' invoices": ">\n      Customers'\n      invoices",
        "[wiki]": "[wiki, wiki]",
        "sign_up: off": "sign_up: False",
        "workloads: true": "workloads: Yes",
        "[openid, read:invoice]": "READ:Invoice, offline_access OpenID",
        "1h": "60 minutes",
        "slug: acme": "slug: ACME",
        "domain: example.com": "domain: '@Example.COM.'",
        "[ann, bob]": "['@Bob', ANN]",
        "[write:invoice]": "['Write: invoice', write:invoice]",
        "deployer": "Deployer",
        "[read:repo]": "Read:Repo",
        "90d": "2160h",
        "[admin, owner]": "[ROLE_OWNER, Admin, owner]",
        "2099-01-31": "2099-01-31T01:00:00.25+01:00",
        "[10.0.0.0/8, 127.0.0.1]": "127.0.0.1/32, 10.1.2.3/8",
    }.items():
        assert old in text
        text = text.replace(old, new)
    assert operator.changes(text, "--prune") == []


def test_updates_keep_ids_and_a_secret_is_shown_once(operator):
    service = operator.service
    (secret,) = re.findall("secret: (.*)", operator.apply(SAMPLE).output)
    tables = ("rate_limit_bucket", "org_group", "custom_role", "access_policy")
    ids = " UNION ALL ".join(f"SELECT id FROM koder_id.{each}" for each in tables)
    before, (client,) = service.sql(ids), service.operator.every("ListSsoClients")
    text = SAMPLE.replace("callback", "back").replace("100", "5").replace("Billing", "Cafe\u0301")
    text = text.replace("write:invoice", "read:invoice").replace("10.0.0.0/8", "10.0.0.0/16")
    said = operator.apply(text).output
    assert "capacity: 100 -> 5" in said and "0 to create, 5 to update" in said and "secret" not in said
    assert operator.changes(text) == [] and service.sql(ids) == before
    stored = service.sql("SELECT client_id, secret_hash FROM koder_id.sso_client")
    assert stored == [(client.client_id, sha256(secret.encode()).digest())]


def test_only_a_confidential_client_becomes_nonce_optional(operator):
    client = {"display_name": "Wiki", "audience": "wiki"}
    operator.apply({"sso_clients": [client]})
    operator.apply({"sso_clients": [client | {"nonce_optional": True}]})
    assert [each.nonce_optional for each in operator.service.operator.every("ListSsoClients")] == [True]
    (fault,) = operator.faults({"sso_clients": [client | {"nonce_optional": True, "public": True}]})
    assert "nonce_optional must" in fault


def test_a_secret_that_a_retry_lost_is_reported():
    assert "Rotate" in SSO_CLIENTS.remarks(sso_pb2.CreateSsoClientResponse())["warning"]
    assert "warning" not in SSO_CLIENTS.remarks(sso_pb2.CreateSsoClientResponse(client={"public": True}))


def test_only_prune_deletes_and_only_in_the_files_sections(operator):
    operator.apply(SAMPLE)
    before = yaml.safe_load(operator.run(EVERYTHING).stdout)
    file = {"rate_limit_buckets": [], **acme(groups=["billing"], settings={})}
    assert "--prune would delete 1 thing" in operator.apply(file).stdout
    assert yaml.safe_load(operator.run(EVERYTHING).stdout) == before
    assert len(operator.changes(file, "--prune")) == 3
    before["rate_limit_buckets"], (org,) = [], before["orgs"]
    org["groups"][0]["display_name"], org["settings"]["retention"] = "", None
    assert yaml.safe_load(operator.run(EVERYTHING).stdout) == before
    assert operator.changes({"orgs": []}, "--prune") == []

    file = acme(groups=[{"slug": "billing", "members": ["ann"]}])
    assert operator.changes(file) == []
    assert operator.changes(file, "--prune") == ["delete group member acme/billing/bob"]
    lists = dict.fromkeys(["domains", "groups", "custom_roles", "workloads", "access_policies"], ())
    file = {"resources": [], "issuers": [], "sso_clients": [], **acme(**lists)}
    deleted = [each.split()[1] for each in operator.changes(file, "--prune")]
    assert deleted == [
        "workload",
        "custom",
        "group",
        "domain",
        "SSO",
        "issuer",
        "issuer",
        "resource",
        "access",
    ]


def test_every_name_is_checked_before_anything_changes(operator):
    service = operator.service
    service.user(handle="outsider")
    service.operator.AssignDomain(org_id=service.org(service.bob), domain="taken.example")
    service.bob.CreateOrg(slug="ajax")
    text = SAMPLE.replace("bob]", "outsider]").replace("write:invoice", "write:invoise")
    text = text.replace("deployer", "ann").replace("    workloads: true\n", "")
    text += """\
  - slug: ajax
    domains:
      - taken.example
      - example.com
      - {domain: b.example, issuer: "https://nowhere.test"}
  - slug: missing
"""
    lines = text.splitlines()
    found = [(lines[int(each.split(":")[1]) - 1].strip(), each) for each in operator.faults(text)]
    expected = {
        "members: [ann, outsider]": "'outsider' is not",
        "scopes: [write:invoise]": "there is no resource 'invoise'",
        "- service_account: ann": "one of the org's service accounts",
        "- taken.example": "not be another org's",
        "- example.com": "another org in the file",
        lines[-2].strip(): "there is no issuer for people",
        "- slug: missing": "name an org that exists",
    }
    assert [line for line, _ in found] == list(expected)
    assert all(expected[line] in fault for line, fault in found)
    (fault,) = operator.faults(SAMPLE.replace("    workloads: true\n", ""))
    assert "there is no issuer for workloads" in fault


def test_what_cannot_change_or_is_still_used_is_a_fault(operator):
    operator.apply(SAMPLE)
    text = SAMPLE.replace("Customers'", "All").replace("audience: wiki", "audience: docs\n    public: true")
    causes = [each.split(": ")[1].split(" from ")[0] for each in operator.faults(text)]
    assert causes == [f"{name} cannot change" for name in ("description", "audience", "public")]
    faults = operator.faults(yaml.safe_load(SAMPLE) | {"resources": [], "issuers": []}, "--prune")
    assert len(faults) == 4 and all("--prune would delete the" in each for each in faults)
    (fault,) = operator.faults(
        {"issuers": [{**Provider(None, "https://ci.example.com").terms, "sign_up": True}]}
    )
    assert "not be on for an issuer of workloads" in fault


def test_an_export_that_names_what_has_since_gone_plans_nothing(operator):
    operator.apply(SAMPLE)
    operator.client.UnregisterResource(name="invoice")
    operator.client.DistrustIssuer(issuer="https://login.example.com")
    exported = operator.run(EVERYTHING).stdout
    assert "write:invoice" in exported and operator.changes(exported, "--prune") == []


def test_two_clients_with_one_name_are_not_guessed_between(operator):
    for audience in ("one", "two"):
        operator.client.CreateSsoClient(display_name="Wiki", audience=audience)
    assert "rename all but one" in operator.run("export", 6).stderr
    (fault,) = operator.faults({"sso_clients": [{"display_name": "Wiki", "audience": "one"}]}, "--prune")
    assert "the server has 2" in fault


def test_an_issuers_keys_and_sign_up_rule_converge(new_service):
    operator = deployment(new_service, auth_provider="dev")
    keys = KeyServer(lambda: (200, [json.dumps({"issuer": name, "jwks_uri": keys.url})]))
    name = keys.url.removesuffix("/keys")

    def applied(options="", **fields):
        file = {"issuers": [{"issuer": name, "audiences": "app", **fields}]}
        assert len(operator.changes(file, options)) == 1
        assert operator.changes(operator.run("export").stdout, "--prune") == []
        return next(each for each in operator.client.every("ListTrustedIssuers") if not each.preset)

    try:
        assert applied("--prune", sign_up=True, sign_up_claims={"hd": "example.com"}).jwks_url == keys.url
        inline = applied(jwks=Provider(None).jwks + "\n", sign_up=True)
        assert inline.jwks and not inline.jwks_url and inline.sign_up_claims == {"hd": "example.com"}
        assert applied(login_client_id="app").login_client_id == "app"
        kept = applied(sign_up=False)
        assert not kept.sign_up_claims and kept.login_client_id == "app"
        reset = applied("--prune")
        assert not reset.login_client_id
        assert (reset.jwks_url, reset.sign_up) == (keys.url, sign_in_pb2.SIGN_UP_BY_SETTING)
    finally:
        keys.shutdown()
        keys.server_close()
    (fault,) = operator.faults({"issuers": [Provider(None, "urn:identity:dev").terms]})
    assert "AUTH_PROVIDER" in fault


def test_either_of_googles_spellings_names_the_issuer(operator):
    file = acme(domains=[{"domain": "example.com", "issuer": "accounts.google.com"}])
    file["issuers"] = [Provider(None, "https://accounts.google.com").terms]
    assert len(operator.changes(file)) == 2
    assert operator.changes(acme(domains=["example.com"]), "--prune") == ["update domain acme/example.com"]


def test_new_scopes_replace_a_workload(operator):
    service, platform = operator.service, Provider(operator.service)
    workload = {"issuer": platform.issuer, "claims": {"sub": "job"}, "scopes": ["write:repo"]}

    def file(scope):
        return acme(workloads=[workload | {"service_account": "deployer", "scopes": scope}])

    def scopes():
        found = service.ann.every("ListWorkloads", service_account_id=service.account_id)
        return sorted(scope for each in found for scope in each.scopes)

    operator.changes(file("write:repo") | {"issuers": [platform.terms | {"workloads": True}]})
    assert len(operator.changes(file("read:repo"))) == 1 and scopes() == ["read:repo"]
    # Of two with the same claims, the newer counts.
    service.ann.TrustWorkload(service_account_id=service.account_id, **workload)
    assert operator.changes(file("write:repo")) == []
    assert len(operator.changes(file("write:repo"), "--prune")) == 1 and scopes() == ["write:repo"]
    short = User(service, service.ann.narrowed("admin:org", "write:credentials", "read:repo"))
    assert "it expires with your token" in short.apply(file("read:repo")).stdout


def test_an_admin_applies_and_exports_their_own_org_and_is_audited(service, team, admin):
    service.operator.RegisterResource(name=(resource := unique("thing")))
    digits = service.user(handle=str(team.member.id))
    service.operator.AddOrgMember(org_id=team.org_id, user_id=digits.id, role=MEMBER)
    file = admin.file(
        groups=[{"slug": "no", "display_name": "yes: #1 'é' 日本", "members": [team.member.id]}],
        custom_roles=[{"slug": "1e3", "scopes": f"read:{resource}"}],
        settings={"retention": "1d1.25s"},
    )
    whole = {"resources": [unique("other")], "orgs": [*file["orgs"], {"slug": "foreign"}]}
    admin.apply(whole, code=5)
    assert len(admin.changes(whole, f"--org {admin.slug.upper()}")) == 4
    audited = (
        "SELECT actor_user_id, target_user_id FROM koder_id.audit_log WHERE org_id = %s AND resource = %s"
    )
    assert service.sql(audited, team.org_id, "group_member") == [(team.admin.id, digits.id)]
    assert admin.changes(admin.run(f"export --org {team.org_id}").stdout, "--prune") == []
    (org,) = yaml.safe_load(admin.run(f"export --org {admin.slug} --no-members").stdout)["orgs"]
    assert org["groups"] == [{"slug": "no", "display_name": "yes: #1 'é' 日本"}]
    (fault,) = admin.faults(admin.file(custom_roles=[{"slug": "aa", "scopes": "read:unheard-of"}]))
    assert "there is no resource" in fault
    assert "in the file" in admin.apply(file, "--org another", 2).stderr


def test_a_file_gives_no_power_that_its_user_lacks(service, team, admin, ann):
    admin.run("export", 5)
    refusal = admin.apply(admin.file(domains=["example.com"], groups=["aa"]), code=5).stderr
    assert "example.com, which only an operator can assign" in refusal
    admin.apply(admin.file(settings={"admins_manage_workspaces": True}), code=5)
    User(service, team.member).apply(admin.file(groups=["aa"]), code=5)
    for outsider in (User(service, ann), User(service, service.operator)):
        assert outsider.faults(admin.file(groups=["aa"])) == outsider.faults(
            {"orgs": [{"slug": "missing", "groups": ["aa"]}]}
        )
        outsider.run(f"export --org {admin.slug}", 4)
    assert not team.owner.every("ListGroups", org_id=team.org_id)


def test_policies_come_last_so_that_they_cannot_refuse_the_other_changes(operator):
    operator.service.ann.CreateGroup(org_id=operator.service.org_id, slug="old")
    file = acme(access_policies=[{"name": "office", "allowed_networks": "10.0.0.0/8"}], groups=["new"])
    done = re.findall("Done: (.*)", operator.apply(file, "--prune").stdout)
    assert done == ["create group acme/new", "delete group acme/old", "create access policy acme/office"]
    # The policy now refuses the operator too, who can still repair it.
    assert operator.changes(acme(access_policies=[]), "--prune") == ["delete access policy acme/office"]


def test_a_failure_says_what_was_done_and_a_repeat_continues(team, admin):
    admin.apply(admin.file(access_policies=["old"]))
    policy = {"name": "new", "allowed_networks": "10.0.0.0/8"}
    file = admin.file(groups=["aa"], access_policies=[policy])
    failed = admin.apply(file, "--prune", 6)
    assert f"Done: create group {admin.slug}/aa" in failed.stdout
    assert f"Stopped at: create access policy {admin.slug}/new. Changes made: 1 of 3." in failed.stderr
    assert [each.name for each in team.owner.every("ListAccessPolicies", org_id=team.org_id)] == ["old"]
    policy["allowed_networks"] = "127.0.0.0/8"
    assert [each.split()[0] for each in admin.changes(file, "--prune")] == ["create", "delete"]


def test_json_has_the_secret_even_after_a_failure(operator):
    service = operator.service
    role = service.ann.CreateCustomRole(org_id=service.org_id, slug="bound", scopes=["read:repo"]).custom_role
    workspace_id = service.workspace(service.ann, service.org_id, {service.bob: ADMIN})
    service.ann.CreateRoleBinding(workspace_id=workspace_id, user_id=service.bob.id, custom_role_id=role.id)
    file = acme(custom_roles=[], access_policies=["aa"])
    file["sso_clients"] = [{"display_name": "Wiki", "audience": "wiki"}]
    failed = operator.apply(file, "--prune --json", 6)
    changes = json.loads(failed.stdout)["changes"]
    assert [each["state"] for each in changes] == ["done", "failed", "planned"]
    assert changes[0]["secret"].startswith("kcli_") and json.loads(failed.stderr)["reason"] == "ROLE_IN_USE"


def test_a_limit_is_checked_first_and_a_deletion_makes_room(admin):
    admin.apply(admin.file(access_policies=[f"old-{n}" for n in range(9)]))
    file = admin.file(access_policies=["new-1", "new-2"])
    (fault,) = admin.faults(file)
    assert "at most 10" in fault
    actions = [each.split()[0] for each in admin.changes(file, "--prune")]
    assert actions == ["delete", "create", "create", *["delete"] * 8]


def test_an_export_that_could_not_be_read_back_is_refused(admin, monkeypatch):
    monkeypatch.setattr(export, "MAX_BYTES", 100)
    done = admin.run(f"export --org {admin.slug}", 7)
    assert "--no-members" in done.stderr and not done.stdout

"""The sections of an org. The checks are the server's own."""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from identity import errors
from identity.cli.config.deployment_kinds import DEPLOYMENT, resources_in
from identity.cli.config.kind import Ids, Key, Kind, Values
from identity.cli.config.server import PEOPLES_ISSUER, RESOURCE, WORKLOADS_ISSUER, Name, Server
from identity.cli.config.values import from_message
from identity.cli.config.yaml_file import quoted
from identity.cli.typed import trimmed
from identity.scopes import parse_scopes
from identity.server.directory import groups, org_objects
from identity.server.directory.deletion import MAX_RETENTION
from identity.server.directory.domains import checked_domain
from identity.server.features.custom_roles import service as custom_roles
from identity.server.features.policies import access_policies
from identity.server.features.sign_in import domains, issuers, workloads
from identity.server.primitives.clock import checked_span
from identity.server.primitives.normalize import slug
from identity.v1 import (
    custom_role_pb2,
    domain_pb2,
    group_pb2,
    name_pb2,
    org_pb2,
    policy_pb2,
    workload_pb2,
)


def _keeping_issuer(before: Values, wanted: Values) -> Values:
    """The server stores an issuer as it was trusted, whichever of its spellings a request used."""
    same = before["issuer"] in issuers.spellings(wanted["issuer"])
    return wanted | {"issuer": before["issuer"]} if same else wanted


class _Domains(Kind):
    def request(self, server: Server, parent: Ids, values: Values) -> Values:
        try:
            assigned = server.domains
        except errors.PermissionDenied as error:
            error.add_note(f"The file adds the domain {values['domain']}, which only an operator can assign.")
            raise
        if values["domain"] in assigned:
            raise errors.invalid("domain", "not be another org's; delete it there first")
        return values

    def wanted(self, before: Values, values: Values, managed: Collection[str]) -> Values:
        return _keeping_issuer(before, super().wanted(before, values, managed))

    def delete(self, server: Server, parent: Ids, old: Any) -> Any:
        return server(self.delete_rpc, domain=old.domain)


DOMAINS = _Domains(
    section="domains",
    noun="domain",
    shape=domain_pb2.AssignDomainRequest,
    key=("domain",),
    check=lambda values: {"domain": checked_domain(values["domain"])},
    defines=lambda values: [Name("domain", values["domain"])],
    uses={"issuer": lambda issuer: [Name(PEOPLES_ISSUER, issuer)] if issuer else []},
    limit=domains.MAX_DOMAINS,
    list_rpc="Domain/ListOrgDomains",
    create_rpc="Domain/AssignDomain",
    delete_rpc="Domain/UnassignDomain",
)


def _handle(text: str | None) -> str:
    return trimmed(text).removeprefix("@").lower()


class _GroupMembers(Kind):
    def request(self, server: Server, parent: Ids, values: Values) -> Values:
        if not (user_id := server.user_ids(parent["org_id"]).get(values["handle"])):
            raise errors.invalid(
                "handle", f"be that of a member of the org, and {quoted(values['handle'])} is not"
            )
        return {"user_id": user_id}


GROUP_MEMBERS = _GroupMembers(
    section="members",
    noun="group member",
    shape=name_pb2.ResolveHandleRequest,
    key=("handle",),
    check=lambda values: {"handle": _handle(values["handle"])},
    limit=groups.MAX_MEMBERS,
    list_rpc="Group/ListGroupMembers",
    create_rpc="Group/AddGroupMember",
    delete_rpc="Group/RemoveGroupMember",
    id_in_request="user_id",
    id_in_message="user_id",
)

GROUPS = Kind(
    section="groups",
    noun="group",
    shape=group_pb2.CreateGroupRequest,
    key=("slug",),
    check=lambda values: {"slug": slug(values["slug"], "slug")},
    limit=org_objects.GROUPS.limit,
    children=(GROUP_MEMBERS,),
    list_rpc="Group/ListGroups",
    create_rpc="Group/CreateGroup",
    update_rpc="Group/UpdateGroup",
    delete_rpc="Group/DeleteGroup",
    id_in_request="group_id",
    resource_field="group",
)

CUSTOM_ROLES = Kind(
    section="custom_roles",
    noun="custom role",
    shape=custom_role_pb2.CreateCustomRoleRequest,
    key=("slug",),
    check=lambda values: {
        "slug": slug(values["slug"], "slug"),
        "scopes": custom_roles.checked_scopes(values["scopes"], None, "scopes"),
    },
    uses={"scopes": resources_in},
    limit=org_objects.CUSTOM_ROLES.limit,
    list_rpc="CustomRole/ListCustomRoles",
    create_rpc="CustomRole/CreateCustomRole",
    update_rpc="CustomRole/UpdateCustomRole",
    delete_rpc="CustomRole/DeleteCustomRole",
    id_in_request="custom_role_id",
    resource_field="custom_role",
)


@dataclass(frozen=True)
class _Workload:
    service_account: str
    message: workload_pb2.Workload


class _Workloads(Kind):
    """A workload has no name, so it is known by whom it admits. No call changes one, so it is replaced."""

    @property
    def fields(self) -> dict[str, Any]:
        handle = name_pb2.ResolveHandleRequest.DESCRIPTOR.fields_by_name["handle"]
        return {"service_account": handle, **super().fields}

    def key_of(self, values: Values) -> Key:
        issuer = max(issuers.spellings(values["issuer"]))
        return values["service_account"], f"{issuer} {json.dumps(values['claims'], ensure_ascii=False)}"

    def values_of(self, found: _Workload) -> Values:
        values = {name: from_message(found.message, name) for name in super().fields}
        return {"service_account": found.service_account, **values}

    def wanted(self, before: Values, values: Values, managed: Collection[str]) -> Values:
        return _keeping_issuer(before, values)

    def existing(self, server: Server, parent: Ids) -> Iterator[_Workload]:
        for handle, account_id in server.account_ids(parent["org_id"]).items():
            found = server.each(self.list_rpc, service_account_id=account_id)
            for each in sorted(found, key=lambda each: -each.create_time.ToNanoseconds()):
                yield _Workload(handle, each)

    def request(self, server: Server, parent: Ids, values: Values) -> Values:
        if not (account_id := server.account_ids(parent["org_id"]).get(values["service_account"])):
            raise errors.invalid("service_account", "be the handle of one of the org's service accounts")
        return {"service_account_id": account_id} | {name: values[name] for name in super().fields}

    def create(self, server: Server, parent: Ids, request: Values) -> Any:
        return server(self.create_rpc, **request)

    def update(self, server: Server, parent: Ids, old: _Workload, changed: Values) -> Any:
        reply = self.create(server, parent, self.request(server, parent, self.values_of(old) | changed))
        self.delete(server, parent, old)
        return reply

    def delete(self, server: Server, parent: Ids, old: _Workload) -> Any:
        ids = {"service_account_id": old.message.service_account_id, "workload_id": old.message.id}
        return server(self.delete_rpc, **ids)

    def remarks(self, reply: Any) -> dict[str, str]:
        if not reply.workload.HasField("expire_time"):
            return {}
        return {"warning": f"it expires with your token, at {reply.workload.expire_time.ToJsonString()}"}


def _workload(values: Values) -> Values:
    if not (handle := _handle(values["service_account"])):
        raise errors.invalid("service_account", "be set")
    workloads.checked_claims(values["claims"])
    return {"service_account": handle, "scopes": [str(each) for each in parse_scopes(values["scopes"], None)]}


WORKLOADS = _Workloads(
    section="workloads",
    noun="workload",
    shape=workload_pb2.TrustWorkloadRequest,
    key=("service_account", "issuer", "claims"),
    check=_workload,
    uses={"scopes": resources_in, "issuer": lambda issuer: [Name(WORKLOADS_ISSUER, issuer)]},
    duplicates_use_first=True,
    list_rpc="Workload/ListWorkloads",
    create_rpc="Workload/TrustWorkload",
    delete_rpc="Workload/DistrustWorkload",
)


class _OnePerOrg(Kind):
    """A thing that every org has, and so has no key."""

    def existing(self, server: Server, parent: Ids) -> Iterable[Any]:
        return [getattr(server(self.list_rpc, **parent), self.resource_field)]


def _settings(values: Values) -> Values:
    for name in ("retention", "max_token_life"):
        if values[name] is not None:
            checked_span(values[name].total_seconds(), name, MAX_RETENTION)
    return {}


SETTINGS = _OnePerOrg(
    section="settings",
    noun="settings",
    shape=policy_pb2.OrgSettings,
    check=_settings,
    is_policy=True,
    list_rpc="Policy/GetOrgSettings",
    update_rpc="Policy/UpdateOrgSettings",
    resource_field="settings",
)

MFA_POLICY = _OnePerOrg(
    section="mfa_policy",
    noun="MFA policy",
    shape=policy_pb2.MfaPolicy,
    check=lambda values: {"roles": sorted(set(values["roles"]))},
    is_policy=True,
    list_rpc="Policy/GetMfaPolicy",
    update_rpc="Policy/UpdateMfaPolicy",
    resource_field="policy",
)

ACCESS_POLICIES = Kind(
    section="access_policies",
    noun="access policy",
    shape=policy_pb2.CreateAccessPolicyRequest,
    key=("name",),
    check=lambda values: access_policies.checked_fields(values, None, ""),
    uses={"allowed_resources": lambda names: [Name(RESOURCE, each) for each in names]},
    is_policy=True,
    limit=access_policies.MAX_POLICIES,
    list_rpc="Policy/ListAccessPolicies",
    create_rpc="Policy/CreateAccessPolicy",
    update_rpc="Policy/UpdateAccessPolicy",
    delete_rpc="Policy/DeleteAccessPolicy",
    id_in_request="policy_id",
    resource_field="policy",
)


class _Orgs(Kind):
    """Orgs only hold sections: a file never creates, renames or deletes one."""

    @property
    def fields(self) -> dict[str, Any]:
        return {"slug": super().fields["slug"]}

    def existing(self, server: Server, parent: Ids) -> Iterator[Any]:
        for each in server.orgs:
            if org_id := server.org_id(each):
                yield org_pb2.Org(id=org_id, slug=each)

    def request(self, server: Server, parent: Ids, values: Values) -> Values:
        raise errors.invalid(
            "slug", "name an org that exists and that you are in; an operator needs --reason"
        )


ORGS = _Orgs(
    section="orgs",
    noun="org",
    shape=org_pb2.CreateOrgRequest,
    key=("slug",),
    check=lambda values: {"slug": slug(values["slug"], "slug")},
    children=(DOMAINS, GROUPS, CUSTOM_ROLES, WORKLOADS, SETTINGS, MFA_POLICY, ACCESS_POLICIES),
    id_in_request="org_id",
)

# A file's top-level sections. They and their children are in the order in which things are created.
TOP = (*DEPLOYMENT, ORGS)

"""The facts for a decision as rows, which Redis can hold, and the values that are built from them."""

import json
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from struct import Struct
from typing import TypedDict

from identity.scopes import Scope, parse_scope
from identity.server.access.model import (
    NO_POLICY,
    OTHER_TENANT,
    ROLE_FOR,
    TARGET_MISSING,
    AccessRule,
    Binding,
    Claims,
    Confinement,
    Credential,
    Membership,
    OrgPolicy,
    Place,
    PlaceKey,
    RateCounter,
    Role,
)
from identity.server.primitives.networks import Networks

# Among the stored scopes of a token with a new restriction. Release 0.1.0 cannot parse it, and so refuses
# the token instead of ignoring the restriction.
RESTRICTED = "restricted"

# A workspace's id, the position of its org among the user's orgs, and the user's role in it.
_WORKSPACE = Struct("=qBB")


class TokenRow(TypedDict):
    user_id: int
    token_id: int
    kind: str
    scopes: str
    created_unix: float
    expires_unix: float
    operator: bool
    second_factor: bool
    device_id: int | None
    trusted: bool
    rate_limit: int
    shared_rates: list[dict[str, int]]
    service_org_id: int | None
    barred_in: list[int]
    blocked_in: list[int]
    confined_org_ids: list[int]
    confined_workspace_ids: list[int]


class MembershipRow(TypedDict):
    """A user at a place that exists. `org_role` is None if they are not in its org."""

    place: list[int]
    role: str | None
    org_role: str | None
    policy: str | None
    bindings: list[str] | None


class RolesRow(TypedDict):
    """A user's roles in their orgs and workspaces. The lists of one kind are in the same order."""

    org_ids: list[int]
    org_roles: list[str]
    policies: list[str | None]
    workspace_ids: list[int]
    workspace_orgs: list[int]
    workspace_roles: list[str]
    bindings: list[str]  # On workspaces, whether or not the user is a member of them.


class Roles:
    """A user's roles in their orgs and workspaces, packed, since a worker holds this for every active user.

    It may leave some out, so it never shows that the user has no role in a place.
    """

    __slots__ = ("_bindings", "_orgs", "_workspaces")

    def __init__(self, row: RolesRow) -> None:
        self._orgs = _orgs(tuple(zip(row["org_ids"], row["org_roles"], row["policies"], strict=True)))
        orgs = map(row["org_ids"].index, row["workspace_orgs"])
        roles = map(_ROLES.__getitem__, row["workspace_roles"])
        self._workspaces = b"".join(map(_WORKSPACE.pack, row["workspace_ids"], orgs, roles))
        self._bindings = tuple(map(binding, row["bindings"]))

    def places(self) -> list[PlaceKey]:
        workspace_ids = {id_ for id_, _, _ in _WORKSPACE.iter_unpack(self._workspaces)}
        workspace_ids.update(each.place.workspace_id for each in self._bindings)
        return [*(("org", id_) for id_ in self._orgs), *(("workspace", id_) for id_ in workspace_ids)]

    def at(self, key: PlaceKey) -> Membership | None:
        kind, id_ = key
        if kind == "org":
            return self._orgs.get(id_)
        if kind != "workspace":
            return None
        bindings = tuple([each for each in self._bindings if each.place.workspace_id == id_])
        for workspace_id, position, role in _WORKSPACE.iter_unpack(self._workspaces):
            if workspace_id == id_:
                org = list(self._orgs.values())[position]
                return Membership(Place(org.place.org_id, id_), Role(role), org.role, org.policy, bindings)
        if not bindings:
            return None
        org = self._orgs[bindings[0].place.org_id]
        return Membership(Place(org.place.org_id, id_), Role.NONE, org.role, org.policy, bindings)


_ROLES = {role.text: role for role in Role if role}


def credential(row: TokenRow, claims: Claims | None = None) -> Credential:
    counters = [RateCounter(**shared) for shared in row["shared_rates"]]
    # A token that only inherited its limit needs no counter of its own.
    if row["rate_limit"] and all(row["rate_limit"] < shared.limit for shared in counters):
        counters.insert(0, RateCounter(row["user_id"], row["token_id"], row["rate_limit"]))
    confined = confinement(row["confined_org_ids"], row["confined_workspace_ids"])
    parent = Credential(
        user_id=row["user_id"],
        token_id=row["token_id"],
        scopes=_stored_scopes(row["scopes"]),
        created_unix=row["created_unix"],
        expires_unix=row["expires_unix"],
        operator=row["operator"],
        second_factor=row["second_factor"],
        device_id=row["device_id"] or 0,
        trusted=row["trusted"] and not confined and row["service_org_id"] not in row["blocked_in"],
        rate_limit=row["rate_limit"],
        rate_counters=tuple(counters),
        service_org_id=row["service_org_id"] or 0,
        barred_in=tuple(row["barred_in"]),
        blocked_in=tuple(row["blocked_in"]),
        confinement=confined,
        from_workload=row["kind"] == "session" and bool(row["service_org_id"]),
        renewable=row["kind"] == "sso_session",
    )
    # Release 0.1.0 copied the mark from a blocked token's approval, and not the block that it stands for.
    if RESTRICTED in row["scopes"].split() and not (confined or parent.blocked_in or parent.from_workload):
        parent = replace(parent, expires_unix=0)
    if claims is None:
        return parent
    expires = min(parent.expires_unix, claims.expires_unix)
    return replace(
        parent,
        scopes=tuple(
            s for s in _stored_scopes(claims.scope) if any(held.covers(s) for held in parent.scopes)
        ),
        # A JWT keeps its parent's lifetime, or an exchange would bypass an org's max_token_life.
        created_unix=parent.created_unix - (0 if parent.renewable else parent.expires_unix - expires),
        expires_unix=expires,
        audience=claims.audience,
        claims=claims,
    )


def confinement(org_ids: Iterable[int], workspace_ids: Iterable[int]) -> Confinement | None:
    return Confinement(frozenset(org_ids), frozenset(workspace_ids)) if org_ids else None


@lru_cache(maxsize=32768)  # So that all the members of a group share its bindings.
def binding(line: str) -> Binding:
    """Reads a line of the view `binding_line`, which ends in a built-in role or in a custom role's scopes."""
    *ids, expires, given = line.split(" ", 7)
    id_, org_id, workspace_id, project_id, group_id, custom_role_id = map(int, ids)
    return Binding(
        id=id_,
        place=Place(org_id, workspace_id, project_id),
        role=Role.NONE if custom_role_id else _ROLES[given],
        custom_role_id=custom_role_id,
        custom_rights=custom_rights(given if custom_role_id else ""),
        group_id=group_id,
        expires_unix=float(expires),
    )


@lru_cache(maxsize=1024)
def custom_rights(scopes: str) -> dict[str, Role]:
    """Returns the role that a custom role's scopes amount to, for each resource."""
    by_verb = sorted(_stored_scopes(scopes), key=lambda scope: scope.verb)
    return {scope.resource: ROLE_FOR[scope.verb] for scope in by_verb}


def membership(row: MembershipRow | None) -> Membership:
    """`row` is None for a place that does not exist."""
    if row is None:
        return TARGET_MISSING
    if row["org_role"] is None:
        return OTHER_TENANT
    return Membership(
        place=Place(*row["place"]),
        role=Role.stored(row["role"]),
        org_role=Role.stored(row["org_role"]),
        policy=policy(row["policy"]),
        bindings=tuple(map(binding, row["bindings"] or ())),
    )


@lru_cache(maxsize=4096)  # So that all the memberships in an org share one OrgPolicy.
def policy(row: str | None) -> OrgPolicy:
    built = NO_POLICY
    for line in row.split("\n") if row else ():
        match json.loads(line):
            case {"max_token_life": seconds, "tenant_disabled": disabled}:
                built = replace(built, max_token_life_seconds=seconds, tenant_disabled=disabled)
            case {"admins_manage_workspaces": manage}:
                built = replace(built, admins_manage_workspaces=manage)
            case {"mfa_roles": roles, "from_unix": from_unix}:
                built = replace(
                    built, mfa_roles=frozenset(map(Role.stored, roles)), mfa_from_unix=from_unix or 0
                )
            case {"access": name, "networks": networks, "resources": resources}:
                rule = AccessRule(
                    name, Networks(networks) if networks else None, frozenset(resources) or None
                )
                built = replace(built, access=(*built.access, rule))
            case _:
                raise ValueError("an org has a rule that this release does not know")
    return built


@lru_cache(maxsize=16384)  # Most members of an org have the same role in it, and can share this in memory.
def _orgs(rows: tuple[tuple[int, str, str | None], ...]) -> dict[int, Membership]:
    return {
        id_: Membership(Place(id_), _ROLES[role], _ROLES[role], policy(rules)) for id_, role, rules in rows
    }


@lru_cache(maxsize=1024)  # Most tokens have one of a few sets of scopes, and can share it in memory.
def _stored_scopes(text: str) -> tuple[Scope, ...]:
    return tuple(parse_scope(word, resources=None) for word in text.split() if word != RESTRICTED)

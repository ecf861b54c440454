"""The whole access decision, as pure functions. Check, BatchCheck and every other call supply the facts."""

from collections.abc import Iterable
from dataclasses import replace

from identity import errors
from identity.scopes import SELF, Scope, Verb
from identity.server.access.model import (
    EXEMPT,
    NO_POLICY,
    PERSONAL,
    ROLE_FOR,
    Context,
    Credential,
    Membership,
    OrgPolicy,
    Place,
    Question,
    Role,
)

PLACES = {"org": 0, "workspace": 1, "project": 2}  # The resources that are places, by index in a Place.

READ_SYSTEM = Scope(Verb.READ, "system")
_OVERRIDE = Scope(Verb.ADMIN, "system")


def ask(scope: Scope, target: Place) -> Question:
    """Builds the question for a scope and a target.

    `read:workspace:7` asks the same as `read:workspace` about workspace 7.
    """
    if scope.modifier == SELF:
        if target != PERSONAL:
            raise errors.invalid("scope", "not end in :self when an org, workspace or project is named")
    elif isinstance(scope.modifier, int) and scope.resource in PLACES:
        ids = list(target)
        # If the scope and the target give different ids, use -1, which matches no place.
        ids[PLACES[scope.resource]] = (
            scope.modifier if ids[PLACES[scope.resource]] in (0, scope.modifier) else -1
        )
        target = Place(*ids)
    return Question(scope, target, ROLE_FOR[scope.verb])


def decide(credential: Credential, question: Question, membership: Membership, context: Context) -> Role:
    """Returns the role that allows the access, or raises. For personal data that role is NONE.

    The order matters: an outsider must learn nothing from later steps.
    """
    role = require_visible(credential, question, membership, context.now)
    if not _in_scope(credential, question.scope, membership.place):
        raise errors.insufficient_scope()
    resource = question.scope.resource
    # Owning a workspace gives no privileges in its org.
    counted = min(role, membership.org_role) if resource == "org" else role
    if (question.key and counted < question.role) or (resource == "system" and not credential.operator):
        raise errors.insufficient_role()
    if membership.policy is not NO_POLICY or credential.blocked_in:
        require_policy(credential, resource, membership, context)
    return role


def decide_for_user(user_id: int, question: Question, membership: Membership, context: Context) -> Role:
    """Decides as if the user's token had the scope, and met the org's rules on tokens.

    The org's rules on networks apply only if the context has an address.
    """
    policy = membership.policy
    rules = tuple(rule if context.address else replace(rule, networks=None) for rule in policy.access)
    membership = replace(membership, policy=OrgPolicy(access=rules, tenant_disabled=policy.tenant_disabled))
    return decide(stand_in(user_id, question), question, membership, context)


def stand_in(user_id: int, question: Question) -> Credential:
    """Returns a credential of the user's that has the scope asked about, and no token behind it."""
    scopes = (replace(question.scope, modifier=None),)
    return Credential(user_id=user_id, token_id=0, scopes=scopes, created_unix=0, expires_unix=0)


def require_audience(credential: Credential, audience: str) -> None:
    if credential.audience and credential.audience != audience.strip():
        raise errors.invalid_token()


def require_visible(credential: Credential, question: Question, membership: Membership, now: float) -> Role:
    """Returns the role that counts for this question, or raises if this token cannot see the target."""
    scope, confinement = question.scope, credential.confinement
    if scope.resource == "user" and scope.modifier not in (None, SELF, credential.user_id):
        raise errors.not_found()
    if question.key is None:
        if confinement and not question.open_to_confined:
            raise errors.insufficient_scope()
        return Role.NONE
    role = membership.role
    if membership.bindings and (binding := membership.deciding_binding(scope.resource, now)):
        role = binding.role_for(scope.resource)
    if question.org_admin_counts and membership.org_role >= Role.ADMIN:
        role = Role.OWNER
    elif question.about_members and membership.manages_by_setting:
        role = max(role, Role.ADMIN)
    if not (role or membership.highest_role(now)) or not matches_place(question.target, membership.place):
        raise errors.not_found()
    if confinement and not confinement.covers(membership.place):
        raise errors.not_found()
    return role


def matches_place(target: Place, place: Place) -> bool:
    """Returns whether the ids that the request named all belong to `place`."""
    return (
        (not target.org_id or target.org_id == place.org_id)
        and (not target.workspace_id or target.workspace_id == place.workspace_id)
        and target.project_id == place.project_id
    )


def require_policy(credential: Credential, resource: str, membership: Membership, context: Context) -> None:
    policy, (now, address) = membership.policy, context
    if policy is EXEMPT:
        return
    if membership.place.org_id in credential.blocked_in:
        raise errors.refused_by_policy("token_block", "the org has blocked this token, or one that made it")
    if policy.tenant_disabled:
        raise errors.PermissionDenied("TENANT_DISABLED", "tenant disabled")
    max_lifetime = policy.max_token_life_seconds
    lifetime = (now if credential.renewable else credential.expires_unix) - credential.created_unix
    # Times are floats, so a lifetime of exactly the limit can come out a microsecond over.
    if max_lifetime is not None and lifetime > max_lifetime + 0.001:
        raise errors.refused_by_policy(
            "max_token_life", f"use a token that lives at most {max_lifetime:.0f} s"
        )
    mfa_required = membership.highest_role(now) in policy.mfa_roles or membership.org_role in policy.mfa_roles
    if mfa_required and not credential.second_factor and now >= policy.mfa_from_unix:
        raise errors.refused_by_policy("mfa", "use a token that was minted with a second factor")
    for rule in policy.access:
        if rule.resources is not None and resource not in rule.resources:
            raise errors.refused_by_policy("access", f"{rule.name} does not allow the resource {resource}")
        if rule.networks is not None and (address is None or address not in rule.networks):
            origin = "this address" if address is not None else "a caller whose address is not known"
            raise errors.refused_by_policy("access", f"{rule.name} does not allow {origin}")


def _in_scope(credential: Credential, asked: Scope, place: Place) -> bool:
    if asked.resource == "org" and credential.confinement and credential.confinement.workspace_ids:
        return False
    for held in credential.scopes:
        if held.resource == asked.resource and held.verb >= asked.verb:
            if held.modifier is None:
                return True
            if (
                place == PERSONAL
                if held.modifier == SELF
                else held.modifier == _id_of(credential, asked, place)
            ):
                return True
    return False


def _id_of(credential: Credential, asked: Scope, place: Place) -> int | str | None:
    if asked.modifier is not None and asked.modifier != SELF:
        return asked.modifier
    if asked.resource in PLACES:
        return place[PLACES[asked.resource]]
    return credential.user_id if asked.resource == "user" else None


def listable(credential: Credential, asked: Scope, place: Place) -> list[int] | None:
    """Returns the only ids that a list may show, or None if it may show all."""
    modifiers = [
        h.modifier for h in credential.scopes if h.resource == asked.resource and h.verb >= asked.verb
    ]
    if None in modifiers or (SELF in modifiers and place == PERSONAL and asked.resource not in PLACES):
        return None
    return [modifier for modifier in modifiers if isinstance(modifier, int)]


def holds(credential: Credential, wanted: Iterable[Scope]) -> bool:
    """Returns whether the token itself has all these scopes, and so may hand them out."""
    return all(any(held.covers(scope) for held in credential.scopes) for scope in wanted)


def may_read_system(credential: Credential) -> bool:
    return credential.operator and holds(credential, [READ_SYSTEM])


def may_override(credential: Credential) -> bool:
    """Returns whether the token allows an operator override.

    An override also needs a reason. It replaces the checks of membership, role and scope.
    """
    return credential.operator and _OVERRIDE in credential.scopes

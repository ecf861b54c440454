"""The rules for groups, custom roles, bindings and confined tokens. It shares no code with the server.

A deletion only sets a flag, and a restore clears it. Every answer is worked out afresh from the sources.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf

from tests.api import ADMIN, MEMBER, OWNER, VIEWER

NEEDS = {"read": VIEWER, "write": MEMBER, "admin": ADMIN}


@dataclass(eq=False, repr=False, kw_only=True)
class Thing:
    id: int
    deleted: bool = False

    def __repr__(self):
        return f"{type(self).__name__}:{self.id}"


class User(Thing):
    pass


@dataclass(eq=False, repr=False, kw_only=True)
class Org(Thing):
    founder: User  # Its one owner, throughout.
    roles: dict
    admins_manage: bool = False
    bindings = ()
    workspace = project = None

    @property
    def org(self):
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Workspace(Thing):
    org: Org
    roles: dict  # The longest-standing first.
    deleted_with: User | None = None
    bindings: list = field(default_factory=list)
    project = None

    @property
    def workspace(self):
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Project(Thing):
    org: Org
    workspace: Workspace
    bindings: list = field(default_factory=list)

    @property
    def project(self):
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Group(Thing):
    org: Org
    members: list = field(default_factory=list)


@dataclass(eq=False, repr=False, kw_only=True)
class CustomRole(Thing):
    org: Org
    rights: dict  # A verb for each resource.


@dataclass(eq=False, repr=False, kw_only=True)
class Token(Thing):
    user: User
    secret: str
    rights: dict
    parent: "Token | None" = None
    confines: tuple = ()  # One org, or workspaces.
    blocked_in: set = field(default_factory=set)

    @property
    def lineage(self):
        return [self, *(self.parent.lineage if self.parent else ())]

    def is_blocked(self, org):
        return any(org in each.blocked_in for each in self.lineage)

    def covers(self, place):
        return not self.confines or place.org in self.confines or place.workspace in self.confines

    def reaches(self, org):
        """Whether some place in the org is within its confines."""
        return not self.confines or any(each.org is org and exists(each) for each in self.confines)


@dataclass(eq=False, repr=False, kw_only=True)
class Binding(Thing):
    place: Workspace | Project
    subject: User | Group
    role: int | CustomRole
    expires: float
    token: Token  # The one that made it.
    source: "Binding | None"  # The expiring binding that made its maker an admin.
    bars_maker: bool

    def is_for(self, user):
        named = user in getattr(self.subject, "members", [self.subject])
        return named and not (self.bars_maker and user is self.token.user)

    def gives(self, resource):
        if self.place.project and resource in ("org", "workspace"):
            return 0
        return NEEDS.get(self.role.rights.get(resource), 0) if is_custom(self.role) else self.role


def is_custom(role):
    return isinstance(role, CustomRole)


def exists(place):
    return not (place.deleted or (place.workspace and place.workspace.deleted))


def ids_of(place):
    return tuple(each.id if each else 0 for each in (place.org, place.workspace, place.project))


def present(roles):
    return {user: role for user, role in roles.items() if not user.deleted}


class Model:
    def __init__(self, now):
        self.now, self._things = now, defaultdict(list)

    def add(self, thing):
        self._things[type(thing)].append(thing)
        return thing

    def every(self, *kinds):
        """The deleted too."""
        return [each for kind in kinds for each in self._things[kind]]

    def live(self, *kinds):
        return [each for each in self.every(*kinds) if not each.deleted]

    def bindings(self):
        return [each for each in self.live(Binding) if self.now < each.expires]

    def held(self, user, place):
        """The bindings that count for a user at a place."""
        made = [*place.bindings, *(place.workspace.bindings if place.project else ())]
        live = [each for each in made if not each.deleted and self.now < each.expires]
        return [each for each in live if each.is_for(user)] if exists(place) else []

    def member_role(self, user, place):
        return (place.workspace or place).roles.get(user, 0) if exists(place) else 0

    def role(self, user, place, resource):
        return max([self.member_role(user, place), *(b.gives(resource) for b in self.held(user, place))])

    def sees(self, user, place):
        return bool(self.member_role(user, place) or self.held(user, place))

    def check(self, token, verb, resource, place):
        """The reason for a no. For a yes, the ids of the place and its parents, and the role."""
        if token.deleted:
            return "INVALID_TOKEN"
        if place and not (self.sees(token.user, place) and token.covers(place)):
            return "NOT_FOUND"
        if NEEDS.get(token.rights.get(resource), 0) < NEEDS[verb]:
            return "INSUFFICIENT_SCOPE"
        if place is None:
            return "INSUFFICIENT_SCOPE" if token.confines else (0, 0, 0, 0)
        if resource == "org" and not token.covers(place.org):
            return "INSUFFICIENT_SCOPE"
        role = self.role(token.user, place, resource)
        if role < NEEDS[verb] or (resource == "org" and place.org.roles[token.user] < NEEDS[verb]):
            return "INSUFFICIENT_ROLE"
        return "POLICY_REFUSED" if token.is_blocked(place.org) else (*ids_of(place), role)

    def lookup(self, token, verb, resource, org):
        if token.deleted:
            return "INVALID_TOKEN"
        within = not token.confines or any(each.org is org for each in token.confines)
        if org and not (token.user in org.roles and within):
            return "NOT_FOUND"
        answers = [
            self.check(token, verb, resource, place)
            for place in self.every(Workspace, Project)
            if org in (None, place.org)
            and (not place.project or any(each.place is place for each in self.held(token.user, place)))
        ]
        return sorted((each for each in answers if not isinstance(each, str)), key=lambda each: each[1:])

    def review(self, org):
        """Each source as (workspace, binding, user, project, role, custom role, group, expiry), in order."""
        entries = [
            (workspace.id, 0, user.id, 0, role, 0, 0, inf)
            for workspace in self.live(Workspace)
            if workspace.org is org
            for user, role in present(workspace.roles).items()
        ]
        for each in self.bindings():
            _, workspace_id, project_id = ids_of(each.place)
            role = (0, each.role.id) if is_custom(each.role) else (each.role, 0)
            group_id = each.subject.id if isinstance(each.subject, Group) else 0
            entries += [
                (workspace_id, each.id, user.id, project_id, *role, group_id, each.expires)
                for user in present(org.roles)
                if each.place.org is org and exists(each.place) and each.is_for(user)
            ]
        return sorted(entries)

    def tokens_reaching(self, org):
        return [
            token
            for token in self.live(Token)
            if token.user in org.roles and token.reaches(org) and not token.is_blocked(org)
        ]

    def row_role(self, user, place, form, resource):
        """The role that a row policy finds. A deleted project's rows stay its workspace's until the purge."""
        if user.deleted:
            return 0
        if form == "membership":
            return self.member_role(user, place.workspace)
        return max(self.role(user, each, resource) for each in (place, place.workspace))

    def manages_outright(self, user, workspace):
        """Whether the user is an admin there without any binding."""
        by_setting = workspace.org.admins_manage and workspace.org.roles.get(user, 0) >= ADMIN
        return by_setting or workspace.roles.get(user, 0) >= ADMIN

    def admin_binding(self, user, workspace):
        """The longest-lived binding that makes the user an admin."""
        found = [each for each in self.held(user, workspace) if each.role == ADMIN]
        return max(found, key=lambda each: each.expires, default=None)

    def manages_for_good(self, user, workspace):
        binding = self.admin_binding(user, workspace)
        return self.manages_outright(user, workspace) or bool(binding and binding.expires == inf)

    def may_manage(self, user, place):
        """The status of a call about who has access to a place."""
        if not exists(place):
            return "NOT_FOUND"
        if self.manages_outright(user, place.workspace) or self.admin_binding(user, place.workspace):
            return "OK"
        return "PERMISSION_DENIED" if self.sees(user, place) else "NOT_FOUND"

    def bar(self, user, workspace, actor):
        """An admin whom someone else demotes gets nothing from the bindings that they made."""
        for each in self.live(Binding):
            if user is not actor and each.token.user is user and each.place.workspace is workspace:
                each.bars_maker, each.deleted = True, each.subject is user

    def end(self, bindings, actor, losers=None):
        """Ends bindings, for all or for some of a group, with what was granted on their strength."""
        for binding in bindings:
            holders = losers or [user for user in self.every(User) if binding.is_for(user)]
            binding.deleted = not losers
            derived = [each for each in self.live(Binding) if each.source is binding]
            self.end([each for each in derived if each.token.user in holders], actor)
            if binding.role == ADMIN and not binding.place.project:
                for user in holders:
                    if binding.place.deleted or not self.manages_for_good(user, binding.place):
                        self.bar(user, binding.place, actor)

    def leave_group(self, group, user, actor):
        group.members.remove(user)
        self.end([each for each in self.live(Binding) if each.subject is group], actor, [user])

    def end_derived(self, user, actor, org=None):
        """Ends what a user granted on the strength of an expiring binding."""
        derived = [each for each in self.live(Binding) if each.source and each.token.user is user]
        self.end([each for each in derived if org in (None, each.place.org)], actor)

    def leave_org(self, org, user, actor):
        self.end_derived(user, actor, org)
        del org.roles[user]
        for group in self.live(Group):
            if group.org is org and user in group.members:
                group.members.remove(user)
        for each in self.live(Binding):
            own = each.subject is user
            each.deleted = bool((own and each.place.org is org) or (each.source and each.source.deleted))
        for workspace in self.every(Workspace):
            if workspace.org is org:
                self.bar(user, workspace, actor)
            if workspace.org is org and workspace.roles.pop(user, 0) == OWNER and not workspace.deleted:
                workspace.deleted = not self.pass_on(workspace)

    def pass_on(self, workspace, heir=None):
        """Gives a workspace an owner if it has none, and returns whether it now has one."""
        members = present(workspace.roles)
        if OWNER in members.values():
            return True
        if heir := heir or max(members, key=members.get, default=None):
            workspace.roles = {user: min(role, ADMIN) for user, role in workspace.roles.items()}
            workspace.roles[heir] = OWNER
        return bool(heir)

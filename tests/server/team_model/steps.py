"""The real server beside the model. A step makes one call, which must end as the model says."""

import random
from collections import Counter
from math import inf

import grpc

from identity.server.features.role_bindings.expiry import sweep
from tests.api import ADMIN, MEMBER, OWNER, VIEWER
from tests.server.team_model.model import (
    NEEDS,
    Binding,
    CustomRole,
    Group,
    Model,
    Org,
    Project,
    Token,
    User,
    Workspace,
    exists,
    is_custom,
    present,
)
from tests.service import unique

TICK = 60  # Each step and each lifetime is a whole number of these, so checks fall exactly on expiries.
RESOURCES = ("org", "workspace", "project", "repo", "backups")
EVERY_RIGHT = dict.fromkeys((*RESOURCES, "credentials"), "admin")
ROLES = (VIEWER, MEMBER, ADMIN)


class NothingToChangeError(Exception):
    """The step has nothing to act on yet."""


def scopes(rights):
    return [f"{verb}:{resource}" for resource, verb in rights.items()]


def named(thing):
    """The request field for a thing, such as `group_id`."""
    return {"custom_role_id" if is_custom(thing) else f"{type(thing).__name__.lower()}_id": thing.id}


class Steps:
    """No random choice depends on the value of an id."""

    def __init__(self, service, seed):
        self.service, self.random, self.model = service, random.Random(seed), Model(service.clock.now())
        self.history, self.seen = [], Counter()

    def pick(self, among):
        if not (among := list(among)):
            raise NothingToChangeError
        return self.random.choice(among)

    def mostly(self, likely, others):
        likely = list(likely)
        return self.pick(likely if likely and self.random.random() < 0.85 else others)

    def within(self, org, *kinds):
        return [each for each in self.model.live(*kinds) if each.org is org]

    def token_of(self, user):
        """The user's newest token that can do everything, everywhere."""
        for token in reversed(self.model.live(Token)):
            unblocked = not any(map(token.is_blocked, self.model.every(Org)))
            if token.user is user and token.rights == EVERY_RIGHT and not token.confines and unblocked:
                return token
        minted = self.service.operator.crossing().CreateToken(
            name="first", scopes=scopes(EVERY_RIGHT), user_id=user.id
        )
        return self.model.add(Token(id=minted.token.id, user=user, secret=minted.secret, rights=EVERY_RIGHT))

    def client(self, caller):
        token = self.token_of(caller) if isinstance(caller, User) else caller
        return self.service.anonymous.using(token.secret)

    def call(self, caller, name, expected="OK", /, **fields):
        """Returns the reply, or None if the model and the server both refuse. None calls as an operator."""
        self.history.append(f"{caller or 'operator'} {name} {fields}: {expected}")
        client = self.client(caller) if caller else self.service.operator.crossing()
        try:
            reply, status, message = getattr(client, name)(**fields), "OK", ""
        except grpc.RpcError as error:
            reply, status, message = None, error.code().name, error.details()
        assert status == expected, message
        self.seen[name if status == "OK" else f"{name} {status}"] += 1
        return reply

    def advance(self, ticks):
        self.service.clock.advance(ticks * TICK)
        self.model.now += ticks * TICK

    def pass_time(self):
        """Goes to the instant at which the next binding expires."""
        soonest = self.pick(sorted({each.expires for each in self.model.bindings()} - {inf})[:1])
        self.history.append(f"time passes until {soonest}")
        self.advance((soonest - self.model.now) / TICK)
        self.seen["expiry"] += 1

    def sweep_bindings(self):
        self.history.append("expired bindings are swept")
        sweep(self.service.app.parts.system)

    # Users and orgs.

    def create_user(self):
        handle = unique("user")
        made = self.call(None, "CreateUser", handle=handle, email=f"{handle}@example.com").user
        self.model.add(User(id=made.id))

    def delete_user(self):
        model = self.model
        user = self.pick(each for each in model.live(User) if all(o.founder is not each for o in self.orgs))
        owned = [each for each in model.live(Workspace) if each.roles.get(user) == OWNER]
        ids = {each.id for each in owned}
        shared = any(e[0] in ids and e[2] != user.id for org in self.orgs for e in model.review(org))
        if self.call(None, "DeleteUser", "FAILED_PRECONDITION" if shared else "OK", **named(user)):
            model.end_derived(user, None)
            for each in (user, *owned, *(token for token in model.live(Token) if token.user is user)):
                each.deleted = True
            for each in owned:
                each.deleted_with = user

    def restore_user(self):
        user = self.pick(each for each in self.model.every(User) if each.deleted)
        self.call(None, "RestoreUser", **named(user))
        user.deleted = False
        for each in self.model.every(Workspace):
            if each.deleted_with is user:
                each.deleted, each.deleted_with = user not in each.roles, None

    @property
    def orgs(self):
        return self.model.every(Org)

    def create_org(self):
        founder = self.model.live(User)[len(self.orgs)]
        org_id = self.call(founder, "CreateOrg", slug=unique("org")).org.id
        self.model.add(Org(id=org_id, founder=founder, roles={founder: OWNER}))

    def join_org(self):
        org, user = self.pick((o, u) for o in self.orgs for u in self.model.live(User) if u not in o.roles)
        role = self.pick(ROLES)
        self.call(None, "AddOrgMember", **named(org), **named(user), role=role)
        org.roles[user] = role

    def change_org_role(self):
        org = self.pick(self.orgs)
        user, role = (
            self.pick(each for each in present(org.roles) if each is not org.founder),
            self.pick(ROLES),
        )
        self.call(org.founder, "UpdateOrgMember", **named(org), **named(user), role=role)
        org.roles[user] = role

    def leave_org(self):
        """The member may be a deleted user."""
        org = self.pick(self.orgs)
        user = self.pick(each for each in org.roles if each is not org.founder)
        actor = org.founder if user.deleted else self.pick([org.founder, user])
        self.call(actor, "RemoveOrgMember", **named(org), **named(user))
        self.model.leave_org(org, user, actor)

    def toggle_setting(self):
        org = self.pick(self.orgs)
        org.admins_manage = not org.admins_manage
        self.call(
            org.founder,
            "UpdateOrgSettings",
            settings={**named(org), "admins_manage_workspaces": org.admins_manage},
            update_mask={"paths": ["admins_manage_workspaces"]},
        )

    # Workspaces and projects.

    def create_workspace(self):
        org = self.pick(self.orgs)
        owner = self.pick(user for user, role in present(org.roles).items() if role >= MEMBER)
        made = self.call(owner, "CreateWorkspace", **named(org), slug=unique("space")).workspace
        self.model.add(Workspace(id=made.id, org=org, roles={owner: OWNER}))

    def create_project(self):
        workspace = self.pick(self.model.live(Workspace))
        maker = self.pick(
            u for u in self.model.live(User) if self.model.role(u, workspace, "project") >= MEMBER
        )
        made = self.call(maker, "CreateProject", **named(workspace), slug=unique("project")).project
        self.model.add(Project(id=made.id, org=workspace.org, workspace=workspace))

    def delete_workspace(self):
        workspace = self.pick(self.model.live(Workspace))
        self.call(workspace.org.founder, "DeleteWorkspace", **named(workspace))
        workspace.deleted = True

    def restore_workspace(self):
        workspace = self.pick(w for w in self.model.every(Workspace) if w.deleted and not w.deleted_with)
        heir = self.pick([None, workspace.org.founder])
        workspace.deleted = not self.model.pass_on(workspace, heir)
        status = "FAILED_PRECONDITION" if workspace.deleted else "OK"
        self.call(None, "RestoreWorkspace", status, **named(workspace), heir_id=heir and heir.id)

    def delete_project(self):
        project = self.pick(filter(exists, self.model.every(Project)))
        roles = project.workspace.roles
        self.call(max(roles, key=roles.get), "DeleteProject", **named(project))
        project.deleted = True

    def restore_project(self):
        project = self.pick(each for each in self.model.every(Project) if each.deleted)
        status = "FAILED_PRECONDITION" if project.workspace.deleted else "OK"
        project.deleted = not self.call(None, "RestoreProject", status, **named(project))

    def manager(self, place):
        """Mostly someone who may manage the place, and an admin by a binding more often than others."""
        model, people = self.model, self.model.live(User)
        able = [user for user in people if model.may_manage(user, place) == "OK"]
        bound = [user for user in able if not model.manages_outright(user, place.workspace)]
        return self.mostly([*able, *bound * 3], people)

    def may_give(self, actor, place, user, until=inf):
        """An admin by a binding gives nothing to themselves, and nothing that outlasts the binding."""
        status, workspace = self.model.may_manage(actor, place), place.workspace
        if status != "OK" or self.model.manages_outright(actor, workspace):
            return status
        too_much = user is actor or until > self.model.admin_binding(actor, workspace).expires
        return "PERMISSION_DENIED" if too_much else "OK"

    def add_member(self):
        workspace = self.pick(self.model.live(Workspace))
        user = self.pick(each for each in present(workspace.org.roles) if each not in workspace.roles)
        actor, role = self.manager(workspace), self.pick(ROLES)
        status = self.may_give(actor, workspace, user)
        if self.call(actor, "AddMember", status, **named(workspace), **named(user), role=role):
            workspace.roles[user] = role
            self.seen["managed by the setting"] += not self.model.sees(actor, workspace)

    def change_member(self):
        """Changes a member's role, or removes them."""
        workspace, user, old = self.pick(
            (workspace, user, role)
            for workspace in self.model.live(Workspace)
            for user, role in present(workspace.roles).items()
            if role != OWNER
        )
        actor, new = self.manager(workspace), self.pick(role for role in (0, 0, *ROLES) if role != old)
        status = (
            self.may_give(actor, workspace, user) if new > old else self.model.may_manage(actor, workspace)
        )
        fields = named(workspace) | named(user)
        if new and self.call(actor, "UpdateMember", status, **fields, role=new):
            workspace.roles[user] = new
        elif not new and self.call(actor, "RemoveMember", "OK" if actor is user else status, **fields):
            del workspace.roles[user]
        if old == ADMIN != workspace.roles.get(user):
            self.model.bar(user, workspace, actor)

    # Groups and custom roles.

    def create_group(self):
        org = min(self.orgs, key=lambda each: len(self.within(each, Group)))
        made = self.call(org.founder, "CreateGroup", **named(org), slug=unique("group")).group
        self.model.add(Group(id=made.id, org=org))

    def delete_group(self):
        group = self.pick(self.model.live(Group))
        self.call(group.org.founder, "DeleteGroup", **named(group.org), **named(group))
        self.model.end(
            [each for each in self.model.live(Binding) if each.subject is group], group.org.founder
        )
        group.deleted = True

    def add_to_group(self):
        group = self.pick(self.model.live(Group))
        org, welcome = group.org, present(group.org.roles)
        user = self.mostly((each for each in welcome if each not in group.members), self.model.every(User))
        status = "NOT_FOUND" if user not in welcome else "ALREADY_EXISTS" if user in group.members else "OK"
        if self.call(org.founder, "AddGroupMember", status, **named(org), **named(group), **named(user)):
            group.members.append(user)

    def remove_from_group(self):
        group, user = self.pick((group, user) for group in self.model.live(Group) for user in group.members)
        self.call(group.org.founder, "RemoveGroupMember", **named(group.org), **named(group), **named(user))
        self.model.leave_group(group, user, group.org.founder)

    def some_rights(self):
        resources = self.random.sample(["repo", "repo", "backups", "project", "workspace"], self.pick([1, 2]))
        return {each: self.pick(["read", "write"] if each == "workspace" else NEEDS) for each in resources}

    def create_role(self):
        org, rights = min(self.orgs, key=lambda each: len(self.within(each, CustomRole))), self.some_rights()
        made = self.call(
            org.founder, "CreateCustomRole", **named(org), slug=unique("r"), scopes=scopes(rights)
        )
        self.model.add(CustomRole(id=made.custom_role.id, org=org, rights=rights))

    def bindings_of(self, role):
        """Those whose place exists, and the rest."""
        bound = [each for each in self.model.bindings() if each.role is role]
        return [b for b in bound if exists(b.place)], [b for b in bound if not exists(b.place)]

    def edit_role(self):
        """Adding to a role needs the right to bind it again. Its bindings in deleted places end."""
        model, roles = self.model, self.model.live(CustomRole)
        role = self.mostly((each for each in roles if self.bindings_of(each)[0]), roles)
        resource = self.pick(role.rights)
        rights = self.pick([self.some_rights(), {resource: "read"}])
        actor = self.pick(user for user, held in present(role.org.roles).items() if held >= ADMIN)
        widens = any(NEEDS[verb] > NEEDS.get(role.rights.get(each), 0) for each, verb in rights.items())
        bound, dormant = self.bindings_of(role)

        def may_widen(workspace):
            holds = any(b.place.workspace is workspace and b.is_for(actor) for b in bound + dormant)
            if holds:  # What they added would outlast their demotion.
                return role.org.admins_manage or workspace.roles.get(actor) == OWNER
            return model.manages_for_good(actor, workspace)

        allowed = not widens or all(may_widen(each.place.workspace) for each in bound)
        changed = {"id": role.id, **named(role.org), "scopes": scopes(rights)}
        if self.call(
            actor, "UpdateCustomRole", "OK" if allowed else "PERMISSION_DENIED", custom_role=changed
        ):
            self.seen["a bound role changes"] += bool(bound) and rights != role.rights
            role.rights = rights
            model.end(dormant if widens else [], actor)

    def delete_role(self):
        role = self.pick(self.model.live(CustomRole))
        bound, dormant = self.bindings_of(role)
        status = "FAILED_PRECONDITION" if bound else "OK"
        if self.call(role.org.founder, "DeleteCustomRole", status, **named(role.org), **named(role)):
            role.deleted = True
            self.model.end(dormant, role.org.founder)

    # Role bindings.

    def bind(self):
        model = self.model
        place = self.pick(filter(exists, model.every(Workspace, Project)))
        org, workspace, actor = place.org, place.workspace, self.manager(place)
        subject = self.pick([*present(org.roles), *self.within(org, Group) * 2])
        role = self.pick([*ROLES, ADMIN, *self.within(org, CustomRole)])
        ttl = self.pick([0, self.random.randrange(2, 80) * TICK])
        source = None if model.manages_outright(actor, workspace) else model.admin_binding(actor, workspace)
        expires = model.now + ttl if ttl else source.expires if source else inf
        fields = named(place) | named(subject) | (named(role) if is_custom(role) else {"role": role})
        if ttl:
            fields |= self.pick([{"ttl": {"seconds": ttl}}, {"expire_time": {"seconds": int(expires)}}])
        token, status = self.token_of(actor), self.may_give(actor, place, subject, expires)
        if reply := self.call(token, "CreateRoleBinding", status, **fields):
            self.seen["bound by a bound admin"] += bool(source)
            binding = Binding(
                id=reply.role_binding.id,
                place=place,
                subject=subject,
                role=role,
                expires=expires,
                token=token,
                source=source if source and source.expires < inf else None,
                bars_maker=bool(source),
            )
            place.bindings.append(model.add(binding))

    def unbind(self):
        live = self.model.bindings()
        sources = [each.source for each in live if each.source]
        binding = self.mostly([*live, *sources * 5], self.model.every(Binding))
        workspace = binding.place.workspace
        actor = self.manager(workspace)
        status = self.model.may_manage(actor, workspace) if binding in live else "NOT_FOUND"
        if self.call(actor, "DeleteRoleBinding", status, **named(workspace), role_binding_id=binding.id):
            self.model.end([binding], actor)

    def unbind_source(self):
        """Deletes an expiring binding whose holder has granted something on its strength."""
        source = self.pick(
            each.source for each in self.model.bindings() if each.source and exists(each.place)
        )
        owner = max(source.place.roles, key=source.place.roles.get)
        self.call(owner, "DeleteRoleBinding", **named(source.place), role_binding_id=source.id)
        self.model.end([source], owner)

    # Tokens.

    def mint(self):
        """Mints from any token, within its confines. With none named, they are inherited."""
        model, tokens = self.model, self.model.live(Token)
        parent = self.pick([*tokens, *[each for each in tokens if each.confines] * 2])
        open_ = [
            place
            for place in model.live(Org, Workspace)
            if model.sees(parent.user, place) and parent.covers(place) and not parent.is_blocked(place.org)
        ]
        workspaces = [each for each in open_ if each.workspace]
        confines = self.random.sample(workspaces, min(len(workspaces), self.pick([1, 2])))
        fields = {"workspace_ids": [each.id for each in confines]}
        if self.random.random() < 0.6:
            confines = [self.pick([None, *(each for each in open_ if not each.workspace)])]
            confines, fields = (confines, named(confines[0])) if confines[0] else ([], {})
        rights = parent.rights | self.pick([{}, {}, {"repo": "read"}])
        minted = self.call(parent, "CreateToken", name="minted", scopes=scopes(rights), **fields)
        token = Token(
            id=minted.token.id,
            user=parent.user,
            secret=minted.secret,
            rights=rights,
            parent=parent,
            confines=tuple(confines) or parent.confines,
        )
        model.add(token)

    def block(self):
        """A block also ends the org's bindings that the token made, or that a token made from it did."""
        model, org = self.model, self.pick(self.orgs)
        tokens = model.tokens_reaching(org)
        token = self.mostly((each.parent for each in tokens if each.parent in tokens), tokens)
        self.call(org.founder, "BlockOrgToken", **named(org), **named(token.user), **named(token))
        token.blocked_in.add(org)
        model.end([b for b in model.live(Binding) if b.place.org is org and token in b.token.lineage], None)

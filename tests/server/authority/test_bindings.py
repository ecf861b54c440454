"""Nobody raises themselves, or keeps access that was taken, through a group, a custom role or a binding."""

import pytest

from tests.api import ADMIN, MEMBER, VIEWER, outcome, refused
from tests.server.authority.steps import account_in, invite_to_workspace, reason, report, sweep_after
from tests.server.features.role_bindings.steps import (
    DENIED,
    FOR_AN_HOUR,
    HIDDEN,
    HOUR,
    bind,
    colleague,
    let_admins_manage,
    listed,
    new_group,
    new_role,
    role_in,
    role_of,
    set_scopes,
    unbind,
)
from tests.server.minted import mint, new_account

WAYS_TO_LOSE = ["binding deleted", "taken out of the group", "group deleted"]


@pytest.fixture
def guest(service, team):
    """An admin of the org, who is in none of its workspaces."""
    return colleague(service, team, ADMIN)


@pytest.fixture
def where(team):
    return {"workspace_id": team.workspace_id}


def admin_by_binding(team, user, how, **fields):
    """Makes the user an admin of the workspace. Returns the function that ends it in that way."""
    if how == "binding deleted":
        binding = bind(team, user_id=user.id, role=ADMIN, **fields)
        return lambda: unbind(team, binding)
    group = {"org_id": team.org_id, "group_id": new_group(team, user)}
    bind(team, group_id=group["group_id"], role=ADMIN, **fields)
    if how == "group deleted":
        return lambda: team.owner.DeleteGroup(**group)
    return lambda: team.owner.RemoveGroupMember(**group, user_id=user.id)


def test_an_org_admin_enters_no_workspace_by_making_a_group_or_a_role(team, guest):
    group_id = guest.CreateGroup(org_id=team.org_id, slug="mine").group.id
    guest.AddGroupMember(org_id=team.org_id, group_id=group_id, user_id=guest.id)
    for place in ({}, {"project_id": team.project_id}):
        with refused(HIDDEN):
            bind(team, guest, **place, group_id=group_id, role=VIEWER)
    assert role_in(team, guest) == HIDDEN


def test_widening_a_role_needs_a_lasting_admin_of_every_workspace_where_it_is_bound(service, team, guest):
    role_id = new_role(team, "write:repo", "read:backups")
    bind(team, user_id=team.viewer.id, custom_role_id=role_id)
    bind(
        team,
        guest,
        workspace_id=service.workspace(guest, team.org_id),
        user_id=guest.id,
        custom_role_id=role_id,
    )

    def widen(client, *scopes):
        return reason(lambda: set_scopes(client, team, role_id, *scopes))

    set_scopes(guest, team, role_id, "write:repo")
    assert widen(guest, "admin:repo") == widen(guest, "read:project") == "ROLE_BOUND_ELSEWHERE"
    assert widen(team.owner, "admin:repo") == "ROLE_BOUND_ELSEWHERE"
    bind(team, user_id=guest.id, role=ADMIN, **FOR_AN_HOUR)
    assert widen(guest, "admin:repo") == "ROLE_BOUND_ELSEWHERE"
    bind(team, user_id=guest.id, role=ADMIN)
    assert widen(guest.narrowed("admin:org"), "admin:repo") == "INSUFFICIENT_SCOPE"
    assert role_in(team, team.viewer) == MEMBER
    assert widen(guest, "admin:repo") == "OK" and role_in(team, team.viewer) == ADMIN


def test_an_admin_does_not_widen_a_role_that_they_hold(team):
    role_id = new_role(team, "read:repo")
    bind(
        team,
        project_id=team.project_id,
        group_id=new_group(team, team.admin, team.owner),
        custom_role_id=role_id,
    )
    with refused(DENIED, "create another role"):
        set_scopes(team.admin, team, role_id, "admin:repo")
    set_scopes(team.owner, team, role_id, "admin:repo")


def test_what_an_expiring_admin_binds_ends_no_later(service, team, guest):
    own = bind(team, user_id=guest.id, role=ADMIN, **FOR_AN_HOUR)
    for_viewer = {"user_id": team.viewer.id, "role": ADMIN}
    assert reason(lambda: bind(team, guest, **for_viewer, ttl={"seconds": HOUR + 60})) == "OUTLIVES_BINDING"
    assert bind(team, guest, **for_viewer).expire_time == own.expire_time
    assert bind(team, guest, **for_viewer, expire_time=own.expire_time).expire_time == own.expire_time
    assert bind(team, team.viewer, user_id=guest.id, role=ADMIN).expire_time == own.expire_time
    service.clock.advance(HOUR)
    assert (role_in(team, guest), role_in(team, team.viewer)) == (HIDDEN, VIEWER)


@pytest.mark.parametrize(
    "how", [*WAYS_TO_LOSE, "removed from the org", "user deleted", "deleted with the org away"]
)
def test_what_an_expiring_admin_bound_ends_early_with_their_binding_at_any_depth(service, team, guest, how):
    lose = admin_by_binding(team, guest, how, **FOR_AN_HOUR)
    bind(team, guest, user_id=team.viewer.id, role=ADMIN)
    bind(team, team.viewer, user_id=team.member.id, role=ADMIN)
    assert role_in(team, team.member) == ADMIN
    if how in WAYS_TO_LOSE:
        lose()
    elif how == "removed from the org":
        team.owner.RemoveOrgMember(org_id=team.org_id, user_id=guest.id)
    elif how == "user deleted":
        guest.DeleteUser()
    else:
        team.owner.DeleteOrg(org_id=team.org_id)
        guest.DeleteUser()
        service.operator.RestoreOrg(org_id=team.org_id)
    assert role_in(team, guest) == (
        "UNAUTHENTICATED" if "deleted" in how and how not in WAYS_TO_LOSE else HIDDEN
    )
    assert [role_in(team, each) for each in (team.viewer, team.member)] == [VIEWER, MEMBER]


def test_an_expiring_admin_gives_no_membership_and_no_invitation(team, guest, where, bob):
    invitation = team.owner.CreateWorkspaceInvitation(**where, email=bob.email, role=VIEWER).invitation
    bind(team, user_id=guest.id, role=ADMIN, **FOR_AN_HOUR)
    for name, fields in {
        "AddMember": {"user_id": new_account(guest, team.org_id), "role": VIEWER},
        "UpdateMember": {"user_id": team.viewer.id, "role": MEMBER},
        "CreateWorkspaceInvitation": {"email": guest.email, "role": VIEWER},
        "ResendWorkspaceInvitation": {"invitation_id": invitation.id},
    }.items():
        assert reason(getattr(guest, name), **where, **fields) == "OUTLIVES_BINDING"
    guest.UpdateMember(**where, user_id=team.member.id, role=VIEWER)


def test_an_invitation_is_not_carried_by_its_inviters_expiring_binding(team, guest, where):
    accept = invite_to_workspace(team.admin, team.workspace_id, guest)
    team.owner.UpdateMember(**where, user_id=team.admin.id, role=VIEWER)
    bind(team, user_id=team.admin.id, role=ADMIN, **FOR_AN_HOUR)
    assert reason(accept) == "INVITER_LOST_ROLE"
    bind(team, user_id=team.admin.id, role=ADMIN)
    assert reason(accept) == "OK"


def test_an_expiring_admin_keeps_nothing_through_a_service_account(service, team, guest):
    bind(team, user_id=guest.id, role=ADMIN, **FOR_AN_HOUR)
    with refused(DENIED, "insufficient role"):
        mint(guest, account_in(team, VIEWER))
    account_id = new_account(guest, team.org_id)
    bind(team, guest, user_id=account_id, role=ADMIN)
    bot = mint(guest, account_id)
    bind(team, bot, user_id=guest.id, role=ADMIN)
    service.clock.advance(HOUR)
    assert role_in(team, bot) == role_in(team, guest) == HIDDEN


@pytest.mark.parametrize("source", ["role", "group", "custom role", "project", "deleted workspace"])
def test_minting_for_an_account_needs_all_that_its_bindings_give(service, team, guest, where, source):
    account = mint(team.owner, new_account(team.owner, team.org_id))
    given = {"user_id": account.id, "role": MEMBER} | {
        "group": {"user_id": 0, "group_id": new_group(team, account)},
        "custom role": {"role": 0, "custom_role_id": new_role(team, "write:backups")},
        "project": {"project_id": team.project_id},
    }.get(source, {})
    bind(team, **given)
    bind(team, user_id=guest.id, role=VIEWER)
    bind(team, user_id=guest.id, custom_role_id=new_role(team, "admin:repo"))
    other_project = team.owner.CreateProject(**where, slug="other").project.id
    bind(team, project_id=other_project, user_id=guest.id, role=ADMIN)
    own = service.workspace(guest, team.org_id)
    if source == "deleted workspace":
        team.owner.DeleteWorkspace(**where)
    with refused(DENIED, "insufficient role"):
        mint(guest, account.id)
    assert outcome(guest.RotateToken, user_id=account.id, token_id=account.token_id) == DENIED
    guest.CreateToken(name="elsewhere", scopes=["read:repo"], user_id=account.id, workspace_ids=[own])
    if source != "deleted workspace":
        bind(team, user_id=guest.id, role=MEMBER)
        mint(guest, account.id)


@pytest.mark.parametrize("how", WAYS_TO_LOSE)
def test_an_admin_by_a_binding_gives_themselves_nothing(team, where, how):
    user = team.viewer
    lose = admin_by_binding(team, user, how)
    assert reason(lambda: bind(team, user, user_id=user.id, role=ADMIN)) == "SELF_GRANT"
    assert reason(user.UpdateMember, **where, user_id=user.id, role=ADMIN) == "SELF_GRANT"
    assert reason(invite_to_workspace(user, team.workspace_id, user, ADMIN)) == "INVITER_LOST_ROLE"
    bind(team, user, group_id=new_group(team, user, team.member), role=ADMIN)
    lose()
    assert (role_in(team, user), role_in(team, team.member)) == (VIEWER, ADMIN)


@pytest.mark.parametrize("how", WAYS_TO_LOSE)
def test_losing_a_binding_bars_the_account_tokens_that_its_holder_minted(team, guest, where, how):
    lose = admin_by_binding(team, guest, how)
    bot = mint(guest, account_in(team))
    bind(team, bot, user_id=guest.id, role=ADMIN)
    bind(team, bot, group_id=new_group(team, guest, team.viewer), role=MEMBER)
    lose()
    assert (role_in(team, guest), role_in(team, team.viewer)) == (HIDDEN, MEMBER)
    assert reason(bot.AddMember, **where, user_id=guest.id, role=ADMIN) == "MINTER_LOST_ROLE"


def test_losing_a_binding_voids_an_invitation_that_its_holder_kept(team, guest):
    lose = admin_by_binding(team, guest, "binding deleted")
    accept = invite_to_workspace(team.admin, team.workspace_id, guest, ADMIN)
    lose()
    assert outcome(accept) == HIDDEN


@pytest.mark.parametrize("steps_down_first", [False, True])
@pytest.mark.parametrize("how", ["demoted", "removed"])
def test_bindings_that_an_admin_prepared_are_no_way_back(team, where, how, steps_down_first):
    admin, member = team.admin, where | {"user_id": team.admin.id}
    for maker in (admin, mint(admin, account_in(team))):
        bind(team, maker, user_id=admin.id, role=ADMIN)
        bind(
            team,
            maker,
            project_id=team.project_id,
            user_id=admin.id,
            custom_role_id=new_role(team, "admin:repo"),
        )
        bind(team, maker, group_id=new_group(team, admin, team.viewer), role=ADMIN)
    if steps_down_first:
        admin.UpdateMember(**member, role=MEMBER)
    assert role_in(team, admin) == ADMIN
    team.owner.UpdateMember(**member, role=VIEWER) if how == "demoted" else team.owner.RemoveMember(**member)
    left = VIEWER if how == "demoted" else HIDDEN
    assert role_in(team, admin) == role_of(admin, project_id=team.project_id) == left
    assert role_in(team, team.viewer) == ADMIN


@pytest.mark.parametrize(("who", "left"), [("owner", HIDDEN), ("admin", ADMIN)])
def test_a_groups_binding_is_no_way_back_after_a_removal_from_the_org(service, team, who, left):
    admin, group_id = team.admin, new_group(team, team.viewer)
    bind(team, admin, group_id=group_id, role=ADMIN)
    getattr(team, who).RemoveOrgMember(org_id=team.org_id, user_id=admin.id)
    service.operator.AddOrgMember(org_id=team.org_id, user_id=admin.id, role=MEMBER)
    team.owner.AddGroupMember(org_id=team.org_id, group_id=group_id, user_id=admin.id)
    assert (role_in(team, admin), role_in(team, team.viewer)) == (left, ADMIN)


def test_an_invitation_that_rests_on_the_orgs_setting_is_no_way_back_for_a_demoted_org_admin(team, guest):
    let_admins_manage(team)
    bot = mint(guest, new_account(team.owner, team.org_id, role=ADMIN), ["admin:workspace"])
    accept = invite_to_workspace(bot, team.workspace_id, guest, ADMIN)
    team.owner.UpdateOrgMember(org_id=team.org_id, user_id=guest.id, role=MEMBER)
    assert (outcome(accept), role_in(team, guest)) == ("NOT_FOUND", HIDDEN)


def test_a_binding_that_already_bars_one_user_ends_when_it_must_bar_another(team, where):
    account_id = new_account(team.owner, team.org_id)
    bind(team, user_id=account_id, role=ADMIN)
    bind(team, mint(team.admin, account_id), group_id=new_group(team, team.admin), role=ADMIN)
    team.owner.RemoveMember(**where, user_id=team.admin.id)
    assert role_in(team, team.admin) == HIDDEN


def test_an_admin_who_swaps_their_membership_for_a_group_keeps_its_role(team, where):
    bind(team, team.admin, group_id=new_group(team, team.admin), role=ADMIN)
    team.admin.RemoveMember(**where, user_id=team.admin.id)
    assert role_in(team, team.admin) == ADMIN


def test_a_demotion_leaves_what_others_gave(team, where):
    bind(team, user_id=team.admin.id, role=MEMBER)
    team.owner.RemoveMember(**where, user_id=team.admin.id)
    assert role_in(team, team.admin) == MEMBER


@pytest.mark.parametrize("lost", ["the workspace", "the org"])
def test_a_barred_account_token_gives_nothing_by_a_binding_a_group_or_a_role(team, where, lost):
    admin, group_id, role_id = team.admin, new_group(team), new_role(team, "read:repo")
    account_id = account_in(team) if lost == "the workspace" else new_account(admin, team.org_id, role=ADMIN)
    bot = mint(admin, account_id)
    bind(team, group_id=group_id, custom_role_id=role_id)
    if lost == "the workspace":
        team.owner.UpdateMember(**where, user_id=admin.id, role=VIEWER)
    else:
        let_admins_manage(team)
        team.owner.UpdateOrgMember(org_id=team.org_id, user_id=admin.id, role=MEMBER)
    for call in (
        lambda: bind(team, bot, user_id=admin.id, role=ADMIN),
        lambda: bind(team, bot, project_id=team.project_id, user_id=admin.id, role=ADMIN),
        lambda: bot.AddGroupMember(org_id=team.org_id, group_id=group_id, user_id=admin.id),
        lambda: set_scopes(bot, team, role_id, "admin:repo"),
    ):
        assert reason(call) == "MINTER_LOST_ROLE"


def test_a_leak_report_ends_the_bindings_that_the_token_made_at_any_depth(service, team, guest):
    leaked, kept = (
        mint(team.admin, team.admin.id),
        bind(team, team.admin, user_id=team.viewer.id, role=MEMBER),
    )
    between = mint(leaked, leaked.id)
    bind(team, leaked, user_id=guest.id, role=ADMIN, ttl={"seconds": 100 * 86400})
    bind(team, guest, user_id=team.viewer.id, role=ADMIN)
    bind(team, mint(between, account_in(team)), group_id=new_group(team, guest), role=MEMBER)
    team.admin.RevokeToken(token_id=between.token_id)
    sweep_after(service, 31)
    assert role_in(team, guest) == ADMIN
    report(service, leaked)
    assert listed(team) == {kept.id}
    assert (role_in(team, guest), role_in(team, team.viewer)) == (HIDDEN, MEMBER)


def test_removing_a_person_with_their_account_tokens_ends_the_bindings_that_those_made(team, guest):
    bind(team, mint(team.admin, account_in(team)), user_id=guest.id, role=MEMBER)
    team.owner.RemoveOrgMember(org_id=team.org_id, user_id=team.admin.id, revoke_account_tokens=True)
    assert role_in(team, guest) == HIDDEN


def test_a_restore_undoes_no_loss_of_a_binding(service, team, guest, where):
    lose = admin_by_binding(team, guest, "taken out of the group")
    bot = mint(guest, account_in(team))
    bind(team, bot, user_id=guest.id, role=ADMIN)
    team.owner.DeleteWorkspace(**where)
    lose()
    service.operator.RestoreWorkspace(**where)
    assert role_in(team, guest) == HIDDEN
    assert reason(lambda: bind(team, bot, user_id=guest.id, role=ADMIN)) == "MINTER_LOST_ROLE"


def test_only_an_owner_lets_admins_manage_workspaces_and_a_full_mask_leaves_it(team):
    def is_on():
        return team.viewer.GetOrgSettings(org_id=team.org_id).settings.admins_manage_workspaces

    for on in (True, False):
        with refused(DENIED, "insufficient role"):
            let_admins_manage(team, on, team.admin)
        team.admin.UpdateOrgSettings(settings={"org_id": team.org_id}, update_mask={"paths": ["*"]})
        assert is_on() != on
        let_admins_manage(team, on)
        assert is_on() == on


def test_the_setting_lets_org_admins_manage_who_is_in_a_workspace_and_opens_no_data(
    service, team, guest, where
):
    plain = colleague(service, team)
    assert outcome(guest.ListMembers, **where) == HIDDEN
    let_admins_manage(team)
    assert outcome(plain.ListMembers, **where) == HIDDEN
    binding = bind(team, guest, project_id=team.project_id, user_id=plain.id, role=MEMBER)
    assert guest.ListRoleBindings(**where).role_bindings == [binding]
    guest.DeleteRoleBinding(**where, role_binding_id=binding.id)
    assert invite_to_workspace(guest, team.workspace_id, plain)().role == MEMBER
    guest.UpdateMember(**where, user_id=plain.id, role=VIEWER)
    guest.RemoveMember(**where, user_id=plain.id)

    assert role_in(team, guest) == role_in(team, guest, "admin:workspace") == HIDDEN
    assert outcome(guest.GetWorkspace, **where) == outcome(guest.ListProjects, **where) == HIDDEN
    assert outcome(guest.TransferWorkspace, **where, new_owner_id=team.admin.id) == HIDDEN
    assert outcome(guest.RemoveMember, **where, user_id=team.owner.id) == DENIED
    with refused(DENIED, "insufficient role"):
        mint(guest, account_in(team, VIEWER))
    accept = invite_to_workspace(guest, team.workspace_id, plain)
    let_admins_manage(team, False)
    assert outcome(guest.ListMembers, **where) == HIDDEN and reason(accept) == "INVITER_LOST_ROLE"

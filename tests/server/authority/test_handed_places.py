"""Rule 4: nothing that an org hands to a person keeps them from leaving, or from deleting their user."""

import pytest

from identity.server.directory.first_operator import ensure_operator
from tests.api import ADMIN, MEMBER, OWNER, outcome, refused
from tests.server.authority.steps import allow_only_the_office, new_operator
from tests.server.minted import new_account, works


@pytest.fixture
def handed(service, ann, bob):
    """An org that Ann made and left to Bob."""
    org_id = service.org(ann, {bob: MEMBER})
    new_account(ann, org_id, role=ADMIN)
    ann.UpdateOrgMember(org_id=org_id, user_id=bob.id, role=OWNER)
    ann.RemoveOrgMember(org_id=org_id, user_id=ann.id)
    return org_id


def is_deleted(service, org_id):
    return service.sql("SELECT deleted_unix IS NOT NULL FROM koder_id.org WHERE id = %s", org_id)[0][0]


def test_a_member_who_was_handed_a_workspace_and_is_locked_out_leaves_and_deletes_their_user(service, team):
    team.owner.TransferWorkspace(workspace_id=team.workspace_id, new_owner_id=team.member.id)
    allow_only_the_office(service, team.org_id)
    team.member.RemoveOrgMember(org_id=team.org_id, user_id=team.member.id)
    team.member.DeleteUser()
    owners = service.sql("SELECT owner_id FROM koder_id.workspace WHERE id = %s", team.workspace_id)
    assert owners == [(team.owner.id,)] and not works(team.member)


def test_a_locked_out_last_owner_leaves_the_org_to_its_senior_person(service, handed, bob):
    member, admin = service.user(), service.user()
    service.operator.AddOrgMember(org_id=handed, user_id=member.id, role=MEMBER)
    service.operator.AddOrgMember(org_id=handed, user_id=admin.id, role=ADMIN)
    allow_only_the_office(service, handed)
    bob.RemoveOrgMember(org_id=handed, user_id=bob.id)
    owners = "SELECT user_id FROM koder_id.org_member WHERE org_id = %s AND role = 'owner'"
    assert service.sql(owners, handed) == [(admin.id,)] and outcome(bob.DeleteUser) == "OK"


@pytest.mark.parametrize("all_suspended", [False, True])
def test_a_suspended_person_becomes_the_owner_only_if_nobody_is_active(service, handed, bob, all_suspended):
    member, admin = service.user(), service.user()
    service.operator.AddOrgMember(org_id=handed, user_id=member.id, role=MEMBER)
    service.operator.AddOrgMember(org_id=handed, user_id=admin.id, role=ADMIN)
    for user in (admin, member)[: 1 + all_suspended]:
        service.operator.SuspendUser(user_id=user.id)
    allow_only_the_office(service, handed)
    bob.RemoveOrgMember(org_id=handed, user_id=bob.id)
    owners = "SELECT user_id FROM koder_id.org_member WHERE org_id = %s AND role = 'owner'"
    assert service.sql(owners, handed) == [((admin if all_suspended else member).id,)]


def test_with_no_other_person_the_org_is_deleted(service, handed, bob):
    allow_only_the_office(service, handed)
    bob.RemoveOrgMember(org_id=handed, user_id=bob.id)
    assert is_deleted(service, handed) and works(bob)


def test_a_locked_out_owner_of_an_org_that_nobody_else_uses_deletes_their_user(service, ann, bob):
    org_id = service.org(ann, {bob: OWNER})
    ann.RemoveOrgMember(org_id=org_id, user_id=ann.id)
    allow_only_the_office(service, org_id)
    bob.DeleteUser()
    assert is_deleted(service, org_id)


def test_a_last_owner_who_is_not_locked_out_makes_another_first(handed, bob):
    with refused("FAILED_PRECONDITION", "last owner"):
        bob.RemoveOrgMember(org_id=handed, user_id=bob.id)


def test_a_token_that_the_founders_own_policy_refuses_cannot_delete_the_org(service, ann):
    allow_only_the_office(service, org_id := service.org(ann))
    with refused("FAILED_PRECONDITION", "last owner"):
        ann.RemoveOrgMember(org_id=org_id, user_id=ann.id)
    with refused("PERMISSION_DENIED", "access policy"):
        ann.DeleteUser()


def test_the_last_operator_cannot_delete_the_system_org_by_leaving_it(new_service):
    service, delivered = new_service(), []
    org_id, heir = service.operator.ResolvePath(path="admin").org_id, new_operator(service)
    heir.RemoveOperator(user_id=service.operator.id)
    ensure_operator(service.installation.admin_url, delivered.append, new_token=True)
    heir = heir.using(delivered[0])
    heir.crossing().CreateAccessPolicy(org_id=org_id, name="repos", allowed_resources=["repo"])
    with refused("FAILED_PRECONDITION", "last owner"):
        heir.RemoveOrgMember(org_id=org_id, user_id=heir.id)

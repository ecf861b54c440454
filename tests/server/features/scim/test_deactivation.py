"""`active: false`, and all that can happen to a person and their workspaces until `true`."""

import pytest

from tests.api import ADMIN, MEMBER, OWNER, VIEWER, outcome, refused
from tests.server.features.retention.steps import DAY, purge_after
from tests.server.features.scim.directory import Directory, members, reads


@pytest.fixture
def person(directory):
    return directory.person()


def rows_of(service, person):
    return service.sql(
        """SELECT org_id, role, joined_unix FROM koder_id.org_member WHERE user_id = %s UNION ALL
        SELECT workspace_id, role, joined_unix FROM koder_id.workspace_member WHERE koder_user_id = %s
        ORDER BY 1""",
        person.id,
        person.id,
    )


def role_in(person, workspace_id):
    return person.GetMember(workspace_id=workspace_id, user_id=person.id).member.role


def test_it_ends_all_access_on_every_replica_and_true_gives_it_all_back(service, directory, person):
    owner, org_id = directory.owner, directory.org_id
    elsewhere = service.workspace(person, service.org(person))
    outside = rows_of(service, person)
    joined, bound, grouped = (service.workspace(owner, org_id) for _ in range(3))
    owned = service.workspace(person, org_id, {owner: VIEWER})
    owner.AddMember(workspace_id=joined, user_id=person.id, role=ADMIN)
    owner.CreateRoleBinding(workspace_id=bound, user_id=person.id, role=VIEWER)
    owner.CreateRoleBinding(
        workspace_id=grouped, group_id=int(group_id := directory.group(person.id)), role=VIEWER
    )
    before, places, replica = rows_of(service, person), (joined, bound, grouped, owned), service.replica()
    try:
        there = person.on(replica)
        assert {reads(there, each) for each in places} == {"OK"}
        directory.set_active(person, False)
        assert (
            {reads(there, each) for each in places} == {outcome(there.GetOrg, org_id=org_id)} == {"NOT_FOUND"}
        )
        assert rows_of(service, person) == [row for row in outside if row[0] != org_id]
        assert reads(there, elsewhere) == "OK"
        assert owner.GetWorkspace(workspace_id=owned).workspace.owner_id == person.id
        assert directory.members_of(group_id) == {str(person.id)}
        directory.set_active(person, True)
        assert {reads(there, each) for each in places} == {"OK"}
        assert rows_of(service, person) == before
    finally:
        replica.stop()


def test_groups_can_change_meanwhile(service, directory, person):
    old, new = (service.workspace(directory.owner, directory.org_id) for _ in range(2))
    left = directory.group(person.id)
    directory.set_active(person, False)
    for workspace_id, group_id in ((old, left), (new, directory.group(person.id))):
        directory.owner.CreateRoleBinding(workspace_id=workspace_id, group_id=int(group_id), role=VIEWER)
    directory.patch(f"/Groups/{left}", {"op": "remove", "path": "members", "value": members(person.id)})
    assert reads(person, new) == "NOT_FOUND"
    directory.set_active(person, True)
    assert (reads(person, old), reads(person, new)) == ("NOT_FOUND", "OK")


def test_only_true_activates(service, directory):
    person = service.user(email=directory.address())
    directory.create(person.email, active=False)
    directory.patch(f"/Users/{person.id}", {"op": "remove", "path": "active"})
    assert rows_of(service, person) == []
    directory.set_active(person, True)
    person.GetOrg(org_id=directory.org_id)


def test_an_owner_is_neither_deactivated_nor_removed(directory, person):
    directory.owner.UpdateOrgMember(org_id=directory.org_id, user_id=person.id, role=OWNER)
    directory.create(directory.owner.email, active=False, status=403)
    assert "owner" in directory.set_active(person, False, status=403)["detail"]
    directory.send("DELETE", f"/Users/{person.id}", status=403)
    assert directory.get(f"/Users/{person.id}")["active"] is True
    person.GetOrg(org_id=directory.org_id)


def test_no_invitation_or_operator_brings_them_back(service, directory, person):
    owner, org_id = directory.owner, directory.org_id
    earlier = owner.CreateOrgInvitation(org_id=org_id, email=person.email, role=ADMIN).code
    directory.set_active(person, False)
    assert outcome(person.AcceptInvitation, code=earlier) == "NOT_FOUND"
    workspace_id = service.workspace(owner, org_id)
    later = owner.CreateWorkspaceInvitation(workspace_id=workspace_id, email=person.email, role=VIEWER).code
    with refused("FAILED_PRECONDITION", "deactivated"):
        person.AcceptInvitation(code=later)
    with refused("FAILED_PRECONDITION", "deactivated"):
        service.operator.AddOrgMember(org_id=org_id, user_id=person.id, role=MEMBER)


def test_what_a_deactivated_admin_prepared_lets_nobody_in(service, directory, person, ann):
    directory.owner.UpdateOrgMember(org_id=directory.org_id, user_id=person.id, role=ADMIN)
    held, unused, group_id = directory.mint(person).secret, directory.create()["id"], directory.group()
    code = person.CreateOrgInvitation(org_id=directory.org_id, email=ann.email, role=ADMIN).code
    directory.set_active(person, False)
    assert outcome(ann.AcceptInvitation, code=code) == "FAILED_PRECONDITION"
    as_them = {"token": held, "status": 403}
    directory.set_active(person, True, **as_them)
    directory.create(**as_them)
    directory.patch(
        f"/Groups/{group_id}", {"op": "add", "path": "members", "value": members(unused)}, **as_them
    )
    directory.patch(
        f"/Users/{unused}", {"op": "add", "path": "userName", "value": directory.address()}, **as_them
    )
    directory.send("DELETE", f"/Users/{person.id}", status=204, token=held)
    directory.create(person.email, **as_them)
    assert rows_of(service, person) == []


def test_what_an_expiring_admin_bound_ends_when_they_are_deactivated(service, directory, person):
    workspace_id, other = service.workspace(directory.owner, directory.org_id), directory.person()
    where = {"workspace_id": workspace_id}
    directory.owner.CreateRoleBinding(**where, user_id=person.id, role=ADMIN, ttl={"seconds": 3600})
    person.CreateRoleBinding(**where, user_id=other.id, role=VIEWER)
    assert reads(other, workspace_id) == "OK"
    directory.set_active(person, False)
    assert reads(other, workspace_id) == "NOT_FOUND"


def test_a_review_goes_on_past_workspaces_whose_only_member_is_deactivated(service, directory, person):
    owner, org_id = directory.owner, directory.org_id
    ids = sorted(service.workspace(person, org_id) for _ in range(9))
    for workspace_id in (ids[4], ids[8]):
        person.AddMember(workspace_id=workspace_id, user_id=owner.id, role=VIEWER)
    directory.set_active(person, False)
    assert [each.workspace_id for each in owner.every("ListAccess", org_id=org_id, page_size=1)] == ids[4::4]


def test_a_token_that_is_barred_in_a_workspace_gives_no_role_back_there(service, directory, person):
    owner, admin = directory.owner, directory.person()
    owner.UpdateOrgMember(org_id=directory.org_id, user_id=admin.id, role=ADMIN)
    workspace_id = service.workspace(owner, directory.org_id, {admin: ADMIN, person: ADMIN})
    held = directory.mint(admin).secret
    directory.set_active(person, False)
    owner.RemoveMember(workspace_id=workspace_id, user_id=admin.id)
    directory.set_active(person, True, token=held, status=403)
    assert rows_of(service, person) == []


@pytest.mark.parametrize("how", ["transfer", "restore"])
def test_an_owner_whose_workspace_has_passed_on_returns_as_an_admin(service, directory, person, how):
    owner = directory.owner
    workspace_id = service.workspace(person, directory.org_id, {owner: MEMBER})
    directory.set_active(person, False)
    if how == "transfer":
        service.operator.crossing().TransferWorkspace(workspace_id=workspace_id, new_owner_id=owner.id)
    else:
        owner.DeleteWorkspace(workspace_id=workspace_id)
        service.operator.RestoreWorkspace(workspace_id=workspace_id)
    directory.set_active(person, True)
    assert (role_in(owner, workspace_id), role_in(person, workspace_id)) == (OWNER, ADMIN)


def test_a_restore_gives_a_workspace_back_only_to_the_active(service, directory, person):
    early, late = (service.workspace(directory.owner, directory.org_id, {person: VIEWER}) for _ in range(2))
    for workspace_id in (early, late):
        directory.owner.DeleteWorkspace(workspace_id=workspace_id)
    directory.set_active(person, False)
    service.operator.RestoreWorkspace(workspace_id=early)
    assert rows_of(service, person) == []
    directory.set_active(person, True)
    assert len(rows_of(service, person)) == 2
    service.operator.RestoreWorkspace(workspace_id=late)
    assert (reads(person, early), reads(person, late)) == ("OK", "OK")


def test_a_role_from_before_they_last_joined_is_not_revived(service, directory, person):
    workspace_id = service.workspace(directory.owner, directory.org_id, {person: VIEWER})
    directory.owner.DeleteWorkspace(workspace_id=workspace_id)
    directory.send("DELETE", f"/Users/{person.id}", status=204)
    directory.create(person.email, active=False)
    directory.set_active(person, True)
    service.operator.RestoreWorkspace(workspace_id=workspace_id)
    assert reads(person, workspace_id) == "NOT_FOUND"


def test_a_restored_org_keeps_them_out(service, directory, person):
    directory.set_active(person, False)
    directory.owner.DeleteOrg(org_id=directory.org_id)
    service.operator.RestoreOrg(org_id=directory.org_id)
    assert rows_of(service, person) == []


@pytest.mark.parametrize("by", ["scim", "api"])
def test_removal_passes_their_workspaces_on_and_ends_their_roles(service, directory, person, by):
    owner, org_id = directory.owner, directory.org_id
    shared, alone = service.workspace(person, org_id, {owner: VIEWER}), service.workspace(person, org_id)
    group_id = directory.group(person.id)
    directory.set_active(person, False)
    if by == "scim":
        directory.send("DELETE", f"/Users/{person.id}", status=204)
    else:
        owner.RemoveOrgMember(org_id=org_id, user_id=person.id)
    assert role_in(owner, shared) == OWNER
    assert alone not in [each.id for each in owner.every("ListOrgWorkspaces", org_id=org_id)]
    directory.create(person.email)
    directory.set_active(person, False)
    directory.set_active(person, True)
    assert (len(rows_of(service, person)), directory.members_of(group_id)) == (1, set())


@pytest.mark.parametrize("steps", ["off delete restore on", "delete off restore on", "off delete on restore"])
def test_a_deleted_user_is_a_member_again_once_both_restored_and_active(service, directory, person, steps):
    service.workspace(directory.owner, directory.org_id, {person: VIEWER})
    before = rows_of(service, person)
    actions = {
        "off": lambda: directory.set_active(person, False),
        "on": lambda: directory.set_active(person, True),
        "delete": person.DeleteUser,
        "restore": lambda: service.operator.RestoreUser(user_id=person.id),
    }
    for position, step in enumerate(steps.split()):
        actions[step]()
        assert rows_of(service, person) == (before if position == 3 else [])


def test_they_can_delete_their_account_and_the_orgs_window_and_the_purge_apply(new_service):
    service = new_service()
    with Directory(service) as directory:
        person, owner, org_id = directory.person(), directory.owner, directory.org_id
        workspace_id = service.workspace(person, org_id, {owner: VIEWER})
        window = {"org_id": org_id, "retention": {"seconds": 60 * DAY}}
        owner.UpdateOrgSettings(settings=window, update_mask={"paths": ["retention"]})
        directory.set_active(person, False)
        person.DeleteUser()
        assert role_in(owner, workspace_id) == OWNER
        window["retention"] = {"seconds": DAY}
        owner.UpdateOrgSettings(settings=window, update_mask={"paths": ["retention"]})
        for days, records in ((45, 1), (65, 0)):
            purge_after(service, days)
            assert directory.get("/Users")["totalResults"] == records
        assert service.sql("SELECT * FROM koder_id.deactivated_member") == []


def test_a_membership_that_an_older_release_added_or_removed_is_put_right(service, directory, person):
    directory.set_active(person, False)
    service.sql("INSERT INTO koder_id.org_member VALUES (%s, %s, 'viewer', 1)", directory.org_id, person.id)
    directory.set_active(person, False)
    assert rows_of(service, person) == []
    directory.set_active(person, True)
    service.sql("DELETE FROM koder_id.org_member WHERE user_id = %s", person.id)
    directory.set_active(person, False)
    directory.set_active(person, True)
    assert [row[:2] for row in rows_of(service, person)] == [(directory.org_id, "member")]

import json

import psycopg
import pytest

from identity.server.primitives import metrics
from tests.api import MEMBER, VIEWER, refused
from tests.service import unique


def summary(events):
    return [(event.action, event.resource) for event in events]


def test_an_orgs_admin_sees_its_changes_newest_first(team):
    team.admin.UpdateMember(workspace_id=team.workspace_id, user_id=team.member.id, role=VIEWER)
    team.admin.UpdateOrg(org={"id": team.org_id, "display_name": "A private name"})
    events = team.admin.every("ListAuditEvents", org_id=team.org_id, page_size=4)
    renamed, demoted, *_, created = events
    assert summary([renamed, demoted, created]) == [
        ("update", "org"),
        ("update", "workspace_member"),
        ("create", "org"),
    ]
    assert (demoted.actor_user_id, demoted.target_user_id) == (team.admin.id, team.member.id)
    assert (demoted.resource_id, demoted.token_id) == (team.workspace_id, team.admin.token_id)
    assert list(renamed.payload["fields"]) == ["display_name"] and "private" not in str(events)
    assert len({event.id for event in events}) == len(events)
    with refused("PERMISSION_DENIED", "insufficient role"):
        team.member.ListAuditEvents(org_id=team.org_id)


def test_a_user_sees_the_events_where_they_are_actor_or_target(team):
    team.viewer.UpdateUser(user={"display_name": "Vi"})
    events = team.viewer.every("ListAuditEvents", page_size=2)
    assert summary(events)[:2] == [("update", "user"), ("create", "workspace_member")]
    assert summary(events).count(("update", "user")) == 1
    assert all(team.viewer.id in (event.actor_user_id, event.target_user_id) for event in events)


def test_a_refused_change_and_one_that_changes_nothing_leave_no_row(ann, bob):
    before = ann.ListAuditEvents()
    with refused("ALREADY_EXISTS"):
        ann.UpdateUser(user={"handle": bob.handle})
    ann.UpdateUser(user={"handle": ann.handle})
    assert ann.ListAuditEvents() == before


@pytest.mark.parametrize("url", ["database_url", "admin_url"])
@pytest.mark.parametrize(
    "statement", ["UPDATE koder_id.audit_log SET action = 'create'", "DELETE FROM koder_id.audit_log"]
)
def test_no_role_that_serves_can_change_a_row(service, url, statement):
    with (
        psycopg.connect(getattr(service.installation, url)) as connection,
        pytest.raises(psycopg.errors.InsufficientPrivilege),
    ):
        connection.execute(statement)


def test_a_change_commits_without_its_row_but_a_crossing_does_not_run(new_service):
    service = new_service()
    ann, failures = service.user(), metrics.AUDIT_FAILURES._value.get()
    service.sql("ALTER TABLE koder_id.audit_log ADD CONSTRAINT broken CHECK (false) NOT VALID")
    ann.UpdateUser(user={"display_name": "Ann"})
    assert metrics.AUDIT_FAILURES._value.get() == failures + 1
    with refused("INTERNAL"):
        service.operator.crossing().UpdateUser(user={"id": ann.id, "display_name": "Other"})
    assert ann.GetUser().user.display_name == "Ann"


@pytest.mark.parametrize("broken", [False, True])
def test_a_batch_of_changes_has_a_row_for_each_or_commits_without_them(new_service, broken):
    service = new_service()
    ann, bob = service.user(), service.user()
    org_id = service.org(ann, {bob: MEMBER})
    ids = {service.workspace(ann, org_id, {bob: MEMBER}) for _ in range(3)}
    failures = metrics.AUDIT_FAILURES._value.get()
    if broken:
        service.sql("ALTER TABLE koder_id.audit_log ADD CONSTRAINT b CHECK (resource !~ '^work') NOT VALID")
    ann.RemoveOrgMember(org_id=org_id, user_id=bob.id)
    query = "SELECT resource_id FROM koder_id.audit_log WHERE action = 'delete' AND target_user_id = %s"
    assert {id_ for (id_,) in service.sql(query, bob.id)} == ({org_id} if broken else {org_id, *ids})
    assert metrics.AUDIT_FAILURES._value.get() == failures + 3 * broken
    assert not bob.every("ListOrgs")


def test_an_operator_is_an_outsider_until_they_give_a_reason_and_the_org_sees_it(service, team):
    where = {"workspace_id": team.workspace_id}
    for outsider in (
        service.operator,
        service.operator.narrowed("admin:workspace", "write:system").crossing(),
    ):
        with refused("NOT_FOUND"):
            outsider.GetWorkspace(**where)
    assert service.operator.crossing("ticket 12").GetWorkspace(**where).workspace.org_id == team.org_id
    event = team.admin.ListAuditEvents(org_id=team.org_id).events[0]
    assert (event.action, event.actor_user_id) == ("read_admin", service.operator.id)
    assert (event.payload["reason"], event.resource_id) == ("ticket 12", team.workspace_id)


def test_a_crossing_that_fails_is_still_on_record(service, ann, bob):
    reason = unique("why")
    with refused("ALREADY_EXISTS"):
        service.operator.crossing(reason).UpdateUser(user={"id": ann.id, "handle": bob.handle})
    assert ann.ListAuditEvents().events[0].payload["reason"] == reason


def test_a_removed_operator_can_no_longer_cross(service, ann, bob):
    (system,) = [org for org in service.operator.every("ListOrgs") if org.slug == "admin"]
    service.operator.AddOrgMember(org_id=system.id, user_id=ann.id, role=VIEWER)
    minted = service.operator.crossing().CreateToken(name="t", scopes=["admin:system"], user_id=ann.id)
    deputy = ann.using(minted.secret)
    assert deputy.crossing().GetUser(user_id=bob.id).user.email == bob.email
    service.operator.RemoveOrgMember(org_id=system.id, user_id=ann.id)
    with refused("NOT_FOUND"):
        deputy.crossing().GetUser(user_id=bob.id)
    with refused("PERMISSION_DENIED", "insufficient role"):
        deputy.ListUsers()


def exported(client, **request):
    return [
        json.loads(line) for part in client.ExportAuditEvents(**request) for line in part.lines.splitlines()
    ]


def test_each_filter_keeps_just_the_events_that_match_it(team):
    team.admin.UpdateMember(workspace_id=team.workspace_id, user_id=team.member.id, role=VIEWER)
    for where in ({"org_id": team.org_id}, {}):
        everything = team.owner.every("ListAuditEvents", **where)
        middle = everything[3].create_time
        for filter_, matches in [
            ({"actor_user_id": team.owner.id}, lambda e: e.actor_user_id == team.owner.id),
            ({"target_user_id": team.member.id}, lambda e: e.target_user_id == team.member.id),
            ({"action": " Create"}, lambda e: e.action == "create"),
            ({"resource": "Workspace_member"}, lambda e: e.resource == "workspace_member"),
            ({"resource_id": team.project_id}, lambda e: e.resource_id == team.project_id),
            ({"action": "create", "resource": "org"}, lambda e: summary([e]) == [("create", "org")]),
            ({"start_time": middle}, everything[:4].__contains__),
            ({"end_time": middle}, everything[4:].__contains__),
        ]:
            found = team.owner.every("ListAuditEvents", **where, filter=filter_, page_size=3)
            assert found == list(filter(matches, everything)) and 0 < len(found) < len(everything), filter_
        assert not team.owner.ListAuditEvents(**where, filter={"actor_user_id": 0}).events


def test_a_filter_shows_nothing_that_the_caller_could_not_see(service, ann, team):
    for where in ({}, {"org_id": service.org(ann)}):
        for field, id_ in [
            ("actor_user_id", team.owner.id),
            ("target_user_id", team.member.id),
            ("resource_id", team.project_id),
        ]:
            assert not ann.ListAuditEvents(**where, filter={field: id_}).events
            assert not exported(ann, **where, filter={field: id_})


def test_a_filter_that_can_match_nothing_is_refused(ann):
    with refused("INVALID_ARGUMENT", "filter.action must be one of create"):
        ann.ListAuditEvents(filter={"action": "created"})
    with refused("INVALID_ARGUMENT", "filter.end_time must"):
        ann.ListAuditEvents(filter={"start_time": {"seconds": 2}, "end_time": {"seconds": 1}})


def test_an_export_has_the_lists_events_with_ids_as_strings(service, ann):
    large = service.user(user_id=2**62 + ann.id)
    org_id = service.org(ann, {large: MEMBER})
    listed, lines = ann.every("ListAuditEvents", org_id=org_id), exported(ann, org_id=org_id, page_size=2)
    assert [line["id"] for line in lines] == [str(event.id) for event in listed] and len(lines) > 2
    assert (lines[0]["target_user_id"], lines[0]["payload"]) == (str(large.id), {"role": "member"})
    assert lines[0]["create_time"].startswith(listed[0].create_time.ToJsonString().removesuffix("Z"))
    with refused("PERMISSION_DENIED", "insufficient role"):
        exported(large, org_id=org_id)

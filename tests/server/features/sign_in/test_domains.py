"""A domain lets the people who were imported or provisioned claim their accounts."""

from types import SimpleNamespace

import pytest

from identity.server.features.sign_in import domains
from identity.v1.sign_in_pb2 import SIGN_UP_OFF
from tests.api import outcome, refused
from tests.server.authority.steps import new_operator
from tests.server.features.retention.steps import purge_after
from tests.server.features.sign_in.provider import Provider
from tests.server.minted import race, works
from tests.service import unique


@pytest.fixture
def d(service, ann):
    domain, org_id = f"{unique('corp')}.example", service.org(ann)
    provider = Provider(service).trusted(sign_up=SIGN_UP_OFF)
    maker = service.operator.narrowed("admin:system")
    maker.AssignDomain(org_id=org_id, domain=f"@{domain.upper()}", issuer=provider.issuer)
    user = service.user(email=f"bob@{domain}")

    def sign_in(by=provider, sub="bob", **changes):
        return by.session(sub, **{"email": f"Bob@{domain}", "email_verified": True} | changes)

    return SimpleNamespace(
        name=domain, org_id=org_id, provider=provider, maker=maker, user=user, sign_in=sign_in
    )


def test_a_verified_address_claims_the_account_once(d):
    session = d.sign_in()
    assert (session.id, session.reply.user_created) == (d.user.id, False)
    assert d.provider.session("bob").id == d.user.id
    assert outcome(d.sign_in, sub="someone who now has the address") == "PERMISSION_DENIED"


def test_entra_vouches_for_an_address_with_xms_edov(d):
    assert outcome(d.sign_in, email_verified=None, xms_edov=False) == "PERMISSION_DENIED"
    assert d.sign_in(email_verified=None, xms_edov=True).id == d.user.id


def test_nothing_else_claims_it(service, d):
    assert outcome(d.sign_in, email_verified=False) == "PERMISSION_DENIED"
    assert outcome(d.sign_in, by=Provider(service).trusted(sign_up=SIGN_UP_OFF)) == "PERMISSION_DENIED"
    below = service.user(email=f"eve@sub.{d.name}")
    assert outcome(d.sign_in, email=below.email) == "PERMISSION_DENIED"
    assert not d.user.every("ListIdentityLinks") and not below.every("ListIdentityLinks")


CHANGES = {
    "an operator": lambda service, d, ann: service.operator.GrantOperator(user_id=d.user.id),
    "linked": lambda service, d, ann: Provider(service).trusted().link(d.user.id, "other"),
    "suspended": lambda service, d, ann: service.operator.SuspendUser(user_id=d.user.id),
    "deleted": lambda service, d, ann: d.user.DeleteUser(),
    "no issuer": lambda service, d, ann: service.operator.AssignDomain(org_id=d.org_id, domain=d.name),
    "unassigned": lambda service, d, ann: service.operator.UnassignDomain(domain=d.name),
    "org deleted": lambda service, d, ann: ann.DeleteOrg(org_id=d.org_id),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nor_is_it_claimed_once_it_is(service, d, ann, change):
    CHANGES[change](service, d, ann)
    assert outcome(d.sign_in) in ("PERMISSION_DENIED", "UNAUTHENTICATED")
    assert not service.sql("SELECT 1 FROM koder_id.identity_link WHERE issuer = %s", d.provider.issuer)


def test_two_first_sign_ins_at_once_both_get_the_account(service, d):
    assert {each.id for each in race(service, d.sign_in, d.sign_in)} == {d.user.id}


def test_an_address_that_changes_meanwhile_claims_nothing(service, d):
    change = {"user": {"id": d.user.id, "email": f"robert@{d.name}"}, "update_mask": {"paths": ["email"]}}
    _, claimed = race(
        service, lambda: service.operator.crossing().UpdateUser(**change), lambda: outcome(d.sign_in)
    )
    assert claimed == "PERMISSION_DENIED"


def test_an_org_has_a_limit_of_domains(service, d, monkeypatch):
    monkeypatch.setattr(domains, "MAX_DOMAINS", 1)
    assert outcome(d.maker.AssignDomain, org_id=d.org_id, domain=f"a.{d.name}") == "RESOURCE_EXHAUSTED"


def test_a_used_token_claims_nothing(service, d):
    token = d.provider.token("bob", email=d.user.email, email_verified=True)
    service.anonymous.SignIn(id_token=token)
    d.user.UnlinkIdentity(link_id=d.user.every("ListIdentityLinks")[0].id)
    assert outcome(service.anonymous.SignIn, id_token=token) == "UNAUTHENTICATED"
    assert not d.user.every("ListIdentityLinks")


def test_a_leak_report_takes_back_the_domain_and_all_that_it_claimed(service, d, ann):
    session = d.sign_in()
    minted = session.narrowed("read:user")
    service.anonymous.ReportLeakedToken(secret=d.maker.token)
    assert not works(session) and not works(minted) and works(d.user)
    assert not ann.every("ListOrgDomains", org_id=d.org_id) and outcome(d.sign_in) == "PERMISSION_DENIED"


def test_the_purge_of_its_operator_does_not_cut_a_domain_from_what_it_claims_later(new_service):
    service = new_service()
    former, org_id = new_operator(service), service.org(service.user())
    provider, user = Provider(service).trusted(sign_up=SIGN_UP_OFF), service.user(email="bob@corp.example")
    former.AssignDomain(org_id=org_id, domain="corp.example", issuer=provider.issuer)
    former.DeleteUser()
    purge_after(service, 31)
    assert service.sql("SELECT created_by FROM koder_id.domain") == [(0,)]
    session = provider.session("bob", email=user.email, email_verified=True)
    assert works(session)
    service.anonymous.ReportLeakedToken(secret=former.token)
    assert not works(session) and not user.every("ListIdentityLinks")


@pytest.mark.parametrize("revoke", [True, False])
def test_revoking_all_that_an_operator_made_leaves_them_no_domain_to_claim_with(service, d, ann, revoke):
    former = service.user()
    service.operator.GrantOperator(user_id=former.id)
    minted = service.operator.crossing().CreateToken(name="ops", scopes=["admin:system"], user_id=former.id)
    as_former = former.using(minted.secret)
    service.operator.UnassignDomain(domain=d.name)
    as_former.AssignDomain(org_id=d.org_id, domain=d.name, issuer=d.provider.issuer)
    as_former.AssignDomain(org_id=d.org_id, domain=f"plain.{d.name}")
    session = d.sign_in()

    service.operator.RemoveOperator(user_id=former.id, revoke_minted_tokens=revoke)

    left = {each.domain for each in ann.every("ListOrgDomains", org_id=d.org_id)}
    assert left == ({f"plain.{d.name}"} if revoke else {f"plain.{d.name}", d.name})
    assert (works(session), outcome(d.sign_in)) == ((False, "PERMISSION_DENIED") if revoke else (True, "OK"))


def test_a_domain_belongs_to_one_org_and_only_an_operator_assigns_it(service, d, ann):
    other_org_id = service.org(ann)
    for issuer in ("", d.provider.issuer):
        with refused("ALREADY_EXISTS", "domain is taken"):
            service.operator.AssignDomain(org_id=other_org_id, domain=f"{d.name}.", issuer=issuer)
    assert outcome(ann.AssignDomain, org_id=other_org_id, domain="free.example") == "PERMISSION_DENIED"
    system_org_id = service.operator.ResolvePath(path="admin").org_id
    assert (
        outcome(service.operator.AssignDomain, org_id=system_org_id, domain="a.example")
        == "FAILED_PRECONDITION"
    )
    assert [each.domain for each in ann.every("ListOrgDomains", org_id=d.org_id)] == [d.name]
    assert not ann.every("ListOrgDomains", org_id=other_org_id)
    assert d.name in [each.domain for each in service.operator.every("ListDomains", page_size=2)]


@pytest.mark.parametrize(
    "text", ["example", "https://example.com", "a@example.com", "*.example.com", "a b.com"]
)
def test_what_is_no_domain_is_refused(service, d, text):
    with refused("INVALID_ARGUMENT", "domain must"):
        service.operator.AssignDomain(org_id=d.org_id, domain=text)

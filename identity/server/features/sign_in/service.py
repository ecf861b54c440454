"""Creates sessions from ID tokens, and manages the identity links behind them."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from identity import errors
from identity.isolation import KeyTenant
from identity.scopes import Scope, Verb
from identity.server.access import facts
from identity.server.access.cached import CachedFacts
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.derivation import Wanted, derive
from identity.server.access.gate import Gate
from identity.server.access.model import Credential
from identity.server.access.system import SystemAccess
from identity.server.access.targets import Personal
from identity.server.access.transaction import Transaction
from identity.server.directory import identity_links, minting, provenance
from identity.server.directory.domains import Domain, domain_of
from identity.server.directory.identity_links import Link
from identity.server.directory.names import EMAILS
from identity.server.directory.revocation import revoke_tokens
from identity.server.directory.tokens import Token
from identity.server.directory.users import (
    create_person,
    get_undeleted_user,
    get_user,
    is_active,
    set_email,
)
from identity.server.features.sign_in.claim_conditions import meets
from identity.server.features.sign_in.id_tokens import IdTokens, Proof, invalid_id_token
from identity.server.features.sign_in.issuers import Issuers, spellings
from identity.server.primitives.networks import Address, host_of
from identity.server.primitives.paging import BY_ID, Listing
from identity.server.stores.postgres.sql import Sql, new_id
from identity.server.stores.throttle import Rate, Throttle

SESSION_LIFE = 3600
# These limits count only verified tokens, and SIGN_INS only unused ones, so invalid tokens and replays cannot
# lock a user out.
TRIES = Rate("tries of one ID token", 10, 60)
SIGN_INS = Rate("sign-ins of one person", 10, 60)
SIGN_UPS = Rate("new accounts from one address", 120, 60)

_SESSIONS = """
SELECT id FROM koder_id.token
WHERE user_id = :user_id AND created_unix > :since AND kind = 'session' AND labels ->> 'link_id' = :link_id
"""


@dataclass(frozen=True)
class Session:
    token: Token
    secret: str
    user_is_new: bool


class SignIns:
    def __init__(
        self,
        gate: Gate,
        system: SystemAccess,
        cached: CachedFacts,
        throttle: Throttle,
        issuers: Issuers,
        id_tokens: IdTokens,
        *,
        sign_up: bool,
    ) -> None:
        self._gate, self._system, self._cached, self._throttle = gate, system, cached, throttle
        self._issuers, self._id_tokens, self._sign_up = issuers, id_tokens, sign_up

    def sign_in(self, id_token: str, sender: Address | None) -> Session:
        proof = self._id_tokens.verify(id_token)
        self._throttle.guard(TRIES, KeyTenant.system(), proof.digest.hex())
        # A concurrent sign-up may take the subject or the e-mail address.
        for _ in range(3):
            with suppress(errors.AlreadyExists):
                return self._open_session(proof, sender)
        raise errors.conflict()

    def link(self, caller: Caller, id_token: str) -> Link:
        proof, scopes = self._id_tokens.verify(id_token), self._session_scopes()
        with self._gate.write(caller) as tx:
            derive(tx.credential, _link_wanted(tx.user_id, scopes), tx.context)
            self._id_tokens.spend(tx, proof)
            return _link_person(tx, proof.issuer.name, proof.subject, tx.credential.second_factor)

    def link_user(self, caller: Caller, user_id: int, issuer: str, subject: str) -> Link:
        scopes = self._session_scopes()
        with self._gate.write(caller, Personal(user_id)) as tx:
            issuer = self._issuers.required(tx, issuer, workloads=False).name
            derive(tx.credential, _link_wanted(user_id, scopes), tx.context, override=True)
            counts = tx.user_id != tx.actor_id or tx.credential.second_factor
            return _link_person(tx, issuer, subject, counts)

    def unlink(self, caller: Caller, link_id: int, user_id: int) -> None:
        def find(tx: CallerTransaction) -> Link:
            return tx.one(Link, f"{identity_links.SELECT} AND id = :id", user_id=tx.user_id, id=link_id)

        with self._gate.write_object(caller, Personal(user_id), find) as (tx, link):
            identity_links.remove_link(tx, link.user_id, link.id)
            # Twice a session's lifetime, since another replica's clock may differ.
            since = tx.now - 2 * SESSION_LIFE
            sessions = tx.column(_SESSIONS, user_id=tx.user_id, since=since, link_id=str(link.id))
            revoke_tokens(tx, tx.user_id, sessions, cause="unlink")

    def list_links(self, caller: Caller, user_id: int) -> Listing[Link]:
        with self._gate.read(caller, Personal(user_id)) as tx:
            return tx.page(Link, identity_links.SELECT, BY_ID, user_id=tx.user_id)

    def _open_session(self, proof: Proof, sender: Address | None) -> Session:
        scopes = self._session_scopes()
        with self._system.read_system_wide() as sql:
            issuer, known_id = _linked(sql, proof.issuer.name, proof.subject)
        known_id = known_id or self._claim(proof)
        if known_id:
            transaction = self._system.write_as(known_id)
        elif self._may_sign_up(proof):
            self._throttle.guard(SIGN_UPS, KeyTenant.system(), host_of(sender))
            # The serving role cannot create a person.
            transaction = self._system.across_tenants("a first sign-in", new_id())
        else:
            raise errors.PermissionDenied(
                "NOT_LINKED", "no account is linked to this identity, and sign-up is off; ask an operator"
            )
        with transaction as tx:
            self._id_tokens.spend(tx, proof)
            link = identity_links.find_link(tx, issuer, proof.subject) if known_id else _sign_up(tx, proof)
            if link is None or not is_active(tx, tx.user_id):
                raise invalid_id_token("the account is suspended or deleted, or was just unlinked")
            self._throttle.guard(SIGN_INS, KeyTenant.user(tx.user_id))
            # The link stands for the token that made it, which could give every scope for ever.
            maker = Credential(
                user_id=tx.user_id,
                token_id=link.token_id,
                scopes=tuple(scopes),
                created_unix=link.created_unix,
                expires_unix=math.inf,
                blocked_in=tuple(link.blocked_in),
            )
            wanted = Wanted(
                owner_id=tx.user_id,
                scopes=scopes,
                default_life=SESSION_LIFE,
                second_factor_proved=proof.second_factor and link.second_factor_counts,
            )
            session = minting.derive_from(tx, maker, wanted)
            token, secret = session.issue(
                "sign-in", "session", labels={"link_id": str(link.id)}, also_from=link.id
            )
            user = session.owner
            needs_email = not user.email and _unclaimed_email(tx, proof)
        if needs_email:
            with suppress(errors.AlreadyExists):
                self._set_email(user.id, proof.email)
        return Session(token, secret, user_is_new=not known_id)

    def _claim(self, proof: Proof) -> int | None:
        """Links the account that has the proof's address, if that address's domain allows. Returns its id."""
        with self._system.read_system_wide() as sql:
            user_id = EMAILS.holder(sql, proof.email) if _claiming_domain(sql, proof) else None
        if not user_id:
            return None
        # The user's lock keeps them from becoming an operator, or getting a link, meanwhile.
        with self._system.write_as(user_id) as tx:
            if identity_links.find_link(tx, proof.issuer.name, proof.subject):
                return user_id  # A concurrent sign-in of the same person has claimed it.
            domain, linked = (
                _claiming_domain(tx, proof),
                tx.first(Link, identity_links.SELECT, user_id=user_id),
            )
            if (
                not domain
                or linked
                or facts.is_operator(tx, user_id)
                or get_user(tx, user_id).email != proof.email
            ):
                return None
            if not is_active(tx, user_id):
                raise invalid_id_token("the account that has the address is suspended or deleted")
            self._id_tokens.require_unspent(tx, proof)
            link = identity_links.add_link(tx, proof.issuer.name, proof.subject, second_factor_counts=True)
            provenance.record_claim(tx, link.id, domain)
        return user_id

    def _may_sign_up(self, proof: Proof) -> bool:
        issuer = proof.issuer
        allowed = self._sign_up if issuer.sign_up is None else issuer.sign_up
        return allowed and meets(proof.claims, issuer.sign_up_claims)

    def _set_email(self, user_id: int, email: str) -> None:
        """Sets the user's e-mail address if they have none.

        People often verify their address after their first sign-in. The serving role cannot change an
        address.
        """
        with self._system.across_tenants("an identity provider verified an address", user_id) as tx:
            if not get_user(tx, user_id).email:
                set_email(tx, email)
                tx.record("update", "user", user_id, fields=["email"])

    def _session_scopes(self) -> list[Scope]:
        return [Scope(Verb.ADMIN, resource) for resource in self._cached.resources() - {"system"}]


def _linked(sql: Sql, issuer: str, subject: str) -> tuple[str, int | None]:
    """Returns the spelling of the issuer under which the subject is linked, and the user, if there is one."""
    for name in spellings(issuer):
        if user_id := identity_links.linked_user(sql, name, subject):
            return name, user_id
    return issuer, None


def _claiming_domain(sql: Sql, proof: Proof) -> Domain | None:
    domain = domain_of(sql, proof.email) if proof.email else None
    if domain and domain.issuer in spellings(proof.issuer.name) and facts.locate(sql, ("org", domain.org_id)):
        return domain
    return None


def _unclaimed_email(tx: Transaction, proof: Proof) -> str:
    return proof.email if proof.email and EMAILS.holder(tx, proof.email) is None else ""


def _sign_up(tx: Transaction, proof: Proof) -> Link:
    create_person(tx, proof.display_name, _unclaimed_email(tx, proof))
    return identity_links.add_link(tx, proof.issuer.name, proof.subject, second_factor_counts=True)


def _link_person(tx: CallerTransaction, issuer: str, subject: str, second_factor_counts: bool) -> Link:
    user = get_undeleted_user(tx, tx.user_id)
    if user.service_org_id:
        raise errors.FailedPrecondition("SERVICE_ACCOUNT", "a service account cannot sign in")
    if _linked(tx, issuer, subject)[0] != issuer:
        raise identity_links.already_linked()
    link = identity_links.add_link(
        tx, issuer, subject, second_factor_counts=second_factor_counts, blocked_in=tx.credential.blocked_in
    )
    provenance.record(tx, "identity_link", link.id)
    return link


def _link_wanted(user_id: int, scopes: Collection[Scope]) -> Wanted:
    """A link hands out sessions for ever, so its maker must be able to mint those."""
    return Wanted(owner_id=user_id, scopes=scopes, default_life=math.inf, ttl=math.inf, is_link=True)

"""Ends what descends from a source: after a leak, an SSO grant's end, a removal, a demotion or a block."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Literal

from identity import errors
from identity.isolation.settings import of_ids
from identity.server.access import facts, roles
from identity.server.access.locks import lock_user
from identity.server.access.model import EVERYWHERE, Place, Role
from identity.server.access.system import SystemAccess
from identity.server.access.transaction import Transaction
from identity.server.directory import (
    bindings,
    blocks,
    domains,
    identity_links,
    invitations,
    org_webhooks,
    provenance,
    workloads,
)
from identity.server.directory.provenance import Key, Made
from identity.server.directory.revocation import revoke_each
from identity.server.directory.tokens import SELECT, Token, record_token
from identity.server.stores.cache import tags
from identity.server.stores.postgres.sql import Sql, new_id

# Postgres has room for a few thousand locks in all, and an operator's token may have minted for everyone.
USERS_A_ROUND = 100
# A pending revocation that is older than this has lost its call, and the job finishes it.
ABANDONED_SECONDS = 10

Cause = Literal["grant", "client", "operator_removed", "minter_removed", "block"]
Selection = Callable[[Transaction], Iterable[Made]]
Action = Callable[[Transaction, Collection[Made]], object]

_IDS = "id = ANY (CAST(:ids AS bigint[]))"
_PENDING = "koder_id.pending_revocation WHERE user_id = :user_id AND id = :id"
# A client's sessions: those that are stored, and those that have been swept.
_SESSIONS = (
    "SELECT user_id, id FROM koder_id.sso_session WHERE client_id = :id",
    """SELECT p.user_id, p.id FROM koder_id.sso_grant g
    JOIN koder_id.provenance p ON p.user_id = g.user_id AND p.source_id = g.id WHERE g.client_id = :id""",
)
# Who has minted for the org's service accounts, or made one of its bindings.
_MAKERS = """
SELECT made_by FROM koder_id.provenance WHERE org_id = :org_id AND made_by <> user_id
UNION SELECT minted_by FROM koder_id.token WHERE service_org_id = :org_id AND minted_by <> user_id
UNION SELECT created_by FROM koder_id.role_binding WHERE org_id = :org_id
"""
_IN_GROUP = """
SELECT user_id FROM koder_id.group_member
WHERE org_id = :org_id AND group_id = :group_id AND user_id = ANY (CAST(:ids AS bigint[]))
"""
_SYSTEM_TOKENS = """
SELECT id FROM koder_id.token
WHERE minted_by = :id AND minted_by <> user_id AND array_to_string(scopes, ' ') ~ :pattern
"""


def end(tx: Transaction, made: Collection[Made], cause: str) -> list[Token]:
    """Revokes or deletes each that still exists, and returns the revoked tokens. Hold their owners' locks."""
    for each in sorted({(m.kind, m.user_id, m.id, m.org_id or 0) for m in made if m.kind != "token"}):
        kind, user_id, id_, org_id = each
        if kind == "identity_link":
            identity_links.remove_link(tx, user_id, id_, cause=cause)
        elif kind == "webhook":
            _delete_webhook(tx, user_id, id_, cause)
        elif kind == "role_binding":
            end_bindings(tx, org_id, "id = :id", cause, id=id_)
        elif kind == "workload":
            workloads.delete(tx, user_id, id_, cause=cause)
        elif kind == "domain":
            domains.remove_domain(tx, org_id, id_, cause=cause)
        elif kind == "invitation":
            invitations.revoke(tx, org_id, id_, cause)
    org_webhooks.delete(tx, made, cause)
    return revoke_each(tx, {each.key for each in made if each.kind == "token"}, cause=cause)


def end_bindings(tx: Transaction, org_id: int, where: str, cause: str = "", /, **values: object) -> None:
    """Deletes the org's bindings that match, and restricts the users who were admins by them."""
    makers = None
    for binding in bindings.delete(tx, org_id, where, cause, **values):
        if binding.user_id:
            after_binding_lost(tx, binding, binding.user_id)
        elif roles.manages(binding.role):
            # A group may be large, and only these members can have prepared anything.
            makers = tx.column(_MAKERS, org_id=org_id) if makers is None else makers
            for user_id in tx.column(_IN_GROUP, org_id=org_id, group_id=binding.group_id, ids=makers):
                after_binding_lost(tx, binding, user_id)


def end_derived_bindings(tx: Transaction, org_id: int, user_id: int) -> None:
    """Deletes the bindings that a user made on the strength of an expiring one, which they no longer hold."""
    end_bindings(tx, org_id, "created_by = :id AND source_binding_id IS NOT NULL", "left_org", id=user_id)


def leave_org(tx: Transaction, org_id: int, user_id: int) -> None:
    """Ends the groups and bindings of a user who has left an org, or was removed from it.

    After a removal, the bindings that they made give them nothing even if they join again.
    """
    end_derived_bindings(tx, org_id, user_id)  # First, or they would go with no restriction of their holders.
    bindings.leave_org(tx, org_id, user_id)
    if user_id != tx.actor_id:
        bindings.bar_user(tx, Place(org_id), user_id, _binding_ids(_all_made(tx, org_id, user_id)))


def makers_among(tx: Transaction, org_id: int, user_ids: Iterable[int]) -> list[int]:
    """Returns the given users who have minted for the org's service accounts, or made a binding in it."""
    return sorted(set(tx.column(_MAKERS, org_id=org_id)).intersection(user_ids))


def after_binding_lost(tx: Transaction, binding: bindings.RoleBinding, user_id: int) -> None:
    """Restricts a user who has lost an admin's binding, unless something else still makes them an admin."""
    if roles.manages(binding.role) and not binding.project_id:
        left = facts.membership_at(tx, user_id, binding.place)
        if not roles.manages(left.role):
            if bar_from_own_bindings(tx, binding.place, user_id):
                left = facts.membership_at(tx, user_id, binding.place)
            invitations.void_codes(tx, binding.place, user_id, above=roles.lasting_role(left))
            if not roles.manages(roles.lasting_role(left)):
                restrict_former_admin(tx, binding.place, user_id)


def bar_from_own_bindings(tx: Transaction, place: Place, user_id: int) -> bool:
    """Takes from a user the bindings in a workspace that they hold and made, even through a service account.

    It takes none if the user is the one who acts. Returns whether it took any.
    """
    if not place.workspace_id or user_id == tx.actor_id:
        return False
    held = bindings.held_by(tx, place.org_id, user_id, tx.now)
    if ids := {each.id for each in held if each.place.workspace_id == place.workspace_id}:
        ids &= _binding_ids(_all_made(tx, place.org_id, user_id))
        bindings.bar_user(tx, place, user_id, ids)
    return bool(ids)


def through_accounts(tx: Transaction, org_id: int, user_id: int) -> set[Made]:
    """Returns the tokens and workloads that a user made for an org's accounts, with all that those made.

    A service account's own tokens are left out, since they follow its role.
    """
    return _through_accounts(tx, org_id, provenance.made_by(tx, [user_id], org_id))


def require_no_self_grant(tx: Transaction, workspace: Place, user_id: int, giver: Key) -> None:
    """Stops a user who is an admin only by a binding from giving themselves a membership through an account.

    `giver` is the token or the invitation that gives it.
    """
    binding = roles.managing_binding(facts.membership_at(tx, user_id, workspace), tx.now)
    if binding and giver in {made.key for made in through_accounts(tx, workspace.org_id, user_id)}:
        raise roles.self_grant()


def _through_accounts(tx: Transaction, org_id: int, in_person: set[Made]) -> set[Made]:
    minted = {
        made for made in in_person if made.kind in ("token", "workload") and made.user_id != made.made_by
    }
    return minted | provenance.descendants(tx, {made.key for made in minted}, org_id)


def _all_made(tx: Transaction, org_id: int, user_id: int) -> set[Made]:
    """Returns what a user made in an org, in person or through its service accounts."""
    in_person = provenance.made_by(tx, [user_id], org_id)
    return in_person | _through_accounts(tx, org_id, in_person)


def _binding_ids(made: Iterable[Made]) -> set[int]:
    return {each.id for each in made if each.kind == "role_binding"}


def end_org_webhooks(tx: Transaction, org_id: int, user_id: int) -> None:
    """Deletes the org's webhooks that a user made, in person or through a service account's token."""
    org_webhooks.delete(tx, _all_made(tx, org_id, user_id), "maker_lost_role")


def live_tokens(tx: Transaction, made: Iterable[Made]) -> list[Token]:
    """Returns the live tokens among these, oldest first."""
    ids = defaultdict(list)
    for each in made:
        if each.kind == "token":
            ids[each.user_id].append(each.id)
    query = f"{SELECT} AND {_IDS} AND revoked_unix IS NULL AND expires_unix > :now"
    live = [token for user in ids for token in tx.all(Token, query, user_id=user, ids=ids[user], now=tx.now)]
    return sorted(live, key=lambda token: token.created_unix)


def restrict_former_admin(
    tx: Transaction, place: Place, user_id: int, *, everywhere: bool = False
) -> list[Token]:
    """Stops a former admin of a place from regaining access through what they made. Hold its org's lock.

    The service-account tokens that the user may still hold keep working, but give nobody a role there any
    more, and their invitations to it are revoked. Returns those tokens.

    In an org, the webhooks that the user or those tokens made are deleted. In a workspace, the bindings that
    they made give the user nothing any more, unless the user gave the role up themselves.
    """
    in_person = provenance.made_by(tx, [user_id], place.org_id)
    made = _through_accounts(tx, place.org_id, in_person)
    if not place.workspace_id:
        org_webhooks.delete(tx, in_person | made, "maker_lost_role")
    elif user_id != tx.actor_id:
        bindings.bar_user(tx, place, user_id, _binding_ids(in_person | made))
    place_id = EVERYWHERE if everywhere else place.innermost[1]
    workloads.bar(tx, {each.key for each in made if each.kind == "workload"}, place_id)
    tokens = live_tokens(tx, made)
    for token in tokens:
        if tx.run(
            """UPDATE koder_id.token SET barred_in = barred_in || CAST(:place AS bigint)
            WHERE user_id = :user_id AND id = :id AND NOT barred_in && CAST(:covering AS bigint[])""",
            user_id=token.user_id,
            id=token.id,
            place=place_id,
            covering=[EVERYWHERE, place_id],
        ).rowcount:
            record_token(tx, "update", token, barred_in=place.innermost[1])
            tx.invalidate_cache(tags.user(token.user_id))
    if ids := [each.id for each in made if each.kind == "invitation"]:
        for invitation in invitations.select(tx, place, _IDS, ids=ids):
            if everywhere or place.workspace_id or _rests_on_org_role(tx, invitation):
                invitations.revoke(tx, place.org_id, invitation.id, "minter_removed")
    return tokens


def _rests_on_org_role(tx: Transaction, invitation: invitations.Invitation) -> bool:
    """Returns whether only the inviter's role in the org can make the invitation work, wholly or in part."""
    if invitation.admits:
        return True
    in_workspace = replace(facts.membership_at(tx, invitation.user_id, invitation.place), org_role=Role.NONE)
    return not roles.manages(roles.lasting_role(in_workspace))


def schedule(tx: Transaction, user_id: int, cause: Cause, source_ids: Collection[int] = ()) -> None:
    """Has `Cascades.finish` run after the commit, and before the call returns."""
    with tx.visible_users([user_id]):
        tx.run(
            """INSERT INTO koder_id.pending_revocation
                (user_id, id, cause, source_ids, holds_org, created_unix)
            VALUES (:user_id, :id, :cause, CAST(:source_ids AS bigint[]), :holds_org, :now)""",
            user_id=user_id,
            id=(pending_id := new_id()),
            cause=cause,
            source_ids=list(source_ids),
            holds_org=None if cause in ("grant", "client", "block") else facts.system_org(tx),
            now=tx.now,
        )
    tx.follow_up(user_id, pending_id)


def require_none_pending(sql: Sql, system_org_id: int) -> None:
    """Refuses a new operator while a removed one may still hold a token that could make one."""
    if sql.value("SELECT 1 FROM koder_id.pending_revocation WHERE holds_org = :id LIMIT 1", id=system_org_id):
        raise errors.conflict()


class Cascades:
    """Runs the revocations that reach any user's rows, and so need transactions of their own."""

    def __init__(self, system: SystemAccess) -> None:
        self._system = system

    def after_leak(self, user_id: int, token_id: int) -> None:
        def done(tx: Transaction) -> None:  # Until this commits, another report starts the walk again.
            tx.update("token", {"user_id": user_id, "id": token_id}, {"reported_unix": tx.now})

        select = partial(_with_descendants, user_id=user_id, token_id=token_id)
        self._run(user_id, select, partial(end, cause="leak"), "a leak report", done)

    def finish(self, user_id: int, pending_id: int) -> None:
        """Runs a revocation that `schedule` stored, unless another worker has finished it."""
        key = {"user_id": user_id, "id": pending_id}
        # The user's lock waits for their calls in flight, which may yet make something.
        with self._system.job(user_id) as tx:
            pending = tx.run(f"SELECT cause, source_ids FROM {_PENDING}", **key).first()
            # Most grants and operators made nothing, and then need no audited transaction.
            if pending is None or not (select := _selection(user_id, *pending))(tx):
                tx.run(f"DELETE FROM {_PENDING}", **key)
                return
        action: Action = partial(end, cause=pending.cause)
        reason = "revoking what a grant, a client or a removed operator made"
        if pending.cause == "block":
            action, reason = partial(_block, org_id=pending.source_ids[1]), "an org has blocked a token"
        self._run(user_id, select, action, reason, lambda tx: tx.run(f"DELETE FROM {_PENDING}", **key))

    def finish_abandoned(self) -> None:
        with self._system.job() as tx:
            query = "SELECT user_id, id FROM koder_id.pending_revocation WHERE created_unix < :before"
            abandoned = tx.run(query, before=tx.now - ABANDONED_SECONDS)
        for user_id, pending_id in abandoned:
            self.finish(user_id, pending_id)

    def _run(
        self,
        first_user: int,
        select: Selection,
        action: Action,
        reason: str,
        done: Callable[[Transaction], object],
    ) -> None:
        """Applies `action` to all that `select` finds, in rounds.

        A call holds its caller's lock. So a token can make nothing more once it has been changed, and its
        children read, under its owner's lock. Locks are taken in order, so a newly found user needs
        another round.
        """
        waiting, settled, visited = {first_user}, set[Key](), set[int]()
        while waiting:
            # Earlier users are locked again, or two could stay a step ahead by minting for each other.
            users = set(islice(chain(waiting, visited), USERS_A_ROUND))
            with self._system.across_tenants(reason, 0 if visited else first_user) as tx:
                for user_id in sorted(users):
                    lock_user(tx, user_id)
                found = [made for made in select(tx) if made.key not in settled]
                locked = [made for made in found if made.user_id in users]
                action(tx, locked)
                if not (waiting := {made.user_id for made in found} - users):
                    done(tx)
            settled.update(made.key for made in locked)
            visited |= users


def _with_descendants(tx: Transaction, user_id: int, token_id: int) -> set[Made]:
    root = Made(
        kind="token", user_id=user_id, id=token_id, org_id=None, made_by=0, source_id=0, created_unix=0
    )
    return {root, *provenance.descendants(tx, [root.key])}


def _block(tx: Transaction, made: Collection[Made], org_id: int) -> None:
    """Shuts these tokens and identity links out of an org, and ends the rest if it is in that org."""
    for user_id, id_ in sorted({each.key for each in made if each.kind == "token"}):
        blocks.block_token(tx, user_id, id_, org_id)
    for user_id, id_ in sorted({each.key for each in made if each.kind == "identity_link"}):
        blocks.block_link(tx, user_id, id_, org_id)
    # A domain is the operators' to take back, even one that was assigned to this org.
    spared = ("token", "identity_link", "domain")
    end(tx, [each for each in made if each.org_id == org_id and each.kind not in spared], "block")


def _selection(user_id: int, cause: Cause, source_ids: Sequence[int]) -> Callable[[Transaction], set[Made]]:
    if cause == "block":  # The ids are the token's and the org's.
        return partial(_with_descendants, user_id=user_id, token_id=source_ids[0])
    if cause == "grant":
        # The call itself has revoked the sessions.
        roots = [(user_id, id_) for id_ in source_ids]
        return lambda tx: {made for made in provenance.descendants(tx, roots) if made.id not in source_ids}
    if cause == "client":
        return lambda tx: _made_through_client(tx, str(min(source_ids)))
    return lambda tx: (
        _made_as_operator(tx, user_id, for_anyone=cause == "minter_removed")
        | org_webhooks.made_without_role(tx, provenance.made_by(tx, [user_id]))
    )


def _made_through_client(tx: Transaction, client_id: str) -> set[Made]:
    """Returns what a deleted SSO client's sessions made. The sessions themselves ended with the client."""
    sessions = {(user_id, id_) for query in _SESSIONS for user_id, id_ in tx.run(query, id=client_id)}
    return provenance.descendants(tx, sessions)


def _made_as_operator(tx: Transaction, user_id: int, *, for_anyone: bool) -> set[Made]:
    """Returns what a former operator made for other operators, or for anyone, with what descends from it."""
    in_person = provenance.made_by(tx, [user_id])
    roots = {made for made in in_person if made.user_id != user_id}
    if for_anyone:
        # A domain with an issuer would link again each account whose link ends here.
        claiming = domains.claiming_ids(tx, user_id)
        roots |= {made for made in in_person if made.kind == "domain" and made.id in claiming}
        return roots | provenance.descendants(tx, {made.key for made in roots})
    members = "SELECT user_id, joined_unix FROM koder_id.org_member WHERE org_id = :id"
    since = {row.user_id: row.joined_unix for row in tx.run(members, id=facts.system_org(tx))}
    system_tokens = set(tx.column(_SYSTEM_TOKENS, id=user_id, pattern=":system( |$)"))
    roots = {
        made
        for made in roots
        if made.id in system_tokens or made.created_unix >= since.get(made.user_id, float("inf"))
    }
    # The tokens that other operators have minted for ordinary users are no way back, and so stay.
    operators = {*since, *(made.user_id for made in roots), user_id}
    below = provenance.descendants(tx, {made.key for made in roots})
    return roots | {made for made in below if made.user_id in operators}


def _delete_webhook(tx: Transaction, user_id: int, webhook_id: int, cause: str) -> None:
    delete = "DELETE FROM koder_id.webhook WHERE user_id = :user_id AND id = :id"
    with tx.scoped(of_ids("app.revoked_webhook_ids", [webhook_id])):
        if tx.run(delete, user_id=user_id, id=webhook_id).rowcount:
            tx.record("delete", "webhook", webhook_id, target_user_id=user_id, cause=cause)

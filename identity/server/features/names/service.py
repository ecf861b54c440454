from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from identity import errors
from identity.scopes import Scope, Verb
from identity.server.access import decision, facts, roles
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.gate import Gate
from identity.server.access.model import Place
from identity.server.access.targets import OWN
from identity.server.directory.memberships import shares_an_org
from identity.server.directory.names import HANDLES, ORG_SLUGS, project_slugs, workspace_slugs
from identity.server.directory.users import profiles
from identity.server.primitives import normalize

Found = TypeVar("Found")


class NameResolver:
    """Resolves names to ids. No scope is needed, since every call checks visibility before scope."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def user_id(self, caller: Caller, handle: str) -> int:
        handle = normalize.handle(handle.removeprefix("@"), "handle")

        def find(tx: CallerTransaction) -> int | None:
            user_id = HANDLES.holder(tx, handle)
            if not user_id or tx.override or user_id == tx.user_id:
                return user_id
            return user_id if shares_an_org(tx, user_id) and profiles(tx, [user_id]) else None

        return self._resolve(caller, find)

    def place(self, caller: Caller, path: str) -> Place:
        slugs = [normalize.slug(part.strip(), "path") for part in path.strip("/").split("/")]
        if len(slugs) > 3:
            raise errors.invalid("path", "be ORG, ORG/WORKSPACE or ORG/WORKSPACE/PROJECT")
        return self._resolve(caller, lambda tx: _place(tx, slugs))

    def _resolve(self, caller: Caller, find: Callable[[CallerTransaction], Found | None]) -> Found:
        """Runs `find` as the caller. An operator override is used only if that finds nothing."""
        callers = [replace(caller, scope=Scope(Verb.READ, "user"), reason=None)]
        if decision.may_read_system(caller.credential):
            callers.append(replace(caller, scope=decision.READ_SYSTEM))
        for each in callers:
            with self._gate.read(each, OWN, roles.ANY_TOKEN) as tx:
                if found := find(tx):
                    return found
        raise errors.not_found()


def _place(tx: CallerTransaction, slugs: list[str]) -> Place | None:
    org_id = ORG_SLUGS.holder(tx, slugs[0])
    if not org_id or not (tx.override or facts.is_in_org(tx, tx.user_id, org_id)):
        return None
    ids = [org_id]
    for names_in, slug in zip((workspace_slugs, project_slugs), slugs[1:], strict=False):
        if not (id_ := names_in(ids[-1]).holder(tx, slug)):
            return None
        ids.append(id_)
    place = Place(*ids)
    if tx.override:
        return place
    membership = facts.membership_at(tx, tx.user_id, place)
    confinement = tx.credential.confinement
    if not roles.may_resolve(membership, tx.now) or (confinement and not confinement.covers(place)):
        return None
    # An operator's second try overrides, so that they can name the org whose policy they must repair.
    if decision.may_read_system(tx.credential):
        return place if tx.within_policy([place]) else None
    decision.require_policy(tx.credential, "org", membership, tx.context)
    return place

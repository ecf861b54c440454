from collections.abc import Mapping

from identity import errors
from identity.server.access import facts, roles
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.gate import Gate
from identity.server.access.model import Place
from identity.server.access.targets import OWN
from identity.server.directory.deletion import delete_org
from identity.server.directory.memberships import ORGS_OF_USER
from identity.server.directory.names import ORG_SLUGS
from identity.server.directory.orgs import SELECT, Org, get_org, insert_org
from identity.server.directory.renaming import rename
from identity.server.primitives import normalize
from identity.server.primitives.paging import Keyset, Listing

MAX_OWNED = 1000
# Reserved even when the system org has another slug, so that no org can pose as the system org.
RESERVED_SLUG = "admin"


class Orgs:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def create(self, caller: Caller, slug: str, display_name: str) -> Org:
        slug = normalize.slug(slug, "slug")
        with self._gate.write(caller) as tx:
            tx.require_scopes([caller.scope])  # An org is not personal data, so `self` cannot create one.
            org_id, repeated = tx.create_id()
            if repeated and not facts.is_in_org(tx, tx.user_id, org_id):
                raise errors.not_found()
            with tx.inside(org_id):
                if not repeated:
                    owned = "koder_id.org_member WHERE user_id = :id AND role = 'owner'"
                    tx.enforce_limit(MAX_OWNED, "orgs that one user owns", owned, id=tx.user_id)
                    _refuse_reserved(slug)
                    insert_org(tx, org_id, slug, display_name, tx.user_id, tx.now)
                    tx.record("create", "org", org_id)
                return get_org(tx, org_id)

    def get(self, caller: Caller, org_id: int) -> Org:
        with self._gate.read(caller, Place(org_id)) as tx:
            return get_org(tx, org_id)

    def list(self, caller: Caller) -> Listing[Org]:
        with self._gate.list(caller, OWN, roles.OPEN_TO_CONFINED) as tx:
            query = ORGS_OF_USER
            confined = list(tx.credential.confinement.org_ids) if tx.credential.confinement else []
            if confined:
                query += " AND org_id = ANY (CAST(:confined AS bigint[]))"
            own = tx.page(Place, query, Keyset("org_id"), id=tx.user_id, confined=confined)
            with tx.visible_orgs(own.items) as ids:
                orgs = tx.all(Org, f"{SELECT} AND id = ANY (CAST(:ids AS bigint[])) ORDER BY id", ids=ids)
            return own.with_items(orgs)

    def update(self, caller: Caller, org_id: int, changes: Mapping[str, str]) -> Org:
        changes = normalize.normalized_fields(changes, "org")
        with self._gate.write(caller, Place(org_id)) as tx:
            org = get_org(tx, org_id)
            if changes.get("slug", org.slug) != org.slug:
                _refuse_system_org(tx, "keeps its slug")
                _refuse_reserved(changes["slug"])
            return rename(tx, org, ORG_SLUGS, changes)

    def delete(self, caller: Caller, org_id: int) -> None:
        with self._gate.write(caller, Place(org_id), roles.OWNER) as tx:
            _refuse_system_org(tx, "cannot be deleted")
            delete_org(tx, org_id)


def _refuse_reserved(slug: str) -> None:
    if slug == RESERVED_SLUG:
        raise errors.taken("slug")


def _refuse_system_org(tx: CallerTransaction, rule: str) -> None:
    if tx.place.org_id == facts.system_org(tx):
        raise errors.FailedPrecondition("SYSTEM_ORG", f"the system org {rule}")

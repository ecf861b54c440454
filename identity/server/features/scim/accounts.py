"""Creates the accounts of provisioned people and sets their addresses, which the serving role cannot do.

The gate has allowed the request before any of these runs.
"""

from identity import errors
from identity.isolation import KeyTenant
from identity.server.access.locks import lock_org
from identity.server.access.system import SystemAccess
from identity.server.access.transaction import Transaction
from identity.server.directory.domains import domain_of
from identity.server.directory.users import (
    create_person,
    get_user,
    mark_deleted,
    set_email,
)
from identity.server.stores.postgres.sql import Sql, new_id
from identity.server.stores.throttle import Rate, Throttle

NEW_ACCOUNTS = Rate("new accounts of one org", 3000, 60)

_ANY_MEMBERSHIP = ("org_member", "parked_member", "deactivated_member", "scim_user")
# Any such row shows that someone has used the account, or that it has more than SCIM could give a new one.
_SIGNS_OF_USE = (
    "identity_link WHERE user_id = :id",
    "token WHERE user_id = :id",
    "provenance WHERE user_id = :id",
    "org_member WHERE user_id = :id AND (org_id <> :org_id OR role NOT IN ('member', 'viewer'))",
    "workspace_member WHERE koder_user_id = :id",
    "role_binding WHERE user_id = :id",
    "parked_member WHERE user_id = :id",
    "deactivated_member WHERE user_id = :id",
)


def is_in_domains(sql: Sql, org_id: int, address: str) -> bool:
    domain = domain_of(sql, address)
    return domain is not None and domain.org_id == org_id


class Accounts:
    def __init__(self, system: SystemAccess, throttle: Throttle) -> None:
        self._system, self._throttle = system, throttle

    def create(self, org_id: int, address: str, display_name: str) -> int:
        """Creates an account that is in no org yet, and returns its id. `address` may be empty."""
        self._throttle.guard(NEW_ACCOUNTS, KeyTenant.org(org_id))
        with self._system.across_tenants("an org's directory provisioned a person", new_id()) as tx:
            lock_org(tx, org_id)
            if address and not is_in_domains(tx, org_id, address):
                raise errors.conflict()
            create_person(tx, display_name, address)
            return tx.user_id

    def discard(self, org_id: int, user_id: int) -> None:
        """Deletes a new account that did not join the org, and frees its address, unless it is in use."""
        with self._system.across_tenants("provisioning a person failed", user_id) as tx:
            memberships = [f"{table} WHERE user_id = :id" for table in _ANY_MEMBERSHIP]
            if not _has_any(tx, org_id, *memberships, *_SIGNS_OF_USE):
                set_email(tx, "")
                mark_deleted(tx, [user_id])

    def change_address(self, org_id: int, user_id: int, old: str, new: str) -> None:
        """Replaces the address that SCIM gave an account, unless the account has been used."""
        key = {"org_id": org_id, "user_id": user_id}
        with self._system.across_tenants("an org's directory changed an address", user_id) as tx:
            lock_org(tx, org_id)
            query = (
                "SELECT given_address FROM koder_id.scim_user WHERE org_id = :org_id AND user_id = :user_id"
            )
            if tx.value(query, **key) != old or (new and not is_in_domains(tx, org_id, new)):
                return
            if get_user(tx, user_id).email != old or _has_any(tx, org_id, *_SIGNS_OF_USE):
                tx.update("scim_user", key, {"given_address": None})
                return
            set_email(tx, new)
            tx.update("scim_user", key, {"given_address": new})
            tx.record("update", "user", user_id, fields=["email"])


def _has_any(tx: Transaction, org_id: int, *rows: str) -> bool:
    found = [
        tx.queue(f"SELECT 1 FROM koder_id.{each} LIMIT 1", id=tx.user_id, org_id=org_id) for each in rows
    ]
    return any(each() for each in found)

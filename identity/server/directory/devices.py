"""The device table: reads, inserts and revokes devices, and derives a new device's first token."""

from dataclasses import dataclass, replace

from identity import errors
from identity.scopes import SELF, Scope, Verb
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.derivation import Wanted
from identity.server.access.transaction import Transaction
from identity.server.directory import minting
from identity.server.directory.minting import Derived
from identity.server.directory.revocation import revoke_matching
from identity.server.directory.users import get_user
from identity.server.stores.postgres.sql import Sql

MAX_DEVICES = 100

SELECT = "SELECT id, user_id, org_id, name, platform, created_unix, revoked_unix FROM koder_id.device"


_MINT = Scope(Verb.WRITE, "credentials", SELF)


@dataclass(frozen=True)
class Device:
    id: int
    user_id: int
    org_id: int | None
    name: str
    platform: str
    created_unix: float
    revoked_unix: float | None = None

    @property
    def key(self) -> dict[str, int]:
        return {"user_id": self.user_id, "id": self.id}


def get_device(sql: Sql, user_id: int, device_id: int) -> Device:
    return sql.one(Device, f"{SELECT} WHERE user_id = :user_id AND id = :id", user_id=user_id, id=device_id)


def refuse_service_account(sql: Sql, user_id: int) -> None:
    if get_user(sql, user_id).service_org_id:
        raise errors.FailedPrecondition(
            "SERVICE_ACCOUNT", "a service account has no devices; create a token for it"
        )


def insert_device(tx: Transaction, device: Device) -> None:
    """Inserts a device. The user must be locked, and the device's org must be the transaction's place."""
    live = "koder_id.device WHERE user_id = :id AND revoked_unix IS NULL"
    tx.enforce_limit(MAX_DEVICES, "devices for a user", live, id=device.user_id)
    tx.run(
        """INSERT INTO koder_id.device (id, user_id, org_id, name, platform, created_unix)
        VALUES (:id, :user_id, :org_id, :name, :platform, :created_unix)""",
        **vars(device),
    )
    tx.record("create", "device", device.id, target_user_id=device.user_id)


def revoke_device(tx: Transaction, device: Device, *, org_id: int | None = None, **payload: object) -> Device:
    """Revokes a device and its tokens.

    The user must be locked, so that none of the device's tokens is minting or being rotated meanwhile.
    """
    if device.revoked_unix is None:
        device = replace(device, revoked_unix=tx.now)
        tx.update("device", device.key, {"revoked_unix": tx.now})
        tx.record("delete", "device", device.id, target_user_id=device.user_id, org_id=org_id, **payload)
    revoke_matching(tx, device.user_id, "device_id = :id", "device_revoked", id=device.id)
    return device


def derive_first_token(tx: CallerTransaction, wanted: Wanted) -> Derived:
    """Compares the first token of the caller's new device with the caller's own."""
    tx.require_scopes([_MINT])
    return minting.derive(tx, wanted)

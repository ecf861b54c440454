"""The workload table: which outside tokens buy a token of a service account, and on what terms."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from identity.isolation.settings import of_org
from identity.scopes import parse_scopes
from identity.server.access.audit_log import Action
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.derivation import Terms
from identity.server.access.fact_rows import confinement
from identity.server.access.model import Credential, RateCounter
from identity.server.access.transaction import Transaction
from identity.server.directory import provenance
from identity.server.directory.revocation import revoke_matching
from identity.server.directory.tokens import stored

_BOUGHT = "kind = 'session' AND labels ->> 'workload_id' = :id"


@dataclass(frozen=True, kw_only=True)
class Workload:
    user_id: int
    id: int
    service_org_id: int
    issuer: str
    claims: Mapping[str, str]
    created_by: int
    created_unix: float
    scopes: Sequence[str]
    expires_unix: float | None
    second_factor: bool
    rate_limit: int
    shared_rates: Sequence[Mapping[str, int]]
    barred_in: Sequence[int]
    confined_org_ids: Sequence[int]

    def as_maker(self, now: float) -> Credential:
        """Returns the credential that stands for the workload when it buys a token."""
        return Credential(
            user_id=self.user_id,
            token_id=0,
            scopes=tuple(parse_scopes(self.scopes, resources=None)),
            created_unix=now,
            expires_unix=self.expires_unix or math.inf,
            renewable=True,
            second_factor=self.second_factor,
            rate_limit=self.rate_limit,
            rate_counters=tuple(RateCounter(**each) for each in self.shared_rates),
            barred_in=tuple(self.barred_in),
            confinement=confinement(self.confined_org_ids, ()),
        )


_COLUMNS = list(Workload.__dataclass_fields__)
LIVE = "koder_id.workload WHERE user_id = :user_id AND (expires_unix IS NULL OR expires_unix > :now)"
SELECT = f"SELECT {', '.join(_COLUMNS)} FROM {LIVE}"
_TYPES = {"claims": "jsonb", "shared_rates": "jsonb", "barred_in": "bigint[]", "confined_org_ids": "bigint[]"}
_VALUES = ", ".join(f"CAST(:{name} AS {_TYPES[name]})" if name in _TYPES else f":{name}" for name in _COLUMNS)


def insert(
    tx: CallerTransaction, id_: int, org_id: int, issuer: str, claims: Mapping[str, str], terms: Terms
) -> Workload:
    workload = Workload(
        user_id=terms.owner_id,
        id=id_,
        service_org_id=org_id,
        issuer=issuer,
        claims=dict(claims),
        created_by=tx.actor_id,
        created_unix=tx.now,
        scopes=stored(terms.scopes),
        expires_unix=terms.expires_unix if terms.expires_unix < math.inf else None,
        second_factor=terms.second_factor,
        rate_limit=terms.rate_limit,
        shared_rates=[counter._asdict() for counter in terms.shared_rates],
        barred_in=list(terms.barred_in),
        confined_org_ids=sorted(terms.confinement.org_ids if terms.confinement else ()),
    )
    as_json = {name: json.dumps(getattr(workload, name)) for name in ("claims", "shared_rates")}
    tx.queue(
        f"INSERT INTO koder_id.workload ({', '.join(_COLUMNS)}) VALUES ({_VALUES})",
        **vars(workload) | as_json,
    )
    provenance.record(tx, "workload", id_, org_id, owner_id=workload.user_id)
    _record(tx, "create", org_id, workload.user_id, id_, issuer=issuer, scopes=workload.scopes)
    return workload


def delete(tx: Transaction, user_id: int, workload_id: int, **payload: object) -> None:
    """Deletes a workload if it exists, and revokes the tokens that it bought."""
    query = "DELETE FROM koder_id.workload WHERE user_id = :user_id AND id = :id RETURNING service_org_id"
    for org_id in tx.column(query, user_id=user_id, id=workload_id):
        _record(tx, "delete", org_id, user_id, workload_id, **payload)
        revoke_matching(tx, user_id, _BOUGHT, "workload_deleted", id=str(workload_id))


def bar(tx: Transaction, keys: Collection[tuple[int, int]], place_id: int) -> None:
    """Bars the tokens that these workloads will buy from giving roles in a place."""
    for user_id, id_ in keys:
        tx.queue(
            """UPDATE koder_id.workload SET barred_in = barred_in || CAST(:place AS bigint)
            WHERE user_id = :user_id AND id = :id AND NOT CAST(:place AS bigint) = ANY (barred_in)""",
            user_id=user_id,
            id=id_,
            place=place_id,
        )


def _record(tx: Transaction, action: Action, org_id: int, user_id: int, id_: int, **payload: object) -> None:
    with tx.scoped(of_org(org_id)):
        tx.record(action, "workload", id_, target_user_id=user_id, org_id=org_id, **payload)

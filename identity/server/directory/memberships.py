"""The org and workspace membership tables, which have the same shape, and checks on their members."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from identity import errors
from identity.isolation.settings import of_ids
from identity.server.access import facts, roles
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.model import Place, Role
from identity.server.access.transaction import Change, Transaction
from identity.server.directory import cascade, scim_records
from identity.server.directory.invitations import void_codes
from identity.server.directory.operators import require_another_operator, require_person
from identity.server.directory.users import User, is_active, profiles
from identity.server.primitives.paging import Keyset, Listing
from identity.server.stores.cache import tags
from identity.server.stores.postgres.sql import Sql

MAX_NAMED_TOKENS = 500
ORGS_OF_USER = "SELECT org_id FROM koder_id.org_member WHERE user_id = :id"


@dataclass(frozen=True)
class Member:
    user_id: int
    role: Role
    joined_unix: float
    handle: str
    display_name: str
    is_service_account: bool


class NewMember(NamedTuple):
    org_id: int
    place_id: int  # The org's id again, or a workspace's.
    user_id: int
    role: Role


class _Row(NamedTuple):
    user_id: int
    role: str
    joined_unix: float


@dataclass(frozen=True)
class MemberTable:
    """Reads and changes one membership table.

    Each change is audited, and invalidates the member's cache entries. No method checks a role rule. The
    rules for operators are enforced here, since many calls can reach the system org.
    """

    kind: str
    user_column: str

    @property
    def table(self) -> str:
        return f"{self.kind}_member"

    @property
    def columns(self) -> str:
        return f"{self.kind}_id, {self.user_column}, role, joined_unix"

    def role_of(self, sql: Sql, place_id: int, user_id: int) -> Role:
        row = sql.run(f"{self._select} AND {self.user_column} = :id", place=place_id, id=user_id).first()
        return Role.stored(row.role if row else None)

    def get(self, sql: Sql, place_id: int, user_id: int) -> Member:
        user_ids = [user_id] if user_id > 0 else []
        with sql.scoped(of_ids("app.visible_user_ids", user_ids)):  # One change of scope serves both queries.
            rows = sql.queue(f"{self._select} AND {self.user_column} = :id", place=place_id, id=user_id)
            profile = profiles(sql, user_ids)
        if not (members := _members(rows(), profile)):
            raise errors.not_found()
        return members[0]

    def page(self, tx: CallerTransaction, place_id: int) -> Listing[Member]:
        found = tx.page(_Row, self._select, Keyset(self.user_column, fields=["user_id"]), place=place_id)
        return found.with_items(_members(found.items, profiles(tx, [row.user_id for row in found.items])))

    def insert(self, sql: Sql, place_id: int, user_id: int, role: Role, now: float) -> None:
        """Inserts a member with no audit row, such as the owner of a new org or workspace."""
        if self._is_system_org(sql, place_id):
            require_person(sql, user_id)
            cascade.require_none_pending(sql, place_id)
        self._insert(sql, [(place_id, user_id, role.text, now)])

    def insert_all(self, tx: Transaction, members: Collection[NewMember]) -> None:
        """Like `insert`, for a batch of an import. It refuses a membership that was imported before."""
        if facts.system_org(tx) in {member.org_id for member in members}:
            raise errors.FailedPrecondition("SYSTEM_ORG", "nothing is imported into the system org")
        if self.mark_imported(tx, members) < len(members):
            raise errors.conflict()
        self._insert(tx, [(each.place_id, each.user_id, each.role.text, tx.now) for each in members])
        tx.invalidate_cache(*map(tags.user, {member.user_id for member in members}))

    def add_all(self, tx: Transaction, members: Collection[NewMember]) -> None:
        """Like `insert_all`, with an audit row and an event for each place."""
        self.insert_all(tx, members)
        added: dict[tuple[int, int], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for member in members:
            added[member.org_id, member.place_id][f"{member.role.text}_ids"].append(member.user_id)
        tx.record_created(
            f"{self.table}_batch", [Change(id_, None, org_id, ids) for (org_id, id_), ids in added.items()]
        )

    def mark_imported(self, sql: Sql, members: Collection[NewMember]) -> int:
        """Keeps any later import from adding these members again. Returns how many were not yet marked."""
        return sql.insert(
            "INSERT INTO koder_id.imported_member (user_id, kind, place_id)",
            "bigint text bigint",
            [(member.user_id, self.kind, member.place_id) for member in members],
            "ON CONFLICT DO NOTHING",
        )

    def _require_may_grant(self, tx: Transaction, place_id: int, user_id: int) -> None:
        tx.require_may_grant(place_id, user_id)
        if (
            isinstance(tx, CallerTransaction)
            and tx.credential.service_org_id
            and place_id == tx.place.workspace_id
        ):
            cascade.require_no_self_grant(tx, tx.place, user_id, (tx.user_id, tx.token_id))

    def add(self, tx: Transaction, place_id: int, user_id: int, role: Role) -> None:
        self._require_may_grant(tx, place_id, user_id)
        self.insert(tx, place_id, user_id, role, tx.now)
        tx.record("create", self.table, place_id, target_user_id=user_id, role=role)
        tx.invalidate_cache(tags.user(user_id))

    def set_role(self, tx: Transaction, place_id: int, user_id: int, old: Role, new: Role) -> None:
        """Changes a member's role. A demotion also closes the ways back that they could have prepared."""
        if new > old:
            self._require_may_grant(tx, place_id, user_id)
        elif new < old:
            void_codes(tx, self._place(tx, place_id), user_id, above=new)
        tx.update(self.table, {f"{self.kind}_id": place_id, self.user_column: user_id}, {"role": new.text})
        tx.record("update", self.table, place_id, target_user_id=user_id, role=new)
        tx.invalidate_cache(tags.user(user_id))
        if new < old and not roles.manages(new):
            self._restrict(tx, place_id, user_id, old)

    def remove(self, tx: Transaction, place_id: int, user_id: int) -> None:
        """Removes a member, and closes their ways back."""
        if self._is_system_org(tx, place_id):
            before_operator_leaves(tx, user_id)
        role = tx.value(
            f"""DELETE FROM koder_id.{self.table} WHERE {self.kind}_id = :place AND {self.user_column} = :id
            RETURNING role""",
            place=place_id,
            id=user_id,
        )
        if self.kind == "org":
            cascade.leave_org(tx, place_id, user_id)
            scim_records.delete_record(tx, place_id, user_id)
            record_departure(tx, place_id, user_id)
        else:
            tx.record("delete", self.table, place_id, target_user_id=user_id)
            void_codes(tx, self._place(tx, place_id), user_id)
            self._restrict(tx, place_id, user_id, Role.stored(role))
        tx.invalidate_cache(tags.user(user_id))

    def _restrict(self, tx: Transaction, place_id: int, user_id: int, old: Role) -> None:
        """Keeps a user who was demoted below admin, or removed, from regaining access by what they made."""
        if roles.manages(old):
            cascade.restrict_former_admin(tx, self._place(tx, place_id), user_id)
        else:  # They may have stepped down from admin first.
            cascade.bar_from_own_bindings(tx, self._place(tx, place_id), user_id)

    def _insert(self, sql: Sql, rows: Collection[tuple[int, int, str, float]]) -> None:
        if self.kind == "org":
            scim_records.require_none_deactivated(sql, {row[:2] for row in rows})
        into = f"INSERT INTO koder_id.{self.table} ({self.columns})"
        if sql.insert(into, "bigint bigint text float8", rows, "ON CONFLICT DO NOTHING") < len(rows):
            raise errors.AlreadyExists("ALREADY_MEMBER", f"the user is already a member of this {self.kind}")

    def _is_system_org(self, sql: Sql, place_id: int) -> bool:
        return self.kind == "org" and place_id == facts.system_org(sql)

    @property
    def _select(self) -> str:
        return f"""SELECT {self.user_column} AS user_id, role, joined_unix FROM koder_id.{self.table}
            WHERE {self.kind}_id = :place"""

    def _place(self, tx: Transaction, place_id: int) -> Place:
        return Place(place_id) if self.kind == "org" else Place(tx.place.org_id, place_id)


ORG_MEMBERS = MemberTable("org", "user_id")
WORKSPACE_MEMBERS = MemberTable("workspace", "koder_user_id")


def require_active(sql: Sql, user_id: int) -> None:
    """Raises unless the user is active. Call it before making a user an owner or an operator."""
    if not is_active(sql, user_id):
        raise errors.FailedPrecondition(
            "SUSPENDED", "the user is suspended; an operator must resume them first"
        )


def _members(rows: Sequence[_Row], users: Mapping[int, User]) -> list[Member]:
    return [
        Member(
            user.id,
            Role.stored(row.role),
            row.joined_unix,
            user.handle,
            user.display_name,
            bool(user.service_org_id),
        )
        for row in rows
        if (user := users.get(row.user_id))
    ]


def has_another_owner(sql: Sql, org_id: int, user_id: int) -> bool:
    query = "SELECT 1 FROM koder_id.org_member WHERE org_id = :org_id AND role = 'owner' AND user_id <> :id"
    return bool(sql.value(f"{query} LIMIT 1", org_id=org_id, id=user_id))


def shares_an_org(tx: CallerTransaction, user_id: int) -> bool:
    own = tx.all(Place, ORGS_OF_USER, id=tx.user_id)
    query = "SELECT 1 FROM koder_id.org_member WHERE user_id = :id AND org_id = ANY (CAST(:own AS bigint[]))"
    with tx.visible_orgs(own) as org_ids:
        return bool(tx.value(query, id=user_id, own=org_ids))


def record_departure(tx: Transaction, org_id: int, user_id: int, **payload: Any) -> None:
    """Closes the ways back of a user who is no longer in an org, and records that they have gone.

    The event names the service-account tokens that they may still hold.
    """
    void_codes(tx, Place(org_id), user_id)
    cascade.end_derived_bindings(tx, org_id, user_id)
    held = [token.id for token in cascade.restrict_former_admin(tx, Place(org_id), user_id, everywhere=True)]
    named: dict[str, Any] = {"account_token_ids": held[:MAX_NAMED_TOKENS]} if held else {}
    tx.record("delete", "org_member", org_id, target_user_id=user_id, org_id=org_id, **named, **payload)


def before_operator_leaves(tx: Transaction, user_id: int) -> None:
    """Refuses to lose the last operator, and has what this one made for other operators revoked."""
    if facts.is_operator(tx, user_id):
        require_another_operator(tx, user_id)
        cascade.schedule(tx, user_id, "operator_removed")

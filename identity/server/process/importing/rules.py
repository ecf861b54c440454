"""Compares the staged rows with each other and with what is stored: sets their states, and notes faults."""

from typing import NamedTuple

from identity.server.directory.minting import MAX_LIVE_TOKENS
from identity.server.directory.tokens import MAX_LIFE
from identity.server.directory.workspaces import MAX_WORKSPACES
from identity.server.features.orgs.service import MAX_OWNED, RESERVED_SLUG
from identity.server.primitives.clock import DAY
from identity.server.process.importing.staging import NEW_OWNERS, Staging
from identity.server.process.importing.stored import UNIQUE_IDS, UNIQUE_NAMES

# A row in any other state is left out, and the state says why.
NEW, PRESENT = "new", "present"


def _deleted(kind: str, column: str) -> str:
    return f"WHEN {column} IN (SELECT id FROM stored_{kind} WHERE deleted_unix) THEN 'the {kind} is deleted'"


def _has(table: str, kind: str = "m.kind", place: str = "m.place_id") -> str:
    return f"EXISTS (SELECT 1 FROM {table} WHERE (user_id, place_id, kind) = (m.user_id, {place}, {kind}))"


_IN_ORG, _WAS_IN_ORG = (_has(table, "'org'", "m.org_id") for table in ("stored_member", "imported_member"))

_STATES = [
    *(
        f"""UPDATE {kind}s SET state = CASE {_deleted(kind, "id")}
            WHEN id IN (SELECT id FROM stored_{kind}) THEN 'present' {more} ELSE 'new' END"""
        for kind, more in {"user": "", "org": "", "workspace": _deleted("org", "org_id")}.items()
    ),
    f"""UPDATE members AS m SET state = CASE
        {_deleted("user", "user_id")} {_deleted("org", "org_id")} {_deleted("workspace", "workspace_id")}
        WHEN user_id NOT IN (SELECT id FROM stored_user) THEN 'new'
        WHEN {_has("stored_member")} THEN 'present'
        WHEN {_has("imported_member")} OR ({_WAS_IN_ORG} AND NOT {_IN_ORG}) THEN 'the member has been removed'
        ELSE 'new' END""",
    f"""UPDATE tokens SET state = CASE {_deleted("user", "user_id")}
        WHEN sha256 IN (SELECT sha256 FROM stored_token WHERE NOT ended AND expire_time > :now) THEN 'present'
        WHEN sha256 IN (SELECT sha256 FROM stored_token UNION ALL SELECT sha256 FROM stored_secret)
            THEN 'the token has ended'
        WHEN expire_time <= :now THEN 'the token has expired'
        ELSE 'new' END""",
]


class _Rule(NamedTuple):
    file: str
    cause: str  # Formatted with the query's columns after the first.
    query: str  # Returns the line of each row that breaks the rule.


def _repeats(file: str, what: str, columns: str, where: str = "true") -> _Rule:
    return _Rule(
        file,
        f"line {{}} has the same {what}",
        f"""SELECT line, first FROM {file} JOIN (
            SELECT {columns}, min(line) AS first FROM {file} WHERE {where}
            GROUP BY {columns} HAVING count(*) > 1
        ) USING ({columns}) WHERE line > first""",
    )


def _unknown(file: str, column: str, kind: str) -> _Rule:
    return _Rule(
        file,
        f"{kind} {{}} is neither in {kind}s.csv nor in the database",
        f"""SELECT line, {column} FROM {file} WHERE {column} AND {column} NOT IN (SELECT id FROM {kind}s)
            AND {column} NOT IN (SELECT id FROM stored_{kind})""",
    )


def _differs(kind: str, column: str) -> _Rule:
    return _Rule(
        f"{kind}s",
        f"{kind} {{}} exists with another {column}, and an import changes nothing that exists",
        f"SELECT line, id FROM {kind}s f JOIN stored_{kind} s USING (id) WHERE f.{column} <> s.{column}",
    )


def _over(limit: int, what: str, file: str, column: str, held: str, where: str = "true") -> _Rule:
    return _Rule(
        file,
        f"the limit is {limit:,} {what}, and this would make {{:,}}",
        f"""SELECT max(line), count(*) + coalesce(held, 0) AS total
        FROM {file} f LEFT JOIN {held} h ON h.id = f.{column}
        WHERE state = 'new' AND {where} GROUP BY f.{column} HAVING total > {limit}""",
    )


def _of_user(file: str, cause: str, where: str) -> _Rule:
    query = f"SELECT line, id FROM {file} JOIN stored_user ON id = user_id WHERE state = 'new' AND {where}"
    return _Rule(file, cause, query)


_IS_SUSPENDED = "user {} is suspended. Resume them first"

_RULES = [
    *(_repeats(each.file, "id", "id") for each in UNIQUE_IDS),
    _repeats("users", "handle", "handle"),
    _repeats("users", "email", "email", "email <> ''"),
    _repeats("orgs", "slug", "slug"),
    _repeats("workspaces", "org and slug", "org_id, slug", "state IN ('new', 'present')"),
    _repeats("members", "org, workspace and user", "org_id, user_id, workspace_id"),
    _repeats("tokens", "sha256", "sha256"),
    _unknown("workspaces", "org_id", "org"),
    _unknown("members", "org_id", "org"),
    _unknown("members", "workspace_id", "workspace"),
    _unknown("members", "user_id", "user"),
    _unknown("tokens", "user_id", "user"),
    *(_differs("user", column) for column in ("handle", "email", "display_name")),
    *(_differs("org", column) for column in ("slug", "display_name")),
    *(_differs("workspace", column) for column in ("org_id", "slug", "display_name")),
    *(
        _Rule(
            each.file,
            "id {} has been purged, and an id is never used again",
            f"""SELECT line, id FROM {each.file} WHERE state = 'new' AND ({each.digest} IN (
                SELECT digest FROM stored_name) OR ('{each.file}' = 'orgs' AND id IN audited_org))""",
        )
        for each in UNIQUE_IDS
    ),
    *(
        _Rule(
            each.file,
            f"the {each.column} is taken, by {each.file.removesuffix('s')} {{}}",
            f"""SELECT line, holder FROM {each.file} JOIN stored_name ON digest = {each.digest}
            WHERE state = 'new' AND {each.column} <> ''""",
        )
        for each in UNIQUE_NAMES
    ),
    _Rule(
        "orgs",
        f"the slug {RESERVED_SLUG} is reserved",
        f"SELECT line FROM orgs WHERE slug = '{RESERVED_SLUG}'",
    ),
    *(
        _Rule(
            file,
            "this is the system org, whose members are operators. Nothing is imported into it",
            f"SELECT line FROM {file} WHERE {column} = :system_org",
        )
        for file, column in {"orgs": "id", "workspaces": "org_id", "members": "org_id"}.items()
    ),
    _Rule(
        "orgs",
        "org {} has no owner. It needs a row in members.csv with no workspace_id and the role owner",
        f"""SELECT line, id FROM orgs o WHERE state = 'new'
            AND NOT EXISTS (SELECT 1 {NEW_OWNERS} AND m.workspace_id = 0 AND m.org_id = o.id)""",
    ),
    _Rule(
        "workspaces",
        "workspace {} has no owner. It needs a row in members.csv with the role owner",
        f"""SELECT line, id FROM workspaces w WHERE state = 'new'
            AND NOT EXISTS (SELECT 1 {NEW_OWNERS} AND workspace_id = w.id)""",
    ),
    _Rule(
        "members",
        "workspace {} has an owner on line {}, and has exactly one",
        """SELECT line, workspace_id, (
            SELECT min(line) FROM members m WHERE coalesce(role, 'owner') = 'owner' AND role = 'owner'
                AND m.workspace_id = f.workspace_id
        ) AS first FROM members f WHERE workspace_id AND role = 'owner' AND line > first
            AND workspace_id NOT IN (SELECT id FROM stored_workspace)""",
    ),
    _Rule(
        "members",
        "workspace {} has an owner already, who changes only by a transfer",
        """SELECT line, workspace_id FROM members
        WHERE role = 'owner' AND state = 'new' AND workspace_id IN (SELECT id FROM stored_workspace)""",
    ),
    _Rule(
        "members",
        "workspace {} is in org {}",
        """SELECT line, workspace_id, coalesce(
            (SELECT org_id FROM stored_workspace WHERE id = workspace_id),
            (SELECT org_id FROM workspaces WHERE id = workspace_id)
        ) AS its_org FROM members WHERE workspace_id AND its_org <> org_id""",
    ),
    _Rule(
        "members",
        "user {} is not in org {}. They need a row with no workspace_id too",
        f"""SELECT line, user_id, org_id FROM members m WHERE workspace_id AND state = 'new' AND NOT EXISTS (
            SELECT 1 FROM members WHERE (org_id, user_id, workspace_id) = (m.org_id, m.user_id, 0)
        ) AND NOT {_IN_ORG}""",
    ),
    _Rule(
        "members",
        "user {} has the role {} there, and an import changes nothing that exists",
        """SELECT line, user_id, s.role FROM members f JOIN stored_member s USING (user_id, place_id, kind)
        WHERE state = 'present' AND f.role <> s.role""",
    ),
    _Rule(
        "users",
        "id {} is a service account's",
        "SELECT line, id FROM users JOIN stored_user USING (id) WHERE service_org_id",
    ),
    _of_user("members", "user {} is a service account, and only people are imported", "service_org_id"),
    _of_user("tokens", "user {} is a service account, and only people are imported", "service_org_id"),
    _of_user("members", _IS_SUSPENDED, "suspended_unix AND role = 'owner'"),
    _of_user("tokens", _IS_SUSPENDED, "suspended_unix"),
    _Rule(
        "tokens",
        "this secret was imported for user {}",
        """SELECT line, s.user_id FROM tokens f JOIN stored_secret s USING (sha256)
        WHERE f.user_id <> s.user_id""",
    ),
    *(
        _Rule(
            "tokens",
            f"the token exists with {other}, and an import changes nothing that exists",
            f"""SELECT line FROM tokens f JOIN stored_token s USING (sha256)
            WHERE state = 'present' AND {differ}""",
        )
        for other, differ in {
            "another name": "f.name <> s.name",
            "other scopes": "f.scopes <> s.scopes",
            "another expire_time": "abs(f.expire_time - s.expire_time) >= 1",
        }.items()
    ),
    _Rule(
        "tokens",
        f"expire_time must be at most {MAX_LIFE / DAY:.0f} days from now",
        f"SELECT line FROM tokens WHERE expire_time > :now + {MAX_LIFE}",
    ),
    _over(MAX_WORKSPACES, "workspaces in an org", "workspaces", "org_id", "live_workspaces"),
    _over(
        MAX_OWNED,
        "orgs that one user owns",
        "members",
        "user_id",
        "owned_orgs",
        "role = 'owner' AND kind = 'org'",
    ),
    _over(MAX_LIVE_TOKENS, "live tokens for a user", "tokens", "user_id", "live_tokens"),
]


def check(staging: Staging, system_org: int, now: float) -> None:
    values = {"system_org": system_org, "now": now}
    for update in _STATES:
        staging.db.execute(update, values)
    for rule in _RULES:
        staging.progress("Checking", 0)
        for line, *found in staging.db.execute(rule.query, values):
            staging.note(rule.file, line, rule.cause.format(*found))

"""T8: the plans of the statements that the server sends, in their own transactions, on large tables."""

import re
from contextlib import contextmanager

import pytest

from tests.api import RPCS, auth_of
from tests.citus import nodes_of
from tests.faults import before_each_query
from tests.server.samples import WITH_CREDENTIAL, Things, altered, call, id_paths, sample
from tests.service import Service
from tests.stores import GIVEN_URL

ROWS, OWN_ROWS, PAGE = 10_000, 1000, 10
# A page, the row that shows that another follows, and some slack.
MOST_READ = 3 * PAGE

READS = [
    name
    for name in WITH_CREDENTIAL
    if auth_of(RPCS[name]).scope_in_request or auth_of(RPCS[name]).scope.startswith("read:")
]

_TABLES = (
    "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'koder_id'::regnamespace AND relkind = 'r'"
)
_COLUMNS = """SELECT quote_ident(attname), atttypid::regtype::text FROM pg_attribute
WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''"""
# A scope column is one that a policy reads, a project's own id, a binding's workspace or a SCIM record's
# user. A system-wide table has only keys.
_LEADING_COLUMNS = """
SELECT indexrelid::regclass::text, attname,
    NOT relrowsecurity
    OR (relname, attname) IN (('project', 'id'), ('role_binding', 'workspace_id'), ('scim_user', 'user_id'))
    OR EXISTS (SELECT FROM pg_depend
        WHERE classid = 'pg_policy'::regclass AND refobjid = indrelid AND refobjsubid = attnum)
FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0] JOIN pg_class ON oid = indrelid
WHERE relnamespace = 'koder_id'::regnamespace
"""
_READ_SO_FAR = """SELECT relname::text, seq_scan, seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables
WHERE schemaname = 'koder_id' ORDER BY relname"""
_ANOTHER = {
    "bigint": f"hashint8extended({{}}, copy) & {2**53 - 1}",
    "bytea": "sha256({} || int4send(copy))",
    "uuid": "md5({}::text || copy)::uuid",
}
# Makes each of A's lists many pages long. The ids are 1 to OWN_ROWS.
_OWN_ROWS = """
INSERT INTO koder_id."user" (id, handle, email, display_name, created_unix) SELECT n, n, n, '', n FROM own;
INSERT INTO koder_id.token
    (user_id, id, name, scopes, secret_hash, minted_by, parent_id, created_unix, expires_unix)
    SELECT {user}, n, '', '{{read:user}}', int8send(n), 0, 0, n, 1e10 FROM own;
INSERT INTO koder_id.pending_revocation (user_id, id, cause, source_ids, holds_org, created_unix)
    SELECT n, n, 'grant', '{{}}', n, 1e10 FROM generate_series(1, 10000) n;
INSERT INTO koder_id.past_window SELECT n, 0 FROM generate_series(1, 100000) n;
INSERT INTO koder_id.scim_user
    (org_id, user_id, attributes, user_name, addresses, active, created_unix, modified_unix)
    SELECT n, n, '{{}}', n, '{{}}', false, n, n FROM generate_series(10001, 20000) n;
INSERT INTO koder_id.deactivated_member SELECT n, n, 0, 'member', n FROM generate_series(10001, 20000) n;
INSERT INTO koder_id.org (id, slug, display_name, created_unix) SELECT n, n, '', n FROM own;
INSERT INTO koder_id.org_member
    SELECT n, {user}, 'member', n FROM own UNION SELECT {org}, n, 'member', n FROM own;
INSERT INTO koder_id.workspace (id, org_id, slug, display_name, owner_id, created_unix)
    SELECT n, {org}, n, '', n, n FROM own;
INSERT INTO koder_id.place SELECT 'workspace', n, {org}, n FROM own UNION SELECT 'org', n, n, NULL FROM own;
INSERT INTO koder_id.workspace_member
    SELECT n, {user}, 'member', n FROM own UNION SELECT {workspace}, n, 'member', n FROM own;
INSERT INTO koder_id.project (workspace_id, id, org_id, slug, display_name, created_unix)
    SELECT {workspace}, n, {org}, n, '', n FROM own;
INSERT INTO koder_id.audit_log (home_id, id, actor_user_id, target_user_id, org_id, action, resource, payload)
    SELECT {org}, n, {user}, {user}, {org}, 'update', 'org', '{{}}' FROM own;
INSERT INTO koder_id.event
    (home_id, id, position, actor_user_id, org_id, action, resource, resource_id, payload, created_unix)
    SELECT {org}, n, n, {user}, {org}, 'update', 'org', n, '{{}}', 1e10 FROM own
"""


def multiply(superuser, table):
    """Copies a table's rows for other tenants. An id changes alike in every table, so joins still hold."""
    if rows := superuser.execute(f"SELECT count(*) FROM {table}").fetchone()[0]:
        columns = superuser.execute(_COLUMNS, [table]).fetchall()
        values = ", ".join(_ANOTHER.get(type_, "{}").format(name) for name, type_ in columns)
        superuser.execute(
            f"""INSERT INTO {table} ({", ".join(name for name, _ in columns)}) OVERRIDING SYSTEM VALUE
            SELECT {values} FROM {table}, generate_series(1, {ROWS // rows}) copy ON CONFLICT DO NOTHING"""
        )


def nodes(part):
    """At any depth, and so also in the plans that Citus brings back from its shards."""
    if isinstance(part, dict) and "Node Type" in part:
        yield part
    for child in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        yield from nodes(child)


@pytest.fixture(scope="module")
def installed(new_installation, redis_url):
    own = Service(new_installation(), redis_url)
    yield own
    own.stop()


@pytest.fixture(scope="module")
def a(served):
    """A user with long lists, among many tenants."""
    a = Things(served).complete()
    for name in ("UpdateOrgSettings", "CreateToken"):  # For the tables that Things leaves empty.
        call(a.owner, name, sample(name, a))
    with served.without_foreign_keys() as superuser:
        for (table,) in superuser.execute(_TABLES).fetchall():
            multiply(superuser, table)
        superuser.execute(f"CREATE TEMP TABLE own AS SELECT generate_series(1::bigint, {OWN_ROWS}) n")
        superuser.execute(_OWN_ROWS.format(user=a.owner.id, org=a.org_id, workspace=a.workspace_id))
    for (table,) in served.sql(_TABLES):
        served.sql(f"ANALYZE {table}")
    return a


@pytest.fixture(scope="module")
def assert_sound(served, a):
    """A function that fails with all that is wrong with some plans."""
    leading = {name.removeprefix("koder_id."): rest for name, *rest in served.sql(_LEADING_COLUMNS)}
    small = {
        table.removeprefix("koder_id.").strip('"'): scoped
        for table, scoped in served.sql(_TABLES.replace(" FROM", ", relrowsecurity FROM"))
        if served.sql(f"SELECT count(*) FROM {table}")[0][0] < ROWS // 2
    }

    def find(node):
        # On Citus, a shard and its indexes have its number after their names.
        table, index = (re.sub(r"_\d{6}$", "", node.get(key, "")) for key in ("Relation Name", "Index Name"))
        if table in small:
            if small[table]:
                yield f"{table} is too small to judge: give Things a row in it"
            return
        if node["Node Type"] == "Seq Scan":
            yield f"reads all of {table}"
        if index:
            column, is_scope = leading[index]
            if not is_scope or not re.search(rf"\b{column}\b", node.get("Index Cond", "")):
                yield f"does not enter {index} by a scope column"
        if table or index:
            read = (node["Actual Rows"] + node.get("Rows Removed by Filter", 0)) * node["Actual Loops"]
            if read > MOST_READ:
                yield f"reads {read:.0f} rows of {table or index}"

    def check(plans):
        assert plans
        faults = [
            f"{fault}: {' '.join(query.split())}"
            for query, plan in plans
            for node in nodes(plan)
            for fault in find(node)
        ]
        assert not faults, "\n".join(faults)

    return check


def counted(table, whole_scans, rows):
    kind = "Seq Scan" if whole_scans else "Index Scan"
    return {"Node Type": kind, "Relation Name": table, "Actual Rows": rows, "Actual Loops": 1}


@contextmanager
def explained(app):
    """Runs each statement under EXPLAIN ANALYZE, and undoes that, just before the server runs it."""
    plans = []

    def explain(run, statement, values):
        # Citus cannot explain what it runs on the coordinator's own connection.
        run("SET LOCAL citus.enable_local_execution = off")
        if "INSERT INTO" in statement and nodes_of(GIVEN_URL):
            return  # Nor an INSERT that moves rows between shards.
        if re.match(r"[\s(]*(SELECT|UPDATE|DELETE|WITH)\b", statement):
            run("SAVEPOINT explained")
            before = {table: rest for table, *rest in run(_READ_SO_FAR)}
            plans.append(
                (statement, run(f"EXPLAIN (ANALYZE, FORMAT JSON) {statement}", **values)[0][0][0]["Plan"])
            )
            if re.search(r"koder_id\.\w+\(", statement):
                # EXPLAIN does not look inside a function, so the tables' own counters stand in for its plans.
                plans.extend(
                    (statement, counted(table, scans - before[table][0], rows - before[table][1]))
                    for table, scans, rows in run(_READ_SO_FAR)
                    if [scans, rows] != before[table]
                )
            run("ROLLBACK TO explained")

    with before_each_query(explain, app.parts.pools.serving, app.parts.pools.admin):
        yield plans


def variants(name, things):
    """The sample, and the sample with each optional place named."""
    request = sample(name, things)
    fields = request.DESCRIPTOR.fields_by_name
    if "fresh" in fields:
        request.fresh = True
    for check in getattr(request, "checks", []):
        check.fresh = True
    if "page_size" in fields:
        request.page_size = PAGE
    yield request
    for path in id_paths(name):
        if path in ("org_id", "workspace_id", "project_id") and not getattr(request, path):
            yield altered(request, path, things.id_for(path))


@pytest.mark.parametrize("name", READS)
def test_t8_a_read_enters_by_a_scope_column_and_reads_about_what_it_returns(
    grpc_servicer, a, assert_sound, name
):
    for request in variants(name, a):
        with explained(grpc_servicer) as plans:
            reply = call(a.caller(name), name, request)
            if token := getattr(reply, "next_page_token", ""):
                call(a.caller(name), name, altered(request, "page_token", token))
        assert_sound(plans)


def test_t8_so_does_a_batch_of_several_places_which_has_queries_of_its_own(grpc_servicer, a, assert_sound):
    checks = [
        {"scope": "read:repo", "fresh": True, place: n}
        for place in ("org_id", "workspace_id")
        for n in (1, 2)
    ]
    with explained(grpc_servicer) as plans:
        assert {each.user_id for each in a.owner.BatchCheck(checks=checks).results} == {a.owner.id}
    assert_sound(plans)


@pytest.mark.parametrize("name", [name for name in WITH_CREDENTIAL if name not in READS])
def test_t8_a_change_reads_no_other_tenants_rows(served, grpc_servicer, assert_sound, name):
    things = Things(served)
    request = sample(name, things)
    with explained(grpc_servicer) as plans:
        call(things.caller(name), name, request)
    assert_sound(plans)


def test_the_check_finds_a_read_that_has_lost_its_index(served, grpc_servicer, a, assert_sound):
    [(definition,)] = served.sql("SELECT pg_get_indexdef('koder_id.audit_log_by_org'::regclass)")
    served.sql("DROP INDEX koder_id.audit_log_by_org")
    try:
        with explained(grpc_servicer) as plans:
            a.owner.ListAuditEvents(org_id=a.org_id, page_size=PAGE)
    finally:
        served.sql(definition)
    with pytest.raises(AssertionError, match="reads all of audit_log"):
        assert_sound(plans)

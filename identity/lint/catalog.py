"""Reads a live database, by having its catalog write the statements that would rebuild it."""

from typing import Any

from identity.lint.findings import Finding, Place
from identity.lint.script import Replay

_OURS = """
WITH ours AS (
    SELECT c.*, c.oid::regclass::text AS name FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm') AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
        AND NOT EXISTS (SELECT FROM pg_depend d
            WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype = 'e')
), tables AS (SELECT * FROM ours WHERE relkind IN ('r', 'p', 'f')
), functions AS (
    SELECT p.*, format('%I.%I(%s)', nspname, proname, oidvectortypes(proargtypes)) AS name
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
    WHERE prokind IN ('f', 'p') AND lanname NOT IN ('c', 'internal')
        AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
        AND NOT EXISTS (SELECT FROM pg_depend d
            WHERE d.classid = 'pg_proc'::regclass AND d.objid = p.oid AND d.deptype = 'e')
), schemas AS (SELECT *, oid::regnamespace::text AS name FROM pg_namespace
    WHERE oid IN (SELECT pronamespace FROM functions))
"""
_QUERIES = (
    """SELECT name, format('CREATE SCHEMA %s', name) FROM schemas""",
    """SELECT name, format('GRANT USAGE ON SCHEMA %s TO %s', name,
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM schemas, aclexplode(nspacl) WHERE grantee <> nspowner AND privilege_type = 'USAGE'""",
    """SELECT name, pg_get_functiondef(oid) FROM functions""",
    """SELECT name, format('REVOKE ALL ON ROUTINE %s FROM PUBLIC', name)
    FROM functions WHERE proacl IS NOT NULL""",
    """SELECT name, format('GRANT EXECUTE ON ROUTINE %s TO %s', name,
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM functions, aclexplode(proacl) WHERE grantee <> proowner""",
    """SELECT name, format(CASE relkind WHEN 'f' THEN 'CREATE FOREIGN TABLE %s (%s) SERVER s'
        ELSE 'CREATE TABLE %s (%s)' END, name, (
        SELECT string_agg(format('%I %s', attname, CASE WHEN attidentity <> ''
            OR pg_get_expr(adbin, adrelid) ~ 'nextval' THEN 'serial' ELSE format_type(atttypid, NULL) END),
            ', ' ORDER BY attnum)
        FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
        WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped)) FROM tables t""",
    """SELECT name, format('ALTER TABLE %s ATTACH PARTITION %s DEFAULT', inhparent::regclass, name)
    FROM tables t JOIN pg_inherits ON inhrelid = t.oid""",
    """SELECT name, format('CREATE VIEW %s %s AS %s', name,
        'WITH (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(oid))
    FROM ours WHERE relkind = 'v'""",
    """SELECT name, format('CREATE MATERIALIZED VIEW %s AS %s', name, pg_get_viewdef(oid))
    FROM ours WHERE relkind = 'm'""",
    """SELECT name, format('ALTER TABLE %s OWNER TO %s, %s ROW LEVEL SECURITY, %s ROW LEVEL SECURITY', name,
        relowner::regrole, CASE WHEN relrowsecurity THEN 'ENABLE' ELSE 'DISABLE' END,
        CASE WHEN relforcerowsecurity THEN 'FORCE' ELSE 'NO FORCE' END) FROM tables""",
    """SELECT name, format('COMMENT ON TABLE %s IS %L', name, obj_description(oid, 'pg_class')) FROM ours""",
    """SELECT name, pg_get_indexdef(indexrelid) FROM tables t JOIN pg_index ON indrelid = t.oid
    WHERE indisvalid""",
    """SELECT name, format('ALTER TABLE %s ADD CONSTRAINT %I %s', name, conname, pg_get_constraintdef(k.oid))
    FROM tables t JOIN pg_constraint k ON conrelid = t.oid WHERE contype = 'f'""",
    """SELECT name, format('CREATE POLICY %I ON %s AS %s FOR %s TO %s %s %s', policyname, name, permissive,
        cmd, (SELECT string_agg(quote_ident(role), ', ') FROM unnest(roles) role),
        'USING (' || qual || ')', 'WITH CHECK (' || with_check || ')')
    FROM tables JOIN pg_policies ON format('%I.%I', schemaname, tablename) = name""",
    """SELECT name, format('GRANT %s %s ON %s TO %s', privilege_type, '(' || quote_ident(attname) || ')',
        name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM ours t, LATERAL (SELECT NULL::name AS attname, t.relacl AS acl
        UNION ALL SELECT attname, attacl FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) held,
        aclexplode(acl) WHERE grantee <> relowner""",
    # Roles belong to the whole cluster, so only those with a right to one of these tables count.
    """SELECT rolname, format('ALTER ROLE %I %s', rolname,
        CASE WHEN rolsuper THEN 'SUPERUSER' ELSE 'BYPASSRLS' END) FROM pg_roles r
    WHERE (rolsuper OR rolbypassrls)
        AND EXISTS (SELECT FROM tables, aclexplode(relacl) WHERE grantee = r.oid AND grantee <> relowner)""",
)


def read_catalog(url: str, replay: Replay) -> None:
    """Replays a live database's schema. It needs only the right to connect, and reads no table's rows."""
    import psycopg

    from identity.libpq import connection_options

    def failed(why: str) -> None:
        replay.findings.append(Finding(Place("database", 1), "unreadable", f"it cannot be read: {why}"))

    scheme, slashes, rest = url.strip().partition("://")
    url = scheme.partition("+")[0].lower() + slashes + rest if slashes else url
    try:
        options: dict[str, Any] = {"connect_timeout": 10, **connection_options(url)}
    except psycopg.Error:
        # The driver's message would quote the URL, password and all.
        return failed("--database-url must be like postgresql://user:password@host/name")
    if rest.partition("?")[0].count("@") > 1:
        return failed("write an @ in the password of --database-url as %40")
    try:
        with psycopg.connect(**options) as connection:
            connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            # With this path every name is written with its schema.
            connection.execute("SET LOCAL search_path = pg_catalog")
            connection.execute("SET LOCAL statement_timeout = '60s'")
            connection.execute("SET LOCAL jit = off")
            rows = [row for query in _QUERIES for row in connection.execute(_OURS + query)]
    except psycopg.Error as error:
        return failed(str(error).partition("\n")[0])
    if not rows:
        failed("it has no tables")
    for name, statement in rows:
        replay.run(statement, Place(f"database/{name}", 1), pinned=True)
    return None

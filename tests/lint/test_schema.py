import codecs
import sys

import psycopg
import pytest

from identity.isolation import policies
from identity.lint.audit import audit
from identity.lint.rules import Judge
from tests.lint.samples import CHANGES, DEFINER, GOOD, ME, SECURED, SHARE, TABLE, TEMPLATES

OPEN = "CREATE POLICY p ON note USING (true);"
RUN = "CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE command; END $$;"

# What the templates name, in a database without the identity service's own schema.
STAND_INS = """
    DO $$ BEGIN CREATE ROLE x_jobs; EXCEPTION WHEN duplicate_object THEN NULL; END $$;
    CREATE SCHEMA koder_id;
    CREATE TABLE koder_id.workspace_member (workspace_id bigint, koder_user_id bigint, role text);
    COMMENT ON TABLE koder_id.workspace_member IS
        'identity-lint: ignore rls-off, no-scope-index: stub';
    CREATE FUNCTION koder_id.bound_places(boolean, text)
        RETURNS TABLE (workspace_id bigint, project_id bigint)
        LANGUAGE sql AS 'SELECT 1, 1';
"""


@pytest.mark.parametrize(("change", "rules"), CHANGES)
def test_the_final_state_is_judged(broken, change, rules):
    assert broken({"1.sql": GOOD, "2.sql": change}) == rules


@pytest.mark.parametrize(("columns", "statements"), TEMPLATES)
def test_the_templates_own_output_is_clean(broken, columns, statements):
    assert broken(";\n".join([f"CREATE TABLE t ({columns})", *statements])) == []


def test_a_live_database_gets_the_same_findings_as_its_migrations(new_database, service):
    """`service` has made the roles."""
    url = new_database()
    fresh = "DROP SCHEMA IF EXISTS public, s CASCADE; CREATE SCHEMA public; RESET search_path;"
    templates = [(";\n".join([f"CREATE TABLE t ({c})", *s]), []) for c, s in TEMPLATES]
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(STAND_INS)
        for change, rules in CHANGES + templates:
            connection.execute(fresh + GOOD + change)
            assert sorted(each.rule for each in audit([], Judge(), url).findings) == rules, change


@pytest.mark.parametrize(
    ("sql", "rules"),
    [
        (f"{GOOD}ALTER POLICY scope ON note USING (user_id = current_setting('a.b'))", ["uncast-setting"]),
        (f"{GOOD}CREATE ROLE web BYPASSRLS", ["bypass-role"]),
        (f"{GOOD}CREATE ROLE web BYPASSRLS; ALTER ROLE web NOBYPASSRLS", []),
        (f"ALTER DEFAULT PRIVILEGES GRANT TRUNCATE ON TABLES TO web; {GOOD}", ["truncate-granted"]),
        (f"{GOOD}DO $$ BEGIN EXECUTE format('ALTER TABLE %I DROP a', user); END $$", ["not-followed"]),
        (f"{GOOD}DO $$ BEGIN EXECUTE format('UPDATE %I SET a = 1', 'b'); END $$", []),
        (f"{TABLE}{GOOD}", ["rls-off"]),
        (SECURED, ["unknown-table"]),
        (SECURED * 3, ["unknown-table"]),
        ("CREATE POLICY p ON storage.objects USING (bucket_id = 'a')", ["open-policy", "unknown-table"]),
        ("CREATE POLICY p ON storage.objects USING (owner = auth.uid())", ["unknown-table"]),
        ("CREATE VIEW v AS SELECT phone FROM auth.users", ["owner-view"]),
        ("CREATE VIEW v AS WITH a AS (TABLE pg_class) TABLE a", []),
        (f"{GOOD}CREATE POLICY p ON note TO service_role USING (true)", []),
        (f"{GOOD}CREATE POLICY p ON note USING (elsewhere.may_see(user_id))", ["open-policy"]),
        (f"{GOOD}{SHARE}SELECT share(tablename) FROM pg_tables; SELECT share(user)", ["not-followed"]),
        (f"{GOOD}SELECT 'DROP POLICY scope ON note' \\gexec", ["not-followed"]),
        (f"{GOOD}DROP TABLE note", ["no-tables"]),
        (f"{GOOD}BEGIN; {OPEN} SAVEPOINT s; ROLLBACK\nTO s; COMMIT", ["open-policy"]),
        (f"{GOOD}{OPEN} SAVEPOINT s; DROP POLICY p ON note; ROLLBACK WORK TO SAVEPOINT S", ["open-policy"]),
        (f"{GOOD}BEGIN; SAVEPOINT s; {OPEN} SAVEPOINT t; ROLLBACK TO s; COMMIT", []),
        (f"{GOOD}{OPEN} DO $$ BEGIN RETURN; DROP POLICY p ON note; END $$", ["open-policy"]),
        (f"{GOOD}{RUN} SELECT run('ALTER TABLE note DISABLE ROW LEVEL SECURITY')", ["rls-off"]),
        (f"{GOOD}{RUN} DO $$ BEGIN EXECUTE 'SELECT run(' || user || ')'; END $$", ["not-followed"]),
        (f"{GOOD}ALTER POLICY scope ON note USING (user_id BETWEEN 0 AND {ME})", ["open-policy"]),
        (f"{GOOD}ALTER POLICY scope ON note USING (user_id NOT BETWEEN {ME} AND {ME})", ["open-policy"]),
        (f"{GOOD}CREATE VIEW v AS WITH note AS (TABLE note) TABLE note", ["owner-view"]),
        (f"{GOOD}CREATE VIEW v AS SELECT (WITH note AS (SELECT 1) TABLE note) FROM note", ["owner-view"]),
        (f"{GOOD}CREATE VIEW v AS WITH note AS (SELECT 1), a AS (TABLE note) TABLE a", []),
        (f"{GOOD}CREATE VIEW v AS WITH RECURSIVE note AS (SELECT 1 UNION TABLE note) TABLE note", []),
        (
            f"{GOOD}CREATE FUNCTION f() RETURNS int SECURITY DEFINER"
            " LANGUAGE sql AS 'SELECT 1 FROM generate_series(1, 2) n, note'",
            ["definer-function"],
        ),
        (f"-- identity-lint: ignore definer-function: titles are public\n{DEFINER}\n{GOOD}", []),
        (GOOD.replace("user_id bigint", "author bigint").replace("(user_id", "(author"), []),
        ("CREATE TEMP TABLE t (email text); CREATE INDEX ON t (email)", []),
        (f"\\restrict x\n{GOOD}COPY note FROM stdin;\n1\tit's\n\\.\n", []),
        ("\\i other.sql", ["unreadable"]),
        ("-- System-Wide: for all\n\nCREATE TABLE t (a int)", []),
        ("CREATE TABLE t ( /* system-wide: for all */ a int)", []),
        ("-- system-wide:\nCREATE TABLE t (a int)", ["no-scope"]),
        ("CREATE TABLE t (a text DEFAULT '\n-- system-wide: no')", ["no-scope"]),
        ("CREATE TABLE s (a int); -- system-wide: only s\nCREATE TABLE t (a int)", ["no-scope"]),
        (f"-- system-wide: is no excuse\n{TABLE}", ["rls-off"]),
        (f"-- identity-lint: ignore rls-off: it is empty\n{TABLE}", []),
        (f"-- identity-lint: ignore no-scope: another rule\n{TABLE}", ["rls-off"]),
        (f"-- identity-lint: ignore rls-off\n{TABLE}", ["bad-suppression", "rls-off"]),
        (f"-- identity-lint: ignore rls-off, typo: why\n{TABLE}", ["bad-suppression", "rls-off"]),
        (
            f"-- identity-lint: ignore open-policy: shown to all\nSELECT;\n{GOOD.replace(ME, 'id')}",
            ["open-policy"],
        ),
    ],
)
def test_a_script_is_read_with_its_comments(broken, sql, rules):
    assert broken(sql) == rules


def test_a_suppression_on_a_column_does_not_cover_a_later_one(broken):
    sql = """
        -- system-wide: for all
        CREATE TABLE t (
            name text -- identity-lint: ignore personal-unscoped: a bucket's
        );"""
    assert broken(sql) == []
    assert broken({"2.sql": "ALTER TABLE t ADD email text"}) == ["personal-unscoped"]


@pytest.mark.parametrize(
    "names", [("2_a.sql", "10_b.sql"), ("V1__a.sql", "V1_1__b.SQL"), ("9/up.sql", "10/up.sql")]
)
def test_files_are_applied_in_natural_order(broken, names):
    assert broken(dict(zip(names, (TABLE, GOOD.removeprefix(TABLE)), strict=True))) == []


@pytest.mark.parametrize(
    "files",
    [
        {"1.up.sql": TABLE, "2.Down.sql": "DROP TABLE note"},
        {"1.sql": TABLE, "2_a_up.sql": "", "2_a_down.sql": "DROP TABLE note"},
        {"1.sql": TABLE, "U1__a.sql": "DROP TABLE note"},
        {"1.sql": f"-- +goose Up\n{TABLE}-- +goose Down\nDROP TABLE note"},
        {"1.sql": f"-- migrate:down\nDROP TABLE note;\n-- migrate:up\n{TABLE}"},
        {"1_lock_down.sql": TABLE},
    ],
)
def test_only_down_migrations_are_left_out(broken, files):
    assert broken(files) == ["rls-off"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_gives_the_same_lines_however_it_is_saved(lint, encoding, line_end):
    text = f"-- {'é語' * 90}\n{GOOD.upper()}\n/* ü */\ncreate policy p on Note using (TRUE);\n"
    [finding] = lint({"1.sql": text.replace("\n", line_end).encode(encoding)})
    assert (finding.place.file, finding.place.line, finding.rule) == ("1.sql", 7, "open-policy")


@pytest.mark.parametrize(
    ("name", "content", "line"),
    [
        ("1.sql", "-- ééééééééééééé\nSELECT 1;\nSELEC 2;", 3),
        ("1.sql", "-- identity-lint: ignore unreadable: no\nCREATE TABLE t (", 2),
        ("1.sql", "-- café".encode("cp1252"), 1),
        ("1.sql", codecs.BOM_UTF16_LE + b"a", 1),
        ("1.sql", "SELECT " + "1 + " * (5000 if sys.version_info < (3, 14) else 20_000) + "1", 1),
        ("a.py", "x = 1\ndef f(:\n", 2),
    ],
    ids=range(6),
)
def test_a_file_that_cannot_be_read_is_an_error(lint, name, content, line):
    [finding] = lint({name: content})
    assert (finding.rule, finding.level, finding.place.line) == ("unreadable", "error", line)


def test_a_grants_object_is_not_taken_for_a_tenant(broken):
    repo = ["CREATE TABLE repo (user_id bigint, id bigint PRIMARY KEY)"]
    repo += policies.user_table("repo", resource="repo")
    star = [
        "CREATE TABLE star (user_id bigint, repo_id bigint REFERENCES repo)",
        *policies.user_table("star"),
    ]
    assert broken(";\n".join(repo + star)) == ["unscoped-key"]
    granted = "NULLIF(current_setting('app.granted_object_id', true), '')::int8"
    alone = f"ALTER POLICY scope ON repo USING (id = {granted})"
    assert broken(";\n".join([*repo, alone])) == ["policy-ignores-row"]

from textwrap import dedent, indent

import pytest

from tests.lint.samples import GOOD, TABLE

CREATE = """
op.create_table("note", sa.Column("user_id", sa.BigInteger), sa.Column("email", sa.Text), schema="s")
"""


def revision(body, own="a", after=None, head=""):
    return (
        f"from alembic import op\nrevision = {own!r}\ndown_revision: str = {after!r}\n{head}\n"
        f"def upgrade():\n{indent(dedent(body), '    ')}\n"
        "def downgrade():\n    op.drop_table('note', schema='s')\n"
    )


@pytest.mark.parametrize(
    ("body", "rules"),
    [
        ("", ["no-scope-index", "rls-off"]),
        ("op.user_table('s.note', mutable=['email'])", []),
        ("try:\n    return\nfinally:\n    op.user_table('s.note')", []),
        ("return\nop.user_table('s.note')", ["no-scope-index", "rls-off"]),
        (
            """
            op.user_table("s.note")
            op.execute("CREATE FUNCTION f(a text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE a; END'")
            op.get_bind().execute(sa.text("SELECT f(:a)"), {"a": command})
            """,
            ["not-followed"],
        ),
        ("op.user_table('s.note', index=False)", ["no-scope-index"]),
        ("op.user_table('s.note', roles=IMPORTED)", []),
        ("op.user_table('note', schema='s')", []),
        ("op.user_table('s.note', resource='note')\nop.cursor_table()\nop.backlog_table()", []),
        ("op.user_table('s.note', mutable=['user_id'])", ["no-scope-index", "not-followed", "rls-off"]),
        ("for sql in policies.user_table('s.note'):\n    op.execute(sql)", []),
        ("op.create_index(op.f('ix'), 'note', ['user_id', sa.column('a') - 1], schema='s')", ["rls-off"]),
        ("op.rename_table('note', 'memo', schema='s')\nop.user_table('s.memo')", []),
        ("op.drop_table('note', schema='s')", ["no-tables"]),
        (
            """
            with op.batch_alter_table("note", schema="s") as batch:
                batch.alter_column("user_id", new_column_name="org_id")
                batch.create_unique_constraint("one", ["email"])
            op.org_table("s.note")
            """,
            ["unscoped-key"],
        ),
        (
            """
            op.user_table("s.note")
            for table in ("note",):
                op.execute(sa.text(f"ALTER TABLE s.{table} " + "NO FORCE ROW LEVEL %s" % "SECURITY"))
            """,
            ["rls-not-forced"],
        ),
        ("op.user_table('s.note')\nop.execute(f'ALTER TABLE {name()} DROP a')", ["not-followed"]),
        ("op.user_table('s.note')\nop.execute(f'UPDATE {name()} SET a = 1')", []),
        ("op.user_table('s.note')\nop.get_bind().execute(sa.text('UPDATE t SET a = :a'), {})", []),
        ("op.user_table('s.note')\nop.execute(sa.text('DELETE FROM t WHERE a = :a').params(a=1))", []),
        ("op.user_table('s.note')\nop.create_entity(PGExtension('public', 'citext'))", []),
        ("op.user_table('s.note')\nop.create_entity(PGView('s', 'v', 'TABLE s.note'))", ["owner-view"]),
        (
            "op.user_table('s.note')\nop.create_entity(PGPolicy('s', 'p', 'USING (true)', 's.note'))",
            ["open-policy"],
        ),
        ("op.user_table('s.note')\nop.execute(notes.update().values(a=1))", []),
        ("op.user_table('s.note')\nBase.metadata.create_all(op.get_bind())", ["not-followed"]),
        ("op.user_table('s.note')\nop.create_table('t', *columns())", ["no-scope", "not-followed"]),
        ("op.user_table('s.note')\n# system-wide: for all\nop.create_table('t')", []),
        ("op.user_table('s.note')\nop.create_table('t')\nop.system_table('t', 'for all')", []),
    ],
)
def test_operations_are_read_as_their_sql(broken, body, rules):
    assert broken({"a.py": revision(CREATE + dedent(body))}) == rules


def test_the_chain_gives_the_order_and_the_names_do_not(broken):
    files = {
        "1.py": revision("op.user_table('s.note')", "merge", ("left", "right")),
        "2.py": revision("pass", "left", "a"),
        "3.py": revision("pass", "right", "a"),
        "4.py": revision(CREATE),
    }
    assert broken(files) == []


def test_a_gap_or_a_circle_in_the_chain_is_an_error(broken):
    assert broken({"a.py": revision("pass", "a", "b")}) == ["not-followed"]
    assert broken({"b.py": revision("pass", "b", "a")}) == ["unreadable"]


def test_a_function_of_the_same_file_is_followed_and_an_imported_one_is_reported(broken):
    head = "from app import other\ndef secure(name, schema='s'):\n    op.user_table(f'{schema}.{name}')"
    assert broken({"a.py": revision(CREATE + "secure('note')\nother()", head=head)}) == ["not-followed"]


@pytest.mark.parametrize(
    "body",
    [
        "run_beside(__file__)",
        "op.execute(Path(__file__).with_suffix('.sql').read_text())",
        "with open(HERE / 'a.sql') as file:\n    op.execute(file.read())",
    ],
)
def test_a_sql_file_runs_once_at_its_place_in_the_chain(lint, body):
    later = revision("op.execute('ALTER TABLE note NO FORCE ROW LEVEL SECURITY')", "b", "a")
    [finding] = lint(
        {"a.py": revision(body, head="from app import run_beside"), "a.sql": GOOD, "0.py": later}
    )
    assert (finding.place.file, finding.rule) == ("a.sql", "rls-not-forced")


def test_a_finding_in_a_long_text_has_its_own_line(lint):
    [finding] = lint({"a.py": revision(f'op.execute("""\nSELECT 1;\n{TABLE}""")')})
    assert finding.place.line == 8


def test_no_code_is_run(broken, tmp_path):
    assert broken({"a.py": revision("open('ran', 'w')", head="open('ran', 'w')")}) == []
    assert not (tmp_path / "ran").exists()

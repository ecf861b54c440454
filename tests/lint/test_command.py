import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from identity.cli.lint import app
from tests.lint.samples import GOOD, TABLE

ROOT = Path(__file__).parents[2]


def run(*arguments):
    return CliRunner().invoke(app, ["lint", *map(str, arguments)], catch_exceptions=False)


def test_an_error_exits_1_unless_the_run_is_advisory(write):
    write("\n" + TABLE)
    strict, advisory = run(), run("--advisory")
    assert (strict.exit_code, advisory.exit_code) == (1, 0)
    assert strict.output == advisory.output
    assert strict.output.startswith("1.sql:2: error [rls-off] note is scoped by user_id")
    assert "fix: ALTER TABLE" in strict.output


def test_a_warning_exits_0(write):
    write(GOOD + "CREATE VIEW v AS TABLE note")
    result = run()
    assert (result.exit_code, "[owner-view]" in result.output) == (0, True)


def test_json_and_sarif_give_the_file_line_rule_and_fix(write):
    write({"a b.sql": TABLE})
    [found] = json.loads(run("--format", "JSON").output)["findings"]
    assert (found["file"], found["line"], found["rule"]) == ("a b.sql", 1, "rls-off")
    [result] = json.loads(run("--format", "sarif").output)["runs"][0]["results"]
    assert (result["ruleId"], result["level"]) == ("rls-off", "error")
    assert found["fix"] in result["message"]["text"]
    where = {"artifactLocation": {"uri": "a%20b.sql"}, "region": {"startLine": 1}}
    assert result["locations"] == [{"physicalLocation": where}]


@pytest.mark.parametrize("path", ["missing", "empty", "empty/notes.txt", "link"])
def test_having_nothing_to_read_is_not_a_pass(write, path):
    write({"empty/notes.txt": "", "link/1.sql": GOOD})
    Path("link/2.sql").symlink_to("gone")
    result = run(path)
    assert (result.exit_code, "[unreadable]" in result.output) == (1, True)


def test_a_project_can_name_its_own_columns_roles_and_exclusions(write):
    sql = "CREATE TABLE t (shop bigint PRIMARY KEY); ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL"
    write({"1.sql": f"{sql} SECURITY; CREATE POLICY p ON t TO ops USING (true)", "old/1.sql": "nonsense"})
    options = ["--scope-column=Shop", "--crossing-role=ops", "--exclude=old/"]
    assert run(*options).exit_code == 0
    assert [run(*set(options) - {each}).exit_code for each in options] == [1, 1, 1]


def test_a_project_can_name_a_function_that_no_file_defines(write):
    write(GOOD + "CREATE POLICY p ON note FOR SELECT USING (acl.may_read(user_id))")
    assert "if acl.may_read() tests the caller, pass it to --caller-function" in run().output
    assert [run(f"--caller-function={name}").exit_code for name in ("ACL.may_read()", "may_read", "b")] == [
        0,
        0,
        1,
    ]


def test_a_later_path_adds_to_the_project_before_it(write):
    write({"tables/1.sql": TABLE, "policies/1.sql": GOOD.removeprefix(TABLE)})
    assert run("tables", "policies").exit_code == 0


def test_a_name_cannot_forge_a_line_of_the_report(write):
    write('CREATE TABLE "a\n\x1b[2J" (a int)')
    assert "a\\n\\x1b[2J has no scope" in run().output


def test_a_bad_url_is_an_error_that_does_not_show_the_password():
    result = run("--database-url", "postgres ql:/ann:hunter2@")
    assert (result.exit_code, "hunter2" in result.output) == (1, False)


def test_a_live_database_takes_its_reasons_from_the_migrations(new_installation):
    url = new_installation().database_url

    def rules(*paths):
        found = json.loads(run(*paths, "--database-url", url, "--format", "json").output)["findings"]
        return sorted(each["rule"] for each in found)

    assert "no-scope" in rules()
    written = json.loads(run(ROOT / "migrations", "--format", "json").output)["findings"]
    assert rules(ROOT / "migrations") == sorted(2 * [each["rule"] for each in written])


def test_a_table_in_both_the_migrations_and_the_database_is_counted_once(new_installation):
    def tables(*arguments):
        return json.loads(run(*arguments, "--format", "json").output)["tables"]

    live = "--database-url", new_installation().database_url
    assert tables(ROOT / "migrations", *live) == tables(*live) >= tables(ROOT / "migrations") > 0


def test_it_needs_only_typer_and_pglast(write):
    write(TABLE)
    absent = ["sqlalchemy", "psycopg", "grpc", "google", "alembic", "redis", "jwt", "structlog"]
    code = f"import sys; sys.modules.update(dict.fromkeys({absent})); import identity.__main__"
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", code, "lint"], capture_output=True, text=True, env=environment
    )
    assert "[rls-off]" in done.stdout, done.stderr

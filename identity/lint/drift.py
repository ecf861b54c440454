"""How a live schema's isolation differs from what its migrations make."""

from collections.abc import Iterator
from pathlib import Path

from identity.lint.catalog import read_catalog
from identity.lint.findings import Finding, Place
from identity.lint.rules import Judge, Review
from identity.lint.schema import Policy, Table
from identity.lint.script import Replay

_ROLES = ("public", "koder_app", "koder_admin", "koder_jobs")
# A table that is scoped by a column such as `id` is `no-scope` once no policy ties that column to the caller.
_UNTIED = ("open-policy", "policy-ignores-row", "not-followed", "no-scope")


def differences(migrations: Path, database_url: str, schema: str) -> Iterator[str]:
    """Yields each difference, with how to fix it.

    The migrations must be plain SQL files, in the order of their names.
    """
    unread: list[Finding] = []
    written, live = Replay([]), Replay(unread)
    for file in sorted(migrations.glob("versions/*.sql")):
        written.file(file)
        written.end_session()
    read_catalog(database_url, live)
    if any(each.rule == "unreadable" for each in unread):
        yield f"the catalog was not read whole: {unread[0].message}"
        return
    # Postgres rewrites a condition, so it is linted and not compared.
    faults = {(each.place.file, each.rule) for each in Review(live.schema, Judge()).findings()}
    for table in (each for each in written.schema.tables if each.kind != "outside"):
        if found := live.schema.get((schema, table.name)):
            rules = _UNTIED if table.forced else ("open-policy",)
            is_untied = any((found.place.file, rule) in faults for rule in rules)
            yield from _table_differences(table, found, is_untied)
        else:
            yield f"{table} is missing. Restore a backup"


def _table_differences(written: Table, live: Table, is_untied: bool) -> Iterator[str]:
    name = f'{written.schema}."{written.name}"'
    if written.forced and not (live.enabled and live.forced):
        remedy = f"ALTER TABLE {name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
        yield f"{written} is not isolated. Run: {remedy}"
    if written.invoker and not live.invoker:
        yield f"{written} runs with its owner's rights. Run: ALTER VIEW {name} SET (security_invoker = true)"
    for label in sorted(live.policies.keys() - written.policies.keys()):
        yield f'{written} has a policy that no migration made. Run: DROP POLICY "{label}" ON {name}'
    for label, policy in written.policies.items():
        if label not in live.policies or _shape(live.policies[label]) != _shape(policy):
            yield f"the policy {label} of {written} is missing or changed. {_recreate_advice(policy.place)}"
    if is_untied and written.policies.keys() == live.policies.keys():
        yield f"a policy of {written} no longer ties rows to a scope. {_recreate_advice(written.place)}"
    for (role, right, column), place in written.grants.items():
        if (role, right, column) not in live.grants and (role, right, None) not in live.grants:
            yield f"{role} has lost {right.upper()} on {written}. {_recreate_advice(place)}"
    for role, right, column in sorted(live.grants.keys() - written.grants.keys(), key=str):
        # On Citus, a role that inserts is also given the columns that have defaults.
        if role in _ROLES and not (right == "insert" and column):
            what = right.upper() + (f' ("{column}")' if column else "")
            yield f"{role} has a right that no migration gave. Run: REVOKE {what} ON {name} FROM {role}"


def _shape(policy: Policy) -> object:
    return policy.command, policy.permissive, policy.roles, policy.using is None, policy.check is None


def _recreate_advice(place: Place) -> str:
    return f"Make it again, as from line {place.line} of {Path(place.file).name}"

"""`identity import`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from identity.cli.commands import DataDir, app, opened, settings_of
from identity.cli.output import note, say
from identity.server.primitives.startup import StartupError

if TYPE_CHECKING:
    from identity.server.process.importing.run import Report

PROGRESS_SECONDS = 2


@app.command("import")
def import_(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR",
            help="Holds any of users.csv, orgs.csv, workspaces.csv, members.csv and tokens.csv.",
        ),
    ],
    token_prefix: Annotated[
        list[str] | None,
        typer.Option(metavar="P", help="How the secrets in tokens.csv start, such as acme_. Repeatable."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the files, and change nothing.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Import users, orgs, workspaces, members and hashed tokens from CSV. Safe to repeat."""
    from identity.server.process import deployment
    from identity.server.process.importing import run

    prefixes, (paths, others) = run.checked_prefixes(token_prefix or ()), run.find_files(folder)
    for name in others:
        note(f"Ignoring {name}, which is not one of the import's files.")
    settings = deployment.checked(settings_of(data_dir=data_dir))
    # A cache remembers each user that it is told to drop for as long as its entries live.
    with opened(settings.model_copy(update={"cache_ttl": 1})) as parts:
        report = run.run_import(parts, paths, prefixes, _Progress(), dry_run=dry_run)
    if report.faults:
        _refuse(report)
    _summarize(report, dry_run)
    if dry_run:
        say("No faults. Nothing was changed.")


class _Progress:
    """Prints a line as each stage begins, and then every few seconds."""

    def __init__(self) -> None:
        self._stage, self._printed_at = "", 0.0

    def __call__(self, stage: str, rows: int) -> None:
        if stage != self._stage or (rows and time.monotonic() - self._printed_at >= PROGRESS_SECONDS):
            self._stage, self._printed_at = stage, time.monotonic()
            note(f"{stage}: {rows:,}" if rows else stage)


def _refuse(report: "Report") -> None:
    for file, line, cause in report.faults:
        note(f"{file}:{line}: {cause}")
    count = f"{report.fault_count:,} fault{'s' * (report.fault_count > 1)}"
    if report.fault_count > len(report.faults):
        count += f", of which these are the first {len(report.faults)}"
    changed = "Calls made meanwhile caused that, and earlier batches stay" if report.passes else ""
    raise StartupError(f"{count}. {changed or 'Nothing was changed'}")


def _summarize(report: "Report", dry_run: bool) -> None:
    from identity.server.process.importing.rules import NEW, PRESENT

    added = "to add" if dry_run else "added"
    for file in dict.fromkeys(each.file for each in report.counts):
        counts = [each for each in report.counts if each.file == file]
        rows = {each.state: each.rows for each in counts}
        say(f"{file}: {rows.get(NEW, 0):,} {added}, {rows.get(PRESENT, 0):,} there already")
        for each in counts:
            if each.state not in (NEW, PRESENT):
                say(f"{file}: {each.rows:,} left out, first on line {each.first_line}: {each.state}")
    if report.new_prefixes:
        say(f"Token prefixes {added}: {' '.join(report.new_prefixes)}")
    if any(each.file == "tokens.csv" for each in report.counts):
        say(f"Token prefixes in force{' after the import' * dry_run}: {' '.join(report.prefixes)}")

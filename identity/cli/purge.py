"""`identity purge`."""

from typing import Annotated

import typer

from identity.cli.commands import DataDir, app, opened, settings_of
from identity.cli.output import note
from identity.server.primitives.startup import StartupError


@app.command()
def purge(
    data_dir: DataDir = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List what is due, and change nothing.")] = False,
) -> None:
    """Purge now what has passed its retention window. A server does so by itself."""
    from identity.server.features.retention.purge import Purge
    from identity.server.features.retention.window import Windows
    from identity.server.primitives.clock import DAY
    from identity.server.process import deployment

    settings = deployment.checked(settings_of(data_dir=data_dir))
    done = failed = 0
    with opened(settings) as parts:
        typer.echo(f"Where no other is set, the window is {settings.retention_days:g} days.")
        job = Purge(parts.system, Windows(settings.retention_days * DAY), parts.jobs.stopping)
        if dry_run:
            for deletion in job.due():
                done += 1
                typer.echo(f"Would purge {deletion.kind} {deletion.id}")
            typer.echo(f"{done:,} due. Nothing was changed.")
            return
        for outcome in job.run():
            if outcome.fault:
                failed += 1
                note(f"Failed on {outcome.kind} {outcome.id}: {outcome.fault}")
            else:
                done += 1
                typer.echo(f"Purged {outcome.kind} {outcome.id}: {outcome.rows:,} rows")
    typer.echo(f"{done:,} purged.")
    if failed:
        raise StartupError(f"{failed:,} could not be finished. Fix that and run it again")

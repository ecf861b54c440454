"""The data folder: its lock, its format, and the two stores in it."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from identity.server.primitives.startup import StartupError
from identity.server.setup.embedded.files import (
    RECOVERY_ADVICE,
    Lock,
    damaged,
    naming_os_errors,
    write_private,
)
from identity.server.setup.embedded.postgres import (
    EmbeddedPostgres,
    installed_major_version,
    require_major_version,
)
from identity.server.setup.embedded.redis import EmbeddedRedis

FORMAT = 1
FORMAT_FILE = "format.json"
# The folder that a restore unpacks into. It is removed last, so it also marks an interrupted restore.
RESTORING = "restoring"


@dataclass(frozen=True)
class RunningStores:
    postgres_url: str = field(repr=False)
    redis_url: str = field(repr=False)


class EmbeddedStores:
    """Runs both stores, and keeps every other server out of the folder, for the length of a `with` block."""

    def __init__(self, data_dir: Path) -> None:
        self._folder = data_dir.absolute()
        self._format_file = self._folder / FORMAT_FILE
        self._cleanup = ExitStack()
        self.postgres = EmbeddedPostgres(self._folder / "postgres")
        self.redis = EmbeddedRedis(self._folder / "redis")

    def __enter__(self) -> Self:
        with naming_os_errors(self._folder), ExitStack() as cleanup:
            cleanup.enter_context(claim(self._folder))
            is_new = self._is_new()
            cleanup.callback(self.postgres.stop)
            cleanup.callback(self.redis.stop)
            with ThreadPoolExecutor(1) as pool:
                redis_started = pool.submit(self.redis.start)
                self.postgres.start()
                redis_started.result()
            if is_new:
                # From here on the cluster may hold data, so a missing cluster is never created again.
                record = {"format": FORMAT, "postgres": installed_major_version()}
                write_private(self._format_file, json.dumps(record) + "\n")
            # A second lock, so that a probe by `running_stores` is never mistaken for another server.
            if not cleanup.enter_context(closing(Lock(self._folder / "ready"))).acquire(wait=5):
                raise StartupError(f"another process has locked {str(self._folder / 'ready')!r}: stop it")
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _is_new(self) -> bool:
        """Returns whether the folder is new. Raises if it is neither new nor complete."""
        if (self._folder / RESTORING).exists():
            raise StartupError(
                f"a restore into {str(self._folder)!r} did not finish: empty the folder, and restore again"
            )
        if self._format_file.exists():
            check_format(self._folder)
            if not self.postgres.cluster.is_dir():
                raise damaged(self.postgres.cluster, "is missing")
            return False
        # These files are written only once there is a database, embedded or external.
        if not any((self._folder / name).exists() for name in ("passwords.json", "operator.token")):
            return True
        if self.postgres.cluster.exists():
            raise damaged(self._format_file, "is missing")
        raise StartupError(
            f"{str(self._folder)!r} holds the secrets of a database that is not in it:"
            f" set DATABASE_URL if it is elsewhere, or {RECOVERY_ADVICE}"
        )


def claim(folder: Path) -> closing[Lock]:
    """Creates the folder if needed, and locks every other server and restore out of it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # A folder with other things in it keeps its mode. What we put there is private by itself.
    if folder.stat().st_uid == os.geteuid() and not any(folder.iterdir()):
        folder.chmod(0o700)
    lock = Lock(folder / "lock")
    if not lock.acquire():
        lock.close()
        raise StartupError(f"another server is using {str(folder)!r}: stop it, or choose another data folder")
    return closing(lock)


def check_format(folder: Path, known_as: Path | None = None) -> None:
    """Refuses data that this release, or its Postgres, cannot read."""
    try:
        record = json.loads((folder / FORMAT_FILE).read_bytes())
    except ValueError:
        record = None
    match record:
        case {"format": int(found)} if found != FORMAT:
            raise StartupError(
                f"{str(known_as or folder)!r} has format {found}, but this release reads format {FORMAT}:"
                " run the release that wrote it"
            )
        case {"format": int(), "postgres": int(major)}:
            require_major_version(major, known_as or folder)
        case _:
            raise damaged(known_as or folder / FORMAT_FILE, "is damaged")


def running_stores(data_dir: Path) -> RunningStores | None:
    """Returns the URLs of the stores that a process is running from this folder, or None."""
    with naming_os_errors(data_dir):
        if not (data_dir / "ready").exists():
            return None
        with closing(Lock(data_dir / "ready")) as ready:
            if ready.acquire(shared=True):
                return None
        stores = EmbeddedStores(data_dir)
        return RunningStores(stores.postgres.url, stores.redis.url)

"""Private files and locks in the data folder."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from identity.server.primitives.startup import StartupError

POLL_SECONDS = 0.005
RECOVERY_ADVICE = "restore the data folder from a backup, or choose a new one to start afresh"

_open_locks: set["Lock"] = set()


def damaged(path: Path, problem: str) -> StartupError:
    return StartupError(f"{str(path)!r} {problem}: {RECOVERY_ADVICE}")


@contextmanager
def naming_os_errors(folder: Path) -> Iterator[None]:
    """Turns an OSError, such as a full disk, into a one-line StartupError."""
    try:
        yield
    except OSError as error:
        raise StartupError(
            f"cannot use the folder {str(folder)!r} ({error}): fix it or choose another"
        ) from error


def open_private(path: Path, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def write_private(path: Path, text: str) -> None:
    """Writes a private file atomically: after a crash it holds either its old text or its new text."""
    draft = path.with_name(path.name + ".new")
    with os.fdopen(open_private(draft, os.O_WRONLY | os.O_TRUNC), "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    rename_durably(draft, path)


def rename_durably(source: Path, target: Path) -> None:
    source.replace(target)
    flush(target.parent)


def flush(path: Path) -> None:
    """Syncs a file, or a folder's entries, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Lock:
    """A lock that the kernel frees when its last holder dies, so it is never stale.

    A child process shares the lock only if it is passed `fd`.
    """

    def __init__(self, path: Path) -> None:
        self.fd = open_private(path, os.O_RDWR)
        _open_locks.add(self)

    def acquire(self, *, wait: float = 0, shared: bool = False) -> bool:
        deadline = time.monotonic() + wait
        while True:
            try:
                fcntl.flock(self.fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    return False
                time.sleep(POLL_SECONDS)
            else:
                return True

    def close(self) -> None:
        if self in _open_locks:
            _open_locks.remove(self)
            os.close(self.fd)


def _close_inherited_locks() -> None:
    # A forked worker that outlived the server would otherwise lock the next server out.
    for lock in list(_open_locks):
        lock.close()


os.register_at_fork(after_in_child=_close_inherited_locks)

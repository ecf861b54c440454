"""Keeps the sessions of `identity login`: one private file for each server."""

import hashlib
import json
import os
import stat
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path

from identity.cli.files import expanded
from identity.saved_text import read_saved
from identity.server.primitives.startup import StartupError


@dataclass(frozen=True)
class Session:
    server: str
    token_id: int
    secret: str = field(repr=False)


class DamagedSession(StartupError):
    pass


def exists(server: str) -> bool:
    return os.path.lexists(_file(server))


def load(server: str) -> Session | None:
    if not exists(server):
        return None
    try:
        match json.loads(read_saved(_file(server))):
            case {"server": str(own), "token_id": int(token_id), "secret": str(secret)} if own == server:
                return Session(server, token_id, secret)
    except (OSError, ValueError, RecursionError):
        pass
    raise DamagedSession(f"cannot read the session in {str(_file(server))!r}. Run `identity login` again")


def prepare_folder() -> None:
    """Creates the folder, or makes it private again. Refuses a folder that is not the user's own."""
    from identity.server.setup.embedded.files import naming_os_errors

    with naming_os_errors(folder := _folder()):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid():
            raise StartupError(f"{str(folder)!r} must be a folder of your own, and not a link")
        folder.chmod(0o700)


def save(session: Session) -> None:
    from identity.server.setup.embedded.files import Lock, naming_os_errors, write_private

    prepare_folder()
    with naming_os_errors(_folder()), closing(Lock(_folder() / "lock")) as lock:
        if not lock.acquire(wait=10):
            raise StartupError(f"another process has locked {str(_folder() / 'lock')!r}. Stop it")
        write_private(_file(session.server), json.dumps(asdict(session)) + "\n")


def remove(server: str) -> None:
    from identity.server.setup.embedded.files import naming_os_errors

    with naming_os_errors(_folder()):
        _file(server).unlink(missing_ok=True)


def _folder() -> Path:
    named = Path(os.environ.get("XDG_STATE_HOME", ""))
    return (named if named.is_absolute() else expanded("~/.local/state")) / "identity/sessions"


def _file(server: str) -> Path:
    return _folder() / f"{hashlib.sha256(server.encode()).hexdigest()[:32]}.json"

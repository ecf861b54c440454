"""The secrets that commands keep in the data folder: passwords, the master key and the operator's token."""

import json
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from identity.server.primitives.startup import StartupError
from identity.server.setup.bootstrap import Passwords
from identity.server.setup.embedded.files import Lock, naming_os_errors, write_private


def token_file(data_dir: Path) -> Path:
    return data_dir / "operator.token"


def master_key_file(data_dir: Path) -> Path:
    return data_dir / "master.key"


def write_token(data_dir: Path, secret: str) -> None:
    """Writes the operator's token. Keeps the previous token, which may be another database's only one."""
    with naming_os_errors(data_dir), _locked(data_dir):
        file = token_file(data_dir)
        if file.exists():
            file.replace(data_dir / "operator.token.previous")
        write_private(file, secret + "\n")


@contextmanager
def address_noted(data_dir: Path, listen: str) -> Iterator[None]:
    """Records the server's address in the data folder, and locks that file for the block.

    Commands send the folder's token only to that address, and only while the file is locked.
    """
    host, _, port = listen.rpartition(":")
    host = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
    with naming_os_errors(data_dir):
        write_private(data_dir / "address", f"{host}:{port}\n")
        lock = Lock(data_dir / "address")
    with closing(lock):
        lock.acquire(wait=5)
        yield


def role_passwords(data_dir: Path) -> Passwords:
    """Returns the roles' passwords from the data folder, and generates them on first use."""
    file = data_dir / "passwords.json"
    with naming_os_errors(data_dir), _locked(data_dir):
        if not file.exists():
            fresh = Passwords(*(secrets.token_hex(24) for _ in range(4)))
            write_private(file, json.dumps(asdict(fresh), indent=2) + "\n")
        try:
            stored = json.loads(file.read_bytes())
        except ValueError:
            stored = None
    match stored:
        case {"owner": str(owner), "app": str(app), "admin": str(admin), "provisioner": str(provisioner)}:
            if owner and app and admin and provisioner:
                return Passwords(owner, app, admin, provisioner)
    raise StartupError(
        f"{str(file)!r} is damaged. Restore it, or delete it and run `identity bootstrap --reset-passwords`"
    )


def make_master_key(data_dir: Path) -> None:
    file = master_key_file(data_dir)
    with naming_os_errors(data_dir), _locked(data_dir):
        if not file.exists():
            write_private(file, secrets.token_hex(32) + "\n")


def _locked(data_dir: Path) -> closing[Lock]:
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = Lock(data_dir / "secrets.lock")
    if not lock.acquire(wait=10):
        lock.close()
        raise StartupError(f"another process has locked {str(data_dir / 'secrets.lock')!r}. Stop it")
    return closing(lock)

"""The server's keys. All derive from one root key, which the database holds encrypted with the master key."""

import re
import secrets
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from identity.saved_text import read_saved
from identity.server.primitives.config import Settings
from identity.server.primitives.startup import StartupError
from identity.server.setup.connect import Connection, connect
from identity.server.setup.data_folder import master_key_file
from identity.server.setup.embedded.files import naming_os_errors, write_private

SHORTEST_MASTER_KEY = 32

_NONCE_BYTES = 12
_ROOT = "root key"


class Keyring:
    def __init__(self, root: bytes) -> None:
        self._root = root
        self._cipher = AESGCM(self.key("encryption"))

    def key(self, purpose: str) -> bytes:
        """Derives a 32-byte key for one purpose. Stored data depends on `purpose`, so never rename one."""
        return HKDF(hashes.SHA256(), 32, salt=None, info=purpose.encode()).derive(self._root)

    def encrypt(self, plain: bytes, context: str) -> bytes:
        """Encrypts a value. `context` names its row, so that a copy in another row does not decrypt."""
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, plain, context.encode())

    def decrypt(self, stored: bytes, context: str) -> bytes:
        return self._cipher.decrypt(stored[:_NONCE_BYTES], stored[_NONCE_BYTES:], context.encode())


def master_keys(settings: Settings) -> list[str]:
    """Returns the master keys, the current key first."""
    text = settings.master_key
    if text is None:
        file = settings.master_key_file or master_key_file(settings.data_dir)
        try:
            text = read_saved(file)
        except (OSError, ValueError) as error:
            raise StartupError(
                f"cannot read the master key from {str(file)!r} ({getattr(error, 'strerror', error)})."
                " Set IDENTITY_MASTER_KEY or IDENTITY_MASTER_KEY_FILE to the key of the first bootstrap"
            ) from None
    keys = re.findall(r"[^\s,]+", text)
    if not keys or min(map(len, keys)) < SHORTEST_MASTER_KEY:
        raise StartupError(
            f"a master key must be at least {SHORTEST_MASTER_KEY} characters with no space or comma."
            " `openssl rand -hex 32` makes one"
        )
    return keys


def has_root_key(admin_url: str) -> bool:
    with connect(admin_url, "ADMIN_DATABASE_URL") as connection:
        return bool(
            connection.execute("SELECT FROM koder_id.installation WHERE root_key IS NOT NULL").rowcount
        )


def open_keyring(settings: Settings) -> Keyring:
    """Returns the database's keyring. Creates the root key if the database has none."""
    masters = master_keys(settings)
    with _connect(settings) as connection:
        first = _encrypted(secrets.token_bytes(32), masters[0])
        connection.execute("UPDATE koder_id.installation SET root_key = %s WHERE root_key IS NULL", [first])
        return Keyring(_root(connection, masters))


def rotate_master_key(settings: Settings) -> Path | None:
    """Encrypts the root key with a new master key. Returns the key's file if the key was generated here."""
    generated = not (settings.master_key or settings.master_key_file)
    file = master_key_file(settings.data_dir)
    with _connect(settings) as connection:
        connection.execute("SELECT FROM koder_id.installation FOR UPDATE")
        masters = master_keys(settings)
        root = _root(connection, masters)
        if generated:
            masters.insert(0, secrets.token_hex(32))
            with naming_os_errors(settings.data_dir):
                write_private(file, "\n".join(masters) + "\n")  # After a crash, one of these keys works.
        elif len(masters) < 2:
            raise StartupError("give the new master key and then the old: IDENTITY_MASTER_KEY=NEW,OLD")
        connection.execute("UPDATE koder_id.installation SET root_key = %s", [_encrypted(root, masters[0])])
    if not generated:
        return None
    with naming_os_errors(settings.data_dir):
        # Another database, or a backup, may still need any of the old keys.
        previous = file.with_name("master.key.previous")
        older = previous.read_bytes().decode(errors="replace") if previous.exists() else ""
        write_private(previous, "\n".join(masters[1:]) + "\n" + older)
        write_private(file, masters[0] + "\n")
    return file


def _connect(settings: Settings) -> AbstractContextManager[Connection]:
    if settings.admin_database_url is None:
        raise StartupError("ADMIN_DATABASE_URL is not set. Use the URL that `identity bootstrap` prints")
    return connect(settings.admin_database_url, "ADMIN_DATABASE_URL")


def _encrypted(root: bytes, master: str) -> bytes:
    return Keyring(master.encode()).encrypt(root, _ROOT)


def _root(connection: Connection, masters: list[str]) -> bytes:
    ((stored,),) = connection.execute("SELECT root_key FROM koder_id.installation").fetchall()
    if stored is None:
        raise StartupError("this database has no keys yet. Run `identity bootstrap` first")
    for master in masters:
        with suppress(InvalidTag):
            return Keyring(master.encode()).decrypt(stored, _ROOT)
    raise StartupError("the master key is not this database's. Use the key of its first bootstrap")

"""Packs an embedded data folder into one private archive, and unpacks that into an empty folder."""

import gzip
import json
import os
import shutil
import tarfile
import tempfile
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath

from psycopg.conninfo import conninfo_to_dict

from identity.server.primitives.config import Settings
from identity.server.primitives.startup import StartupError
from identity.server.process.deployment import embedded_postgres
from identity.server.setup.embedded.copying import copy_cluster, verify_copy
from identity.server.setup.embedded.endpoint import HOST, Endpoint
from identity.server.setup.embedded.files import (
    flush,
    naming_os_errors,
    open_private,
    rename_durably,
    write_private,
)
from identity.server.setup.embedded.stores import FORMAT_FILE, RESTORING, check_format, claim
from identity.server.setup.keyring import open_keyring
from identity.version import VERSION

_LABEL = "backup.json"
_CLUSTER = "postgres/cluster"
_OBJECTS = "storage"
_MASTER_KEY = "master.key"
# The port is in the URLs of tenants' databases. Redis is left out: it is a cache, and must start empty.
_FILES = (FORMAT_FILE, "passwords.json", _MASTER_KEY, "operator.token", "postgres/password", "postgres/port")
_NOT_DATA = {"lock", "ready", "secrets.lock", "lost+found", RESTORING}
_CHUNK = 1 << 20


@dataclass(frozen=True)
class Label:
    """The metadata that an archive holds about itself."""

    release: str
    began: str
    has_master_key: bool


def back_up(settings: Settings, archive: Path) -> Label:
    """Writes the archive, alongside a running server or else by running the stores during the copy."""
    folder, archive = settings.data_dir, archive.absolute()
    with naming_os_errors(folder):
        _require_embedded(settings)
    with naming_os_errors(archive.parent):
        _require_unused(archive)
        if any(archive.resolve().is_relative_to((folder / own).resolve()) for own in (_CLUSTER, _OBJECTS)):
            raise StartupError(f"{str(archive)!r} is inside what it would hold: choose another place")
        if not archive.parent.is_dir():
            raise StartupError(f"there is no folder {str(archive.parent)!r}: make it, or choose another")
        with tempfile.TemporaryDirectory(prefix=".identity-backup-", dir=archive.parent) as scratch:
            copy, draft = Path(scratch, "copy"), Path(scratch, "archive")
            label = _copy(settings, copy)
            _pack(copy, folder / _OBJECTS, draft)
            _require_unused(archive)
            rename_durably(draft, archive)
    return label


def restore(archive: Path, folder: Path) -> Label:
    """Restores the archive into an empty folder. Nothing is put in place until all of it is verified."""
    if not os.path.isfile(archive) or not os.access(archive, os.R_OK):  # noqa: PTH113 (it never raises)
        raise StartupError(f"cannot read {str(archive)!r}: name a file that `identity backup` wrote")
    folder = folder.absolute()
    with naming_os_errors(folder), claim(folder):
        if found := sorted({path.name for path in folder.iterdir()} - _NOT_DATA):
            raise StartupError(
                f"{str(folder)!r} is not empty (it holds {found[0]!r}), and a restore overwrites nothing:"
                " move it aside, or choose another with --data-dir"
            )
        draft = folder / RESTORING
        if draft.exists():
            shutil.rmtree(draft)
        draft.mkdir(mode=0o700)
        try:
            _unpack(archive, draft)
            label = _checked(archive, draft)
            for path in draft.rglob("*"):
                flush(path)
        except BaseException:
            shutil.rmtree(draft)
            raise
        # The folder may be a mount point, so it cannot itself be replaced by a rename.
        for path in list(draft.iterdir()):
            rename_durably(path, folder / path.name)
        draft.rmdir()
        flush(folder)
    return label


def _require_embedded(settings: Settings) -> None:
    advice = "For stores of your own, see docs/how-to/backups.md"
    if not (settings.data_dir / FORMAT_FILE).exists():
        raise StartupError(
            f"there is no embedded database in {str(settings.data_dir)!r}."
            f" Name its folder with --data-dir. {advice}"
        )
    if settings.database_url:
        # `identity env` sets it too, but then to this folder's Postgres.
        named = conninfo_to_dict(settings.database_url)
        if (named.get("host"), named.get("port")) != (
            HOST,
            str(Endpoint(settings.data_dir / "postgres").port()),
        ):
            raise StartupError(
                f"DATABASE_URL is not the embedded database in {str(settings.data_dir)!r}."
                f" Unset it to back that one up. {advice}"
            )


def _require_unused(archive: Path) -> None:
    if os.path.lexists(archive):
        raise StartupError(f"{str(archive)!r} exists, and a backup overwrites nothing: name a new file")


def _copy(settings: Settings, copy: Path) -> Label:
    (copy / "postgres").mkdir(parents=True)
    with embedded_postgres(settings) as superuser_url:
        label = Label(VERSION, f"{datetime.now(UTC):%F %T} UTC", _folder_key_works(settings, superuser_url))
        files = _read_files(settings.data_dir)
        copy_cluster(superuser_url, copy / _CLUSTER)
        # After a rotation of the master key, there is no telling which key opens the copy.
        if files != _read_files(settings.data_dir):
            raise StartupError("a key or password changed during the backup, so none was written: try again")
    for name, content in files.items():
        (copy / name).write_bytes(content)
    write_private(copy / _LABEL, json.dumps(asdict(label)) + "\n")
    return label


def _read_files(folder: Path) -> dict[str, bytes]:
    return {name: (folder / name).read_bytes() for name in _FILES if (folder / name).exists()}


def _folder_key_works(settings: Settings, superuser_url: str) -> bool:
    """Returns whether the data folder's master key opens the database.

    The key file may be left over from before the operator set a master key of their own.
    """
    only_the_file = {"master_key": None, "master_key_file": None, "admin_database_url": superuser_url}
    try:
        open_keyring(settings.model_copy(update=only_the_file))
    except StartupError:
        return False
    return True


def _pack(copy: Path, objects: Path, archive: Path) -> None:
    with (
        os.fdopen(open_private(archive, os.O_WRONLY), "wb") as file,
        gzip.GzipFile("", "wb", compresslevel=3, fileobj=file) as zipped,
        tarfile.open(fileobj=zipped, mode="w|") as tar,
    ):
        for root, prefix in ((copy, ""), (objects, _OBJECTS)):
            for path in sorted(root.rglob("*")):
                # An object may be deleted meanwhile.
                with suppress(*([FileNotFoundError] if prefix else [])):
                    _add(tar, path, str(prefix / path.relative_to(root)))
    flush(archive)


def _add(tar: tarfile.TarFile, path: Path, name: str) -> None:
    member = tarfile.TarInfo(name)
    if path.is_symlink():
        raise StartupError(f"{str(path)!r} is a link, which a backup cannot hold: put its target there")
    if path.is_dir():
        member.type, member.mode = tarfile.DIRTYPE, 0o700
        tar.addfile(member)
    elif path.is_file():
        with path.open("rb") as content:
            status = os.fstat(content.fileno())
            member.size, member.mtime, member.mode = status.st_size, int(status.st_mtime), 0o600
            tar.addfile(member, content)


def _unpack(archive: Path, draft: Path) -> None:
    """Unpacks into private files and folders only, whatever owners, modes and links the archive names."""
    try:
        with gzip.open(archive) as zipped, tarfile.open(fileobj=zipped, mode="r|") as tar:
            for member in tar:
                name = PurePosixPath(member.name)
                if not (member.isfile() or member.isdir()) or not _is_expected_path(name):
                    raise _not_a_backup(archive, f"it holds {member.name[:100]!r}")
                for folder in reversed([name, *name.parents] if member.isdir() else name.parents):
                    (draft / folder).mkdir(mode=0o700, exist_ok=True)
                if content := tar.extractfile(member):
                    with os.fdopen(open_private(draft / name, os.O_WRONLY | os.O_TRUNC), "wb") as file:
                        shutil.copyfileobj(content, file, _CHUNK)
            while zipped.read(_CHUNK):  # gzip's checksum is at the very end.
                pass
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise _not_a_backup(archive, str(error)) from None


def _is_expected_path(name: PurePosixPath) -> bool:
    inside = name.is_relative_to(_CLUSTER) or name.is_relative_to(_OBJECTS)
    return ".." not in name.parts and (inside or str(name) in (_LABEL, "postgres", *_FILES))


def _checked(archive: Path, draft: Path) -> Label:
    for name in (_LABEL, FORMAT_FILE, "postgres/password"):
        if not (draft / name).is_file():
            raise _not_a_backup(archive, f"it lacks {name}")
    check_format(draft, known_as=archive)
    verify_copy(draft / _CLUSTER)
    stored = None
    with suppress(ValueError):
        stored = json.loads((draft / _LABEL).read_bytes())
    for name in (_LABEL, f"{_CLUSTER}/backup_manifest"):
        (draft / name).unlink()
    match stored:
        case {"release": str(release), "began": str(began), "has_master_key": bool(has_master_key)}:
            return Label(release, began, has_master_key)
    raise _not_a_backup(archive, f"its {_LABEL} cannot be read")


def _not_a_backup(archive: Path, cause: str) -> StartupError:
    return StartupError(
        f"{str(archive)!r} is damaged, or is not from `identity backup` ({cause}). Nothing was restored"
    )

"""Reads a `.env` file into the environment."""

import difflib
import io
import os
import re
from collections.abc import Collection
from pathlib import Path

from identity.cli.files import expanded
from identity.saved_text import read_saved
from identity.server.primitives.startup import StartupError

VARIABLE = "IDENTITY_ENV_FILE"
_PREFIX = "IDENTITY_"

# A service's own file holds much else, and a name such as PYTHONPATH would reach the workers.
SETTING = re.compile(
    r"(IDENTITY|OTEL|STORAGE|AUTH|AWS|GOOGLE)_\w+|(ADMIN_|PROVISIONER_)?DATABASE_URL|REDIS_URL"
    r"|ADMIN_TENANT_SLUG|ENV_KEY|FIREBASE_CONFIG|MULTI_TENANT_ENABLED"
)


def load(named: str | None) -> None:
    """Loads the named file, or else `.env` if it exists. A variable that is already set wins."""
    path = expanded(named or ".env")
    if named or path.is_file():
        already = {name.upper() for name in os.environ}
        for name, value in _read(path).items():
            if name not in already:
                os.environ[name] = os.fsdecode(value.encode())  # The locale may lack these characters.


def misspellings(known: Collection[str]) -> list[str]:
    """Returns a warning for each variable that is close to a known name, and would be silently ignored."""
    endings = [name.removeprefix(_PREFIX) for name in known if name.startswith(_PREFIX)]
    return [
        f"{name} is not a setting. Did you mean {_PREFIX}{nearest}?"
        for name in sorted(os.environ)
        if name.startswith(_PREFIX) and name not in known
        for nearest in difflib.get_close_matches(name.removeprefix(_PREFIX), endings, n=1, cutoff=0.8)
    ]


def _read(path: Path) -> dict[str, str]:
    from dotenv.parser import parse_stream

    try:
        text = read_saved(path)
    except (OSError, ValueError) as error:
        raise StartupError(f"cannot read {str(path)!r}: {getattr(error, 'strerror', error)}") from None
    found = {}
    # Concatenated files can have byte order marks in the middle.
    for line in parse_stream(io.StringIO(text.replace("\ufeff", "").replace("\u200b", ""))):
        name, written = (line.key or "").upper(), line.original.string
        if line.error or (name and line.value is None):
            # The line is not shown, since it may hold a secret. The parser's text includes the blank lines
            # before it.
            number = line.original.line + written[: -len(written.lstrip())].count("\n")
            raise StartupError(f"line {number} of {str(path)!r} must be NAME=value, with its quotes closed")
        if SETTING.fullmatch(name):
            found[name] = re.sub("^[\u201c\u2018](.*)[\u201d\u2019]$", r"\1", (line.value or "").strip())
    return found

"""A secret's format: a prefix, then its owner's id, 184 random bits and a CRC-32, in lower-case base 32."""

import base64
import hashlib
import re
import secrets
import threading
import zlib
from collections.abc import Collection

from identity import errors
from identity.scopes import MAX_ID

PAT, API_KEY, SESSION, REFRESH = "kpat_", "kapi_", "kses_", "kref_"
# Matches every kind of secret, whole or truncated, for redaction. A prefix is k, three letters and an
# underscore.
_any_secret = re.compile(
    r"(?:kpat|kapi|whsec)_[\w+/=-]+|\bk[a-z]{3}_[\w-]{20,}|\beyJ[\w-]+\.[\w.-]+", re.IGNORECASE
)
_imported_prefixes: set[str] = set()
_redacting = threading.Lock()

_SHAPE = re.compile("(k[a-z]{3}_)([a-z2-7]{56})")
_TO_DIGITS = str.maketrans("abcdefghijklmnopqrstuvwxyz234567", "0123456789abcdefghijklmnopqrstuv")


def redacted(text: str) -> str:
    return _any_secret.sub("[redacted]", text)


def redact_also(prefixes: Collection[str]) -> None:
    """Makes `redacted` hide the imported secrets that have these prefixes, for the life of the process."""
    global _any_secret
    with _redacting:
        for prefix in set(prefixes) - _imported_prefixes:
            _any_secret = re.compile(
                rf"""{re.escape(prefix)}[^\s"'\\]{{8,}}|{_any_secret.pattern}""", re.IGNORECASE
            )
            _imported_prefixes.add(prefix)


def new_secret(user_id: int, prefix: str = PAT) -> str:
    body = user_id.to_bytes(8) + secrets.token_bytes(23)
    return prefix + base64.b32encode(body + zlib.crc32(body).to_bytes(4)).decode().lower()


def owner_of(secret: str, prefixes: Collection[str] = (PAT, API_KEY, SESSION)) -> int:
    """Returns the owner's id from a secret. Refuses a malformed secret before it costs any I/O."""
    if (match := _SHAPE.fullmatch(secret)) and match[1] in prefixes:
        raw = int(match[2].translate(_TO_DIGITS), 32).to_bytes(35)  # Ten times as fast as b32decode.
        user_id = int.from_bytes(raw[:8])
        if zlib.crc32(raw[:-4]).to_bytes(4) == raw[-4:] and 0 < user_id <= MAX_ID:
            return user_id
    raise errors.invalid_token()


def digest(secret: str) -> bytes:
    """Returns the hash to store. A plain hash is enough: this many random bits cannot be guessed."""
    return hashlib.sha256(secret.encode()).digest()


def as_sent(text: str) -> str:
    """Returns the secret in `text`, without any `Bearer`, stray spaces or byte order mark."""
    scheme, _, rest = (text := text.replace("\ufeff", "").strip()).partition(" ")
    return rest.lstrip() if scheme.lower() == "bearer" else text

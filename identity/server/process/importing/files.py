"""The five files, their columns, and how each cell is read.

No message repeats a cell unless it is a number or a date: it may be a secret in the wrong column.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache, partial

from identity import errors
from identity.scopes import MAX_ID, parse_scopes
from identity.server.access.model import Role
from identity.server.directory.tokens import stored
from identity.server.primitives import normalize
from identity.server.primitives.dates import unix_time
from identity.server.transport.rpc.fields import normalized_text

Parser = Callable[[str, str], object]  # Takes a cell and its column's name. Raises InvalidArgument.

NAMES = ("users", "orgs", "workspaces", "members", "tokens")

_NULLS = ("", "NULL", "null", "\\N")  # As databases export an absent value.
# A spreadsheet keeps digits as text with ="7" or '7. A data frame writes 7.0 in a column that has gaps.
_ID = re.compile(r"""'?([0-9]{1,30})|="([0-9]{1,30})"|([0-9]{1,15})[.,]00?""")
_EXPONENT = re.compile(r"[0-9]{1,20}([.,][0-9]{1,20})?e\+?[0-9]{1,3}|[0-9]{16,20}[.,]00?", re.IGNORECASE)
_SHA256 = re.compile(r"(?:\\x|0x)?([0-9a-f]{64})", re.IGNORECASE)
_ROLES = [role.text for role in Role if role]


@dataclass(frozen=True)
class File:
    name: str
    columns: Mapping[str, Parser]
    key: Collection[str]  # A row with a fault in one of these is not checked further.
    optional: Collection[str] = ()  # The header may leave these out.


def files(resources: frozenset[str]) -> list[File]:
    """Returns the files in the order of NAMES. A token's scopes may name these resources."""
    scopes = lru_cache(maxsize=256)(partial(_scopes, resources))
    named: dict[str, Parser] = {"slug": normalize.slug, "display_name": normalized_text}
    return [
        File(
            "users",
            {"id": _id, "handle": normalize.handle, "email": _email, "display_name": normalized_text},
            key=["id"],
            optional=["display_name"],
        ),
        File("orgs", {"id": _id, **named}, key=["id"], optional=["display_name"]),
        File("workspaces", {"id": _id, "org_id": _id, **named}, key=["id"], optional=["display_name"]),
        File(
            "members",
            {"org_id": _id, "workspace_id": _id_or_zero, "user_id": _id, "role": _role},
            key=["org_id", "workspace_id", "user_id"],
        ),
        File(
            "tokens",
            {"user_id": _id, "name": _name, "scopes": scopes, "sha256": _sha256, "expire_time": _time},
            key=["user_id", "sha256"],
            optional=["expire_time"],
        ),
    ]


def _id(text: str, field: str) -> int:
    if (found := _ID.fullmatch(text)) and 0 < (id_ := int(found[found.lastindex or 0])) <= MAX_ID:
        return id_
    if _EXPONENT.fullmatch(text):
        rule = f"have all its digits, but a spreadsheet has rounded it to {text}. Export the column as text"
        raise errors.invalid(field, rule)
    raise errors.invalid(field, f"be a whole number from 1 to {MAX_ID}, in digits alone")


def _id_or_zero(text: str, field: str) -> int:
    return 0 if text in _NULLS else _id(text, field)


def _email(text: str, field: str) -> str:
    return "" if text in _NULLS else normalize.email(normalized_text(text, field), field)


def _role(text: str, field: str) -> str:
    if (role := text.lower()) not in _ROLES:
        raise errors.invalid(field, f"be one of {', '.join(_ROLES)}")
    return role


def _name(text: str, field: str) -> str:
    if not text:
        raise errors.invalid(field, "be set")
    return normalized_text(text, field)


def _scopes(resources: frozenset[str], text: str, field: str) -> str:
    if text[:1] + text[-1:] in ("{}", "[]"):  # An array, as Postgres or JSON writes it.
        text = text[1:-1].replace('"', " ")
    scopes = parse_scopes(text, None, field)
    if unknown := sorted({scope.resource for scope in scopes} - resources):
        name = unknown[0]
        near = "".join(f"; the nearest is '{each}'" for each in get_close_matches(name, resources, 1, 0.75))
        raise errors.invalid(
            field, f"name a known resource{near}. To add '{name}', run `identity resource register {name}`"
        )
    if any(scope.resource == "system" for scope in scopes):
        raise errors.invalid(field, "hold no system scope. An operator mints such a token here")
    return " ".join(stored(scopes))


def _sha256(text: str, field: str) -> bytes:
    if not (found := _SHA256.fullmatch(text)):
        raise errors.invalid(field, "be the SHA-256 of the whole secret, as 64 hexadecimal digits")
    return bytes.fromhex(found[1])


def _time(text: str, field: str) -> float | None:
    return None if text in _NULLS else unix_time(normalized_text(text, field), field)

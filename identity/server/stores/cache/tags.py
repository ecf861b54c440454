"""Cache tags. Each entry carries the tags of what it was read from, and a change invalidates by tag.

Replicas of different releases exchange these texts, so a tag's text never changes.
"""

from typing import Literal, NewType

Tag = NewType("Tag", str)

# On every entry that says a place does not exist. A restore invalidates it.
MISSING_PLACES = Tag("a0")
RESOURCES = Tag("r0")
TOKEN_PREFIXES = Tag("x0")
ISSUERS = Tag("i0")
RATE_LIMIT_BUCKETS = Tag("b0")
# On the signing keys, and on every cached JWT, so that each is verified again.
JWTS = Tag("k0")


def user(user_id: int) -> Tag:
    return _numbered("u", user_id)


def org(org_id: int) -> Tag:
    return _numbered("o", org_id)


def workspace(workspace_id: int) -> Tag:
    return _numbered("w", workspace_id)


def project(project_id: int) -> Tag:
    return _numbered("p", project_id)


def _numbered(letter: Literal["u", "o", "w", "p"], id_: int) -> Tag:
    return Tag(f"{letter}{id_}")

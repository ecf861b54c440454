"""Writes a server's configuration as a file that plans no change."""

from collections.abc import Sequence
from typing import Any

import yaml

from identity import errors
from identity.cli.config.kind import Ids, Kind
from identity.cli.config.org_kinds import GROUP_MEMBERS
from identity.cli.config.plan import by_key
from identity.cli.config.server import Server
from identity.cli.config.yaml_file import MAX_BYTES, quoted


def sections(server: Server, kinds: Sequence[Kind], parent: Ids, *, members: bool) -> dict[str, Any]:
    """Returns the sections, sorted by name, so that two exports differ only where the servers do."""
    document = {}
    for kind in kinds:
        if kind is GROUP_MEMBERS and not members:
            continue
        entries: list[Any] = []
        for key, found in sorted(by_key(kind, server, parent).items()):
            if len(found) > 1 and not kind.duplicates_use_first:
                cause = f"{len(found)} of the {kind.section} are named {quoted(key[0])}; rename all but one"
                raise errors.AlreadyExists("NAME_TAKEN", cause)
            entry = kind.exported(kind.values_of(found[0]))
            if kind.children:
                entry |= sections(server, kind.children, {**parent, **kind.ids_of(found[0])}, members=members)
            entries.append(key[0] if kind is GROUP_MEMBERS else entry)
        document[kind.section] = entries if kind.key else entries[0]
    return document


def as_yaml(document: dict[str, Any]) -> bytes:
    data = yaml.safe_dump(document, sort_keys=False, allow_unicode=True, width=MAX_BYTES).encode()
    if len(data) > MAX_BYTES:
        raise errors.over_limit(
            f"a file can have at most {MAX_BYTES:,} bytes; use --no-members, or fewer orgs"
        )
    return data

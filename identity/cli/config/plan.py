"""Compares entries with a server, and orders the changes. It makes no call that changes anything."""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from identity import errors
from identity.cli.config.entries import Entry, Section, Sections
from identity.cli.config.kind import Ids, Key, Kind, Values
from identity.cli.config.org_kinds import TOP
from identity.cli.config.server import Name, Server
from identity.cli.config.yaml_file import Fault, quoted


def _every_kind(kinds: Sequence[Kind]) -> Iterator[Kind]:
    for kind in kinds:
        yield kind
        yield from _every_kind(kind.children)


_POSITIONS = {kind.noun: position for position, kind in enumerate(_every_kind(TOP))}


@dataclass
class Change:
    action: Literal["create", "update", "delete"]
    kind: Kind
    path: Key
    run: Callable[[], Any]
    old: Values = field(default_factory=dict)
    new: Values = field(default_factory=dict)
    # Whether it is a deletion without which a creation would pass a limit.
    makes_room: bool = False

    @property
    def name(self) -> str:
        return "/".join(self.path)

    def __str__(self) -> str:
        return f"{self.action} {self.kind.noun} {self.name}"

    @property
    def order(self) -> tuple[bool, bool, int, bool]:
        """Things are created before their users, and deleted after them. Policies come last.

        A new policy comes before an old one's deletion, so that the org is never left with neither.
        """
        position, late = _POSITIONS[self.kind.noun], self.action == "delete" and not self.makes_room
        return self.kind.is_policy, late, -position if late else position, not self.makes_room


class Plan:
    """`changes` bring the server to the files. `kept` counts the things that only `prune` would delete."""

    def __init__(self, server: Server, top: Sections, *, prune: bool) -> None:
        self._server, self._prune = server, prune
        self.changes: list[Change] = []
        self.faults: list[Fault] = []
        self.kept = 0
        # Whether each name that the files define or delete will exist afterwards.
        self._will_exist: dict[Name, bool] = {}
        self._sections(TOP, top, {}, (), parent_exists=True)
        self.changes.sort(key=lambda change: change.order)

    def _sections(
        self, kinds: Sequence[Kind], sections: Sections, parent: Ids, path: Key, *, parent_exists: bool
    ) -> None:
        for kind in kinds:
            if section := sections.get(kind.section):
                found = by_key(kind, self._server, parent) if parent_exists else {}
                self._section(kind, section, found, parent, path)

    def _section(
        self, kind: Kind, section: Section, found: dict[Key, list[Any]], parent: Ids, path: Key
    ) -> None:
        for key, entry in section.entries.items():
            try:
                self._entry(kind, entry, found.get(key, []), parent, (*path, *key))
            except errors.InvalidArgument as error:
                self.faults.append(entry.refusal(error))
        deletions = []
        for key, things in sorted(found.items()):
            for old in things[1:] if key in section.entries else things:
                if not self._prune:
                    self.kept += 1
                    continue
                run = partial(kind.delete, self._server, parent, old)
                deletions.append(Change("delete", kind, (*path, *key), run))
                for name in kind.defines(kind.values_of(old)):
                    self._will_exist.setdefault(name, False)
        self.changes += deletions
        if kind.limit and (created := len(section.entries.keys() - found.keys())):
            excess = sum(map(len, found.values())) + created - kind.limit
            if excess > len(deletions):
                cause = f"{kind.section} can have at most {kind.limit:,} entries, with those on the server"
                self.faults.append(Fault.at(section.node, cause))
            for each in deletions[: max(excess, 0)]:
                each.makes_room = True

    def _entry(self, kind: Kind, entry: Entry, found: list[Any], parent: Ids, path: Key) -> None:
        if len(found) > 1 and not kind.duplicates_use_first:
            must = f"name one {kind.noun}, but the server has {len(found)}; rename all but one"
            raise errors.invalid(kind.key[0], must)
        own: dict[str, Any] = {}  # A new thing's id is known only when it has been created.
        if found:
            own |= kind.ids_of(found[0]) if kind.children else {}
            wanted, changed = self._update(kind, entry, found[0], parent, path)
        else:
            wanted = changed = entry.values
            self._create(kind, wanted, parent, path, own)
        self._check_names(kind, entry, wanted, changed)
        ids = ChainMap(own, dict(parent))
        self._sections(kind.children, entry.sections, ids, path, parent_exists=bool(found))

    def _create(self, kind: Kind, values: Values, parent: Ids, path: Key, own: dict[str, Any]) -> None:
        request = kind.request(self._server, parent, values)

        def run() -> Any:
            reply = kind.create(self._server, parent, request)
            own.update(kind.ids_of(getattr(reply, kind.resource_field)) if kind.children else {})
            return reply

        new = {name: value for name, value in values.items() if value and name not in kind.key}
        self.changes.append(Change("create", kind, path, run, new=new))

    def _update(self, kind: Kind, entry: Entry, old: Any, parent: Ids, path: Key) -> tuple[Values, Values]:
        """Plans the update, if one is needed. Returns every field's new value, and those that differ."""
        before = kind.values_of(old)
        wanted = kind.wanted(before, entry.values, kind.fields if self._prune else entry.given)
        changed = {name: value for name, value in wanted.items() if value != before[name]}
        for name in changed.keys() & kind.fixed:
            cause = f"{name} cannot change from {before[name]!r}; delete the {kind.noun} first"
            self.faults.append(entry.fault(name, cause))
        if changed:
            kind.check(wanted)
            run = partial(kind.update, self._server, parent, old, changed)
            self.changes.append(Change("update", kind, path, run, {n: before[n] for n in changed}, changed))
        return wanted, changed

    def _check_names(self, kind: Kind, entry: Entry, wanted: Values, changed: Values) -> None:
        for name in kind.defines(wanted):
            if self._will_exist.get(name) and kind not in TOP:
                self.faults.append(Fault.at(entry.node, f"another org in the file has the same {kind.noun}"))
            self._will_exist[name] = True
        for field_name, names_in in kind.uses.items():
            for name in set(names_in(wanted[field_name])):
                what = f"{name.noun} {quoted(name.text)}"
                if (will_exist := self._will_exist.get(name)) is False:
                    self.faults.append(entry.fault(field_name, f"--prune would delete the {what}"))
                # A field that does not change may keep a name that no longer exists.
                elif not will_exist and field_name in changed and self._server.lacks(name):
                    self.faults.append(entry.fault(field_name, f"there is no {what}"))


def by_key(kind: Kind, server: Server, parent: Ids) -> dict[Key, list[Any]]:
    """Returns the things on the server. Not every kind's key is unique there."""
    found = defaultdict(list)
    for each in kind.existing(server, parent):
        found[kind.key_of(kind.values_of(each))].append(each)
    return dict(found)

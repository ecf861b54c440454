"""What a kind of thing must say to have a section in the file: its fields, its checks and its calls."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from identity.cli.config.server import Name, Server
from identity.cli.config.values import exported, from_message
from identity.server.transport.rpc.fields import normalize

Values = dict[str, Any]
Key = tuple[str, ...]
# The request fields that find a thing, such as `org_id` and `group_id`.
Ids = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Kind:
    """A list of named things, with the API's usual calls. A subclass overrides a call that is unusual."""

    section: str
    noun: str
    # The message whose fields, types and rules an entry has. Its ids are left out.
    shape: Any
    key: Key = ()
    # Applies the server's own checks. Returns the fields that it normalized, or raises InvalidArgument.
    check: Callable[[Values], Values] = lambda _: {}
    # The names that a thing defines for the whole deployment, and by field those that it refers to.
    defines: Callable[[Values], Iterable[Name]] = lambda _: ()
    uses: Mapping[str, Callable[[Any], Iterable[Name]]] = field(default_factory=dict)
    # Fields that no call changes.
    fixed: tuple[str, ...] = ()
    # Whether, of several things with one key, only the first that is listed has any effect.
    duplicates_use_first: bool = False
    # Whether it can refuse the caller's later calls, and so is changed last.
    is_policy: bool = False
    limit: int | None = None
    children: tuple["Kind", ...] = ()

    list_rpc: str = ""
    create_rpc: str = ""
    update_rpc: str = ""
    delete_rpc: str = ""
    # The field that identifies a thing, in a request and in the thing's own message.
    id_in_request: str = ""
    id_in_message: str = "id"
    # The field of an update's request, and of a create's reply, that holds the thing.
    resource_field: str = ""

    @property
    def fields(self) -> dict[str, Any]:
        """The fields that a file has. This service's own ids are left out, since a file uses names."""
        every = {each.name: each for each in self.shape.DESCRIPTOR.fields}
        return {name: every[name] for name in every if not name.endswith("_id") or name == "login_client_id"}

    def normalized(self, given: Values) -> Values:
        """Returns every field as the server would store it, or raises InvalidArgument."""
        described = self.shape.DESCRIPTOR.fields_by_name
        some_ids = {
            name: 1 for name, each in described.items() if name[-3:] == "_id" and each.default_value == 0
        }
        normalize(message := self.shape(**some_ids, **{n: v for n, v in given.items() if n in described}))
        values = {n: from_message(message, n) if n in described else given.get(n) for n in self.fields}
        return values | self.check(values)

    def values_of(self, found: Any) -> Values:
        return {name: from_message(found, name) for name in self.fields}

    def ids_of(self, message: Any) -> Ids:
        return {self.id_in_request: getattr(message, self.id_in_message)}

    def key_of(self, values: Values) -> Key:
        return tuple(str(values[name]) for name in self.key)

    def wanted(self, before: Values, values: Values, managed: Collection[str]) -> Values:
        """Returns what an existing thing is to become. Only the `managed` fields are the file's to set."""
        return before | {name: values[name] for name in managed}

    def exported(self, values: Values) -> Values:
        return {name: exported(value, self.fields[name]) for name, value in values.items()}

    def existing(self, server: Server, parent: Ids) -> Iterable[Any]:
        return server.each(self.list_rpc, **parent)

    def request(self, server: Server, parent: Ids, values: Values) -> Values:
        """Returns the fields for `create`. It runs while planning, and may raise InvalidArgument."""
        return values

    def create(self, server: Server, parent: Ids, request: Values) -> Any:
        return server(self.create_rpc, **parent, **request)

    def update(self, server: Server, parent: Ids, old: Any, changed: Values) -> Any:
        if not self.update_rpc:  # Creating it again replaces it.
            return self.create(server, parent, self.values_of(old) | changed)
        own = {self.id_in_message: getattr(old, self.id_in_message)} if self.key else {}
        thing = {**parent, **own, **changed}
        return server(self.update_rpc, **{self.resource_field: thing}, update_mask={"paths": list(changed)})

    def delete(self, server: Server, parent: Ids, old: Any) -> Any:
        return server(self.delete_rpc, **parent, **self.ids_of(old))

    def remarks(self, reply: Any) -> dict[str, str]:
        """Returns what the user must be told of the reply to a creation or an update."""
        return {}

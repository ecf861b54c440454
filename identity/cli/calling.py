"""What the commands that make RPCs have in common: options, name lookups, output and exit codes."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, wraps
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from identity import errors
from identity.cli import output, rpcs
from identity.cli.commands import Json, app, pass_json_on
from identity.cli.reaching import Reach
from identity.cli.typed import as_id, duration, trimmed

if TYPE_CHECKING:
    from google.protobuf.descriptor import MethodDescriptor

    from identity.client import Client

EXIT_CODES = {
    "INVALID_ARGUMENT": 2,
    "UNAUTHENTICATED": 3,
    "NOT_FOUND": 4,
    "PERMISSION_DENIED": 5,
    "ALREADY_EXISTS": 6,
    "FAILED_PRECONDITION": 6,
    "ABORTED": 6,
    "RESOURCE_EXHAUSTED": 7,
    "UNAVAILABLE": 8,
}

JOIN_ORG_FIRST = "The user must first be a member of the org: see `identity member invite`."

CLEARED = object()  # For `Call.update`: the field is named in the mask, and left unset.

# The scope that the latest RPC declares, for the hint after a refusal. A command may use several Calls.
_last_scope = ContextVar("last_scope", default="")

_PATHS = {"org": "a slug", "workspace": "ORG/SLUG", "project": "ORG/WORKSPACE/SLUG"}
_NAMED_IN_ORG = {
    "group": ("Group/ListGroups", "slug"),
    "custom_role": ("CustomRole/ListCustomRoles", "slug"),
    "access_policy": ("Policy/ListAccessPolicies", "name"),
}
_OPTIONS = {
    "x-operator-reason": "--reason",
    "filter.action": "--action",
    "filter.resource": "--resource",
    "filter.end_time": "--before",
    "expire_time": "--until",
    "allowed_networks": "--networks",
    "allowed_resources": "--resources",
    "event_types": "--events",
    "login_client_id": "--login-client-id",
    "sign_up_claims": "--sign-up-claim",
}


@dataclass(frozen=True)
class Call(Reach):
    """One run of a command. RPCs are named by strings, such as `User/GetUser`, so --help loads no stubs."""

    reason: Annotated[
        str,
        typer.Option(metavar="TEXT", help="The reason for an operator override.", show_default=False),
    ] = ""
    timeout: Annotated[str, typer.Option(metavar="DURATION", help="The longest wait for a call.")] = "30s"
    json: Json = False

    @cached_property
    def _clients(self) -> dict[bool, "Client"]:
        return {}

    def _client(self, *, anonymous: bool = False) -> "Client":
        if anonymous not in self._clients:
            limit = duration(self.timeout, "--timeout")
            self._clients[anonymous] = self.client(limit.total_seconds() if limit else 0, anonymous=anonymous)
        return self._clients[anonymous]

    def __call__(self, rpc: str, /, **fields: Any) -> Any:
        method, request = self._prepared(rpc, fields)
        return method(request)

    def with_secret(self, secret: str, rpc: str, /, **fields: Any) -> Any:
        """Makes a call with this token, whichever token the options name."""
        declared = rpcs.declared(rpc)
        stub = self._client(anonymous=True).stub_for(rpcs.stub_of(declared), secret)
        return getattr(stub, declared.name)(_request(declared, fields))

    def each(self, rpc: str, /, **fields: Any) -> Iterator[Any]:
        method, request = self._prepared(rpc, {"page_size": 1000} | fields)
        return self._client().each(
            method, request, lambda page: getattr(page, page.DESCRIPTOR.fields[0].name)
        )

    def update(self, rpc: str, kind: str, key: int | dict[str, int], **changes: Any) -> Any:
        """Updates the fields that are not None, and prints and returns the object.

        `key` is the object's id, or the fields that find it.
        """
        if not (given := {name: value for name, value in changes.items() if value is not None}):
            raise typer.BadParameter("give an option that says what to change")
        fields = (key if isinstance(key, dict) else {"id": key}) | given
        fields = {name: value for name, value in fields.items() if value is not CLEARED}
        updated = getattr(self(rpc, **{kind: fields}, update_mask={"paths": list(given)}), kind)
        self.show(updated)
        return updated

    def ids(self, **names: str | None) -> dict[str, int]:
        """Turns `org`, `workspace`, `project` and `user` into a request's `org_id` and so on."""
        return {
            f"{kind}_id": self.user_id(text) if kind == "user" else self.place_id(kind, text)
            for kind, text in names.items()
        }

    def either(self, **names: str | None) -> dict[str, int]:
        """Like `ids`, for the one of these options that must be given."""
        return self.ids(**{(kind := one_of(**names)): names[kind]})

    def in_org(self, kind: str, path: str, field: str = "") -> dict[str, int]:
        """Returns `org_id`, and the id of the org's group, custom role or access policy at ORG/NAME.

        The second id's key is `field`, or else the kind with `_id`.
        """
        org_id, name = self.parent_and_name("org", path)
        return {"org_id": org_id, field or f"{kind}_id": self.named_id(kind, org_id, name)}

    def named_id(self, kind: str, org_id: int, text: str) -> int:
        """Returns the id for a name or an id. No call resolves these names, so it searches the org's list."""
        if id_ := as_id(text):
            return id_
        (rpc, field), name = _NAMED_IN_ORG[kind], trimmed(text).removeprefix("@").lower()
        for each in self.each(rpc, org_id=org_id):
            if getattr(each, field) == name:
                return int(each.id)
        raise errors.NotFound("NOT_FOUND", f"not found: the {kind.replace('_', ' ')} {name}")

    def parent_and_name(self, kind: str, path: str) -> tuple[int, str]:
        """Splits a path into the id of an org or a workspace, and a name in it."""
        parent, _, name = trimmed(path).rstrip("/").rpartition("/")
        if not parent:
            raise typer.BadParameter(
                f"name its {kind} too, as in acme/{'docs/' * (kind != 'org')}{name or 'NAME'}"
            )
        return self.place_id(kind, parent), name

    def user_id(self, text: str | None) -> int:
        """Returns the id for a handle or an id, or 0 if `text` is None."""
        if text is None:
            return 0
        return as_id(text) or int(self._resolved("user", "Name/ResolveHandle", handle=trimmed(text)))

    def place_id(self, kind: str, text: str | None) -> int:
        """Returns the id of an org, workspace or project, from its path or id, or 0 if `text` is None."""
        if text is None:
            return 0
        if id_ := as_id(text):
            return id_
        path = trimmed(text).removeprefix("@").strip("/")
        if not path or path.count("/") != list(_PATHS).index(kind):
            raise typer.BadParameter(f"the {kind} must be {_PATHS[kind]}, or an id")
        return int(self._resolved(kind, "Name/ResolvePath", path=path))

    def show(self, message: Any) -> None:
        (output.as_json if self.json else output.record)(as_record(message))

    def show_all(self, messages: Iterable[Any], columns: str) -> None:
        records = map(as_record, messages)
        output.as_json(list(records)) if self.json else output.table(records, columns.split())

    def show_secret(self, reply: Any, secret: str, about: Any) -> None:
        """Prints the secret alone on standard output, for `$(...)` or a file, and the rest on stderr."""
        if self.json:
            output.as_json(as_record(reply))
        else:
            output.record(as_record(about), err=True)
            output.say(secret)

    def done(self, reply: Any, text: str) -> None:
        if self.json:
            output.as_json(as_record(reply))
        else:
            output.say(text)
            output.record(as_record(reply))

    def close(self) -> None:
        for client in self._clients.values():
            client.close()

    def _resolved(self, kind: str, rpc: str, **name: str) -> Any:
        try:
            return getattr(self(rpc, **name), f"{kind}_id")
        except errors.NotFound as error:
            raise errors.NotFound(error.reason, f"not found: the {kind} {min(name.values())}") from None

    def _prepared(self, rpc: str, fields: dict[str, Any]) -> tuple[Any, Any]:
        request = _request(declared := rpcs.declared(rpc), fields)
        return self.method(declared), request

    def method(self, declared: "MethodDescriptor") -> Any:
        """Returns the function that calls this RPC. A public RPC needs no token, and is sent none."""
        from identity.v1.options_pb2 import auth

        needs = declared.GetOptions().Extensions[auth]
        _last_scope.set(needs.scope)
        client = self._client(anonymous=needs.public)
        return getattr(client.stub(rpcs.stub_of(declared), reason=trimmed(self.reason)), declared.name)


@dataclass(frozen=True)
class ListCall(Call):
    """One run of a command that prints a list."""

    csv: Annotated[bool, typer.Option("--csv", help="Print every field, for a spreadsheet.")] = False

    def list(self, rpc: str, columns: str, most: int | None = None, /, **fields: Any) -> None:
        """Prints the items of all pages, or the first `most`. `columns` are those of the table."""
        if self.csv and self.json:
            raise typer.BadParameter("give --csv or --json, but not both")
        found = islice(self.each(rpc, **fields), most)
        if self.csv:
            item: Any = rpcs.declared(rpc).output_type.fields[0].message_type
            output.as_csv(map(as_record, found), [*item.fields_by_name])
        else:
            self.show_all(found, columns)


def _request(declared: "MethodDescriptor", fields: dict[str, Any]) -> Any:
    from google.protobuf.message_factory import GetMessageClass

    try:
        return GetMessageClass(declared.input_type)(**fields)
    except UnicodeError:
        raise typer.BadParameter("the arguments must be text in UTF-8") from None


@contextmanager
def hint(text: str, *causes: str, when: object = True) -> Iterator[None]:
    """Adds a line to a refusal whose reason, status or field is among `causes`.

    The text must not depend on anything that the refusal hides.
    """
    try:
        yield
    except errors.IdentityError as error:
        if when and {error.reason, error.status, error.metadata.get("field")} & set(causes):
            error.add_note(text)
        raise


def one_of(**options: object) -> str:
    """Returns the name of the only option that was given, and refuses none or several."""
    given = [name for name, value in options.items() if value]
    if len(given) != 1:
        raise typer.BadParameter(f"give either --{' or --'.join(options).replace('_', '-')}")
    return given[0]


def as_record(message: Any) -> dict[str, Any]:
    """Returns the message in protobuf's JSON form, in which an id is a string."""
    from google.protobuf.json_format import MessageToDict

    return MessageToDict(message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)


def group(name: str, text: str) -> typer.Typer:
    made = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help=text, callback=pass_json_on)
    app.add_typer(made, name=name)
    return made


Command = Callable[..., None]


def calls(parent: typer.Typer, name: str | None = None) -> Callable[[Command], Command]:
    """Adds a command whose first parameter is a Call or a ListCall, whose fields become further options."""

    def add(command: Command) -> Command:
        first, *own = inspect.signature(command).parameters.values()
        shared = inspect.signature(first.annotation).parameters

        @wraps(command)
        def run(**given: Any) -> None:
            call = first.annotation(**{name: given.pop(name) for name in shared})
            try:
                command(call, **given)
            except errors.IdentityError as error:
                _report(call, error, command.__name__ if parent is app else "")
                raise typer.Exit(EXIT_CODES.get(error.status, 1)) from None
            finally:
                call.close()

        parameters = [*own, *(each.replace(kind=each.KEYWORD_ONLY) for each in shared.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        parent.command(name)(run)
        return command

    return add


def in_options(message: str) -> str:
    """Replaces the API field name that starts an error message with the matching option's name."""
    field, space, rest = message.partition(" ")
    return _OPTIONS.get(field, _OPTIONS.get(field.rpartition(".")[2], field)) + space + rest


def _report(call: Call, error: errors.IdentityError, top_command: str) -> None:
    if call.json:
        about = {"status": error.status, "reason": error.reason, "metadata": error.metadata}
        output.as_json({"error": error.message, **about}, err=True)
        return
    # `identity call` takes the API's own fields.
    output.note(f"identity: {error.message if top_command == 'call' else in_options(error.message)}")
    for text in (hints := getattr(error, "__notes__", [])):
        output.note(text)
    if error.message == "unavailable" and (fault := call.tls_fault()):
        output.note(f"TLS with {call.target} failed: {fault}")
    elif error.message == "unavailable":
        output.note(f"A store may be down, or {call.target} may not be the gRPC port, or may differ on TLS.")
    elif error.reason == "INTERNAL":
        output.note(f"The server's log has the cause, under the request_id {error.metadata['request_id']}.")
    elif error.reason == "INSUFFICIENT_SCOPE" and not hints and (scope := _last_scope.get()):
        also = ", and any scope that it hands out" if scope == "write:credentials" else ""
        output.note(f"The token needs {scope}{also}.")
    elif error.reason == "INVALID_TOKEN" and top_command == "login":
        output.note("The server refused the provider's ID token. Its log has the cause.")
    elif error.reason == "INVALID_TOKEN" and call.uses_workload:
        output.note("The server refused the workload's token. Its log has the cause.")
    elif error.reason == "INVALID_TOKEN" and call.uses_session:
        output.note("Your session may have ended. Run `identity login`, or `identity logout`.")
    elif error.reason == "INVALID_TOKEN":
        output.note("With another token, its owner can see if it has ended: `identity token list --all`.")
        output.note("An operator can see why, with `identity check SCOPE --explain --for-token FILE`.")
    elif error.message == "not found" and call.is_operator and not call.reason:
        output.note(
            "An operator who acts on someone else's data needs --reason."
            if top_command != "check"
            else "No token was named, so this asked about the operator, who is a member only where added."
        )

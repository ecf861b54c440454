"""`identity call`."""

import json
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from identity.cli import output, rpcs
from identity.cli.calling import Call, as_record, calls
from identity.cli.commands import app
from identity.cli.files import read_input
from identity.cli.typed import trimmed
from identity.server.primitives.startup import StartupError

if TYPE_CHECKING:
    from google.protobuf.descriptor import MethodDescriptor

MAX_BYTES = 4 * 1024 * 1024


@calls(app)
def call(
    call: Call,
    rpc: Annotated[str, typer.Argument(metavar="SERVICE/METHOD", help="Such as UserService/GetUser.")],
    request: Annotated[
        str, typer.Argument(metavar="JSON", help="The request; @FILE for a file, or - for standard input.")
    ] = "{}",
    every: Annotated[bool, typer.Option("--all", help="Follow a list's pages, and join them.")] = False,
    limit: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10**9, help="End a stream after this many replies.")
    ] = None,
) -> None:
    """Call any RPC, and print its reply as JSON. A stream prints a line for each reply."""
    declared = rpcs.find(rpc)
    if every and "next_page_token" not in declared.output_type.fields_by_name:
        raise typer.BadParameter(f"--all needs a list that has pages, and {declared.name} has none")
    if limit and not declared.server_streaming:
        raise typer.BadParameter(f"--limit needs a stream, and {declared.name} is none")
    if request in ("-", "@-") and call.token_file == "-":
        raise typer.BadParameter("the token and the request cannot both come from standard input")
    message, method = _parsed(_read(request), declared), call.method(declared)
    reply = method(message)
    if declared.server_streaming:
        for each in islice(reply, limit):
            output.json_line(json.dumps(as_record(each)))
        return
    while every and reply.next_page_token:
        message.page_token, reply.next_page_token = reply.next_page_token, ""
        reply.MergeFrom(method(message))
    output.as_json(as_record(reply))


def _read(given: str) -> str:
    try:
        return read_input(given.removeprefix("@"), MAX_BYTES) if given == "-" or given[:1] == "@" else given
    except (OSError, ValueError) as error:
        raise StartupError(f"cannot read the request: {getattr(error, 'strerror', error)}") from None


def _parsed(text: str, declared: "MethodDescriptor") -> Any:
    from google.protobuf import json_format
    from google.protobuf.message_factory import GetMessageClass

    # Empty input is refused too: a script that has lost its request must not call with every default.
    if not (text := trimmed(text)).startswith("{"):
        raise typer.BadParameter('the request must be a JSON object such as {"org_id": "7"}, @FILE or -')
    try:
        return json_format.Parse(text, GetMessageClass(declared.input_type)())
    except json_format.ParseError as error:
        raise typer.BadParameter(output.shown(" ".join(str(error).split()))) from None

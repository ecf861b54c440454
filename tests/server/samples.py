"""A good request for every RPC, made from its descriptor, so that tests of every RPC cover new ones unasked.

A feature says what its descriptors cannot in a module under `samples_of/`, with any of these names:

    THINGS       {"device_id": make}      `make(things)` runs when `things.device_id` is first used
    VALUES       {"field": make}          a good value for a required field
    EXTRAS       {"Rpc": fields}          `fields(things)` is merged into that RPC's request
    CALLERS      {"Rpc": client}          `client(things)` makes the call, if not the owner or the operator
    BAD_BY_NAME  {"field": [value, ...]}  bad values beyond those of the field's type
    PUBLIC       {"Rpc": why}             so that no RPC becomes public by a slip in its proto
    EXCEPT       {("test_t3", "Rpc"): why}  tests, by the start of their names, that do not fit this RPC;
                                          `why` names the feature's own test that stands in

A list must find a row, so make one first: `EXTRAS = {"ListNotes": lambda things: things.note_id and {}}`.
"""

import importlib
from pathlib import Path

import grpc
from google.protobuf.message_factory import GetMessageClass

from identity.v1 import options_pb2
from tests.api import MEMBER, RPCS, VIEWER, auth_of
from tests.service import unique

_FEATURES = [
    importlib.import_module(f"tests.server.samples_of.{file.stem}")
    for file in sorted(Path(__file__).parent.glob("samples_of/[a-z]*.py"))
]


def declared(name):
    return {key: value for feature in _FEATURES for key, value in getattr(feature, name, {}).items()}


WITH_CREDENTIAL = [name for name, rpc in RPCS.items() if not auth_of(rpc).public]


class Things:
    """A new user, `owner`, with one of each thing. Each id has the name of the fields that take it."""

    def __init__(self, service):
        self.service, self.owner, self.colleague = service, service.user(), service.user()
        self.user_id = self.colleague.id
        self.org_id = service.org(self.owner, {self.colleague: MEMBER})
        self.workspace_id = service.workspace(self.owner, self.org_id, {self.colleague: MEMBER})
        self.project_id = self.owner.CreateProject(workspace_id=self.workspace_id, slug="main").project.id
        self.token_id = self.owner.narrowed("read:user").token_id

    def __getattr__(self, name):
        if name not in declared("THINGS"):
            raise AttributeError(name)
        setattr(self, name, declared("THINGS")[name](self))
        return vars(self)[name]

    def complete(self):
        for name in declared("THINGS"):
            getattr(self, name)
        return self

    def id_for(self, path):
        name = path.replace(".id", "_id").rpartition(".")[2]
        assert hasattr(self, name), f"give Things a {name}"
        return getattr(self, name)

    def caller(self, name):
        if name in declared("CALLERS"):
            return declared("CALLERS")[name](self)
        return self.service.operator if auth_of(RPCS[name]).scope.endswith(":system") else self.owner

    def newcomer_id(self, *, in_org):
        user_id = self.service.user().id
        if in_org:
            self.service.operator.AddOrgMember(org_id=self.org_id, user_id=user_id, role=MEMBER)
        return user_id


_VALUES = {
    "slug": lambda: unique("slug"),
    "handle": lambda: unique("handle"),
    "email": lambda: f"{unique('mail')}@example.com",
    "name": lambda: "a name",
    "role": lambda: VIEWER,
    **declared("VALUES"),
}
_EXTRAS = {
    "Check": lambda things: {"scope": "read:repo"},
    "BatchCheck": lambda things: {"checks": [{"scope": "read:repo", "project_id": things.project_id}]},
    "CreateToken": lambda things: {"scopes": ["read:user"]},
    "AddOrgMember": lambda things: {"user_id": things.newcomer_id(in_org=False)},
    "AddMember": lambda things: {"user_id": things.newcomer_id(in_org=True)},
    "UpdateUser": lambda things: {"user": {"id": things.owner.id}},
    "UpdateOrgSettings": lambda things: {"settings": {"retention": {"seconds": 86400}}},
    **declared("EXTRAS"),
}


def sample(name, things):
    """A request that `things.caller(name)` may make."""
    request = GetMessageClass(RPCS[name].input_type)()
    for field in request.DESCRIPTOR.fields:
        if key := _key_of_resource(field):
            put(request, key, things.id_for(key))
            if "display_name" in field.message_type.fields_by_name:
                put(request, f"{field.name}.display_name", unique("Name"))
        elif field.name == "request_id":
            request.request_id = unique("request")
        elif rule_of(field).required and _is_id(field):
            put(request, field.name, things.id_for(field.name))
        elif rule_of(field).required and field.name in _VALUES:
            put(request, field.name, _VALUES[field.name]())
    request.MergeFrom(type(request)(**_EXTRAS.get(name, lambda things: {})(things)))
    return request


def rule_of(field):
    return field.GetOptions().Extensions[options_pb2.rule]


def id_paths(name):
    """The fields of a request that say what it is about, such as `org_id` or `org.id`."""
    request = RPCS[name].input_type
    keys = {_key_of_resource(field) for field in request.fields}
    return [
        path
        for path, field in leaves(request)
        if field.type == field.TYPE_INT64 and (path in keys or (path == field.name and _is_id(field)))
    ]


def leaves(message, prefix=""):
    """Each field's path and descriptor. A well-known type, or a list of messages, is one field."""
    for field in message.fields:
        if _is_own_message(field):
            yield from leaves(field.message_type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field


def put(request, path, value):
    *parents, name = path.split(".")
    for parent in parents:
        request = getattr(request, parent)
    request.ClearField(name)
    request.MergeFrom(type(request)(**{name: value}))


def altered(request, path, value):
    copy = type(request).FromString(request.SerializeToString())
    put(copy, path, value)
    return copy


def call(client, name, request):
    """Sends a message or any bytes, on the client's transport. Returns the reply; of a stream, the first."""
    rpc = RPCS[name]
    data = request if isinstance(request, bytes) else request.SerializeToString()
    credential = [] if client.token is None else [("authorization", f"Bearer {client.token}")]
    kind = client.channel.unary_stream if rpc.server_streaming else client.channel.unary_unary
    reply = kind(
        f"/{rpc.containing_service.full_name}/{name}",
        response_deserializer=GetMessageClass(rpc.output_type).FromString,
    )(data, metadata=[*credential, *client.metadata], timeout=60)
    if not rpc.server_streaming:
        return reply
    try:
        return next(reply)
    finally:
        reply.cancel()


def answer(client, name, request):
    """All that a caller can see of a refusal: status, message, headers and trailers."""
    try:
        return "OK", call(client, name, request)
    except grpc.RpcError as error:
        return error.code().name, error.details(), error.initial_metadata(), error.trailing_metadata()


def _is_id(field):
    return field.name.endswith("_id") and field.type == field.TYPE_INT64


def _is_own_message(field):
    return field.message_type and not field.is_repeated and field.message_type.file.package == "identity.v1"


def _key_of_resource(field):
    """An update carries a resource, whose first field is its id."""
    if _is_own_message(field) and "update_mask" in field.containing_type.fields_by_name:
        return f"{field.name}.{field.message_type.fields[0].name}"
    return None

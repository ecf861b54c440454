"""Calls the server through the generated stubs, by RPC name."""

import importlib
import pkgutil
from contextlib import contextmanager
from functools import lru_cache

import grpc
import pytest
from google.protobuf.message_factory import GetMessageClass
from google.rpc import error_details_pb2
from grpc_status import rpc_status

import identity.v1
from identity.v1 import options_pb2
from identity.v1.role_pb2 import ROLE_ADMIN, ROLE_MEMBER, ROLE_OWNER, ROLE_VIEWER

VIEWER, MEMBER, ADMIN, OWNER = ROLE_VIEWER, ROLE_MEMBER, ROLE_ADMIN, ROLE_OWNER


def _all_rpcs():
    rpcs = {}
    for module in pkgutil.iter_modules(identity.v1.__path__, "identity.v1."):
        if module.name.endswith("_pb2"):
            for service in importlib.import_module(module.name).DESCRIPTOR.services_by_name.values():
                stub = getattr(importlib.import_module(f"{module.name}_grpc"), f"{service.name}Stub")
                for rpc in service.methods:
                    assert rpc.name not in rpcs, f"two services have an RPC named {rpc.name}"
                    rpcs[rpc.name] = rpc, stub
    return rpcs


_RPCS = _all_rpcs()
RPCS = {name: rpc for name, (rpc, _) in _RPCS.items()}


@lru_cache(maxsize=64)
def _stub_on(channel, stub):
    return stub(channel)


def auth_of(rpc):
    return rpc.GetOptions().Extensions[options_pb2.auth]


class Client:
    """`client.GetOrg(org_id=7)` calls with this token. A stream's reply is its iterator."""

    def __init__(self, channel, token=None, metadata=(), **facts):
        self.channel, self.token, self.metadata, self._facts = channel, token, tuple(metadata), facts

    def __getattr__(self, name):
        if name in self._facts:
            return self._facts[name]
        if name not in _RPCS:
            raise AttributeError(name)
        rpc, stub = _RPCS[name]
        credential = [] if self.token is None else [("authorization", f"Bearer {self.token}")]

        def call(request=None, /, **fields):
            request = GetMessageClass(rpc.input_type)(**fields) if request is None else request
            return getattr(_stub_on(self.channel, stub), name)(
                request, metadata=[*credential, *self.metadata], timeout=60
            )

        return call

    def on(self, replica):
        """The same caller, on another replica."""
        return Client(replica.channel, self.token, self.metadata, **self._facts)

    def using(self, token):
        return Client(self.channel, token, self.metadata, **self._facts)

    def sending(self, key, value):
        return Client(self.channel, self.token, [*self.metadata, (key, value)], **self._facts)

    def crossing(self, reason="a test"):
        return self.sending("x-operator-reason", reason)

    def narrowed(self, *scopes, **fields):
        """The same user, with a new token that has only these scopes. Its id is `token_id`."""
        minted = self.CreateToken(name="narrow", scopes=scopes, **fields)
        return Client(self.channel, minted.secret, **{**self._facts, "token_id": minted.token.id})

    def every(self, name, **fields):
        """The items of all the pages of a list."""
        items, token = [], ""
        while True:
            reply = getattr(self, name)(**fields, page_token=token)
            items += getattr(reply, reply.DESCRIPTOR.fields[0].name)
            if not (token := reply.next_page_token):
                return items


def error_info(error):
    info = error_details_pb2.ErrorInfo()
    assert rpc_status.from_call(error).details[0].Unpack(info)
    return info


@contextmanager
def refused(status, message=""):
    """The block must fail with this status, and with `message` in its text."""
    with pytest.raises(grpc.RpcError) as caught:
        yield caught
    error = caught.value
    assert error.code().name == status and message in error.details(), (error.code().name, error.details())
    assert error_info(error).reason


def outcome(call, **fields):
    """The name of the status that a call ends with."""
    try:
        call(**fields)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"

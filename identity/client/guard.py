"""What the guards share: what a method needs, and who its caller turned out to be."""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from identity import errors
from identity.client.client import Client, Question
from identity.client.guard_claim import Claim, claim_of, tenant_in
from identity.isolation import Grant
from identity.isolation.grant import takes_object
from identity.scopes import MAX_ID, SELF, parse_scope
from identity.v1.access_pb2 import CheckResponse


class Public(Enum):
    PUBLIC = "public"


PUBLIC = Public.PUBLIC


@dataclass(frozen=True)
class Needs:
    """The scope that a method needs, and where to find the target's id.

    The id is in a field of the request, such as `note.workspace_id`, or in a parameter of the path.
    With no target, or a field that is 0, the call is about personal data.
    `object` names where the id of one object is, and the check is then for `<scope>:<id>`.
    With `everywhere`, the grant is for every workspace and project that the caller can reach with the scope,
    or for those in `org`. It opens no personal data.
    """

    scope: str
    workspace: str | None = None
    project: str | None = None
    org: str | None = None
    fresh: bool = False
    object: str | None = None
    everywhere: bool = False

    def __post_init__(self) -> None:
        try:
            scope = parse_scope(self.scope, resources=None)
        except errors.InvalidArgument as error:
            raise ValueError(error.message) from None
        if self.object is not None:
            if not self.object or not isinstance(self.object, str):
                raise ValueError("object must name a field or a parameter")
            if scope.modifier is not None or scope.resource == "system":
                raise ValueError(f"{scope} takes no further id, so it cannot go with object")
        if self.everywhere:
            if self.workspace or self.project:
                raise ValueError("everywhere cannot go with a workspace or a project")
            has_id = self.object is not None or scope.modifier is not None
            if scope.modifier == SELF or (has_id and not takes_object(scope.resource)):
                raise ValueError(
                    f"an id or self after {scope.resource} is a target, so it cannot be everywhere"
                )

    @property
    def places(self) -> dict[str, str]:
        named = {"workspace_id": self.workspace, "project_id": self.project, "org_id": self.org}
        return {name: where for name, where in named.items() if where}

    @property
    def sources(self) -> list[str]:
        """The fields or parameters that the rule reads."""
        return [*self.places.values(), *([self.object] if self.object else [])]

    def question(self, find: Callable[[str], Any], address: str) -> Question:
        ids: Any = {name: _as_id(find(where)) for name, where in self.places.items()}
        question = Question(fresh=self.fresh, client_address=address)
        question.update(ids)
        return question


Rule = Needs | Public


class Sender(NamedTuple):
    user_id: int
    token_id: int


class Target(NamedTuple):
    """The ids of the call's target and of its parents. An id of 0 is absent."""

    org_id: int
    workspace_id: int
    project_id: int


@dataclass(frozen=True)
class Caller:
    """The checked caller and target of a call. Take ids from here, not from the request.

    A call that needs `everywhere` has no target and no role, so both are 0. If it names an org, of which
    the sender must be a member, that is `lookup_org_id`.
    """

    sender: Sender
    target: Target
    role: int
    grant: Grant
    claim: Claim | None = None
    lookup_org_id: int = 0

    @classmethod
    def of(cls, answer: CheckResponse, scope: str, claim: Claim | None = None) -> "Caller":
        target = Target(answer.org_id, answer.workspace_id, answer.project_id)
        sender = Sender(answer.user_id, answer.token_id)
        return cls(sender, target, answer.role, Grant.from_check(answer, scope), claim)

    def claiming(self, claims: Mapping[str, Any]) -> "Caller":
        """Returns a copy with the tenant that another token names, such as Firebase's.

        Verify that token first.
        """
        if self.claim is None:
            raise RuntimeError("only a caller that a guard made can take a claim")
        return replace(self, claim=replace(self.claim, tenant=tenant_in(claims)))


@dataclass
class Slot:
    """Holds a call's caller. In a stream of requests, each request replaces the caller."""

    caller: Caller | None = None


_current: ContextVar[Slot | None] = ContextVar("caller", default=None)


def current_caller() -> Caller:
    """Returns the caller of a guarded handler. Anywhere else, a public handler included, it raises."""
    slot = _current.get()
    if slot is None or slot.caller is None:
        raise RuntimeError("there is no caller here: the method is public, or no guard is in front of it")
    return slot.caller


@contextmanager
def holding() -> Iterator[Slot]:
    _current.set(slot := Slot())
    try:
        yield slot
    finally:
        slot.caller = None  # Also for any task that has copied this context, and outlives the call.


@dataclass(frozen=True)
class CallCheck:
    """The check that one rule asks for on one request."""

    token: str | None = field(repr=False)
    scope: str
    question: Question
    # Where the object's id should have been, if it is missing or malformed.
    bad_object: str | None = None
    everywhere: bool = False

    @classmethod
    def of(cls, needs: Needs, token: str | None, find: Callable[[str], object], address: str) -> "CallCheck":
        question = needs.question(find, address)
        if needs.object is None:
            return cls(token, needs.scope, question, None, needs.everywhere)
        # A missing id must not widen the check to every object. Check refuses 0, after the credential.
        object_id = max(_as_id(find(needs.object)), 0)
        scope = f"{parse_scope(needs.scope, resources=None)}:{object_id}"
        return cls(token, scope, question, None if object_id else needs.object, needs.everywhere)

    def run(self, client: Client) -> Caller:
        with self._naming_bad_ids():
            if self.everywhere:
                return self._look_up(client)
            return self._caller(client, client.check(self.token, self.scope, **self.question))

    async def run_async(self, client: Client) -> Caller:
        if self.everywhere:
            return await asyncio.to_thread(self.run, client)
        with self._naming_bad_ids():
            return self._caller(client, await client.aio.check(self.token, self.scope, **self.question))

    def _caller(self, client: Client, answer: CheckResponse) -> Caller:
        return Caller.of(answer, self.scope, claim_of(client, self.token, self.scope, self.question))

    def _look_up(self, client: Client) -> Caller:
        org_id, address = self.question.get("org_id", 0), self.question.get("client_address", "")
        answer = client.lookup_places(self.token, self.scope, org_id=org_id, client_address=address)
        if not answer.places:
            # A token that lacks the scope is told so, and its handler does not run.
            client.check(self.token, self.scope)
        claim = claim_of(client, self.token, self.scope, self.question)
        sender = Sender(answer.user_id, answer.token_id)
        return Caller(sender, Target(0, 0, 0), 0, Grant.from_lookup(answer, self.scope), claim, org_id)

    @contextmanager
    def _naming_bad_ids(self) -> Iterator[None]:
        """Rewords Check's refusal of a value that stood in for a malformed id."""
        try:
            yield
        except errors.InvalidArgument as refusal:
            refused = refusal.metadata.get("field", "")
            if refused == "scope" and self.bad_object:
                raise errors.invalid(self.bad_object, "be a positive integer") from None
            if self.question.get(refused) == -1:
                raise errors.invalid(refused, "be a positive integer") from None
            raise


def require_rule(key: str, rule: object) -> None:
    if rule is not PUBLIC and not isinstance(rule, Needs):
        raise ValueError(f"the rule for {key!r} must be a Needs or PUBLIC")


def bearer(headers: Sequence[str]) -> str | None:
    """Returns the bearer token from a call's `authorization` headers.

    Two headers are refused, because a proxy in front may have checked a different one.
    """
    if not headers or not headers[0].strip():
        return None
    if len(headers) > 1 or headers[0].split()[0].lower() != "bearer":
        raise errors.invalid_token()
    return headers[0]


def undeclared() -> errors.PermissionDenied:
    return errors.PermissionDenied("UNDECLARED", "this method declares no scope")


def _as_id(value: object) -> int:
    """Converts a value to an id, or to -1, which Check refuses after it has verified the credential."""
    if isinstance(value, str):
        if not value:
            return 0
        digits = value.isascii() and value.isdecimal() and len(value) < 20
        value = int(value) if digits and int(value) else -1
    return value if type(value) is int and 0 <= value <= MAX_ID else -1

"""The guard as ASGI middleware."""

import json
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from contextlib import nullcontext
from typing import Any

from identity import errors
from identity.client.asgi_credentials import SUBPROTOCOL, header_values, token_of
from identity.client.asgi_rules import Applicable, AsgiRules
from identity.client.client import Client
from identity.client.guard import CallCheck, Caller, Needs, Rule, holding, undeclared
from identity.client.guard_streams import RECHECK_SECONDS, Recheck, require_interval

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]
Application = Callable[[Message, Receive, Send], Awaitable[None]]

# The key in a request's scope that holds the caller for each `Needs` that it passed.
CALLERS = "identity.callers"

_OPENINGS = ("http.response.start", "websocket.accept", "websocket.http.response.start")
_ENDINGS = ("http.response.body", "http.response.pathsend", "websocket.close", "websocket.http.response.body")
_POLICY_VIOLATION, _TRY_AGAIN_LATER = 1008, 1013
_MAX_CLOSE_REASON_BYTES = 123


class AsgiGuard:
    """Checks each request against its `applicable` rules. The first rule's caller is the current one."""

    def __init__(
        self, app: Application, client: Client, peer_is_caller: bool, recheck_seconds: float
    ) -> None:
        self.app, self._client, self._peer_is_caller = app, client, peer_is_caller
        self._recheck_seconds = require_interval(recheck_seconds)

    def applicable(self, scope: Message) -> list[Applicable]:
        raise NotImplementedError

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        try:
            if not (applicable := self.applicable(scope)):
                raise undeclared()
        except errors.IdentityError as refusal:
            return await _refuse(scope, send, refusal)
        needed = [(each.rule, each.parameters) for each in applicable if isinstance(each.rule, Needs)]
        with holding() as slot:
            recheck = Recheck(self._client, slot, self._recheck_seconds)
            response = _Response(scope, send, recheck)
            try:
                callers = [await self._admit(scope, *each, recheck) for each in needed]
                scope[CALLERS] = {needs: caller for (needs, _), caller in zip(needed, callers, strict=True)}
                slot.caller = callers[0] if callers else None
                async with recheck.on_task() if callers else nullcontext():
                    await self.app(scope, receive, response.send)
            except errors.IdentityError as refusal:
                await response.end(refusal)

    async def _admit(
        self, scope: Message, needs: Needs, parameters: Mapping[str, Any], recheck: Recheck
    ) -> Caller:
        token = token_of(scope, self._client.audience)
        address = scope["client"][0] if self._peer_is_caller and scope.get("client") else ""
        # In a path, 0 and the empty text are malformed ids. They do not mean personal data, as in a message.
        check = CallCheck.of(needs, token, lambda name: parameters[name] or -1, address)
        recheck.admit(check, caller := await check.run_async(self._client))
        return caller


class GuardMiddleware(AsgiGuard):
    """Checks every HTTP request before the application sees it.

    `rules` has keys such as `GET /workspaces/{id:int}/notes`, in Starlette's syntax. With Starlette or
    FastAPI, a request must pass the rule of the route that will run. With any other application, it must
    pass every rule that matches. A public rule has no parameters.
    A websocket, or a response of no stated length, is checked again every `recheck_seconds`.
    """

    def __init__(
        self,
        app: Application,
        client: Client,
        rules: Mapping[str, Rule],
        *,
        peer_is_caller: bool = False,
        recheck_seconds: float = RECHECK_SECONDS,
    ) -> None:
        super().__init__(app, client, peer_is_caller, recheck_seconds)
        self._rules = AsgiRules(app, rules)

    def applicable(self, scope: Message) -> list[Applicable]:
        return self._rules.applicable(scope)


class _Response:
    """Passes on what the application sends, and has the caller checked again while that is a stream."""

    def __init__(self, scope: Message, send: Send, recheck: Recheck) -> None:
        self._scope, self._send, self._recheck = scope, send, recheck
        self._offers_bearer = SUBPROTOCOL in map(str.strip, scope.get("subprotocols", ()))
        self._opening: Message = {}
        self._finished = False

    async def send(self, message: Message) -> None:
        self._recheck.raise_if_refused()
        kind = message["type"]
        if kind == "websocket.accept" and self._offers_bearer and not message.get("subprotocol"):
            message = {**message, "subprotocol": SUBPROTOCOL}  # Or else a browser drops the connection.
        if kind in _OPENINGS:
            self._opening = message = {**message, "headers": list(message.get("headers") or ())}
            if not self._header(b"content-length"):
                self._recheck.start()
        elif kind in _ENDINGS and not message.get("more_body"):
            self._finished = True
            self._recheck.stop()  # Background tasks may still run.
        await self._send(message)

    async def end(self, refusal: errors.IdentityError) -> None:
        if self._finished:
            raise refusal
        if not self._opening:
            await _refuse(self._scope, self._send, refusal)
        elif self._opening["type"] == "websocket.accept":
            code = _TRY_AGAIN_LATER if refusal.http_status in (429, 503) else _POLICY_VIOLATION
            reason = refusal.message.encode()[:_MAX_CLOSE_REASON_BYTES].decode(errors="ignore")
            await self._send({"type": "websocket.close", "code": code, "reason": reason})
        elif self._header(b"content-type").startswith("text/event-stream"):
            # An EventSource reconnects, and is then told why.
            await self._send({"type": "http.response.body", "body": b""})
        else:
            raise refusal  # The server drops the connection, so that the body does not look complete.

    def _header(self, name: bytes) -> str:
        return "".join(header_values(self._opening["headers"], name))


async def _refuse(scope: Message, send: Send, refusal: errors.IdentityError) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        return
    body = json.dumps({"error": refusal.message}).encode()
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    if refusal.http_status == 401:
        headers.append((b"www-authenticate", b"Bearer"))
    if (seconds := refusal.metadata.get("retry_seconds", "")).isdecimal():
        headers.append((b"retry-after", b"%d" % int(seconds)))
    await send({"type": "http.response.start", "status": refusal.http_status, "headers": headers})
    await send({"type": "http.response.body", "body": body})

"""Sends phone codes to the operator's gateway, in a POST with a Standard Webhooks signature."""

import base64
import hmac
import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Literal

import structlog
from standardwebhooks import Webhook

from identity import errors
from identity.isolation import KeyTenant
from identity.server.features.otp.codes import CODE_LIFE
from identity.server.features.otp.rows import Factor
from identity.server.primitives.concurrency import ConcurrencyLimit
from identity.server.primitives.config import Settings
from identity.server.primitives.http_client import HttpClient, HttpError
from identity.server.primitives.standard_webhooks import signed_headers
from identity.server.primitives.startup import StartupError
from identity.server.setup.keyring import Keyring
from identity.server.stores.throttle import Rate, Throttle

log = structlog.get_logger(__name__)

TIMEOUT_SECONDS = 5
MAX_SENDS_AT_ONCE = 16
SHORTEST_SECRET = 24
SENDS_BY_USER = (Rate("codes sent for a user", 5, 900), Rate("codes sent for a user in a day", 20, 86400))
# Anyone can try to enrol any number. With one shared limit, that would use up the owner's sign-ins.
SENDS_TO_NUMBER = {
    "enroll": Rate("enrolments of a number", 5, 3600),
    "verify": Rate("codes sent to a number", 10, 3600),
}


class Gateway:
    def __init__(self, settings: Settings, keyring: Keyring, throttle: Throttle) -> None:
        self._url = settings.otp_gateway_url
        self._signer = _signer(settings.otp_gateway_secret) if self._url else None
        self._key, self._throttle = keyring.key("otp numbers"), throttle
        self._slots = ConcurrencyLimit(MAX_SENDS_AT_ONCE, errors.unavailable)

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Reserves one of the concurrent sends.

        Enter it before the code is stored, so that an error changes nothing, and post inside it.
        """
        if not self._url:
            raise errors.FailedPrecondition(
                "NO_GATEWAY", "phone codes are off; an operator must set IDENTITY_OTP_GATEWAY_URL first"
            )
        with self._slots:
            yield

    def count_send(self, factor: Factor) -> None:
        for rate in SENDS_BY_USER:
            self._throttle.guard(rate, KeyTenant.user(factor.user_id))
        number = hmac.digest(self._key, str(factor.phone_number).encode(), "sha256").hex()
        self._throttle.guard(SENDS_TO_NUMBER[_purpose(factor)], KeyTenant.system(), number)

    def post(self, factor: Factor, code: str) -> None:
        assert self._url and self._signer
        message_id, now = f"msg_{secrets.token_hex(16)}", datetime.now(UTC)
        data = {
            "user_id": str(factor.user_id),
            "phone_number": factor.phone_number,
            "code": code,
            "purpose": _purpose(factor),
            "expires_in": CODE_LIFE,
        }
        body = json.dumps({"type": "otp.code", "timestamp": now.isoformat(), "data": data})
        headers = signed_headers([self._signer], message_id, now.timestamp(), body)
        try:
            reply = HttpClient(TIMEOUT_SECONDS).post(self._url, headers, body.encode())
        except HttpError as error:
            cause = str(error)
        else:
            if reply.ok:
                return
            cause = f"status {reply.status}"
        log.warning("the OTP gateway did not take a code", cause=cause, message_id=message_id)
        raise errors.unavailable()


def _purpose(factor: Factor) -> Literal["enroll", "verify"]:
    return "verify" if factor.expires_unix is None else "enroll"


def _signer(secret: str | None) -> Webhook:
    text = (secret or "").removeprefix("whsec_").rstrip("=")
    try:
        key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        key = b""
    if len(key) < SHORTEST_SECRET:
        raise StartupError(
            "IDENTITY_OTP_GATEWAY_URL needs IDENTITY_OTP_GATEWAY_SECRET: whsec_ and then at least"
            f" {SHORTEST_SECRET} bytes in base64. `echo whsec_$(openssl rand -base64 32)` makes one"
        )
    return Webhook(key)

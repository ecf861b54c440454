"""An endpoint's secrets, and the headers that they sign."""

import base64
import secrets
from collections.abc import Iterable

from standardwebhooks import Webhook

from identity.server.features.webhooks.rows import Endpoint
from identity.server.primitives.standard_webhooks import signed_headers
from identity.server.setup.keyring import Keyring


class Signer:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring

    def new_secret(self, endpoint: Endpoint) -> tuple[str, bytes]:
        """Returns a new secret, in plain text to show and encrypted to store."""
        secret = "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()
        return secret, self._keyring.encrypt(secret.encode(), _row_label(endpoint))

    def headers(
        self, endpoint: Endpoint, stored: Iterable[bytes], delivery_id: int, body: str, now: float
    ) -> dict[str, str]:
        signers = [Webhook(self._keyring.decrypt(each, _row_label(endpoint)).decode()) for each in stored]
        return signed_headers(signers, f"msg_{delivery_id}", now, body)


def _row_label(endpoint: Endpoint) -> str:
    return f"{endpoint.owner.tables.webhook} {endpoint.owner.id} {endpoint.id}"

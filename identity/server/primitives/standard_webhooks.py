"""The headers of a JSON POST that is signed as the Standard Webhooks specification says."""

from collections.abc import Iterable
from datetime import UTC, datetime

from standardwebhooks import Webhook


def signed_headers(signers: Iterable[Webhook], message_id: str, now: float, body: str) -> dict[str, str]:
    """Returns the headers, with one signature for each signer."""
    moment = datetime.fromtimestamp(int(now), UTC)
    return {
        "content-type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(now)),
        "webhook-signature": " ".join(each.sign(message_id, moment, body) for each in signers),
    }

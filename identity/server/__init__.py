"""The server. Only `identity.cli` imports it."""

"""Reads a Postgres URL in the same way for the server, the tenant router and the linter."""

import ssl
from typing import Any

from psycopg.conninfo import conninfo_to_dict


def connection_options(url: str) -> dict[str, Any]:
    """Returns libpq's options for a URL."""
    options = {**conninfo_to_dict(url), "client_encoding": "UTF8"}
    # The OpenSSL in psycopg's wheel looks for the system's CAs in a folder that does not exist.
    # With a weaker mode, libpq is left to refuse `system`.
    system = options.get("sslrootcert") == "system" and options.get("sslmode") in (None, "verify-full")
    if system and (file := ssl.get_default_verify_paths().cafile):
        options |= {"sslrootcert": file, "sslmode": "verify-full"}
    return options

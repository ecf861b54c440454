"""Keeps tenants apart in Postgres and Redis. Table templates are in `identity.isolation.policies`."""

import importlib
from typing import TYPE_CHECKING

from identity.isolation.grant import Grant
from identity.isolation.ids import ScopeError
from identity.isolation.keys import KeyTenant, redis_key

if TYPE_CHECKING:
    from identity.isolation.crossing import admin_tx
    from identity.isolation.transaction import org_tx, project_tx, tenant_tx, user_tx

__all__ = [
    "Grant",
    "KeyTenant",
    "ScopeError",
    "admin_tx",
    "org_tx",
    "project_tx",
    "redis_key",
    "tenant_tx",
    "user_tx",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Imports the helpers lazily. They need SQLAlchemy, which would add 12 MB to each server worker."""
        if name in ("crossing", "transaction"):
            return importlib.import_module(f"{__name__}.{name}")
        if name in __all__:
            return getattr(__getattr__("crossing" if name == "admin_tx" else "transaction"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""The router's settings, as arguments or as people type them into the environment."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from identity.durations import seconds_in
from identity.saved_text import unquoted

_ADDRESS = re.compile(r"(?:(https?|grpcs?)://)?(\[[0-9a-f:.]+\]|[a-z0-9._-]+)(?::([0-9]{1,5}))?/?")


@dataclass(frozen=True)
class RouterSettings:
    """The router's settings. Times are in seconds, and `database_url` is the service's own database."""

    database_url: str = field(default="", repr=False)
    enabled: bool = False
    env_key: str = ""
    pool_manager_url: str = ""
    service_token: str = field(default="", repr=False)
    cache_ttl: float = 86_400
    max_connections: int = 20
    idle_timeout: float = 300
    pool_timeout: float = 10

    def __post_init__(self) -> None:
        if not isinstance(self.enabled, bool):
            raise ValueError("MULTI_TENANT_ENABLED must be true or false")
        if self.enabled and not self.env_key:
            raise ValueError("ENV_KEY is required when MULTI_TENANT_ENABLED is true")
        if not 0 <= self.cache_ttl < math.inf:
            raise ValueError("MULTI_TENANT_CACHE_TTL must not be negative")
        if not 1 <= self.max_connections <= 10_000:
            raise ValueError("IDENTITY_TENANT_MAX_CONNECTIONS must be from 1 to 10,000")
        for name in ("idle_timeout", "pool_timeout"):
            if not 0 < getattr(self, name) <= 86_400:
                raise ValueError(f"{_VARIABLES[name][0]} must be more than 0, and at most 24h")

    @classmethod
    def from_env(cls, environ: Mapping[str, str] = os.environ, **overrides: Any) -> Self:
        """Reads the settings from environment variables. A blank variable counts as unset."""
        read = {}
        for name, (variable, parse) in _VARIABLES.items():
            if name not in overrides and (text := unquoted(environ.get(variable, ""))):
                try:
                    read[name] = parse(text)
                except ValueError as error:
                    raise ValueError(f"{variable} must {error}") from None
        return cls(**read, **overrides)

    def pool_manager(self) -> tuple[str, bool]:
        """The identity service's address, and whether it speaks TLS."""
        match = _ADDRESS.fullmatch(self.pool_manager_url.strip().lower())
        if not match or not 0 < int(match[3] or 1) <= 65_535:
            raise ValueError("POOL_MANAGER_URL must be HOST:PORT, or that after https:// for TLS")
        secure = match[1] in ("https", "grpcs")
        return f"{match[2]}:{match[3] or (443 if secure else 50051)}", secure


def _flag(text: str) -> bool:
    if text.lower() in ("true", "t", "yes", "y", "on", "1"):
        return True
    if text.lower() in ("false", "f", "no", "n", "off", "0"):
        return False
    raise ValueError("be true or false")


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError("be a whole number")
    return int(text)


def _seconds(text: str) -> float:
    if (seconds := seconds_in(f"{text}s" if text.replace(".", "").isdecimal() else text)) is None:
        raise ValueError("be a length of time, such as 24h, 1h30m or 90s")
    return seconds


_VARIABLES: dict[str, tuple[str, Callable[[str], Any]]] = {
    "database_url": ("DATABASE_URL", str),
    "enabled": ("MULTI_TENANT_ENABLED", _flag),
    "env_key": ("ENV_KEY", str),
    "pool_manager_url": ("POOL_MANAGER_URL", str),
    "service_token": ("IDENTITY_SERVICE_TOKEN", str),
    "cache_ttl": ("MULTI_TENANT_CACHE_TTL", _seconds),
    "max_connections": ("IDENTITY_TENANT_MAX_CONNECTIONS", _count),
    "idle_timeout": ("IDENTITY_TENANT_IDLE_TIMEOUT", _seconds),
    "pool_timeout": ("IDENTITY_TENANT_POOL_TIMEOUT", _seconds),
}

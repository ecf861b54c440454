"""IP addresses and networks, as people and proxies write them."""

import ipaddress
import re
from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from typing import NewType

# An IPv6 address as a number. IPv4 is mapped into it, so ::ffff:10.0.0.1 is 10.0.0.1.
Address = NewType("Address", int)

_MAPPED = 0xFFFF << 32
_ALL_IPV4 = (_MAPPED, _MAPPED + 2**32)
_WITH_PORT = re.compile(r"\[(.+)\](?::[0-9]{1,5})?|([0-9.]+):[0-9]{1,5}")
_LONGEST = 100


def parse_address(text: str) -> Address | None:
    """Parses an IP address, ignoring a port and surrounding spaces. Returns None if it is invalid."""
    return _parsed(text) if len(text) <= _LONGEST else None


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Address | None:
    match = _WITH_PORT.fullmatch(text := text.strip())
    try:
        address = ipaddress.ip_address(match[1] or match[2] if match else text)
    except ValueError:
        return None
    return Address(int(address) + _MAPPED * (address.version == 4))


def as_ip(address: Address) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    ip = ipaddress.IPv6Address(address)
    return ip.ipv4_mapped or ip


def host_and_port(text: str) -> tuple[str, int] | None:
    """Splits HOST:PORT or [IPv6]:PORT. Returns None for any other text."""
    match = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+):([0-9]{1,5})", text)
    return (match[1].strip("[]"), int(match[2])) if match and int(match[2]) <= 65535 else None


def is_loopback(where: str | Address | None) -> bool:
    """Returns whether an address, or a host name with no port, is loopback."""
    if isinstance(where, str):
        return where.lower() == "localhost" or is_loopback(parse_address(where))
    return where is not None and as_ip(where).is_loopback


def is_secure_url(url: str) -> bool:
    """Returns whether a URL is https://, or http:// on loopback, and has no password."""
    from urllib3.util import parse_url  # Imported late, since most users of this module need no HTTP.

    try:
        parts = parse_url(url)
    except ValueError:
        return False
    if not parts.host or parts.auth:
        return False
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.host))


def canonical_networks(texts: Iterable[str]) -> list[str]:
    """Returns the networks in canonical form, sorted, or raises ValueError.

    Each text may hold several networks. Host bits are dropped: 10.1.2.3/8 is 10.0.0.0/8.
    """
    words = [word for text in texts for word in text.replace(",", " ").split()]
    return sorted({str(ipaddress.ip_network(word, strict=False)) for word in words})


class Networks:
    def __init__(self, canonical: Iterable[str]) -> None:
        self._edges: list[int] = []  # The start and the end of each range, in order.
        for start, end in sorted(span for text in canonical if text for span in _spans(text)):
            if self._edges and start <= self._edges[-1]:
                self._edges[-1] = max(end, self._edges[-1])
            else:
                self._edges += [start, end]

    def __contains__(self, address: Address) -> bool:
        return bisect_right(self._edges, address) % 2 == 1


def _spans(text: str) -> list[tuple[int, int]]:
    network = ipaddress.ip_network(text)
    start = int(network.network_address) + _MAPPED * (network.version == 4)
    end = start + network.num_addresses
    # ::/0 is all of IPv6, and none of IPv4.
    if start < _ALL_IPV4[0] < end:
        return [(start, _ALL_IPV4[0]), (_ALL_IPV4[1], end)]
    return [(start, end)]


def sender(peer: str, forwarded_for: Iterable[str], proxies: Networks) -> Address | None:
    """Returns the nearest hop that is not a trusted proxy. That hop could have forged all earlier hops."""
    hops = [hop for header in forwarded_for for hop in header.split(",")]
    for hop in reversed([*hops, peer]):
        address = parse_address(hop)
        if address is None or address not in proxies:
            return address
    return None


def host_of(address: Address | None) -> str:
    """Returns the key that per-sender limits count by. For IPv6 it is the /64, which one host can own."""
    if address is None:
        return "unknown"
    return str(ip) if (ip := as_ip(address)).version == 4 else f"{address >> 64:x}"

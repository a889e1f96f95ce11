"""Asks the system which account a connection from this machine belongs to."""

import contextlib
import ipaddress
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

_TABLES = Path("/proc/net/tcp"), Path("/proc/net/tcp6")
Address = Sequence[Any]  # A host and a port.


def can_tell() -> bool:
    """Linux lists each socket with its owner. Some sandboxes leave that list empty."""
    return next(_sockets(), None) is not None


def is_our_own(client: Address, server: Address) -> bool:
    """Whether the client's end is open, and belongs to the account that this process runs as."""
    hosts = _plain(client[0]), _plain(server[0])
    ports = f":{client[1]:04X}", f":{server[1]:04X}"
    for near, far, owner, inode in _sockets():
        is_it = near.endswith(ports[0]) and far.endswith(ports[1])
        # A socket that was closed has no inode, and is listed as root's.
        if is_it and inode != "0" and (_host(near), _host(far)) == hosts:
            return int(owner) == os.geteuid()
    return False


def _sockets() -> Iterator[tuple[str, str, str, str]]:
    for table in _TABLES:
        with contextlib.suppress(OSError), table.open() as lines:
            rows = (line.split() for line in lines)
            yield from ((row[1], row[2], row[7], row[9]) for row in rows if row[0] != "sl")


def _host(listed: str) -> str:
    """It is listed in words of four bytes, in the machine's own order."""
    words = (int(listed[at : at + 8], 16) for at in range(0, listed.index(":"), 8))
    return _plain(b"".join(word.to_bytes(4, sys.byteorder) for word in words))


def _plain(host: str | bytes) -> str:
    address = ipaddress.ip_address(host)
    return str(getattr(address, "ipv4_mapped", None) or address)

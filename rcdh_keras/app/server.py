"""Runs the service on Uvicorn."""

import ipaddress
import os
import secrets
import socket
import warnings
from collections.abc import Sequence
from pathlib import Path

import uvicorn

from rcdh_keras.app import accounts
from rcdh_keras.app.api import create_app
from rcdh_keras.app.hosts import HostCheck
from rcdh_keras.errors import InputError
from rcdh_keras.search.address import open_index


def serve(
    index: str | Sequence[str],
    encoder: str | None,
    host: str,
    port: int,
    writable: bool = False,
    images: Path | None = None,
    hosts: Sequence[str] = (),
) -> None:
    """Serve until interrupted. `RCDH_TOKEN`, if set, guards every route but /health.

    Args:
        hosts: Without a token, the names to answer to beside those of loopback.
    """
    token, opened = os.environ.get("RCDH_TOKEN") or None, open_index(index)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=512)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]  # The rest repeats the address.
        raise InputError(
            f"Cannot listen on {host}:{port} ({cause}). Give another --port or --host."
        ) from None
    with listener:
        # Accepted connections inherit this; without it each answer waits 40 ms for an ACK.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address, port = listener.getsockname()[:2]
        name = f"[{host}]" if ":" in host else host
        if writable and not token and not ipaddress.ip_address(address).is_loopback:
            raise InputError(f"Anyone who can reach {name} could delete photos. Set RCDH_TOKEN.")
        made = secrets.token_urlsafe(24) if writable and not token else None
        app = create_app(opened, encoder, token, writable, images, made)
        if trusted := trusted_hosts(address, name, token, hosts):
            app.add_middleware(HostCheck, hosts=trusted)
        if made and not accounts.can_tell():
            warnings.warn(
                "Every program on this machine can change the library, and so can anyone behind a "
                "proxy or tunnel that does not show itself. Set RCDH_TOKEN before you put one in "
                "front.",
                stacklevel=2,
            )
        page = f"http://{name}:{port}/"
        editing = f"\nTo edit, open {page}?token={made}" if made else ""
        print(f"Serving {len(opened):,} photos at {page} (API: /docs){editing}", flush=True)
        uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


def trusted_hosts(
    address: str, name: str, token: str | None, hosts: Sequence[str] = ()
) -> list[str] | None:
    """The Host headers to accept, or None for all. Warns if the service is open to a network."""
    if token:
        return None
    if not (is_local := ipaddress.ip_address(address).is_loopback):
        warnings.warn(
            f"Anyone who can reach {name} can see the indexed photos. Set RCDH_TOKEN.", stacklevel=2
        )
    own = ([name] if is_local else []) + ["localhost", "127.0.0.1", "[::1]"]
    return [*own, *hosts] if is_local or hosts else None

"""Runs the service on Uvicorn."""

import ipaddress
import os
import socket
from collections.abc import Sequence
from pathlib import Path

import uvicorn

from rcdh_keras.app.api import create_app
from rcdh_keras.app.guard import kept_token, token_file
from rcdh_keras.errors import InputError
from rcdh_keras.library.homes import home_of
from rcdh_keras.search.address import open_index

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "[::1]")


def serve(
    index: str | Sequence[str],
    encoder: str | None,
    host: str,
    port: int,
    writable: bool = False,
    images: Path | None = None,
    hosts: Sequence[str] = (),
    public: bool = False,
) -> None:
    """Serve until interrupted. The token is `RCDH_TOKEN`, or else one that is made and kept.

    Args:
        hosts: If it is `public`, the names to answer to beside those of loopback.
        public: Reading needs no token.
    """
    opened, own_token = open_index(index), os.environ.get("RCDH_TOKEN")
    file = token_file([str(home_of(one)) for one in ([index] if isinstance(index, str) else index)])
    with _listener(host, port) as listener:
        token, (address, port) = own_token or kept_token(file), listener.getsockname()[:2]
        name, ip = f"[{host}]" if ":" in host else host, ipaddress.ip_address(address)
        if ip.is_unspecified:  # No browser can open that.
            name = "127.0.0.1" if ip.version == 4 else "[::1]"
        names = [name, *_LOOPBACK_NAMES, *hosts] if ip.is_loopback or hosts else ["*"]
        app = create_app(opened, encoder, token, writable, images, names if public else ())
        page = f"http://{name}:{port}/"
        login = page if own_token else f"{page}?token={token}"  # The user's own stays out of logs.
        print(f"Serving {len(opened):,} photos at {page if public else login} (API: /docs)")
        if public:
            print("Anyone who can reach it may look.", *[f"To edit, open {login}"] * writable)
        print(f"The token is in {'RCDH_TOKEN' if own_token else file}", flush=True)
        uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


def _listener(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=512)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]  # The rest repeats the address.
        raise InputError(
            f"Cannot listen on {host}:{port} ({cause}). Give another --port or --host."
        ) from None
    # Accepted connections inherit this; without it each answer waits 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener

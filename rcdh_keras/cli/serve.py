from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rcdh_keras.cli.options import OtherEncoder
from rcdh_keras.errors import import_extra


def serve_command(
    index: Annotated[
        list[str],
        Argument(
            metavar="INDEX...",
            help="An index folder, several to search as one, or milvus://HOST:PORT/COLLECTION.",
        ),
    ],
    port: Annotated[int, Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    encoder: OtherEncoder = None,
    writable: Annotated[
        bool, Option("--writable", help="Let clients upload, relabel and delete photos.")
    ] = False,
    images: Annotated[
        Path | None, Option(metavar="DIR", help="Where the photos are now, if they have moved.")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            envvar="RCDH_HOSTS",
            help="With --public, answer to this name and to loopback only. May be repeated.",
        ),
    ] = None,
    public: Annotated[
        bool, Option("--public", help="Let anyone who can reach it look without the token.")
    ] = False,
) -> None:
    """Serve a search page and an HTTP API. Both need a token: RCDH_TOKEN, or the one it prints."""
    server = import_extra("rcdh_keras.app.server", "serve")
    server.serve(index, encoder, host, port, writable, images, allow_host or (), public)

from typing import Annotated

from typer import Option

from rcdh_keras.cli.options import IndexAddress, OtherEncoder
from rcdh_keras.errors import import_extra


def run(
    index: IndexAddress,
    port: Annotated[int, Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    host: Annotated[str, Option(help="Beyond loopback, set RCDH_TOKEN.")] = "127.0.0.1",
    encoder: OtherEncoder = None,
) -> None:
    """Serve a search page and an HTTP API."""
    import_extra("rcdh_keras.app.server", "serve").serve(index, encoder, host, port)

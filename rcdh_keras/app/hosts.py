"""Which names the service answers to. Without that, a web page could point its own name at it."""

from collections.abc import Sequence

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send


class HostCheck:
    """As Starlette's, but it names the cause and the mend."""

    def __init__(self, app: ASGIApp, hosts: Sequence[str]) -> None:
        self._app, self._hosts = app, {_without_port(host) for host in hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        host = _without_port(Headers(scope=scope).get("host", "")) if "headers" in scope else None
        if host is None or host in self._hosts:
            return await self._app(scope, receive, send)
        detail = (
            f"This service does not answer to the name {host[:100]!r}. Start it with RCDH_TOKEN "
            "set; or, to let everyone who can reach that name see the photos, with --allow-host."
        )
        return await JSONResponse({"detail": detail}, 400)(scope, receive, send)


def _without_port(host: str) -> str:
    name, colon, port = host.lower().rpartition(":")
    return name if colon and port.isdecimal() else host.lower()

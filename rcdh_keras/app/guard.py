"""What every request passes first: the token, the queue's length and the size of the body."""

import base64
import hmac

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_UPLOAD_BYTES = 32 * 2**20
MAX_WAITING_SEARCHES = 64
_QUEUED = ("/search", "/tags")  # These wait for the encoder.
_TOO_LARGE = f"The upload is larger than the limit of {MAX_UPLOAD_BYTES // 2**20} MiB."


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token
        self._searches = 0  # Only the event loop's thread changes it.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if refusal := self._refusal(scope["path"], Headers(scope=scope)):
            return await refusal(scope, receive, send)
        received, is_search = 0, scope["path"] in _QUEUED

        async def counted() -> Message:  # A chunked body does not say its length.
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_UPLOAD_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        self._searches += is_search
        try:
            await self._app(scope, counted, send)
        finally:
            self._searches -= is_search

    def _refusal(self, path: str, headers: Headers) -> JSONResponse | None:
        if (
            self._token
            and path != "/health"
            and not hmac.compare_digest(_offered(headers), self._token.encode())
        ):
            detail = "Send the token as `Authorization: Bearer`, or as the password in a browser."
            return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": 'Basic realm="rcdh"'})
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length) > MAX_UPLOAD_BYTES:
            return JSONResponse({"detail": _TOO_LARGE}, 413)
        if path in _QUEUED and self._searches >= MAX_WAITING_SEARCHES:
            detail = f"{MAX_WAITING_SEARCHES} searches are waiting already. Try again shortly."
            return JSONResponse({"detail": detail}, 503, {"Retry-After": "1"})
        return None


def _offered(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.encode("latin-1") if scheme.lower() == "bearer" else b""

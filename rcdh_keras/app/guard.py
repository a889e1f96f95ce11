"""What every request passes first: the token, the right to write, the queue and the body's size."""

import base64
import hmac
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote, urlencode

import platformdirs
import xxhash
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rcdh_keras import storage
from rcdh_keras.errors import InputError

MAX_UPLOAD_BYTES = 32 * 2**20
MAX_JSON_BYTES = 4 * 2**20  # Parsed, it takes up to 25 times as much.
MAX_WAITING_SEARCHES = 64
_QUEUED = ("/search", "/tags", "/questions")  # They wait for the encoder, as writes do for a lock.
_WRITES = {("POST", "/photos"), ("DELETE", "/photo"), ("POST", "/undo")}


_WRITES |= {("PUT", "/photo/labels"), ("PATCH", "/photos/labels")}
_SECONDS_LOGGED_IN = 30 * 24 * 3600
_NEEDS_TOKEN = (
    "This needs the service's token. Open the address that it printed, send the token as "
    "`Authorization: Bearer`, or give it as the password in a browser."
)


class Guard:
    """Asks every request but /health for the token.

    Args:
        token: None leaves that to a program that mounts the service behind its own login.
        public_hosts: Under these names, reading needs no token. "*" is any name. They are checked
            because a web page could point its own name at the service, and then read from it.
    """

    def __init__(
        self, app: ASGIApp, token: str | None, writable: bool, public_hosts: Sequence[str]
    ) -> None:
        self._app, self._token, self._writable = app, token, writable
        self._public_hosts = set(map(_without_port, public_hosts))
        self._searches = 0  # Only the event loop's thread changes it.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, path = (
            HTTPConnection(scope),
            scope["path"].removeprefix(scope.get("root_path", "")),
        )
        is_write = (scope["method"], path) in _WRITES
        received, waits = 0, is_write or path in _QUEUED
        if answer := (
            self._log_in(request, path)
            or (path != "/health" and self._refuse_stranger(request, is_write))
            or (is_write and self._refuse_write(request.headers))
            or self._refuse_load(request.headers, waits)
        ):
            return await answer(scope, receive, send)

        async def counted() -> Message:  # A chunked body does not say its length.
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if cause := _too_large(request.headers, received):
                raise HTTPException(413, cause)
            return message

        self._searches += waits
        try:
            await self._app(scope, counted, send)
        finally:
            self._searches -= waits

    def _log_in(self, request: HTTPConnection, path: str) -> Response | None:
        """The printed address gives the browser a cookie, and then leaves its address bar."""
        offer = request.query_params.get("token", "")
        if request.scope["method"] != "GET" or not self._is_token(offer.encode()):
            return None
        rest = urlencode(
            [pair for pair in request.query_params.multi_items() if pair[0] != "token"]
        )
        page = f"./{quote(path.rpartition('/')[2])}"  # Relative, for a proxy's sub-path.
        answer = RedirectResponse(f"{page}?{rest}" if rest else page, 303)
        answer.set_cookie(_cookie(request), offer, _SECONDS_LOGGED_IN, httponly=True)
        return answer

    def _refuse_stranger(self, request: HTTPConnection, is_write: bool) -> Response | None:
        offers = _offered(request.headers), request.cookies.get(_cookie(request), "").encode()
        if self._token is None or any(map(self._is_token, offers)):
            return None
        if is_write or not self._public_hosts:
            return _refusal(401, _NEEDS_TOKEN, {"WWW-Authenticate": 'Basic realm="rcdh"'})
        if {"*", host := _without_port(request.headers.get("host", ""))} & self._public_hosts:
            return None
        return _refusal(
            400,
            f"Without its token, this service does not answer to the name {host[:100]!r}. To let "
            "everyone who can reach that name see the photos, start it with --allow-host.",
        )

    def _refuse_write(self, headers: Headers) -> Response | None:
        if not self._writable:
            return _refusal(403, "This service is read-only. Start it with --writable.")
        if _is_from_another_site(headers):
            return _refusal(403, "Writes from other sites' pages are refused.")
        return None

    def _refuse_load(self, headers: Headers, waits: bool) -> Response | None:
        length = headers.get("content-length", "")
        if length.isdecimal() and (cause := _too_large(headers, int(length))):
            return _refusal(413, cause)
        if waits and self._searches >= MAX_WAITING_SEARCHES:
            detail = f"{MAX_WAITING_SEARCHES} requests are waiting already. Try again shortly."
            return _refusal(503, detail, {"Retry-After": "1"})
        return None

    def _is_token(self, offer: bytes) -> bool:
        return bool(self._token and hmac.compare_digest(offer, self._token.encode()))


def _refusal(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)


def _too_large(headers: Headers, size: int) -> str | None:
    is_upload = headers.get("content-type", "").lower().startswith("multipart/")
    what, limit = ("upload", MAX_UPLOAD_BYTES) if is_upload else ("body", MAX_JSON_BYTES)
    return f"The {what} is larger than the limit of {limit // 2**20} MiB." if size > limit else None


def _cookie(request: HTTPConnection) -> str:
    """A browser keeps one set of cookies for all ports."""
    return f"rcdh-token-{(request.scope.get('server') or ['', ''])[1]}"


def _is_from_another_site(headers: Headers) -> bool:
    """A browser sends a password with any page's request, but also says whose page that is."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    is_foreign = origin is not None and origin.partition("://")[2] != headers.get("host")
    # Behind a proxy, Host may not be the page's. Another site's page cannot send this header,
    # since we allow no preflight.
    return is_foreign and "x-requested-with" not in headers


def _offered(headers: Headers) -> bytes:
    kind, _, value = headers.get("authorization", "").partition(" ")
    if kind.lower() == "basic":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.encode("latin-1") if kind.lower() == "bearer" else b""


def _without_port(host: str) -> str:
    name, colon, port = host.lower().rpartition(":")
    return name if colon and port.isdecimal() else host.lower()


# The token that a service makes for itself. Each library has its own, and keeps it.


def token_file(libraries: list[str]) -> Path:
    """Not in the index's folder, which may be read-only, shared or copied."""
    name = xxhash.xxh3_128_hexdigest(os.fsencode("\0".join(libraries)))
    return platformdirs.user_state_path("rcdh-keras") / "tokens" / name


def kept_token(file: Path) -> str:
    """A new one if there is none, or if other accounts could have read it."""
    try:
        if not (file.is_file() and _is_private(file) and file.read_text().strip()):
            with storage.replacing(file) as partial:
                partial.touch(0o600)
                partial.write_text(secrets.token_urlsafe(24))
        return file.read_text().strip()
    except OSError as error:
        raise InputError(
            f"Cannot keep the service's token in {file.parent} ({error.strerror}). Set RCDH_TOKEN "
            "to a secret of your own."
        ) from None


def _is_private(file: Path) -> bool:
    """Windows has no such modes, and keeps a user's folders private."""
    status = file.stat()
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & 0o077)

"""What every request passes first: the token, the right to write, the queue and the body's size."""

import base64
import hmac
import ipaddress

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rcdh_keras.app import accounts

MAX_UPLOAD_BYTES = 32 * 2**20
MAX_WAITING_SEARCHES = 64
_QUEUED = (
    "/search",
    "/tags",
    "/questions",
)  # These wait for the encoder, and a write waits for its turn.
_WRITES = {("POST", "/photos"), ("DELETE", "/photo"), ("POST", "/undo")}
_WRITES |= {("PUT", "/photo/labels"), ("PATCH", "/photos/labels")}
_OF_PROXIES = ("forwarded", "via", "x-real-ip", "cf-connecting-ip", "true-client-ip")
_TOO_LARGE = f"The upload is larger than the limit of {MAX_UPLOAD_BYTES // 2**20} MiB."


class Guard:
    """`token` guards every route. Without one, `write_token` is asked of other accounts' writes."""

    def __init__(
        self,
        app: ASGIApp,
        token: str | None,
        writable: bool = False,
        write_token: str | None = None,
    ) -> None:
        self._app, self._token, self._writable = app, token, writable
        self._write_token, self._knows_accounts = write_token, write_token and accounts.can_tell()
        self._searches = 0  # Only the event loop's thread changes it.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        path, headers = scope["path"].removeprefix(scope.get("root_path", "")), Headers(scope=scope)
        is_write = (scope["method"], path) in _WRITES
        received, waits = 0, is_write or path in _QUEUED
        refusal = self._refusal(path, headers, waits)
        if not refusal and is_write and (cause := self._against_writing(scope, headers)):
            refusal = JSONResponse({"detail": cause}, 403)
        if answer := refusal or (path == "/" and self._admission(HTTPConnection(scope))):
            return await answer(scope, receive, send)

        async def counted() -> Message:  # A chunked body does not say its length.
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_UPLOAD_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        self._searches += waits
        try:
            await self._app(scope, counted, send)
        finally:
            self._searches -= waits

    def _refusal(self, path: str, headers: Headers, waits: bool) -> JSONResponse | None:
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
        if waits and self._searches >= MAX_WAITING_SEARCHES:
            detail = f"{MAX_WAITING_SEARCHES} requests are waiting already. Try again shortly."
            return JSONResponse({"detail": detail}, 503, {"Retry-After": "1"})
        return None

    def _against_writing(self, scope: Scope, headers: Headers) -> str | None:
        if not self._writable:
            return "This service is read-only. Start it with --writable."
        if _is_from_another_site(headers):
            return "Writes from other sites' pages are refused."
        offers = _offered(headers), HTTPConnection(scope).cookies.get(_cookie(scope), "").encode()
        if self._token or any(map(self._is_write_token, offers)):
            return None
        if _is_remote(scope, headers) or (
            self._knows_accounts and not accounts.is_our_own(scope["client"], scope["server"])
        ):
            return (
                "Writes from another account, from another machine or through a proxy need a "
                "token. Open the address that the service printed, or start it with RCDH_TOKEN set."
            )
        return None

    def _admission(self, request: HTTPConnection) -> RedirectResponse | None:
        """The printed address gives the browser the token, and leaves it out of what is shared."""
        if not self._is_write_token((token := request.query_params.get("token", "")).encode()):
            return None
        answer = RedirectResponse("./", 303)
        answer.set_cookie(_cookie(request.scope), token, httponly=True, samesite="strict")
        return answer

    def _is_write_token(self, offer: bytes) -> bool:
        return self._write_token is not None and hmac.compare_digest(
            offer, self._write_token.encode()
        )


def _cookie(scope: Scope) -> str:
    """A browser keeps one set of cookies for all ports."""
    return f"rcdh-token-{(scope.get('server') or ['', ''])[1]}"


def _is_from_another_site(headers: Headers) -> bool:
    """A browser sends a password with any page's request, but also says whose page that is."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    # Behind a proxy, Host may not be the page's. Another site's page cannot send this header,
    # since we allow no preflight.
    return _origin_is_not_host(headers) and "x-requested-with" not in headers


def _origin_is_not_host(headers: Headers) -> bool:
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


def _is_remote(scope: Scope, headers: Headers) -> bool:
    # An older nginx adds no header by itself, but speaks HTTP/1.0, as no usual client does.
    if scope.get("http_version") == "1.0" or _origin_is_not_host(headers):
        return True
    if any(name in _OF_PROXIES or name.startswith("x-forwarded-") for name in headers):
        return True
    try:
        return not ipaddress.ip_address((scope.get("client") or [""])[0]).is_loopback
    except ValueError:  # Not over a network.
        return False


def _offered(headers: Headers) -> bytes:
    kind, _, value = headers.get("authorization", "").partition(" ")
    if kind.lower() == "basic":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.encode("latin-1") if kind.lower() == "bearer" else b""

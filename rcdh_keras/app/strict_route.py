"""A route that ignores nothing: it takes options from a form too, and refuses unknown ones."""

import collections
import contextlib
import inspect
from collections.abc import Callable, Coroutine
from typing import Any
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.routing import APIRoute
from python_multipart.exceptions import FormParserError
from starlette.datastructures import QueryParams

from rcdh_keras.app.schemas import FILTERS
from rcdh_keras.errors import InputError, some

# The routes' arguments that are not options.
_BODIES = ("upload", "image", "body", "response", "filters", "key")
_REPEATABLE = ("label", "word", "text", "without")


class StrictRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()
        names = inspect.signature(self.endpoint).parameters
        known = [name for name in names if name not in _BODIES]
        known += FILTERS if "filters" in names else ()

        async def strictly(request: Request) -> Response:
            async with contextlib.AsyncExitStack() as stack:
                options: list[Any] = QueryParams(request.scope["query_string"]).multi_items()
                if request.headers.get("content-type", "").lower().startswith("multipart/"):
                    try:
                        options += (await stack.enter_async_context(request.form())).multi_items()
                    except FormParserError:
                        raise InputError("The multipart body is damaged. Send it again.") from None
                request.scope["query_string"] = urlencode(_checked(options, known)).encode()
                return await handler(request)

        return strictly


def _checked(options: list[tuple[str, Any]], known: list[str]) -> list[tuple[str, str]]:
    """Without the photo."""
    for name, count in collections.Counter(name for name, _ in options).items():
        if count > 1 and name not in _REPEATABLE:
            raise InputError(f"{name[:80]}: given {count} times. Give it once.")
    options = [pair for pair in options if pair[0] != "image" or isinstance(pair[1], str)]
    if odd := [name for name, value in options if name not in known or not isinstance(value, str)]:
        raise InputError(
            f"{some(odd, 3)}: not an option here. There are: {', '.join(known) or 'none'}. "
            "A photo goes as a file in the form field `image`."
        )
    return options

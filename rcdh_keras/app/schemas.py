"""What the routes take and give."""

import collections
import contextlib
import inspect
from collections.abc import Callable, Coroutine
from typing import Annotated, Any
from urllib.parse import urlencode

import pydantic
from fastapi import Depends, Query, Request, Response, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import BaseModel, Field, model_validator
from python_multipart.exceptions import FormParserError
from starlette.datastructures import QueryParams

from rcdh_keras.app.service import Upload
from rcdh_keras.errors import InputError, some

MAX_K = 1000
K = Annotated[int, Query(ge=1, le=MAX_K, description="How many photos to return.")]
Start = Annotated[int, Query(ge=0, le=10 * MAX_K, description="How many of the best to skip.")]
Untagged = Annotated[bool, Query(description="Only photos without labels.")]
Id = Annotated[str, Query(description="An indexed photo's id.")]
Labels = Annotated[
    tuple[str, ...], Query(max_length=100, description="Only photos that have all of these labels.")
]
Look = Annotated[
    float, Query(ge=0, le=1, description="From 0, the same labels, to 1, looks alike.")
]
Words = Annotated[
    tuple[str, ...], Query(max_length=100, description="Labels, or with a text tower any sentence.")
]
Without = Annotated[
    tuple[str, ...], Query(max_length=100, description="Labels that the results are not to show.")
]
AskedAbout = Annotated[
    tuple[str, ...], Query(max_length=100, description="Ask only about these labels.")
]
_DAYS = "year, month or day, like 2024, 2024-05 or 2024-05-17."
_Folder = Annotated[str | None, Query(description="Only photos under this path or folder name.")]
_From = Annotated[str | None, Query(alias="from", description=f"Taken in or after this {_DAYS}")]
_Until = Annotated[str | None, Query(description=f"Taken in or before this {_DAYS}")]
_Rating = Annotated[int | None, Query(ge=0, le=5, description="At least so many stars.")]
FILTERS = ("folder", "from", "until", "rating")
# The routes' arguments that are not options.
_BODIES = ("upload", "image", "body", "response", "filters", "key")
_REPEATABLE = ("label", "word", "text", "without")


async def _filters(
    folder: _Folder = None, since: _From = None, until: _Until = None, rating: _Rating = None
) -> dict[str, Any]:
    return {"folder": folder, "taken_from": since, "taken_until": until, "rating": rating}


Filters = Annotated[dict[str, Any], Depends(_filters)]


class Change(BaseModel):
    number: int
    time: str
    what: str
    undone: bool
    labels: list[str]
    photos: list[str | int]


class Photo(BaseModel):
    id: str | int
    labels: list[str]
    name: str | None = None


class Written(Photo):
    change: int | None = None


class Undone(Change):
    now: list[Photo]


class NewPhoto(Written):
    same_as: str | int | None = None


class Result(Photo):
    distance: int
    look_distance: int | None = None
    likely: bool | None = None


class Reading(BaseModel):
    words: list[str]
    without: list[str]
    photos: list[str | int]
    guesses: dict[str, str]
    unknown: list[str]
    either: list[list[str]]
    texts: list[str]


class Tag(BaseModel):
    label: str
    score: float


class Question(Tag):
    id: str | int


class Progress(BaseModel):
    done: int
    total: int
    stopped: bool


class Info(BaseModel):
    photos: int
    bits: int
    labels: list[str]
    vector_width: int | None = None
    look_bits: int | None = None
    words: list[str] | None = None
    text: bool | None = None
    writable: bool | None = None
    notice: str | None = None
    library: str | None = None
    label_paths: dict[str, list[str]] | None = None
    indexing: Progress | None = None


# A report of each wrong item would take a thousand times the request's size.
LabelList = Annotated[list[str], Field(max_length=1000, fail_fast=True)]


class _Request(BaseModel, extra="forbid"):
    @model_validator(mode="before")
    @classmethod
    def _has_few_fields(cls, given: Any) -> Any:
        if isinstance(given, dict) and len(given) > 10:
            raise ValueError(f"the fields are {', '.join(cls.model_fields)}")
        return given


class NewLabels(_Request):
    labels: LabelList


class Edit(_Request):
    id: str | int
    add: LabelList = []
    remove: LabelList = []
    forget: LabelList = []


Edits = Annotated[list[Edit], Field(max_length=10_000, fail_fast=True)]


class Edited(BaseModel):
    photos: list[Photo]
    undo: list[Edit]
    change: int | None = None


# What a POST searches with: a photo in a form, or a vector in JSON.


class _Vector(pydantic.BaseModel, extra="forbid", strict=True):
    vector: Annotated[list[float], pydantic.Field(fail_fast=True)]


async def _upload(request: Request, image: UploadFile | None = None) -> Upload:
    if image is not None:
        return await image.read()
    if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
        raise InputError(
            'Send a photo as the form field `image`, or application/json like {"vector": [0.1, 2]}.'
        )
    try:
        return _Vector.model_validate_json(await request.body()).vector
    except pydantic.ValidationError as error:
        faults = [fault | {"loc": fault["loc"][:1] or ("body",)} for fault in error.errors()[:3]]
        raise RequestValidationError(faults) from None


Uploaded = Annotated[Upload, Depends(_upload)]
OR_A_VECTOR: dict[str, Any] = {
    "requestBody": {"content": {"application/json": {"schema": _Vector.model_json_schema()}}}
}


# A route that ignores nothing: it takes options from a form too, and refuses unknown ones.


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

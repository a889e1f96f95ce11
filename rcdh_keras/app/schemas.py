"""What the routes take and give."""

from typing import Annotated, Any

from fastapi import Depends, Query
from pydantic import BaseModel, Field, model_validator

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

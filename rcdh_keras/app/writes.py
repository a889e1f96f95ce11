"""The routes of `rcdh serve --writable`. Each answers once its change is on disk."""

from typing import Annotated, Any

from fastapi import Body, FastAPI, Header, Query, UploadFile

from rcdh_keras.app.schemas import (
    Edited,
    Edits,
    Id,
    LabelList,
    NewLabels,
    NewPhoto,
    Photo,
    Undone,
    Written,
)
from rcdh_keras.app.service import SearchService
from rcdh_keras.library.catalogue import history
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.query.lookup import described, find_entry

_LEAN: dict[str, Any] = {"response_model_exclude_none": True}
_OwnLabels = Annotated[tuple[str, ...], Query(max_length=1000, description="The photo's labels.")]
_Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        max_length=200,
        min_length=1,
        description="A write with a key is made only once. The answer then has its `change`.",
    ),
]


def add_writes(app: FastAPI, service: SearchService) -> None:
    library = service.library
    if not library.encoder.vector_width:
        library.upload_folder()  # Refuses now rather than at the first upload.

    def photo(id: str) -> dict[str, Any]:
        """A repeated write may find it gone."""
        entry = find_entry(library.index, id)
        return described(entry) if entry else {"id": id, "labels": []}

    @app.post("/photos", status_code=201, response_model=NewPhoto, **_LEAN)
    def upload(image: UploadFile, label: _OwnLabels = (), key: _Key = None) -> Any:
        """Add a photo, under an id that the service chooses. `same_as` names an identical one."""
        with service.watching():
            id = library.upload(image.file.read(), label, image.filename or "", key=key)
            try:
                copy = library.copy_of(id)
            except NotIndexedError:  # It was stored, and has been removed since.
                copy = None
            return photo(id) | {"same_as": copy, "change": service.made_by(key)}

    @app.patch("/photos/labels", response_model=Edited, **_LEAN)
    def edit(edits: Annotated[Edits, Body()], key: _Key = None) -> Any:
        """Add and take off labels of many photos at once. To undo it, send the answer's `undo`."""
        with service.watching():
            undo = library.edit([history.Edit(**one.model_dump()) for one in edits], key=key)
        photos = filter(None, library.index.get(list(dict.fromkeys(one.id for one in undo))))
        back, change = [one._asdict() for one in undo], service.made_by(key)
        return {"photos": list(map(described, photos)), "undo": back, "change": change}

    @app.put("/photo/labels", response_model=Photo, **_LEAN)
    def relabel(id: Id, body: Annotated[NewLabels | LabelList, Body()]) -> Any:
        """Replace a photo's labels."""
        stored_id = library.entry(id).id
        with service.watching():
            labels = library.relabel(stored_id, body if isinstance(body, list) else body.labels)
        return {"id": stored_id, "labels": labels}

    @app.delete("/photo", response_model=Written, **_LEAN)
    def delete(id: Id, key: _Key = None) -> Any:
        """Remove a photo from the index. Its file stays."""
        before = photo(id)
        library.remove(id, key=key)
        return before | {"change": service.made_by(key)}

    @app.post("/undo", response_model=Undone, **_LEAN)
    def undo(
        number: Annotated[int | None, Query(description="From /changes.")] = None, key: _Key = None
    ) -> Any:
        """Undo a change; by default the last that a person made."""
        with service.watching():
            change = library.undo(number, key=key)
        return change | {"now": service.photos_of_change(change["number"])}

"""The routes of `rcdh serve --writable`. Each answers once its change is on disk."""

from typing import Annotated, Any

from fastapi import Body, FastAPI, Query, UploadFile

from rcdh_keras.app.schemas import Change, Edit, Edited, Id, NewLabels, NewPhoto, Photo
from rcdh_keras.app.service import SearchService
from rcdh_keras.catalogue import editing
from rcdh_keras.library.lookup import described

_MOST_EDITS = 10_000
_LEAN: dict[str, Any] = {"response_model_exclude_none": True}
_OwnLabels = Annotated[tuple[str, ...], Query(max_length=1000, description="The photo's labels.")]


def add_writes(app: FastAPI, service: SearchService) -> None:
    library = service.library
    if not library.encoder.vector_width:
        library.upload_folder()  # Refuses now rather than at the first upload.

    @app.post("/photos", status_code=201, response_model=NewPhoto, **_LEAN)
    def upload(image: UploadFile, label: _OwnLabels = ()) -> Any:
        """Add a photo, under an id that the service chooses. `same_as` names an identical one."""
        with service.watching():
            id = library.upload(image.file.read(), label, image.filename or "")
            return described(library.entry(id)) | {"same_as": library.copy_of(id)}

    @app.patch("/photos/labels", response_model=Edited, **_LEAN)
    def edit(edits: Annotated[list[Edit], Body(max_length=_MOST_EDITS)]) -> Any:
        """Add and take off labels of many photos at once. To undo it, send the answer's `undo`."""
        with service.watching():
            undo = library.edit([editing.Edit(**one.model_dump()) for one in edits])
        photos = filter(None, library.index.get(list(dict.fromkeys(one.id for one in undo))))
        return {"photos": list(map(described, photos)), "undo": [one._asdict() for one in undo]}

    @app.put("/photo/labels", response_model=Photo, **_LEAN)
    def relabel(id: Id, body: Annotated[NewLabels | list[str], Body()]) -> Any:
        """Replace a photo's labels."""
        stored_id = library.entry(id).id
        with service.watching():
            labels = library.relabel(stored_id, body if isinstance(body, list) else body.labels)
        return {"id": stored_id, "labels": labels}

    @app.delete("/photo", response_model=Photo, **_LEAN)
    def delete(id: Id) -> Any:
        """Remove a photo from the index. Its file stays."""
        entry = library.entry(id)
        library.remove(entry.id)
        return described(entry)

    @app.post("/undo", response_model=Change)
    def undo(number: Annotated[int | None, Query(description="From /changes.")] = None) -> Any:
        """Undo a change; by default the last that a person made."""
        with service.watching():
            return library.undo(number)

"""The photo files that a library keeps itself. It deletes no others."""

import contextlib
import dataclasses
import os
import uuid
from pathlib import Path

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.errors import InputError
from rcdh_keras.search.address import MILVUS
from rcdh_keras.search.entry import Id, PhotoFile
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_SUFFIXES = {"JPEG": "jpg", "MPO": "jpg", "HEIF": "heic"}


class Uploads:
    """In the index's own folder, so that they move with it; if it has none, under `images`."""

    def __init__(self, index: Index | str, images: Path | None) -> None:
        self._folder = images and images / ".rcdh-uploads"
        if isinstance(index, str) and not index.startswith(MILVUS):
            self._folder = Path(index, "uploads")
        elif isinstance(index, Index) and index.own_folder:
            self._folder = index.own_folder / "uploads"

    def folder(self) -> Path:
        if self._folder is None:
            raise InputError("This index has no folder to keep uploads in. Give --images DIR.")
        return self._folder

    def store(self, data: bytes, index: Index) -> tuple[str, PhotoFile]:
        """A new id, and its file, which is on disk by then."""
        with photo_files.opened(data) as image:
            suffix = _SUFFIXES.get(str(image.format), str(image.format).lower())
        id = f"upload-{uuid.uuid4().hex}.{suffix}"
        path = self._write(id, data, index)
        return id, PhotoFile(path, storage.file_stamp(path))

    def adopt(self, photos: Collection, index: Index) -> Collection:
        """`photos`, with copies in place of another library's uploads."""
        paths = list(photos.paths)
        if self._folder is None and photos.carried and any(map(is_upload, photos.ids)):
            raise InputError(
                "This index has no folder for the library's uploads, which would be lost with the "
                "old one. Give --images DIR."
            )
        for row, id in enumerate(photos.ids):
            paths[row] = (is_upload(id) and self.copy_in(id, paths[row], index)) or paths[row]
        return dataclasses.replace(photos, paths=paths, labels=photos.sparse_labels)

    def copy_in(self, id: str, file: str, index: Index) -> str | None:
        """Another library's upload. Returns its new path, if it has one."""
        if self._folder is None or not os.path.isfile(file):
            return None
        if not (own := self._folder / id).exists():
            self._write(id, Path(file).read_bytes(), index)
            status = os.stat(file)
            os.utime(own, ns=(status.st_atime_ns, status.st_mtime_ns))  # So that its stamp stays.
        return str(own)

    def file_of(self, id: Id) -> str | None:
        """Also of one that was removed."""
        folders = (self._folder, _of_removed(self._folder)) if self._folder else ()
        return next((str(one / str(id)) for one in folders if (one / str(id)).is_file()), None)

    def discard(self, id: Id) -> None:
        if self._folder and is_upload(id):
            storage.discard(self._folder / str(id))

    def set_aside(self, id: Id) -> None:
        """A removed one's file is kept for an undo."""
        if self._folder and is_upload(id):
            _move(self._folder / str(id), _of_removed(self._folder))

    def bring_back(self, id: Id) -> None:
        if self._folder and is_upload(id):
            _move(_of_removed(self._folder) / str(id), self._folder)

    def _write(self, id: str, data: bytes, index: Index) -> str:
        if not self.folder().exists():
            index.commit()  # A folder with uploads and no index would pass for someone else's.
        with storage.replacing(path := self.folder() / id) as partial:
            partial.write_bytes(data)
        storage.sync(self.folder().parent)
        return str(path)


def _of_removed(folder: Path) -> Path:
    return folder.with_name(folder.name.replace("uploads", "removed-uploads"))


def _move(file: Path, folder: Path) -> None:
    with contextlib.suppress(OSError):  # It then stays where it is, and nothing is lost.
        if file.exists():
            folder.mkdir(exist_ok=True)
            storage.replace(file, folder / file.name)

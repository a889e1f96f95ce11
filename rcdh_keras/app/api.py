"""The routes."""

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import anyio.to_thread
import prometheus_client
from fastapi import FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline

from rcdh_keras import __version__
from rcdh_keras.app.guard import MAX_WAITING_SEARCHES, Guard
from rcdh_keras.app.metrics import Measured, Metrics
from rcdh_keras.app.schemas import (
    OR_A_VECTOR,
    AskedAbout,
    Change,
    Filters,
    Id,
    Info,
    K,
    Labels,
    Look,
    Photo,
    Progress,
    Question,
    Reading,
    Result,
    Start,
    StrictRoute,
    Tag,
    Untagged,
    Uploaded,
    Without,
    Words,
)
from rcdh_keras.app.service import THUMBNAIL_SIZE, SearchService
from rcdh_keras.app.writes import add_writes
from rcdh_keras.data.decoding.photo_files import TooManyPixelsError
from rcdh_keras.errors import InputError, PhotoError, UnavailableError
from rcdh_keras.library.catalogue.database import DamagedCatalogueError
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.indexing import changes
from rcdh_keras.library.query import browsing
from rcdh_keras.library.query.lookup import described
from rcdh_keras.library.query.parser import Understood, UnknownWordsError
from rcdh_keras.search import notes
from rcdh_keras.search.in_folder.guards import DamagedIndexError
from rcdh_keras.search.interface import Index
from rcdh_keras.search.notes import paths, renames, waiting_notice

_LARGEST_PICTURE, _FAULTS_NAMED = 2048, 5
_PAGE = Path(__file__).parent / "page"
_DOCS_FILES = "static-offline-docs"
_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"
_STATUSES = {
    TooManyPixelsError: 413,
    InputError: 422,
    NotIndexedError: 404,
    UnavailableError: 503,
    DamagedIndexError: 503,
    DamagedCatalogueError: 503,
    OSError: 507,
}


def create_app(
    index: Index,
    encoder: str | None = None,
    token: str | None = None,
    writable: bool = False,
    images: Path | None = None,
    public_hosts: Sequence[str] = (),
) -> FastAPI:
    """The search service for `index`. The other arguments are as for `rcdh serve` and `Guard`."""
    metrics = Metrics()
    service = SearchService(index, encoder, metrics.batch_size.observe, images)
    if notice := service.missing_photos():
        warnings.warn(notice, stacklevel=2)
    app: FastAPI = FastAPIOffline(
        title="rcdh search",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        static_url=f"/{_DOCS_FILES}",
        servers=[{"url": "."}],
        lifespan=_with_enough_threads,
    )
    app.add_middleware(Guard, token=token, writable=writable, public_hosts=public_hosts)
    app.add_middleware(Measured, metrics=metrics, routes=app.routes)
    for kind, status in _STATUSES.items():
        app.add_exception_handler(kind, functools.partial(_refuse, status))
    app.add_exception_handler(RequestValidationError, functools.partial(_refuse, 422))
    app.mount("/page", StaticFiles(directory=_PAGE))

    @app.get("/", include_in_schema=False)
    def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html", headers={"Content-Security-Policy": _POLICY})

    @app.get("/docs", include_in_schema=False)
    def docs() -> Response:
        """With relative addresses, so that it works under a proxy's sub-path."""
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title=f"{app.title} - Swagger UI",
            swagger_js_url=f"{_DOCS_FILES}/swagger-ui-bundle.js",
            swagger_css_url=f"{_DOCS_FILES}/swagger-ui.css",
            swagger_favicon_url=f"{_DOCS_FILES}/favicon.png",
        )

    _add_status(app, service, metrics, writable)
    _add_pictures(app, service)
    app.router.route_class = StrictRoute  # Clients of those above may add options to beat a cache.
    _add_searches(app, service)
    _add_gallery(app, service)
    if writable:
        add_writes(app, service)
    return app


def _add_searches(app: FastAPI, service: SearchService) -> None:
    results: dict[str, Any] = {"response_model": list[Result], "response_model_exclude_none": True}

    def understood(response: Response, word: Words, without: Without) -> Understood | Words:
        if not (word or without):
            return ()
        words = service.library.understand(word, without)
        response.headers["X-Understood"] = json.dumps(dataclasses.asdict(words))
        return words

    @app.post("/search", openapi_extra=OR_A_VECTOR, **results)
    def search_by_upload(
        upload: Uploaded,
        response: Response,
        filters: Filters,
        k: K = 10,
        label: Labels = (),
        look: Look = 0,
        word: Words = (),
        text: Words = (),
        without: Without = (),
        start: Start = 0,
    ) -> Any:
        """The indexed photos nearest to an uploaded one, which is not kept, or to a vector."""
        words = understood(response, (*text, *word), without)
        return service.search_photo(upload, start + k, label, look, words, **filters)[start:]

    @app.get("/search", **results)
    def search_by_id(
        response: Response,
        filters: Filters,
        id: Annotated[str | None, Query(description="An indexed photo's id.")] = None,
        k: K = 10,
        label: Labels = (),
        look: Look = 0,
        word: Words = (),
        text: Words = (),
        without: Without = (),
        start: Start = 0,
    ) -> Any:
        """The photos nearest to an indexed one, which may be among them; to words; or to both."""
        if id is None and not (word or text or without):
            raise InputError("Give either `id` or `word`, or both. /photos takes filters alone.")
        words = understood(response, (*text, *word), without)
        if id is None:
            return service.search_words(words, start + k, label, look, **filters)[start:]
        return service.search_id(id, start + k, label, look, words, **filters)[start:]

    @app.get("/words", response_model=Reading)
    def read_words(word: Words = (), text: Words = (), without: Without = ()) -> Any:
        """How a search reads these words. Its own answer has that in the header X-Understood."""
        return dataclasses.asdict(service.library.understand((*text, *word), without))

    @app.get("/tags", response_model=list[Tag])
    def suggest_tags_by_id(id: Id) -> Any:
        """The labels suggested for an indexed photo, less its own and those that were rejected."""
        with service.watching():
            return service.library.suggest_tags(id=id)

    @app.get("/questions", response_model=list[Question])
    def questions(k: K = 20, label: AskedAbout = ()) -> Any:
        """The photos and labels whose yes or no would teach a new encoder most."""
        with service.watching():
            return service.library.questions(k, label)

    @app.post("/tags", response_model=list[Tag], openapi_extra=OR_A_VECTOR)
    def suggest_tags(upload: Uploaded) -> Any:
        """The labels that a `label-first` encoder suggests for an upload, which is not kept."""
        return service.suggest_tags(upload)


def _add_gallery(app: FastAPI, service: SearchService) -> None:
    @app.get("/photos", response_model=list[Photo], response_model_exclude_none=True)
    def photos(
        response: Response,
        filters: Filters,
        start: Annotated[int, Query(ge=0, le=2**40)] = 0,
        k: K = 48,
        label: Labels = (),
        untagged: Untagged = False,
        cursor: Annotated[str | None, Query(description="Empty, or the last X-Cursor.")] = None,
    ) -> Any:
        """A page of the gallery. With `cursor`, edits between two pages make it skip no photo."""
        gallery = service.gallery(label, untagged, filters)
        if cursor is None:
            return gallery.at(start, k)
        if start:
            raise InputError("Give either `start` or `cursor`.")
        page = gallery.after(cursor, k)
        response.headers.update({"X-Cursor": page.cursor} if page.cursor else {})
        return page.photos

    @app.get("/photo", response_model=Photo, response_model_exclude_none=True)
    def photo(id: Id) -> Any:
        return described(service.entry(id, service.index))

    @app.get("/labels")
    def label_counts(filters: Filters, label: Labels = ()) -> dict[str, int]:
        """How many photos have each label or one below it, among those that pass the filters."""
        return service.gallery(label, False, filters).label_counts()

    @app.get("/folders")
    def folders() -> list[str]:
        """What the filter `folder` can be."""
        return browsing.folders(service.library.store)

    @app.get("/changes", response_model=list[Change])
    def changes(k: K = 20, removals: bool = False) -> Any:
        """The log of changes, the newest first; or only the removals that stand."""
        return service.library.changes(k, removals)


def _add_pictures(app: FastAPI, service: SearchService) -> None:
    @app.get(
        "/thumbnail", response_class=Response, responses={200: {"content": {"image/jpeg": {}}}}
    )
    def thumbnail(
        id: Id, size: Annotated[int, Query(ge=16, le=_LARGEST_PICTURE)] = THUMBNAIL_SIZE
    ) -> Response:
        headers = {"Cache-Control": "private, max-age=300"}
        return Response(service.thumbnail(id, size), headers=headers, media_type="image/jpeg")


def _add_status(app: FastAPI, service: SearchService, metrics: Metrics, writable: bool) -> None:
    @app.get("/info", response_model_exclude_none=True)
    def info() -> Info:
        index, encoder = service.index, service.library.encoder
        renamed, words = renames(index.notes), encoder.predicted_labels
        progress = changes.read(service.library.store.home)
        return Info(
            photos=len(index),
            bits=index.bits,
            labels=sorted(set(notes.labels_in_use(index)) - renamed.keys()),
            vector_width=encoder.vector_width or None,
            look_bits=index.look_bits or None,
            words=list(dict.fromkeys(renamed.get(name, name) for name in words)) if words else None,
            text=bool(encoder.text_width and (index.text_width or not len(index))) or None,
            writable=writable or None,
            notice=waiting_notice(index.notes) or service.missing_photos(),
            library=service.library_id() if writable else None,
            label_paths=paths(index.notes) or None,
            indexing=Progress(**progress) if progress else None,
        )

    @app.get("/health")
    def health() -> JSONResponse:
        """Needs no token, so it gives no details."""
        try:
            service.require_healthy()
        except UnavailableError:
            return JSONResponse({"status": "unavailable"}, 503)
        return JSONResponse({"status": "ok"})

    @app.get("/metrics", response_class=Response)
    def prometheus_metrics() -> Response:
        with contextlib.suppress(UnavailableError):
            metrics.photos.set(len(service.index))
        text = prometheus_client.generate_latest(metrics.registry)
        return Response(text, media_type=prometheus_client.CONTENT_TYPE_LATEST)


@contextlib.asynccontextmanager
async def _with_enough_threads(_app: FastAPI) -> AsyncIterator[None]:
    """Each waiting search holds a thread, and health checks must still get one."""
    anyio.to_thread.current_default_thread_limiter().total_tokens = MAX_WAITING_SEARCHES + 32
    yield


def _refuse(status: int, _request: Request, error: Exception) -> JSONResponse:
    detail = str(error)
    if isinstance(error, RequestValidationError):
        faults = error.errors()[:_FAULTS_NAMED]
        detail = "; ".join(f"{fault['loc'][-1]!s:.80}: {fault['msg']}" for fault in faults)
    elif isinstance(error, PhotoError):
        detail = f"This photo cannot be used: {error}."
    elif status == 507:
        detail = f"The index cannot be written: {getattr(error, 'strerror', None) or error}."
    more = {"nearest": error.nearest} if isinstance(error, UnknownWordsError) else {}
    return JSONResponse(
        {"detail": detail} | more, status, {"Retry-After": "2"} if status == 503 else None
    )

"""The arguments and groups of flags that several commands share."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras import data
from rcdh_keras.data import Collection
from rcdh_keras.data.readers.source import UNREADABLE
from rcdh_keras.errors import InputError, some

if TYPE_CHECKING:
    from rcdh_keras.data.long_lists import LongList

DATA_HELP = "A label file, a folder, an index, or tfds:NAME."
ENCODER_HELP = (
    "siglip2_base, a run folder, an export, grpc://HOST:8500/NAME or "
    "http://HOST:8501/v1/models/NAME."
)
Data = Annotated[str, Argument(metavar="DATA", help=DATA_HELP)]
DataOrVectors = Annotated[
    str | None, Argument(metavar="[DATA]", help=f"{DATA_HELP} [default: all ids of --vectors]")
]
EncoderAddress = Annotated[str, Argument(metavar="ENCODER", help=ENCODER_HELP)]
IndexAddress = Annotated[
    str, Argument(metavar="INDEX", help="An index folder, or milvus://HOST:PORT/COLLECTION.")
]
OtherEncoder = Annotated[
    str | None, Option("--encoder", help="Where the index's encoder is now, if it has moved.")
]
TAGS_HELP = (
    "How a photo's labels shape its stored code, with label-first: all (they are complete), some "
    "(predicted ones join them) or ignore."
)
Tags = Annotated[str, Option(metavar="all|some|ignore", help=TAGS_HELP)]
DryRun = Annotated[bool, Option("--dry-run", help="Only say what would change.")]
Overwrite = Annotated[
    bool,
    Option("--overwrite", help="Also replace files that it did not write, or that have changed."),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
_NO_OPTIONS = ("images", "strict")


@dataclasses.dataclass
class DataFlags:
    images: Annotated[
        Path | None, Option(help="Where relative paths start; by default beside the label file.")
    ] = None
    format: Annotated[str | None, Option(help=f"Read as one of {', '.join(data.FORMATS)}.")] = None
    image_column: Annotated[str | None, Option(help="The column that names the photos.")] = None
    label_column: Annotated[
        list[str] | None, Option(help="A column that holds labels. May be repeated.")
    ] = None
    ignore_column: Annotated[
        list[str] | None, Option(help="A column that holds none. May be repeated.")
    ] = None
    presence_column: Annotated[
        str | None, Option(help="With one label a row: the column that says if it is present.")
    ] = None
    min_confidence: Annotated[
        float | None, Option(min=0, help="Where labels have scores: the least that counts.")
    ] = None
    uncertain: Annotated[
        str | None,
        Option(metavar="unknown|present|absent|drop", help="How uncertain labels count."),
    ] = None
    drop_label: Annotated[
        list[str] | None, Option(help="A label to leave out. May be repeated.")
    ] = None
    trust_labels: Annotated[
        bool, Option("--trust-labels", help="Accept labels that look like bookkeeping.")
    ] = False
    separator: Annotated[
        str | None, Option(help='Between labels in a cell: any text, "space" or "none".')
    ] = None
    encoding: Annotated[str | None, Option(help="Of a label file that is not Unicode.")] = None
    top_labels: Annotated[int | None, Option(min=1, help="Keep the N most frequent labels.")] = None
    drop_unlabelled: Annotated[
        bool, Option("--drop-unlabelled", help="Leave out photos without labels.")
    ] = False
    strict: Annotated[
        bool, Option("--strict", help="Refuse unreadable photos at the start instead of skipping.")
    ] = False

    vectors: Annotated[
        Path | None,
        Option(metavar="FILE", help="Embeddings in place of the photos: .npz, .npy or Parquet."),
    ] = None
    exclude: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Files or folders to leave out. May be repeated."),
    ] = None
    untagged: Annotated[
        str | None,
        Option(
            metavar="unknown|negative",
            help="How a photo without tags counts in training and scores. [default: by format]",
        ),
    ] = None

    def to_index(self, source: str | None) -> "Collection | LongList":
        """As `load`, but a long label file stays on disk."""
        from rcdh_keras.data import long_lists

        if source is None or self.strict:
            return self.load(source)
        return long_lists.load(source, self.images, **self._options())

    def load(self, source: str | None, like: Collection | None = None) -> Collection:
        """A second file shares the vectors of the first, `like`, and its --top-labels."""
        if source is None:
            if self.vectors is None:
                raise InputError("Give DATA, or a --vectors file with ids.")
            usual = DataFlags(images=self.images, vectors=self.vectors, strict=self.strict)
            if idle := [name for name, value in vars(self).items() if value != vars(usual)[name]]:
                flags = ", ".join(f"--{name.replace('_', '-')}" for name in idle)
                warnings.warn(f"Without DATA, {flags} had no effect.", stacklevel=2)
            return data.load_vectors(self.vectors, self.images)
        follows = like if self.top_labels else None
        options = self._options()
        options["top_labels"] = None if follows else self.top_labels
        options["vectors"] = like.vectors if like and like.vectors else self.vectors
        photos = data.load(source, self.images, **options)
        if follows:
            photos = photos.with_labels(follows.label_names)
            photos = photos.subset(photos.labelled()) if self.drop_unlabelled else photos
        if self.strict and Path(source).is_dir() and (closed := photos.passed_over.get(UNREADABLE)):
            raise InputError(f"{source}: cannot read {some(closed)}. Mend that, or give --exclude.")
        if self.strict:
            photos.readable(strict=True)
        return photos

    def _options(self) -> dict[str, Any]:
        """For `rk.data.load`."""
        options = {name: value for name, value in vars(self).items() if name not in _NO_OPTIONS}
        for name in ("label_column", "ignore_column", "drop_label"):
            options[f"{name}s"] = options.pop(name) or ()
        return options | {"exclude": self.exclude or ()}


@dataclasses.dataclass(frozen=True)
class WorkerFlags:
    workers: Annotated[
        int | None,
        Option(
            min=1, metavar="N", help="Read and encode the photos in N processes of this machine."
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS", help="Do so on the workers of the Dask scheduler at this address."
        ),
    ] = None

    def in_use(self) -> contextlib.AbstractContextManager[None]:
        if self.workers and self.scheduler:
            raise InputError("Give either --workers or --scheduler.")
        return rk.use_workers(self.workers or self.scheduler)


NO_WORKERS = WorkerFlags()


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass parameter of `command` into one flag a field; Typer has no groups."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    spread = [p for p in parameters if p.name not in groups]
    spread += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    keywords = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in spread]
    vars(gathered)["__signature__"] = inspect.Signature(keywords)
    gathered.__annotations__ = {p.name: p.annotation for p in spread}
    return gathered


def existing_library(index: str, encoder: str | None) -> "rk.Library":
    """With an encoder, `rk.Library` would begin a missing one."""
    from rcdh_keras.library.homes import opened

    return rk.Library(opened(index, None), encoder)

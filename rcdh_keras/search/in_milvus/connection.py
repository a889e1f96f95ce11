"""Connects to Milvus, and turns its failures into errors that name the mend."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode

import platformdirs

from rcdh_keras.errors import (
    InputError,
    UnavailableError,
    import_extra,
    require_choice,
    require_integer,
)
from rcdh_keras.search.in_folder.index_folder import CATALOGUE

_TIMEOUT_SECONDS, _SECONDS_TO_START, _SECONDS_TO_LOAD = 30, 120, 3600
_SERVER = re.compile(r"milvus(\+https)?://([^/]+)/(?:([A-Za-z_]\w*)/)?([A-Za-z_]\w*)", re.ASCII)
_LITE = re.compile(r"milvus-lite:(.+\.db)(?:/([A-Za-z_]\w*))?", re.ASCII)
_KINDS_OF_LITE = ["BIN_FLAT"]
_CAUSES = {
    "UNAUTHENTICATED": "refused the token. Set MILVUS_TOKEN to USER:PASSWORD or an API key",
    "PERMISSION_DENIED": "denied a permission. Set MILVUS_TOKEN to an account that has it",
    "DEADLINE_EXCEEDED": "did not answer in time. Check its load, and try again",
    "RESOURCE_EXHAUSTED": "is past a quota or limit. Raise it, or try again later",
}


class Ivf(NamedTuple):
    """How many cells BIN_IVF_FLAT makes of each segment, and how many of them a search reads."""

    nlist: int = 1024
    nprobe: int = 32


def home_of(address: str) -> Path:
    """A folder on this machine for what belongs to a collection."""
    address = address.partition("?")[0]
    if lite := _LITE.fullmatch(address):
        return Path(f"{Path(lite[1]).resolve()}.catalogues", lite[2] or "photos")
    top = os.environ.get("RCDH_CATALOGUES") or platformdirs.user_data_path("rcdh-keras") / "milvus"
    name = _plain_name(address.partition("://")[2])
    # Earlier releases named the folder as the address was spelled.
    known = [one for one in Path(top).glob("*") if _plain_name(unquote(one.name)) == name]
    return min(known, key=_age, default=Path(top, quote(name, safe="")))


def _plain_name(place: str) -> str:
    """One spelling for HOST:PORT/DATABASE/COLLECTION."""
    server, _, collection = place.partition("/")
    host = re.sub(r"^(localhost|\[::1\]|0\.0\.0\.0)(?=:|$)", "127.0.0.1", server.lower())
    port = "" if re.search(r":\d+$", host) else ":19530"
    return f"{host}{port}/{collection.removeprefix('default/')}"


def _age(home: Path) -> float:
    """Of its catalogue. Where a collection has two, the one that was last written goes on."""
    file = home / CATALOGUE
    return -file.stat().st_mtime if file.exists() else 0


class Connection:
    """`collection` is the address's own; `file` is milvus-lite's, or None for a server."""

    def __init__(self, address: str, may_create: bool) -> None:
        self._address, self.file, database = address, None, ""
        address, _, query = address.partition("?")
        self._options = _options(query)
        if server := _SERVER.fullmatch(address):
            uri, options = f"{'https' if server[1] else 'http'}://{server[2]}", {}
            database, self.collection = server[3] or "", server[4]
        elif lite := _LITE.fullmatch(address):
            # milvus-lite hangs up on an idle client that pings it, as pymilvus does by default.
            uri, options = lite[1], {"grpc.keepalive_time_ms": 2**31 - 1}
            self.file, self.collection = Path(uri).resolve(), lite[2] or "photos"
            if self._options.get("index", "BIN_FLAT") not in _KINDS_OF_LITE:
                raise InputError("milvus-lite has only BIN_FLAT. BIN_IVF_FLAT needs a server.")
            if not may_create and not self.file.exists():
                raise FileNotFoundError(f"{uri} does not exist. `rcdh index` makes an index.")
        else:
            raise InputError(
                f"{address} is not a Milvus address. Write milvus://HOST:PORT/COLLECTION, "
                "milvus://HOST:PORT/DATABASE/COLLECTION or milvus-lite:FILE.db."
            )
        self.pymilvus = import_extra("pymilvus", "milvus")
        self._failures = self.pymilvus.MilvusException, import_extra("grpc", "milvus").RpcError
        with self._errors(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pkg_resources is deprecated")
            token = os.environ.get("MILVUS_TOKEN", "")
            if self.file:
                self._start_lite(uri)
            self.client = self.pymilvus.MilvusClient(
                uri, token=token, db_name=database, timeout=10, grpc_options=options
            )

    def _start_lite(self, file: str) -> None:
        """pymilvus would start it too, but gives up if it does not listen in half a second."""
        manager = import_extra("milvus_lite.server_manager", "milvus-lite").server_manager_instance
        # Where it cannot start, pymilvus names the cause.
        if Path(file).parent.is_dir() and (socket := manager.start_and_get_uri(file)):
            grpc = import_extra("grpc", "milvus")
            retries = [("grpc.initial_reconnect_backoff_ms", 100)]
            with grpc.insecure_channel(socket, retries) as channel:
                try:
                    grpc.channel_ready_future(channel).result(_SECONDS_TO_START)
                except grpc.FutureTimeoutError:
                    raise UnavailableError(
                        f"milvus-lite did not start for {file} within {_SECONDS_TO_START} seconds."
                    ) from None

    @property
    def ivf(self) -> Ivf | None:
        """What the address asks of a new collection."""
        if self._options.get("index") != "BIN_IVF_FLAT":
            return None
        nlist = int(self._options.get("nlist", Ivf().nlist))
        return Ivf(nlist, min(self.probes or Ivf().nprobe, nlist))

    @property
    def probes(self) -> int:
        return int(self._options.get("nprobe", 0))

    def require_kind(self, stored: Ivf | None) -> None:
        """The address may repeat how the collection was made, but cannot change that."""
        made = (
            {"index": "BIN_IVF_FLAT", "nlist": str(stored.nlist)}
            if stored
            else {"index": "BIN_FLAT"}
        )
        asked = {name: to for name, to in self._options.items() if name != "nprobe" or not stored}
        if asked.items() - made.items():
            raise InputError(
                f"{self._address}: the collection has {urlencode(made)}. For another kind, index "
                "it into a new collection. nlist and nprobe need index=BIN_IVF_FLAT."
            )

    def call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        loads = method in ("load_collection", "create_collection")
        with self._errors():
            timeout = _SECONDS_TO_LOAD if loads else _TIMEOUT_SECONDS
            return getattr(self.client, method)(*args, timeout=timeout, **kwargs)

    def load(self, collection: str) -> None:
        """A read-only account may not load, even what is loaded already."""
        if self.file or self.call("get_load_state", collection)["state"].name != "Loaded":
            self.call("load_collection", collection)

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self._failures as error:
            raise UnavailableError(f"Milvus at {self._address} {_cause(error)}") from error


def _options(query: str) -> dict[str, str]:
    options = dict(parse_qsl(query, keep_blank_values=True))
    for name, value in options.items():
        require_choice("an option of a Milvus address", name, ("index", *Ivf._fields))
        if name == "index":
            require_choice(name, value, ("BIN_FLAT", "BIN_IVF_FLAT"))
        else:
            require_integer(name, int(value) if value.isdecimal() else value, 1, 65_536)
    return options


def _cause(error: Any) -> str:
    """pymilvus raises gRPC's errors as they are, or behind one that blames the network."""
    for one in (error, error.__cause__, error.__context__):
        if hasattr(one, "details") and one.code().name in _CAUSES:
            return f"{_CAUSES[one.code().name]} ({str(one.details())[:200]})."
    return f"failed: {error.details() if hasattr(error, 'details') else error.message}"

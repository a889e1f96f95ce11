"""Starts Dask workers or connects to a scheduler, and gives an executor what it needs of them."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import cloudpickle
import dask
import distributed

from rcdh_keras import cores, devices
from rcdh_keras.errors import InputError, UnavailableError

_TRUST = "RCDH_TRUST_NETWORK"
_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # Their HTTP ports have no TLS, so they get nothing to answer.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask would set these for the driver too, and leave it one thread.
    "distributed.nanny.pre-spawn-environ": {},
    "distributed.worker.profile.enabled": False,
    # After that time Dask gives up a worker that is starting again, and never starts another.
    "distributed.deploy.lost-worker-timeout": "1000h",
}


# All that an executor needs of a Dask client.


class WorkerLostError(Exception):
    """Or the way to it, which the scheduler is a part of."""


def require_private(address: str) -> None:
    """Whoever reaches a scheduler without TLS can run code on its workers, and so on the driver."""
    scheme, place = distributed.comm.parse_address(address)
    if scheme in ("tls", "wss", "gateway", "inproc") or os.environ.get(_TRUST) == "1":
        return
    host, _ = distributed.comm.parse_host_port(place, default_port=0)
    with contextlib.suppress(ValueError):
        if host == "localhost" or ipaddress.ip_address(host).is_loopback:
            return
    raise InputError(
        f"{address} has no TLS, so anybody who can reach it could run code on this machine. Use "
        "tls://, as the manual's page on many machines says. If you trust everyone on that "
        f"network, set {_TRUST}=1."
    )


class Link:
    def __init__(self, client: distributed.Client) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise InputError(
                f"`client` must be a distributed.Client that is not asynchronous. Got: {client!r}"
            )
        self._client: Any = client
        self.address = client.scheduler.address if client.scheduler else "its address"
        if client.scheduler:
            require_private(self.address)

    def can_get_workers(self) -> bool:
        """A cluster on this machine gets no more once all of its nannies have given up."""
        if not isinstance(cluster := self._client.cluster, distributed.LocalCluster):
            return True
        states = {nanny.status.name for nanny in list(cluster.workers.values())}
        return not states or bool(states - {"closed", "failed"})

    def threads(self) -> dict[str, int]:
        """Of each worker, by its address."""
        self.require_scheduler()
        try:
            return dict(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:  # The last two once it is closed.
            raise self._gone() from error

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """The scheduler sees only bytes, so it needs none of our code. A worker that lacks it
        answers with an `ImportError`."""
        call, key = cloudpickle.dumps(_Call(function, arguments)), f"rcdh-{uuid.uuid4().hex}"
        self.require_scheduler()
        task = self._client.submit(pickle.loads, call, key=key, workers=[worker])
        return asyncio.run_coroutine_threadsafe(_result(task), self._client.loop.asyncio_loop)

    def require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._gone()

    def _gone(self) -> UnavailableError:
        return UnavailableError(
            f"The Dask scheduler at {self.address} is gone. Start it again, and then this work."
        )


class _Call:
    """To unpickle it is to make the call."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._parts = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._parts


async def _result(task: Any) -> Any:
    """`await task` would fetch it together with others that are ready. One frozen worker would
    then hold up all of them, and to cancel one would cancel all. Dask has no public way to fetch
    a result alone, so this sends the request that its client sends."""
    try:
        await task.exception(asynchronous=True)  # It waits, and fetches nothing.
        if task.status == "error":
            await task
        answer = await task.client.scheduler.gather(keys=[task.key])
        return answer["data"][task.key]  # A worker that has ended gives no data.
    except Exception as error:
        if task.status == "error" and not isinstance(error, distributed.KilledWorker):
            raise  # The task's own.
        raise WorkerLostError from error


# Starts workers on this machine, or connects to a scheduler.


class _WithOwnGpu(distributed.Nanny):
    """Each GPU goes to one worker, and the others take the CPU. Their names are their numbers."""

    def __init__(self, *args: Any, **options: Any) -> None:
        own = devices.seen_by_the_driver()[options["name"] :][:1]
        visible = {devices.VISIBLE: own[0].uuid if own else "-1"}
        options["env"] = options["env"] | visible
        super().__init__(*args, **options)


@contextlib.contextmanager
def on_this_machine(workers: int) -> Iterator[distributed.Client]:
    """They listen on the loopback address, and admit only holders of a key that is made now."""
    with (
        dask.config.set(_SETTINGS),
        distributed.LocalCluster(
            n_workers=workers,
            worker_class=_WithOwnGpu,
            threads_per_worker=(threads := max(cores.count() // workers, 1)),
            env=cores.settings_for(threads),
            host=_LOOPBACK,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            security=True,
            memory_limit=0,  # At a limit Dask would pause them, and they have nothing to spill.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def at(address: str) -> Iterator[distributed.Client]:
    """For `tls://`, Dask's own settings name the certificates."""
    try:
        require_private(address)
        client = distributed.Client(address, set_as_default=False)
    except InputError:
        raise
    except OSError as error:
        raise UnavailableError(
            f"No Dask scheduler answers at {address} ({error.__cause__ or error}). Start one with "
            "`dask scheduler`, or check the address and the certificates."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot connect to {address} ({error}). Write tls://HOST:8786, with certificates as "
            "the manual's page on many machines says."
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(TimeoutError):  # It may be waiting for a scheduler that is gone.
            client.close(timeout=2)

"""Starts workers on this machine, or connects to a scheduler."""

import contextlib
import logging
from collections.abc import Iterator

import dask
import distributed

from rcdh_keras import cores
from rcdh_keras.errors import InputError, UnavailableError
from rcdh_keras.workers.link import require_private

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


@contextlib.contextmanager
def on_this_machine(workers: int) -> Iterator[distributed.Client]:
    """They listen on the loopback address, and admit only holders of a key that is made now."""
    with (
        dask.config.set(_SETTINGS),
        distributed.LocalCluster(
            n_workers=workers,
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

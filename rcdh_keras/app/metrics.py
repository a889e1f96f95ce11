"""Prometheus metrics."""

import time
from collections.abc import Iterable

import prometheus_client as prometheus
from starlette.routing import BaseRoute, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        self.requests = prometheus.Counter(
            "rcdh_requests", "Requests.", ["route", "status"], registry=registry
        )
        self.seconds = prometheus.Histogram(
            "rcdh_request_seconds", "Time to answer.", ["route"], registry=registry
        )
        self.batch_size = prometheus.Histogram(
            "rcdh_encoder_batch_size",
            "Photos in a batch.",
            buckets=(1, 2, 4, 8, 16),
            registry=registry,
        )
        self.photos = prometheus.Gauge(
            "rcdh_index_photos", "Photos in the index.", registry=registry
        )


class Measured:
    """Counts and times every request, refused ones too."""

    def __init__(self, app: ASGIApp, metrics: Metrics, routes: Iterable[BaseRoute]) -> None:
        self._app, self._metrics = app, metrics
        # Any other path is counted as "other", or a client could make labels without end.
        self._paths = {route.path for route in routes if isinstance(route, Route)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = scope["path"] if scope.get("path") in self._paths else "other"
        began = time.monotonic()

        async def noting(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._metrics.requests.labels(route, message["status"]).inc()
                self._metrics.seconds.labels(route).observe(time.monotonic() - began)
            await send(message)

        await self._app(scope, receive, noting)

"""The routes."""

import asyncio
from collections.abc import AsyncIterator
from functools import cache
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from streamfe import PRESETS, Config, OptionError, StreamfeError, __version__
from streamfe.protocol import ERRORS, ServiceError
from streamfe.quality import Report
from streamfe_server import metrics
from streamfe_server.core.query import ExtractQuery, compensations_for
from streamfe_server.core.service import Service, report
from streamfe_server.ingest import upload
from streamfe_server.ingest.websocket import Socket
from streamfe_server.logs import address_text
from streamfe_server.web import monitor, sockets
from streamfe_server.web.access import check_site, check_token

_DESCRIPTION = (
    "Live audio in; cleaned audio, speech and features out. The WebSocket routes `/v1/stream`, "
    "`/v1/streams`, `/v1/streams/{name}` and `/v1/twilio` are described in docs/protocol.md."
)
_UNMEASURED = Report(seconds=0, speech_seconds=0)
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class Error(BaseModel):
    type: str = "error"
    code: str
    message: str


class PublishedStream(BaseModel):
    name: str
    stream_id: str
    preset: str
    sample_rate: int
    dim: int
    dtype: str
    fingerprint: str
    quality: Report | None = None


class Streams(BaseModel):
    streams: list[PublishedStream]


class Presets(BaseModel):
    presets: dict[str, dict[str, Any]]
    options: dict[str, Any]
    models: list[str]
    compensations: dict[str, list[str]]


def create_app(service: Service) -> FastAPI:
    # Swagger's page loads scripts from elsewhere, which would then share the monitor's origin.
    app = FastAPI(
        title="streamfe",
        version=__version__,
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
    )

    @app.exception_handler(StreamfeError)
    async def refuse(request: Request, error: StreamfeError) -> Response:
        return _refusal(error, request)

    @app.exception_handler(ClientDisconnect)
    async def let_go(_request: Request, _error: ClientDisconnect) -> Response:
        return Response(status_code=400)

    app.include_router(_api(service))
    app.include_router(_operations(service))
    app.include_router(monitor.router)
    if origins := service.settings.allow_origin:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "POST"],
            allow_headers=["Authorization"],
            expose_headers=[upload.FINGERPRINT_HEADER, upload.NOTICES_HEADER],
        )
    app.add_middleware(_Admission, service=service)
    return app


def _api(service: Service) -> APIRouter:
    async def authorize(request: Request) -> None:
        check_token(request, service.settings)

    async def limit_uploads() -> AsyncIterator[None]:
        with service.uploads.occupy():  # until the answer has been sent
            yield

    failure = {"model": Error, "description": "A named error"}
    router = APIRouter(
        prefix="/v1",
        dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(authorize)],
        responses={"4XX": failure, "5XX": failure},
    )
    options = Config.model_json_schema()["properties"]

    @cache
    def catalogue() -> Presets:
        return Presets(
            presets={name: config.model_dump(mode="json") for name, config in PRESETS.items()},
            options=options,
            models=list(service.catalogue.models),
            compensations={name: compensations_for(config) for name, config in PRESETS.items()},
        )

    parameters = ExtractQuery.model_json_schema()["properties"] | {
        name: {key: value for key, value in schema.items() if key != "default"}  # the preset's
        for name, schema in options.items()
    }

    @router.get("/presets")
    async def presets() -> Presets:
        """Each preset's options and compensations, each option's values, and the models."""
        return await asyncio.to_thread(catalogue)  # at first it reads the models

    @router.get("/streams", response_model_exclude_unset=True)
    async def streams(quality: str | None = None) -> Streams:
        """The published streams. `quality=1` adds a report on each, and puts the worst first."""
        if quality not in (None, "0", "false", "1", "true"):
            raise OptionError("quality is 1 or 0")
        live = sorted(await service.hub.streams(), key=lambda ready: ready["name"])
        if quality in ("1", "true"):
            live.sort(key=lambda each: (each["quality"] or _UNMEASURED).badness, reverse=True)
        else:
            for each in live:
                del each["quality"]
        return Streams.model_validate({"streams": live})

    @router.post(
        "/extract",
        dependencies=[Depends(limit_uploads)],
        response_class=Response,
        responses={200: {"content": _BINARY, "description": "The features, as a .npy file"}},
        openapi_extra={
            "requestBody": {"required": True, "content": _BINARY},
            "parameters": [
                {"name": name, "in": "query", "schema": schema}
                for name, schema in parameters.items()
            ],
        },
    )
    async def extract(request: Request) -> Response:
        """The features of the audio file that is the body."""
        return await upload.extract(request, service)

    return router


def _operations(service: Service) -> APIRouter:
    router = APIRouter()

    @router.get("/healthz")
    async def healthz() -> dict[str, str]:
        """The server is alive."""
        return {"status": "alive"}

    @router.get("/readyz", responses={503: {"description": "Compiling or draining"}})
    async def readyz(response: Response) -> dict[str, str]:
        """The kernels are compiled and the server is not draining."""
        if service.compiled.is_set() and not service.draining:
            return {"status": "ready"}
        response.status_code = 503
        return {"status": "draining" if service.draining else "compiling"}

    @router.get("/metrics", response_class=Response)
    async def prometheus_metrics() -> Response:
        """Metrics in Prometheus's text format."""
        metrics.TALLY.hand_over()
        return Response(await asyncio.to_thread(metrics.exposition), media_type=CONTENT_TYPE_LATEST)

    return router


class _Admission:
    """The outermost layer. It refuses foreign sites and, while draining, new work.

    Those refusals are HTTP statuses, so that a proxy can try another replica. WebSockets then go
    straight to their handlers, as each layer of middleware would wrap every one of their messages.
    """

    _PROBES = ("/healthz", "/readyz", "/metrics")  # probes use an address, not a host name

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        service, connection = self._service, HTTPConnection(scope)
        try:
            if service.settings.on_loopback or scope["path"] not in self._PROBES:
                check_site(connection, service.settings)
            if service.draining and scope.get("method") not in ("GET", "HEAD"):
                raise ServiceError("draining", "the server is shutting down: try again")
        except ServiceError as error:
            await _refusal(error, connection)(scope, receive, send)
            return
        if scope["type"] == "websocket" and (handler := sockets.handler_for(scope["path"])):
            await sockets.serve(Socket(scope, receive, send), service, handler)
        elif scope.get("method") == "HEAD":  # FastAPI has no HEAD routes; uvicorn drops the body
            await self._app({**scope, "method": "GET"}, receive, send)
        else:
            await self._app(scope, receive, send)


def _refusal(error: StreamfeError, connection: HTTPConnection) -> Response:
    problem = Error(**report(error, connection.scope["path"], address_text(connection.client)))
    status = ERRORS[problem.code].status
    headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status)
    return JSONResponse(problem.model_dump(), status, headers)

"""The monitor: a web page of plain ES modules, and the little that it needs besides the API."""

import time
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse, JSONResponse

import streamfe_js
from streamfe.data import SAMPLE

_STATIC = Path(__file__).parent / "static"
# Spelled out because Windows takes types from a registry that often calls scripts plain text.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".flac": "audio/flac",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FILES = {path.name: path for path in [*_STATIC.iterdir(), SAMPLE] if path.suffix in _MEDIA_TYPES}
_FILES |= {f"client/{path.name}": path for path in Path(streamfe_js.__file__).parent.glob("*.js")}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": (
        "default-src 'self'; media-src blob:; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}

router = APIRouter(include_in_schema=False)


@router.get("/")
async def page() -> FileResponse:
    return await file("index.html")


@router.get("/monitor/clock")
async def clock() -> JSONResponse:
    """The clock that stamps trace messages, so that a page elsewhere can measure their delay."""
    return JSONResponse({"time": time.time()}, headers={"Cache-Control": "no-store"})


@router.get("/monitor/{name:path}")
async def file(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404)
    path = _FILES[name]
    return FileResponse(path, media_type=_MEDIA_TYPES[path.suffix], headers=_HEADERS)

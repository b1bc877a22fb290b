"""A whole audio file in, a .npy file out. It waits its turn behind the live streams."""

import asyncio
import io
from collections.abc import AsyncIterator
from contextlib import ExitStack
from time import perf_counter

import numpy as np
from numpy.typing import NDArray
from starlette.requests import Request
from starlette.responses import StreamingResponse

from streamfe import FrontEnd
from streamfe.audio.files import AudioFile, open_audio
from streamfe.errors import AudioError
from streamfe.protocol import ServiceError, encode_rows
from streamfe_server import metrics
from streamfe_server.core.pacing import Pacer
from streamfe_server.core.query import ExtractQuery
from streamfe_server.core.service import Service
from streamfe_server.settings import Settings

_CHUNK_BYTES = 2**16
_RESULT_TO_UPLOAD = 2  # a small file of silence must not unpack into gigabytes of features


class _Upload(io.BytesIO):
    name = "the upload"  # what errors call it


async def extract(request: Request, service: Service) -> StreamingResponse:
    query = ExtractQuery.parse(request.query_params.multi_items())
    with ExitStack() as stack:
        body = stack.enter_context(await _receive(request, service.settings))
        audio = await asyncio.to_thread(stack.enter_context, open_audio(body, query.channel))
        _check_duration(audio.length or 0, audio, service.settings)
        front_end = await service.build(query, audio.sample_rate)
        result, rows = bytearray(), 0
        limit = _RESULT_TO_UPLOAD * service.settings.max_upload_bytes
        async for features in _features(audio, front_end, service):
            result += encode_rows(features, query.dtype)
            rows += len(features)
            metrics.FRAMES.inc(len(features))
            if len(result) > limit:
                raise ServiceError(
                    "too_large", f"the features would be over {limit} bytes: stream the audio"
                )
    header = io.BytesIO()
    layout = {"descr": np.dtype(query.dtype).newbyteorder("<").str, "fortran_order": False}
    np.lib.format.write_array_header_1_0(header, {**layout, "shape": (rows, front_end.dim)})
    result[:0] = header.getvalue()
    return StreamingResponse(
        _chunks(result),
        media_type="application/octet-stream",
        headers={"Content-Length": str(len(result)), "Streamfe-Fingerprint": front_end.fingerprint},
    )


async def _receive(request: Request, settings: Settings) -> _Upload:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise AudioError("send the file itself as the body, not a form: curl --data-binary @FILE")
    limit = settings.max_upload_bytes
    too_large = ServiceError(
        "too_large", f"an upload is at most {limit} bytes (--max-upload-bytes)"
    )
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = _Upload()
    try:
        async with asyncio.timeout(settings.idle_seconds) as deadline:
            renewed = 0
            async for chunk in request.stream():
                if body.tell() + len(chunk) > limit:
                    raise too_large
                body.write(chunk)
                if body.tell() >= renewed + _CHUNK_BYTES:  # a trickle does not keep its seat
                    renewed = body.tell()
                    deadline.reschedule(asyncio.get_running_loop().time() + settings.idle_seconds)
    except TimeoutError:
        raise ServiceError(
            "idle_timeout", f"the upload stalled for {settings.idle_seconds:g} s (--idle-seconds)"
        ) from None
    body.seek(0)
    return body


async def _features(
    audio: AudioFile, front_end: FrontEnd, service: Service
) -> AsyncIterator[NDArray[np.float32]]:
    pacer, blocks = Pacer(service.turns, audio.sample_rate), audio.blocks()
    while (block := await asyncio.to_thread(next, blocks, None)) is not None:
        _check_duration(front_end.sample_count + len(block), audio, service.settings)
        while len(block):
            piece, block = block[: pacer.slice], block[pacer.slice :]
            began = perf_counter()
            yield front_end.push(piece).features
            pacer.charge(began, perf_counter(), len(piece))
            await pacer.wait()
    yield front_end.flush().features


def _check_duration(samples: int, audio: AudioFile, settings: Settings) -> None:
    if samples > settings.max_upload_seconds * audio.sample_rate:
        raise ServiceError(
            "too_long",
            f"an upload holds at most {settings.max_upload_seconds:g} s of audio "
            "(--max-upload-seconds): stream longer recordings",
        )


async def _chunks(data: bytearray) -> AsyncIterator[bytes]:
    for start in range(0, len(data), _CHUNK_BYTES):
        yield bytes(data[start : start + _CHUNK_BYTES])
        await asyncio.sleep(0)

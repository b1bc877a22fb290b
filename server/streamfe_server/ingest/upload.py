"""A whole audio file in, a .npy file out. It waits its turn behind the live streams."""

import asyncio
import io
import json
from collections.abc import AsyncIterator
from contextlib import ExitStack

import numpy as np
from starlette.requests import Request
from starlette.responses import StreamingResponse

from streamfe.audio import telephone
from streamfe.audio.files import AudioFile, NoHeaderError, PcmLayout, open_audio
from streamfe.errors import AudioError, OptionError
from streamfe.frames import Frames
from streamfe.protocol import ServiceError, encode_rows
from streamfe_server.core.query import ExtractQuery
from streamfe_server.core.service import Service
from streamfe_server.core.session import Session
from streamfe_server.core.stream import Stream
from streamfe_server.publishing.batch import Batch, Place
from streamfe_server.settings import Settings

FINGERPRINT_HEADER, NOTICES_HEADER = "Streamfe-Fingerprint", "Streamfe-Notices"

_CHUNK_BYTES = 2**16
_RESULT_TO_UPLOAD = 2  # a small file of silence must not unpack into gigabytes of features
_MAX_NOTICES_BYTES = 3000  # nginx refuses an answer whose headers pass 4 KiB
_MAX_NOTICE_CHARS = 240


class _Upload(io.BytesIO):
    name = "the upload"  # what errors call it


class _RowsOnly(Session):
    """Its messages are the features as a .npy file holds them, with no marks or events."""

    def batches(self, frames: Frames) -> list[Batch]:
        before, self.place = self.place, Place(frame=self.front_end.frame_count)
        return [Batch(before, self.place, [encode_rows(frames.features, self.dtype)], len(frames))]


async def extract(request: Request, service: Service) -> StreamingResponse:
    query, settings = ExtractQuery.parse(request.query_params.multi_items()), service.settings
    raw = _headerless_layout(query.encoding)
    result, limit = bytearray(), _RESULT_TO_UPLOAD * settings.max_upload_bytes

    async def collect(message: bytes | str) -> None:
        if isinstance(message, bytes):
            result.extend(message)
        if len(result) > limit:
            raise ServiceError(
                "too_large", f"the features would be over {limit} bytes: stream the audio"
            )

    with ExitStack() as stack:
        body = stack.enter_context(await _receive(request, settings))
        opening = open_audio(
            body,
            query.channel,
            raw=raw,
            log=False,
            track=query.track,
            reference_channel=query.reference_channel,
        )
        try:
            audio = await asyncio.to_thread(stack.enter_context, opening)
        except NoHeaderError as error:
            raise AudioError(f"{error}. If it is telephone audio, give its `encoding`") from None
        _check_duration(audio.length or 0, audio, settings)
        front_end = await service.build(query, audio.sample_rate)
        session = _RowsOnly(front_end, dtype=query.dtype, has_reference=audio.has_reference)
        ready = session.describe(service.catalogue.public_config(front_end))
        stream, blocks = Stream(service, session, ready, collect, live=False), audio.blocks()
        with stream.running():
            while (block := await stream.on_thread(next, blocks, None)) is not None:
                _check_duration(front_end.sample_count + len(block), audio, settings)
                await stream.audio(block)
            await stream.deliver(session.flush())
    result[:0] = _npy_header(front_end.frame_count, front_end.dim, query.dtype)
    headers = {"Content-Length": str(len(result)), FINGERPRINT_HEADER: front_end.fingerprint}
    if notices := audio.notices + front_end.notices:
        headers[NOTICES_HEADER] = notices_header(notices)
    return StreamingResponse(_chunks(result), 200, headers, "application/octet-stream")


def _headerless_layout(encoding: str | None) -> PcmLayout | None:
    if encoding is not None and encoding not in telephone.ENCODINGS:
        raise OptionError(
            f"encoding: an upload's is one of {', '.join(telephone.ENCODINGS)}, and is needed only "
            "where there is no header. Send other PCM as WAV"
        )
    return telephone.raw_layout(None, encoding) if encoding else None


def notices_header(notices: list[str]) -> str:
    """A JSON list in printable ASCII. Notices that do not fit are counted in a last one."""
    shown: list[str] = []
    for notice in notices:
        cut = notice if len(notice) <= _MAX_NOTICE_CHARS else notice[:_MAX_NOTICE_CHARS] + "..."
        if len(json.dumps([*shown, cut])) > _MAX_NOTICES_BYTES:
            shown.append(f"and {len(notices) - len(shown)} more")
            break
        shown.append(cut)
    return json.dumps(shown)


def _npy_header(rows: int, dim: int, dtype: str) -> bytes:
    header = io.BytesIO()
    layout = {"descr": np.dtype(dtype).newbyteorder("<").str, "fortran_order": False}
    np.lib.format.write_array_header_1_0(header, {**layout, "shape": (rows, dim)})
    return header.getvalue()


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
                if body.tell() >= renewed + _CHUNK_BYTES:  # so that a trickle times out too
                    renewed = body.tell()
                    deadline.reschedule(asyncio.get_running_loop().time() + settings.idle_seconds)
    except TimeoutError:
        raise ServiceError(
            "idle_timeout", f"the upload stalled for {settings.idle_seconds:g} s (--idle-seconds)"
        ) from None
    body.seek(0)
    return body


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

"""uvicorn's WebSocket, with a shorter way in and out for whole messages (RFC 6455, section 5.2).

For 20 ms of audio, the library's parser, the queue and the waking of a task cost several times as
much as the features do. Whatever is out of the ordinary still goes through them.
"""

from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import apply_mask  # type: ignore[attr-defined]
from websockets.protocol import State

from streamfe_server.ingest.websocket import SHORTCUT, Shortcut

_WHOLE_TEXT, _WHOLE_BINARY = 0x81, 0x82  # a frame's first byte
_MASKED = 0x80  # in its second
_TWO_BYTES, _EIGHT_BYTES = 126, 127  # there too: the length follows in so many bytes
_AUDIO = bytes([_WHOLE_BINARY, _MASKED | _TWO_BYTES])  # how a usual message of PCM starts
_OPEN = State.OPEN


class QuickWebSocket(WebSocketsSansIOProtocol):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.has_received = False  # any bytes, since this was last cleared
        self._partial_header = b""
        self._owed_to_parser = 0  # bytes of a frame that the library's parser is reading
        self._app_waits = False
        self._shortcut = Shortcut()

    def handle_connect(self, event: Any) -> None:
        super().handle_connect(event)
        if not self.close_sent:
            self._shortcut.write = self._write
            self.scope["extensions"][SHORTCUT] = self._shortcut  # type: ignore[assignment]

    def connection_lost(self, exc: Exception | None) -> None:
        self._shortcut.write = self._shortcut.take = None  # or they would wait for the collector
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self.has_received = True
        if self._partial_header:
            data, self._partial_header = self._partial_header + data, b""
        at, length = 0, len(data)
        while at < length and not self.transport.is_closing():
            if data.startswith(_AUDIO, at) and not (self._owed_to_parser or self.frames):
                end = at + 8 + int.from_bytes(data[at + 2 : at + 4])
                if end <= length and self.conn.state is _OPEN:
                    self._audio_received(apply_mask(data[at + 8 : end], data[at + 4 : at + 8]))
                    at = end
                    continue
            at = self._leave_to_parser(data, at)

    def _leave_to_parser(self, data: bytes, at: int) -> int:
        """Give it the data from `at` to the end of a frame, and return where that is."""
        if not self.handshake_initiated:
            self._owed_to_parser = len(data)
        elif not self._owed_to_parser:
            start, end = _payload_span(data, at)
            if start > len(data):
                self._partial_header = data[at:]
                return len(data)
            self._owed_to_parser = end - at
        part = data[at : at + self._owed_to_parser]
        self._owed_to_parser -= len(part)
        super().data_received(part)
        return at + len(part)

    def _audio_received(self, audio: bytes) -> None:
        if self._app_waits and (take := self._shortcut.take) and self.writable.is_set():
            try:
                if take(audio):
                    return
            except Exception as error:
                self._app_waits = False
                self.queue.put_nowait({"type": SHORTCUT, "error": error})  # type: ignore[arg-type]
                return
        self.frames, self.curr_msg_data_type = [audio], "bytes"
        self.send_receive_event_to_app()

    def send_receive_event_to_app(self) -> None:
        """Stop reading only when messages queue up. uvicorn stops and restarts for each one."""
        self._app_waits = False  # nothing may overtake this message
        if self.read_paused or not self.queue.empty():
            super().send_receive_event_to_app()
        else:
            self.read_paused = True  # uvicorn then believes that there is nothing to pause
            super().send_receive_event_to_app()
            self.read_paused = False

    async def receive(self) -> Any:
        self._app_waits = self.queue.empty()
        try:
            return await super().receive()
        finally:
            self._app_waits = False

    async def send(self, message: Any) -> None:
        is_open = self.conn.state is _OPEN and not (self.disconnected or self.close_sent)
        if is_open and self.writable.is_set() and (frames := message.get("bytes")):
            self._write(frames)
        else:
            await super().send(message)

    def _write(self, message: bytes | str) -> None:
        kind = _WHOLE_BINARY
        if isinstance(message, str):
            kind, message = _WHOLE_TEXT, message.encode()
        size = len(message)
        if size < _TWO_BYTES:
            frame = b"%c%c%b" % (kind, size, message)
        elif size <= 0xFFFF:
            frame = b"%c%c%b%b" % (kind, _TWO_BYTES, size.to_bytes(2), message)
        else:
            frame = b"%c%c%b%b" % (kind, _EIGHT_BYTES, size.to_bytes(8), message)
        self.transport.write(frame)


def _payload_span(data: bytes, at: int) -> tuple[int, int]:
    """Of the frame at `at`. It starts past the end of `data` if the header is cut."""
    second = data[at + 1] if at + 1 < len(data) else 0
    size, start = second & 127, at + 2
    if size >= _TWO_BYTES:
        start += 2 if size == _TWO_BYTES else 8
        size = int.from_bytes(data[at + 2 : start])
    start += 4 if second & _MASKED else 0
    return start, start + size

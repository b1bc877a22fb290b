"""The clients for code without asyncio. A thread of their own keeps the connection alive."""

import asyncio
import threading
from collections.abc import Coroutine, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

from streamfe.protocol import ServiceError
from streamfe_clients.client.announcements import Announcements
from streamfe_clients.client.encoding import Audio
from streamfe_clients.client.link import Item
from streamfe_clients.client.stream import Input, Stream
from streamfe_clients.client.subscription import Subscription

_Client = TypeVar("_Client", Stream, Subscription, Announcements)
_Result = TypeVar("_Result")


class _Blocking(Generic[_Client]):
    def __init__(self, client: _Client) -> None:
        self._client: _Client = client
        self._loop: asyncio.AbstractEventLoop | None = None
        self._handover = threading.Lock()

    @property
    def ready(self) -> dict[str, Any]:
        return self._client.ready

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=_run, args=[self._loop], daemon=True)
        self._thread.start()
        try:
            self._call(self._client.__aenter__())
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave at once. Safe from any thread, where it ends an iteration that is waiting."""
        try:
            with suppress(_Closed):
                self._call(self._leave())
        finally:
            self._stop()

    async def _leave(self) -> None:
        if self.ready:  # or it is still connecting, which ends with the loop
            await self._client.__aexit__()

    def __iter__(self) -> Iterator[Item]:
        with suppress(_Closed):
            while (item := self._call(self._next())) is not None:
                yield item

    async def _next(self) -> Item | None:
        return await anext(self._client, None)

    def _call(self, job: Coroutine[Any, Any, _Result]) -> _Result:
        with self._handover:
            if self._loop is None:
                job.close()
                raise _Closed
            future = asyncio.run_coroutine_threadsafe(job, self._loop)
        try:
            return future.result()
        except CancelledError:
            raise _Closed from None
        except KeyboardInterrupt:
            future.cancel()
            raise

    def _stop(self) -> None:
        with self._handover:
            loop, self._loop = self._loop, None
        if loop:
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()


class BlockingStream(_Blocking[Stream]):
    """`Stream`, with the same arguments and methods. One thread may send while another reads."""

    def __init__(self, url: str, sample_rate: int, **arguments: Any) -> None:
        super().__init__(Stream(url, sample_rate, **arguments))

    def process(self, blocks: Iterable[Input]) -> Iterator[Item]:
        """Send all of `blocks` from another thread, then `end`, while yielding what comes back."""

        def feed() -> None:
            try:
                for block in blocks:
                    self._call(self._client._feed(block))
                self.end()
            except Exception as error:
                with suppress(_Closed):
                    self._call(self._client._fail(error))

        threading.Thread(target=feed, daemon=True).start()
        return iter(self)

    def send(self, audio: Audio, reference: Audio | None = None) -> None:
        self._call(self._client.send(audio, reference))

    def flush(self) -> None:
        self._call(self._client.flush())

    def reset(self) -> None:
        self._call(self._client.reset())

    def snapshot(self) -> None:
        self._call(self._client.snapshot())

    def mark_gap(self) -> None:
        self._call(self._client.mark_gap())

    def end(self) -> None:
        self._call(self._client.end())


class BlockingSubscription(_Blocking[Subscription]):
    """`Subscription`, with the same arguments."""

    def __init__(self, url: str, name: str, **arguments: Any) -> None:
        super().__init__(Subscription(url, name, **arguments))


class BlockingAnnouncements(_Blocking[Announcements]):
    """`Announcements`, with the same arguments."""

    def __init__(self, url: str, **arguments: Any) -> None:
        super().__init__(Announcements(url, **arguments))


class _Closed(ServiceError):
    def __init__(self) -> None:
        super().__init__("closed", "the client is not open: use it inside `with`")


def _run(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:  # which cancels what is left
        runner.get_loop().run_forever()

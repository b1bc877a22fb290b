"""The terminal view's layout and keys."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from textual.app import App, ComposeResult
from textual.binding import BindingType
from textual.containers import Horizontal
from textual.widgets import Static

from streamfe_clients.client import Item, Notice
from streamfe_clients.terminal import drawing
from streamfe_clients.terminal.history import History

_REDRAW_S = 0.16


def watch(
    source: str, ready: dict[str, Any], items: Iterable[Item], stop: Callable[[], None]
) -> None:
    """Show a stream until the user leaves. `stop` must make `items` end."""
    view = View(source, ready)
    failure: list[Exception] = []

    def read() -> None:
        try:
            for item in items:
                view.take(item)
        except Exception as error:
            failure.append(error)
            view.leave()

    def finish() -> None:
        stop()
        reader.join()

    def hang_up() -> None:
        finish()
        os._exit(0)  # Textual would wait for ever to restore a terminal that has gone

    signal.signal(signal.SIGTERM, lambda *_: view.leave())
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, lambda *_: threading.Thread(target=hang_up).start())
    reader = threading.Thread(target=read, name="monitor")
    reader.start()
    try:
        view.run()
    finally:
        finish()
    if failure:
        raise failure[0]


class View(App[None]):
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [("q,escape,ctrl+c", "quit"), ("space", "pause")]
    CSS = f"""
        Screen {{ background: {drawing.PAGE}; color: {drawing.TEXT}; padding: 0 1; }}
        Screen {{ overflow: hidden; }}
        Static {{ text-wrap: nowrap; text-overflow: ellipsis; }}
        #advice {{ height: 2; text-wrap: wrap; }}
        #heading, #footer {{ height: 1; }}
        #meters {{ height: 3; }}
        Horizontal {{ height: 1fr; }}
        #spectra {{ width: 1fr; height: 100%; }}
        #environments {{ width: 32%; min-width: 22; max-width: 32; height: 100%; margin-left: 2; }}
    """

    def __init__(self, source: str, ready: dict[str, Any]) -> None:
        super().__init__()
        self._leaving = False
        self._source = source
        self._history = History(ready)
        self._history_lock = threading.Lock()
        self._paused = False
        self._smudged = False

    def take(self, item: Item) -> None:
        """Safe from any thread."""
        with self._history_lock:
            self._history.take(item)
        # When a device fails, ALSA writes straight to the terminal.
        self._smudged |= isinstance(item, Notice) and item.type == "source"

    def leave(self) -> None:
        """Safe from any thread, and from a signal handler."""
        self._leaving = True

    def compose(self) -> ComposeResult:
        yield from (Static(id=name) for name in ("heading", "advice", "meters"))
        yield Horizontal(Static(id="spectra"), Static(id="environments"))
        yield Static(id="footer")

    def on_mount(self) -> None:
        self.set_interval(_REDRAW_S, self._redraw)

    def action_pause(self) -> None:
        self._paused = not self._paused

    def _redraw(self) -> None:
        if self._leaving:
            self.exit()
        parts = {part.id: part for part in self.query(Static)}
        if not parts:  # the view is closing
            return
        history, width = self._history, parts["heading"].size.width
        with self._history_lock:
            texts = {"heading": drawing.heading(history, self._source, self._paused, width)}
            if not self._paused:
                texts |= {
                    "advice": drawing.advice(history),
                    "meters": drawing.meters(history, width),
                    "spectra": drawing.spectra(history, *parts["spectra"].size),
                    "environments": drawing.environments(history, *parts["environments"].size),
                    "footer": drawing.footer(history, width),
                }
        for name, text in texts.items():
            parts[name].update(text, layout=False)
        if self._smudged:
            self._smudged = False
            self.screen.refresh()

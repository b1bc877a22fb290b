"""A command line, typed into a terminal of its own."""

import os
import re
import select
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

from tests.rigs.server import COMPILE_S


class Typed:
    def __init__(self, process, terminal):
        self.process, self._terminal, self.shown = process, terminal, ""

    def wait_for(self, pattern):
        """Whether the terminal showed this before the command ended."""
        deadline = time.monotonic() + COMPILE_S
        while not re.search(pattern, self.shown):
            left = max(0, deadline - time.monotonic())
            assert select.select([self._terminal], [], [], left)[0], self.shown
            data = b""
            with suppress(OSError):  # Linux's way to say that the other side has closed
                data = os.read(self._terminal, 2**16)
            if not data:
                return False
            self.shown += data.decode(errors="replace")
        return True

    def press_ctrl_c(self):
        os.write(self._terminal, b"\x03")

    def status(self):
        self.wait_for("(?!)")
        return self.process.wait(COMPILE_S)


@contextmanager
def typed(line, **options):
    ours, theirs = os.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    command = ["bash", "-o", "pipefail", "-c", line]  # which takes the terminal as its session's
    process = subprocess.Popen(command, start_new_session=True, **streams, **options)
    os.close(theirs)
    try:
        yield Typed(process, ours)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        os.close(ours)

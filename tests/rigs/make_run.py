"""`make run`, with this script's arguments, must serve the monitor. It needs nothing installed."""

import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

PATIENCE_S = 900  # it installs, and then compiles


def stop():
    with suppress(ProcessLookupError):
        os.killpg(make.pid, signal.SIGTERM)


def address():
    for line in make.stderr:
        print(line, end="", file=sys.stderr)
        if found := re.match(r"The monitor is at (\S+)", line):
            return found[1]
    sys.exit("make run: it ended, or ran out of time, before the monitor was up")


command = ["make", "--silent", "run", "ARGS=--no-browser --port 0", *sys.argv[1:]]
with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as make:
    (deadline := threading.Timer(PATIENCE_S, stop)).start()
    try:
        assert b"<html" in build_opener(ProxyHandler({})).open(address(), timeout=60).read()
    finally:
        deadline.cancel()
        stop()
print("make run: the monitor served its page")

"""Whether the monitor's page keeps up with 100 frames/s at flat memory.

    python -m benchmarks.monitor [--minutes 10]

Headless Chromium plays the sample through a real server and draws it without a GPU. Its peer is the
clock: the frames that reach the page, over the frames that are due.
"""

import argparse
import time

import numpy as np
import psutil

from streamfe.frames import FRAME_RATE
from tests.rigs.browser import chromium, monitor_page
from tests.rigs.server import serve

READINGS = 20
# Counts from outside the page's own code.
COUNTERS = """
    window.counts = { frames: 0, drawings: 0 };
    window.WebSocket = class extends WebSocket {
        constructor(...given) {
            super(...given);
            this.addEventListener("message", ({ data }) => {
                if (data.byteLength) counts.frames += new DataView(data).getUint32(4, true);
            });
        }
    };
    const { putImageData } = CanvasRenderingContext2D.prototype;
    CanvasRenderingContext2D.prototype.putImageData = function (...given) {
        if (this.canvas.id === "heard") counts.drawings++;
        putImageData.apply(this, given);
    };
"""


def read(page, tools, browser_tools):
    tools.send("HeapProfiler.collectGarbage")
    heap = tools.send("Runtime.getHeapUsage")
    metrics = {m["name"]: m["value"] for m in tools.send("Performance.getMetrics")["metrics"]}
    processes = browser_tools.send("SystemInfo.getProcessInfo")["processInfo"]
    renderers = [psutil.Process(p["id"]) for p in processes if p["type"] == "renderer"]
    return {
        **page.evaluate("({ ...counts, seconds: performance.now() / 1000 })"),
        "heap_mb": (heap["usedSize"] + heap["backingStorageSize"]) / 1e6,
        "renderer_mb": max(process.memory_info().rss for process in renderers) / 1e6,
        "nodes": tools.send("Memory.getDOMCounters")["nodes"],
        "cpu_s": sum(process["cpuTime"] for process in processes),
        "script_s": metrics["ScriptDuration"],
        "latency_ms": float(page.inner_text("#latency-value").replace("–", "nan")),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    minutes = parser.parse_args().minutes
    with (
        serve() as server,
        chromium() as browser,
        monitor_page(browser, server.url, script=COUNTERS) as page,
    ):
        sessions = page.context.new_cdp_session(page), browser.new_browser_cdp_session()
        sessions[0].send("Performance.enable", {"timeDomain": "threadTicks"})
        page.select_option("#noise", "hiss")
        time.sleep(30)  # until the page's history is full
        readings = [read(page, *sessions)]
        for _ in range(READINGS):
            time.sleep(60 * minutes / READINGS)
            readings.append(read(page, *sessions))
            print("  ".join(f"{name} {value:.1f}" for name, value in readings[-1].items()))
        lost = page.inner_text("#lost-value")

    series = {name: np.array([reading[name] for reading in readings]) for name in readings[0]}
    gained = {name: values[-1] - values[0] for name, values in series.items()}
    seconds = gained["seconds"]
    print(f"\n{gained['frames']} frames in {seconds:.0f} s, lost audio: {lost}")
    print(f"frames received / frames due   {gained['frames'] / (FRAME_RATE * seconds):.4f}")
    print(f"drawings per second            {gained['drawings'] / seconds:.1f}")
    print(f"median latency                 {np.nanmedian(series['latency_ms']):.0f} ms")
    print(f"CPU in the page's scripts      {gained['script_s'] / seconds:.0%} of a core")
    print(f"CPU in the whole browser       {gained['cpu_s'] / seconds:.0%} of a core")
    for name in ("heap_mb", "renderer_mb", "nodes"):
        first, last = np.median(series[name][:5]), np.median(series[name][-5:])
        print(f"{name:<30} {first:.1f} at first, {last:.1f} at last ({last / first:.2f} ×)")


if __name__ == "__main__":
    main()

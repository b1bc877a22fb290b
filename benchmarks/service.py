"""What a stream costs the server, and how it holds up under load. Linux only; all on loopback.

    python -m benchmarks.service cost       CPU per second of audio, against an app that only echoes
    python -m benchmarks.service eager      messages a second for 50 clients that never wait
    python -m benchmarks.service live       300 real-time streams, alone and beside bulk work
    python -m benchmarks.service voice      how many cleaned streams keep a p99 under 50 ms
    python -m benchmarks.service cold       such streams, while the other presets are compiled
    python -m benchmarks.service soak       memory while connections come and go

The server is pinned to one core, and the load comes from the others.
"""

import argparse
import asyncio
import io
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import soundfile
import uvloop
from fastapi import FastAPI, WebSocket, WebSocketDisconnect

from benchmarks.load import (
    CORES,
    MESSAGE_S,
    SPEECH,
    STREAM,
    connect,
    cpu_seconds,
    delays,
    latency_ms,
    masked,
    megabytes,
    pinned,
    settle,
    talk,
)
from tests.rigs.cluster import Daemon, redis_server
from tests.rigs.server import free_port, serve

ALLOWED_P99_MS = 50
CLEANING = "&preset=voice&echo=cancel&denoise=learned&channels=2&reference_channel=1"

echo = FastAPI()


@echo.websocket("/v1/stream")
async def echo_stream(websocket: WebSocket):
    await websocket.accept()
    await websocket.send_json({"type": "echoing"})
    with suppress(WebSocketDisconnect):
        while True:
            await websocket.send_bytes(await websocket.receive_bytes())


@contextmanager
def echo_server():
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "benchmarks.service:echo", "--port", port]
    with Daemon([*command, "--log-level=warning", "--ws-per-message-deflate=0"], port) as daemon:
        yield daemon


def cases_before(server):
    queries = {"kaldi-mfcc, before": "&preset=kaldi-mfcc", "robust, before": ""}
    return {name: (server, query) for name, query in queries.items() if server}


async def cost(options):
    with (
        echo_server() as peer,
        serve() as server,
        redis_server() as redis,
        serve("--redis", redis.url) as replica,
        serve(program=[options.before]) if options.before else nullcontext() as earlier,
    ):
        cases = {
            "echo only": (peer, ""),
            "kaldi-mfcc": (server, "&preset=kaldi-mfcc"),
            "robust": (server, ""),
            **cases_before(earlier),
            "voice, with its audio": (server, "&preset=voice"),
            "voice, with echo and denoise": (server, CLEANING),
            "robust, published": (server, "&name={}"),
            "robust, published through Redis": (replica, "&name={}"),
        }
        groups = {}
        for name, (target, query) in cases.items():
            numbers = range(10 if query == CLEANING else 40)
            groups[name] = [await connect(target.port, STREAM + query.format(i)) for i in numbers]
        costs, redis_costs, store = {name: [] for name in cases}, [], pinned(redis.process.pid)
        for _ in range(5):  # in turns, so that all meet the same machine
            for name, (target, _) in cases.items():
                process = pinned(target.process.pid)
                await settle(groups[name])
                before, before_redis = cpu_seconds(process), cpu_seconds(store)
                messages = await talk(groups[name], 1)
                costs[name].append((cpu_seconds(process) - before) / messages)
            redis_costs.append((cpu_seconds(store) - before_redis) / messages)
    print("server CPU for a second of live audio in 20 ms messages (median and range of 5 rounds)")
    for name, rounds in (costs | {"Redis itself": redis_costs}).items():
        low, median, high = 1e3 * np.percentile(rounds, [0, 50, 100]) / MESSAGE_S
        ratio = np.median(np.divide(rounds, costs["echo only"]))
        print(f"  {name:32} {median:5.1f} ms ({low:.1f} to {high:.1f})  {ratio:4.1f} × echo only")


async def eager(options):
    """Each client sends its next 20 ms as soon as the last is answered."""
    with (
        echo_server() as peer,
        serve() as server,
        serve(program=[options.before]) if options.before else nullcontext() as earlier,
    ):
        cases = {
            "echo only": (peer, ""),
            "kaldi-mfcc": (server, "&preset=kaldi-mfcc"),
            "robust": (server, ""),
            **cases_before(earlier),
        }
        groups = {
            name: [await connect(target.port, STREAM + query) for _ in range(50)]
            for name, (target, query) in cases.items()
        }
        for name in cases.keys() - {"echo only"}:
            for client in groups[name]:
                client.speak()  # the first 20 ms get no answer
        rounds = {name: [] for name in cases}
        for _ in range(7):
            for name, clients in groups.items():
                process = pinned(cases[name][0].process.pid)
                sent, cpu, began = (
                    sum(c.sent for c in clients),
                    cpu_seconds(process),
                    time.perf_counter(),
                )
                for client in clients:
                    client.eager = True
                    client.speak()
                await asyncio.sleep(options.seconds or 1)
                took = time.perf_counter() - began
                rounds[name].append(
                    [sum(c.sent for c in clients) - sent, cpu_seconds(process) - cpu]
                    / np.array(took)
                )
                for client in clients:
                    client.eager = False
                await asyncio.sleep(0.1)
    print("20 ms messages a second, for 50 eager clients (median of 7 rounds)")
    for name, results in rounds.items():
        rate, load = np.median(results, axis=0)
        share = np.median(np.divide(results, rounds["echo only"])[:, 0])
        print(f"  {name:20} {rate:6.0f}  {share:4.0%} of echo's rate  server CPU {load:4.0%}")


@contextmanager
def bulk(server, kind):
    """Another process that keeps the server as busy as it may."""
    command = [sys.executable, "-m", "benchmarks.service", "bulk", "--url", server.url, "--kind"]
    with subprocess.Popen([*command, kind], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield
        finally:
            process.terminate()


async def flood(options):
    # It may share a core with the live clients, whose own delays would count against the server.
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    import httpx

    from streamfe_clients.client import Stream

    audio, file = np.tile(SPEECH, 25), io.BytesIO()
    soundfile.write(file, audio, 16000, format="FLAC")
    print("started", flush=True)
    with suppress(TimeoutError):
        async with asyncio.timeout(options.seconds or 600):
            while options.kind == "upload":
                async with httpx.AsyncClient(trust_env=False, timeout=None) as http:
                    answer = await http.post(f"{options.url}/v1/extract", content=file.getvalue())
                    answer.raise_for_status()
            while True:
                async with Stream(options.url, 16000, preset=options.kind) as stream:
                    async for _ in stream.process([audio]):
                        pass


async def live(options):
    seconds = options.seconds or 20
    with serve() as server:
        process = pinned(server.process.pid)
        empty = megabytes(process)
        clients = [await connect(server.port) for _ in range(options.streams)]
        await talk(clients, 2)
        each = (megabytes(process) - empty) / len(clients)
        print(f"{len(clients)} real-time streams of robust on one core, {seconds:g} s a row")
        print(f"  memory: {empty:.0f} MB, and {each:.2f} MB a stream")
        for kind in (None, "upload", "robust", "qss-mfcc"):
            with bulk(server, kind) if kind else nullcontext():
                await settle(clients)
                cpu, began = cpu_seconds(process), time.perf_counter()
                own = time.process_time()
                frames = server.metric("streamfe_frames_total")
                messages = await talk(clients, seconds)
                took = time.perf_counter() - began
                load = (cpu_seconds(process) - cpu) / took
                own = (time.process_time() - own) / took
                extra = server.metric("streamfe_frames_total") - frames - 2 * messages
            beside = {None: "alone", "upload": "beside uploads"}.get(kind, f"beside bulk {kind}")
            print(
                f"  {beside:22} {delays(clients)}  CPU {load:4.0%}  clients' CPU {own:4.0%}"
                + (f"  bulk at {extra / 100 / took:.0f}× real time" if kind else "")
            )


async def voice(options):
    """Adds streams, a fifth of a core's worth at a time, until two steps in a row are too slow."""
    seconds, clients = options.seconds or 5, []

    async def holds(count):
        """Whether the server keeps up with so many streams, and the share of its core in use."""
        while len(clients) < count:
            clients.append(await connect(server.port, STREAM + CLEANING))
        for _ in range(2):  # the filter costs nothing until a new stream's echo is found
            await settle(clients)
        cpu, began = cpu_seconds(process), time.perf_counter()
        await talk(clients, seconds)
        load = (cpu_seconds(process) - cpu) / (time.perf_counter() - began)
        found = sum(client.found_echo for client in clients)
        print(f"  {count:4} streams  {delays(clients)}  CPU {load:4.0%}  echo found in {found}")
        is_whole = all(client.whole for client in clients)
        return is_whole and latency_ms(clients, 99) < ALLOWED_P99_MS, load

    with serve() as server:
        process = pinned(server.process.pid)
        print(f"voice with echo=cancel and denoise=learned, in 20 ms messages, {seconds:g} s a row")
        is_held, load = await holds(few := min(8, options.streams))
        most, misses, memory = few * is_held, 0, megabytes(process)
        counts = {
            min(round(tenths / 10 * few / load), options.streams) for tenths in range(6, 31, 2)
        }
        for count in sorted(count for count in counts if count > few):
            is_held, _ = await holds(count)
            most, misses = (count, 0) if is_held else (most, misses + 1)
            if misses == 2:
                break
        if added := len(clients) - few:
            print(f"  memory: {(megabytes(process) - memory) / added:.2f} MB a stream")
    bound = "" if misses else "at least "
    print(f"one core holds {bound}{most} streams with a p99 under {ALLOWED_P99_MS} ms")


async def cold(options):
    """The server starts with no kernels. The compiler's process has to share its core."""
    with (
        tempfile.TemporaryDirectory() as cache,
        serve(env={"NUMBA_CACHE_DIR": cache}, ready=False) as server,
    ):
        clients = [await connect(server.port) for _ in range(options.streams)]
        process = pinned(server.process.pid)
        print(f"{len(clients)} real-time streams of robust on one core")
        for state in ("compiling", "compiled"):
            for compiler in process.children():
                pinned(compiler.pid)
            await settle(clients)
            await talk(clients, options.seconds or 10)
            assert bool(server.events("ready")) == (state == "compiled"), "use fewer --seconds"
            print(f"  {state:22} {delays(clients)}")
            while not server.events("ready"):
                await talk(clients, MESSAGE_S)
                await asyncio.sleep(1)


async def soak(options):
    seconds, visits = options.seconds or 600, 0
    presets = ["robust", "robust&cmn=sliding", "sphinx", "kaldi-fbank", "pncc"]

    async def visitor(port, deadline):
        nonlocal visits
        while time.perf_counter() < deadline:
            number = visits = visits + 1
            path = f"{STREAM}&preset={presets[number % len(presets)]}"
            key = "&key=" + "k" * 16 if number % 4 == 0 else ""
            clients = [await connect(port, f"{path}&name={number}{key}" if number % 2 else path)]
            if number % 2:
                clients.append(await connect(port, f"/v1/streams/{number}?trace={number % 3 // 2}"))
            for _ in range(25 + number % 100):
                clients[0].speak(offset=number)
                await asyncio.sleep(MESSAGE_S)
            ending = [b'{"type":"end"}', b'{"type":"snapshot"}', b"nonsense"][number % 3]
            clients[0].transport.write(masked(1, ending))
            await asyncio.sleep(MESSAGE_S)
            for client in clients:
                client.transport.abort()

    with serve() as server:
        process, deadline = pinned(server.process.pid), time.perf_counter() + seconds
        visitors = asyncio.gather(*(visitor(server.port, deadline) for _ in range(20)))
        for tenth in range(1, 11):
            await asyncio.sleep(seconds / 10)
            print(f"{tenth * seconds / 10:5.0f} s {visits:6} streams {megabytes(process):7.1f} MB")
        await visitors
        await asyncio.sleep(1)
        left = server.metric("streamfe_streams") + server.metric("streamfe_subscribers")
        print(f"connections left: {left:.0f}; open files: {process.num_fds()}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, eager, live, voice, cold, soak)}
    parts["bulk"] = flood
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts, nargs="?", default="cost")
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--streams", type=int, default=300)
    parser.add_argument("--before", help="for cost and eager: another release's streamfe command")
    parser.add_argument("--url", help=argparse.SUPPRESS)
    parser.add_argument("--kind", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, CORES[:-1] or CORES)
    uvloop.run(parts[arguments.part](arguments))

"""The JavaScript client: packed and installed for Node, and its example page in Chromium."""

import functools
import http.server
import json
import shutil
import subprocess
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfe import FrontEnd
from streamfe.frames import joined
from tests.rigs.browser import chromium, monitor_page
from tests.rigs.cluster import nginx, redis_server
from tests.rigs.manual import ROOT, blocks
from tests.rigs.server import COMPILE_S, PATIENCE_S, free_port, serve
from tests.rigs.sounds import with_echo

PAGE, PACKAGE = ROOT / "docs" / "javascript.md", ROOT / "clients" / "js"
RELEASED = Path(__file__).parents[1] / "fixtures" / "client-a163c8f.tgz"
HOSTS = ("127.0.0.2", "127.0.0.3")

# It sends half of the audio, says so, and sends the rest once it is told to.
PROGRAM = """
import { readFileSync } from "node:fs";
import { once } from "node:events";
import { Stream, Subscription } from "streamfe";

const [url, token] = process.argv.slice(2);
const audio = new Int16Array(new Uint8Array(readFileSync("speech.raw")).buffer);
const settings = { sampleRate: 16000, encoding: "s16le", snapshotSeconds: 3, timed_events: false };
settings.audio = true;
const stream = await Stream.open(url, { ...settings, name: "node é", token });
const subscription = await Subscription.open(url, "node é", { token });

async function gather(client, onRows = () => {}) {
  const [rows, texts, audio] = [[], [], []];
  for await (const item of client) {
    if (item.type !== "frames") texts.push(item);
    else onRows(rows.push(...item.rows().map(({ features }) => [...features])));
    if (item.audio && item.audioStart !== audio.length) throw new Error("the audio jumps");
    for (const sample of item.audio ?? []) audio.push(32768 * sample);
  }
  return { rows, texts, audio };
}

let halfway;
const reached = new Promise((resolve) => (halfway = resolve));
const sent = gather(stream, (count) => count > 700 && halfway());
const results = Promise.all([sent, gather(subscription)]);
for (let at = 0; at < 120000; at += 1000) await stream.send(audio.subarray(at, at + 1000));
await reached;
console.log("halfway");
await once(process.stdin, "data");
process.stdin.destroy();
await stream.send(new Uint8Array(audio.buffer, 240000, 1001));
await stream.send(new Uint8Array(audio.buffer, 241001));
stream.end();
console.log(JSON.stringify(await results));
await Stream.open(url, { sampleRate: 16000, preset: "none", token }).catch(({ code }) => {
  console.log(code);
});
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory, speech):
    """A folder outside the checkout, with the packed client installed."""
    if not shutil.which("npm"):
        pytest.skip("npm is not installed")
    folder = tmp_path_factory.mktemp("node")
    (folder / "package.json").write_text('{"type": "module"}')
    (folder / "clients").symlink_to(PACKAGE.parent)
    install = ["bash", "-c", f"export npm_config_audit=false; {blocks(PAGE, 'sh')[0]}"]
    subprocess.run(install, cwd=folder, check=True, capture_output=True)
    (folder / "program.js").write_text(PROGRAM)
    speech.tofile(folder / "speech.raw")
    return folder


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_node_gets_the_librarys_frames_through_a_replica_that_dies(project, speech, ending):
    port, token = free_port(), "s3cret/+?>>~"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with redis_server() as redis, nginx(HOSTS, port) as proxy:
        flags = ["--redis", redis.url, "--token", token, "--backlog-frames", 3000]
        with (
            serve("--host", HOSTS[0], *flags, port=port, ready=False) as first,
            subprocess.Popen(
                ["node", "program.js", proxy.url, token], cwd=project, **pipes
            ) as node,
        ):
            try:
                assert node.stdout.readline() == "halfway\n"
                with serve("--host", HOSTS[1], *flags, port=port, ready=False):
                    getattr(first, ending)()
                    output, refusal = node.communicate("go\n", COMPILE_S)[0].splitlines()
            finally:
                node.kill()
    front_end = FrontEnd()
    expected = joined([front_end.push(speech), front_end.flush()])
    for result in json.loads(output):
        assert np.array(result["rows"], np.float32).tobytes() == expected.features.tobytes()
        assert result["audio"] == speech.tolist()
        kinds = [text["type"] for text in result["texts"]]
        assert ("reconnected" in kinds, "gap" in kinds, kinds[-1]) == (True, False, "done")
    events = [(t["type"], t["frame"]) for t in json.loads(output)[0]["texts"] if "frame" in t]
    assert events == [(event.type, event.frame) for event in expected.events]
    assert refusal == "bad_option"


def run_in_node(project, program, *arguments):
    (project / "short.js").write_text(program)
    command = ["node", "short.js", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=project, timeout=PATIENCE_S))


# A socket like Node's own, which has no `terminate`, and whose handshake is never answered.
HANGING = """
import { Stream } from "streamfe";
let closed = false;
globalThis.WebSocket = class { readyState = 0; close() { closed = true; } };
const after = setTimeout;
globalThis.setTimeout = (job, milliseconds) => after(job, milliseconds / 1000);
const { code } = await Stream.open("ws://127.0.0.1", { sampleRate: 16000 }).catch((error) => error);
console.log(JSON.stringify([code, closed]));
"""


def test_a_handshake_that_times_out_is_closed(project):
    assert run_in_node(project, HANGING) == ["unreachable", True]


CANCELLING = """
import { readFileSync } from "node:fs";
import { Stream } from "streamfe";
const read = (name) => new Float32Array(new Uint8Array(readFileSync(name)).buffer);
const [heard, played] = [read("heard.raw"), read("played.raw")];
const stream = await Stream.open(process.argv[2], { sampleRate: 16000, preset: "voice", echo: "cancel" });
const [refusals, audio, reports] = [[], [], []];
for (const beside of [{ reference: played.subarray(1) }, { reference: played.map(() => NaN) }, played]) {
  await stream.send(heard, beside).catch(({ message }) => refusals.push(message));
}
await stream.send(heard, { reference: played });
await stream.send(heard.subarray(0, 500));
stream.end();
for await (const item of stream) {
  if (item.type === "echo") reports.push(item);
  for (const sample of item.audio ?? []) audio.push(sample);
}
console.log(JSON.stringify({ refusals, audio, reports }));
"""  # noqa: E501


def test_node_sends_a_reference_and_a_bad_one_does_no_harm(project, server, speech):
    heard, played = (part / np.float32(32768) for part in with_echo(speech[:64000], 16000))
    heard.tofile(project / "heard.raw")
    played.tofile(project / "played.raw")
    result = run_in_node(project, CANCELLING, server.ws_url)
    for words, refusal in zip(["63999 samples", "NaN", "by name"], result["refusals"], strict=True):
        assert words in refusal
    front_end = FrontEnd("voice", echo="cancel")
    parts = [front_end.push(heard, played), front_end.push(heard[:500]), front_end.flush()]
    np.testing.assert_allclose(result["audio"], joined(parts).audio, rtol=0, atol=2**-16)
    assert len(result["reports"]) == 4


OF_THE_SECOND_RELEASE = """
import { readFileSync } from "node:fs";
import { Stream, Subscription } from "./package/streamfe_js/index.js";
const [url, preset] = process.argv.slice(2);
const settings = { sampleRate: 16000, encoding: "s16le", snapshotSeconds: 1, timed_events: false };
const stream = await Stream.open(url, { ...settings, preset, name: preset });
const subscription = await Subscription.open(url, preset);
await stream.send(readFileSync("speech.raw").subarray(0, 96000));
stream.end();
const results = [];
for (const client of [stream, subscription]) {
  const [values, events] = [[], []];
  for await (const item of client) {
    if (item.type === "frames") for (const value of item.features) values.push(value);
    else if ("frame" in item && !item.timed) events.push([item.type, item.frame]);
  }
  results.push([values, events]);
}
console.log(JSON.stringify(results));
"""


@pytest.mark.parametrize("preset", ["robust", "voice"])
def test_the_second_releases_package_publishes_and_subscribes(project, server, speech, preset):
    with tarfile.open(RELEASED) as package:
        for member in package:
            (path := project / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(package.extractfile(member).read())
    front_end = FrontEnd(preset)
    frames = joined([front_end.push(speech[:48000]), front_end.flush()])
    expected = [frames.features.ravel().tolist(), [[e.type, e.frame] for e in frames.events]]
    assert run_in_node(project, OF_THE_SECOND_RELEASE, server.ws_url, preset) == [expected] * 2


def test_the_example_page_hears_an_utterance(speech, tmp_path):
    expect = pytest.importorskip("playwright.sync_api").expect
    soundfile.write(microphone := tmp_path / "microphone.wav", speech, 16000)
    fake = ["--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream"]
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=PACKAGE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{site.server_port}"
        with (
            serve("--allow-origin", origin, ready=False) as server,
            chromium(*fake, f"--use-file-for-fake-audio-capture={microphone}") as browser,
            monitor_page(browser, f"{origin}/example/?server={server.ws_url}") as page,
        ):
            page.click("button")
            expect(page.locator("output")).to_contain_text("utterance_end")
            expect(page.locator("button")).to_be_disabled()  # or a click would start another
            page.goto(f"{origin}/example/?server={server.ws_url}/?preset=none")
            page.click("button")
            expect(page.locator("output")).to_contain_text("preset")
            expect(page.locator("button")).to_be_enabled()
        site.shutdown()
    assert len((PACKAGE / "example" / "index.html").read_text().splitlines()) <= 30


def test_the_docs_example_gets_cleaned_audio(server):
    (example,) = blocks(PAGE, "js")
    example = example.replace('"streamfe"', f'"{server.url}/monitor/client/index.js"')
    example = example.replace("ws://127.0.0.1:8000", server.ws_url)
    with (
        chromium("--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream") as browser,
        monitor_page(browser, f"{server.url}/healthz", ["404"]) as page,
        page.expect_console_message(lambda line: line.text.startswith("Float32Array")),
    ):
        page.add_script_tag(content=example, type="module")

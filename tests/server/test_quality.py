"""Live streams' problems: in the list, the metrics, `streamfe check` and the monitor's page."""

import json
import subprocess
from contextlib import ExitStack, contextmanager
from subprocess import PIPE

import numpy as np
import pytest
import soundfile

from streamfe.quality import check
from streamfe_clients.client import BlockingStream, Notice
from tests.rigs.browser import chromium, monitor_page
from tests.rigs.cluster import redis_server
from tests.rigs.commands import streamfe
from tests.rigs.server import PATIENCE_S, STREAMFE, serve, wait_until
from tests.rigs.sounds import CONDITIONS, at_level, crowd

expect = pytest.importorskip("playwright.sync_api").expect

GOOD, NOISY, MUTED = "The audio looks good.", "It is noisy.", "The input is muted."
FLEET = {"a": GOOD, "<b>": NOISY, "c": MUTED}


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


def speak(stream, samples):
    """Returns once the server has heard it."""
    stream.send(np.asarray(samples, np.float32))
    stream.snapshot()
    next(item for item in stream if isinstance(item, Notice) and item.type == "snapshot")


def publisher(server, name, **options):
    return BlockingStream(server.ws_url, 16000, encoding="f32le", name=name, **options)


@contextmanager
def fleet(server, speech):
    """The noisy one is cleaned, which must not hide what its microphone hears."""
    with ExitStack() as stack:
        for name, title in FLEET.items():
            stream = publisher(server, name, denoise="learned" if title == NOISY else "none")
            speak(stack.enter_context(stream), CONDITIONS[title](speech))
        yield


def listed(server):
    streams = server.get("/v1/streams?quality=1").json()["streams"]
    reports = {each["name"]: each["quality"] or {"problems": []} for each in streams}
    return [(name, [p["code"] for p in each["problems"]]) for name, each in reports.items()]


def counts(server):
    codes = "silent", "noisy", "none", "hum"
    return [server.metric("streamfe_stream_problems", code=code) for code in codes]


WORST_FIRST = [("c", ["silent"]), ("<b>", ["noisy"]), ("a", [])]


def test_streams_are_listed_worst_first_and_counted_by_problem(server, speech):
    with fleet(server, speech):
        assert listed(server) == WORST_FIRST
        assert counts(server) == [1, 1, 1, 0]
        assert all("quality" not in each for each in server.get("/v1/streams").json()["streams"])
        table = streamfe("check", "--url", server.url, "--strict", status=3).stdout
        assert [line.split()[0] for line in table.splitlines()[1:4]] == ["c", "<b>", "a"]
    wait_until(lambda: counts(server) == [0, 0, 0, 0])


def test_another_replica_lists_the_same_problems(speech):
    with (
        redis_server() as redis,
        serve("--redis", redis.url) as first,
        serve("--redis", redis.url, "--check-audio", "none") as second,
        fleet(first, speech),
        publisher(second, "unmeasured") as unmeasured,
    ):
        speak(unmeasured, np.zeros(64000))
        wait_until(lambda: listed(second) == [*WORST_FIRST, ("unmeasured", [])])
        assert counts(second) == [0, 0, 0, 0]


def test_a_followed_stream_gets_the_report_that_its_file_would(server, speech):
    heard = CONDITIONS[NOISY](speech)[:-777]
    command = [*STREAMFE, "check", "--url", server.url, "--name", "late", "--format", "json"]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as process:
        try:
            assert "waiting" in process.stderr.readline()
            with publisher(server, "late") as stream:
                stream.send(heard[:777])
                assert "following" in process.stderr.readline()
                list(stream.process([heard[777:]]))
            [report] = json.loads(process.communicate(timeout=PATIENCE_S)[0])["recordings"]
        finally:
            process.kill()
    assert report == {"recording": "late", **check(heard).to_dict(), "notices": []}


def test_the_page_lists_the_streams_and_opens_the_one_that_is_clicked(browser, server, speech):
    with fleet(server, speech), monitor_page(browser, server.url) as page:
        expect(page.locator("#fleet-rows button")).to_have_text(["c", "<b>", "a"])
        expect(page.locator("#fleet-rows td:nth-child(2)")).to_have_text(
            ["silent", "noisy", "none"]
        )
        expect(page.locator("#fleet-summary")).to_have_text("2 of 3 have problems")
        page.get_by_role("button", name="<b>").click()
        expect(page.locator("#fleet-rows [aria-current=true] button")).to_have_text("<b>")


def test_the_page_names_a_crowd_within_5_s_of_audio_and_clears_it(browser, server, real_speech):
    voice = at_level(np.concatenate(real_speech), -26)
    clean, spoilt, again = np.split(voice[: 18 * 16000], [8 * 16000, 13 * 16000])
    with (
        publisher(server, "desk") as stream,
        monitor_page(browser, f"{server.url}/?stream=desk") as page,
    ):
        expect(page.locator("#about")).to_contain_text("Published")
        noise = crowd(voice, -31)[: len(spoilt)]
        for samples, title in (clean, GOOD), (spoilt + noise, NOISY), (again, GOOD):
            speak(stream, samples)
            expect(page.locator("#advice strong")).to_have_text(title)


def test_the_page_says_when_a_files_channels_cancel(browser, server, speech, tmp_path):
    soundfile.write(tmp_path / "miswired.wav", np.column_stack([speech, -speech]), 16000)
    with monitor_page(browser, server.url) as page:
        expect(page.locator("#status")).to_have_text("Live")
        page.set_input_files("input[type=file]", tmp_path / "miswired.wav")
        expect(page.locator("#advice strong")).to_have_text("The channels cancel each other.")

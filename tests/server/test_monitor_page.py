"""The monitor's page, in real Chromium against a real server. Any console error fails a test."""

import base64
import io
import re
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import soundfile

from streamfe import PRESETS, Config, Frames, FrontEnd, extract
from streamfe_clients.client import BlockingStream, Notice
from tests.rigs.browser import PHONE, chromium, monitor_page, pixels
from tests.rigs.recordings import needs_ffmpeg, recording
from tests.rigs.server import serve, wait_until
from tests.rigs.sounds import CONDITIONS, piano, tone

expect = pytest.importorskip("playwright.sync_api").expect

MARKUP = "<img src=x onerror=alert(1)>/?#"
# Chromium itself logs a request that fails, which a page cannot prevent.
NETWORK_ERRORS = ("net::ERR_", "WebSocket connection to", "status of 503")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    microphone = tmp_path_factory.mktemp("browser") / "microphone.wav"
    soundfile.write(microphone, tone(2000, 2, rate=48000), 48000)
    with chromium(
        "--use-fake-device-for-media-stream",
        "--use-fake-ui-for-media-stream",
        f"--use-file-for-fake-audio-capture={microphone}",
    ) as opened:
        yield opened


@pytest.fixture(scope="module")
def server():
    with serve() as running:
        yield running


@pytest.fixture
def page(browser, server):
    with monitor_page(browser, server.url, color_scheme="dark") as opened:
        expect(opened.locator("#status")).to_have_text("Live")
        yield opened


@contextmanager
def published(browser, server, name="desk", page_settings=None, **options):
    """A page that watches a stream, and a function that speaks into that stream at full speed."""
    with (
        BlockingStream(server.ws_url, 16000, encoding="f32le", name=name, **options) as stream,
        monitor_page(browser, server.url, color_scheme="dark", **page_settings or {}) as page,
    ):
        expect(page.locator("#stream option")).to_have_text([name])
        page.get_by_label("Stream", exact=True).click()
        expect(page.locator("#about")).to_contain_text("Published")

        def speak(samples, gap=False):
            if gap:
                stream.mark_gap()
            stream.send(np.asarray(samples, np.float32))
            stream.snapshot()  # its answer comes after the frames
            for item in stream:
                if isinstance(item, Notice) and item.type == "snapshot":
                    return

        yield page, speak


def brightness(page, canvas):
    """(bands, frames), lowest band first. In the dark theme, brighter is louder."""
    return pixels(page, canvas)[::-1, :, :3].sum(axis=2)


def loudest_hz(page, frames=slice(-20, None)):
    """Read from the picture, by the mel scale of the default preset: 25 bands, 130 to 6800 Hz."""
    picture = brightness(page, "heard")[:, frames].mean(axis=1)
    mels = np.linspace(np.log1p(130 / 700), np.log1p(6800 / 700), 27)[1:-1]
    return 700 * np.expm1(mels[picture.argmax()]) if len(picture) == 25 else 0


def wait_for_tone(page, hz):
    wait_until(lambda: loudest_hz(page) == pytest.approx(hz, rel=0.08))


def encode(samples, rate, container="WAV"):
    soundfile.write(file := io.BytesIO(), samples, rate, format=container)
    return file.getvalue()


def download(page):
    expect(page.locator("#download")).to_be_enabled()
    with page.expect_download() as started:
        page.keyboard.press("d")
    return np.load(started.value.path())


def test_the_pixels_follow_a_published_stream(browser, server):
    with published(browser, server) as (page, speak):
        speak(np.concatenate([tone(500, 1), np.zeros(16000), tone(4000, 1, level_db=-40)]))
        wait_for_tone(page, 4000)
        wait_until(lambda: (pixels(page, "heard")[0, :, 3] > 0).sum() == 298)
        assert loudest_hz(page, slice(-280, -220)) == pytest.approx(500, rel=0.08)
        heard = brightness(page, "heard")
        assert np.ptp(heard[:, -180:-120]) == 0
        assert heard[:, -150].max() < heard[:, -50].max()
        expect(page.locator("#level-value")).to_have_text("−40")
        expect(page.locator("#preset")).to_be_disabled()


def test_download_gives_the_very_frames_and_pause_holds_them(browser, server, speech):
    audio = speech[:48000] / np.float32(32768)
    expected = extract(audio, 16000, "kaldi-mfcc")
    with published(browser, server, preset="kaldi-mfcc") as (page, speak):
        speak(audio)
        wait_until(lambda: (pixels(page, "heard")[0, :, 3] > 0).sum() == len(expected))
        page.keyboard.press("Space")
        expect(page.locator("#status")).to_have_text("Paused")
        picture = pixels(page, "heard")
        speak(tone(1000, 1), gap=True)
        expect(page.locator("#advice")).to_contain_text("audio was lost")
        np.testing.assert_array_equal(pixels(page, "heard"), picture)
        np.testing.assert_array_equal(download(page), expected)
        page.keyboard.press("Space")
        expect(page.locator("#lost-value")).to_have_text("1")
        wait_until(lambda: len(download(page)) == len(expected) + 100)


def test_a_float16_stream_is_read_exactly(browser, server, speech):
    audio = speech[:16000] / np.float32(32768)
    expected = extract(audio, 16000, "kaldi-mfcc").astype(np.float16)
    with published(browser, server, preset="kaldi-mfcc", dtype="float16") as (page, speak):
        speak(audio)
        expect(page.locator("#download")).to_be_enabled()
        wait_until(lambda: len(download(page)) == len(expected))
        np.testing.assert_array_equal(download(page), expected)


def test_advice_names_what_is_wrong(browser, server, speech):
    with published(browser, server) as (page, speak):
        for title, make in CONDITIONS.items():
            speak(make(speech))
            expect(page.locator("#advice strong")).to_have_text(title)


def test_the_probability_of_speech_is_drawn(browser, server, speech):
    with published(browser, server) as (page, speak):
        speak(np.r_[piano(5), speech[:80000] / 32768])

        def heights():
            filled = (pixels(page, "probability")[..., 3] > 0).mean(axis=0)
            return [half.mean() for half in np.array_split(filled, 2)]

        wait_until(lambda: heights()[0] < 0.15 < 0.4 < heights()[1])


def test_the_chosen_environment_follows_the_sample(page):
    expect(page.locator("#chosen")).to_have_text(re.compile(r"^[a-z]"))
    expect(page.locator("#chosen")).not_to_contain_text("telephone")
    page.check("#telephone")
    page.select_option("#noise", "hiss")
    expect(page.locator("#chosen")).to_contain_text("telephone")
    expect(page.locator("#earlier")).to_contain_text("Earlier: ")
    expect(page.locator("#ranking [aria-current=true]")).to_contain_text("telephone")
    distortions = [float(text) for text in page.locator("#ranking data").all_inner_texts()]
    assert distortions == sorted(distortions)
    assert len(distortions) == len(FrontEnd().environments)
    heard = brightness(page, "heard")[:, -50:].mean(axis=1)
    assert heard[-1] < heard[15] / 2  # 6 kHz is outside the telephone's band, and 2.5 kHz inside


def test_the_browsers_microphone_is_sent_unprocessed(page):
    page.keyboard.press("2")
    wait_for_tone(page, 2000)
    granted = "gain control off, noise suppression off, echo cancellation off"
    expect(page.locator("#about")).to_contain_text(granted)
    expect(page.locator("#level-value")).to_have_text("−20")


def test_without_https_the_page_explains_why_there_is_no_microphone(browser, server):
    insecure = "delete Navigator.prototype.mediaDevices"
    with monitor_page(browser, server.url, script=insecure) as page:
        expect(page.locator("#status")).to_have_text("Live")
        page.get_by_label("Microphone").click()
        expect(page.locator("#advice")).to_contain_text("only over HTTPS or on localhost")


def test_a_file_can_be_dropped_or_chosen(page):
    right_only = np.stack([np.zeros(44100), tone(1000, 1, rate=44100)], axis=1)
    page.evaluate(
        """([name, text]) => {
            const dataTransfer = new DataTransfer();
            const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
            dataTransfer.items.add(new File([bytes], name));
            document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
        }""",
        [MARKUP, base64.b64encode(encode(right_only, 44100)).decode()],
    )
    wait_for_tone(page, 1000)
    expect(page.locator("#about")).to_contain_text(MARKUP)

    page.set_input_files("#file", {"name": "a.wav", "mimeType": "audio/wav", "buffer": b"words"})
    expect(page.locator("#advice")).to_contain_text("finds no audio")
    long = encode(np.zeros(31 * 60 * 8000, np.int16), 8000, "FLAC")
    page.set_input_files("#file", {"name": "a.flac", "mimeType": "audio/flac", "buffer": long})
    expect(page.locator("#advice")).to_contain_text("up to 400 MB and 30 minutes")
    chosen = {"name": "b.wav", "mimeType": "audio/wav", "buffer": encode(tone(3000, 1, 8000), 8000)}
    page.set_input_files("#file", chosen)
    wait_for_tone(page, 3000)


def test_every_preset_and_compensation_is_offered_and_drawn(page):
    def choose(control, value):
        with page.expect_websocket() as opened:
            page.select_option(control, value)
        assert f"{control[1:]}={value}" in opened.value.url
        opened.value.wait_for_event("framereceived", lambda data: isinstance(data, bytes))
        return parse_qs(urlsplit(opened.value.url).query)

    methods = Config.model_json_schema()["properties"]["compensation"]["enum"]
    expect(page.locator("#compensation option")).to_have_text(methods)
    expect(page.locator("#preset option")).to_have_text(list(PRESETS))
    for method in methods:
        choose("#compensation", method)
    assert choose("#preset", "neural-2")["detector"] == ["learned"]  # its features depend on it
    assert choose("#preset", "kaldi-fbank")["detector"] == ["learned-2"]
    choose("#detector", "energy")
    choose("#rasta", "bandpass")
    choose("#cmn", "sliding")
    wait_until(lambda: len(pixels(page, "delivered")) == 80)
    assert download(page).shape[1] == 80

    expect(page.locator("#dimension")).to_contain_text("80 values")
    expect(page.locator("#compensation option")).to_have_text(["none"])  # it has no model


def test_a_change_of_preset_ends_a_pause_so_that_the_download_is_the_new_presets(page):
    expect(page.locator("#download")).to_be_enabled()
    page.click("#pause")
    page.select_option("#preset", "kaldi-fbank")
    with page.expect_download() as started:
        page.click("#download")  # which waits until it is enabled
    assert np.load(started.value.path()).shape[1] == 80


def test_a_shortcut_leaves_the_focused_list_alone(page):
    page.select_option("#deltas", "2")
    page.focus("#deltas")
    page.keyboard.press("1")
    expect(page.get_by_label("Sample")).to_be_focused()
    expect(page.locator("#deltas")).to_have_value("2")


def test_a_piano_is_not_called_speech_by_a_detector_that_cannot_tell(browser, server):
    with published(browser, server, preset="whisper") as (page, speak):
        speak(np.r_[np.random.default_rng(0).normal(0, 1e-4, 16000), piano(4)])
        expect(page.locator("#advice strong")).to_have_text("Sound, but no speech.")
        assert not re.search("(?i)speech|utterance", page.inner_text("#timeline"))
        assert page.url.endswith("/?stream=desk")
        page.keyboard.press("1")
        assert "stream" not in page.url


def test_a_revoked_permission_is_named_and_can_be_tried_again(browser, server):
    """Chromium's fake device is never revoked, so the script does what the browser would."""
    script = """
        const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
        navigator.mediaDevices.getUserMedia = async (wish) => (window.granted = await open(wish));
        navigator.permissions.query = async () => ({ state: "denied" });
    """
    with monitor_page(browser, server.url, script=script) as page:
        expect(page.locator("#status")).to_have_text("Live")
        page.keyboard.press("2")
        expect(page.locator("#about")).to_contain_text("Browser microphone")
        page.evaluate("granted.getAudioTracks()[0].dispatchEvent(new Event('ended'))")
        expect(page.locator("#advice")).to_contain_text("permission to use it was taken away")
        page.get_by_role("button", name="Try again").click()
        expect(page.locator("#status")).to_have_text("Live")


@needs_ffmpeg
def test_a_codec_that_the_browser_lacks_is_named(page):
    file = {"name": "a.m4a", "mimeType": "audio/mp4", "buffer": recording("-c:a alac -f ipod")}
    page.set_input_files("#file", file)
    expect(page.locator("#advice")).to_contain_text("Apple Lossless")


def test_advice_has_the_contrast_that_wcag_asks_for(page):
    colours = page.evaluate(
        """() => ["light", "dark"].flatMap((theme) => ["plain", "good", "warn", "bad"].map(tone => {
            const advice = document.getElementById("advice");
            [document.documentElement.dataset.theme, advice.dataset.tone] = [theme, tone];
            advice.style.transition = "none";
            const [text, box] = [advice.firstChild, advice].map((node) => getComputedStyle(node));
            return [text.color, box.backgroundColor].map((fillStyle) => {
                const canvas = new OffscreenCanvas(1, 1).getContext("2d");
                Object.assign(canvas, { fillStyle }).fillRect(0, 0, 1, 1);
                return [...canvas.getImageData(0, 0, 1, 1).data.slice(0, 3)];
            });
        }))"""
    )
    srgb = np.array(colours) / 255
    linear = np.where(srgb <= 0.04045, srgb / 12.92, ((srgb + 0.055) / 1.055) ** 2.4)
    luminance = linear @ [0.2126, 0.7152, 0.0722] + 0.05
    assert (luminance.max(axis=1) / luminance.min(axis=1)).min() >= 4.5


def test_markup_in_names_stays_text(browser, server, speech):
    def rename_environments(page):
        def relay(socket):
            upstream = socket.connect_to_server()
            upstream.on_message(
                lambda data: socket.send(
                    data.replace('"clean"', f'"{MARKUP}"') if isinstance(data, str) else data
                )
            )

        page.route_web_socket(re.compile("/v1/streams/"), relay)

    options = {"compensation": "imfcdcn", "page_settings": {"prepare": rename_environments}}
    with published(browser, server, MARKUP, **options) as (page, speak):
        speak(speech[:32000] / 32768)
        expect(page.locator("#ranking")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 1  # the logo


def test_the_page_recovers_from_a_server_restart(browser):
    with serve(ready=False) as first, monitor_page(browser, first.url, NETWORK_ERRORS) as page:
        expect(page.locator("#status")).to_have_text("Live")
        first.kill()
        expect(page.locator("#status")).to_have_text("Not connected")
        with serve(port=first.port, ready=False):
            expect(page.locator("#status")).to_have_text("Live")
            picture = pixels(page, "heard")
            wait_until(lambda: (pixels(page, "heard") != picture).any())
            expect(page.locator("#lost-value")).to_have_text("none")  # the client replayed it


def test_a_stream_in_the_address_is_waited_for(browser, server):
    with monitor_page(browser, f"{server.url}/?stream=late", color_scheme="dark") as page:
        expect(page.locator("#advice")).to_contain_text("Nobody is publishing")
        with BlockingStream(server.ws_url, 16000, encoding="f32le", name="late") as stream:
            expect(page.locator("#status")).to_have_text("Live")
            stream.send(tone(1000, 1))
            wait_for_tone(page, 1000)
            stream.end()
            assert any(isinstance(item, Frames) for item in list(stream))
        expect(page.locator("#status")).to_have_text("Ended")
        page.wait_for_event("websocket").wait_for_event("close")  # it has looked for it again
        page.wait_for_timeout(500)
        assert page.inner_text("#status") == "Ended"


def test_the_page_asks_for_a_token(browser):
    token = "s3cret/+?>>~"
    with (
        serve("--token", token, ready=False) as server,
        monitor_page(browser, server.url, ["status of 401"]) as page,
    ):
        for attempt, hint in (("wrong", "this tab only"), (token, "refused")):
            expect(page.locator("#token-hint")).to_contain_text(hint)
            page.fill("#token", attempt)
            page.keyboard.press("Enter")
        expect(page.locator("#download")).to_be_enabled()
        page.reload()
        expect(page.locator("#download")).to_be_enabled()
        assert token not in server.logs()


def test_themes_and_phone_width(page):
    def background():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    dark = background()
    page.keyboard.press("t")
    assert background() != dark
    for width in (320, PHONE["width"], 700, 1000):
        page.set_viewport_size({**PHONE, "width": width})
        assert page.evaluate("document.documentElement.scrollWidth") <= width

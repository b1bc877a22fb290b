"""Cleaning in the monitor. Chromium plays into a sound server, whose output is its microphone."""

import subprocess

import numpy as np
import pytest

from tests.rigs.browser import chromium, monitor_page
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import wait_until

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow

# Notes the power and length of whatever the page plays.
EAVESDROP = """
    window.played = [];
    const start = AudioBufferSourceNode.prototype.start;
    AudioBufferSourceNode.prototype.start = function (...times) {
        const samples = this.buffer.getChannelData(0);
        const power = samples.reduce((sum, x) => sum + x * x, 0) / samples.length;
        played.push([power, this.buffer.duration]);
        return start.apply(this, times);
    };
"""


@pytest.fixture(scope="module")
def browser():
    with pulse_microphone() as pulse:
        # Chromium lists no monitor of a sink as a microphone, so that is given another name.
        for command in (
            "load-module module-remap-source master=mic.monitor source_name=room",
            "set-default-source room",
        ):
            subprocess.run(["pactl", *command.split()], env=pulse.env, check=True)
        settings = {"env": pulse.env, "ignore_default_args": ["--mute-audio"]}
        with chromium("--use-fake-ui-for-media-stream", **settings) as opened:
            yield opened


def number(page, name):
    text = page.inner_text(f"#{name}-value").replace("−", "-")
    return np.nan if text == "–" else float(text)


def listen(page, side, seconds):
    """The level in dB of what the page plays next."""
    page.get_by_label(side, exact=True).click()
    page.evaluate("played.splice(0, played.length - 1)")
    wait_until(lambda: sum(length for _, length in page.evaluate("played")) >= seconds)
    power, length = np.transpose(page.evaluate("played"))
    return 10 * np.log10(np.average(power, weights=length) + 1e-12)


def test_a_voice_from_the_loudspeaker_is_cancelled_and_can_be_replayed(browser, server):
    with monitor_page(browser, server.url, script=EAVESDROP) as page:
        expect(page.locator("#status")).to_have_text("Live")
        page.keyboard.press("2")
        expect(page.locator("#about")).to_contain_text("echo cancellation off")
        page.check("#voice")
        expect(page.locator("#echo")).to_have_value("cancel")
        wait_until(lambda: number(page, "removed") > 10 and 0 <= number(page, "delay") < 500)
        page.wait_for_timeout(4000)
        before, after = (listen(page, side, 3) for side in ("Before", "After"))
        assert after < before - 10
        assert before > -40


def test_the_samples_simulated_echo_is_found_and_both_sides_are_heard(browser, server):
    with monitor_page(browser, server.url, script=EAVESDROP) as page:
        expect(page.locator("#status")).to_have_text("Live")
        page.check("#simulated-echo")
        wait_until(lambda: number(page, "delay") == pytest.approx(80, abs=15))
        expect(page.locator("#key-input")).to_be_visible()
        assert min(listen(page, side, 1.5) for side in ("Before", "After")) > -60

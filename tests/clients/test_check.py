"""`streamfe check` on files, folders, Kaldi directories and the microphone."""

import csv
import io
import json
import subprocess

import numpy as np
import pytest
import soundfile

from streamfe.data import SAMPLE
from tests.rigs.browser import chromium
from tests.rigs.commands import refusal, streamfe
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import COMPILE_S, STREAMFE
from tests.rigs.sounds import at_level, hiss

MARKUP, FORMULA = "<img src=x onerror=alert(1)>", '=SUM(1,2)\r"x"'


@pytest.fixture(scope="module")
def voice(speech):
    return at_level(speech[:128_000], -26)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, voice):
    folder = tmp_path_factory.mktemp("recordings")
    soundfile.write(folder / "good.flac", voice, 16000)
    soundfile.write(folder / f"{MARKUP}.wav", voice + hiss(len(voice), -34), 16000)
    soundfile.write(folder / f"{FORMULA}.wav", voice + hiss(len(voice), -26), 16000)
    (folder / "broken.wav").write_bytes(b"RIFF" + bytes(20))
    return folder


def test_the_worst_come_first_and_a_bad_file_does_not_stop_the_rest(folder):
    done = streamfe("check", folder, "--format", "json", status=1)
    document = json.loads(done.stdout)
    found = [(r["recording"], [p["code"] for p in r["problems"]]) for r in document["recordings"]]
    assert found == [(FORMULA, ["noisy"]), (MARKUP, ["noisy"]), ("good", [])]
    assert (document["version"], document["errors"][0]["recording"]) == (1, "broken")
    assert "2 of 3 have problems, and 1 could not be read" in done.stderr


def test_names_stay_text_in_csv(folder, tmp_path):
    streamfe("check", folder, "-o", tmp_path / "out.csv", status=1)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_bytes().decode(), "")))
    assert [row["recording"] for row in rows] == ["'" + FORMULA, MARKUP, "good", "broken"]
    assert [row["problems"] for row in rows] == ["noisy", "noisy", "", ""]
    assert float(rows[0]["snr_db"]) == pytest.approx(0, abs=4)
    assert rows[-1]["error"]


def test_the_page_has_plots_needs_no_network_and_keeps_names_text(folder, tmp_path):
    streamfe("check", folder, "-o", report := tmp_path / "out.html", status=1)
    with chromium() as browser:
        page, asked = browser.new_page(offline=True), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(report.as_uri())
        assert MARKUP in page.locator("h2").all_inner_texts()
        assert page.locator("img, script").count() == 0
        assert page.locator("svg").count() == 3
        picture = page.locator("image").first.get_attribute("href")
        decoded = "src => (i = new Image(), i.src = src, i.decode().then(() => i.naturalHeight))"
        assert page.evaluate(decoded, picture) == 80
    assert [url for url in asked if not url.startswith("data:")] == [report.as_uri()]


def test_problems_fail_a_script_only_when_asked(folder):
    noisy = folder / f"{MARKUP}.wav"
    assert "noisy (0:00 to 0:08): It is noisy. Move closer" in streamfe("check", noisy).stdout
    streamfe("check", noisy, "--strict", status=3)
    streamfe("check", noisy, "--fail-on", "clipped,noisy", status=3)
    streamfe("check", noisy, "--fail-on", "clipped")
    assert "looks good" in streamfe("check", folder / "good.flac", "--strict").stdout


def test_each_segment_of_a_kaldi_directory_gets_its_own_report(voice, tmp_path):
    soundfile.write(tmp_path / "call.wav", np.r_[voice, voice / 100], 16000)
    (tmp_path / "wav.scp").write_text(f"call {tmp_path / 'call.wav'}\n")
    (tmp_path / "segments").write_text("near call 0 8\nfar call 8 16\n")
    _, far, near, *_ = streamfe("check", tmp_path).stdout.splitlines()
    assert (far.split()[0], far.split()[-1]) == ("far", "quiet")
    assert (near.split()[0], near.split()[-1]) == ("near", "none")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((SAMPLE, "--mic"), "give one of"),
        ((SAMPLE, "--fail-on", "loud"), "knows no 'loud'"),
        ((SAMPLE, "-o", "out.pdf"), ".json, .csv, .html"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    assert cause in refusal("check", *arguments)


def test_the_microphone_is_checked(voice, tmp_path):
    soundfile.write(tmp_path / "loud.wav", (30 * voice).clip(-1, 1), 16000)
    command = [*STREAMFE, "check", "--mic", "--duration", "5", "--format", "json"]
    with (
        pulse_microphone() as pulse,
        subprocess.Popen(command, env=pulse.env, stdout=subprocess.PIPE) as process,
    ):
        pulse.wait_for_recorder()
        pulse.play(tmp_path / "loud.wav")
        [report] = json.loads(process.communicate(timeout=COMPILE_S)[0])["recordings"]
    assert report["seconds"] == pytest.approx(5, abs=0.1)
    assert "clipped" in [problem["code"] for problem in report["problems"]]

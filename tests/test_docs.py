"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import typer.main

from streamfe.data import SAMPLE
from streamfe_clients.cli import app
from streamfe_clients.client import BlockingAnnouncements, BlockingSubscription
from tests.rigs.commands import streamfe
from tests.rigs.pulse import pulse_microphone
from tests.rigs.recordings import needs_ffmpeg
from tests.rigs.server import COMPILE_S, STREAMFE, free_port

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def command_lines(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    parts = [part for line in lines for part in re.split(r" [|&]+ ", line)]
    return [shlex.split(p, comments=True)[1:] for p in parts if p.startswith("streamfe ")]


@pytest.fixture
def folder(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "talk.flac")
    return tmp_path


def save_a_stand_in_encoder(path):
    """It has the inputs of icefall's export, and refuses any other type or shape."""
    onnx = pytest.importorskip("onnx")
    text = """<ir_version: 8, opset_import: ["": 17]>
        encoder (float[N, T, 80] x, int64[N] x_lens) => (float[N, T, 80] y) { y = Relu(x) }"""
    onnx.save(onnx.parser.parse_model(text), path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, server, folder):
    (folder / "example.py").write_text(
        "\n".join(blocks(page, "python")).replace("ws://127.0.0.1:8000", server.ws_url)
    )
    source = (folder / "example.py").read_text()
    extras = {"lhotse", "livekit.agents", "onnxruntime", "pipecat", "transformers"}
    for module in (name for name in extras if re.search(rf"(from|import) {name}\b", source)):
        pytest.importorskip(module)
    if "encoder.onnx" in source:
        save_a_stand_in_encoder(folder / "encoder.onnx")
    listens = "Microphone(" in source
    with pulse_microphone() if listens else nullcontext() as rig:
        command, environment = [sys.executable, "example.py"], rig and rig.env
        subprocess.run(command, cwd=folder, env=environment, check=True, timeout=COMPILE_S)


def test_the_readmes_commands_run(server, folder):
    lines = [line for line in command_lines(PAGES[0]) if "talk.flac" in line]
    assert len(lines) >= 3
    for line in lines:
        if line[0] == "transcribe":
            pytest.importorskip("pocketsphinx")
        streamfe(*(word.replace("ws://127.0.0.1:8000", server.ws_url) for word in line), cwd=folder)


@needs_ffmpeg
def test_the_rtp_recipe_publishes_a_call(server):
    port, lines = free_port(), blocks(ROOT / "docs" / "carriers.md", "sh")[-1]
    receive, publish = map(shlex.split, lines.replace("5004", str(port)).split("|"))
    as_a_telephone = "-t 6 -af aresample=8000,asetnsamples=160 -c:a pcm_mulaw -f rtp"
    send = ["ffmpeg", "-v", "error", "-re", "-i", SAMPLE, *as_a_telephone.split()]
    receive[3:3] = ["-localaddr", "127.0.0.1"]
    with (
        BlockingAnnouncements(server.ws_url) as announcements,
        subprocess.Popen(receive, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as receiver,
        subprocess.Popen([*STREAMFE, *publish[1:], "--url", server.url], stdin=receiver.stdout),
    ):
        try:
            subprocess.run([*send, f"rtp://127.0.0.1:{port}"], check=True, capture_output=True)
            opened = next(iter(announcements)).fields
            with BlockingSubscription(
                server.ws_url, "line-1", stream_id=opened["stream_id"]
            ) as line:
                assert any(getattr(item, "type", "") == "utterance_start" for item in line)
        finally:
            receiver.kill()
    assert opened["sample_rate"] == 8000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_flags_and_links_exist(page):
    for name, *words in command_lines(page):
        known = {flag for p in COMMANDS[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert {word for word in words if re.match("--?[a-z]", word)} <= known | {"--help"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

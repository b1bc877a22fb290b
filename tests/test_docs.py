"""The examples in the README and the docs run, and their links lead somewhere.

A new shell or Python example is run here as it stands. Any other kind fails until it has a test.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, nullcontext

import pytest
import typer.main

from streamfe.data import SAMPLE
from streamfe_clients.cli import app
from streamfe_clients.client import BlockingAnnouncements, BlockingStream, BlockingSubscription
from tests.rigs.manual import (
    PAGES,
    ROOT,
    add_corpus,
    blocks,
    command_lines,
    fenced,
    furnish,
    lines_of,
)
from tests.rigs.pulse import pulse_microphone
from tests.rigs.recordings import needs_ffmpeg
from tests.rigs.server import COMPILE_S, STREAMFE, free_port
from tests.rigs.shell import typed

COMMANDS = typer.main.get_command(app).commands

# The examples that need a test of their own, by their first words, and the file that has it.
TESTED_IN = {
    "ffmpeg -v error -i rtp:": "test_docs.py",
    "[office]": "test_docs.py",
    "<Response>": "server/test_calls.py",
    "const audio = {": "server/test_compressed.py",
    "npm pack": "clients/test_javascript.py",
    "import { Microphone, Stream }": "clients/test_javascript.py",
    "python examples/pipecat_agent.py": "clients/test_agent_examples.py",
    "streamfe transcribe talk.flac --recognizer mine:": "clients/test_own_recognizer.py",
    "streamfe evaluate list.tsv --recognizer mine:": "clients/test_own_recognizer.py",
    "streamfe extract talk.flac -o talk.npy --preset root": "test_extending.py",
    "[project]": "test_extending.py",
}
# CI has neither Docker's engine nor Windows. `.ci/image` builds the image, and reads these files.
NOT_RUN = (
    "docker build -f docker/Dockerfile",
    "docker compose -f docker/compose.yaml up",
    "STREAMFE_TOKEN=... docker compose -f docker/compose.replicas.yaml up",
    "docker run --device /dev/snd",
    "py -m venv",
)
ELSEWHERE = (*TESTED_IN, *NOT_RUN)

# What keeps an example short and on loopback.
CHANGES = {
    r"--hours \d+": "--hours 0.01 --epochs 1",
    r"--recognizer whisper(?!.*--whisper-model)": r"\g<0> --whisper-model openai/whisper-tiny",
    r"recipes/dev.toml": r"\g<0> --only desk",
    r"recipes/scenes.toml": r"\g<0> --only cafe-15",
    r"streamfe evaluate": r"\g<0> --jobs 1",
    r"--duration \d+": "--duration 1",
    r"check --mic$": r"\g<0> --duration 1",
    r"--host 0\.0\.0\.0": "--host 127.0.0.1",
    r"http\.server 8080": "http.server 0",
    r"^streamfe monitor$": r"\g<0> --no-browser --port 0",
    r"^make ": f"make --dry-run -C {ROOT} ",  # CI itself runs them
}
# Commands that go on until Ctrl-C, and what they show once they are at work.
ENDLESS = {
    r"streamfe serve": r"listening",
    r"streamfe monitor.*--(terminal|url)": r"Live",
    r"streamfe monitor": r"The monitor is at",
    r"http\.server": r"Serving HTTP",
    r"--mic(?!.*--duration)|--all|streamfe (?!stream).*--url.*--name": r"Ctrl-C stops",
}
SHELL_BLOCKS = {
    f"{page.name}-{number}": lines
    for page in PAGES
    for number, block in enumerate(blocks(page, "sh"), 1)
    if (lines := [line for line in lines_of(block) if not line.startswith(ELSEWHERE)])
}


@pytest.fixture(scope="module")
def furnished(tmp_path_factory):
    for program in ("bash", "ffmpeg", "make", "openssl"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    furnish(folder := tmp_path_factory.mktemp("reader"))
    (folder / "bin").mkdir()
    for name, command in {"streamfe": STREAMFE, "python": [sys.executable, "-u"]}.items():
        (folder / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        (folder / "bin" / name).chmod(0o755)
    return folder


@pytest.fixture
def folder(furnished, tmp_path):
    return shutil.copytree(furnished, tmp_path / "reader")


def check_extras(line):
    """CI installs them, so it is enough that they exist."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    wanted = re.fullmatch(
        r'pip install (?:\.|"(?:\.|streamfe)(?:\[(.+)\])?(?: @ git\+\S+)?")', line
    )
    assert wanted, line
    assert set(re.findall(r"[^,]+", wanted[1] or "")) <= set(extras)


def run(line, folder, server, speech):
    for pattern, change in CHANGES.items():
        line = re.sub(pattern, change, line)
    line = re.sub(r"(?<=://)(127\.0\.0\.1|HOST):8000", f"127.0.0.1:{server.port}", line)
    assert not re.search(r"://(?!127\.0\.0\.1:)", line), "an example may reach only our server"
    at_work = next((sign for kind, sign in ENDLESS.items() if re.search(kind, line)), None)
    with ExitStack() as stack:
        listens = re.search(r"--mic|streamfe monitor(?!.*--url)", line)
        environment = stack.enter_context(pulse_microphone()).env if listens else os.environ
        environment = environment | {
            "PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "STREAMFE_URL": server.ws_url,
            "STREAMFE_PORT": "0",
            "COLUMNS": "200",
            "LINES": "40",
        }
        if followed := re.search(r"streamfe (?!stream).*--url.*(?:--name (\S+)|--all)", line):
            publisher = BlockingStream(server.ws_url, 16000, name=followed[1] or "call")
            stack.enter_context(publisher).send(speech[:32000])
        command = stack.enter_context(typed(line, cwd=folder, env=environment))
        if was_at_work := at_work and command.wait_for(at_work):
            if followed:
                publisher.send(speech[32000:64000])
            time.sleep(1)  # so that it has some audio to stop with
            command.press_ctrl_c()
        status = command.status()
    if status and (extra := re.search(r"needs the '\w+' extra", command.shown)):
        pytest.skip(f"{line} {extra[0]}")
    told = f"{line}\n{command.shown[-2000:]}"
    assert (status, "Traceback" in command.shown) == (0, False), told
    assert was_at_work or not at_work, told
    for output in re.findall(r" (?:-o|--plot) (\w\S*)", line):
        assert (folder / output).exists(), line


@pytest.mark.parametrize("lines", SHELL_BLOCKS.values(), ids=SHELL_BLOCKS)
def test_shell_examples_run(lines, folder, server, speech, request):
    if any("CORPUS/" in line for line in lines):
        add_corpus(folder, request.getfixturevalue("corpus"))
    for line in lines:
        if line.startswith("pip install"):
            check_extras(line)
        else:
            run(line, folder, server, speech)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_is_without_a_test(page):
    for language, text in fenced(page):
        assert language in ("sh", "python", "text") or text.startswith(ELSEWHERE), text
        assert language != "text" or not re.search(r"^(\$ )?streamfe ", text, re.M), text


def test_each_example_that_is_tested_elsewhere_is_the_only_one_to_begin_so():
    found = [block for page in PAGES for block in fenced(page)]
    examples = {e for kind, text in found for e in (lines_of(text) if kind == "sh" else [text])}
    for start in ELSEWHERE:
        assert sum(example.startswith(start) for example in examples) == 1, start
    assert all((ROOT / "tests" / file).exists() for file in TESTED_IN.values())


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

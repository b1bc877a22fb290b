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
from tests.rigs.commands import streamfe
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import COMPILE_S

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


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, server, folder):
    (folder / "example.py").write_text(
        "\n".join(blocks(page, "python")).replace("ws://127.0.0.1:8000", server.ws_url)
    )
    listens = "Microphone(" in (folder / "example.py").read_text()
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_flags_and_links_exist(page):
    for name, *words in command_lines(page):
        known = {flag for p in COMMANDS[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert {word for word in words if re.match("--?[a-z]", word)} <= known | {"--help"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target

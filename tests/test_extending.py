"""The tutorial of docs/extending.md, as a script and as an installed package."""

import base64
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from streamfe import Config, Frames, extract
from streamfe.data import SAMPLE
from streamfe_clients.client import BlockingStream, Notice
from tests.rigs.commands import refusal, streamfe
from tests.rigs.manual import ROOT, blocks, command_lines
from tests.rigs.server import COMPILE_S, STREAMFE, features_of, serve

pytestmark = pytest.mark.slow
PAGE = ROOT / "docs" / "extending.md"
(TUTORIAL,) = blocks(PAGE, "python")


def search_path(folder):
    paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths)}


def python(script, **environment):
    command, environment = [sys.executable, "-c", script], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder that pip has installed the package into."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    (source / "streamfe_root.py").write_text(TUTORIAL)
    (source / "pyproject.toml").write_text(blocks(PAGE, "toml")[0])
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    command = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, source]
    subprocess.run(command, check=True, timeout=COMPILE_S)
    return target


def smoothed_roots(speech, pole):
    """The tutorial's equation, on the energies of our own filter bank."""
    logs = extract(speech, 16000, Config(feature="fbank", bands=40))
    rows, last = [], 0
    for row in np.exp(logs.astype(float) / 3):
        rows.append(last := pole * last + (1 - pole) * row)
    return np.array(rows)


def test_its_preset_streams_through_the_server_across_a_snapshot(installed, speech):
    audio, asked = speech[16000:48000], {"preset": "root", "root_pole": 0.8, "trace": True}
    with serve(env=search_path(installed)) as server:
        catalogue = server.get("/v1/presets").json()
        with BlockingStream(server.ws_url, 16000, **asked) as stream:
            whole = features_of(stream.process([audio]))
        with BlockingStream(server.ws_url, 16000, **asked) as stream:
            stream.send(audio[:17777])
            stream.snapshot()
            before = []
            for item in stream:
                before.append(item)
                if isinstance(item, Notice) and item.type == "snapshot":
                    break
        state = base64.b64decode(before[-1].fields["state"])
        with BlockingStream(server.ws_url, 16000, state=state, **asked) as stream:
            after = [item for item in stream.process([audio[17777:]]) if isinstance(item, Frames)]
    assert catalogue["presets"]["root"]["root_pole"] == 0.5
    assert catalogue["options"]["root_pole"]["maximum"] == 0.99
    assert features_of(before + after).tobytes() == whole.tobytes()
    np.testing.assert_allclose(whole, smoothed_roots(audio, 0.8), rtol=1e-4)


def test_the_commands_know_it(installed, tmp_path):
    there = {"cwd": tmp_path, "env": os.environ | search_path(installed)}
    shutil.copy(SAMPLE, tmp_path / "talk.flac")
    (line,) = command_lines(PAGE)
    streamfe(*line, **there)
    assert np.load(tmp_path / "talk.npy").shape == (2004, 40)
    assert "Smoothed cube roots" in streamfe("presets", **there).stdout
    assert "root_pole" in streamfe("presets", "root", **there).stdout
    assert "root_pole" not in streamfe("presets", "plp", **there).stdout
    assert "root_pole cannot be '2'" in refusal(*line[:-1], "root_pole=2", **there)


def test_a_debugger_stops_inside_its_stage(tmp_path):
    script = TUTORIAL.replace("        return True", "        breakpoint()\n        return True")
    (tmp_path / "stepping.py").write_text(script)
    done = subprocess.run(
        [sys.executable, tmp_path / "stepping.py"],
        input="p len(self.last)\n",
        env=os.environ | {"STREAMFE_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert "(Pdb) 40" in done.stdout


MISUSES = """
import json, pickle, streamfe_root
from streamfe import Config, FrontEnd, PRESETS
from streamfe.stages import Field, Options, Preset, register_family

class Taken(Options):
    bands: int = Field(1, description="Ours has this name.")

class Bare(Options):
    gain: float

def stages(config):
    return []

def outcome(action):
    try:
        return str(action())
    except (ValueError, TypeError) as error:
        return str(error)

fingerprint = lambda **options: FrontEnd("root", **options).fingerprint
print(json.dumps([outcome(action) for action in (
    lambda: fingerprint() == fingerprint(root_pole="0.5") != fingerprint(root_pole=0.6),
    lambda: pickle.loads(pickle.dumps(FrontEnd("root", root_pole=0.6))).config.analysis,
    lambda: FrontEnd("root", feature="fbank").dim,
    lambda: FrontEnd("plp", root_pole=0.6),
    lambda: FrontEnd("root", root_pol=0.6),
    lambda: FrontEnd("root", lp_order=5),
    lambda: register_family("mfcc", stages),
    lambda: register_family("mine", stages, presets={"robust": Preset("")}),
    lambda: register_family("mine", stages, options=[Taken]),
    lambda: register_family("mine", stages, options=[Bare]),
    lambda: register_family("mine", stages, presets={"mine": Preset("", deltas=9)}),
    lambda: Config(feature="mine"),
)]))
"""


def test_its_options_behave_as_ours_do_and_mistakes_are_named(installed):
    outcomes = json.loads(python(MISUSES, **search_path(installed)).stdout)
    expected = [
        "True",
        "'root_pole': 0.6",
        "40",
        "root_pole is an option of root, not of plp",
        "did you mean root_pole?",
        "not of root",
        "already has a family named mfcc",
        "already a preset named robust",
        "Taken.bands has a name that streamfe uses",
        "Bare.gain needs a plain default",
        "deltas cannot be 9",
        "feature cannot be 'mine'",
    ]
    for outcome, words in zip(outcomes, expected, strict=True):
        assert words in outcome


def test_a_stage_that_is_edited_in_a_notebook_takes_effect():
    """Such code has no file, and its class keeps its name."""
    cell = TUTORIAL.replace("__name__ == ", "__name__ != ").replace(
        "= self.last[i]\n        return True", "= self.value()\n        return True\n{}"
    )
    method = "\n    @kernel\n    def value(self):\n        return {}\n"
    show = "\nprint(FrontEnd('root').push(np.ones(400)).features[0, 0])\n"
    cells = [cell.replace("True\n{}", "True\n" + method.format(n)) + show for n in (1.0, 2.0)]
    assert python("".join(cells)).stdout.split() == ["1.0", "2.0"]


def test_a_broken_package_is_named_and_stops_nothing_else(installed, tmp_path):
    broken = shutil.copytree(installed, tmp_path / "broken")
    (broken / "streamfe_root.py").write_text("import a_module_that_is_missing")
    command, environment = [*STREAMFE, "presets"], os.environ | search_path(broken)
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "robust" in done.stdout
    assert "the family root is left out" in done.stderr

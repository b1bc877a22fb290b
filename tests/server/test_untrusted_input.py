"""Seeded cases of the fuzz targets, in a process whose kernels check their bounds."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

CASES = 300


def test_queries_messages_snapshots_and_models_give_only_named_errors():
    result = subprocess.run(
        [
            sys.executable,
            "-W",
            "error::RuntimeWarning",
            "-m",
            "tests.rigs.fuzz",
            "seeded",
            str(CASES),
        ],
        # Compiling is most of this test's time, and optimising is a third of that.
        env={**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    for target, outcomes in json.loads(result.stdout).items():
        # Cases that were all refused at the door would show nothing about the kernels.
        assert CASES / 10 < outcomes["accepted"] < CASES, (target, outcomes)

"""`streamfe` commands, run as their users run them."""

import subprocess

from tests.rigs.server import COMPILE_S, STREAMFE


def streamfe(*arguments, status=0, **options):
    """The finished process, which must exit with `status` and show no traceback."""
    command = [*STREAMFE, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=COMPILE_S, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def refusal(*arguments, **options):
    """What a command says when it refuses."""
    return streamfe(*arguments, status=1, **options).stderr

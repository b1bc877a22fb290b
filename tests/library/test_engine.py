"""The vector arithmetic against NumPy, and the cache of compiled kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest

from streamfe.engine.compiler import call
from streamfe.engine.lanes import LANES, exp, load, log, padded, store, zeros
from streamfe.engine.matrix import Matrix
from streamfe.engine.structs import kernel
from streamfe.features.fft import Fft


@kernel
def logarithms_and_powers(x, logarithms, powers):
    for i in range(0, len(x), LANES):
        store(logarithms, i, log(load(x, i)))
        store(powers, i, exp(load(logarithms, i)))


def test_log_and_exp_are_accurate_to_float32():
    x = np.geomspace(1e-30, 1e30, 16000).astype(np.float32)
    logarithms, powers = zeros(2, len(x))
    call(logarithms_and_powers, x, logarithms, powers)
    np.testing.assert_allclose(logarithms, np.log(x.astype(float)), rtol=2e-7, atol=1e-7)
    np.testing.assert_allclose(powers, np.exp(logarithms.astype(float)), rtol=4e-7)


@pytest.mark.parametrize(
    ("size", "length"), [(64, 40), (256, 200), (272, 240), (400, 400), (512, 410), (4096, 4096)]
)
def test_the_fft_matches_numpy(size, length):
    samples = np.random.default_rng(size).standard_normal(length)
    power = zeros(size // 2 + 1)
    call(Fft.power, Fft(size, length), padded(samples), power)
    expected = np.abs(np.fft.rfft(samples, size)) ** 2
    np.testing.assert_allclose(power[: len(expected)], expected, rtol=1e-4, atol=1e-5 * length)


@pytest.mark.parametrize("shape", [(1, 1), (13, 25), (80, 257), (33, 3)])
def test_a_matrix_product_matches_numpy_with_any_zeros(shape):
    random = np.random.default_rng(0)
    x, dense = random.standard_normal(shape[1]), random.standard_normal(shape)
    for weights in (dense, np.round(dense * 16) / 16, np.triu(dense, 5), np.tril(dense), 0 * dense):
        out = zeros(shape[0])
        call(Matrix.apply, Matrix(weights), padded(x), out)
        np.testing.assert_allclose(out[: shape[0]], weights @ x, atol=1e-4)


SCRIPT = """
import numpy as np
from streamfe.engine.compiler import call
from streamfe.engine.lanes import copy
target = np.zeros(3)
call(copy, target, np.arange(3.0), 3)
print(target.sum())
"""


def compiles(cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "3.0\n", done.stderr
    return "Compiling" in done.stderr


def test_compiling_is_announced_once_and_a_damaged_cache_is_replaced(tmp_path):
    assert compiles(tmp_path)
    assert not compiles(tmp_path)
    (cached,) = tmp_path.iterdir()
    cached.write_bytes(cached.read_bytes()[:100])
    assert compiles(tmp_path)


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert compiles(tmp_path / "file" / "cache")


@pytest.mark.parametrize("form", ["{}", "({},)", "numpy.array([{}])"])
def test_a_constant_from_another_module_cannot_go_stale(form, tmp_path):
    read = "VALUE" if form == "{}" else "VALUE[0]"
    (tmp_path / "job.py").write_text(
        "from constants import VALUE\n"
        "from streamfe.engine.compiler import call\n"
        "from streamfe.engine.structs import kernel\n"
        "@kernel\n"
        "def value():\n"
        f"    return {read}\n"
        "print(call(value))\n"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for value in (1, 22):
        (tmp_path / "constants.py").write_text(f"import numpy\nVALUE = {form.format(value)}")
        command = [sys.executable, tmp_path / "job.py"]
        assert int(subprocess.check_output(command, env=environment)) == value

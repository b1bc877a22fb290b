"""The vector arithmetic against NumPy, and the cache of compiled kernels."""

import os
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest

from streamfe.engine.byte_layer import ByteLayer, Words
from streamfe.engine.compiler import call
from streamfe.engine.convolution import Convolution
from streamfe.engine.lanes import LANES, exp, load, log, padded, store, whole_lanes, zeros
from streamfe.engine.layer import Layer, Nonzero
from streamfe.engine.matrix import Matrix
from streamfe.engine.structs import kernel
from streamfe.features.fft import Fft
from streamfe.features.fft512 import Fft512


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


def test_the_fft_of_512_points_matches_numpy_and_puts_each_tone_in_its_own_bin():
    tones = np.cos(2 * np.pi * np.outer(range(257), range(512)) / 512 + 1)
    fft, power = Fft512(), zeros(257)
    for samples in (np.random.default_rng(0).standard_normal(512), *tones):
        call(Fft512.power, fft, padded(samples), power)
        expected = np.abs(np.fft.rfft(samples)) ** 2
        np.testing.assert_allclose(power[:257], expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (13, 25), (80, 257), (33, 3)])
def test_a_matrix_product_matches_numpy_with_any_zeros(shape):
    random = np.random.default_rng(0)
    x, dense = random.standard_normal(shape[1]), random.standard_normal(shape)
    for weights in (dense, np.round(dense * 16) / 16, np.triu(dense, 5), np.tril(dense), 0 * dense):
        out = zeros(shape[0])
        call(Matrix.apply, Matrix(weights), padded(x), out)
        np.testing.assert_allclose(out[: shape[0]], weights @ x, atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (16, 16), (33, 17), (48, 95)])
@pytest.mark.parametrize("halved", [False, True])
def test_a_layer_matches_numpy_however_many_inputs_are_zero(shape, halved):
    random, (outputs, inputs) = np.random.default_rng(0), shape
    weights, bias = random.standard_normal(shape, np.float32), random.standard_normal(outputs)
    weights = np.round(16 * weights) / 16 if halved else weights
    nonzero, out = Nonzero(whole_lanes(inputs)), zeros(outputs)
    for rectified in (False, True):
        layer = Layer(weights, bias, rectified=rectified)
        assert layer.is_halved == halved
        for used in range(inputs, -1, -1):
            x = random.standard_normal(inputs) * (random.permutation(inputs) < used)
            call(Layer.apply, layer, padded(x), out, nonzero)
            expected = np.maximum(weights @ x + bias, 0 if rectified else -np.inf)
            np.testing.assert_allclose(out[:outputs], expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (129, 17), (96, 600)])
def test_a_byte_layer_is_off_by_no_more_than_its_rounding_and_never_overflows(shape):
    random, (outputs, inputs) = np.random.default_rng(0), shape
    dense, bias = random.standard_normal(shape), random.standard_normal(outputs)
    words, out = Words(whole_lanes(inputs)), zeros(outputs)
    for weights in (dense, np.ones(shape), 0 * dense):
        layer = ByteLayer(weights, bias, rectified=False)
        for x in (random.standard_normal(inputs), np.full(inputs, -7.0), np.zeros(inputs)):
            call(ByteLayer.apply, layer, padded(x), out, words)
            half_steps = np.abs(weights).max(axis=1) / 254
            error = np.abs(out[:outputs] - weights @ x - bias)
            assert np.all(error <= half_steps * np.abs(x).sum() + 1e-6)


@pytest.mark.parametrize(("outputs", "inputs", "stride"), [(16, 9, 3), (48, 70, 70), (32, 33, 1)])
def test_a_convolution_matches_numpy_and_fills_only_the_groups_asked_for(outputs, inputs, stride):
    random, places = np.random.default_rng(0), 12
    weights = np.triu(random.standard_normal((outputs, inputs)), -3)
    x = random.standard_normal(places * stride + inputs)
    expected = np.concatenate([weights @ x[i * stride :][:inputs] for i in range(places)])
    convolution, group = Convolution(weights, stride), np.arange(len(expected)) // LANES
    for first, stop in combinations(range(group[-1] + 2), 2):
        out = zeros(len(expected))
        call(Convolution.apply, convolution, padded(x), first, stop, out)
        np.testing.assert_allclose(out, expected * ((first <= group) & (group < stop)), atol=1e-4)


AFTER_WARMING_UP = """
import os, sys
from streamfe import PRESETS, FrontEnd
from streamfe.warmup import compile_all
compile_all()
os.environ["NUMBA_CACHE_DIR"] = sys.argv[1]  # empty, so a kernel that is not in memory is compiled
for preset in PRESETS:
    FrontEnd(preset, 44100)
narrow = {"analysis_rate": 8000, "high_hz": 3400, "fft_size": 256, "detector": "learned"}
for options in narrow, {"fft_size": 1024}, {"dereverb": "wpe"}, {"detector": "learned"}:
    for preset in "kaldi-mfcc", "pncc":
        FrontEnd(preset, 8000, **options)
"""


def test_after_compile_all_no_front_end_needs_another_kernel(tmp_path):
    subprocess.run([sys.executable, "-c", AFTER_WARMING_UP, tmp_path], check=True)
    assert list(tmp_path.iterdir()) == []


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


@pytest.mark.slow
def test_compiling_is_announced_once_and_a_damaged_cache_is_replaced(tmp_path):
    assert compiles(tmp_path)
    assert not compiles(tmp_path)
    (cached,) = tmp_path.iterdir()
    whole = cached.read_bytes()
    code = whole.index(b"ELF") if b"ELF" in whole else len(whole) // 2
    for damaged in (whole[:100], whole[:code] + bytes(500) + whole[code + 500 :]):
        cached.write_bytes(damaged)
        assert compiles(tmp_path)
    assert not compiles(tmp_path)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert compiles(tmp_path / "file" / "cache")


HELPER = "from streamfe import stages\n@stages.kernel\ndef helper():\n    return {}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("imports", "expression", "source"),
    [
        ("from parts.inner import VALUE", "VALUE[0]", "VALUE = ({},)"),
        ("from parts import inner", "inner.VALUE[0]", "import numpy\nVALUE = numpy.array([{}])"),
        ("from parts import inner", "inner.helper()", HELPER),
        ("import parts.inner", "parts.inner.helper()", HELPER),
        ("from parts.inner import f", "f()", "import numba\nf = numba.njit(lambda: {})"),
    ],
    ids=["tuple", "module.array", "module.helper", "package.module.helper", "njit"],
)
def test_what_a_kernel_takes_from_elsewhere_cannot_go_stale(imports, expression, source, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "job.py").write_text(
        f"{imports}\n"
        "from streamfe.engine.compiler import call\n"
        "from streamfe.engine.structs import kernel\n"
        "@kernel\n"
        "def value():\n"
        f"    return {expression}\n"
        "print(call(value))\n"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for value in (1, 22):
        (tmp_path / "parts" / "inner.py").write_text(source.format(value))
        command = [sys.executable, tmp_path / "job.py"]
        assert int(subprocess.check_output(command, env=environment)) == value

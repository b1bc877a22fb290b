"""Copies of a front end, options that would do nothing, and the checks on a chain of stages."""

import copy
import gc
import pickle
import subprocess
import sys

import numpy as np
import pytest

from streamfe import PRESETS, FrontEnd, extract
from streamfe.engine.compiler import call
from streamfe.engine.frame import features
from streamfe.engine.stage import check_chain
from streamfe.engine.structs import Struct, kernel
from streamfe.features.deltas import Deltas
from streamfe.features.mel import FilterBank, Logarithm
from streamfe.features.spectrum import Spectrum
from streamfe.normalization.cmn import Prior, RestoreMean, RunningCmn


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_goes_on_alone_after_the_original_is_freed(duplicate, speech):
    original = FrontEnd("neural", 44100, trace=True)
    original.push(speech[:30000])
    twin = duplicate(original)
    expected = original.push(speech[30000:60000])
    del original
    gc.collect()
    result = twin.push(speech[30000:60000])
    assert result.features.tobytes() == expected.features.tobytes()
    assert result.marks.tobytes() == expected.marks.tobytes()


def test_a_pickle_goes_on_in_another_process(speech):
    front_end = FrontEnd()
    front_end.push(speech[:30000])
    script = (
        "import pickle, sys; front_end, audio = pickle.load(sys.stdin.buffer); "
        "sys.stdout.buffer.write(front_end.push(audio).features.tobytes())"
    )
    given = pickle.dumps((front_end, speech[30000:40000]))
    output = subprocess.check_output([sys.executable, "-c", script], input=given)
    assert output == front_end.push(speech[30000:40000]).features.tobytes()


@pytest.mark.parametrize(
    "options",
    [{"energy": True}, {"cepstra": 5}, {"lifter": 3}, {"seed": 1}, {"cmn_window": 50}],
    ids=str,
)
def test_an_option_that_does_nothing_is_warned_of_and_still_accepted(options, speech, caplog):
    result = extract(speech[:4000], 16000, "kaldi-fbank", **options)
    assert f"{next(iter(options))} has no effect" in caplog.text
    np.testing.assert_array_equal(result, extract(speech[:4000], 16000, "kaldi-fbank"))


def test_no_preset_has_such_an_option():
    assert [notice for config in PRESETS.values() for notice in config.notices] == []


def test_a_negative_high_hz_counts_down_from_nyquist(speech):
    ours, plain = (extract(speech[:4000], 16000, "kaldi-mfcc", high_hz=hz) for hz in (-400, 7600))
    np.testing.assert_array_equal(ours, plain)


def test_a_short_row_of_samples_is_warned_of(caplog):
    FrontEnd().push(np.zeros((1, 57), np.float32))
    assert "one sample of 57 channels" in caplog.text


def test_a_chain_whose_stages_do_not_fit_is_refused_by_name():
    config, prior = PRESETS["kaldi-fbank"], Prior(np.zeros(80), np.ones(80), 0)
    spectrum, bank, log = Spectrum(config), FilterBank(config), Logarithm(config)
    check_chain([spectrum, bank, log], features(80))
    cmn, ahead = RunningCmn(prior, 10), Deltas(80, 0, "centered", 1)
    cmn.reads, ahead.line.future = [], 1
    for stages, complaint in (
        ([bank, log], "FilterBank reads the power spectrum in frame.power, but finds nothing"),
        ([spectrum, bank, log, log], "Logarithm reads 80 band energies .* finds 80 features"),
        ([spectrum, bank, log, Deltas(13, 1, "causal", 2)], "Deltas reads 13 features"),
        ([spectrum, bank, log, cmn, ahead, RestoreMean(80)], "RestoreMean reads 80 running means"),
        ([spectrum, bank], "the end of the chain"),
    ):
        with pytest.raises(TypeError, match=complaint):
            check_chain(stages, features(80))


class Careless(Struct):
    def __init__(self):
        self.mean = 0

    @kernel
    def update(self):
        self.mean = 0.5


def test_an_attribute_that_started_as_an_int_cannot_silently_take_a_float():
    with pytest.raises(TypeError, match=r"Careless\.mean started as an int"):
        call(Careless.update, struct := Careless())
    with pytest.raises(TypeError, match=r"Careless\.mean started as an int"):
        struct.update()


class SetTwice(Struct):
    count = 0

    def __init__(self):
        self.count = 5


def test_a_number_that_its_class_would_hide_is_refused():
    with pytest.raises(TypeError, match=r"SetTwice\.count is set in its class too"):
        SetTwice().view("count")

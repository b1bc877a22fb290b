"""PocketSphinx's acoustic model as a judge of the network's output, for speech with transcripts.

Forced alignment names the senone of each clean frame. The loss then asks that the corrected frame
score better under that senone than under those of other phones, as in discriminatively trained
features (Povey et al., 2005). The model has 128 Gaussians for each phone and each of three
streams (static, Δ, ΔΔ), and a senone is a set of weights on its phone's Gaussians.
"""

from pathlib import Path

import numpy as np
import torch
from pocketsphinx import Decoder, get_model_path
from torch import Tensor
from torch.nn import functional

from streamfe.engine.lanes import Floats
from streamfe.training.recordings import UNLABELLED, Labels

_PHONES, _STREAMS, _GAUSSIANS, _CEPSTRA, _SENONES = 42, 3, 128, 13, 5126
_PER_PHONE = 8  # frames judged in a step; their senones are also the competitors
_SHARPNESS = 0.5  # the streams are not independent, so their likelihoods overstate the case
_OFFSET = 30.0  # keeps the likelihoods inside float32


def _read(name: str) -> bytes:
    return Path(get_model_path("en-us/en-us"), name).read_bytes()


class Aligner:
    """Labels frames with phone * _SENONES + senone."""

    def __init__(self) -> None:
        definitions = _read("mdef")
        names = definitions[definitions.index(b"+NSN+") :].split(b"\0", _PHONES)[:_PHONES]
        self.phones = {name.decode(): index for index, name in enumerate(names)}
        self.decoder = Decoder(lm=None, bestpath=False, loglevel="FATAL")

    def labels(self, cepstra: Floats, text: str) -> Labels:
        """For one utterance's cepstra before CMN. Unknown words leave all of it unlabelled."""
        labels = np.full(len(cepstra), UNLABELLED, np.int32)
        if not text or not all(map(self.decoder.lookup_word, text.split())) or not len(cepstra):
            return labels
        try:
            self.decoder.set_align_text(text)
            self._decode(cepstra)  # finds the words, and then the states within them
            self.decoder.set_alignment()
            self._decode(cepstra)
        except RuntimeError:  # the text is not what was said
            return labels
        for word in self.decoder.get_alignment():
            for phone in word:
                for state in phone:
                    label = self.phones[phone.name] * _SENONES + int(state.name)
                    labels[state.start : state.start + state.duration] = label
        return labels

    def _decode(self, cepstra: Floats) -> None:
        self.decoder.start_utt()
        self.decoder.process_cep(cepstra.tobytes(), full_utt=True)
        self.decoder.end_utt()


def _gaussians(name: str) -> Tensor:
    content, shape = _read(name), (_PHONES, _STREAMS, _GAUSSIANS, _CEPSTRA)
    start = content.index(b"endhdr\n") + 39  # past that, a byte-order mark and seven sizes
    values = np.frombuffer(content, "<f4", int(np.prod(shape)), start).reshape(shape)
    return torch.tensor(values).transpose(0, 1).flatten(1, 2)


class SenoneLoss:
    def __init__(self) -> None:
        means, variances = _gaussians("means"), _gaussians("variances").clamp(min=0.5)
        constants = _OFFSET - (means**2 / variances + variances.log()).sum(-1, keepdim=True) / 2
        self.gaussians = torch.cat([-0.5 / variances, means / variances, constants], -1)
        costs = np.frombuffer(_read("sendump")[-_STREAMS * _GAUSSIANS * _SENONES :], np.uint8)
        weights = torch.tensor(1.0001 ** (-1024.0 * costs), dtype=torch.float32)
        self.weights = weights.view(_STREAMS, _GAUSSIANS, _SENONES).transpose(1, 2).contiguous()

    def __call__(self, features: Tensor, labels: Tensor) -> Tensor:
        """The loss on a sample of (frames, 39) features, as many from each phone."""
        members = labels.div(_SENONES, rounding_mode="floor") == torch.arange(_PHONES)[:, None]
        counts = members.sum(1)
        frames = torch.multinomial(members + 1e-12, _PER_PHONE, replacement=True).flatten()
        x = features[frames].view(-1, _STREAMS, _CEPSTRA).permute(1, 2, 0)
        powers = torch.cat([x * x, x, torch.ones_like(x[:, :1])], 1)
        densities = (self.gaussians @ powers).exp_().view(_STREAMS, _PHONES, _GAUSSIANS, -1)
        weights = self.weights[:, labels[frames] % _SENONES].unflatten(1, (_PHONES, _PER_PHONE))
        scores = _SHARPNESS * (weights @ densities + 1e-30).log().sum(0)  # phone, senone, frame
        phones = torch.arange(_PHONES).repeat_interleave(_PER_PHONE)
        shares = (counts / counts.sum().clamp(min=1)).clamp(min=1e-20)
        by_phone = scores.logsumexp(1) + (shares / _PER_PHONE).log()[:, None]
        others = by_phone.scatter(0, phones[None], -1e9).logsumexp(0)
        right = scores.flatten(0, 1).diagonal() + shares[phones].log()
        # Rare phones count for more than their share, since each tells words apart.
        importance = counts[phones].sqrt()
        return (functional.softplus(others - right) * importance).sum() / importance.sum().clamp(
            min=1
        )

import io
import re

import numpy as np
import pytest
import soundfile

from streamfe import PRESETS, FrontEnd, extract
from streamfe.data import SAMPLE
from tests.rigs.wire import wire


def post(server, body, headers=None, **query):
    return server.request("POST", "/v1/extract", content=body, params=query, headers=headers)


def test_an_upload_gives_the_librarys_features(server, speech):
    answer = post(server, SAMPLE.read_bytes())
    np.testing.assert_array_equal(np.load(io.BytesIO(answer.content)), extract(speech, 16000))
    assert answer.headers["Streamfe-Fingerprint"] == FrontEnd().fingerprint


def test_an_upload_takes_options_a_channel_and_a_dtype(server, speech):
    file = io.BytesIO()
    soundfile.write(file, np.stack([speech[::-1], speech], 1), 44100, format="WAV")
    options = {"preset": "kaldi-mfcc", "cmn": "utterance"}
    answer = post(server, file.getvalue(), channel=1, dtype="float16", **options)
    expected = extract(speech, 44100, **options).astype(np.float16)
    np.testing.assert_array_equal(np.load(io.BytesIO(answer.content)), expected, strict=True)


@pytest.mark.parametrize(
    ("arguments", "code", "advice"),
    [
        ({"body": b""}, "bad_audio", "the upload is empty"),
        ({"body": b"hello" * 100}, "bad_audio", "WAV"),
        ({"body": SAMPLE.read_bytes()[:50_000]}, "bad_audio", "truncated"),
        ({"headers": {"Content-Type": "multipart/form-data"}}, "bad_audio", "--data-binary"),
        ({"deltas": 9}, "bad_option", "deltas"),
        ({"model": str(SAMPLE)}, "bad_model", "this server's models"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_upload_gets_a_named_error(server, arguments, code, advice):
    answer = post(server, **{"body": SAMPLE.read_bytes(), **arguments})
    assert (answer.status_code, answer.json()["code"]) == (400, code)
    assert advice in answer.json()["message"]


def test_presets_and_openapi_list_what_can_be_asked_for(server):
    catalogue = server.get("/v1/presets").json()
    assert list(catalogue["presets"]) == list(PRESETS)
    assert catalogue["options"]["cmn"]["enum"] == ["none", "running", "sliding", "utterance"]
    paths = server.get("/openapi.json").json()["paths"]
    assert {"/v1/extract", "/v1/streams", "/v1/presets", "/healthz", "/readyz"} <= paths.keys()
    assert {"preset", "cmn"} <= {p["name"] for p in paths["/v1/extract"]["post"]["parameters"]}


def test_metrics_count_what_happened_and_no_label_comes_from_a_client(server, speech):
    def counts():
        chosen = re.findall(r"environments_chosen_total\S+ (\S+)", server.get("/metrics").text)
        return np.array([
            server.metric("streamfe_frames_total"),
            server.metric("streamfe_latency_seconds_count"),
            server.metric("streamfe_gaps_total", cause="audio_lost"),
            server.metric("streamfe_errors_total", code="bad_message"),
            sum(map(float, chosen)),
        ])  # fmt: skip

    before = counts()
    with wire(server, name="chosen-by-a-client") as client:
        client.send(speech.tobytes())
        client.say("gap")
        client.say("chosen-by-a-client")
        heard = client.until("error")
    assert (counts() - before).tolist() == [
        len(heard.indices),
        1,
        1,
        1,
        len(heard.of("environment")),
    ]
    assert heard.of("environment")
    assert "chosen-by-a-client" not in server.get("/metrics").text


def test_what_a_client_says_stays_inside_its_log_line(server):
    name = '"},{"event":"forged'
    with wire(server, name=name) as client:
        client.say('\n{"event":"forged"}\n')
        client.refusal()
    assert server.events("stream opened")[-1]["name"] == name
    assert not server.events("forged")

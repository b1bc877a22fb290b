"""The client's journal against the server's session, with connections cut at any message."""

from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfe import FrontEnd
from streamfe.frames import Frames
from streamfe.protocol import decode_text, encode_text
from streamfe_clients.client import Notice
from streamfe_clients.client.journal import Journal
from streamfe_clients.client.link import parse
from streamfe_server.core.session import Session


def converse(messages, schedule):
    """What the user sees. `schedule` says what happens next, and then all goes well."""
    journal, seen, steps = Journal(snapshot_bytes=20_000), [], deque(["cut", *schedule])
    audio = []
    for message in messages:
        journal.add(message)
    while seen[-1:] != ["done"]:
        step = steps.popleft() if steps else "send" if journal.has_next else "receive"
        if step == "cut":
            session, answers = Session(FrontEnd(delta_mode="centered", audio=True)), deque()
            journal.rewind()
        elif step == "send" and journal.has_next:
            message = journal.next()
            if isinstance(message, str):
                batches = session.control(message)
            else:  # a server slices long messages as its load allows
                cut = 2 * (len(steps) * 101 % len(message) // 2)
                batches = session.audio(message[:cut]) + session.audio(message[cut:])
            ready = session.describe({})
            answers.extend(answer for batch in batches for answer in batch.outgoing(ready))
        elif step == "receive" and answers:
            item = journal.admit(parse(answers.popleft()))
            if isinstance(item, Frames):
                seen += [(item.start + i, row.tobytes()) for i, row in enumerate(item.features)]
                audio += enumerate(item.audio.tolist(), item.audio_start)
            elif item is not None:
                seen.append("done" if isinstance(item, Notice) and item.type == "done" else item)
    # Where an event falls among the rows depends on the slices, so the two are listed apart.
    return sorted(seen, key=lambda item: isinstance(item, tuple)), audio


@settings(max_examples=60)
@given(
    script=st.lists(
        st.integers(1, 16000) | st.sampled_from(["flush", "reset", "gap", "snapshot"]), max_size=25
    ),
    bursts=st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30), st.booleans()), max_size=12),
)
def test_cut_connections_change_nothing_that_the_user_sees(speech, script, bursts):
    audio = iter(np.split(np.tile(speech, 2), np.cumsum([n for n in script if isinstance(n, int)])))
    messages = [next(audio).tobytes() if isinstance(n, int) else encode_text(n) for n in script]
    messages.append(encode_text("end"))
    schedule = [s for n, m, cut in bursts for s in ["send"] * n + ["receive"] * m + ["cut"] * cut]
    assert converse(messages, schedule) == converse(messages, [])


def test_shedding_keeps_control_messages_and_marks_each_hole_once():
    journal = Journal(snapshot_bytes=1000)
    for message in (b"aaaa", b"bbbb", encode_text("flush"), b"cccc", b"dddd"):
        journal.add(message)
    journal.shed(keep_bytes=4)
    sent = [journal.next() for _ in range(4)]
    assert [decode_text(message)["type"] for message in sent[:3]] == ["gap", "flush", "gap"]
    assert (sent[3], journal.has_next) == (b"dddd", False)


def test_sending_pauses_when_snapshots_go_unanswered():
    journal, sent = Journal(snapshot_bytes=1000), 0
    for _ in range(100):
        journal.add(bytes(500))
    while journal.has_next:
        sent += isinstance(journal.next(), bytes)
    assert sent == 8


@pytest.mark.parametrize(("state_bytes", "between"), [(100, 1000), (3000, 3000), (9000, 6000)])
def test_large_snapshots_are_asked_for_less_often(state_bytes, between):
    journal, sent = Journal(1000, "A" * state_bytes, most_bytes=6000), 0
    for _ in range(100):
        journal.add(bytes(500))
    while isinstance(message := journal.next(), bytes):
        sent += len(message)
    assert sent == between
